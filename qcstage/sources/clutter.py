"""The Z offset of both paths against a baseline, from ground clutter: relative calibration adjustment."""

import hashlib
import math
import operator
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from qcstage.common.columns import pack_column, unpack_column
from qcstage.common.quantities import (
    Z_CHANGE,
    Z_OFFSET,
    pack_integers,
    pack_long_integers,
    unpack_integers,
    unpack_long_integers,
)
from qcstage.profile.table import Table, Timestamp, key, measuring, start_and_end_s
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.geometry import degree_of
from qcstage.science.statistics import centre_and_error, weighted_mean
from qcstage.sources.base import Input, LooksBack, Past, Single, Source, last_level, sweep_key
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import WET_SETTINGS
from qcstage.volume.model import Sweep

# How the stored evidence numbers a gate, and codes its Z. Old stores rest on both.
# Judgement: no ray has so many gates, and the steps are much smaller than the clutter's own changes.
_GATES_A_RAY, _STEPS_PER_DB = 100_000, 20

# A scan keeps this share of its strong gates, but at least this many, and none this far below the limit of clutter.
# Judgement: outside the baseline only the top of the distribution matters, which keeps the store small.
_KEPT_SHARE, _FEWEST_KEPT_GATES, _WEAKER_DB = 0.3, 200, 15.0

# Judgement: sweeps this near to the lowest one are the same cut, whose readings jitter.
_SAME_CUT_DEG = 0.1

# Judgement: soil moisture and refraction move the clutter itself.
_GROUND_ERROR_DB = 0.3

# Judgement: overpasses with rain are weeks apart, so this span holds several.
_TIE_DAYS = 120

_REFERENCE = "satellite"

# Design: a day is packed in portions of about this many gates, each of which takes 90 bytes meanwhile.
_PACKED_AT_ONCE = 200_000


class ClutterTable(Table):
    """Changes of the Z offset in ground clutter, by relative calibration adjustment."""

    baseline: Annotated[list[Timestamp], Field(min_length=2, max_length=2)] | None = key(
        None, "First and last day, or time, of a well calibrated period. Without it, only changes are measured."
    )
    min_share: float = key(0.5, "Least share of the baseline's scans in which a mapped gate is strong.", 0, 0.99)
    percentile: float = key(95.0, "Percentile of Z over the map that is a scan's level.", 80, 100)
    min_gates: int = key(50, "Fewest gates of the clutter map.", 1)
    min_scans: int = key(3, "Fewest scans of a day, and of the baseline.", 1)
    min_dbz: float = measuring(50.0, "Minimum unfiltered Z of strong clutter.", 0)
    max_range_km: float = measuring(20.0, "Farthest range of the clutter map.", 1, 200)
    max_elevation_deg: float = measuring(1.5, "Highest elevation of the lowest sweep.", -2, 10)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.baseline and operator.ge(*start_and_end_s(*self.baseline)):
            raise ValueError("baseline ends before it starts")
        return self


def _pack(cells: IntArray, dbz: FloatArray) -> str:
    order = np.argsort(cells)
    return pack_integers([np.diff(cells[order], prepend=0), np.rint(dbz[order] * _STEPS_PER_DB)])


def _unpack(text: str) -> tuple[IntArray, FloatArray]:
    steps, codes = unpack_integers(text).reshape(2, -1)
    return np.cumsum(steps), codes / _STEPS_PER_DB


class Clutter(Source[ClutterTable], LooksBack):
    name = "clutter"
    waits_for = "low sweep with clutter"
    title = "ground clutter"
    samples = "scans"
    table_type = ClutterTable
    anchor_rank: ClassVar = {Z_OFFSET: 30}
    needs = ("dbz",)
    gives = (Z_OFFSET,)

    def obstacle(self, analysis: Analysis) -> str | None:
        return super().obstacle(analysis) or (None if self._lowest(analysis) else "no low sweep in this volume")

    def _lowest(self, analysis: Analysis) -> list[Sweep]:
        low = [
            sweep
            for sweep in analysis.volume.sweeps
            if sweep.median_elevation_deg <= self.table.max_elevation_deg and not sweep.is_rhi
        ]
        return [
            sweep
            for sweep in low
            if sweep.median_elevation_deg < min(other.median_elevation_deg for other in low) + _SAME_CUT_DEG
        ]

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        for sweep in self._lowest(analysis):
            if analysis.is_wet:
                yield Evidence(sweep.start_s, sweep_key(sweep), {"wet": True})
                continue
            near = analysis.fields.read_or_missing(sweep, analysis.fields.unfiltered())[
                :, sweep.range_m <= 1000 * self.table.max_range_km
            ]
            if not np.isfinite(near).any():
                continue
            by_degree = np.full((360, near.shape[1]), -np.inf, np.float32)
            np.fmax.at(by_degree, degree_of(sweep.azimuth_deg), near)
            ray, gate = np.nonzero(by_degree > self.table.min_dbz - _WEAKER_DB)
            cells, dbz = ray * _GATES_A_RAY + gate, by_degree[ray, gate]
            strong = int(np.count_nonzero(dbz > self.table.min_dbz))
            # Until a baseline is named, any scan may become part of it.
            baseline = self.table.baseline
            whole = baseline is None or start_and_end_s(*baseline)[0] <= sweep.start_s < start_and_end_s(*baseline)[1]
            kept = np.argsort(-dbz, kind="stable")[
                : max(_FEWEST_KEPT_GATES, math.ceil(strong * (1 if whole else _KEPT_SHARE)))
            ]
            yield Evidence(
                sweep.start_s, sweep_key(sweep), {"gates": _pack(cells[kept], dbz[kept]), "whole": kept.size >= strong}
            )

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        """The baseline changes only how much is stored, and never what is measured."""
        if not self._lowest(analysis):
            return {"clutter.max_elevation_deg"}
        return ClutterTable.measuring_keys("clutter") | WET_SETTINGS

    @staticmethod
    def packed_day(data: list[dict[str, Any]]) -> Any:
        n_gates = sum(unpack_integers(scan["gates"]).size // 2 for scan in data if "gates" in scan)
        step = 1 + len(data) // (1 + n_gates // _PACKED_AT_ONCE)
        return [_pack_scans(data[start : start + step]) for start in range(0, len(data), step)]

    @staticmethod
    def unpacked_day(packed: Any) -> list[dict[str, Any]]:
        return [row for portion in packed for row in _unpack_scans(portion)]

    def _level_dbz(self, scan: Evidence, cells: IntArray) -> float:
        """The percentile over the map, counted from the top, since the weaker gates were not kept. ``cells`` rise."""
        kept_cells, dbz = _unpack(scan.data["gates"])
        top_dbz, rank = (
            -np.sort(-dbz[cells.take(np.searchsorted(cells, kept_cells), mode="clip") == kept_cells]),
            (cells.size - 1) * (1 - self.table.percentile / 100),
        )
        return float(np.interp(rank, np.arange(top_dbz.size), top_dbz)) if rank <= top_dbz.size - 1 else math.nan

    def _learn(self, evidence: list[Evidence]) -> dict[str, Any]:
        evidence = [scan for scan in evidence if "gates" in scan.data]
        counts = Counter(scan.key for scan in evidence if scan.data["whole"])
        key = min(
            counts, key=lambda name: (counts[name] < max(counts.values()) / 2, float(name.split()[0])), default=""
        )
        scans = [scan for scan in evidence if scan.key == key and scan.data["whole"]]
        if len(evidence) > counts.total():
            return {"reason": "the baseline's scans were stored only in part; run observe on its volumes again"}
        if reason := too_few(len(scans), self.table.min_scans, "scans in the baseline"):
            return {"reason": reason}
        strong = [cells[dbz > self.table.min_dbz] for cells, dbz in (_unpack(scan.data["gates"]) for scan in scans)]
        cells, seen = np.unique(np.concatenate(strong), return_counts=True)
        cells = cells[seen > self.table.min_share * len(scans)]
        if reason := too_few(
            cells.size, self.table.min_gates, f"gates of steady clutter above {self.table.min_dbz:g} dBZ"
        ):
            return {"reason": reason}
        return {
            "key": key,
            "cells": cells.tolist(),
            "dbz": float(np.nanmedian([self._level_dbz(scan, cells) for scan in scans])),
        }

    def inputs(self, quantity: str) -> list[Input]:
        return super().inputs(quantity) if self.table.baseline else [Input(self.name, math.inf, True, Z_CHANGE)]

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        """Without a baseline in the profile, the first good day serves, and only changes since then are known."""
        baseline, span_s, end_s = self._baseline(past, day)
        recipe = past.remembered(
            ("clutter recipe", span_s), lambda: hashlib.sha256(repr(baseline).encode()).hexdigest()[:16]
        )
        estimates = past.summary(self, day, partial(self._against, baseline, end_s), recipe)
        if self.table.baseline or not estimates:
            return estimates
        change = replace(estimates[0], quantity=Z_CHANGE)
        return [change, self._tied(past, change, day)] if wanted in (None, Z_OFFSET) else [change]

    def _baseline(self, past: Past, day: int) -> tuple[dict[str, Any], tuple[float, float], float]:
        """With the span that it rests on, and the end of its period."""
        start_s, end_s = (
            start_and_end_s(*self.table.baseline) if self.table.baseline else self._first_good_day_s(past, day)
        )
        # The baseline outlives resets, but no day sees the part of it that came later.
        span_s = start_s, min(end_s, max(past.calendar.start_s(day + 1), start_s))
        return past.baseline(self, span_s, self._learn), span_s, end_s

    def single_values(self, past: Past, day: int, evidence: list[Evidence], daily: list[Estimate]) -> Iterator[Single]:
        if "reason" not in (baseline := self._baseline(past, day)[0]):
            cells, quantity = np.array(baseline["cells"]), Z_OFFSET if self.table.baseline else Z_CHANGE
            for scan in (scan for scan in evidence if scan.key == baseline["key"] and "gates" in scan.data):
                yield self.name, quantity, scan.time_s, self._level_dbz(scan, cells) - baseline["dbz"]

    def _first_good_day_s(self, past: Past, last_day: int) -> tuple[float, float]:
        def span_s(day: int) -> tuple[float, float]:
            return past.calendar.start_s(day), past.calendar.start_s(day + 1)

        day = past.first_day(self, last_day, lambda day: "reason" not in past.baseline(self, span_s(day), self._learn))
        # Without a good day, the day's own shortfall is the reason.
        return span_s(last_day if day is None else day)

    def _tied(self, past: Past, change: Estimate, day: int) -> Estimate:
        """The change, plus the offset that the satellite's recent overpasses give the baseline."""
        overpasses = past.usable_series(_REFERENCE, Z_OFFSET, day - _TIE_DAYS, day) if past.runs(_REFERENCE) else ()
        ties = [
            (overpass.number - then.number, math.hypot(overpass.random_error, then.random_error), overpass.systematic)
            for overpass in overpasses
            if (then := past.estimate(self.name, Z_CHANGE, overpass.day)) and then.usable
        ]
        if not (ties and change.usable):
            return Estimate(
                Z_OFFSET,
                None,
                None,
                change.n,
                change.reason or "clutter.baseline is not set, and no overpass of the satellite gives its level",
            )
        levels_db, errors_db, systematic_db = np.array(ties).T
        level_db, stderr_db = weighted_mean(levels_db, errors_db)
        shared_db = math.hypot(stderr_db, systematic_db.max())
        details = change.details | {"overpasses": len(ties)}
        return Estimate(
            Z_OFFSET,
            change.number + level_db,
            math.hypot(change.random_error, shared_db),
            change.n,
            None,
            details,
            systematic=shared_db,
        )

    def rests_on(self, quantity: str) -> list[tuple[str, str]]:
        return [(_REFERENCE, Z_OFFSET)] if quantity == Z_OFFSET and not self.table.baseline else []

    def _against(self, baseline: dict[str, Any], end_s: float, evidence: list[Evidence]) -> list[Estimate]:
        if "reason" in baseline:
            return [Estimate(Z_OFFSET, None, reason=baseline["reason"])]
        scans, cells = (
            [scan for scan in evidence if scan.key == baseline["key"] and "gates" in scan.data],
            np.array(baseline["cells"]),
        )
        later = [scan for scan in scans if scan.time_s >= end_s]
        levels_dbz = np.array([self._level_dbz(scan, cells) for scan in later or scans])
        times_s = np.array([scan.time_s for scan in later or scans])[np.isfinite(levels_dbz)].tolist()
        levels_dbz = levels_dbz[np.isfinite(levels_dbz)]
        reason = too_few(levels_dbz.size, self.table.min_scans, "scans that show the baseline's clutter")
        if reason and (wet := sum("wet" in scan.data for scan in evidence)):
            reason += f"; {wet} were set apart for a wet radome"
        if not levels_dbz.size:
            return [Estimate(Z_OFFSET, None, reason=reason)]
        last, step = last_level(times_s, levels_dbz, Z_OFFSET)
        levels_dbz = levels_dbz[last]
        level_dbz, stderr_db = centre_and_error(levels_dbz, median=True)
        details = {"baseline_dbz": round(baseline["dbz"], 2), "map_gates": cells.size} | step
        return [
            Estimate(
                Z_OFFSET,
                level_dbz - baseline["dbz"],
                math.hypot(stderr_db, _GROUND_ERROR_DB),
                levels_dbz.size,
                reason,
                details,
            )
        ]


def _pack_scans(data: list[dict[str, Any]]) -> dict[str, Any]:
    """A gate's Z changes little from scan to scan, and takes few values. So the values are sorted by gate."""
    scans = [unpack_integers(scan["gates"]).reshape(2, -1) for scan in data if "gates" in scan]
    cells, codes = np.hstack([np.zeros((2, 0), int), *([np.cumsum(steps), codes] for steps, codes in scans)])
    scan = np.repeat(np.arange(len(scans)), [numbers.shape[1] for numbers in scans])
    (values, value), place = np.unique(codes, return_inverse=True), cells * len(scans) + scan
    order = np.argsort(place)
    return {
        "rows": pack_column([row | {"gates": None} if "gates" in row else row for row in data]),
        "places": pack_long_integers(np.diff(place[order], prepend=0)),
        "codes": values.tolist(),
        "values": pack_integers(value[order]),
    }


def _unpack_scans(packed: dict[str, Any]) -> list[dict[str, Any]]:
    data = unpack_column(packed["rows"])
    scans = [row for row in data if "gates" in row]
    cells, scan = np.divmod(np.cumsum(unpack_long_integers(packed["places"])), max(len(scans), 1))
    codes, order = np.array(packed["codes"], int)[unpack_integers(packed["values"])], np.argsort(scan, kind="stable")
    for row, own in zip(scans, np.split(order, np.searchsorted(scan[order], range(1, len(scans)))), strict=False):
        row["gates"] = pack_integers([np.diff(cells[own], prepend=0), codes[own]])
    return data
