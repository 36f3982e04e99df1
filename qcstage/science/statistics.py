"""Daily values, with standard errors that hold for few samples."""

import math

import numpy as np

from qcstage.science.arrays import FloatArray, robust_sigma

_MEDIAN_INEFFICIENCY = math.sqrt(math.pi / 2)


def small_sample_factor(degrees_of_freedom: int) -> float:
    """Return the factor on a standard error that lets two errors cover 19 cases of 20.

    It is half of the 97.5 % point of Student's t, as a series in 1/ν that is within 1 % from ν = 3 on.
    """
    inverse = 1 / max(degrees_of_freedom, 1)
    return (1.96 + 2.37 * inverse + 2.8 * inverse**2 + 3.5 * inverse**3) / 2


def centre_and_error(values: FloatArray, own_errors: FloatArray | float = 0.0, *, median: bool) -> tuple[float, float]:
    """Return the mean or the median of some values, and its standard error in the same unit.

    The error comes from the scatter, widened for few samples. A median's is √(π/2) times a mean's.

    Args:
        values: Independent measurements of one quantity.
        own_errors: Their own standard errors. The result's error is never less than these allow.
        median: Whether to take the median.
    """
    centre = float(np.median(values) if median else values.mean())
    least = float(np.sqrt(np.mean(np.square(own_errors)) / values.size))
    if values.size < 2:
        return centre, least
    if median and (reach := 5 * robust_sigma(values)):
        values = np.clip(values, centre - reach, centre + reach)
    error = small_sample_factor(values.size - 1) * float(values.std(ddof=1)) / math.sqrt(values.size)
    return centre, max(error * (_MEDIAN_INEFFICIENCY if median else 1), least)


def weighted_mean(values: FloatArray, errors: FloatArray) -> tuple[float, float]:
    """Return Σ(x/σ²) / Σ(1/σ²) and its standard error, 1 / √Σ(1/σ²) (Chu et al. 2019, eq. 5 and 6)."""
    weights = 1 / np.square(errors)
    return float(values @ weights / weights.sum()), float(weights.sum() ** -0.5)


def jackknife_error(left_out: FloatArray) -> FloatArray:
    """Return the jackknife's standard error of a result, √((n − 1) · variance).

    Args:
        left_out: Along the first axis, the result with each of the n samples or groups left out in turn.
    """
    return np.asarray(np.sqrt((len(left_out) - 1) * left_out.var(axis=0)))


def middle_mean(values: FloatArray, trim: float = 0.25) -> float:
    """Return the mean without the share ``trim`` at either end.

    It is robust, and finer than the steps of stored values.
    """
    count = int(trim * values.size)
    return float(np.sort(values)[count : values.size - count].mean(dtype=np.float64))
