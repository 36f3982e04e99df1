"""The daily estimates of all sources, made from the store's evidence when they are asked for."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from qcstage.common.days import EARLIEST_BELIEVABLE_S, FIRST_DAY, LAST_DAY, date_of, latest_believable_s
from qcstage.common.quantities import pack_long_integers, unpack_long_integers
from qcstage.errors import NoEvidenceError
from qcstage.estimation.ledger import Ledger
from qcstage.estimation.remarks import PUBLISHED
from qcstage.estimation.selection import Selection, Standing
from qcstage.estimation.settled import Settled, Versions, file_versions
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.registry import SOURCES, STEPS, sources_for
from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import weighted_mean
from qcstage.sources.base import LooksBack, PerVolume, Source, VolumeContext, sources_of
from qcstage.sources.evidence import APPLIED, OBSERVED, Estimate, Evidence
from qcstage.steps.base import step_class

# Judgement: when the parts of one source are joined, none counts as surer than this, so none decides alone.
_LEAST_PART_ERROR = 0.1

# Design: the search goes this far beyond the oldest day that counts, to be able to say that a source went stale.
_STALE_SEARCH_DAYS = 30


_Made = TypeVar("_Made")

# Asked for a quantity that it does not have, a source gives its day's summary and derives nothing from other days.
_SUMMARIES_ONLY = "no quantity"

# Design: a weekly batch finishes this many days at once.
_SETTLED_AT_ONCE_DAYS = 7

# Design: single values are kept in these steps of their unit. None that is real comes near this limit.
_SINGLE_STEPS, _MOST_SINGLE = 10_000, 1e9

# Design: the span under which the store keeps what belongs to no day.
_NO_SPAN = (0.0, 0.0)


class History:
    """The estimates of all sources, from the evidence between two resets. Sources see it as a ``Past``."""

    def __init__(
        self,
        profile: Profile,
        sources: Mapping[str, Source[Any]],
        ledger: Ledger,
        span_s: tuple[float, float] = (-math.inf, math.inf),
        versions: Versions | None = None,
    ) -> None:
        """``versions`` are those of the profile's files before the sources read any."""
        self.profile, self.sources, self.ledger, self.span_s = profile, sources, ledger, span_s
        self.row_sources = (OBSERVED, APPLIED, PUBLISHED, *sources)
        """All names under which a volume leaves rows."""
        self.calendar, self.selection = profile.apply.calendar, Selection(profile, ledger)
        # Earlier releases stored evidence from volumes with a wrong clock.
        self._believed_s = max(span_s[0], EARLIEST_BELIEVABLE_S), min(span_s[1], latest_believable_s())
        self._versions = file_versions(profile, sources) if versions is None else versions
        self._settled = Settled(profile, sources, ledger, span_s, self._versions)
        self._known: dict[tuple[Any, ...], Any] = {}

    def around(self, time_s: float) -> "History":
        """As a volume of that time sees it."""
        resets_s = [reset.time_s for reset in self.profile.resets]
        span_s = (
            max((reset_s for reset_s in resets_s if reset_s <= time_s), default=-math.inf),
            min((reset_s for reset_s in resets_s if reset_s > time_s), default=math.inf),
        )
        if span_s == self.span_s:
            return self
        make = partial(History, self.profile, self.sources, self.ledger, span_s, self._versions)
        return self.remembered(("around", span_s), make)

    def afresh(self) -> "History":
        """With nothing remembered, and nothing in hand."""
        return History(self.profile, self.sources, Ledger(self.ledger.store), self.span_s, self._versions)

    def last_day_for(self, context: VolumeContext) -> int:
        """The latest day whose estimates a volume may get."""
        if context.last_day is not None:
            return context.last_day
        return self.calendar.day_of(context.time_s) - (self.profile.apply.period == "previous_day")

    def at_end_of(self, day: int) -> "History":
        return self.around(self.calendar.start_s(day + 1) - 1e-3)

    def remembered(self, key: tuple[Any, ...], make: Callable[[], _Made]) -> _Made:
        if key not in self._known:
            self._known[key] = make()
        return cast(_Made, self._known[key])

    def kept(self, name: str, stamp: str) -> Any:
        """What a source has kept in the store under this stamp, or None. A name holds only its latest value."""
        return self.ledger.kept(name, _NO_SPAN, stamp)

    def keep(self, name: str, stamp: str, data: Any) -> None:
        self.ledger.keep(name, _NO_SPAN, stamp, data)

    def kept_for_days(
        self, name: str, source: Source[Any], first: int, last: int, recipe: str, make: Callable[[], Any]
    ) -> Any:
        """What ``make`` gives. The store keeps it while a source's evidence of some days and the ``recipe`` stay."""
        stamp = self.selection.stamp(source, *(span_s := self.span_of(first, last)))
        return self.ledger.cached(name, _NO_SPAN, stamp and f"{stamp} {span_s} {recipe}", make)

    def span_of(self, first: int, last: int) -> tuple[float, float]:
        return max(self.calendar.start_s(first), self.span_s[0]), min(self.calendar.start_s(last + 1), self.span_s[1])

    def source(self, label: str) -> Source[Any]:
        """From its name, or from a label such as ``external:ice``."""
        return self.sources[label.partition(":")[0]]

    def runs(self, label: str) -> bool:
        return label.partition(":")[0] in self.sources

    def evidence(self, source: Source[Any], start_s: float, end_s: float) -> list[Evidence]:
        return self.selection.evidence(source, max(start_s, self._believed_s[0]), min(end_s, self._believed_s[1]))

    def latest_evidence_s(self, source: Source[Any], start_s: float, end_s: float) -> float | None:
        return self.ledger.edge_s(
            source.name, max(start_s, self._believed_s[0]), min(end_s, self._believed_s[1]), latest=True
        )

    def first_day(self, source: Source[Any], last: int, is_good: Callable[[int], bool], series: str = "") -> int | None:
        """The first good day up to ``last``. That rests on the evidence up to that day, and on the profile.

        The search for a named ``series`` starts at the last reset. Any other reaches back before it.
        The store keeps how far the search has come, so that years without a good day are searched only once.
        """
        name, stamp, start_s = f"{source.name} first day", self._settled.recipe, EARLIEST_BELIEVABLE_S
        if series:
            name, start_s = f"{name} of {series} since {self.span_s[0]}", self._believed_s[0]

        def resume() -> dict[str, Any]:
            kept, number = self.kept(name, stamp) or {"from_s": start_s}, self.ledger.last_id()
            since_s = self.ledger.earliest_since_s(kept["id"]) if "id" in kept else None
            return {"from_s": max(min(kept["from_s"], since_s or math.inf), start_s), "id": number}

        search, end_s, good = self.remembered((name,), resume), self.calendar.start_s(last + 1), None
        while search["from_s"] < end_s and good is None:
            if (time_s := self.ledger.edge_s(source.name, search["from_s"], end_s, latest=False)) is None:
                search["from_s"] = end_s
            elif is_good(day := self.calendar.day_of(time_s)):
                good = day
            else:
                search["from_s"] = self.calendar.start_s(day + 1)
        self.keep(name, stamp, search)
        return good

    def last_volume_s(self, before_s: float) -> float | None:
        """The time of the last volume that was corrected or observed, also before a reset."""
        span_s = EARLIEST_BELIEVABLE_S, min(before_s, latest_believable_s())
        edges_s = (self.ledger.edge_s(name, *span_s, latest=True) for name in self.row_sources)
        return max(filter(None, edges_s), default=None)

    def has_volume(self, day: int) -> bool:
        span_s = self.calendar.start_s(day), self.calendar.start_s(day + 1)
        return any(self.ledger.edge_s(name, *span_s, latest=True) for name in self.row_sources)

    def days(self, source: Source[Any], first: int, last: int) -> Iterator[int]:
        """The days on which a source may have an estimate, latest first."""
        own = source.days(self, first, last) if isinstance(source, LooksBack) else None
        return self.days_with_evidence(source, first, last) if own is None else own

    def days_with_evidence(self, source: Source[Any], first: int, last: int) -> Iterator[int]:
        while (day := self._latest_day(source, last)) is not None and day >= first:
            yield day
            last = day - 1

    def _latest_day(self, source: Source[Any], last: int) -> int | None:
        def find() -> int | None:
            time_s = self.latest_evidence_s(source, *self.span_of(FIRST_DAY, last))
            return None if time_s is None else self.calendar.day_of(time_s)

        return self.remembered(("latest day", source.name, last), find)

    def days_in_store(self, first: int, last: int) -> Iterator[int]:
        """For a source that has an estimate also on days without evidence. Latest first."""
        stored = self.stored_days()
        beyond = 0 if last == LAST_DAY or not stored else self.profile.apply.max_age_days
        return reversed(range(max(first, stored.start), min(last + 1, stored.stop + beyond)))

    def stored_days(self) -> range:
        """From the first to the last day with any evidence or any corrected volume."""

        def find() -> range:
            edges_s = [
                self.ledger.edge_s(name, *self._believed_s, latest=latest)
                for name in (APPLIED, *self.sources)
                for latest in (False, True)
            ]
            days = [self.calendar.day_of(edge_s) for edge_s in edges_s if edge_s is not None]
            for name, source in self.sources.items():
                if not SOURCES[name].derived and isinstance(source, LooksBack):
                    days += source.days(self, FIRST_DAY, LAST_DAY) or ()
            return range(min(days), max(days) + 1) if days else range(0)

        return self.remembered(("stored days",), find)

    def _standing(self, source: Source[Any], day: int) -> Standing:
        key = "standing", source.name, day
        return self.remembered(key, lambda: self.selection.standing(source, *self.span_of(day, day)))

    def why_no_evidence(self, source: Source[Any], day: int) -> str | None:
        """If a day's evidence is set aside or rejected."""
        return self._standing(source, day).reason

    def _cached(
        self,
        name: str,
        source: Source[Any],
        span_s: tuple[float, float],
        recipe: str,
        make: Callable[[list[Evidence]], Any],
    ) -> Any:
        stamp = self.selection.stamp(source, *span_s)
        return self.ledger.cached(
            name, span_s, stamp and f"{stamp} {recipe}", lambda: make(self.selection.evidence(source, *span_s))
        )

    def baseline(self, source: Source[Any], span_s: tuple[float, float], learn: Callable[[list[Evidence]], Any]) -> Any:
        """What ``learn`` makes of a source's evidence in any span, also from before a reset. It is cached."""
        name = f"{source.name} baseline"
        return self.remembered((name, span_s), lambda: self._cached(name, source, span_s, source.recipe, learn))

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
                asdict(estimate) | {"details": seen | estimate.details}
                for estimate in (summarise or source.summarise)(evidence)
            ]

        def stored() -> list[Estimate]:
            if self.selection.is_empty(source, *(span_s := self.span_of(day, day))):
                return []
            return [Estimate(**row) for row in self._cached(source.name, source, span_s, source.recipe + recipe, make)]

        return self.remembered(("summary", source.name, day, recipe), stored)

    def estimates(self, name: str, day: int, wanted: str | None = None) -> list[Estimate]:
        """With ``wanted``, those of other quantities may be left out."""
        if name not in self.sources:
            return []
        if wanted != _SUMMARIES_ONLY and (name, day, None) in self._known:
            wanted = None

        def make() -> list[Estimate]:
            made = self._made(self.sources[name], day, wanted)
            return [self.judged(own, name, day) for own in made if wanted in (None, _SUMMARIES_ONLY, own.quantity)]

        settled = make if wanted == _SUMMARIES_ONLY else partial(self._settled.estimates, name, day, wanted, make)
        return self.remembered((name, day, wanted), settled)

    def cache_summaries(self, name: str, day: int) -> None:
        """Make what the store caches of a day, and none of the estimates that are derived from that."""
        self._single_values(self.sources[name], day)

    def settle_latest_days(self) -> None:
        """Done each day, this leaves a report no year of estimates to derive."""
        last = self._settled.last_day
        for name, source in self.sources.items():
            for day in self.days(source, last - _SETTLED_AT_ONCE_DAYS, last):
                self.at_end_of(day).estimates(name, day)
        self.ledger.keep_summaries()

    def _made(self, source: Source[Any], day: int, wanted: str | None) -> list[Estimate]:
        if not SOURCES[source.name].derived and (reason := self.why_no_evidence(source, day)):
            quantities = source.gives or (source.main_quantity,)
            return [
                Estimate(quantity, None, reason=reason, source=label)
                for label in source.labels()
                for quantity in quantities
            ]
        return source.estimates(self, day, wanted) if isinstance(source, LooksBack) else self.summary(source, day)

    def estimate(self, label: str, quantity: str, day: int) -> Estimate | None:
        """Several of one source, as from several towers, are joined unless the label names one."""
        name, _, part = label.partition(":")
        estimates = [
            estimate
            for estimate in self.estimates(name, day, quantity)
            if estimate.quantity == quantity and (not part or estimate.source == label)
        ]
        usable = [estimate for estimate in estimates if estimate.usable]
        if len(usable) < 2:
            return next(iter(usable or estimates), None)
        parts = {estimate.source: estimate.value for estimate in usable}
        # A tower that was rebuilt must not get its share of the mean.
        middle, most = np.median([each.number for each in usable]), self.profile.check.z_disagreement_db
        if not (usable := [estimate for estimate in usable if abs(estimate.number - middle) <= most / 2]):
            reason = f"{' and '.join(parts)} differ by more than {most:g} dB"
            return Estimate(quantity, None, reason=reason, source=label, day=day)
        value, stderr = weighted_mean(
            np.array([estimate.value for estimate in usable]),
            np.array([max(estimate.stderr or 0, _LEAST_PART_ERROR) for estimate in usable]),
        )
        odd = {label: parts.pop(label) for label in parts.keys() - {estimate.source for estimate in usable}}
        details = {"parts": parts} | ({"left_out": dict(sorted(odd.items()))} if odd else {})
        warning = f"{' and '.join(sorted(odd))} disagreed with the others, and did not count" if odd else None
        count = sum(estimate.n for estimate in usable)
        return Estimate(quantity, value, stderr, count, None, details, label, day, warning=warning)

    def by_volume(self, daily: Estimate) -> FloatArray:
        """In two rows: the time and the value of each single measurement behind a day's estimate."""
        packed = self._single_values(self.source(daily.source), daily.day).get(f"{daily.source} {daily.quantity}")
        if packed is None:
            return np.zeros((2, 0))
        steps_s, values = unpack_long_integers(packed).reshape(2, -1)
        return np.array([self.calendar.start_s(daily.day) + np.cumsum(steps_s), values / _SINGLE_STEPS])

    def _single_values(self, source: Source[Any], day: int) -> dict[str, str]:
        """By series, packed."""
        if SOURCES[source.name].derived:
            return {}
        daily, start_s = self.estimates(source.name, day, _SUMMARIES_ONLY), self.calendar.start_s(day)

        def make(evidence: list[Evidence]) -> dict[str, str]:
            series = defaultdict(list)
            for label, quantity, time_s, value in source.single_values(self, day, evidence, daily):
                if value is not None and abs(value) < _MOST_SINGLE:
                    series[f"{label} {quantity}"].append((round(time_s - start_s), round(value * _SINGLE_STEPS)))
            columns = {name: np.transpose(own) for name, own in series.items()}
            return {name: pack_long_integers([np.diff(own[0], prepend=0), own[1]]) for name, own in columns.items()}

        def stored() -> dict[str, str]:
            span_s = self.span_of(day, day)
            recipe = hashlib.sha256(f"{source.recipe} {daily}".encode()).hexdigest()[:16]
            return cast(dict[str, str], self._cached(f"{source.name} single values", source, span_s, recipe, make))

        return self.remembered(
            ("single", source.name, day), stored if SOURCES[source.name].observes else lambda: make([])
        )

    def usable_series(self, label: str, quantity: str, first: int, last: int) -> Iterator[Estimate]:
        """Latest first."""
        estimates = (self.estimate(label, quantity, day) for day in self.days(self.source(label), first, last))
        return (estimate for estimate in estimates if estimate and estimate.usable)

    def judged(self, estimate: Estimate, name: str, day: int) -> Estimate:
        most_db, reason = self._plausible_limits.get(estimate.quantity, math.inf), estimate.reason
        if estimate.usable and not abs(estimate.number) <= most_db:
            reason = f"{estimate.number:.2f} dB is implausible, beyond ±{most_db:g} dB"
        elif estimate.usable:
            reason = self._lost_input(self.source(name), estimate.quantity, day)
        return replace(estimate, reason=reason, source=estimate.source or name, day=day)

    def _lost_input(self, source: Source[Any], quantity: str, day: int) -> str | None:
        """An estimate that rests on other sources would be another one if their recent evidence still counted."""
        for label, its_quantity in source.rests_on(quantity):
            if not self.runs(label):
                continue
            other = self.source(label)
            if reason := self._lost_input(other, its_quantity, day):
                return reason
            if (lost := self._latest_set_aside(other, day)) is not None:
                return f"it rests on {label} for {date_of(lost)}, and {self.why_no_evidence(other, lost)}"
        return None

    def _latest_set_aside(self, source: Source[Any], last: int) -> int | None:
        """Of the days that still count on ``last``."""

        def find() -> int | None:
            days = range(last, last - self.profile.apply.max_age_days - 1, -1)
            return next((day for day in days if self._standing(source, day).set_aside), None)

        return self.remembered(("set aside", source.name, last), find)

    @cached_property
    def _plausible_limits(self) -> dict[str, float]:
        kinds = {name: step_class(name) for name, step in STEPS.items() if sources_for(name) and not step.takes_maps}
        return {
            kind.quantity: kind.plausible_limit(self.profile.table(name) or kind.table_type())
            for name, kind in kinds.items()
        }

    def as_applied(self, estimate: Estimate, source: str) -> Estimate:
        return self.source(source).as_applied(estimate)

    def for_volume(self, source: str, quantity: str, context: VolumeContext) -> Estimate:
        """What a source offers a volume. Raises ``NoEvidenceError`` with the reason if that is nothing."""
        maker = self.source(source)
        if not SOURCES[maker.name].observes:
            context = replace(context, last_day=None)
        # Before a volume is observed, a source that goes by the latest volumes can offer only a past day's estimate.
        by_days = context.last_day is not None and SOURCES[maker.name].looks_at == "latest volumes"
        if by_days or not isinstance(maker, PerVolume):
            return self._latest_usable(source, quantity, context)
        estimate = maker.for_volume(self, quantity, context)
        estimate = self.judged(estimate, source, estimate.day or self.calendar.day_of(context.time_s))
        if reason := estimate.reason:
            raise NoEvidenceError(reason)
        return estimate

    def _latest_usable(self, source: str, quantity: str, context: VolumeContext) -> Estimate:
        """The latest daily estimate that a volume may get, or ``NoEvidenceError``."""
        max_age_days, today = self.profile.apply.max_age_days, self.calendar.day_of(context.time_s)
        last, shortfall = self.last_day_for(context), None
        for day in self.days(self.source(source), today - max_age_days - _STALE_SEARCH_DAYS, last):
            estimate = self.estimate(source, quantity, day)
            if estimate and estimate.usable:
                if today - day > max_age_days:
                    raise NoEvidenceError(f"last usable day is {today - day} days old")
                return self.as_applied(estimate, source)
            if estimate and today - day <= max_age_days:
                shortfall = shortfall or estimate.reason
        raise NoEvidenceError(shortfall or self._why_empty(self.source(source), last + 1))

    def _why_empty(self, source: Source[Any], before_day: int) -> str:
        if fault := source.fault():
            return fault
        if math.isfinite(self.span_s[0]):
            return f"no estimate from the reset of {format_time(self.span_s[0])} to {date_of(before_day - 1)}"
        return f"no estimate in the {self.profile.apply.max_age_days} days up to {date_of(before_day - 1)}"


def history_of(profile: Profile, ledger: Ledger) -> History:
    return History(profile, sources_of(profile), ledger)
