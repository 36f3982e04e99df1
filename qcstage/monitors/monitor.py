"""The protocol of a source of calibration, and the history that it draws on."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.evidence import APPLIED, Estimate, Evidence, date_of
from qcstage.io.moments import Role
from qcstage.profile import Profile
from qcstage.profile.table import Table
from qcstage.scene import Scene
from qcstage.scene.radar import RadarFacts
from qcstage.science.statistics import weighted_mean
from qcstage.store.ledger import Ledger
from qcstage.text.dates import format_time
from qcstage.version import __version__
from qcstage.volume import Sweep

_Made = TypeVar("_Made")
_Settings = TypeVar("_Settings")

ZDR_OFFSET, Z_OFFSET = "zdr_offset_db", "z_offset_db"
ALPHA, RADOME_LOSS = "alpha_db_per_deg", "radome_loss_db"
FIRST_DAY, LAST_DAY = 0, 100_000


@dataclass(frozen=True)
class Occasion:
    """What the choice of an estimate needs to know of the volume."""

    time_s: float
    radar: RadarFacts
    overhead_dbz: float | None = None


def angle_key(angle_deg: float) -> str:
    """Rounded off the grid that radars use, so that a copy in float32 gives the same key."""
    return f"{angle_deg + 0.0013:.1f}"


def sweep_key(sweep: Sweep) -> str:
    return f"{angle_key(sweep.median_elevation_deg)} {1000 * sweep.spacing_km:.0f}"


class Monitor(Generic[_Settings]):
    """A source. Most need only ``observe`` and ``summarise``."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Role, ...]] = ()
    gives: ClassVar[tuple[str, ...]] = ()
    """The quantities that ``check`` watches, and that steps may ask for."""

    def __init__(self, profile: Profile, table: _Settings) -> None:
        self.profile, self.table = profile, table

    @cached_property
    def settings(self) -> str:
        return self.table.measuring_settings() if isinstance(self.table, Table) else ""

    @cached_property
    def recipe(self) -> str:
        """Changes with anything but the evidence that a summary depends on."""
        tables = (self.table, self.profile.radar, self.profile.attenuation)
        return hashlib.sha256(f"{__version__} {tables!r}".encode()).hexdigest()[:16]

    def obstacle(self, scene: Scene) -> str | None:
        """Why this volume, or this profile, gives no estimate."""
        return scene.fields.lack(*self.needs)

    def observe(self, scene: Scene) -> Iterable[Evidence]:
        """Raise ``NoEvidenceError`` for what the volume's provenance should tell."""
        return ()

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        """From one day's evidence and the profile alone, since the result is cached."""
        return []

    def estimates(self, history: "History", day: int, wanted: str | None) -> list[Estimate]:
        """Override this for estimates that rest on other days, sources or files. ``wanted`` may save work."""
        return history.summary(self, day)

    def days(self, history: "History", first: int, last: int) -> Iterator[int]:
        """Those that may have an estimate, latest first."""
        return history.days_with_evidence(self, first, last)

    def as_applied(self, estimate: Estimate) -> Estimate:
        return estimate

    def offer(self, history: "History", quantity: str, occasion: Occasion) -> Estimate:
        """The estimate for a volume, or ``NoEvidenceError``."""
        rules, today = self.profile.apply, history.calendar.day_of(occasion.time_s)
        last = history.last_day_for(occasion)
        shortfall = None
        # A little beyond the oldest day that counts, to be able to say that the source went stale.
        for day in self.days(history, today - rules.max_age_days - 30, last):
            estimate = history.estimate(self.name, quantity, day)
            if estimate and estimate.usable:
                if today - day > rules.max_age_days:
                    raise NoEvidenceError(f"last usable day is {today - day} days old")
                return self.as_applied(estimate)
            if estimate and today - day <= rules.max_age_days:
                shortfall = shortfall or estimate.reason
        raise NoEvidenceError(shortfall or history.why_empty(self, last + 1))


class History:
    """The estimates of all sources, from the evidence between two resets."""

    def __init__(
        self,
        profile: Profile,
        monitors: Mapping[str, Monitor[Any]],
        ledger: Ledger,
        span_s: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.profile, self.monitors, self.ledger, self.span_s = profile, monitors, ledger, span_s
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
        return self.remembered(("around", span_s), lambda: History(self.profile, self.monitors, self.ledger, span_s))

    def last_day_for(self, occasion: Occasion) -> int:
        """The latest day whose estimates a volume may get."""
        return self.calendar.day_of(occasion.time_s) - (self.profile.apply.period == "previous_day")

    def at_end_of(self, day: int) -> "History":
        return self.around(self.calendar.start_s(day + 1) - 1e-3)

    def remembered(self, key: tuple[Any, ...], make: Callable[[], _Made]) -> _Made:
        if key not in self._known:
            self._known[key] = make()
        return cast(_Made, self._known[key])

    def span_of(self, first: int, last: int) -> tuple[float, float]:
        return max(self.calendar.start_s(first), self.span_s[0]), min(self.calendar.start_s(last + 1), self.span_s[1])

    def evidence(self, monitor: Monitor[Any], start_s: float, end_s: float) -> list[Evidence]:
        return self.ledger.evidence(
            monitor.name, monitor.settings, max(start_s, self.span_s[0]), min(end_s, self.span_s[1])
        )

    def days_with_evidence(self, monitor: Monitor[Any], first: int, last: int) -> Iterator[int]:
        while (
            time_s := self.ledger.edge_s(monitor.name, monitor.settings, *self.span_of(first, last), latest=True)
        ) is not None:
            last = self.calendar.day_of(time_s) - 1
            yield last + 1

    def days_in_store(self, first: int, last: int) -> Iterator[int]:
        """For a source that has an estimate also on days without evidence. Latest first."""
        stored = self.stored_days()
        beyond = 0 if last == LAST_DAY or not stored else self.profile.apply.max_age_days
        return reversed(range(max(first, stored.start), min(last + 1, stored.stop + beyond)))

    def stored_days(self) -> range:
        """From the first to the last day with any evidence or any corrected volume."""

        def find() -> range:
            kinds = [(APPLIED, ""), *((monitor.name, monitor.settings) for monitor in self.monitors.values())]
            edges_s = (
                self.ledger.edge_s(*kind, *self.span_s, latest=latest) for kind in kinds for latest in (False, True)
            )
            days = [self.calendar.day_of(each) for each in edges_s if each is not None]
            return range(min(days), max(days) + 1) if days else range(0)

        return self.remembered(("stored days",), find)

    def summary(
        self,
        monitor: Monitor[Any],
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
                asdict(each) | {"details": seen | each.details} for each in (summarise or monitor.summarise)(evidence)
            ]

        rows = self.ledger.summary(
            monitor.name, monitor.name, monitor.settings, self.span_of(day, day), monitor.recipe + recipe, make
        )
        return [Estimate(**row) for row in rows]

    def estimates(self, source: str, day: int, wanted: str | None = None) -> list[Estimate]:
        if source not in self.monitors:
            return []
        if (source, day, None) in self._known:
            wanted = None
        found: list[Estimate] = self.remembered(
            (source, day, wanted),
            lambda: [self.judged(each, source, day) for each in self.monitors[source].estimates(self, day, wanted)],
        )
        return found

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

    def judged(self, estimate: Estimate, source: str, day: int) -> Estimate:
        most_db, reason = self.profile.plausible_db.get(estimate.quantity, math.inf), estimate.reason
        if estimate.usable and not abs(estimate.number) <= most_db:
            reason = f"{estimate.number:.2f} dB is implausible, beyond ±{most_db:g} dB"
        return replace(estimate, reason=reason, source=estimate.source or source, day=day)

    def usable(self, estimate: Estimate, source: str, occasion: Occasion) -> Estimate:
        """An estimate that was made for one volume, or ``NoEvidenceError``."""
        estimate = self.judged(estimate, source, self.calendar.day_of(occasion.time_s))
        if not estimate.usable:
            raise NoEvidenceError(estimate.reason)
        return estimate

    def why_empty(self, monitor: Monitor[Any], before_day: int) -> str:
        if self.ledger.has_other_settings(monitor.name, monitor.settings):
            return "its evidence was measured with other settings; run observe on those volumes again"
        if math.isfinite(self.span_s[0]):
            return f"no estimate from the reset of {format_time(self.span_s[0])} to {date_of(before_day - 1)}"
        return f"no estimate in the {self.profile.apply.max_age_days} days up to {date_of(before_day - 1)}"
