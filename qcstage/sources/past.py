"""For sources that need more than one day's own evidence: a read-only view of the past, and two ways to use it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from qcstage.common.days import Calendar
from qcstage.sources.base import Source, VolumeContext
from qcstage.sources.evidence import Estimate, Evidence

_Made = TypeVar("_Made")


class Past(Protocol):
    """The evidence and the estimates between two resets. ``estimation.history.History`` provides it."""

    calendar: Calendar
    span_s: tuple[float, float]

    def span_of(self, first: int, last: int) -> tuple[float, float]: ...
    def last_day_for(self, context: VolumeContext) -> int: ...
    def days_with_evidence(self, source: Source[Any], first: int, last: int) -> Iterator[int]: ...
    def days_in_store(self, first: int, last: int) -> Iterator[int]: ...
    def latest_evidence_s(self, source: Source[Any], start_s: float, end_s: float) -> float | None: ...
    def first_evidence_s(self, source: Source[Any], start_s: float, end_s: float) -> float | None: ...
    def evidence(self, source: Source[Any], start_s: float, end_s: float) -> list[Evidence]: ...
    def summary(
        self,
        source: Source[Any],
        day: int,
        summarise: Callable[[list[Evidence]], list[Estimate]] | None = None,
        recipe: str = "",
    ) -> list[Estimate]: ...
    def baseline(
        self, source: Source[Any], span_s: tuple[float, float], learn: Callable[[list[Evidence]], Any]
    ) -> Any: ...
    def estimate(self, label: str, quantity: str, day: int) -> Estimate | None: ...
    def for_volume(self, source: str, quantity: str, context: VolumeContext) -> Estimate: ...
    def as_applied(self, estimate: Estimate, source: str) -> Estimate: ...
    def runs(self, label: str) -> bool: ...
    def source(self, label: str) -> Source[Any]: ...
    def usable_series(self, label: str, quantity: str, first: int, last: int) -> Iterator[Estimate]: ...
    def remembered(self, key: tuple[Any, ...], make: Callable[[], _Made]) -> _Made: ...


class LooksBack(ABC):
    """A source whose daily estimates rest on other days, on other sources or on files."""

    @abstractmethod
    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        """``wanted`` names the one quantity that the caller needs, which may save work."""

    def days(self, past: Past, first: int, last: int) -> Iterator[int] | None:
        """The days that may have an estimate, latest first. None stands for the days with evidence."""
        return None

    def single_values(
        self, past: Past, daily: Estimate, span_s: tuple[float, float]
    ) -> list[tuple[float, float]] | None:
        """The times and values behind an estimate, where `value_of` can't give them from single rows."""
        return None


class PerVolume(ABC):
    """A source that makes an estimate for each volume, in place of the latest daily one."""

    @abstractmethod
    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        """Raises ``NoEvidenceError`` if it has none."""
