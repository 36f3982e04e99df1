"""From the signs of many days to the loss of Z and the bias of ZDR in each direction of one sweep."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, ring_sum, robust_sigma, window_sum
from qcstage.science.blockage.signs import ZONE_EDGES_KM, Sums, clear_level_db

Sign = Literal["phase", "above", "beside"]


@dataclass(frozen=True)
class _Trust:
    least_db: float
    """The smallest loss that it can tell from the weather, however long it looks."""
    errors: float
    """A sure loss exceeds this many standard errors."""
    systematic_db: float
    most_errors_a_day: float
    """What one day may add to the case for a change."""
    one_day_is_enough: bool = False
    """For a large loss in several rays."""


# When a loss is sure, and when it has changed.
# Data: the simulated obstacles and the simulated year without any, in benchmarks/blockage.py.
_TRUST: dict[Sign, _Trust] = {
    "phase": _Trust(1.2, 4.0, 0.25, 6.0, one_day_is_enough=True),
    "above": _Trust(2.0, 5.0, 0.4, 4.0),
    "beside": _Trust(2.0, 5.0, 0.3, 4.0),
}
# Part of a ray holds fewer showers.
_FAR_TRUST = _TRUST["beside"]
_REPEAT_ERRORS, _LEAST_IN_A_DAY_DB = 3.0, 2.0
_CHANGE_ERRORS, _LEAST_CHANGE_DB = 5.5, 2.0
_FEWEST_DAYS, _FEWEST_DIRECTIONS = 3, 20
# Fewer rays may all cross one hailstorm.
_DIRECTIONS_IN_A_DAY = 60

# Judgement: beside a sure loss, this share of the least loss and this many errors are enough.
_LIKELY_SHARE, _LIKELY_ERRORS = 0.75, 2.5

# Judgement: the phase rules out the loss of another sign that exceeds its own by this many errors.
_VETO_ERRORS = 3

# Judgement: the weights may overstate the error, but only by so much. With few rays, they are taken to understate it.
_LEAST_ERROR_SCALE, _UNKNOWN_ERROR_SCALE = 0.5, 2.0

# Standard: 80 % and 90 % of a normal scatter lie within these many standard deviations.
_SIGMAS_OF_80_PERCENT, _SIGMAS_OF_90_PERCENT = 1.28, 1.64

# Judgement: a loss that starts far out is diluted in the whole ray, so it is also sought from these zones on.
_FIRST_ZONES = (0, 3, 5)

# Judgement: a later start must lower χ² by as much as three standard errors do.
_START_CHI2 = 9.0

# Judgement: with less than this share of its weight behind an obstacle, a ray is judged as a whole.
_LEAST_BEHIND_SHARE = 0.1

# A ray is surely clear if its error is this small, and its loss lies within this many errors.
# Judgement: such a ray can't hide a loss of the size that the signs can tell.
_CLEAR_STDERR_DB, _CLEAR_ERRORS = 0.5, 2

# The clear rays this near to a shadow set its level, if their error is small enough.
# Judgement: the drops differ from one side of a storm to the other, but seldom by more than this level.
_AROUND_DEG, _AROUND_STDERR_DB, _MOST_LEVEL_DB = 15, 1, 1

# Judgement: a narrow gap in a shadow takes the loss of its lighter side, which exceeds its error this many times.
_WIDEST_GAP_DEG, _GAP_LOSS_PER_ERROR = 4, 3
# A shadow fades out at its true edges, so a gap between deep sides may be as wide as this for each dB of them.
_GAP_DEG_PER_DB = 0.5

# Judgement: a loss changes with the refraction and the pointing, so its error grows with its size.
_LOSS_ERROR_SHARE = 0.1

# The limits of `learn_zdr_bias`: the harmonics that are tried, the chance of a false one, and the least amplitude.
# Judgement: seams and railings leave few harmonics, and a false pattern is worse than a small one that is missed.
_HARMONICS, _FALSE_ALARM_CHANCE, _LEAST_AMPLITUDE_DB = 45, 1e-4, 0.06
# What is left beside the harmonics, as behind a lightning rod, must be this large and this sure.
_LEAST_BIAS_DB, _SURE_BIAS_ERRORS = 0.2, 6.0
_SYSTEMATIC_BIAS_DB = 0.03


@dataclass(frozen=True, eq=False)
class LearnedLoss:
    """For each degree of azimuth."""

    loss_db: FloatArray
    """Two-way. It is zero where the ray is surely clear, and NaN where nothing is sure."""
    stderr_db: FloatArray
    start_km: FloatArray
    new_on: IntArray
    """The day on which a loss appeared or grew, or zero."""


@dataclass(frozen=True, eq=False)
class _Reading:
    """What one sign says, from the days since each direction last changed."""

    trust: _Trust
    sums: Sums
    blocked: BoolArray
    grew_on: IntArray


def learn_loss(days: Mapping[Sign, tuple[IntArray, Sums]], above_db: FloatArray | float = 0.0) -> LearnedLoss:
    """Return the losses that are sure. The phase decides wherever it can.

    Without it, the larger of the other two signs counts, since each misses the loss of the rays that it compares with.

    Args:
        days: For each sign, the rising numbers of its days, and the sums by day, azimuth and zone.
        above_db: The loss of the sweep that the sign "above" compares with.
    """
    readings = {sign: _read(_TRUST[sign], *history) for sign, history in days.items()}
    start_km = np.zeros(360)
    for sector in sectors_of(
        np.any([np.zeros(360, bool), *(reading.blocked for reading in readings.values())], axis=0)
    ):
        zones = [_of_sector(reading, sector) for reading in readings.values() if reading.blocked[sector].any()]
        start_km[sector] = _start_km(sum(zones[1:], zones[0]))
    behind = ZONE_EDGES_KM[:-1] >= np.minimum(start_km[:, None], ZONE_EDGES_KM[-2])
    loss_db, stderr_db, new_on = np.full(360, np.nan), np.zeros(360), np.zeros(360, int)
    for sign in sorted(readings, key=lambda sign: sign == "phase"):
        reading = readings[sign]
        sure_db, error_db = _sure_loss_db(reading, behind)
        sure_db = sure_db + (sure_db > 0) * above_db * (sign == "above")
        taken = np.isfinite(sure_db) & ((sign == "phase") | ~(sure_db <= loss_db))
        # The rays beside are as weak as this one in a wide shadow, so they can't show that it is clear.
        taken &= (sure_db > 0) | (sign == "phase") | (sign == "above" and len(days[sign][0]) >= _FEWEST_DAYS)
        if sign == "phase":
            # Even a phase that is not sure of a ray may show that its Z has lost less than the other signs say.
            rays = reading.sums.times(behind).total(1)
            loss_db[loss_db > np.maximum(rays.mean_db + _VETO_ERRORS * rays.stderr_db, 0)] = np.nan
        loss_db[taken], stderr_db[taken] = sure_db[taken], error_db[taken]
        new_on[taken] = (reading.grew_on * (sure_db > 0))[taken]
    for gap in sectors_of(np.isnan(loss_db)):
        # A shadow may be so deep in its middle that no rain is seen there.
        side = min((gap[0] - 1, (gap[-1] + 1) % 360), key=lambda azimuth: loss_db[azimuth])
        if loss_db[side] > 0 and gap.size <= max(_WIDEST_GAP_DEG, _GAP_DEG_PER_DB * loss_db[side]):
            loss_db[gap], stderr_db[gap], start_km[gap], new_on[gap] = (
                loss_db[side],
                loss_db[side] / _GAP_LOSS_PER_ERROR,
                start_km[side],
                new_on[side],
            )
    return LearnedLoss(loss_db, stderr_db, start_km, new_on)


def sectors_of(chosen: BoolArray) -> Iterator[IntArray]:
    """Yield the azimuths of each run of chosen directions, clockwise. A run may cross north."""
    first = int(chosen.argmin())
    places = np.flatnonzero(np.roll(chosen, -first))
    for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if places.size else ():
        yield (run + first) % chosen.size


def _read(trust: _Trust, numbers: IntArray, days: Sums) -> _Reading:
    counts, grew_on = _since_change(trust, days.total(2))
    days = days.times(counts[..., None])
    days = days.less(clear_level_db(days.total(0).total(1)))
    stands_out = trust.one_day_is_enough and _stands_out(trust, days.total(0).total(1))
    days = days.times(_error_scale(days.total(0).total(1)) ** -2)
    sums, blocked = days.total(0), np.zeros(360, bool)
    if np.count_nonzero(sums.total(1).weight) >= _FEWEST_DIRECTIONS:
        for first in _FIRST_ZONES:
            blocked |= _repeats(
                _FAR_TRUST if first else trust, days.times(np.arange(sums.weight.shape[1]) >= first).total(2)
            )
        rays, blocked = sums.total(1), blocked | stands_out
        # Beside a sure loss, a weaker sign is enough.
        likely = rays.mean_db > np.maximum(_LIKELY_SHARE * trust.least_db, _LIKELY_ERRORS * rays.stderr_db)
        for sector in sectors_of(likely | blocked):
            blocked[sector] = blocked[sector].any()
    return _Reading(trust, sums, blocked, numbers[grew_on] * (grew_on > 0))


def _repeats(trust: _Trust, days: Sums) -> BoolArray:
    """Whether a loss is sure, and still shows without the day that speaks most for it. A storm's shadow does not."""
    rays = days.total(0)
    others = Sums(rays.weight - days.weight, rays.weighted_db - days.weighted_db)
    scale = max(_error_scale(rays), 1)
    still = (others.weight > 1e-3) & (
        others.mean_db > np.maximum(trust.least_db, _REPEAT_ERRORS * scale * others.stderr_db)
    )
    # Days that disagree show a larger error than their weights do.
    n_days = np.count_nonzero(days.weight, axis=0)
    chi2 = (days.weight * (days.mean_db - rays.mean_db) ** 2).sum(axis=0) / np.maximum(n_days - 1, 1)
    sure = rays.mean_db > trust.errors * rays.stderr_db * np.maximum(scale, chi2**0.5)
    return np.asarray(sure & still.all(axis=0) & (n_days.max() >= _FEWEST_DAYS))


def _stands_out(trust: _Trust, rays: Sums) -> BoolArray:
    """Whether three rays in a row lie far outside the scatter of all. Single rays have odd phases."""
    scale = max(robust_sigma((rays.mean_db / rays.stderr_db)[rays.weight > 0]), 1)
    high = rays.mean_db > np.maximum(_LEAST_IN_A_DAY_DB, trust.errors * scale * rays.stderr_db)
    return np.asarray((ring_sum(high.astype(int), 1) == 3) & (np.count_nonzero(rays.weight) >= _DIRECTIONS_IN_A_DAY))


def _error_scale(rays: Sums) -> float:
    """The real scatter over what the weights imply. No obstacle adds to Z, so the rays below zero show it."""
    errors = (rays.mean_db / rays.stderr_db)[(rays.weight > 0) & (rays.mean_db < 0)]
    return (
        max(float(np.percentile(-errors, 80)) / _SIGMAS_OF_80_PERCENT, _LEAST_ERROR_SCALE)
        if errors.size >= _FEWEST_DIRECTIONS / 2
        else _UNKNOWN_ERROR_SCALE
    )


def _since_change(trust: _Trust, days: Sums) -> tuple[BoolArray, IntArray]:
    """Which days count for each direction, and the day on which its loss grew.

    A change is where the later days all differ from the mean of the earlier ones.
    """
    n_days = len(days.weight)
    counts, grew_on = np.ones(days.weight.shape, bool), np.zeros(360, int)
    if n_days < 2:
        return counts, grew_on
    known, off_db = days.weight > 0, days.mean_db - days.total(0).mean_db
    errors = np.abs(off_db / days.stderr_db)[known & (known.sum(axis=0) > 1)]
    # Single days have long tails, so here the error is never taken to be less than the weights say.
    days = days.times(max(float(np.percentile(errors, 90)) / _SIGMAS_OF_90_PERCENT if errors.size else 1, 1) ** -2)
    for _ in range(2):
        best, change = _best_change(trust, days.times(counts))
        changed = np.zeros(360, bool)
        for sector in sectors_of(np.abs(best) > _CHANGE_ERRORS / 2):
            changed[sector] = np.abs(best[sector]).max() > _CHANGE_ERRORS
        counts &= np.arange(n_days)[:, None] >= change * changed
        grew_on = np.where(changed, change * (best > 0), grew_on)
    return counts, grew_on


def _best_change(trust: _Trust, days: Sums) -> tuple[FloatArray, IntArray]:
    """For each direction: the best step in standard errors, with each day's part limited, and its first day."""
    total, directions = days.total(0), np.arange(360)
    before = Sums(*(np.cumsum(sums, axis=0) - sums for sums in (days.weight, days.weighted_db)))
    after = Sums(total.weight - before.weight, total.weighted_db - before.weighted_db)
    step_db, error_db = after.mean_db - before.mean_db, np.hypot(after.stderr_db, before.stderr_db)
    possible = (days.weight > 0) & (before.weight > 0) & (np.abs(step_db) > _LEAST_CHANGE_DB)
    best = (np.abs(step_db) / error_db * possible).argmax(axis=0), directions
    most_db = trust.most_errors_a_day * days.stderr_db
    off_db = (days.mean_db - before.mean_db[best]).clip(-most_db, most_db)
    weight = days.weight * (np.arange(len(days.weight))[:, None] >= best[0])
    return Sums(weight, weight * off_db).total(0).mean_db / error_db[best] * possible[best], best[0]


def _of_sector(reading: _Reading, sector: IntArray) -> Sums:
    """Neighbouring rays see the same rain, so a sector is worth few independent ones."""
    return Sums(reading.sums.weight[sector], reading.sums.weighted_db[sector]).total(0).times(sector.size**-0.5)


def _start_km(zones: Sums) -> float:
    """Where a step from no loss to one loss fits best. A zone with part of the loss has the step inside it."""
    behind = Sums(np.cumsum(zones.weight[::-1])[::-1], np.cumsum(zones.weighted_db[::-1])[::-1])
    gain = behind.weighted_db * behind.mean_db.clip(0)
    first = int(gain.argmax())
    if gain[first] - gain[0] < _START_CHI2:
        return 0.0
    share = (zones.mean_db / behind.mean_db[min(first + 1, gain.size - 1)].clip(0.1)).clip(0, 1)
    share[first] = share[first] if zones.weight[first] > 1 else 1
    widths_km = np.diff(ZONE_EDGES_KM)
    earlier_km = widths_km[first - 1] * share[first - 1] * (zones.weight[first - 1] > 1)
    return float(ZONE_EDGES_KM[first] + widths_km[first] * (1 - share[first]) - earlier_km)


def _sure_loss_db(reading: _Reading, behind: BoolArray) -> tuple[FloatArray, FloatArray]:
    # A ray may have no rain in the zones that lie wholly behind the obstacle.
    behind = (
        behind
        | (reading.sums.times(behind).total(1).weight < _LEAST_BEHIND_SHARE * reading.sums.total(1).weight)[:, None]
    )
    rays = reading.sums.times(behind).total(1)
    level_db, stderr_db = np.zeros(360), rays.stderr_db
    for sector in sectors_of(reading.blocked):
        # The drops differ from one side of a storm to the other, and the clear rays next to a shadow show how.
        around = np.r_[sector[0] - _AROUND_DEG : sector[0], sector[-1] + 1 : sector[-1] + 1 + _AROUND_DEG] % 360
        if (around := around[~reading.blocked[around] & (stderr_db[around] < _AROUND_STDERR_DB)]).size >= _AROUND_DEG:
            level_db[sector] = np.clip(np.median(rays.mean_db[around]), -_MOST_LEVEL_DB, _MOST_LEVEL_DB)
    rays = rays.less(level_db)
    loss_db = rays.mean_db
    # A ray that differs from its neighbours only by noise takes their mean, which draws no stripe.
    inside = rays.times(reading.blocked)
    around_db = Sums(ring_sum(inside.weight, 1), ring_sum(inside.weighted_db, 1)).mean_db
    loss_db = np.where(reading.blocked & (np.abs(loss_db - around_db) < stderr_db), around_db, loss_db)
    clear = (stderr_db < _CLEAR_STDERR_DB) & (
        loss_db < np.maximum(_CLEAR_ERRORS * stderr_db, reading.trust.systematic_db)
    )
    loss_db = np.where(reading.blocked & (loss_db > 0), loss_db, np.where(clear, 0, np.nan))
    error_db = np.sqrt(stderr_db**2 + reading.trust.systematic_db**2 + (_LOSS_ERROR_SHARE * loss_db) ** 2)
    return loss_db, error_db


def learn_zdr_bias(days: Sums) -> tuple[FloatArray, FloatArray]:
    """Return the bias of ZDR for each degree of azimuth, and its standard error. It is zero where it is not sure.

    Radome seams and railings leave a few harmonics around the circle. Each is kept if it stands out, by an F test,
    from the scatter between the days at the harmonics near it. The drops' own pattern changes from day to day.

    Args:
        days: The sums of ZDR less its mean around the circle, by day and azimuth.
    """
    known = np.count_nonzero(days.weight, axis=0) > 1
    n_days = float(np.median(np.count_nonzero(days.weight, axis=0)))
    if n_days < 2:
        return np.zeros(360), np.zeros(360)
    # No day may outweigh the others, or their scatter would say nothing of its error.
    weight = np.minimum(days.weight, np.sort(days.weight, axis=0)[-2])
    share = weight / np.maximum(weight.sum(axis=0), 1e-9)
    mean_db = (share * days.mean_db).sum(axis=0)
    off_db = share * (days.mean_db - mean_db) * (n_days / (n_days - 1)) ** 0.5
    spectrum, noise = np.fft.rfft(mean_db), (np.abs(np.fft.rfft(off_db)) ** 2).sum(axis=0)
    noise[0], count = 0, window_sum(np.arange(noise.size).clip(max=1), 2)
    noise, freedom = np.maximum(window_sum(noise, 2) / count, noise / 2), count * (n_days - 1)
    sure = np.abs(spectrum) ** 2 > noise * freedom * (_FALSE_ALARM_CHANCE ** (-1 / freedom) - 1)
    sure &= np.abs(spectrum) > 180 * _LEAST_AMPLITUDE_DB
    sure[0], sure[_HARMONICS:] = False, False
    ripple_db = np.fft.irfft(spectrum * sure)
    rest_db = mean_db - ripple_db - np.median((mean_db - ripple_db)[known])
    error_db = np.maximum(np.sqrt((off_db**2).sum(axis=0)), robust_sigma(rest_db[known]))
    local = known & (np.abs(rest_db) > np.maximum(_LEAST_BIAS_DB, _SURE_BIAS_ERRORS * error_db))
    stderr_db = np.where(local, error_db, np.sqrt(2 * noise[sure].sum()) / 360)
    return known * (ripple_db + local * rest_db), np.hypot(stderr_db, _SYSTEMATIC_BIAS_DB) * (
        known & (local | sure.any())
    )
