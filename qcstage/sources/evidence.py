"""What sources record of a volume, and what they conclude for a day."""

import math
from dataclasses import dataclass, field
from typing import Any

from typing_extensions import TypedDict

from qcstage.common.days import date_of, whole_s
from qcstage.common.quantities import rounded

APPLIED = "applied"
"""The store keeps what each volume got under this source, for the report."""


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


def too_few(count: int, needed: int, what: str) -> str | None:
    return f"{count} {what}, {needed} needed" if count < needed else None
