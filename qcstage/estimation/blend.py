"""All sources of an offset as one. It never looks ahead, and starts afresh at a reset."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Annotated

from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET, rounded
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import OneOf, Table, key
from qcstage.registry import SOURCES, sources_for
from qcstage.science.kalman import Filter, Reading, Scales
from qcstage.sources.base import Source, VolumeContext
from qcstage.sources.evidence import Estimate
from qcstage.sources.past import LooksBack, Past, PerVolume

if TYPE_CHECKING:
    from qcstage.sources.temperature import Temperature

_STEPS = {ZDR_OFFSET: "zdr_offset", Z_OFFSET: "z_offset"}
# A day's filter starts one to two blocks back, so its cost doesn't grow with the store, and days share the work.
_BLOCK_DAYS = 60


class BlendTable(Table):
    """This source combines the daily estimates of all other sources in a Kalman filter."""

    zdr_anchor: Annotated[str, OneOf(*sources_for("zdr_offset", derived=False))] | None = key(
        None, "This source of the ZDR offset is taken to have no bias. The default is the most direct one that runs."
    )
    z_anchor: Annotated[str, OneOf(*sources_for("z_offset", derived=False))] | None = key(
        None, "This source of the Z offset is taken to have no bias. The default is the most direct one that runs."
    )
    zdr_drift_db: float = key(
        0.02, "The ZDR offset wanders by this much in a day, apart from steps and the effect of temperature.", 0.001, 1
    )
    z_drift_db: float = key(
        0.1, "The Z offset wanders by this much in a day, apart from steps and the effect of temperature.", 0.001, 5
    )


class Blend(Source[BlendTable], LooksBack, PerVolume):
    name = "blend"
    title = "a blend of all sources"
    samples = "daily estimates"
    table_type = BlendTable

    def days(self, past: Past, first: int, last: int) -> Iterator[int]:
        return past.days_in_store(first, last)

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        found = []
        for quantity, step in _STEPS.items():
            names = sources_for(step, derived=False)
            sources = sorted(
                filter(past.runs, names), key=lambda name: SOURCES[name].load().anchor_rank.get(quantity, math.inf)
            )
            if wanted == quantity and not sources:
                found.append(Estimate(quantity, None, reason=f"none of {', '.join(names)} runs; add its table"))
            elif sources and wanted in (None, quantity):
                found.append(self._of_day(past, quantity, sources, day))
        return [each for each in found if wanted or each.n]

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        """The latest day's or none. An earlier day's would carry evidence past its age."""
        (estimate,) = self.estimates(past, day := past.last_day_for(context), quantity)
        return replace(estimate, day=day)

    def _of_day(self, past: Past, quantity: str, sources: list[str], day: int) -> Estimate:
        start = (day // _BLOCK_DAYS - 1) * _BLOCK_DAYS
        done = past.remembered(("blend days", quantity, start), list[Estimate])
        run = past.remembered(("blend", quantity, start), lambda: self._run(past, quantity, sources, start))
        done += islice(run, max(day - start + 1 - len(done), 0))
        return done[day - start]

    def _scales(self, quantity: str) -> Scales:
        if quantity == ZDR_OFFSET:
            return Scales(self.table.zdr_drift_db, step=0.4, outlier=1.0, bias=0.3, slope_per_c=0.05)
        return Scales(self.table.z_drift_db, step=2.5, outlier=5.0, bias=1.5, slope_per_c=0.1)

    def _run(self, past: Past, quantity: str, sources: list[str], day: int) -> Iterator[Estimate]:
        """Day after day, each from the evidence up to it."""
        anchor = (self.table.zdr_anchor if quantity == ZDR_OFFSET else self.table.z_anchor) or sources[0]
        while anchor not in sources:
            yield Estimate(quantity, None, reason=f"the anchor {anchor} does not run; add its table")
        scales, anomaly = self._scales(quantity), _TemperatureAnomaly(past, self.profile)
        kalman, count, heard = Filter(scales, len(sources), sources.index(anchor)), 0, -math.inf
        while True:
            anomaly_c = anomaly.of_day(day)
            readings = [
                Reading(
                    place,
                    past.as_applied(each, name).number,
                    max(each.stderr or 0, scales.drift / 2),
                    anomaly.during(each),
                )
                for place, name in enumerate(sources)
                if (each := past.estimate(name, quantity, day)) and each.usable
            ]
            kalman.advance(sorted(readings, key=lambda each: each.stderr_db))
            count, heard = count + len(readings), day if readings else heard
            yield self._estimate(quantity, kalman, sources, anchor, anomaly_c, count, day - heard)
            day += 1

    def _estimate(
        self,
        quantity: str,
        kalman: Filter,
        sources: list[str],
        anchor: str,
        anomaly_c: float,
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
        return Estimate(quantity, *kalman.offset_db(anomaly_c), count, reason, details)


class _TemperatureAnomaly:
    """The temperature less the first one seen. Through a gap in the series it stays as it was."""

    def __init__(self, past: Past, profile: Profile) -> None:
        table = profile.table("temperature")
        self._past = past
        self._thermometer: Temperature | None = table and SOURCES["temperature"].load()(profile, table)
        self._first_c: float | None = None
        self._latest_c = 0.0

    def of_day(self, day: int) -> float:
        start_s, end_s = self._past.span_of(day, day)
        if self._thermometer and start_s < end_s:
            with suppress(NoEvidenceError):
                celsius = self._thermometer.mean_c(self._past, start_s, end_s)
                self._first_c = celsius if self._first_c is None else self._first_c
                self._latest_c = celsius - self._first_c
        return self._latest_c

    def during(self, estimate: Estimate) -> float:
        if self._thermometer is None or self._first_c is None:
            return self._latest_c
        celsius = self._thermometer.during(self._past, estimate)
        return celsius - self._first_c if math.isfinite(celsius) else self._latest_c
