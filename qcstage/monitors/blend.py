"""All sources of an offset as one. It never looks ahead, and starts afresh at a reset."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from qcstage.errors import NoEvidenceError
from qcstage.evidence import Estimate, rounded
from qcstage.monitors.monitor import Z_OFFSET, ZDR_OFFSET, History, Monitor, Occasion
from qcstage.monitors.temperature import Temperature
from qcstage.profile.rain import BlendTable
from qcstage.science.kalman import Filter, Reading, Scales

# Best anchor first.
_SOURCES = {
    ZDR_OFFSET: ("birdbath", "sun", "light_rain", "dry_snow"),
    Z_OFFSET: ("pairing", "tower", "clutter", "sun", "self_consistency"),
}
# A day's filter starts one to two blocks back, so its cost doesn't grow with the store, and days share the work.
_BLOCK_DAYS = 60


class Blend(Monitor[BlendTable]):
    name = "blend"

    def days(self, history: History, first: int, last: int) -> Iterator[int]:
        return history.days_in_store(first, last)

    def estimates(self, history: History, day: int, wanted: str | None) -> list[Estimate]:
        found = []
        for quantity, names in _SOURCES.items():
            sources = [name for name in names if name in history.monitors]
            if wanted == quantity and not sources:
                found.append(Estimate(quantity, None, reason=f"none of {', '.join(names)} runs; add its table"))
            elif sources and wanted in (None, quantity):
                found.append(self._of_day(history, quantity, sources, day))
        return [each for each in found if wanted or each.n]

    def offer(self, history: History, quantity: str, occasion: Occasion) -> Estimate:
        """The latest day's or none. An earlier day's would carry evidence past its age."""
        (estimate,) = self.estimates(history, day := history.last_day_for(occasion), quantity)
        return replace(history.usable(estimate, self.name, occasion), day=day)

    def _of_day(self, history: History, quantity: str, sources: list[str], day: int) -> Estimate:
        start = (day // _BLOCK_DAYS - 1) * _BLOCK_DAYS
        done = history.remembered(("blend days", quantity, start), list[Estimate])
        run = history.remembered(("blend", quantity, start), lambda: self._run(history, quantity, sources, start))
        done += islice(run, max(day - start + 1 - len(done), 0))
        return done[day - start]

    def _scales(self, quantity: str) -> Scales:
        if quantity == ZDR_OFFSET:
            return Scales(self.table.zdr_drift_db, step=0.4, wild=1.0, bias=0.3, slope_per_c=0.05)
        return Scales(self.table.z_drift_db, step=2.5, wild=5.0, bias=1.5, slope_per_c=0.1)

    def _run(self, history: History, quantity: str, sources: list[str], day: int) -> Iterator[Estimate]:
        """Day after day, each from the evidence up to it."""
        anchor = (self.table.zdr_anchor if quantity == ZDR_OFFSET else self.table.z_anchor) or sources[0]
        while anchor not in sources:
            yield Estimate(quantity, None, reason=f"the anchor {anchor} does not run; add its table")
        scales, warmth = self._scales(quantity), _Warmth(history)
        kalman, count, heard = Filter(scales, len(sources), sources.index(anchor)), 0, -math.inf
        while True:
            warmth_c = warmth.of_day(day)
            readings = [
                Reading(
                    place,
                    history.monitors[name].as_applied(each).number,
                    max(each.stderr or 0, scales.drift / 2),
                    warmth.during(each),
                )
                for place, name in enumerate(sources)
                if (each := history.estimate(name, quantity, day)) and each.usable
            ]
            kalman.advance(sorted(readings, key=lambda each: each.stderr_db))
            count, heard = count + len(readings), day if readings else heard
            yield self._estimate(quantity, kalman, sources, anchor, warmth_c, count, day - heard)
            day += 1

    def _estimate(
        self,
        quantity: str,
        kalman: Filter,
        sources: list[str],
        anchor: str,
        warmth_c: float,
        count: int,
        silent_days: float,
    ) -> Estimate:
        if not count:
            return Estimate(quantity, None, reason="no source has had a usable estimate yet")
        best = kalman.best
        details = {
            "anchor": anchor,
            "weights": dict(
                zip(sources, (rounded(share / best.shares.sum(), 3) for share in best.shares), strict=True)
            ),
            "biases_db": dict(zip(sources, map(rounded, best.biases_db), strict=True)),
            "rejected": [sources[place] for place in best.rejected],
        }
        reason = (
            f"no evidence for {silent_days} days" if silent_days >= max(self.profile.apply.max_age_days, 1) else None
        )
        return Estimate(quantity, *kalman.offset_db(warmth_c), count, reason, details)


class _Warmth:
    """The temperature less the first one seen. Through a gap in the series it stays as it was."""

    def __init__(self, history: History) -> None:
        monitor = history.monitors.get(Temperature.name)
        self._history, self._monitor = history, monitor if isinstance(monitor, Temperature) else None
        self._first_c: float | None = None
        self._latest_c = 0.0

    def of_day(self, day: int) -> float:
        start_s, end_s = self._history.span_of(day, day)
        if self._monitor and start_s < end_s:
            with suppress(NoEvidenceError):
                celsius = self._monitor.mean_c(self._history, start_s, end_s)
                self._first_c = celsius if self._first_c is None else self._first_c
                self._latest_c = celsius - self._first_c
        return self._latest_c

    def during(self, estimate: Estimate) -> float:
        if self._monitor is None or self._first_c is None:
            return self._latest_c
        celsius = self._monitor.during(self._history, estimate)
        return celsius - self._first_c if math.isfinite(celsius) else self._latest_c
