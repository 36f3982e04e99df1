"""From knots to the propagation phase: a curve that starts at zero and never falls."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, run_lengths, run_starts, running_median, wrap
from qcstage.science.gates import Gates
from qcstage.science.phase.knots import MOST_RISE_PER_IMPLIED, Knots
from qcstage.science.phase.system_phase import RayStarts

# The ripple is a running median over this many rays, whose Z implies less than this phase where they start.
# Judgement: radomes and rotary joints change the phase slowly with azimuth, and a smaller ripple is noise.
_RIPPLE_RAYS, _LIGHT_START_DEG, _RIPPLE_NOISE_DEG = 31, 1.5, 1.0

# The knots that give the phase at a segment's end, and the fewest of a long segment.
# Judgement: clutter seldom has a smooth phase over 6 km, so a long segment may jump further than a short one.
_EDGE_KNOTS, _LONG_SEGMENT_KNOTS = 3, 10
_SHORT_JUMP_DEG, _LONG_JUMP_DEG = 7.0, 15.0
# The noise of the segment's first knots adds this many standard errors to that.
_JUMP_SIGMAS = 2

# A segment may jump up by these multiples of what Z and the slopes beside the gap imply, and down by this many noises.
# Judgement: the rain in a gap is known only roughly, and the true phase never falls.
_JUMP_PER_IMPLIED, _JUMP_PER_TREND, _FALL_PER_NOISE = 4.0, 1.5, 2

# Judgement: a large jump needs many knots to bear it out.
_JUMP_DEG_PER_KNOT, _SPECK_JUMP_DEG = 15.0, 5

# Judgement: a median over seven knots takes out spikes and bumps of backscatter phase up to about 2 km long.
_MEDIAN_HALF_WIDTH_KNOTS = 3

# A ray may rise by this multiple of its neighbours' rise, and by this much more.
# Judgement: rain is wider than one ray, and clutter often is not.
_RISE_PER_NEIGHBOUR, _RISE_MARGIN_DEG = 1.3, 0.5


def isotonic_by_ray(values: FloatArray, weights: FloatArray, ray: IntArray) -> FloatArray:
    """The weighted least-squares curve that never falls within a ray (pool adjacent violators).

    Equal to ``scipy.optimize.isotonic_regression`` ray by ray. Importing that takes longer than
    correcting a volume, so all rays are pooled together here.
    """
    # Running sums give any pool's mean from its two edges.
    weight, total = (
        np.append(0, np.cumsum(terms, dtype=np.float64)) for terms in (weights, values * weights.astype(np.float64))
    )
    edges, parts_rays = np.arange(values.size + 1), np.ones(values.size + 1, bool)
    parts_rays[1:-1] = ray[1:] != ray[:-1]
    while True:
        mean = np.diff(total) / np.diff(weight)
        stays = parts_rays.copy()
        stays[1:-1] |= mean[1:] > mean[:-1]
        if stays.all():
            return np.repeat(mean, np.diff(edges))
        kept = np.flatnonzero(stays)
        edges, weight, total, parts_rays = edges[kept], weight[kept], total[kept], parts_rays[kept]


def ripple_deg(
    starts: RayStarts, *, system_deg: float, slope: float, period_deg: float, n_rays: int, first_ray: int
) -> FloatArray:
    """Return for each ray how far its own zero lies above the system phase. Radomes and rotary joints cause this.

    It is a running median over 31 rays that start in light rain.

    Args:
        starts: The phase where the rain starts on each ray.
        system_deg: The volume's system phase.
        slope: From ``rise_per_implied``.
        period_deg: The period at which the phase folds.
        n_rays: The number of rays in the sweep.
        first_ray: The median runs from this ray, round to the one before it.
    """
    light = starts.implied_deg + starts.implied_step_deg < _LIGHT_START_DEG
    if light.sum() < _RIPPLE_RAYS:
        return np.zeros(n_rays)
    off_deg = wrap(starts.taken_back_deg(slope)[light] - system_deg, period_deg)
    place = (starts.ray[light] - first_ray) % n_rays
    order = np.argsort(place)
    padded = np.pad(off_deg[order], _RIPPLE_RAYS // 2, mode="reflect")
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, _RIPPLE_RAYS))
    local_deg = windows[:, _RIPPLE_RAYS // 2]
    # Shrunk by its noise, so that a radar without ripple keeps one system phase.
    local_deg = local_deg * local_deg**2 / (local_deg**2 + _RIPPLE_NOISE_DEG**2)
    return np.asarray(np.interp((np.arange(n_rays) - first_ray) % n_rays, place[order], local_deg))


def chain_segments(knots: Knots, phase_deg: FloatArray, period_deg: float, n_rays: int) -> FloatArray:
    """Each segment's shift onto its ray's unfolded curve, or NaN for one that does not belong.

    A segment joins if the rain before it can explain its jump. A long one that can't (second trip,
    or a shifted zero) gives its own rise but not the jump. A short one is clutter.
    """
    first, size = knots.segment_starts, knots.segment_sizes
    last, edge, ray = first + size - 1, np.minimum(size, _EDGE_KNOTS), knots.ray[first]
    head_deg, tail_deg = (knots.mean_of(phase_deg, at, edge) for at in (first, last + 1 - edge))
    head_implied, tail_implied = (knots.mean_of(knots.implied_deg, at, edge) for at in (first, last + 1 - edge))
    head_km, tail_km = (knots.mean_of(knots.range_km, at, edge) for at in (first, last + 1 - edge))
    long = size >= _LONG_SEGMENT_KNOTS
    slope_deg_per_km = long * np.maximum(tail_deg - head_deg, 0) / np.maximum(tail_km - head_km, 1)
    noise_deg = np.where(long, _LONG_JUMP_DEG, _SHORT_JUMP_DEG) + _JUMP_SIGMAS / np.sqrt(
        knots.mean_of(knots.weight, first, edge)
    )

    ray_starts = run_starts(ray)
    rank = np.arange(first.size) - np.repeat(ray_starts, run_lengths(ray_starts, first.size))
    level_deg, level_implied, level_km, level_slope, rebase_deg = np.zeros((5, n_rays))
    shift_deg = np.full(first.size, np.nan)
    for place in range(int(rank.max()) + 1):
        now = np.flatnonzero(rank == place)
        on = ray[now]
        implied_deg = head_implied[now] - level_implied[on]
        trend_deg = np.minimum(slope_deg_per_km[now], level_slope[on]) * (head_km[now] - level_km[on])
        most_deg = noise_deg[now] + _JUMP_PER_IMPLIED * implied_deg + _JUMP_PER_TREND * trend_deg
        centre_deg = np.minimum(implied_deg, period_deg / 4)
        jump_deg = np.where(long[now], 0.0, np.nan)
        for frame_deg in (rebase_deg[on], 0.0):
            trial_deg = centre_deg + wrap(head_deg[now] + frame_deg - level_deg[on] - centre_deg, period_deg)
            fits = (trial_deg >= -_FALL_PER_NOISE * noise_deg[now]) & (
                trial_deg <= np.minimum(most_deg, _JUMP_DEG_PER_KNOT * size[now] + _SPECK_JUMP_DEG)
            )
            jump_deg = np.where(fits, trial_deg, jump_deg)
        shift_deg[now] = level_deg[on] + jump_deg - head_deg[now]
        # A speck is kept if it fits, but is no measure for what follows.
        firm = np.isfinite(jump_deg) & (size[now] >= _EDGE_KNOTS)
        now, on = now[firm], on[firm]
        level_deg[on], rebase_deg[on] = tail_deg[now] + shift_deg[now], shift_deg[now]
        level_implied[on], level_km[on], level_slope[on] = (tail_implied[now], tail_km[now], slope_deg_per_km[now])
    return np.repeat(shift_deg, size)


def despike(phase_deg: FloatArray, ray: IntArray) -> FloatArray:
    """A running median along each ray, from zero at its start.

    The far end follows Tukey's (1977) rule, so that a steep last stretch stays and a stray last knot goes.
    """
    half = _MEDIAN_HALF_WIDTH_KNOTS
    starts = run_starts(ray)
    sizes = run_lengths(starts, ray.size)
    place = np.arange(ray.size) + np.repeat(2 * half * np.arange(starts.size) + half, sizes)
    padded = np.zeros(ray.size + 2 * half * starts.size, np.float32)
    padded[place] = phase_deg
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1)
    end = place[starts + sizes - 1]
    near, far = (
        np.sort(windows[np.maximum(end - back, place[starts] - half - 1).clip(0)][:, : 2 * half - 1])[:, half - 1]
        for back in (2 * half - 2, 3 * half - 2)
    )
    reach = np.where(sizes > 2 * half, near + np.maximum(near - far, 0), near)
    end_deg = np.clip(padded[end], near, reach)
    for beyond in range(half + 1):
        padded[end + beyond] = end_deg
    return np.asarray(running_median(padded, half)[place - half])


def _credible_deg(curve_deg: FloatArray, implied_deg: FloatArray, ray: IntArray, n_rays: int) -> FloatArray:
    """The most that each ray may rise: what its Z allows, or what two rays on one side of it show too."""
    if n_rays < 5:
        return np.full(n_rays, np.inf)
    total_deg, allowed_deg = np.zeros((2, n_rays))
    total_deg[ray], allowed_deg[ray] = curve_deg, MOST_RISE_PER_IMPLIED * implied_deg
    padded = np.pad(total_deg, 2, mode="wrap")
    beside_deg = np.maximum(np.minimum(padded[:-4], padded[1:-3]), np.minimum(padded[3:-1], padded[4:]))
    return np.asarray(np.maximum(allowed_deg, _RISE_PER_NEIGHBOUR * beside_deg) + _RISE_MARGIN_DEG)


@dataclass(frozen=True, eq=False)
class UnfoldedPhase:
    """The knots that belong to their ray's curve: unfolded, rising through rain, and less the system phase."""

    ray: IntArray
    range_km: FloatArray
    phase_deg: FloatArray
    weight: FloatArray
    implied_deg: FloatArray


def unfold(knots: Knots, *, zero_deg: FloatArray, sign: int, period_deg: float) -> UnfoldedPhase:
    """Return the knots on one curve for each ray.

    Args:
        knots: From ``make_knots``.
        zero_deg: The system phase of each ray.
        sign: -1 if the measured phase falls through rain, and 1 otherwise.
        period_deg: The period at which the phase folds.
    """
    phase_deg = sign * (knots.phase_deg - zero_deg[knots.ray])
    if phase_deg.size:
        phase_deg += chain_segments(knots, phase_deg, period_deg, zero_deg.size)
    kept = np.isfinite(phase_deg)
    return UnfoldedPhase(
        *(values[kept] for values in (knots.ray, knots.range_km, phase_deg, knots.weight, knots.implied_deg))
    )


def rising_curve_deg(knots: UnfoldedPhase, smooth_deg: FloatArray, n_rays: int) -> FloatArray:
    """Return the nearest curve to a smoothed phase that starts at zero, never falls, and rises credibly."""
    curve_deg = np.maximum(isotonic_by_ray(smooth_deg, knots.weight, knots.ray), 0)
    return np.asarray(np.minimum(curve_deg, _credible_deg(curve_deg, knots.implied_deg, knots.ray, n_rays)[knots.ray]))


def delta_phidp_at_gates(gates: Gates, implied_deg: FloatArray, liquid: BoolArray, knots: UnfoldedPhase) -> FloatArray:
    """Return ΔΦ, the two-way propagation phase at each gate. It starts at zero and never falls.

    The knots are filtered with a running median, and fitted by isotonic regression.

    Args:
        gates: The weather gates.
        implied_deg: From ``implied_phidp_deg``. Between knots, the rise is shared out in proportion to it.
        liquid: The phase grows only at gates where this is True.
        knots: From ``unfold``.
    """
    if not knots.ray.size:
        return np.zeros(gates.size, np.float32)
    curve_deg = rising_curve_deg(knots, despike(knots.phase_deg, knots.ray), gates.shape[0])
    return curve_at_gates(gates, implied_deg, liquid, knots.ray, knots.implied_deg, curve_deg)


def curve_at_gates(
    gates: Gates,
    implied_deg: FloatArray,
    liquid: BoolArray,
    ray: IntArray,
    knot_implied_deg: FloatArray,
    curve_deg: FloatArray,
) -> FloatArray:
    """Return a rising curve at the gates, from its values at the knots. It grows only where ``liquid`` is True.

    Args:
        gates: The weather gates.
        implied_deg: The phase that the rain implies up to each gate.
        liquid: At each gate.
        ray: The ray of each knot.
        knot_implied_deg: The phase that the rain implies up to each knot.
        curve_deg: The curve at each knot.
    """
    # Between knots the rise goes where Z says that the rain is. All rays lie end to end on one axis.
    span = float(implied_deg.max()) + 2
    starts = run_starts(ray)
    ends = np.append(starts[1:], ray.size)
    at = np.concatenate([ends, starts])
    path = np.insert(
        ray * span + knot_implied_deg, at, np.concatenate([(ray[starts] + 1) * span - 1, ray[starts] * span])
    )
    curve_deg = np.insert(curve_deg, at, np.concatenate([curve_deg[ends - 1], np.zeros(starts.size)]))
    has_knots = np.zeros(gates.shape[0], bool)
    has_knots[ray[starts]] = True
    delta_phidp_deg = np.interp(gates.ray * span + implied_deg, path, curve_deg).astype(np.float32)
    return gates.accumulate(np.maximum(gates.steps(delta_phidp_deg), 0) * (liquid & gates.per_gate(has_knots)))
