"""What the solver needs of one radar's store. It is read at once, so that a store's fault is known as that radar's."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from qcstage.common.days import FIRST_DAY
from qcstage.common.quantities import Z_OFFSET
from qcstage.estimation.history import History
from qcstage.estimation.store import digest_of
from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.sources.evidence import Estimate
from qcstage.sources.network import NetworkTable
from qcstage.steps.offsets import ZOffsetTable


@dataclass(frozen=True)
class DaysSinceReset:
    first_day: int = FIRST_DAY
    estimates: dict[int, list[Estimate]] = field(default_factory=dict)
    """Those of the source `network`, by day."""


@dataclass(frozen=True)
class RadarPast:
    """A radar that is out has none."""

    profile: Profile
    days: Mapping[int, DaysSinceReset] = field(default_factory=dict)
    """As the end of each day sees them."""
    anchors: Mapping[int, Estimate | None] = field(default_factory=dict)
    anchor_fault: str | None = None
    """Why its anchor's file can't be read."""
    changed: Collection[str] = ()
    """The digests of its comparisons' settings that no longer hold."""

    def seen_from(self, as_of: int) -> DaysSinceReset:
        return self.days.get(as_of) or DaysSinceReset()

    def on(self, day: int) -> list[Estimate]:
        return self.seen_from(day).estimates.get(day, [])


def with_days_before(days: Collection[int], count: int) -> list[int]:
    return sorted({past for day in days for past in range(day - count, day + 1)})


def read_past(history: History, days: Sequence[int], reach_days: int) -> RadarPast:
    """Enough to solve each of ``days`` from its own pairs and those of ``reach_days`` before it."""
    by_span: dict[tuple[float, float], list[int]] = {}
    for day in days:
        by_span.setdefault(history.at_end_of(day).span_s, []).append(day)
    seen: dict[int, DaysSinceReset] = {}
    for own_days in by_span.values():
        own, wanted = history.at_end_of(own_days[0]), set(with_days_before(own_days, reach_days))
        stored = own.days_with_evidence(own.source("network"), min(wanted), max(wanted))
        estimates = {day: own.estimates("network", day) for day in stored if day in wanted}
        since = DaysSinceReset(own.calendar.day_of(max(own.span_s[0], 0)), estimates)
        seen |= dict.fromkeys(own_days, since)
    profile, anchors = history.profile, {day: _anchor(history.at_end_of(day), day) for day in days}
    label = profile.table_or_defaults(NetworkTable).anchor
    fault = history.source(label).fault() if label and history.runs(label) and not any(anchors.values()) else None
    used = history.ledger.census("network", *history.span_of(min(days, default=0) - reach_days, max(days, default=0)))
    stale = {digest_of(text) for text in used if history.selection.changes(history.source("network"), text)}
    return RadarPast(profile, seen, anchors, fault, stale)


def _anchor(history: History, day: int) -> Estimate | None:
    label, profile = history.profile.table_or_defaults(NetworkTable).anchor, history.profile
    if label == STATIC and (static_db := profile.table_or_defaults(ZOffsetTable).static_db) is not None:
        return Estimate(Z_OFFSET, static_db, source=label, day=day)
    if label and history.runs(label):
        latest = next(history.usable_series(label, Z_OFFSET, day - profile.apply.max_age_days, day), None)
        return latest and history.as_applied(latest, label)
    return None
