"""The sign and the system phase of a volume, from the knots of all its sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, run_starts, weighted_quantile, wrap
from qcstage.science.phase.knots import Knots

# The knots that give the phase where a ray's rain starts, their noise, and their error for each degree that Z implies.
# Judgement: a few knots average the noise out before much phase builds up. Z implies that phase to a factor of three.
_START_KNOTS, _START_NOISE_DEG, _ERROR_PER_IMPLIED = 4, 1.5, 3

# The noise of a segment's rise, and how many times that the phase must fall to count as reversed.
# Judgement: nearly every radar's phase rises, so only a clear fall reverses the sign.
_SEGMENT_NOISE_DEG, _REVERSED_SIGMAS = 4.0, 3

# Judgement: a ray whose start implies more phase than this gains no more weight, so that no single core decides.
_FULL_WEIGHT_DEG = 3

# The measured rise over the implied one exceeds 1 by at most this, and by less as this percentile of the implied grows.
# Judgement: where Z implies next to no rise, the ratio is noise, and it must not carry far.
_MOST_EXCESS_RATIO, _IMPLIED_PERCENTILE, _EXCESS_FALL_PER_DEG = 30, 90, 10

# Judgement: rays that start in rain agree within this, while clutter and second-trip echoes lie anywhere.
_AGREEMENT_DEG = 12.0


@dataclass(frozen=True, eq=False)
class RayStarts:
    """The first long segment of each ray: its first few knots, and the change to the next few."""

    ray: IntArray
    phase_deg: FloatArray
    implied_deg: FloatArray
    step_deg: FloatArray
    implied_step_deg: FloatArray

    def taken_back_deg(self, rise_per_implied: float) -> FloatArray:
        """The phase where the rain starts."""
        return self.phase_deg - rise_per_implied * self.implied_deg

    def weight(self) -> FloatArray:
        """Light rain counts most: it has little rise to take back, and no backscatter phase."""
        return np.asarray(
            1
            / (
                _START_NOISE_DEG**2
                + (_ERROR_PER_IMPLIED * self.implied_deg) ** 2
                + (_ERROR_PER_IMPLIED * self.implied_step_deg) ** 2
            )
        )


@dataclass(frozen=True, eq=False)
class SweepSurvey:
    """The little that a volume needs to keep of a sweep's knots."""

    starts: RayStarts
    delta_phidp_deg: FloatArray
    """Of each long segment."""
    implied_phidp_deg: FloatArray
    rain_phidp_deg: FloatArray
    """Of the part of each long segment that lies below the freezing level."""
    rain_implied_deg: FloatArray


def survey(knots: Knots, rain_ends_km: FloatArray) -> SweepSurvey:
    """Return where each ray's phase starts, and the measured and implied rise of each segment of 8 knots or more.

    Args:
        knots: From ``make_knots``.
        rain_ends_km: How far from its first gate each ray reaches the freezing level.
    """
    sizes = knots.segment_sizes
    long = sizes >= 2 * _START_KNOTS
    first, size = knots.segment_starts[long], sizes[long]
    count = np.full(first.size, _START_KNOTS)
    phase, implied = (
        [knots.mean_of(values, at, count) for at in (first, first + count, first + size - count)]
        for values in (knots.phase_deg, knots.implied_deg)
    )
    nearest = run_starts(knots.ray[first])
    starts = RayStarts(
        knots.ray[first][nearest],
        phase[0][nearest],
        implied[0][nearest],
        (phase[1] - phase[0])[nearest],
        (implied[1] - implied[0])[nearest],
    )
    n_in_rain = np.rint(size * knots.mean_of(knots.range_km < rain_ends_km[knots.ray], first, size)).astype(int)
    last = first + np.maximum(n_in_rain - count, 0)
    in_rain = (
        knots.mean_of(knots.phase_deg, last, count) - phase[0],
        knots.mean_of(knots.implied_deg, last, count) - implied[0],
    )
    return SweepSurvey(starts, phase[2] - phase[0], implied[2] - implied[0], *in_rain)


def find_sign(surveys: Sequence[SweepSurvey]) -> int:
    """Return -1 if the phase falls through rain by more than three times its noise, and 1 otherwise.

    Ice has no say, since crystals that stand upright make the phase fall.
    """
    delta_phidp_deg = np.concatenate([sweep.rain_phidp_deg for sweep in surveys])
    weight = np.concatenate([sweep.rain_implied_deg for sweep in surveys])
    return -1 if delta_phidp_deg @ weight < -_REVERSED_SIGMAS * _SEGMENT_NOISE_DEG * np.linalg.norm(weight) else 1


def rise_per_implied(surveys: Sequence[SweepSurvey], sign: int) -> float:
    """The measured rise per degree that Z implies, where the rain starts. Negative if reversed."""
    step_deg = np.concatenate([sweep.starts.step_deg for sweep in surveys])
    implied_deg = np.concatenate([sweep.starts.implied_step_deg for sweep in surveys])
    if not step_deg.size:
        return 0.0
    ratio = weighted_quantile(
        sign * step_deg / np.maximum(implied_deg, 1e-3), np.minimum(implied_deg, _FULL_WEIGHT_DEG) ** 2
    )
    most = 1 + _MOST_EXCESS_RATIO / (1 + np.percentile(implied_deg, _IMPLIED_PERCENTILE) * _EXCESS_FALL_PER_DEG)
    return sign * float(np.clip(ratio, 0, most))


def find_system_phase(surveys: Sequence[SweepSurvey], slope: float, period_deg: float) -> tuple[float, int, float]:
    """The system phase, how many rays agree on it, and their share of the weight of all rays.

    The fullest sector of the circle is found first, so that clutter and second-trip echoes
    can't pull the mean.
    """
    start_deg = np.concatenate([sweep.starts.taken_back_deg(slope) for sweep in surveys])
    weight = np.concatenate([sweep.starts.weight() for sweep in surveys])
    if not start_deg.size:
        return 0.0, 0, 0.0
    trials_deg = np.arange(0, period_deg, _AGREEMENT_DEG / 4) + start_deg[weight.argmax()]
    support = (np.abs(wrap(start_deg - trials_deg[:, None], period_deg)) < _AGREEMENT_DEG) @ weight
    centre_deg = float(trials_deg[support.argmax()])
    for _ in range(2):
        off_deg = wrap(start_deg - centre_deg, period_deg)
        near = np.abs(off_deg) < _AGREEMENT_DEG
        centre_deg += weighted_quantile(off_deg[near], weight[near])
    return centre_deg, int(near.sum()), float(weight[near].sum() / weight.sum())
