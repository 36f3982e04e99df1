"""The daily estimates of all sources, made from the store's evidence when they are asked for."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from qcstage.common.days import LAST_DAY, date_of
from qcstage.errors import NoEvidenceError
from qcstage.estimation.store.ledger import Ledger
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.registry import STEPS
from qcstage.science.statistics import weighted_mean
from qcstage.sources.base import Source, VolumeContext, sources_of
from qcstage.sources.evidence import APPLIED, Estimate, Evidence
from qcstage.sources.past import LooksBack, PerVolume
from qcstage.steps.base import step_class

_Made = TypeVar("_Made")

_SUMMARIES_ONLY = "no quantity"


class History:
    """The estimates of all sources, from the evidence between two resets."""

    def __init__(
        self,
        profile: Profile,
        sources: Mapping[str, Source[Any]],
        ledger: Ledger,
        span_s: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.profile, self.sources, self.ledger, self.span_s = profile, sources, ledger, span_s
        self.calendar = profile.apply.calendar
        self._known: dict[tuple[Any, ...], Any] = {}

    def around(self, time_s: float) -> "History":
        """As a volume of that time sees it."""
        resets_s = [reset.time_s for reset in self.profile.resets]
        span_s = (
            max((each for each in resets_s if each <= time_s), default=-math.inf),
            min((each for each in resets_s if each > time_s), default=math.inf),
        )
        if span_s == self.span_s:
            return self
        return self.remembered(("around", span_s), lambda: History(self.profile, self.sources, self.ledger, span_s))

    def last_day_for(self, context: VolumeContext) -> int:
        """The latest day whose estimates a volume may get."""
        return self.calendar.day_of(context.time_s) - (self.profile.apply.period == "previous_day")

    def at_end_of(self, day: int) -> "History":
        return self.around(self.calendar.start_s(day + 1) - 1e-3)

    def remembered(self, key: tuple[Any, ...], make: Callable[[], _Made]) -> _Made:
        if key not in self._known:
            self._known[key] = make()
        return cast(_Made, self._known[key])

    def span_of(self, first: int, last: int) -> tuple[float, float]:
        return max(self.calendar.start_s(first), self.span_s[0]), min(self.calendar.start_s(last + 1), self.span_s[1])

    def evidence(self, source: Source[Any], start_s: float, end_s: float) -> list[Evidence]:
        return self.ledger.evidence(
            source.name, source.settings, max(start_s, self.span_s[0]), min(end_s, self.span_s[1])
        )

    def latest_evidence_s(self, source: Source[Any], start_s: float, end_s: float) -> float | None:
        return self.ledger.edge_s(source.name, source.settings, start_s, end_s, latest=True)

    def days(self, source: Source[Any], first: int, last: int) -> Iterator[int]:
        """The days on which a source may have an estimate, latest first."""
        own = source.days(self, first, last) if isinstance(source, LooksBack) else None
        return self.days_with_evidence(source, first, last) if own is None else own

    def days_with_evidence(self, source: Source[Any], first: int, last: int) -> Iterator[int]:
        while (time_s := self.latest_evidence_s(source, *self.span_of(first, last))) is not None:
            last = self.calendar.day_of(time_s) - 1
            yield last + 1

    def baseline(self, source: Source[Any], span_s: tuple[float, float], learn: Callable[[list[Evidence]], Any]) -> Any:
        """What ``learn`` makes of a source's evidence in any span, also from before a reset. It is cached."""
        name = f"{source.name} baseline"
        return self.remembered(
            (name, span_s),
            lambda: self.ledger.summary(name, source.name, source.settings, span_s, source.recipe, learn),
        )

    def days_in_store(self, first: int, last: int) -> Iterator[int]:
        """For a source that has an estimate also on days without evidence. Latest first."""
        stored = self.stored_days()
        beyond = 0 if last == LAST_DAY or not stored else self.profile.apply.max_age_days
        return reversed(range(max(first, stored.start), min(last + 1, stored.stop + beyond)))

    def stored_days(self) -> range:
        """From the first to the last day with any evidence or any corrected volume."""

        def find() -> range:
            kinds = [(APPLIED, ""), *((source.name, source.settings) for source in self.sources.values())]
            edges_s = (
                self.ledger.edge_s(*kind, *self.span_s, latest=latest) for kind in kinds for latest in (False, True)
            )
            days = [self.calendar.day_of(each) for each in edges_s if each is not None]
            return range(min(days), max(days) + 1) if days else range(0)

        return self.remembered(("stored days",), find)

    def summary(
        self,
        source: Source[Any],
        day: int,
        summarise: Callable[[list[Evidence]], list[Estimate]] | None = None,
        recipe: str = "",
    ) -> list[Estimate]:
        """Cached in the store. With a ``summarise`` of its own, ``recipe`` names all else that it rests on."""

        def make(evidence: list[Evidence]) -> list[dict[str, Any]]:
            if not evidence:
                return []
            seen = {"from": format_time(evidence[0].time_s), "to": format_time(evidence[-1].time_s)}
            return [
                asdict(each) | {"details": seen | each.details} for each in (summarise or source.summarise)(evidence)
            ]

        rows = self.ledger.summary(
            source.name, source.name, source.settings, self.span_of(day, day), source.recipe + recipe, make
        )
        return [Estimate(**row) for row in rows]

    def estimates(self, source: str, day: int, wanted: str | None = None) -> list[Estimate]:
        if source not in self.sources:
            return []
        if (source, day, None) in self._known:
            wanted = None
        found: list[Estimate] = self.remembered(
            (source, day, wanted),
            lambda: [self._judged(each, source, day) for each in self._made(self.sources[source], day, wanted)],
        )
        return found

    def cache_summaries(self, source: str, day: int) -> None:
        """Make what the store caches of a day, and none of the estimates that are derived from that."""
        self.estimates(source, day, wanted=_SUMMARIES_ONLY)

    def _made(self, source: Source[Any], day: int, wanted: str | None) -> list[Estimate]:
        return source.estimates(self, day, wanted) if isinstance(source, LooksBack) else self.summary(source, day)

    def for_volume(self, source: str, quantity: str, context: VolumeContext) -> Estimate:
        """What a source offers a volume. Raises ``NoEvidenceError`` with the reason if that is nothing."""
        maker = self.sources[source]
        if not isinstance(maker, PerVolume):
            return self._latest_usable(source, quantity, context)
        estimate = maker.for_volume(self, quantity, context)
        estimate = self._judged(estimate, source, estimate.day or self.calendar.day_of(context.time_s))
        if not estimate.usable:
            raise NoEvidenceError(estimate.reason)
        return estimate

    def _latest_usable(self, source: str, quantity: str, context: VolumeContext) -> Estimate:
        """The latest daily estimate that a volume may get, or ``NoEvidenceError``."""
        max_age_days, today = self.profile.apply.max_age_days, self.calendar.day_of(context.time_s)
        last, shortfall = self.last_day_for(context), None
        # A little beyond the oldest day that counts, to be able to say that the source went stale.
        for day in self.days(self.sources[source], today - max_age_days - 30, last):
            estimate = self.estimate(source, quantity, day)
            if estimate and estimate.usable:
                if today - day > max_age_days:
                    raise NoEvidenceError(f"last usable day is {today - day} days old")
                return self.as_applied(estimate, source)
            if estimate and today - day <= max_age_days:
                shortfall = shortfall or estimate.reason
        raise NoEvidenceError(shortfall or self._why_empty(self.sources[source], last + 1))

    def as_applied(self, estimate: Estimate, source: str) -> Estimate:
        return self.sources[source].as_applied(estimate)

    def runs(self, source: str) -> bool:
        return source in self.sources

    @cached_property
    def _plausible_limits(self) -> dict[str, float]:
        kinds = {name: step_class(name) for name in STEPS}
        return {
            kind.quantity: kind.plausible_limit(self.profile.table(name) or kind.table_type())
            for name, kind in kinds.items()
        }

    def estimate(self, source: str, quantity: str, day: int) -> Estimate | None:
        """Several of one source, as from several towers, are joined."""
        found = [each for each in self.estimates(source, day, quantity) if each.quantity == quantity]
        usable = [each for each in found if each.usable]
        if len(usable) < 2:
            return next(iter(usable or found), None)
        value, stderr = weighted_mean(
            np.array([each.value for each in usable]), np.array([max(each.stderr or 0, 0.1) for each in usable])
        )
        parts = {each.source: each.value for each in usable}
        return Estimate(quantity, value, stderr, sum(each.n for each in usable), None, {"parts": parts}, source, day)

    def _judged(self, estimate: Estimate, source: str, day: int) -> Estimate:
        most_db, reason = self._plausible_limits.get(estimate.quantity, math.inf), estimate.reason
        if estimate.usable and not abs(estimate.number) <= most_db:
            reason = f"{estimate.number:.2f} dB is implausible, beyond ±{most_db:g} dB"
        return replace(estimate, reason=reason, source=estimate.source or source, day=day)

    def _why_empty(self, source: Source[Any], before_day: int) -> str:
        if self.ledger.has_other_settings(source.name, source.settings):
            return "its evidence was measured with other settings; run observe on those volumes again"
        if math.isfinite(self.span_s[0]):
            return f"no estimate from the reset of {format_time(self.span_s[0])} to {date_of(before_day - 1)}"
        return f"no estimate in the {self.profile.apply.max_age_days} days up to {date_of(before_day - 1)}"


def history_of(profile: Profile, ledger: Ledger) -> History:
    return History(profile, sources_of(profile), ledger)
