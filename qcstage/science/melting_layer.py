"""The melting layer, as a dip of ρhv that recovers above and below.

Giangrande et al. 2008 look for that dip in sweeps of a few degrees and up. Their limits on Z and ZDR need a
calibrated radar, so here ρhv alone places the layer, and Z only has to rule out a dip that comes from a weak signal.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, window_sum

# The profile has a histogram of ρhv for each height up to 8 km.
# Judgement: the bins are much finer than a layer is deep, and the steps finer than its dip.
BIN_M = 50.0
_BINS = 160
_LOWEST_RHOHV, _HIGHEST_RHOHV, _RHOHV_STEP = 0.7, 1.02, 0.002

# Judgement: a blur below this no longer matters, so it earns a gate no more weight.
_FINE_BEAM_M = 120.0

# Standard: the standard deviation of a Gaussian beam's two-way pattern, in one-way widths at half power, rounded.
_BLUR_PER_BEAMWIDTH = 0.3

# On both sides, ρhv must recover to this level within this distance, which must hold some bins.
# Judgement: rain and dry snow lie above this level, and clutter and hail do not return to it.
_RECOVERED_RHOHV = 0.96
_RECOVERY_REACH_M = 1700.0
_FEWEST_SIDE_BINS = 4

# The least dip, as a share of 1 − ρhv beside it.
# Judgement: the decorrelation of the weather around a dip sets how much the profile wanders by itself.
_LEAST_DIP_SHARE = 0.6

# Judgement: melting layers are neither deeper nor higher than this.
_DEEPEST_LAYER_M, _HIGHEST_LAYER_M = 1600.0, 6000.0

# Judgement: snow falls at least this far while it melts. A thinner dip is a few gates of clutter at one range.
_THINNEST_LAYER_M = 150.0

# Judgement: the phase of melting snow is smooth, and that of clutter is noise, whose mean step is 45°.
_CLUTTER_STEP_DEG = 25.0

# The layer ends where the dip has fallen to this share of its depth. A Gaussian does so at this many deviations.
# Judgement: a smaller share would be lost in the profile's noise.
_EDGE_SHARE = 0.25
_EDGE_SIGMAS = math.sqrt(-2 * math.log(_EDGE_SHARE))

# The upper part of the dip counts for at most this many times the lower part.
# Judgement: melting starts sharply and ends gradually. A long tail above it is graupel, not melting snow.
_MOST_UPPER_PER_LOWER = 1.25

# The bright band must exceed the snow that lies this far above the layer, and be little dimmer than the rain.
# Judgement: a dip that comes from noise is dimmer than its surroundings.
_SNOW_ABOVE_M, _BRIGHTER_THAN_SNOW_DB, _DIMMER_THAN_RAIN_DB = 400, 1, 2

# Judgement: even a sharp layer's top is known no better than to a few bins.
_LEAST_ERROR_M = 120

# Snow down to the radar is judged in a column that reaches this height, and at least this far above the radar.
# Judgement: rain does not reach from the ground up to there without melting snow, unless it is convective.
_ABOVE_WARM_RAIN_M, _LEAST_COLUMN_M = 5000.0, 2500
_FEWEST_COLUMN_BINS = 20
# The profile may be empty this far above the radar.
_BLIND_M = 600.0

# Judgement: snow is weak and has no dip, and its Z grows toward the ground through the lowest part of the column.
_STRONGEST_PERCENTILE, _STRONGEST_SNOW_DBZ, _DEEPEST_SNOW_DIP = 99, 38.0, 0.008
_LOW_COLUMN_M, _LEAST_SNOW_GROWTH_DB = 1500, 1


@dataclass(frozen=True, eq=False)
class HeightProfile:
    """Precipitation by height, in bins of 50 m from sea level. A bin with too few gates holds NaN."""

    rhohv: FloatArray
    dbz: FloatArray
    blur_m: FloatArray
    """The standard deviation in height of the beam's two-way pattern and the gate."""
    phase_step_deg: FloatArray
    count: IntArray
    strongest_dbz: float
    """The 99th percentile of Z."""

    @property
    def height_m(self) -> FloatArray:
        """The middle of each bin, above sea level."""
        return (np.arange(_BINS) + 0.5) * BIN_M


@dataclass(frozen=True)
class Layer:
    """Its heights are above sea level, with the widening by the beam taken out."""

    top_m: float
    bottom_m: float
    stderr_m: float
    rhohv_dip: float
    n_gates: int


def beam_blur_m(range_m: FloatArray, elevation_deg: FloatArray, *, beam_deg: float, gate_m: float) -> FloatArray:
    """Return the standard deviation in height of what one gate sees.

    A Gaussian beam's two-way pattern has a standard deviation of 0.30 times its one-way half-power width
    (Doviak and Zrnić 1993, section 5.3). The gate's length adds that of a uniform distribution.
    """
    elevation = np.radians(elevation_deg)
    across_m = _BLUR_PER_BEAMWIDTH * math.radians(beam_deg) * range_m * np.cos(elevation)
    return np.asarray(np.hypot(across_m, gate_m * np.sin(elevation) / math.sqrt(12)))


def height_profile(
    height_m: FloatArray,
    blur_m: FloatArray,
    rhohv: FloatArray,
    dbz: FloatArray,
    phase_step_deg: FloatArray,
    *,
    min_gates: int,
) -> HeightProfile:
    """Return the median ρhv and the mean Z of some gates by height. Gates with a narrow beam weigh most.

    Args:
        height_m: Each gate's height above sea level.
        blur_m: From ``beam_blur_m``.
        rhohv: Each gate's ρhv.
        dbz: Each gate's reflectivity, which need not be calibrated.
        phase_step_deg: The size of the step to the next gate, modulo 180°, or zero where it is unknown.
        min_gates: A bin needs this many gates, together with its two neighbours.
    """
    used = (height_m >= 0) & (height_m < _BINS * BIN_M) & (rhohv > _LOWEST_RHOHV)
    level, blur_m, rhohv, dbz = (height_m[used] / BIN_M).astype(np.intp), blur_m[used], rhohv[used], dbz[used]
    weight, steps = 1 / (blur_m**2 + _FINE_BEAM_M**2), round((_HIGHEST_RHOHV - _LOWEST_RHOHV) / _RHOHV_STEP)
    step = np.minimum(((rhohv - _LOWEST_RHOHV) / _RHOHV_STEP).astype(np.intp), steps - 1)
    histogram = _with_neighbours(np.bincount(level * steps + step, weight, _BINS * steps).reshape(_BINS, steps))
    count = window_sum(np.bincount(level, minlength=_BINS), 1)
    total = np.where(count >= min_gates, histogram.sum(axis=1), np.nan)
    # The mean of the middle half stands for the median, since many radars store ρhv in coarse steps.
    middle = np.diff(np.clip(np.cumsum(histogram, axis=1) / total[:, None], 0.25, 0.75), prepend=0.25, axis=1)
    centres = _LOWEST_RHOHV + _RHOHV_STEP * (np.arange(steps) + 0.5)
    mean_dbz, mean_blur_m, mean_step_deg = (
        _with_neighbours(np.bincount(level, weight * values, _BINS)) / total
        for values in (dbz, blur_m, phase_step_deg[used])
    )
    strongest_dbz = float(np.percentile(dbz, _STRONGEST_PERCENTILE)) if dbz.size else math.nan
    return HeightProfile(2 * middle @ centres, mean_dbz, mean_blur_m, mean_step_deg, count, strongest_dbz)


def _with_neighbours(by_height: FloatArray) -> FloatArray:
    return np.asarray(by_height + window_sum(by_height, 1))


def find_layer(profile: HeightProfile, *, min_dip: float) -> Layer | None:
    """Return the deepest dip of ρhv that lies between pure rain and pure snow, or None.

    Its top and bottom are where it has fallen to a quarter of its depth.

    Args:
        profile: From ``height_profile``.
        min_dip: How far ρhv must lie below that of the rain and of the snow.
    """
    known = np.flatnonzero(np.isfinite(profile.rhohv))
    rhohv = profile.rhohv[known]
    dips = known[1:-1][(rhohv[1:-1] <= rhohv[:-2]) & (rhohv[1:-1] <= rhohv[2:])]
    layers = (_layer_at(profile, known, at, min_dip) for at in dips[profile.height_m[dips] < _HIGHEST_LAYER_M])
    return max(filter(None, layers), key=lambda layer: layer.rhohv_dip, default=None)


def _layer_at(profile: HeightProfile, known: IntArray, at: int, min_dip: float) -> Layer | None:
    near = known[np.abs(known - at) * BIN_M <= _RECOVERY_REACH_M]
    sides, rhohv = (near[near < at][::-1], near[near > at]), profile.rhohv
    if min(side.size for side in sides) < _FEWEST_SIDE_BINS or profile.phase_step_deg[at] > _CLUTTER_STEP_DEG:
        return None
    # The third highest, so that one lucky bin is no recovery.
    pure = [float(np.sort(rhohv[side])[-3]) for side in sides]
    dip = min(pure) - float(rhohv[at])
    if min(pure) < _RECOVERED_RHOHV or dip < max(min_dip, _LEAST_DIP_SHARE * (1 - min(pure))):
        return None
    reaches_m = []
    for side, level in zip(sides, pure, strict=True):
        path = np.append(at, side)
        share = (level - rhohv[path]) / (level - rhohv[at])
        out = int(np.argmax(share < _EDGE_SHARE))
        if share[:out].max() > 1:
            return None
        reaches_m.append(
            BIN_M * float(np.interp(_EDGE_SHARE, share[[out, out - 1]], np.abs(path[[out, out - 1]] - at)))
        )
    reaches_m[1] = min(reaches_m[1], _MOST_UPPER_PER_LOWER * reaches_m[0])
    middle_m, blur_m = float(profile.height_m[at]), float(profile.blur_m[at])
    away_m = np.array([-reaches_m[0], reaches_m[1] / 2, reaches_m[1], reaches_m[1] + _SNOW_ABOVE_M])
    below_dbz, *upper_dbz, snow_dbz = np.interp(middle_m + away_m, profile.height_m[known], profile.dbz[known])
    # The bright band lies in the upper half of the dip.
    bright = (
        max(profile.dbz[at], *upper_dbz) > snow_dbz + _BRIGHTER_THAN_SNOW_DB
        and profile.dbz[at] > below_dbz - _DIMMER_THAN_RAIN_DB
    )
    if not bright or sum(reaches_m) > _DEEPEST_LAYER_M + 2 * blur_m:
        return None
    down_m, up_m = (
        math.sqrt(max(reach_m**2 - (_EDGE_SIGMAS * blur_m) ** 2, (reach_m / 2) ** 2)) for reach_m in reaches_m
    )
    if down_m + up_m < _THINNEST_LAYER_M:
        return None
    return Layer(
        middle_m + up_m,
        middle_m - down_m,
        math.hypot(_LEAST_ERROR_M, up_m / 3, blur_m / 2),
        dip,
        int(profile.count[at]),
    )


def is_all_snow(profile: HeightProfile, altitude_m: float) -> bool:
    """Return whether the precipitation is snow down to the radar.

    That is so if a weak and pure echo reaches without a break from near the ground to above any warm rain, and
    weakens with height. Snow that is shallower than that cannot be told from drizzle.

    Args:
        profile: From ``height_profile``. ``find_layer`` must have found nothing in it.
        altitude_m: The antenna's height above sea level.
    """
    top_m = max(_ABOVE_WARM_RAIN_M, altitude_m + _LEAST_COLUMN_M)
    column = (profile.height_m > altitude_m + _BLIND_M / 2) & (profile.height_m < top_m)
    rhohv, dbz = profile.rhohv[column], profile.dbz[column]
    if rhohv.size < _FEWEST_COLUMN_BINS or not np.isfinite(rhohv[int(_BLIND_M / 2 / BIN_M) :]).all():
        return False
    rhohv, dbz = rhohv[np.isfinite(rhohv)], dbz[np.isfinite(rhohv)]
    # No dip at all, not even one too shallow to count as a layer. Aloft, ρhv may sink with the signal.
    recovery = np.maximum.accumulate(rhohv[::-1])[::-1] - rhohv
    # Below a hidden melting layer, Z would stop growing toward the ground.
    low, high = (float(part.mean()) for part in np.array_split(dbz[: int(_LOW_COLUMN_M / BIN_M)], 2))
    return bool(
        profile.strongest_dbz < _STRONGEST_SNOW_DBZ
        and recovery.max() < _DEEPEST_SNOW_DIP
        and np.median(rhohv) > _RECOVERED_RHOHV
        and low > high + _LEAST_SNOW_GROWTH_DB
    )
