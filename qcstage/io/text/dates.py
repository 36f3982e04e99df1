"""Times and time zones as spreadsheets and loggers spell them. Without a zone they are UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from qcstage.common.days import DAY_S

# Standard: each time zone's offset from UTC.
_ZONE_OFFSETS_H = {
    "UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "MSK": 3, "SAST": 2, "BJT": 8, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7,
    "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4, "北京时": 8,
}  # fmt: skip

# People head a column with these in summer too, when their clocks are an hour ahead. The sign is the hemisphere's.
# Standard: these zones have summer time.
_WINTER_NAMES = dict.fromkeys(("WET", "CET", "MEZ", "EET", "AKST", "PST", "MST", "EST"), 1) | dict.fromkeys(
    ("ACST", "AEST", "NZST"), -1
)

_UNCLEAR = re.compile(r"(?<![a-z])(CST|IST|BST|AST|LT|LST|LDT|local|lokal|ortszeit|locale)(?![a-z])", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)[ _]?([-+−])\s?(\d{1,2}?)(?::?(\d\d))?(?!\d)", re.IGNORECASE)
_PLACE = re.compile(r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Za-z_-]+)+")
_NAME = re.compile(rf"(?<![a-z])({'|'.join(_ZONE_OFFSETS_H)})(?![a-z])", re.IGNORECASE)
_AFTER_CLOCK = re.compile(rf"(?<=[\dMm])\s*\(?({_PLACE.pattern}|{_NAME.pattern}|{_UNCLEAR.pattern})\)?$", re.IGNORECASE)
_CURE = "name the offset or the place instead, as in Time (UTC+1) or Time (Europe/Zurich)"

# Judgement: in the north, summer time covers about these months, and in the south the others.
_FIRST_SUMMER_MONTH, _LAST_SUMMER_MONTH = 4, 10


class UnclearZoneError(ValueError):
    """A zone's name could stand for several offsets."""


def zone_in(text: str) -> tzinfo | None:
    if offset := _OFFSET.search(text):
        return timezone(timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)) * (1 if offset[1] == "+" else -1))
    if place := _PLACE.search(text):
        try:
            return ZoneInfo(place[0])
        except (ZoneInfoNotFoundError, OSError):
            raise UnclearZoneError(f"the time zone {place[0]} is not known; {_CURE}") from None
    if name := _NAME.search(text):
        return timezone(timedelta(hours=_ZONE_OFFSETS_H[name[1].upper()]), name[1].upper())
    if unclear := _UNCLEAR.search(text):
        raise UnclearZoneError(f"{unclear[1]!r} could be one of several time zones; {_CURE}")
    return None


def split_zone(cell: str) -> tuple[str, str]:
    """A time, and the name of a zone that follows it."""
    zone = _AFTER_CLOCK.search(cell)
    return (cell[: zone.start()], zone[1]) if zone else (cell, "")


def summer_doubt(zone: tzinfo, times_s: list[float]) -> str | None:
    """A message, if a heading names winter time for times in summer."""
    name = zone.tzname(None) or ""
    months = {datetime.fromtimestamp(time_s, UTC).month for time_s in times_s} if name in _WINTER_NAMES else set()
    if not any((_FIRST_SUMMER_MONTH <= month <= _LAST_SUMMER_MONTH) == (_WINTER_NAMES[name] > 0) for month in months):
        return None
    read_as = f"{name}, which is UTC{_ZONE_OFFSETS_H[name]:+g} in summer too"
    return f"its times are read as {read_as}; if they follow summer time, {_CURE}"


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
        timestamp = datetime.fromisoformat(text)
    except ValueError:
        return _spelt_time_s(text, day_first, zone)
    return (timestamp if timestamp.tzinfo else timestamp.replace(tzinfo=zone)).timestamp()


def serial_time_s(days: float, zone: tzinfo) -> float:
    """Of a spreadsheet's number for a date, to the second."""
    return (datetime(1899, 12, 30, tzinfo=zone) + timedelta(seconds=round(days * DAY_S))).timestamp()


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
