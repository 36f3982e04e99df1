"""What one sweep of rain shows of obstacles. Each sign is a difference between directions, so no offset enters it.

The fields are grids of 360 azimuths by ranges 1 km apart, with NaN where there is no usable weather.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, row_medians, to_db, weighted_quantile

# Signs are kept by zones of range, to find where a loss starts.
# Judgement: most obstacles are near, so the near zones are the shortest.
ZONE_EDGES_KM = np.array([0, 3, 8, 15, 25, 40, 65, 150])

# Judgement: drops and hail scatter one ray's ratio of phases by this much, and the phase itself is known this well.
_RAY_ERROR_DB, _PHASE_ERROR_DEG = 0.8, 2.5
# A wrong system phase or a bump of clutter can make up a smaller rise.
_LEAST_RISE_DEG = 8.0
# Each zone gets this share of its ray's phases, so a zone with next to no phase takes its ray's ratio.
_RAY_SHARE = 0.03

# Standard: 10 / ln 10, which turns a small relative error into dB.
_DB_PER_SHARE = 4.34

# Judgement: rain is alike over about this distance, and differs by this much from one beam to the next.
_ALIKE_KM, _RAIN_ERROR_DB = 10.0, 2.0
_ZDR_ERROR_DB, _ZDR_OUTLIER_DB = 0.25, 1.5

# Judgement: a weaker echo may be no rain, and would be lost behind an obstacle.
_LEAST_COMPARED_DBZ = 12.0

# Judgement: these rays lie outside a narrow shadow, but mostly in the same rain.
_BESIDE_DEG = (-14, -9, -5, 5, 9, 14)

# Judgement: fewer directions at one range may all lie in one shadow.
_FEWEST_IN_RING = 20

# Judgement: blockage only adds loss, so the clear directions lie around a low quantile.
_CLEAR_QUANTILE, _CLEAR_WITHIN_DB = 0.35, 1.5

# The limits of `unblocked`: the percentile that stands for clear rays, and how far a ray or a sector may lie from it.
# Judgement: the drops move one ray further than they move the median of a sector.
_UNBLOCKED_PERCENTILE, _ODD_RAY_DB = 65, 3.0
_SECTOR_RAYS, _BLOCKED_SECTOR_DB = 5, 1.5


@dataclass(frozen=True, eq=False)
class Sums:
    """Of weighted values, by azimuth and zone. A weight is an inverse variance, in 1/dB²."""

    weight: FloatArray
    weighted_db: FloatArray

    @classmethod
    def stacked(cls, parts: Sequence["Sums"]) -> "Sums":
        """Return several sums along a new first axis."""
        return cls(np.stack([part.weight for part in parts]), np.stack([part.weighted_db for part in parts]))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.weight + other.weight, self.weighted_db + other.weighted_db)

    def times(self, factor: FloatArray | float) -> "Sums":
        """Return the same values with other weights."""
        return Sums(self.weight * factor, self.weighted_db * factor)

    def less(self, level_db: FloatArray | float) -> "Sums":
        """Return the sums with a level subtracted from every value."""
        return Sums(self.weight, self.weighted_db - level_db * self.weight)

    def total(self, axis: int) -> "Sums":
        """Return the sums over one axis."""
        return Sums(self.weight.sum(axis), self.weighted_db.sum(axis))

    @property
    def mean_db(self) -> FloatArray:
        """The weighted mean, and zero where there is no weight."""
        return np.asarray(self.weighted_db / np.maximum(self.weight, 1e-9))

    @property
    def stderr_db(self) -> FloatArray:
        """The standard error that the weights imply."""
        return np.asarray(np.maximum(self.weight, 1e-9) ** -0.5)


def clear_level_db(rays: Sums) -> float:
    """Return the level of the clear directions. Blockage only adds loss, so they are the lower ones."""
    values_db, weight = rays.mean_db[rays.weight > 0], rays.weight[rays.weight > 0]
    if not weight.size:
        return 0.0
    level_db = weighted_quantile(values_db, np.minimum(weight, np.median(weight)), _CLEAR_QUANTILE)
    clear = np.abs(values_db - level_db) <= np.hypot(_CLEAR_WITHIN_DB, weight**-0.5)
    return weighted_quantile(values_db[clear], weight[clear], 0.5)


def _by_zone(values: FloatArray) -> FloatArray:
    zone = np.searchsorted(ZONE_EDGES_KM, np.arange(values.shape[1]), side="right") - 1
    return np.asarray(values @ np.eye(ZONE_EDGES_KM.size - 1, dtype=np.float32)[zone])


def _sums(values_db: FloatArray, weight: FloatArray | float) -> Sums:
    known = np.isfinite(values_db)
    weight = np.where(known, weight, 0).astype(np.float32)
    return Sums(_by_zone(weight), _by_zone(weight * np.where(known, values_db, 0)))


def loss_by_phase(measured_deg: FloatArray, implied_deg: FloatArray) -> Sums:
    """Return the measured phase over the phase that Z and ZDR imply, in dB (Lang et al. 2009; Zhang et al. 2013).

    An obstacle weakens Z and leaves the phase as it is. The level of the clear rays is still to be taken off.

    Args:
        measured_deg: The two-way phase that each km adds, and zero where it can't be used.
        implied_deg: The same, from Z and ZDR as corrected for attenuation.
    """
    zones_deg = np.array([_by_zone(measured_deg), _by_zone(implied_deg)])
    rays_deg = np.maximum(zones_deg.sum(axis=2, keepdims=True), 1e-6)
    weight = (rays_deg[0] >= _LEAST_RISE_DEG) / (
        _RAY_ERROR_DB**2 + (_DB_PER_SHARE * _PHASE_ERROR_DEG / rays_deg[0]) ** 2
    )
    weight = weight * (zones_deg / rays_deg).mean(axis=0)
    # A zone with next to no phase takes its ray's ratio.
    measured_deg, implied_deg = zones_deg + _RAY_SHARE * rays_deg
    return Sums(weight, weight * to_db(measured_deg / implied_deg))


def loss_by_sweep_above(dbz: FloatArray, above_dbz: FloatArray) -> Sums:
    """Return Z of a higher sweep less Z, without the part that is alike in all directions at that range."""
    n_km = min(dbz.shape[1], above_dbz.shape[1])
    above_dbz = np.where(above_dbz[:, :n_km] > _LEAST_COMPARED_DBZ, above_dbz[:, :n_km], np.nan)
    return _sums(_less_ring_db(above_dbz - dbz[:, :n_km]), 1 / (_ALIKE_KM * _RAIN_ERROR_DB**2))


def loss_by_rays_beside(dbz: FloatArray) -> Sums:
    """Return the median Z of six rays to the left and right, less Z. Even rain counts most."""
    beside_dbz = np.sort(np.stack([np.roll(dbz, shift_deg, axis=0) for shift_deg in _BESIDE_DEG], axis=-1), axis=-1)
    level_dbz = (beside_dbz[..., 2] + beside_dbz[..., 3]) / 2
    spread_db = (beside_dbz[..., 5] - beside_dbz[..., 1]) / 2
    loss_db = np.where((level_dbz > _LEAST_COMPARED_DBZ) & np.isfinite(spread_db), level_dbz - dbz, np.nan)
    return _sums(loss_db, 1 / (_ALIKE_KM * (_RAIN_ERROR_DB**2 + spread_db**2)))


def zdr_bias(excess_db: FloatArray, is_rain: BoolArray) -> Sums:
    """Return the ZDR of each direction less that of all directions (after Giangrande and Ryzhkov 2005).

    The two zones are light rain and dry snow.

    Args:
        excess_db: ZDR less what is usual for its Z, in light rain and in dry snow.
        is_rain: For each range, whether it is rain.
    """
    bias_db = _less_ring_db(excess_db)
    used, kinds = np.abs(bias_db) < _ZDR_OUTLIER_DB, np.column_stack([is_rain, ~is_rain]).astype(np.float32)
    return Sums(used @ kinds, np.where(used, bias_db, 0) @ kinds).times(1 / (_ALIKE_KM * _ZDR_ERROR_DB**2))


def _less_ring_db(values_db: FloatArray) -> FloatArray:
    enough = np.isfinite(values_db).sum(axis=0) >= _FEWEST_IN_RING
    return np.asarray(values_db - np.where(enough, row_medians(values_db.T), np.nan).astype(np.float32))


def unblocked(ratio_db: FloatArray) -> BoolArray:
    """Return which rays are neither blocked nor odd.

    A blocked ray has the phase of its rain, but not its Z. Blockage only lowers Z, so the rays are judged against the
    upper ones. A sector that lies low as a whole is dropped sooner than a single ray.

    Args:
        ratio_db: For each ray in the order of azimuth, the phase that Z and ZDR imply over the measured phase.
    """
    level_db = np.percentile(ratio_db, _UNBLOCKED_PERCENTILE)
    padded = np.pad(ratio_db, _SECTOR_RAYS // 2, mode="edge")
    sector_db = np.median(np.lib.stride_tricks.sliding_window_view(padded, _SECTOR_RAYS), axis=1)
    return np.asarray((np.abs(ratio_db - level_db) <= _ODD_RAY_DB) & (sector_db >= level_db - _BLOCKED_SECTOR_DB))
