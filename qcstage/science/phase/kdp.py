"""KDP, and a sharper propagation phase, from the shape that Z and ZDR give the rain.

A slope over range blurs a core. Here the phase is fitted against the phase that Z and ZDR imply, so the fit only has to
find a slowly changing factor, and the fine structure comes from Z and ZDR. Each ray has its own factor, so
neither an offset in Z nor a blocked beam changes KDP.
"""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, hat_sums
from qcstage.science.gates import Gates
from qcstage.science.phase.knots import bridged
from qcstage.science.phase.propagation import UnfoldedPhase, curve_at_gates, despike, rising_curve_deg

# Data: KLBB moved to C and X band, and simulated storms (benchmarks/tune_adaptive.py).
# The window of the local fit reaches over this much phase, or this distance.
WINDOW_DEG, WINDOW_KM = 35.0, 8.0
# How far the measured phase may be from the implied one, as a share of it, from one window to the next.
FACTOR_SPREAD = 0.3
# The measured phase of a ray must be this large to outweigh the factor of the whole sweep.
RAY_DEG = 5.0
# A smaller gap between the measured phase and the implied one is more likely noise than rain.
NOISE_DEG = 1.5
# Neighbouring rays whose phases differ by much more than this have crossed other rain.
RAY_NOISE_DEG = 3.5
# KDP is made to add up to the phase over this distance, or over this much phase.
SUM_KM, SUM_DEG = 6.0, 25.0
SUM_NOISE_DEG, SUM_ROUNDS = 1.0, 3

# Judgement: a knot that lies farther than this from the running median is a spike, and no noise.
_SPIKE_DEG = 6.0

# Judgement: in ice, Z implies nothing. This even shape makes the fit a plain slope over about 7 km.
_ICE_KDP_DEG_KM = 2.0

# The least KDP of rain, as a share of the implied one.
# Judgement: where the fit finds no rise at all, the phase may still have one.
_LEAST_KDP_SHARE = 0.02

# The limits of the measured phase over the implied one. A sweep with little phase is drawn toward a factor of 1.
# Judgement: an offset of Z moves a sweep's factor by less than 10 dB, and blockage moves a ray's further.
_LEAST_SWEEP_FACTOR, _MOST_SWEEP_FACTOR, _SWEEP_PRIOR_DEG2 = 0.1, 10, 100
_LEAST_RAY_FACTOR, _MOST_RAY_FACTOR = 0.05, 30


@dataclass(frozen=True, eq=False)
class ShapedPhase:
    """A sweep's phase, fitted against the phase that Z and ZDR imply."""

    gates: Gates
    liquid: BoolArray
    spacing_km: float
    shape_deg_km: FloatArray
    """The one-way KDP that is implied at each gate."""
    path_deg: FloatArray
    """The two-way phase that is implied up to each gate."""
    knots: UnfoldedPhase
    knot_path_deg: FloatArray
    fitted_deg: FloatArray
    """At each knot, without the backscatter phase."""
    factor: FloatArray
    """For each ray: the measured phase in rain over the implied one."""
    slope: FloatArray
    """At each knot: by how much that factor is higher there."""

    def delta_phidp_deg(self) -> FloatArray:
        """Return the two-way propagation phase at the gates. It never falls, and grows only in rain."""
        curve_deg = rising_curve_deg(self.knots, self.fitted_deg, self.gates.shape[0])
        return curve_at_gates(self.gates, self.path_deg, self.liquid, self.knots.ray, self.knot_path_deg, curve_deg)

    def kdp_deg_km(self) -> FloatArray:
        """Return the one-way KDP at the gates. In rain it adds up to the phase. In ice it is a plain slope."""
        gates, ray, delta_phidp_deg = self.gates, self.knots.ray, self.delta_phidp_deg()
        place = _knot_places(self.knots, gates, self.spacing_km)
        nearest = np.rint(np.interp(gates.index, place, np.arange(place.size))).astype(np.intp)
        factor = gates.per_gate(self.factor) * self.liquid + np.interp(gates.index, place, self.slope)
        kdp = self.shape_deg_km * factor * (ray[nearest] == gates.ray)
        in_rain = np.maximum(kdp, _LEAST_KDP_SHARE * self.shape_deg_km) * self.liquid
        reach = delta_phidp_deg / SUM_DEG + gates.gate * (self.spacing_km / SUM_KM)
        reach += gates.ray * (np.ceil(reach.max()) + 2)
        measured_deg = hat_sums(reach, gates.steps(delta_phidp_deg), int(reach[-1]) + 2)
        for _ in range(SUM_ROUNDS):
            summed_deg = hat_sums(reach, 2 * self.spacing_km * in_rain, measured_deg.size)
            ratio = (measured_deg + SUM_NOISE_DEG) / (summed_deg + SUM_NOISE_DEG)
            in_rain *= np.interp(reach, np.arange(ratio.size), ratio)
        # In light rain, only the whole ray has more phase than noise.
        summed_deg = gates.sum_by_ray(2 * self.spacing_km * in_rain)
        in_rain *= gates.per_gate((gates.last(delta_phidp_deg) + SUM_NOISE_DEG) / (summed_deg + SUM_NOISE_DEG))
        return np.asarray(np.where(self.liquid, in_rain, kdp), np.float32)


def shape_phase(
    gates: Gates,
    implied_kdp_deg_km: FloatArray,
    backscatter_deg: FloatArray,
    liquid: BoolArray,
    knots: UnfoldedPhase,
    *,
    spacing_km: float,
) -> ShapedPhase:
    """Return the fit of one sweep.

    Args:
        gates: The weather gates.
        implied_kdp_deg_km: The one-way KDP that corrected Z and ZDR imply in rain.
        backscatter_deg: The δ that corrected ZDR implies in rain, and zero in ice.
        liquid: Where the echo is rain.
        knots: From ``unfold``. There must be some.
        spacing_km: The length of a gate.
    """
    shape = np.where(liquid, implied_kdp_deg_km + np.float32(1e-3), np.float32(_ICE_KDP_DEG_KM))
    steps_deg = 2 * spacing_km * bridged(gates, shape)
    path_deg, rain_deg = gates.accumulate(steps_deg), gates.accumulate(steps_deg * liquid)
    place = _knot_places(knots, gates, spacing_km)
    entry = np.interp(place, gates.index, np.arange(gates.size, dtype=float))
    near = entry.astype(np.intp)
    far, share = np.minimum(near + 1, gates.size - 1), entry - near
    x, rain_x, bump_deg = (
        values_deg[near] + share * (values_deg[far] - values_deg[near])
        for values_deg in (path_deg, rain_deg, backscatter_deg)
    )
    median_deg = despike(knots.phase_deg - bump_deg, knots.ray)
    phase_deg = median_deg + np.clip(knots.phase_deg - bump_deg - median_deg, -_SPIKE_DEG, _SPIKE_DEG)
    factor = _ray_factors(knots, median_deg, rain_x, x == rain_x, gates.shape[0])
    implied_deg = factor[knots.ray] * rain_x
    level_deg, slope = _local_lines(knots, x, phase_deg - implied_deg, factor[knots.ray], implied_deg + x - rain_x)
    level_deg *= level_deg**2 / (level_deg**2 + NOISE_DEG**2)
    fitted_deg = implied_deg + level_deg
    fitted_deg -= _ray_noise_deg(knots, fitted_deg, gates.shape[0])
    return ShapedPhase(gates, liquid, spacing_km, shape, path_deg, knots, x, fitted_deg, factor, slope)


def _knot_places(knots: UnfoldedPhase, gates: Gates, spacing_km: float) -> FloatArray:
    """In the flattened sweep."""
    return np.asarray(knots.ray * float(gates.shape[1]) + knots.range_km / spacing_km)


def _ray_noise_deg(knots: UnfoldedPhase, phase_deg: FloatArray, n_rays: int) -> FloatArray:
    """Half of what a ray's phase stands out from both its neighbours', if that is small enough to be noise."""
    place = knots.range_km.astype(np.intp)
    cell, size = knots.ray * (place.max() + 1) + place, n_rays * (place.max() + 1)
    count = np.bincount(cell, minlength=size)
    mean_deg = (np.bincount(cell, phase_deg, size) / np.where(count, count, np.nan)).reshape(n_rays, -1)
    off_deg = np.nan_to_num(mean_deg - (np.roll(mean_deg, 1, 0) + np.roll(mean_deg, -1, 0)) / 2).take(cell)
    return np.asarray(off_deg / 2 / (1 + (off_deg / RAY_NOISE_DEG) ** 2))


def _ray_factors(
    knots: UnfoldedPhase, phase_deg: FloatArray, implied_deg: FloatArray, in_rain: BoolArray, n_rays: int
) -> FloatArray:
    """The measured phase over the implied one. A ray with little phase takes the sweep's factor."""
    weight = knots.weight * in_rain
    total, measured_deg, implied_deg = (
        np.bincount(knots.ray, weight * values, n_rays) for values in (1, phase_deg, implied_deg)
    )
    measured_deg, implied_deg = (sum_deg.clip(0) / (total + 1e-9) for sum_deg in (measured_deg, implied_deg))
    usual = np.clip(
        (measured_deg @ implied_deg + _SWEEP_PRIOR_DEG2) / (implied_deg @ implied_deg + _SWEEP_PRIOR_DEG2),
        _LEAST_SWEEP_FACTOR,
        _MOST_SWEEP_FACTOR,
    )
    own = np.maximum(measured_deg, usual * implied_deg) ** 2
    own /= own + RAY_DEG**2
    return np.asarray(
        np.clip(usual + own * (measured_deg / (implied_deg + 1e-3) - usual), _LEAST_RAY_FACTOR, _MOST_RAY_FACTOR)
    )


def _local_lines(
    knots: UnfoldedPhase, x: FloatArray, y: FloatArray, factor: FloatArray, implied_deg: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The value and the slope at each knot of a weighted line through its neighbours.

    The slope is drawn toward zero.
    """
    reach = implied_deg / WINDOW_DEG + knots.range_km / WINDOW_KM
    reach = np.maximum.accumulate(reach + knots.ray * (reach.max() + 3))
    sums = np.zeros((x.size + 1, 5))
    for column, term in enumerate((1, x, y, x * x, x * y)):
        np.cumsum(knots.weight * term, dtype=np.float64, out=sums[1:, column])
    # Two windows, one inside the other, weigh the middle most.
    edges = [_window_edges(reach, half) for half in (0.5, 1)]
    n, sx, sy, sxx, sxy = np.transpose(sum(sums.take(far, 0) - sums.take(near, 0) for near, far in edges)) / 2
    slope = (sxy - sx * sy / n) / (np.maximum(sxx - sx * sx / n, 0) + (FACTOR_SPREAD * factor) ** -2)
    return np.asarray(sy / n + slope * (x - sx / n)), np.asarray(slope)


def _window_edges(place: FloatArray, half_width: float) -> tuple[IntArray, IntArray]:
    """For each of some rising places, the first within ``half_width`` of it, and the first beyond that."""
    near = np.searchsorted(place, place - half_width)
    # A place lies in our window if we lie in its window, so no second search is needed.
    return near, np.cumsum(np.bincount(near, minlength=place.size))
