"""Each series of estimates with its volumes, alarms and gaps, laid out for a drawing that needs no script.

Places run from 0 to 1000 across a panel, and in pixels down it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from qcstage.common.days import DAY_S, Calendar, date_of
from qcstage.estimation.applied import applied_on
from qcstage.estimation.estimates import list_estimates
from qcstage.estimation.history import History
from qcstage.registry import SOURCES
from qcstage.report.drawing import round_numbers
from qcstage.report.health import past_alarms
from qcstage.science.arrays import FloatArray
from qcstage.sources.evidence import Estimate

# Design: the layout of a panel, and how much of a series it shows.
HEIGHT = 120
# Earlier days are drawn without their values in words, which keeps the page small.
_WORDED_DAYS = 400
# Unless its first day is given, the period has this many days, so that the report's cost does not grow with the store.
USUAL_DAYS = 366
# The single volumes are shown for this many days at the end of the period. More could not be told apart.
VOLUME_DAYS = 45
_DOT_COLUMNS, _LISTED_VOLUMES = 500, 150
_TICK_STEPS_S = [60 * each for each in (10, 20, 30, 60, 120, 180, 360, 720)] + [
    DAY_S * each for each in (1, 2, 4, 7, 14, 28, 56, 91, 182, 365, 730, 3650, 36_500)
]


@dataclass(frozen=True, eq=False)
class Row:
    title: str
    unit: str
    estimates: Sequence[Estimate]
    limits: Sequence[float] = ()
    applied: Mapping[int, float] = field(default_factory=dict)
    volumes: FloatArray = field(default_factory=lambda: np.zeros((2, 0)))
    """In two rows: the rising times, and the values."""
    alarms: Mapping[int, str] = field(default_factory=dict)
    """By day, as is ``missing``, which says why a day has no estimate at all."""
    missing: Mapping[int, str] = field(default_factory=dict)
    rejections: Sequence[tuple[float, float, str]] = ()


@dataclass(frozen=True)
class TimeAxis:
    calendar: Calendar
    days: range
    start_s: float
    end_s: float
    resets: Sequence[tuple[float, str]]

    @classmethod
    def of(
        cls, calendar: Calendar, days: range, times_s: Sequence[float], resets: Sequence[tuple[float, str]]
    ) -> "TimeAxis":
        """A day or two are shown from their first volume to their last."""
        start_s, end_s = calendar.start_s(days.start), calendar.start_s(days.stop)
        if len(days) <= 2 and times_s:
            start_s, end_s = max(start_s, min(times_s) - 600), min(end_s, max(times_s) + 600)
        return cls(calendar, days, start_s, end_s, resets)

    def x(self, time_s: float) -> float:
        return round(1000 * min(max((time_s - self.start_s) / (self.end_s - self.start_s), 0), 1), 1)

    @cached_property
    def _edges(self) -> list[float]:
        return [self.x(self.calendar.start_s(day)) for day in range(self.days.start, self.days.stop + 1)]

    def span(self, day: int) -> tuple[float, float]:
        place = min(max(day - self.days.start, 0), len(self.days) - 1)
        return self._edges[place], self._edges[place + 1]

    @cached_property
    def middles(self) -> dict[int, float]:
        return {day: round(sum(self.span(day)) / 2, 1) for day in self.days}

    @cached_property
    def worded_days(self) -> list[tuple[int, str, float]]:
        """Each with its date and its width."""
        spans = ((day, *self.span(day)) for day in self.days[-_WORDED_DAYS:])
        return [(day, str(date_of(day)), round(end - start, 1)) for day, start, end in spans]

    @property
    def ticks(self) -> list[tuple[float, str, str]]:
        """Each with two lines of text. A phone has room for four."""
        step_s = next(each for each in _TICK_STEPS_S if (self.end_s - self.start_s) / each <= 4)
        times_s = np.arange(math.ceil(self.start_s / step_s) * step_s, self.end_s, step_s).tolist()
        times = [(self.x(each), datetime.fromtimestamp(each, UTC)) for each in times_s]
        return [(x, f"{at.day} {at:%b}", f"{at:%H:%M}" if step_s < DAY_S else str(at.year)) for x, at in times]


@dataclass(frozen=True)
class Panel:
    row: Row
    axis: TimeAxis

    @cached_property
    def _usable(self) -> list[Estimate]:
        return [each for each in self.row.estimates if each.usable]

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """Estimates that are not usable may be wild, so they set the scale only if they are all that there is."""
        values = [each.number + sign * 2 * (each.stderr or 0) for each in self._usable for sign in (-1, 1)]
        values += [*self.row.applied.values(), *self.row.limits]
        if self.row.volumes.size:
            values += np.percentile(self.row.volumes[1], [0.1, 99.9]).tolist()
        values = values or [each.number for each in self.row.estimates if each.value is not None] or [0.0]
        margin = max(0.08 * (max(values) - min(values)), 0.005)
        return min(values) - margin, max(values) + margin

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = round_numbers(*self._limits)
        return [(y, f"{value:g}") for y, value in zip(self._ys(values), values, strict=True)]

    def _ys(self, values: ArrayLike) -> list[float]:
        low, high = self._limits
        return list((HEIGHT * ((high - np.asarray(values, float)) / (high - low)).clip(0, 1)).round(1).tolist())

    def _dots(self, x: Iterable[float], values: ArrayLike) -> str:
        return "".join(f"M{across:g} {down:g}h0" for across, down in zip(x, self._ys(values), strict=True))

    @cached_property
    def paths(self) -> dict[str, str]:
        """By the class that styles each, from the back to the front."""
        row, middles = self.row, self.axis.middles
        x, values = [middles[each.day] for each in self._usable], np.array([each.number for each in self._usable])
        errors = 2 * np.array([each.stderr or 0 for each in self._usable])
        bars = zip(x, self._ys(values - errors), self._ys(values + errors), strict=True)
        applied = zip(map(self.axis.span, row.applied), self._ys(list(row.applied.values())), strict=True)
        unusable = [each for each in row.estimates if not each.usable and each.value is not None]
        found = {
            "limit": "".join(f"M0 {y}H1000" for y in self._ys(row.limits)),
            "applied": "".join(f"M{start:g} {y:g}H{end:g}" for (start, end), y in applied),
            "volume": self._dots(*self._extremes()),
            "unusable": self._dots([middles[each.day] for each in unusable], [each.number for each in unusable]),
            "error": "".join(f"M{across:g} {low:g}V{high:g}" for across, low, high in bars),
            "estimate": self._dots(x, values),
            "missing": "".join(f"M{start:g} {HEIGHT}H{end:g}" for start, end in map(self.axis.span, self._gaps)),
            "alarm": "".join(f"M{start:g} -4H{end:g}" for start, end in map(self.axis.span, row.alarms)),
            "reset": "".join(
                f"M{self.axis.x(at_s)} 0V{HEIGHT}"
                for at_s, _ in self.axis.resets
                if self.axis.start_s <= at_s < self.axis.end_s
            ),
        }
        return {name: path for name, path in found.items() if path}

    def _extremes(self) -> tuple[list[float], FloatArray]:
        """Where volumes lie too close to be told apart, the lowest and the highest stand for them."""
        (times_s, values), axis = self.row.volumes, self.axis
        x = (1000 * (times_s - axis.start_s) / (axis.end_s - axis.start_s)).clip(0, 1000).round(1)
        column = x * _DOT_COLUMNS // 1000
        order, (_, first, count) = (
            np.lexsort((values, column)),
            np.unique(column, return_index=True, return_counts=True),
        )
        shown = order[np.unique([first, first + count // 2, first + count - 1])]
        return x[shown].tolist(), values[shown]

    @cached_property
    def _gaps(self) -> dict[int, str]:
        return {
            **self.row.missing,
            **{each.day: each.reason or "no value" for each in self.row.estimates if not each.usable},
        }

    @property
    def rejected(self) -> list[tuple[float, float]]:
        """The start and the width of each period in view."""
        spans = [(self.axis.x(start_s), self.axis.x(end_s)) for start_s, end_s, _ in self.row.rejections]
        return [(start, round(end - start, 1)) for start, end in spans if end > start]

    @cached_property
    def words(self) -> list[tuple[str, float, str]]:
        """For each of the later days: its date, its width, and all that the panel knows of it."""
        calendar, by_day = self.axis.calendar, {each.day: each for each in self._usable}
        times_s, values = self.row.volumes
        resets = defaultdict(list)
        for at_s, note in self.axis.resets:
            resets[calendar.day_of(at_s)].append(f"reset: {note}".rstrip(": "))
        days, first = np.unique((times_s - calendar.start_offset_s) // DAY_S, return_index=True)
        volumes = dict(zip(days.tolist(), np.split(values, first[1:]), strict=False))

        def of_day(day: int) -> str:
            parts = (
                [with_error(by_day[day], self.row.unit)]
                if day in by_day
                else [f"none: {self._gaps[day]}"]
                if day in self._gaps
                else []
            )
            if len(own := volumes.get(day, values[:0])) > 1:
                parts.append(f"{len(own)} values from {own.min():.3g} to {own.max():.3g}")
            parts += [f"applied {self.row.applied[day]:.3g}"] if day in self.row.applied else []
            parts += [f"alarm: {self.row.alarms[day]}"] if day in self.row.alarms else []
            return "; ".join(parts + resets.get(day, []))

        return [(date, width, of_day(day)) for day, date, width in self.axis.worded_days]

    @property
    def unworded(self) -> float:
        """The width of the days before those."""
        return self.axis.span(self.axis.days[-_WORDED_DAYS:].start)[0]

    @property
    def latest_volumes(self) -> list[tuple[str, str]]:
        latest = self.row.volumes.T[: -_LISTED_VOLUMES - 1 : -1].tolist()
        return [(f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M}", f"{value:.4g}") for time_s, value in latest]


def with_error(estimate: Estimate, unit: str = "") -> str:
    """To two digits of its error."""
    if not estimate.stderr:
        return f"{estimate.number:.4g} {unit}".strip()
    digits = min(max(1 - math.floor(math.log10(estimate.stderr)), 0), 4)
    return f"{estimate.number:.{digits}f} ± {estimate.stderr:.{digits}f} {unit}".strip()


class Rows:
    def __init__(self, history: History, first: int | None, last: int | None) -> None:
        self._history, stored = history, history.stored_days()
        stop = stored.stop if last is None else min(stored.stop, last + 1)
        first = stop - USUAL_DAYS if first is None else first
        self.days, self.has_earlier_days = range(max(stored.start, first), stop), stored.start < min(first, stop)
        self.series: dict[tuple[str, str], list[Estimate]] = defaultdict(list)
        for each in list_estimates(history, self.days.start, self.days.stop - 1):
            self.series[each.source, each.quantity].append(each)
        self._applied = {day: applied_on(history, day) for day in self.days}
        self._had_volume = cache(history.has_volume)

    def applied(self, step: str) -> dict[int, float]:
        return {day: steps[step]["median"] for day, steps in self._applied.items() if step in steps}

    def latest(self, source: str, quantity: str) -> Estimate | None:
        return next((each for each in reversed(self.series[source, quantity]) if each.usable), None)

    def row(
        self, title: str, unit: str, source: str, quantity: str, limits: Sequence[float] = (), step: str = ""
    ) -> Row:
        """With a step, the row also shows what that step applied."""
        estimates, applied = self.series[source, quantity], self.applied(step)
        if not any(each.value is not None for each in estimates):
            return Row(title, unit, [], (), applied)
        profile, seen = self._history.profile, {each.day for each in estimates}
        missing = {day: self._why_missing(source, day) for day in self.days if day not in seen}
        rejections = [(*each.span_s, each.note) for each in profile.rejections if each.names(source)]
        alarms = past_alarms(self._history, estimates)
        return Row(title, unit, estimates, limits, applied, self._volumes(estimates), alarms, missing, rejections)

    def panels(self, rows: Sequence[Row]) -> list[Panel]:
        """Of the rows that have anything to show."""
        profile, times_s = (
            self._history.profile,
            [time_s for row in rows if row.volumes.size for time_s in row.volumes[0, [0, -1]]],
        )
        axis = TimeAxis.of(
            self._history.calendar, self.days, times_s, [(each.time_s, each.note) for each in profile.resets]
        )
        return [Panel(row, axis) for row in rows if self.days and (row.estimates or row.applied)]

    def _volumes(self, estimates: Sequence[Estimate]) -> FloatArray:
        recent = [each for each in estimates if each.day > self.days.stop - 1 - VOLUME_DAYS]
        return np.hstack([np.zeros((2, 0)), *(self._history.at_end_of(each.day).by_volume(each) for each in recent)])

    def _why_missing(self, label: str, day: int) -> str:
        source = self._history.source(label)
        if source.waits_for and (not source.needs or self._had_volume(day)):
            return f"no {source.waits_for}"
        return "no estimate of its sources" if SOURCES[source.name].derived else "no volume arrived"
