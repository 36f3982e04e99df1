"""From the folded phase to one curve for each ray, against plain loops, `numpy.unwrap` and the true phase."""

from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import circmean

from qcstage.science.gates import Gates
from qcstage.science.phase.knots import make_knots, smooth_gates
from qcstage.science.phase.propagation import unfold

SPACING_KM, GATES_PER_KNOT = 0.25, 3


@pytest.fixture(params=[360, 180], ids="period {}".format)
def period_deg(request):
    return request.param


def folded(angle_deg, period_deg):
    return (angle_deg + period_deg / 2) % period_deg - period_deg / 2


@dataclass
class Knot:
    range_km: float
    phase_deg: float
    weight: float
    implied_deg: float


def knots_of_ray(echo, phase_deg, noise_deg, implied_deg, period_deg):
    """A knot is the weighted mean of a block of gates. Its phase is a mean on the circle, so a fold does no harm."""
    knots = []
    for _, block in groupby(np.flatnonzero(echo), lambda gate: gate // GATES_PER_KNOT):
        gates = list(block)
        weights = 1 / (noise_deg[gates].astype(float) ** 2 + 2**2)
        turn = np.angle(sum(weights * np.exp(2j * np.pi * phase_deg[gates] / period_deg))) / (2 * np.pi)
        knots.append(
            Knot(
                SPACING_KM * fmean(gates, weights), turn * period_deg, sum(weights), fmean(implied_deg[gates], weights)
            )
        )
    return knots


def segments_of_ray(knots, period_deg):
    """The knots are cut at long gaps and at jumps, and unfolded within each segment."""
    # The step up to each knot. There is none up to the first, across a gap, or beyond the last.
    steps_deg = {
        k: folded(knots[k].phase_deg - knots[k - 1].phase_deg, period_deg)
        for k in range(1, len(knots))
        if knots[k].range_km - knots[k - 1].range_km <= 2.5 + SPACING_KM
    }

    def continues(k):
        # A steep step is no jump if the steps on both sides of it are steep in the same direction.
        trend_deg = median([0, steps_deg.get(k - 1, 0), steps_deg.get(k + 1, 0)])
        jump_deg = min(abs(steps_deg[k]), abs(steps_deg[k] - 1.5 * trend_deg))
        return jump_deg <= 20 + 8 * SPACING_KM + 3 * (knots[k].implied_deg - knots[k - 1].implied_deg)

    segments = []
    for k, knot in enumerate(knots):
        if k in steps_deg and continues(k):
            knot.phase_deg = knots[k - 1].phase_deg + steps_deg[k]
            segments[-1].append(knot)
        else:
            segments.append([knot])
    return segments


def mean_knot(knots):
    return Knot(*(fmean(getattr(knot, name) for knot in knots) for name in vars(knots[0])))


def chained(segments, zero_deg, sign, period_deg):
    """The range and the unfolded phase of each knot that belongs to the ray's curve."""
    curve = []
    # The end of the curve so far, its slope there, and the shift that its last segment got.
    end, end_slope, last_shift_deg = Knot(0, 0, 0, 0), 0, 0
    for segment in segments:
        head, tail, is_long = mean_knot(segment[:3]), mean_knot(segment[-3:]), len(segment) >= 10
        head_deg, tail_deg = sign * (head.phase_deg - zero_deg), sign * (tail.phase_deg - zero_deg)
        slope = max(tail_deg - head_deg, 0) / max(tail.range_km - head.range_km, 1) if is_long else 0

        # The jump across the gap must be one that noise, Z or the slopes on both sides can explain.
        noise_deg = (15 if is_long else 7) + 2 / head.weight**0.5
        implied_deg = head.implied_deg - end.implied_deg
        trend_deg = min(slope, end_slope) * (head.range_km - end.range_km)
        most_deg = min(noise_deg + 4 * implied_deg + 1.5 * trend_deg, 15 * len(segment) + 5)

        # Of all folds, the jump takes that nearest to what Z implies. If the system phase gives no credible jump,
        # the segment may share the shifted zero of the segment before it.
        expected_deg = min(implied_deg, period_deg / 4)
        jumps_deg = [
            expected_deg + folded(head_deg + shift_deg - end.phase_deg - expected_deg, period_deg)
            for shift_deg in (0, last_shift_deg)
        ]
        credible_deg = [jump_deg for jump_deg in jumps_deg if -2 * noise_deg <= jump_deg <= most_deg]
        if not credible_deg and not is_long:
            continue
        shift_deg = end.phase_deg + (credible_deg[0] if credible_deg else 0) - head_deg
        curve += [(knot.range_km, sign * (knot.phase_deg - zero_deg) + shift_deg) for knot in segment]
        if len(segment) >= 3:
            end = Knot(tail.range_km, tail_deg + shift_deg, tail.weight, tail.implied_deg)
            end_slope, last_shift_deg = slope, shift_deg
    return curve


@dataclass
class Sweep:
    echo: np.ndarray
    phase_deg: np.ndarray
    noise_deg: np.ndarray
    implied_deg: np.ndarray
    period_deg: float

    def knots(self):
        fields = (each[self.echo].astype(np.float32) for each in (self.phase_deg, self.noise_deg, self.implied_deg))
        return make_knots(Gates.where(self.echo), *fields, period_deg=self.period_deg, spacing_km=SPACING_KM)

    def segments(self, ray):
        fields = (each[ray] for each in (self.echo, self.phase_deg, self.noise_deg, self.implied_deg))
        return segments_of_ray(knots_of_ray(*fields, self.period_deg), self.period_deg)


def rough_sweep(random, echo, period_deg, zero_deg, sign=1):
    """Light and heavy rain, of which Z implies too little or too much, with clutter and with shifts of the zero."""
    n_rays = len(echo)
    rise_deg = np.cumsum(random.uniform(0.5, 1.5, echo.shape) * random.choice([0.05, 0.5, 3, 8], (n_rays, 1)), axis=1)
    noise_deg = random.uniform(1, 5, echo.shape)
    phase_deg = zero_deg[:, None] + sign * rise_deg + random.normal(0, noise_deg)
    for ray in range(n_rays):
        for length in (3, 10, echo.shape[1]):
            start = random.integers(echo.shape[1])
            phase_deg[ray, start : start + length] += random.choice([0, random.uniform(-180, 180)])
    implied_deg = rise_deg * random.choice([0.02, 0.3, 1.5], (n_rays, 1))
    return Sweep(echo, folded(phase_deg, period_deg), noise_deg, implied_deg, period_deg)


def test_knots_are_means_on_the_circle_and_are_unfolded_within_each_segment(random, echo, period_deg):
    sweep = rough_sweep(random, echo, period_deg, random.uniform(-180, 180, len(echo)))
    segments = [(ray, segment) for ray in range(len(echo)) for segment in sweep.segments(ray)]
    found = sweep.knots()
    assert_array_equal(found.segment_sizes, [len(segment) for _, segment in segments])
    assert_array_equal(found.ray[found.segment_starts], [ray for ray, _ in segments])
    for name in ("range_km", "phase_deg", "weight", "implied_deg"):
        expected = [getattr(knot, name) for _, segment in segments for knot in segment]
        assert_allclose(getattr(found, name), expected, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("sign", [1, -1])
def test_segments_are_chained_as_by_a_loop_over_each_ray(random, echo, period_deg, sign):
    zero_deg = random.uniform(-180, 180, len(echo))
    sweep = rough_sweep(random, echo, period_deg, zero_deg, sign)
    expected = [
        (ray, *knot)
        for ray in range(len(echo))
        for knot in chained(sweep.segments(ray), zero_deg[ray], sign, period_deg)
    ]
    found = unfold(sweep.knots(), zero_deg=zero_deg, sign=sign, period_deg=period_deg)
    assert len(expected) < sweep.knots().ray.size
    assert_allclose(np.column_stack([found.ray, found.range_km, found.phase_deg]), expected, atol=1e-3)


def test_unbroken_rain_is_unfolded_as_by_numpy(random, period_deg):
    shape, zero_deg = (6, 300), random.uniform(-180, 180, 6)
    rise_deg = np.cumsum(random.uniform(0, 5, shape), axis=1)
    phase_deg = folded(zero_deg[:, None] + rise_deg + random.normal(0, 2, shape), period_deg)
    sweep = Sweep(np.ones(shape, bool), phase_deg, np.full(shape, 2), rise_deg, period_deg)
    means_deg = circmean(phase_deg.reshape(6, -1, GATES_PER_KNOT), high=period_deg, axis=2)
    expected = np.unwrap(folded(means_deg - zero_deg[:, None], period_deg), period=period_deg)
    found = unfold(sweep.knots(), zero_deg=zero_deg, sign=1, period_deg=period_deg)
    assert expected[:, -1].min() > 1.5 * period_deg
    assert_allclose(found.phase_deg, expected.ravel(), atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_true_phase_comes_back_across_gaps_and_folds(random, echo, period_deg, sign):
    """The phase rises by 2° at each gate with an echo, and starts shortly before the fold."""
    true_deg, zero_deg = 2.0 * np.cumsum(echo, axis=1), np.full(len(echo), sign * (period_deg / 2 - 10))
    phase_deg = folded(zero_deg[:, None] + sign * true_deg + random.normal(0, 1, echo.shape), period_deg)
    knots = Sweep(echo, phase_deg, np.ones(echo.shape), true_deg, period_deg).knots()
    found = unfold(knots, zero_deg=zero_deg, sign=sign, period_deg=period_deg)
    assert found.ray.size > 0.9 * knots.ray.size
    # Here the implied phase is the true one. The limit is four times the noise of a knot that has only one gate.
    assert_allclose(found.phase_deg, found.implied_deg, atol=4)


def test_a_sweep_without_echo_has_no_knots():
    knots = Sweep(np.zeros((4, 10), bool), *np.zeros((3, 4, 10)), 360).knots()
    assert unfold(knots, zero_deg=np.zeros(4), sign=1, period_deg=360).phase_deg.size == 0


def test_smooth_gates_lie_where_three_quarters_of_the_steps_are_small(random, echo, period_deg):
    first_ray, half_width = random.integers(len(echo)), 4
    phase_deg = folded(
        period_deg / 2 + random.normal(0, random.choice([3, 12, 60], (len(echo), 1)), echo.shape), period_deg
    )
    # The windows run on from one ray into the next. So this loop goes over one list of all gates.
    places, steps_deg = [], []
    for ray in np.roll(range(len(echo)), -first_ray):
        before = None
        for gate in np.flatnonzero(echo[ray]):
            near = before is not None and gate - before <= 3
            step_deg = abs(folded(phase_deg[ray, gate] - phase_deg[ray, before], period_deg)) if near else np.inf
            places.append((ray, gate))
            steps_deg.append(step_deg if step_deg < 20 + 8 * SPACING_KM else None)
            before = gate

    def around(values, k):
        return values[max(k - half_width, 0) : k + half_width + 1]

    small_deg = [[each for each in around(steps_deg, k) if each is not None] for k in range(len(places))]
    is_core = [len(each) >= 0.75 * (2 * half_width + 1) for each in small_deg]
    smooth, mean_step_deg = np.zeros(echo.shape, bool), np.zeros(echo.shape)
    for k, place in enumerate(places):
        has_partner = any(each is not None for each in steps_deg[k : k + 2])
        smooth[place], mean_step_deg[place] = has_partner and any(around(is_core, k)), fmean(small_deg[k] or [0])
    found = smooth_gates(
        Gates.where(echo),
        phase_deg[echo],
        period_deg=period_deg,
        spacing_km=SPACING_KM,
        max_step_deg=np.full(echo.sum(), 20),
        first_ray=first_ray,
    )
    assert_array_equal(found[0], smooth[echo])
    assert_allclose(found[1], mean_step_deg[echo], atol=1e-4)
