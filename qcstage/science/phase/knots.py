"""From the measured differential phase to knots: means over short blocks of weather gates."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    cumsum_in_runs,
    run_lengths,
    run_starts,
    to_linear,
    window_sum,
    wrap,
)
from qcstage.science.echo_limits import HAIL_DBZ
from qcstage.science.gates import Gates

# The KDP that Z implies is this factor times Z to this power, over the wavelength in cm. Weaker Z counts as the least.
# Judgement: it only says where a rise belongs, so a factor of three is near enough.
_KDP_FACTOR_DEG_CM_PER_KM, _KDP_EXPONENT, _LEAST_DBZ = 1.2e-3, 0.8, -10

# Judgement: Z implies the rise to a factor of three or so, and less well if it is miscalibrated.
MOST_RISE_PER_IMPLIED = 8.0

# The phase is smooth if this share of the steps in a window is small. A step may span this many gates.
# Judgement: the phase of noise and clutter jumps at most gates, and that of weather at few.
_TEXTURE_WINDOW_KM, _LEAST_HALF_WINDOW_GATES, _MOST_HALF_WINDOW_GATES = 1.5, 4, 30
_SMOOTH_SHARE, _LONGEST_STEP_GATES = 0.75, 3
# Heavy rain may add this slope to a step.
_STEEP_DEG_PER_KM = 8.0

# Judgement: a knot is shorter than a core is wide, and no gate's phase is much surer than this floor.
KNOT_SPACING_KM, _NOISE_FLOOR_DEG = 0.6, 2.0
# A knot's number of gates is rounded up rather than down.
_ROUNDING_UP_GATES = 0.2

# A segment ends at a gap, or at a jump beyond these multiples of the steps beside it and of what Z implies.
# Judgement: across a longer gap or a larger jump, the phase can't be unfolded safely.
_SEGMENT_GAP_KM, _SEGMENT_JUMP_DEG = 2.5, 20.0
_JUMP_PER_TREND, _JUMP_PER_IMPLIED = 1.5, 3

# The receiver's transient is steep within the first distance, and has settled within the second.
# Judgement: rain can't turn the phase of all rays so fast without the Z to match.
_TRANSIENT_START_KM, _TRANSIENT_KM = 4, 10
_TRANSIENT_DEG_PER_KM, _SETTLED_DEG_PER_KM = 4.0, 1.0
# Each km needs this many steps, and the range at which the phase has settled is lengthened by this factor.
_FEWEST_TRANSIENT_STEPS, _TRANSIENT_TAIL = 8, 1.3


@dataclass(frozen=True, eq=False)
class Knots:
    """Mean phases along the rays. A segment is an unbroken run of them, unfolded within itself."""

    ray: IntArray
    range_km: FloatArray
    phase_deg: FloatArray
    weight: FloatArray
    implied_deg: FloatArray
    """The rise that the ray's Z suggests up to here."""
    segment_starts: IntArray

    @property
    def segment_sizes(self) -> IntArray:
        """The number of knots in each segment."""
        return run_lengths(self.segment_starts, self.ray.size)

    def mean_of(self, values: FloatArray, first: IntArray, count: IntArray) -> FloatArray:
        """The mean of ``count`` values from each ``first`` on."""
        total = np.concatenate([[0.0], np.cumsum(values, dtype=np.float64)])
        return np.asarray((total[first + count] - total[first]) / count)


def implied_phidp_deg(gates: Gates, dbz: FloatArray, spacing_km: float, wavelength_cm: float) -> FloatArray:
    """Return the two-way phase that rain of this Z would build up along each ray.

    KDP is taken as 1.2e-3 Z^0.8 / λ in deg/km, which is right to a factor of about three. The result only says
    where along a ray a measured rise belongs, and whether a jump is credible. It never sets the size of a
    correction.
    """
    weighted_dbz = _KDP_EXPONENT * np.fmin(np.fmax(dbz, _LEAST_DBZ), HAIL_DBZ)
    kdp_deg_per_km = to_linear(weighted_dbz) * (_KDP_FACTOR_DEG_CM_PER_KM / wavelength_cm) + 1e-3
    return gates.accumulate(bridged(gates, kdp_deg_per_km) * (2 * spacing_km))


def bridged(gates: Gates, kdp_deg_per_km: FloatArray) -> FloatArray:
    """Return each gate's KDP plus that of the hole in front of it.

    The hole may be censored rain, which is taken to be as heavy as its lighter edge.
    """
    steps = kdp_deg_per_km.copy()
    steps[1:] += np.minimum(kdp_deg_per_km[1:], kdp_deg_per_km[:-1]) * (np.diff(gates.index) - 1).astype(np.float32)
    steps[gates.starts] = kdp_deg_per_km[gates.starts]
    return steps


def smooth_gates(
    gates: Gates,
    phase_deg: FloatArray,
    *,
    period_deg: float,
    spacing_km: float,
    max_step_deg: FloatArray,
    first_ray: int,
) -> tuple[BoolArray, FloatArray]:
    """Return which gates lie in a stretch of smooth phase, and the mean step of the phase around each, in degrees.

    A stretch is smooth if three quarters of the steps between neighbouring gates within 1.5 km are small.

    Args:
        gates: The gates that could be weather.
        phase_deg: The measured phase, still folded.
        period_deg: The period at which it folds.
        spacing_km: The length of a gate.
        max_step_deg: For each gate, the largest step that noise can explain.
        first_ray: The windows run on from one ray into the next, from this ray round to the one before it.
    """

    def around(values: FloatArray) -> FloatArray:
        first = int(gates.bounds[first_ray])
        return np.roll(window_sum(np.roll(values, -first), half_width), first)

    half_width = int(
        np.clip(round(_TEXTURE_WINDOW_KM / spacing_km / 2), _LEAST_HALF_WINDOW_GATES, _MOST_HALF_WINDOW_GATES)
    )
    step_deg = np.zeros(gates.size, np.float32)
    step_deg[1:] = np.abs(wrap(np.diff(phase_deg), period_deg))
    joined = step_deg < max_step_deg + _STEEP_DEG_PER_KM * spacing_km
    joined[1:] &= np.diff(gates.index) <= _LONGEST_STEP_GATES
    joined[gates.starts] = False
    joins = around(joined.view(np.uint8))
    core = joins >= _SMOOTH_SHARE * (2 * half_width + 1)
    has_partner = joined.copy()
    has_partner[:-1] |= joined[1:]
    smooth = has_partner & (around(core.view(np.uint8)) > 0)
    return smooth, around(step_deg * joined) / np.maximum(joins, 1)


def make_knots(
    gates: Gates,
    phase_deg: FloatArray,
    noise_deg: FloatArray,
    implied_deg: FloatArray,
    *,
    period_deg: float,
    spacing_km: float,
) -> Knots:
    """Return the circular means of the phase over blocks of about 0.6 km, unfolded within each segment.

    Args:
        gates: The weather gates.
        phase_deg: The measured phase, still folded.
        noise_deg: The phase's noise at each gate. A gate's weight falls with its square.
        implied_deg: From ``implied_phidp_deg``.
        period_deg: The period at which the phase folds.
        spacing_km: The length of a gate.
    """
    gates_per_knot = max(1, round(KNOT_SPACING_KM / spacing_km + _ROUNDING_UP_GATES))
    starts = run_starts(gates.index - gates.gate + gates.gate // gates_per_knot)
    if not starts.size:
        empty = np.zeros(0, np.float32)
        return Knots(starts, empty, empty, empty, empty, starts)
    weight = 1 / (noise_deg**2 + _NOISE_FLOOR_DEG**2)
    angle = phase_deg * (2 * np.pi / period_deg)
    total = np.add.reduceat(weight, starts)
    sine, cosine, gate, implied = (
        np.add.reduceat(weight * values, starts) / total
        for values in (np.sin(angle), np.cos(angle), gates.gate.astype(np.float32), implied_deg)
    )
    ray, range_km = gates.ray[starts].astype(np.int32), gate * spacing_km
    mean_deg = np.arctan2(sine, cosine) * (period_deg / (2 * np.pi))

    step_deg = wrap(np.diff(mean_deg, prepend=np.float32(0)), period_deg)
    apart = (np.diff(range_km) > _SEGMENT_GAP_KM + spacing_km) | (np.diff(ray) != 0)
    # In a core, attenuated Z implies too little; there a step is judged by those on either side.
    around_deg = np.pad(step_deg[1:] * ~apart, 1)
    trend_deg = np.clip(0, np.minimum(around_deg[:-2], around_deg[2:]), np.maximum(around_deg[:-2], around_deg[2:]))
    jump_deg = np.minimum(np.abs(step_deg[1:]), np.abs(step_deg[1:] - _JUMP_PER_TREND * trend_deg))
    breaks = apart | (
        jump_deg > _SEGMENT_JUMP_DEG + _STEEP_DEG_PER_KM * spacing_km + _JUMP_PER_IMPLIED * np.diff(implied)
    )
    segment_starts = np.flatnonzero(np.concatenate([[True], breaks]))
    step_deg[segment_starts] = mean_deg[segment_starts]
    unfolded_deg = cumsum_in_runs(step_deg, segment_starts).astype(np.float32)
    return Knots(ray, range_km, unfolded_deg, total, implied, segment_starts)


def transient_km(knots: Knots) -> float:
    """How far out the phase of all rays climbs or falls with no rain to explain it, or zero.

    Some receivers take several km to recover from the pulse, and turn the phase by 100° as they do.
    """
    continues = knots.range_km[:-1] < _TRANSIENT_KM + 1
    continues[knots.segment_starts[1:] - 1] = False
    step = np.flatnonzero(continues)
    kilometre, length_km = knots.range_km[step].astype(int), knots.range_km[step + 1] - knots.range_km[step]
    slope, implied = (
        (values_deg[step + 1] - values_deg[step]) / length_km for values_deg in (knots.phase_deg, knots.implied_deg)
    )

    def excess_deg_per_km(at: int) -> float:
        if np.count_nonzero(here := kilometre == at) < _FEWEST_TRANSIENT_STEPS:
            return math.nan
        return float(abs(np.median(slope[here])) - MOST_RISE_PER_IMPLIED * np.median(implied[here]))

    steep = [at for at in range(_TRANSIENT_START_KM) if excess_deg_per_km(at) > _TRANSIENT_DEG_PER_KM]
    beyond = range(steep[-1] + 1, _TRANSIENT_KM + 1) if steep else ()
    return _TRANSIENT_TAIL * next((at for at in beyond if excess_deg_per_km(at) < _SETTLED_DEG_PER_KM), 0)
