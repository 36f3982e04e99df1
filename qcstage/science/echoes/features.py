"""What the classifier sees of an echo: the texture of every moment, its shape, and the sweeps above and below it.

A name ends in the size of its window, in km and degrees. Without a size, a feature is of one cell or of one tile.
Logarithms and limits give all features a like spread. They are part of the fit, so a change needs a new fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, wrap
from qcstage.science.echo_limits import HAIL_DBZ, PURE_RAIN_RHOHV
from qcstage.science.echoes.cells import Cells, SweepEcho, ratio, strips
from qcstage.science.geometry import beam_height_m, nearest_ray
from qcstage.science.quality import Sensitivity

_Named = Iterator[tuple[str, FloatArray]]

# Judgement: one odd gate must not decide a patch, so no step from gate to gate counts for more than this.
_MOST_STEPS = {"dbz": 15.0, "rhohv": 0.3, "zdr": 4.0, "phidp": 45.0, "velocity": 5.0}

# Judgement: the weakest echo is this much stronger than an empty gate, and a larger structure is the edge of a storm.
_EDGE_DB, _MOST_STRUCTURE_DB = 3.0, 8.0

# Judgement: a sweep shows another height if it is this much higher, and the same place if a ray lies this near.
_LEAST_RISE_DEG, _SAME_PLACE_DEG = 0.35, 3.0

# Judgement: the ZDR of light rain is taken between these Z, from so many gates and this share of the echo.
_LIGHT_RAIN_DBZ, _FEWEST_RAIN_GATES, _LEAST_RAIN_SHARE = (10.0, 35.0), 500, 0.02

# Judgement: a clutter filter leaves at least this percentage of the echo as it is.
_UNFILTERED_PERCENT = 10

# Standard: the two-way loss in the gases that most processors add to Z.
_GAS_DB_PER_KM = 0.016

# Design: the sizes of the patches and of the strips along a ray.
_PATCHES, _STRIPS = (3, 9, 27), (9, 27, 81)


@dataclass(frozen=True, eq=False)
class Features:
    """Those of a moment that the sweep lacks are left out, and others may be NaN."""

    by_cell: dict[str, FloatArray]
    by_tile: dict[str, FloatArray]


class Reflectivity:
    """The Z of one sweep, as its own features and those of other sweeps need it."""

    def __init__(self, echo: SweepEcho, sensitivity: Sensitivity) -> None:
        self.cells = cells = Cells(echo.gates, echo.geometry)
        self.elevation_deg = float(np.median(echo.geometry.elevation_deg))
        self.n_gates = cells.n_gates.astype(np.float32)
        self.dbz = cells.total(echo.moments["dbz"]) / self.n_gates
        floor_dbz = sensitivity.weakest_dbz(1000 * cells.range_km).astype(np.float32)
        self.above_floor_db = self.dbz - floor_dbz[cells.cells.gate]
        self.count = cells.grid(self.n_gates)
        self.counts = [cells.at_tiles(own) for own in cells.patches(self.count)]
        self.mean_dbz = self.means(self.dbz)
        self.structure_db = [
            np.clip(step, -_MOST_STRUCTURE_DB, _MOST_STRUCTURE_DB) for step in np.diff(self.mean_dbz, axis=0)
        ]
        # Unlike Z, this has a value in the empty gates too.
        self.excess_db = cells.grid((np.maximum(self.above_floor_db, 0) + _EDGE_DB) * self.n_gates)
        self.seen = [np.maximum(own, 1) for own in cells.patches(cells.seen)]
        self.patch_excess_db = [
            own / seen for own, seen in zip(cells.patches(self.excess_db, 2), self.seen, strict=False)
        ]

    def means(self, by_cell: FloatArray, n_sizes: int = 3) -> list[FloatArray]:
        """Return by tile the mean over the echo in each of its patches."""
        totals = self.cells.patches(self.cells.grid(by_cell * self.n_gates), n_sizes)
        return [self.cells.at_tiles(total) / count for total, count in zip(totals, self.counts, strict=False)]


def features_of(own: Reflectivity, echo: SweepEcho, others: Sequence[Reflectivity]) -> Features:
    """Return the features of one sweep. ``others`` are the sweeps of its volume, and may hold it too."""
    by_cell = dict(_of_cells(own, echo))
    parts = _of_patches(own), _of_texture(own), _of_rays(own, by_cell), _of_rings(own), _of_moments(own, echo, by_cell)
    by_tile = {name: values for part in (*parts, _of_heights(own, others)) for name, values in part}
    # Birds have a coarse grain and no structure. A radio link is even along its ray and changes across the rays.
    by_tile["grain_gates_9"] = by_tile["dbz_step_9"] - by_tile["step_along_9"]
    by_tile["grain_9"] = by_tile["step_along_9"] - by_tile["fine_structure_9"]
    by_tile["grain_27"] = by_tile["step_along_27"] - by_tile["fine_structure_27"]
    by_tile["grain_wide_27"] = by_tile["step_along_27"] - by_tile["wide_structure_27"]
    by_tile |= {f"streaks_{size}": by_tile[f"step_across_{size}"] - by_tile[f"step_along_{size}"] for size in _PATCHES}
    return Features(by_cell, by_tile)


def _of_cells(own: Reflectivity, echo: SweepEcho) -> _Named:
    cells = own.cells
    yield "dbz", np.minimum(own.dbz, np.float32(HAIL_DBZ))
    yield "peak", cells.largest(echo.moments["dbz"]) - own.dbz
    yield "above_floor", np.clip(own.above_floor_db, -5, 40)
    yield "fill", own.n_gates / cells.gates_a_cell
    for size, mean_dbz in zip(_PATCHES, own.mean_dbz, strict=True):
        yield f"contrast_{size}", own.dbz - cells.at_cells(mean_dbz)


def _of_patches(own: Reflectivity) -> _Named:
    cells = own.cells
    for size, count, seen, mean, square in zip(
        _PATCHES, own.counts, own.seen, own.mean_dbz, own.means(own.dbz**2), strict=True
    ):
        yield f"fill_{size}", count / cells.at_tiles(seen)
        yield f"spread_{size}", np.sqrt(np.maximum(square - mean**2, 0))
    n_gates, in_ring = cells.at_tiles(own.count), _ring_mean(cells.patches(own.count)[-1])
    for name, structure_db, first in zip(("fine", "wide"), own.structure_db, (1, 2), strict=True):
        totals = cells.patches(cells.grid(np.abs(structure_db) * n_gates))
        for size, total, count in list(zip(_PATCHES, totals, own.counts, strict=True))[first:]:
            yield f"{name}_structure_{size}", np.log(0.2 + cells.at_tiles(total) / count)
        yield f"{name}_structure_ring", cells.at_tiles(np.log(0.2 + ratio(_ring_mean(totals[-1]), in_ring)))


def _ring_mean(grid: FloatArray) -> FloatArray:
    """A grid of one row. In single precision, the sum would depend on the ray at which the sweep starts."""
    return np.asarray(grid.mean(axis=0, keepdims=True, dtype=np.float64), np.float32)


def _of_texture(own: Reflectivity) -> _Named:
    """From cell to cell, which depends less on the length of the gates than the steps from gate to gate do."""
    cells = own.cells
    grid = cells.cells.scatter(own.dbz, np.nan)
    for name, neighbours in (("along", np.roll(grid, 1, axis=1)), ("across", cells.beside(grid, 1))):
        steps_db = np.minimum(np.abs(own.dbz - cells.cells.take(neighbours)), np.float32(_MOST_STEPS["dbz"]))
        if name == "along":
            steps_db[cells.cells.gate == 0] = np.nan
        total_db, count = map(cells.grid, _known(steps_db))
        for size, mean_db in zip(_PATCHES, cells.means(total_db, count), strict=True):
            yield f"step_{name}_{size}", np.log(0.5 + mean_db)


def _of_rays(own: Reflectivity, by_cell: dict[str, FloatArray]) -> _Named:
    """A transmitter has the same power at every range, and stands out from the rays beside it."""
    cells, at = own.cells, own.cells.at_tiles
    power_db = own.dbz - (20 * np.log10(cells.range_km / 100) + _GAS_DB_PER_KM * cells.range_km)[cells.cells.gate]
    grids = own.count, cells.grid(power_db * own.n_gates), cells.grid(power_db**2 * own.n_gates), cells.seen
    sums = [[*strips(grid), grid.sum(axis=1, keepdims=True)] for grid in grids]
    for size, count, total, square, seen in list(zip((*_STRIPS, "all"), *sums, strict=True))[1:]:
        mean_db = ratio(total, count)
        yield f"ray_fill_{size}", at(count / np.maximum(seen, 1))
        yield f"ray_spread_{size}", at(np.log(0.5 + np.sqrt(np.maximum(ratio(square, count) - mean_db**2, 0))))
        by_cell[f"ray_contrast_{size}"] = power_db - cells.at_cells(at(mean_db))
    for size, excess_db, seen, aside in zip(
        _STRIPS, strips(own.excess_db), sums[-1], ((1, 3), (3, 9), (3, 9)), strict=False
    ):
        strip_db = excess_db / np.maximum(seen, 1)
        for degrees in aside:
            left_db, right_db = (at(strip_db - cells.beside(strip_db, side * degrees)) for side in (-1, 1))
            yield f"over_both_{size}_{degrees}", np.arcsinh(np.minimum(left_db, right_db) / 2)
            yield f"over_one_{size}_{degrees}", np.arcsinh(np.maximum(left_db, right_db) / 2)
        kinks_db = np.abs(3 * strip_db - cells.across(strip_db))
        yield f"ray_kinks_{size}", np.log(0.3 + at(cells.across(cells.across(kinks_db), 3)) / 9)


def _of_rings(own: Reflectivity) -> _Named:
    """Birds are alike all around the radar, and a ring stands out from the ranges before and behind it."""
    cells, at, patch_db = own.cells, own.cells.at_tiles, own.patch_excess_db[1]
    arcs_db = np.pad(cells.across(own.patch_excess_db[0], 3) / 3, ((0, 0), (1, 1)), "edge")
    yield "over_arcs", np.arcsinh(at(arcs_db[:, 1:-1] - np.maximum(arcs_db[:, 2:], arcs_db[:, :-2])) / 2)
    yield "ring_fill", at(cells.patches(_ring_mean(own.count), 2)[1] / own.seen[1])
    contrast_db = patch_db - _ring_mean(patch_db)
    yield "ring_spread", at(np.sqrt(_ring_mean(contrast_db**2)))
    yield "ring_contrast", at(contrast_db)
    padded_db = np.pad(patch_db, ((0, 0), (4, 4)), "edge")
    yield "fall_outward", np.arcsinh(at(padded_db[:, :-8] - padded_db[:, 8:]) / 4)


def _known(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values with 0 for NaN, and which of them count."""
    is_known = np.isfinite(values)
    return np.where(is_known, values, np.float32(0)), is_known


def _gate_values(echo: SweepEcho) -> Iterator[tuple[str, FloatArray, float | None]]:
    """With the floor of each logarithm, or None if none is taken."""
    moments, is_joined = echo.moments, np.diff(echo.gates.index, prepend=-2) == 1
    is_joined[echo.gates.starts] = False
    gaps = np.where(is_joined, np.float32(0), np.float32(np.nan))
    for role in [role for role in _MOST_STEPS if role in moments]:
        steps = np.diff(moments[role], prepend=np.float32(np.nan)) + gaps
        steps = np.abs(wrap(steps, echo.period_deg) if role == "phidp" else steps)
        yield f"{role}_step", np.minimum(steps, np.float32(_MOST_STEPS[role])), _MOST_STEPS[role] / 30
    if "rhohv" in moments:
        # A ρhv above 1 is noise too.
        yield "rhohv", np.minimum(np.abs(1 - moments["rhohv"]), np.float32(0.6)), 0.01
    if "velocity" in moments:
        yield "speed", np.minimum(np.abs(moments["velocity"]), np.float32(4)), None
    if (rain_db := _zdr_of_rain_db(echo)) is not None:
        yield "zdr", np.clip(moments["zdr"] - rain_db, -1, 5), None
    if "dbz_unfiltered" in moments and np.isfinite(filtered_db := moments["dbz_unfiltered"] - moments["dbz"]).any():
        # The two may be calibrated apart, so the gates that the filter left alone set the zero.
        yield (
            "filtered",
            np.clip(filtered_db - np.float32(np.nanpercentile(filtered_db, _UNFILTERED_PERCENT)), 0, 25),
            None,
        )
    for role, limits in {"sqi": (0, 1), "snr": (-5, 25)}.items():
        if role in moments:
            yield role, np.clip(moments[role], *limits), None


def _zdr_of_rain_db(echo: SweepEcho) -> float | None:
    """ZDR counts only against that of the sweep's own light rain, so its offset does not matter."""
    if not echo.moments.keys() >= {"zdr", "rhohv"}:
        return None
    dbz, zdr_db, (low_dbz, high_dbz) = echo.moments["dbz"], echo.moments["zdr"], _LIGHT_RAIN_DBZ
    rain_db = zdr_db[
        (echo.moments["rhohv"] > PURE_RAIN_RHOHV) & (dbz > low_dbz) & (dbz < high_dbz) & np.isfinite(zdr_db)
    ]
    return float(np.median(rain_db)) if rain_db.size > max(_FEWEST_RAIN_GATES, _LEAST_RAIN_SHARE * dbz.size) else None


def _of_moments(own: Reflectivity, echo: SweepEcho, by_cell: dict[str, FloatArray]) -> _Named:
    cells = own.cells
    for name, values, floor in _gate_values(echo):
        total, count = _known(values)
        if name in ("dbz_step", "phidp_step", "rhohv", "speed", "sqi", "filtered"):
            total, count = cells.total(total), cells.total(count)
            by_cell[name] = ratio(total, count) if floor is None else np.log(floor + ratio(total, count))
        totals, counts = (list(map(cells.at_tiles, cells.patches(cells.grid(each), 2))) for each in (total, count))
        for size, in_patch, n_known, n_echo in zip(_PATCHES, totals, counts, own.counts, strict=False):
            mean = ratio(in_patch, n_known)
            yield f"{name}_{size}", mean if floor is None else np.log(floor + mean)
            if name in ("rhohv", "speed"):
                # Where a moment ends before Z does, its lack says nothing.
                yield f"{name}_share_{size}", np.where(counts[-1] > 0, n_known / n_echo, np.float32(np.nan))


def _neighbours(own: Reflectivity, others: Sequence[Reflectivity]) -> dict[str, Reflectivity]:
    """The next sweep below, and the next two above."""
    if own.cells.geometry.is_rhi:
        return {}
    ordered = sorted(
        (other for other in others if not other.cells.geometry.is_rhi), key=lambda other: other.elevation_deg
    )

    def nearest_in_time(first: Reflectivity) -> Reflectivity:
        """A volume may repeat an elevation."""
        alike = (other for other in ordered if abs(other.elevation_deg - first.elevation_deg) < _LEAST_RISE_DEG / 2)
        return min(alike, key=lambda other: abs(other.cells.geometry.start_s - own.cells.geometry.start_s))

    lower = [other for other in ordered if other.elevation_deg < own.elevation_deg - _LEAST_RISE_DEG]
    found = {"below": nearest_in_time(lower[-1])} if lower else {}
    least_deg = own.elevation_deg + _LEAST_RISE_DEG
    for name in ("above", "far_above"):
        if other := next((other for other in ordered if other.elevation_deg > least_deg), None):
            found[name], least_deg = nearest_in_time(other), other.elevation_deg + 2 * _LEAST_RISE_DEG
    return found


def _of_heights(own: Reflectivity, others: Sequence[Reflectivity]) -> _Named:
    """Precipitation reaches higher than the ground, the sea and birds do, and has the same structure aloft."""
    cells, at, tiles = own.cells, own.cells.at_tiles, own.cells.tiles
    range_km = cells.tile_range_km[tiles.gate]
    height_km = beam_height_m(1000 * range_km, tiles.per_gate(cells.geometry.elevation_deg.astype(np.float32))) / 1000
    yield "height", np.arcsinh(np.clip(height_km, 0, 8))
    yield "range", np.log(np.clip(range_km, 2, 250))
    for name, other in _neighbours(own, others).items():
        place, blind = _places_in(other.cells, cells)
        rise_deg = other.elevation_deg - own.elevation_deg
        yield f"{name}_height", np.arcsinh(np.clip(height_km + range_km * float(np.radians(rise_deg)), 0, 12)) + blind
        yield f"{name}_angle", float(np.log(abs(rise_deg))) + blind
        for size, ours, theirs in zip(_PATCHES, own.patch_excess_db, other.patch_excess_db, strict=False):
            ours_db, theirs_db = at(ours), np.append(theirs, np.float32(0)).take(place) + blind
            yield f"{name}_fall_{size}", np.arcsinh((ours_db - theirs_db) / 4)
        yield f"{name}_left_9", np.minimum(theirs_db / ours_db, 1.5)
        if name == "above":
            ours_db = own.structure_db[0]
            theirs_db = np.append(other.cells.grid(other.structure_db[0]), np.float32(0)).take(place)
            products = 2 * ours_db * theirs_db, ours_db**2 + theirs_db**2
            alike, both = (at(cells.patches(cells.grid(product))[-1]) for product in products)
            yield "above_alike_27", alike / (both + 1) + blind


def _places_in(other: Cells, cells: Cells) -> tuple[FloatArray, FloatArray]:
    """Each tile's place in the other grid, or −1 behind its end. Also NaN where that sweep did not look, and else 0."""
    ray, off_deg = nearest_ray(other.geometry.azimuth_deg, cells.geometry.azimuth_deg)
    range_km, tiles = cells.tile_range_km, cells.tiles
    column = (
        np.rint((range_km - other.tile_range_km[0]) / np.diff(other.tile_range_km)[0]).astype(int).clip(0)[tiles.gate]
    )
    place = np.where(column < other.shape[1], tiles.per_gate(ray) * other.shape[1] + column, -1)
    looked = tiles.per_gate(off_deg < _SAME_PLACE_DEG) & (range_km < other.geometry.range_km[-1])[tiles.gate]
    return place, np.where(looked, np.float32(0), np.float32(np.nan))
