"""A Kalman filter over daily estimates of one offset, which tells a step from an outlier.

The state is the offset, its slope with temperature, and each source's constant bias. A day's
surprise may be a step of the offset or an outlier, so a few hypotheses of the past are kept
side by side, each with its likelihood, until later days decide.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray

# The size of a day's step, in usual steps, and its chance.
_STEPS = ((0.0, 1.0), (1.0, 0.02), (4.0, 0.002))
_OUTLIER_CHANCE = 0.02
# However far out an outlier is, it is no less likely than this.
_LEAST_OUTLIER_LOG_DENSITY = -5.0
_HYPOTHESES = 3
_NEGLIGIBLE_LOG_ODDS = 7.0


@dataclass(frozen=True)
class Scales:
    """Standard deviations in dB."""

    drift: float
    """In a day."""
    step: float
    outlier: float
    bias: float
    slope_per_c: float


@dataclass(frozen=True)
class Reading:
    source: int
    value_db: float
    stderr_db: float
    anomaly_c: float
    """The temperature less any fixed one."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    state: FloatArray
    covariance: FloatArray
    shares: FloatArray
    """Of each source in the offset."""
    log_odds: float = 0.0
    rejected: tuple[int, ...] = ()
    """The sources that were outliers on the latest day."""

    @property
    def biases_db(self) -> FloatArray:
        """What each source reads more than the anchor."""
        return self.state[2:]


class Filter:
    def __init__(self, scales: Scales, n_sources: int, anchor: int) -> None:
        self._scales = scales
        spread = np.array([10 * scales.outlier, scales.slope_per_c, *[scales.bias] * n_sources])
        spread[2 + anchor] = 0
        self._hypotheses = [Hypothesis(np.zeros(spread.size), np.diag(spread**2), np.zeros(n_sources))]

    @property
    def best(self) -> Hypothesis:
        """The likeliest hypothesis."""
        return self._hypotheses[0]

    def advance(self, readings: Sequence[Reading]) -> None:
        """Move on by one day, and take in that day's readings."""
        hypotheses = []
        for hypothesis in self._hypotheses:
            for size, chance in _STEPS if readings else _STEPS[:1]:
                hypotheses.append(self._updated(hypothesis, size * self._scales.step, math.log(chance), readings))
        hypotheses.sort(key=lambda each: -each.log_odds)
        self._hypotheses = hypotheses[:1]
        for hypothesis in hypotheses[1:]:
            distinct = all(
                abs(hypothesis.state[0] - each.state[0]) > 4 * self._scales.drift for each in self._hypotheses
            )
            if (
                distinct
                and hypothesis.log_odds > hypotheses[0].log_odds - _NEGLIGIBLE_LOG_ODDS
                and len(self._hypotheses) < _HYPOTHESES
            ):
                self._hypotheses.append(hypothesis)

    def _updated(
        self, hypothesis: Hypothesis, step_db: float, log_chance: float, readings: Sequence[Reading]
    ) -> Hypothesis:
        state, covariance, shares = hypothesis.state, hypothesis.covariance.copy(), hypothesis.shares
        covariance[0, 0] += self._scales.drift**2 + step_db**2
        log_odds, rejected = hypothesis.log_odds + log_chance, []
        for reading in readings:
            sees = np.zeros(state.size)
            sees[[0, 1, 2 + reading.source]] = 1, reading.anomaly_c, 1
            spread, surprise_db = covariance @ sees, reading.value_db - float(sees @ state)
            variance = float(sees @ spread) + reading.stderr_db**2
            sound = _log_density(surprise_db, variance)
            outlier = math.log(_OUTLIER_CHANCE) + max(
                _log_density(surprise_db, variance + self._scales.outlier**2), _LEAST_OUTLIER_LOG_DENSITY
            )
            log_odds += max(sound, outlier)
            if outlier > sound:
                rejected.append(reading.source)
                continue
            gain = spread / variance
            state, covariance = state + gain * surprise_db, covariance - np.outer(gain, spread)
            share = min(max(gain[0] + gain[1] * reading.anomaly_c, 0.0), 1.0)
            shares = shares * (1 - share)
            shares[reading.source] += share
        return Hypothesis(state, covariance, shares, log_odds, tuple(rejected))

    def offset_db(self, anomaly_c: float) -> tuple[float, float]:
        """Return the likeliest offset at a temperature, and a standard error that covers the other hypotheses."""
        sees = np.array([1, anomaly_c])
        values_db = np.array([each.state[:2] @ sees for each in self._hypotheses])
        odds = np.exp([each.log_odds - self.best.log_odds for each in self._hypotheses])
        variance = sees @ self.best.covariance[:2, :2] @ sees + odds @ (values_db - values_db[0]) ** 2 / odds.sum()
        return float(values_db[0]), math.sqrt(variance)


def _log_density(value: float, variance: float) -> float:
    return -0.5 * (value**2 / variance + math.log(2 * math.pi * variance))
