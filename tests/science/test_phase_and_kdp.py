"""From the unfolded knots to the propagation phase and KDP, against loops over one ray, SciPy and NumPy."""

from dataclasses import dataclass
from statistics import fmean, median

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from qcstage.science.gates import Gates
from qcstage.science.phase.kdp import shape_phase
from qcstage.science.phase.knots import implied_phidp_deg
from qcstage.science.phase.propagation import UnfoldedPhase, delta_phidp_at_gates, despike, isotonic_by_ray

SPACING_KM = 0.25


# The isotonic fit and the running median


def pool_adjacent_violators(values, weights):
    """Whenever a pool's mean is below that of the pool before it, the two become one."""
    pools = []
    for value, weight in zip(values, weights, strict=True):
        mean, total, count = value, weight, 1
        while pools and pools[-1][0] > mean:
            mean_before, total_before, count_before = pools.pop()
            mean = (mean * total + mean_before * total_before) / (total + total_before)
            total, count = total + total_before, count + count_before
        pools.append((mean, total, count))
    return [mean for mean, _, count in pools for _ in range(count)]


def scipys_isotonic(values, weights):
    return isotonic_regression(values, weights=weights).x if len(values) else []


def median_of_seven(phase_deg):
    """The phase is zero in front of the ray. The last knot is kept only as far as the trend before it leads."""
    if not len(phase_deg):
        return []
    padded = [0.0] * 7 + list(phase_deg)
    near, far = median(padded[-5:]), median(padded[-8:-3])
    trend = max(near - far, 0) if len(phase_deg) >= 7 else 0
    padded[-1:] = [median([near, padded[-1], near + trend])] * 4
    return [median(padded[k - 3 : k + 4]) for k in range(7, 7 + len(phase_deg))]


@pytest.mark.parametrize("reference", [pool_adjacent_violators, scipys_isotonic])
def test_the_isotonic_fit_pools_within_each_ray_only(random, echo, reference):
    # Some rays rise and some fall. Whole degrees make ties.
    values = np.cumsum(random.normal(random.choice([-1, 0, 1], (len(echo), 1)), 3, echo.shape), axis=1).round()
    weights = random.uniform(0.01, 1, echo.shape)
    expected = [reference(values[ray, own], weights[ray, own]) for ray, own in enumerate(echo)]
    assert_allclose(
        isotonic_by_ray(values[echo], weights[echo], np.nonzero(echo)[0]), np.concatenate(expected), atol=1e-8
    )


def test_the_running_median_stays_within_rays_of_every_length(random):
    rays = [np.cumsum(random.normal(3, 6, size)) for size in random.permutation([*range(12), *range(12), 40])]
    ray = np.repeat(range(len(rays)), [len(each) for each in rays])
    assert_allclose(
        despike(np.concatenate(rays), ray), np.concatenate([median_of_seven(each) for each in rays]), atol=1e-4
    )


# The propagation phase


@dataclass
class Ray:
    """The weather gates of one ray, and its knots. A knot may lie between two gates."""

    gate: np.ndarray
    liquid: np.ndarray
    implied_kdp_deg_km: np.ndarray
    backscatter_deg: np.ndarray
    knot_gate: np.ndarray
    phase_deg: np.ndarray
    weight: np.ndarray

    def path_deg(self, kdp_deg_km, counts=None):
        """Twice the integral of KDP up to each gate. A gap is filled with the lower KDP of its two edges."""
        path_deg, total_deg = [], 0.0
        for k in range(len(self.gate)):
            in_gap = (self.gate[k] - self.gate[k - 1] - 1) * min(kdp_deg_km[k - 1 : k + 1]) if k else 0
            if counts is None or counts[k]:
                total_deg += 2 * SPACING_KM * (kdp_deg_km[k] + in_gap)
            path_deg.append(total_deg)
        return np.array(path_deg)

    def at_knots(self, values):
        return np.interp(self.knot_gate, self.gate, values) if self.knot_gate.size else np.zeros(0)

    @property
    def implied_deg(self):
        return self.path_deg(self.implied_kdp_deg_km)


@pytest.fixture
def rays(random, echo):
    """Cells of rain with ice behind them, and a noisy phase with spikes. One ray has echo and no knots.

    Each other ray has a knot at its first gate and at its last. Beyond those, the package's KDP depends on the
    neighbouring ray, as the last test of this file shows.
    """
    rays, without_knots = [], random.choice(np.flatnonzero(echo.sum(axis=1) > 1))
    for number, own in enumerate(echo):
        gate = np.flatnonzero(own)
        liquid = gate < random.choice([0, 70, 90, 999, 999])
        kdp_deg_km = 0.02 + random.choice([0.1, 2, 6]) * np.exp(-(((gate - random.uniform(20, 100)) / 15) ** 2))
        inner = gate[1:-1:3] + random.uniform(0, 0.9, gate[1:-1:3].size)
        knot_gate = np.unique([*gate[:1], *inner, *gate[-1:]] if number != without_knots else [])
        weight = random.uniform(0.05, 0.6, knot_gate.size)
        ray = Ray(gate, liquid, kdp_deg_km, 0.5 * kdp_deg_km * liquid, knot_gate, np.zeros(0), weight)
        # With the largest factor, the phase rises by more than Z allows.
        true_deg = ray.path_deg(kdp_deg_km * random.choice([0.5, 1, 2, 12], p=[0.3, 0.3, 0.25, 0.15]))
        spikes_deg = random.choice([-30, 0, 30], knot_gate.size, p=[0.03, 0.94, 0.03])
        ray.phase_deg = ray.at_knots(true_deg + ray.backscatter_deg) + random.normal(0, weight**-0.5) + spikes_deg
        rays.append(ray)
    return rays


def joined(rays, name):
    return np.concatenate([getattr(ray, name) for ray in rays])


def gates_and_knots(rays, n_gates=120):
    """The rays in the form that the package takes."""
    index = np.concatenate([number * n_gates + ray.gate for number, ray in enumerate(rays)])
    knots = UnfoldedPhase(
        ray=np.repeat(range(len(rays)), [ray.knot_gate.size for ray in rays]),
        range_km=SPACING_KM * joined(rays, "knot_gate"),
        phase_deg=joined(rays, "phase_deg"),
        weight=joined(rays, "weight"),
        implied_deg=np.concatenate([ray.at_knots(ray.implied_deg) for ray in rays]),
    )
    return Gates((len(rays), n_gates), index), knots


def rising_curves_deg(rays, phases_deg):
    """Each ray's isotonic fit, from zero up to what Z allows or what two rays on one side of it show too."""
    curves = [
        np.maximum(pool_adjacent_violators(own, ray.weight), 0) for ray, own in zip(rays, phases_deg, strict=True)
    ]
    totals_deg = [max(curve, default=0) for curve in curves]
    for number, ray in enumerate(rays):
        left_deg, right_deg = (min(totals_deg[(number + k) % len(rays)] for k in side) for side in ((-2, -1), (1, 2)))
        allowed_deg = 8 * max(ray.at_knots(ray.implied_deg), default=0)
        yield np.minimum(curves[number], max(allowed_deg, 1.3 * left_deg, 1.3 * right_deg) + 0.5)


def phase_at_gates_deg(ray, path_deg, curve_deg):
    """Between knots, the curve rises in proportion to the implied phase. A rise outside the rain is left out."""
    phase_deg, total_deg, before_deg = [], 0.0, 0.0
    knot_path_deg = ray.at_knots(path_deg)
    for k in range(len(ray.gate)):
        here_deg = np.interp(path_deg[k], [0, *knot_path_deg], [0, *curve_deg])
        if ray.liquid[k]:
            total_deg += here_deg - before_deg
        before_deg = here_deg
        phase_deg.append(total_deg)
    return np.array(phase_deg)


def test_the_implied_phase_is_twice_the_integral_of_the_kdp_that_z_implies(random, rays):
    dbz = [random.uniform(-20, 65, ray.gate.size) for ray in rays]
    expected = [
        ray.path_deg(1.2e-3 * (10 ** (own.clip(-10, 55) / 10)) ** 0.8 / 5.3 + 1e-3)
        for ray, own in zip(rays, dbz, strict=True)
    ]
    found = implied_phidp_deg(gates_and_knots(rays)[0], np.concatenate(dbz), SPACING_KM, wavelength_cm=5.3)
    assert_allclose(found, np.concatenate(expected), rtol=1e-5)


def test_the_propagation_phase_is_the_isotonic_fit_of_the_running_median(rays):
    curves_deg = rising_curves_deg(rays, [median_of_seven(ray.phase_deg) for ray in rays])
    expected = [phase_at_gates_deg(ray, ray.implied_deg, curve) for ray, curve in zip(rays, curves_deg, strict=True)]
    gates, knots = gates_and_knots(rays)
    found = delta_phidp_at_gates(gates, joined(rays, "implied_deg"), joined(rays, "liquid"), knots)
    assert_allclose(found, np.concatenate(expected), atol=1e-3)


# KDP


class ShapedRay:
    """The steps of the fit that concern one ray. x is the implied phase up to each knot."""

    def __init__(self, ray):
        self.ray, self.range_km = ray, SPACING_KM * ray.knot_gate
        # In ice, Z implies nothing, so the shape is even.
        self.shape_deg_km = np.where(ray.liquid, ray.implied_kdp_deg_km + 1e-3, 2.0)
        self.path_deg = ray.path_deg(self.shape_deg_km)
        self.x = ray.at_knots(self.path_deg)
        self.rain_x = ray.at_knots(ray.path_deg(self.shape_deg_km, counts=ray.liquid))
        phase_deg = ray.phase_deg - ray.at_knots(ray.backscatter_deg)
        self.median_deg = np.array(median_of_seven(phase_deg))
        self.phase_deg = np.clip(phase_deg, self.median_deg - 6, self.median_deg + 6)

    def means_in_rain_deg(self):
        """The measured phase and the implied one, over the knots that have no ice in front of them."""
        weight = self.ray.weight * (self.x == self.rain_x)
        return [max(fmean(each, weight), 0) if weight.any() else 0 for each in (self.median_deg, self.rain_x)]

    def fit(self, factor):
        """A line through each knot's neighbours, of what the ray's factor leaves unexplained, against x."""
        self.factor, self.slope, self.fitted_deg = factor, [], []
        implied_deg = factor * self.rain_x
        y = self.phase_deg - implied_deg
        # A window reaches over 35° of phase or 8 km. Its inner half has twice the weight of the rest.
        place = np.maximum.accumulate((implied_deg + self.x - self.rain_x) / 35 + self.range_km / 8)
        for k in range(len(y)):
            apart = np.abs(place - place[k])
            root_weight = np.sqrt(self.ray.weight * np.select([apart <= 0.5, apart <= 1], [1, 0.5]))
            equations = np.column_stack([np.ones(len(y)), self.x - self.x[k], y]) * root_weight[:, None]
            # One more equation says that the slope is zero, within 30 % of the factor.
            equations = np.vstack([equations, [0, 1 / (0.3 * factor), 0]])
            level_deg, slope = np.linalg.lstsq(equations[:, :2], equations[:, 2])[0]
            self.slope.append(slope)
            # A level well below 1.5° is taken for noise.
            self.fitted_deg.append(implied_deg[k] + level_deg * level_deg**2 / (level_deg**2 + 1.5**2))

    def mean_in_km_deg(self, km):
        own = [phase for phase, range_km in zip(self.fitted_deg, self.range_km, strict=True) if int(range_km) == km]
        return fmean(own) if own else np.nan

    def without_ray_noise_deg(self, left, right):
        """Where the ray stands out a little from both its neighbours in the same kilometre, half of that is noise."""
        for phase_deg, km in zip(self.fitted_deg, self.range_km.astype(int), strict=True):
            off_deg = self.mean_in_km_deg(km) - (left.mean_in_km_deg(km) + right.mean_in_km_deg(km)) / 2
            yield phase_deg if np.isnan(off_deg) else phase_deg - off_deg / 2 / (1 + (off_deg / 3.5) ** 2)

    def kdp_deg_km(self, delta_phidp_deg):
        """KDP is the shape times the local factor. In rain it is then scaled, so that it adds up to the phase."""
        ray, kdp = self.ray, np.zeros(self.ray.gate.size)
        if not ray.gate.size:
            return kdp
        if ray.knot_gate.size:
            kdp = self.shape_deg_km * (self.factor * ray.liquid + np.interp(ray.gate, ray.knot_gate, self.slope))
        in_rain = np.maximum(kdp, 0.02 * self.shape_deg_km) * ray.liquid
        # The sums are taken in overlapping triangular windows, one for each 25° of phase or 6 km.
        place = delta_phidp_deg / 25 + ray.gate * SPACING_KM / 6
        windows = [np.maximum(1 - np.abs(place - centre), 0) for centre in range(int(place[-1]) + 2)]
        rise_deg = np.diff(delta_phidp_deg, prepend=0)
        for _ in range(3):
            in_rain = in_rain * sum(
                window * (window @ rise_deg + 1) / (2 * SPACING_KM * window @ in_rain + 1) for window in windows
            )
        in_rain *= (delta_phidp_deg[-1] + 1) / (2 * SPACING_KM * in_rain.sum() + 1)
        return np.where(ray.liquid, in_rain, kdp)


def fitted_by_loops(rays):
    """Each ray's fit, and its propagation phase at the gates."""
    fits = [ShapedRay(ray) for ray in rays]
    means_deg = [fit.means_in_rain_deg() for fit in fits]
    # The sweep's factor is a line through the origin, drawn toward 1. A ray with well under 5° of phase takes it.
    usual = np.clip((sum(m * i for m, i in means_deg) + 100) / (sum(i * i for _, i in means_deg) + 100), 0.1, 10)
    for fit, (measured_deg, implied_deg) in zip(fits, means_deg, strict=True):
        size_deg = max(measured_deg, usual * implied_deg)
        own = size_deg**2 / (size_deg**2 + 5**2)
        fit.fit(np.clip(own * measured_deg / (implied_deg + 1e-3) + (1 - own) * usual, 0.05, 30))
    smooth_deg = [list(fit.without_ray_noise_deg(fits[k - 1], fits[(k + 1) % len(fits)])) for k, fit in enumerate(fits)]
    curves_deg = rising_curves_deg(rays, smooth_deg)
    return fits, [phase_at_gates_deg(fit.ray, fit.path_deg, curve) for fit, curve in zip(fits, curves_deg, strict=True)]


def fitted_by_the_package(rays):
    gates, knots = gates_and_knots(rays)
    fields = (joined(rays, name) for name in ("implied_kdp_deg_km", "backscatter_deg", "liquid"))
    return shape_phase(gates, *fields, knots, spacing_km=SPACING_KM)


def test_kdp_and_its_phase_equal_a_weighted_line_at_each_knot(rays):
    fits, phases_deg = fitted_by_loops(rays)
    found = fitted_by_the_package(rays)
    assert_allclose(found.factor, [fit.factor for fit in fits], atol=1e-4)
    assert_allclose(found.slope, joined(fits, "slope"), atol=1e-3)
    assert_allclose(found.delta_phidp_deg(), np.concatenate(phases_deg), atol=2e-3)
    expected = [fit.kdp_deg_km(phase_deg) for fit, phase_deg in zip(fits, phases_deg, strict=True)]
    assert_allclose(found.kdp_deg_km(), np.concatenate(expected), atol=2e-3)


def full_ray(kdp_deg_km, *, liquid, implied_share=1.0):
    """A ray with echo at all its gates and a phase without noise. Each knot is the mean of three gates."""
    gate = np.arange(120)
    kdp_deg_km = np.broadcast_to(kdp_deg_km, 120)
    phase_deg = (2 * SPACING_KM * np.cumsum(kdp_deg_km)).reshape(-1, 3).mean(axis=1)
    return Ray(
        gate, np.full(120, liquid), implied_share * kdp_deg_km, np.zeros(120), gate[1::3], phase_deg, np.ones(40)
    )


@pytest.mark.parametrize("implied_share", [0.4, 1, 2.5])
def test_a_narrow_core_keeps_its_true_kdp_whatever_the_offset_of_z(random, implied_share):
    true_deg_km = 0.3 + 6 * np.exp(-(((np.arange(120) - random.uniform(30, 90)) / 6) ** 2))
    found = fitted_by_the_package([full_ray(true_deg_km, liquid=True, implied_share=implied_share)] * 6)
    assert_allclose(found.kdp_deg_km(), np.tile(true_deg_km, 6), atol=0.1)


def test_in_ice_kdp_is_half_the_slope_that_polyfit_finds(random):
    ray = full_ray(random.uniform(0.2, 1.5), liquid=False)
    ray.phase_deg += random.normal(0, 0.2, 40)
    expected = np.polyfit(SPACING_KM * ray.knot_gate, ray.phase_deg, 1)[0] / 2
    # The prior draws the slope toward zero by about 4 %.
    assert_allclose(fitted_by_the_package([ray] * 6).kdp_deg_km()[20:100], expected, rtol=0.05, atol=0.03)


@pytest.mark.xfail(reason="The slope is interpolated on the flattened sweep, from a ray's last knot to the next ray.")
def test_kdp_beyond_the_last_knot_does_not_depend_on_the_next_ray():
    flat, steep = full_ray(0.0, liquid=False), full_ray(1.5, liquid=False)
    assert_allclose(fitted_by_the_package([flat, steep]).kdp_deg_km()[:120], 0, atol=0.01)
