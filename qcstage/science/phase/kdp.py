"""KDP, and a sharper propagation phase, from the shape that Z and ZDR give the rain.

A slope over range blurs a core. Here the phase is fitted against the phase that Z and ZDR imply, so the fit only has to
find a slowly changing factor, and the fine structure comes from Z and ZDR. An offset in Z goes into that factor.
"""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import Gates
from qcstage.science.phase.knots import bridged
from qcstage.science.phase.propagation import UnfoldedPhase, curve_at_gates, despike, rising_curve_deg

_WINDOW_DEG, _WINDOW_KM = 35.0, 6.0
_FACTOR_SPREAD = 0.3
_SPIKE_DEG = 6.0
# In ice, Z implies nothing. This even shape makes the fit a plain slope over about 7 km.
_ICE_KDP_DEG_KM = 2.0


@dataclass(frozen=True, eq=False)
class SharpPhase:
    """At the weather gates."""

    delta_phidp_deg: FloatArray
    """Two-way. It never falls, and grows only in rain."""
    kdp_deg_km: FloatArray | None
    """One-way, if it was asked for. In ice it is a plain slope, and may be negative."""


def sharpen(
    gates: Gates,
    implied_kdp_deg_km: FloatArray,
    backscatter_deg: FloatArray,
    liquid: BoolArray,
    knots: UnfoldedPhase,
    *,
    spacing_km: float,
    with_kdp: bool,
) -> SharpPhase:
    """Return the propagation phase and KDP, with the backscatter phase taken out.

    Args:
        gates: The weather gates.
        implied_kdp_deg_km: The one-way KDP that corrected Z and ZDR imply in rain.
        backscatter_deg: The δ that corrected ZDR implies.
        liquid: Where the echo is rain.
        knots: From ``unfold``.
        spacing_km: The length of a gate.
        with_kdp: Whether KDP is wanted too.
    """
    if not knots.ray.size:
        return SharpPhase(*np.zeros((2, gates.size), np.float32))
    shape = np.where(liquid, implied_kdp_deg_km + np.float32(1e-3), np.float32(_ICE_KDP_DEG_KM))
    steps_deg = 2 * spacing_km * bridged(gates, shape)
    path_deg, rain_deg = gates.accumulate(steps_deg), gates.accumulate(steps_deg * liquid)
    place = knots.ray * float(gates.shape[1]) + knots.range_km / spacing_km
    entry = np.interp(place, gates.index, np.arange(gates.size, dtype=float))
    near = entry.astype(np.intp)
    far, share = np.minimum(near + 1, gates.size - 1), entry - near
    x, rain_x, bump_deg = (
        each[near] + share * (each[far] - each[near]) for each in (path_deg, rain_deg, backscatter_deg * liquid)
    )
    median_deg = despike(knots.phase_deg - bump_deg, knots.ray)
    phase_deg = median_deg + np.clip(knots.phase_deg - bump_deg - median_deg, -_SPIKE_DEG, _SPIKE_DEG)
    last = np.flatnonzero(np.diff(knots.ray, append=-1))
    factor = float(np.clip((median_deg[last] @ rain_x[last] + 100) / (rain_x[last] @ rain_x[last] + 100), 0.1, 10))
    level_deg, slope = _local_lines(knots, x, phase_deg - factor * rain_x, factor)
    curve_deg = rising_curve_deg(knots, factor * rain_x + level_deg, gates.shape[0])
    delta_phidp_deg = curve_at_gates(gates, path_deg, liquid, knots.ray, x, curve_deg)
    if not with_kdp:
        return SharpPhase(delta_phidp_deg, None)
    nearest = np.rint(np.interp(gates.index, place, np.arange(place.size))).astype(np.intp)
    kdp = shape * (factor * liquid + np.interp(gates.index, place, slope)) * (knots.ray[nearest] == gates.ray)
    kdp = np.where(liquid, np.maximum(kdp, 0), kdp).astype(np.float32)
    return SharpPhase(delta_phidp_deg, kdp)


def _local_lines(knots: UnfoldedPhase, x: FloatArray, y: FloatArray, factor: float) -> tuple[FloatArray, FloatArray]:
    """The value and the slope at each knot of a weighted line through its neighbours.

    The slope is drawn toward zero.
    """
    reach = factor * x / _WINDOW_DEG + knots.range_km / _WINDOW_KM
    reach = np.maximum.accumulate(reach + knots.ray * (reach.max() + 3))
    sums = np.zeros((x.size + 1, 5))
    for column, each in enumerate((1, x, y, x * x, x * y)):
        np.cumsum(knots.weight * each, dtype=np.float64, out=sums[1:, column])
    # Two windows, one inside the other, weigh the middle most.
    edges = [_window_edges(reach, half) for half in (0.5, 1)]
    n, sx, sy, sxx, sxy = np.transpose(sum(sums.take(far, 0) - sums.take(near, 0) for near, far in edges)) / 2
    slope = (sxy - sx * sy / n) / (np.maximum(sxx - sx * sx / n, 0) + (_FACTOR_SPREAD * factor) ** -2)
    return np.asarray(sy / n + slope * (x - sx / n)), np.asarray(slope)


def _window_edges(place: FloatArray, half_width: float) -> tuple[IntArray, IntArray]:
    """For each of some rising places, the first within ``half_width`` of it, and the first beyond that."""
    near = np.searchsorted(place, place - half_width)
    # A place lies in our window if we lie in its window, so no second search is needed.
    return near, np.cumsum(np.bincount(near, minlength=place.size))
