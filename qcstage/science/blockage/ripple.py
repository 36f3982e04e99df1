"""The bias of ZDR in each direction of one sweep, as far as it repeats from day to day."""

import numpy as np

from qcstage.science.arrays import FloatArray, robust_sigma, window_sum
from qcstage.science.blockage.signs import Sums

_HARMONICS = 45
_FALSE_ALARMS = 1e-4
_LEAST_AMPLITUDE_DB = 0.06
# What is left beside the harmonics, as behind a lightning rod, must be this large and this sure.
_LEAST_BIAS_DB, _SURE_ERRORS = 0.2, 6.0
_SYSTEMATIC_DB = 0.03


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
    sure = np.abs(spectrum) ** 2 > noise * freedom * (_FALSE_ALARMS ** (-1 / freedom) - 1)
    sure &= np.abs(spectrum) > 180 * _LEAST_AMPLITUDE_DB
    sure[0], sure[_HARMONICS:] = False, False
    ripple_db = np.fft.irfft(spectrum * sure)
    rest_db = mean_db - ripple_db - np.median((mean_db - ripple_db)[known])
    error_db = np.maximum(np.sqrt((off_db**2).sum(axis=0)), robust_sigma(rest_db[known]))
    local = known & (np.abs(rest_db) > np.maximum(_LEAST_BIAS_DB, _SURE_ERRORS * error_db))
    stderr_db = np.where(local, error_db, np.sqrt(2 * noise[sure].sum()) / 360)
    return known * (ripple_db + local * rest_db), np.hypot(stderr_db, _SYSTEMATIC_DB) * (known & (local | sure.any()))
