"""A Kalman filter over daily estimates of one offset, which tells a step from an outlier.

The state is the offset, its slope with temperature, and each source's constant bias. A day's
surprise may be a step of the offset or a wild estimate, so a few accounts of the past are kept
side by side, each with its likelihood, until later days decide.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray

# The size of a day's step, in usual steps, and its chance.
_STEPS = ((0.0, 1.0), (1.0, 0.02), (4.0, 0.002))
_WILD_CHANCE = 0.02
# However far out a wild estimate is, it is no less likely than this.
_WILDEST = -5.0
_ACCOUNTS = 3
_NEGLIGIBLE_LOG_ODDS = 7.0


@dataclass(frozen=True)
class Scales:
    """Standard deviations in dB."""

    drift: float
    """In a day."""
    step: float
    wild: float
    bias: float
    slope_per_c: float


@dataclass(frozen=True)
class Reading:
    source: int
    value_db: float
    stderr_db: float
    warmth_c: float
    """The temperature less any fixed one."""


@dataclass(frozen=True, eq=False)
class Account:
    state: FloatArray
    covariance: FloatArray
    shares: FloatArray
    """Of each source in the offset."""
    log_odds: float = 0.0
    rejected: tuple[int, ...] = ()
    """The sources that were wild on the latest day."""

    @property
    def biases_db(self) -> FloatArray:
        return self.state[2:]


class Filter:
    def __init__(self, scales: Scales, n_sources: int, anchor: int) -> None:
        self._scales = scales
        spread = np.array([10 * scales.wild, scales.slope_per_c, *[scales.bias] * n_sources])
        spread[2 + anchor] = 0
        self._accounts = [Account(np.zeros(spread.size), np.diag(spread**2), np.zeros(n_sources))]

    @property
    def best(self) -> Account:
        return self._accounts[0]

    def advance(self, readings: Sequence[Reading]) -> None:
        """By one day."""
        accounts = []
        for account in self._accounts:
            for size, chance in _STEPS if readings else _STEPS[:1]:
                accounts.append(self._updated(account, size * self._scales.step, math.log(chance), readings))
        accounts.sort(key=lambda each: -each.log_odds)
        self._accounts = accounts[:1]
        for account in accounts[1:]:
            distinct = all(abs(account.state[0] - each.state[0]) > 4 * self._scales.drift for each in self._accounts)
            if (
                distinct
                and account.log_odds > accounts[0].log_odds - _NEGLIGIBLE_LOG_ODDS
                and len(self._accounts) < _ACCOUNTS
            ):
                self._accounts.append(account)

    def _updated(self, account: Account, step_db: float, log_chance: float, readings: Sequence[Reading]) -> Account:
        state, covariance, shares = account.state, account.covariance.copy(), account.shares
        covariance[0, 0] += self._scales.drift**2 + step_db**2
        log_odds, rejected = account.log_odds + log_chance, []
        for reading in readings:
            sees = np.zeros(state.size)
            sees[[0, 1, 2 + reading.source]] = 1, reading.warmth_c, 1
            spread, surprise_db = covariance @ sees, reading.value_db - float(sees @ state)
            variance = float(sees @ spread) + reading.stderr_db**2
            sound = _log_density(surprise_db, variance)
            wild = math.log(_WILD_CHANCE) + max(_log_density(surprise_db, variance + self._scales.wild**2), _WILDEST)
            log_odds += max(sound, wild)
            if wild > sound:
                rejected.append(reading.source)
                continue
            gain = spread / variance
            state, covariance = state + gain * surprise_db, covariance - np.outer(gain, spread)
            share = min(max(gain[0] + gain[1] * reading.warmth_c, 0.0), 1.0)
            shares = shares * (1 - share)
            shares[reading.source] += share
        return Account(state, covariance, shares, log_odds, tuple(rejected))

    def offset_db(self, warmth_c: float) -> tuple[float, float]:
        """The likeliest account's, with an error that covers the others."""
        sees = np.array([1, warmth_c])
        values_db = np.array([each.state[:2] @ sees for each in self._accounts])
        odds = np.exp([each.log_odds - self.best.log_odds for each in self._accounts])
        variance = sees @ self.best.covariance[:2, :2] @ sees + odds @ (values_db - values_db[0]) ** 2 / odds.sum()
        return float(values_db[0]), math.sqrt(variance)


def _log_density(value: float, variance: float) -> float:
    return -0.5 * (value**2 / variance + math.log(2 * math.pi * variance))
