"""What monitors record, what they conclude, and the days that they count in."""

import math
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from typing_extensions import TypedDict

DAY_S = 86_400.0
APPLIED = "applied"
"""The store keeps what each volume got under this source, for the report."""
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Evidence:
    """One measurement. Its time and key say which, so it counts once under whatever name it comes."""

    time_s: float
    key: str
    data: dict[str, Any]
    source: str = ""
    settings: str = ""
    """The profile's keys that the measurement depends on, where they differ from their defaults."""

    @property
    def identity(self) -> tuple[int, str]:
        return whole_s(self.time_s), self.key


class EstimateRecord(TypedDict):
    """One quantity, from one source, for one day."""

    date: str
    source: str
    quantity: str
    value: float | None
    stderr: float | None
    n: int
    usable: bool
    reason: str | None


@dataclass(frozen=True)
class Estimate:
    quantity: str
    value: float | None
    stderr: float | None = None
    n: int = 0
    reason: str | None = None
    """Why it is not usable."""
    details: dict[str, Any] = field(default_factory=dict)
    source: str = ""
    day: int = 0

    @property
    def usable(self) -> bool:
        return self.reason is None and self.value is not None

    @property
    def number(self) -> float:
        return math.nan if self.value is None else self.value

    def record(self) -> EstimateRecord:
        return {
            "date": date_of(self.day).isoformat(),
            "source": self.source,
            "quantity": self.quantity,
            "value": rounded(self.value),
            "stderr": rounded(self.stderr),
            "n": self.n,
            "usable": self.usable,
            "reason": self.reason,
        }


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
    return math.floor(time_s + 0.002)


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


def day_number(when: date) -> int:
    return when.toordinal() - _EPOCH.toordinal()


def rounded(value: float | None, digits: int = 4) -> float | None:
    """A plain number for JSON, which has no NaN."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def too_few(count: int, needed: int, what: str) -> str | None:
    return f"{count} {what}, {needed} needed" if count < needed else None
