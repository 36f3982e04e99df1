"""What one test of `check` finds."""

from dataclasses import dataclass
from enum import IntEnum

from qcstage.sources.evidence import Estimate

# Judgement: a value beyond its limit is a warning, and one beyond twice its limit is critical.
_CRITICAL_FACTOR = 2

NO_EVIDENCE = "no evidence"
"""The message for a source of which nothing else is known."""
# Judgement: the median of a week of usable days is steady, and weeks may pass before a source has had so many.
DAYS_BEFORE = 7
LOOK_BACK_DAYS = 45


class Status(IntEnum):
    """As a monitoring plug-in exits."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3

    @property
    def word(self) -> str:
        return self.name.lower()


WORST_FIRST = (Status.CRITICAL, Status.WARNING, Status.UNKNOWN, Status.OK)


@dataclass(frozen=True)
class Check:
    source: str
    quantity: str
    test: str
    """One of silence, fault, evidence, limit, jump, step, drift, agreement and obstacle."""
    status: Status
    message: str
    estimate: Estimate | None = None
    change: float | None = None
    """Of a jump."""

    @property
    def is_alarm(self) -> bool:
        return self.status in (Status.WARNING, Status.CRITICAL)


def worst(checks: list[Check]) -> Status:
    return min((check.status for check in checks), key=WORST_FIRST.index, default=Status.UNKNOWN)


def graded(excess: float, limit: float, noise: float = 0.0) -> Status:
    """An excess that ``noise`` could give is no alarm, whatever the limit."""
    if excess <= limit or not excess > noise:
        return Status.OK
    return Status.WARNING if excess <= _CRITICAL_FACTOR * limit else Status.CRITICAL
