"""The small tools on arrays, against NumPy, SciPy and plain loops."""

import statistics

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from qcstage.science.arrays import hat_sums, ring_sum, row_medians, running_median, weighted_quantile, window_sum


@pytest.mark.parametrize("half_width", [1, 3])
def test_sums_and_medians_over_a_window_equal_scipys(random, half_width):
    values, window = random.normal(size=random.integers(7, 40)), np.ones(2 * half_width + 1)
    assert_allclose(window_sum(values, half_width), ndimage.convolve1d(values, window, mode="constant"))
    assert_allclose(ring_sum(values, half_width), ndimage.convolve1d(values, window, mode="wrap"))
    medians = ndimage.median_filter(values, window.size)
    assert_array_equal(running_median(values, half_width), medians[half_width:-half_width])


def test_hat_sums_split_each_value_between_the_two_nearest_levels(random):
    places, values = random.uniform(-3, 12, 60), random.normal(size=60)
    expected = [
        sum(value * max(1 - abs(place - level), 0) for place, value in zip(places, values, strict=True))
        for level in range(10)
    ]
    assert_allclose(hat_sums(places, values, 10), expected, atol=1e-12)


def test_row_medians_leave_missing_gates_out(random, echo):
    field = random.normal(size=echo.shape)
    expected = [statistics.median(ray[own]) if own.any() else np.nan for ray, own in zip(field, echo, strict=True)]
    assert_allclose(row_medians(np.where(echo, field, np.nan)), expected)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_weighted_quantile_equals_numpys(random, share):
    values, weights = random.normal(size=50), random.uniform(0, 3, 50)
    assert weighted_quantile(values, weights, share) == np.quantile(
        values, share, weights=weights, method="inverted_cdf"
    )
