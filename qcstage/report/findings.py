"""What one test of `check` finds."""

from dataclasses import dataclass
from enum import IntEnum

from qcstage.sources.evidence import Estimate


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
    """One of silence, evidence, limit, jump, step, agreement and obstacle."""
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
