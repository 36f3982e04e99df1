"""Times as spreadsheets and loggers spell them. Without a zone they are UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from qcstage.io.text.zones import split_zone, zone_in

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:[T\s,_]+(\d{1,2}):(\d{1,2})(?::(\d{1,2}(?:[.,]\d+)?))?\s*([AP]M)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?<=[\dZCTM\s])([+-]|\s(?=\d+:?\d\d))(\d{1,2}?)(?::?(\d\d))?)?$",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/.年 ])\s*(\d{1,2}|[a-z]{3,9})[-/.月, ]+(\d{4}|\d{1,2})日?", re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d{6})[ T_]?(\d{2}|\d{4}|\d{6})?Z?")


class AmbiguousDateError(ValueError):
    """Day and month could stand in either order."""


def parse_time_s(text: str, *, day_first: bool | None = None, zone: tzinfo = UTC) -> float:
    """Seconds since 1970. ``zone`` counts unless the text names its own. Raises ``ValueError`` for what is no time."""
    text, name = split_zone(text.strip())
    zone = (name and zone_in(name)) or zone
    if compact := _COMPACT.fullmatch(text):
        text = f"{compact[1]}T{compact[2] or '00'}"
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return _spelt_time_s(text, day_first, zone)
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def serial_time_s(days: float, zone: tzinfo) -> float:
    """Of a spreadsheet's number for a date, to the second."""
    return (datetime(1899, 12, 30, tzinfo=zone) + timedelta(seconds=round(days * 86400))).timestamp()


def format_time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _spelt_time_s(text: str, day_first: bool | None, zone: tzinfo) -> float:
    date = _DATE.match(text)
    clock = date and _CLOCK.match(text, date.end())
    if not date or not clock:
        raise ValueError(f"{text!r} is not a time")
    hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups("")
    hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    seconds = float(second.replace(",", ".") or 0)
    if hours > 24 or int(minute or 0) > 59 or seconds >= 61:
        raise ValueError(f"{text!r} is not a time")
    if sign:
        zone = timezone(
            timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        )
    midnight = datetime(*_year_month_day(*date.groups(), day_first=day_first), tzinfo=zone)
    return (midnight + timedelta(hours=hours, minutes=int(minute or 0), seconds=seconds)).timestamp()


def _year_month_day(first: str, mark: str, second: str, third: str, *, day_first: bool | None) -> tuple[int, int, int]:
    if len(first) == 4 and first.isdigit():
        return int(first), _month(second), int(third)
    year = int(third) if len(third) == 4 else 1970 + (int(third) + 30) % 100
    if first.isalpha() or second.isalpha() or mark == ".":
        day_first = not first.isalpha()
    elif day_first is None:
        if max(int(first), int(second)) <= 12 and int(first) != int(second):
            raise AmbiguousDateError(f"{first}{mark}{second}{mark}{third}")
        day_first = int(first) > 12
    day, month = (first, second) if day_first else (second, first)
    return year, _month(month), int(day)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3].lower()) + 1
