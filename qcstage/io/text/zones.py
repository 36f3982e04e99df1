"""Time zones as headings and cells name them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_HOURS = {
    "UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "MSK": 3, "SAST": 2, "BJT": 8, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7,
    "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4, "北京时": 8,
}  # fmt: skip
# People head a column with these in summer too, when their clocks are an hour ahead. The sign is the hemisphere's.
_WINTER_NAMES = dict.fromkeys(("WET", "CET", "MEZ", "EET", "AKST", "PST", "MST", "EST"), 1) | dict.fromkeys(
    ("ACST", "AEST", "NZST"), -1
)
_UNCLEAR = re.compile(r"(?<![a-z])(CST|IST|BST|AST|LT|LST|LDT|local|lokal|ortszeit|locale)(?![a-z])", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)[ _]?([-+−])\s?(\d{1,2}?)(?::?(\d\d))?(?!\d)", re.IGNORECASE)
_PLACE = re.compile(r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Za-z_-]+)+")
_NAME = re.compile(rf"(?<![a-z])({'|'.join(_HOURS)})(?![a-z])", re.IGNORECASE)
_AFTER_CLOCK = re.compile(rf"(?<=[\dMm])\s*\(?({_PLACE.pattern}|{_NAME.pattern}|{_UNCLEAR.pattern})\)?$", re.IGNORECASE)
_CURE = "name the offset or the place instead, as in Time (UTC+1) or Time (Europe/Zurich)"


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
        return timezone(timedelta(hours=_HOURS[name[1].upper()]), name[1].upper())
    if unclear := _UNCLEAR.search(text):
        raise UnclearZoneError(f"{unclear[1]!r} could be one of several time zones; {_CURE}")
    return None


def split_zone(cell: str) -> tuple[str, str]:
    """A time, and the name of a zone that follows it."""
    found = _AFTER_CLOCK.search(cell)
    return (cell[: found.start()], found[1]) if found else (cell, "")


def summer_doubt(zone: tzinfo, times_s: list[float]) -> str | None:
    """A message, if a heading names winter time for times in summer."""
    name = zone.tzname(None) or ""
    months = {datetime.fromtimestamp(each, UTC).month for each in times_s} if name in _WINTER_NAMES else set()
    if not any((4 <= month <= 10) == (_WINTER_NAMES[name] > 0) for month in months):
        return None
    read_as = f"{name}, which is UTC{_HOURS[name]:+g} in summer too"
    return f"its times are read as {read_as}; if they follow summer time, {_CURE}"
