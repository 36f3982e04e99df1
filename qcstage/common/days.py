"""Days and their numbers. All times are seconds since 1970, in UTC."""

import math
import time
from dataclasses import dataclass
from datetime import date, timedelta

# Standard: POSIX time, which has no leap seconds.
DAY_S = 86_400.0
_EPOCH = date(1970, 1, 1)

# Judgement: a clock that lost its setting starts in 1970 or 1980, and few archives are older than 1985.
EARLIEST_BELIEVABLE_S = 15 * 365 * DAY_S

# Design: these days, from 1970 to 2243, stand for the ends of an open period.
FIRST_DAY, LAST_DAY = 0, 100_000

# Judgement: formats that keep milliseconds round a time by less than this.
_ROUNDING_S = 0.002


@dataclass(frozen=True)
class Calendar:
    """Days are numbered from 1970, and named for the UTC date on which they start."""

    start_offset_s: float = 0.0

    def day_of(self, time_s: float) -> int:
        return int((whole_s(time_s) - self.start_offset_s) // DAY_S)

    def start_s(self, day: int) -> float:
        return day * DAY_S + self.start_offset_s


def whole_s(time_s: float) -> int:
    """Formats round a time differently, so a hair under a whole second counts as on it."""
    return math.floor(time_s + _ROUNDING_S)


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


def day_number(when: date) -> int:
    return when.toordinal() - _EPOCH.toordinal()


def latest_believable_s() -> float:
    """The host's clock only rules out the future. It may be a day wrong itself."""
    return time.time() + DAY_S


def is_believable(time_s: float) -> bool:
    """Whether a volume can have been measured then. A clock that lost its setting starts in 1970 or 1980."""
    return EARLIEST_BELIEVABLE_S <= time_s <= latest_believable_s()
