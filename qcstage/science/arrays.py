"""Array types, and small tools that several methods share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader what an array holds. Its precision is the caller's, mostly float32.
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]


# Standard: the standard deviation of normal noise, for each unit of its median absolute deviation.
MAD_TO_SIGMA = 1.4826


def wrap(angle_deg: FloatArray, period_deg: float = 360.0) -> FloatArray:
    """Return the same angle within half a period of zero, in degrees."""
    return np.asarray(angle_deg - period_deg * np.rint(angle_deg * (1 / period_deg)))


def to_linear(level_db: FloatArray) -> FloatArray:
    """Return the power ratio 10^(level / 10) of a level in dB."""
    return np.asarray(np.exp(level_db * 0.23025850929940458))


def to_db(power: FloatArray) -> FloatArray:
    """Return the level 10 log10(power) of a power ratio, in dB."""
    return np.asarray(10 * np.log10(power))


def run_starts(label: IntArray) -> IntArray:
    """Return the index at which each run of equal labels begins."""
    begins = np.ones(label.size, bool)
    np.not_equal(label[1:], label[:-1], out=begins[1:])
    return np.flatnonzero(begins)


def run_lengths(starts: IntArray, total: int) -> IntArray:
    """Return the length of each run, from the runs' first indices and the length of the whole array."""
    return np.concatenate([starts[1:], [total]]) - starts if starts.size else starts


def cumsum_in_runs(values: FloatArray, starts: IntArray) -> FloatArray:
    """Return the running sum of the values, which begins anew at each index in ``starts``."""
    total = values.astype(np.float64)
    np.cumsum(total, out=total)
    before = np.where(starts > 0, total[starts - 1], 0.0)
    total -= np.repeat(before, run_lengths(starts, values.size))
    return total


def hat_sums(place: FloatArray, values: FloatArray, n_levels: int) -> FloatArray:
    """Return sums at the levels 0, 1, 2 and so on. Each value is split between the two levels around its place.

    Unlike sums in bins, these change smoothly with the places. A value beyond the ends fades out within one level.
    """
    place = np.clip(place + 1, 0, n_levels + 1)
    below = place.astype(np.intp)
    upper = values * (place - below)
    return np.asarray(np.bincount(below, values - upper, n_levels + 3) + np.bincount(below + 1, upper, n_levels + 3))[
        1 : n_levels + 1
    ]


def window_sum(values: FloatArray, half_width: int) -> FloatArray:
    """Return the sum over a centred window of 2 · half_width + 1 entries. Beyond the ends, values count as zero."""
    total = values.copy()
    for shift in range(1, half_width + 1):
        total[shift:] += values[:-shift]
        total[:-shift] += values[shift:]
    return total


def ring_sum(values: FloatArray, half_width: int) -> FloatArray:
    """Return ``window_sum`` of values whose end is joined to their start."""
    if len(values) <= half_width:
        return window_sum(values, half_width)
    padded = np.concatenate([values[-half_width:], values, values[:half_width]])
    return window_sum(padded, half_width)[half_width:-half_width]


def running_median(values: FloatArray, half_width: int) -> FloatArray:
    """Return the median of every whole window of 2 · half_width + 1 entries. The values must not be NaN.

    All windows are sorted at once by swapping neighbours, which for short ones is several times faster than a sort.
    """
    width = 2 * half_width + 1
    ranks = [values[shift : values.size - width + 1 + shift] for shift in range(width)]
    for round_ in range(width):
        for low in range(round_ % 2, width - 1, 2):
            pair = ranks[low : low + 2]
            ranks[low : low + 2] = np.minimum(*pair), np.maximum(*pair)
    return ranks[half_width]


def weighted_quantile(values: FloatArray, weights: FloatArray, share: float = 0.5) -> float:
    """Return the smallest value at which the running sum of the weights reaches a share of their total."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] * share)])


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
    """Return 1.4826 times the median absolute deviation, which for normal noise is its standard deviation."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def within(value: float | None, low: float, high: float) -> float | None:
    """Return the value if it lies between the two limits, and None otherwise."""
    return value if value is not None and low <= value <= high else None
