"""Array types, and small tools that several methods share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader what an array holds. Its precision is the caller's, mostly float32.
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]

MAD_TO_SIGMA = 1.4826


def wrap(angle_deg: FloatArray, period_deg: float = 360.0) -> FloatArray:
    """The angle within half a period of zero."""
    return np.asarray(angle_deg - period_deg * np.rint(angle_deg * (1 / period_deg)))


def to_linear(level_db: FloatArray) -> FloatArray:
    return np.asarray(np.exp(level_db * 0.23025850929940458))


def to_db(power: FloatArray) -> FloatArray:
    return np.asarray(10 * np.log10(power))


def run_starts(label: IntArray) -> IntArray:
    """Where each run of equal labels begins."""
    begins = np.ones(label.size, bool)
    np.not_equal(label[1:], label[:-1], out=begins[1:])
    return np.flatnonzero(begins)


def run_lengths(starts: IntArray, total: int) -> IntArray:
    return np.diff(starts, append=total)


def cumsum_in_runs(values: FloatArray, starts: IntArray) -> FloatArray:
    """A running sum that begins anew at each start."""
    total = np.cumsum(values, dtype=np.float64)
    before = np.where(starts > 0, total[starts - 1], 0.0)
    total -= np.repeat(before, run_lengths(starts, values.size))
    return total


def window_sum(values: FloatArray, half_width: int) -> FloatArray:
    """The sum over a centred window, with zeros beyond the ends."""
    total = values.copy()
    for shift in range(1, half_width + 1):
        total[shift:] += values[:-shift]
        total[:-shift] += values[shift:]
    return total


def weighted_median(values: FloatArray, weights: FloatArray) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def row_medians(values: FloatArray) -> FloatArray:
    """The median along the last axis without NaNs, and NaN where there is nothing else.

    Many times faster than ``np.nanmedian`` on short rows, and silent on empty ones.
    """
    ordered = np.sort(values, axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    high = np.take_along_axis(ordered, count // 2, axis=-1)
    return np.asarray(0.5 * (low + high)[..., 0])


def robust_sigma(values: FloatArray) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))
