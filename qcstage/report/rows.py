"""What the report knows of each series: its estimates, the volumes behind them, its alarms and its gaps."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from qcstage.estimation.estimates import applied_on, list_estimates
from qcstage.estimation.history import History
from qcstage.registry import SOURCES
from qcstage.report.health import past_alarms
from qcstage.report.series import Dot, Panel, Row, TimeAxis
from qcstage.sources.evidence import Estimate

VOLUME_DAYS = 45
"""The single volumes are shown for this many days at the end of the period. Reading more would take long."""


class Rows:
    def __init__(self, history: History, first: int | None, last: int | None) -> None:
        self._history, stored = history, history.stored_days()
        self.days = range(max(stored.start, first or 0), stored.stop if last is None else min(stored.stop, last + 1))
        self.series: dict[tuple[str, str], list[Estimate]] = defaultdict(list)
        for each in list_estimates(history, first, last):
            self.series[each.source, each.quantity].append(each)
        self._applied = {day: applied_on(history, day) for day in self.days}
        self._had_volume = cache(self._has_volume)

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
        profile, times_s = self._history.profile, [time_s for row in rows for time_s, _ in row.volumes]
        axis = TimeAxis.of(
            self._history.calendar, self.days, times_s, [(each.time_s, each.note) for each in profile.resets]
        )
        return [Panel(row, axis) for row in rows if self.days and (row.estimates or row.applied)]

    def _volumes(self, estimates: Sequence[Estimate]) -> list[Dot]:
        recent = [each for each in estimates if each.day > self.days.stop - 1 - VOLUME_DAYS]
        return sorted(dot for each in recent for dot in self._history.at_end_of(each.day).by_volume(each))

    def _has_volume(self, day: int) -> bool:
        calendar = self._history.calendar
        return (self._history.last_volume_s(calendar.start_s(day + 1)) or 0) >= calendar.start_s(day)

    def _why_missing(self, label: str, day: int) -> str:
        source = self._history.source(label)
        if source.waits_for and (not source.needs or self._had_volume(day)):
            return f"no {source.waits_for}"
        return "no estimate of its sources" if SOURCES[source.name].derived else "no volume arrived"
