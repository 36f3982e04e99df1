"""The Kalman smoother of all rays at once, against the textbook's loop over one ray and against one linear solve.

x[k] is the loss in front of cell k, and x[0] = 0. The model is

    x[k + 1] = gain[k] x[k] + shift[k] + w,   where w has the variance variance[k],
    reading[k] = x[k] + v,                    where v has the variance noise[k].
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcstage.science.attenuation.smoother import RaySmoother


def rauch_tung_striebel(gain, shift, variance, reading, noise):
    """The loss that each cell adds, and the standard error of the loss behind it (Rauch et al. 1965)."""
    n = len(gain)
    predicted, predicted_var = np.zeros(n + 1), np.zeros(n + 1)
    x, x_var = np.zeros(n + 1), np.zeros(n + 1)
    for k in range(n):
        kalman_gain = predicted_var[k] / (predicted_var[k] + noise[k])
        x[k] = predicted[k] + kalman_gain * (reading[k] - predicted[k])
        x_var[k] = (1 - kalman_gain) * predicted_var[k]
        predicted[k + 1] = gain[k] * x[k] + shift[k]
        predicted_var[k + 1] = gain[k] ** 2 * x_var[k] + variance[k] + 1e-9
    # Nothing is read behind the last cell.
    x[n], x_var[n] = predicted[n], predicted_var[n]
    for k in reversed(range(n)):
        smoother_gain = x_var[k] * gain[k] / predicted_var[k + 1]
        x[k] += smoother_gain * (x[k + 1] - predicted[k + 1])
        x_var[k] += smoother_gain**2 * (x_var[k + 1] - predicted_var[k + 1])
    return np.diff(x), np.sqrt(x_var[1:])


def least_squares(gain, shift, variance, reading, noise):
    """The same with no recursion: all equations of the model, each divided by its standard error, solved at once."""
    identity = np.eye(len(gain) + 1)
    behind, in_front = identity[1:, 1:], identity[:-1, 1:]
    stderr = np.sqrt(np.concatenate([variance, noise]))
    matrix = np.vstack([behind - gain[:, None] * in_front, in_front]) / stderr[:, None]
    x = np.linalg.lstsq(matrix, np.concatenate([shift, reading]) / stderr)[0]
    return np.diff(x, prepend=0), np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))


def within_limits(gain, shift, variance, reading, noise, lowest, highest):
    """A step that breaks a limit is held there, fully so from 0.1 dB beyond it. Then the ray is smoothed again."""
    added, stderr = rauch_tung_striebel(gain, shift, variance, reading, noise)
    gain, shift, variance = gain.copy(), shift.copy(), variance.copy()
    for k in range(len(gain)):
        limit = min(max(added[k], lowest[k]), highest[k])
        hold = min(abs(added[k] - limit) / 0.1, 1)
        gain[k] = hold + (1 - hold) * gain[k]
        shift[k] = hold * limit + (1 - hold) * shift[k]
        variance[k] *= (1 - hold) ** 2
    return np.clip(rauch_tung_striebel(gain, shift, variance, reading, noise)[0], lowest, highest), stderr


@pytest.fixture
def rays(random):
    """Rays of unequal length in no order, some with one cell. A third of the cells have no usable reading."""
    return [
        {
            "gain": random.uniform(0.8, 1.2, n),
            "shift": random.uniform(0, 0.3, n),
            "variance": random.uniform(0.03, 0.3, n) ** 2,
            "reading": 0.15 * np.arange(n) + random.normal(0, 0.5, n),
            "noise": random.choice([0.04, 0.5, 1e6], n),
        }
        for n in random.permutation([1, 1, 2, 7, 7, *random.integers(1, 30, 6)])
    ]


def all_at_once(rays):
    sizes = [ray["gain"].size for ray in rays]
    cells = {name: np.concatenate([ray[name] for ray in rays]) for name in rays[0]}
    return RaySmoother(np.cumsum([0, *sizes[:-1]]), sum(sizes)), cells


@pytest.mark.parametrize("reference", [rauch_tung_striebel, least_squares])
def test_each_ray_is_smoothed_as_if_it_were_alone(rays, reference):
    smoother, cells = all_at_once(rays)
    assert_allclose(smoother.steps(**cells), np.hstack([reference(**ray) for ray in rays]), atol=1e-5)


def test_a_step_that_breaks_its_limit_is_held_and_the_others_make_up_for_it(random, rays):
    smoother, cells = all_at_once(rays)
    limits = [(np.zeros(ray["gain"].size), random.uniform(0.1, 0.5, ray["gain"].size)) for ray in rays]
    expected = np.hstack(
        [within_limits(**ray, lowest=low, highest=high) for ray, (low, high) in zip(rays, limits, strict=True)]
    )
    lowest, highest = np.hstack(limits)
    assert (expected[0] == lowest).any()
    assert (expected[0] == highest).any()
    assert_allclose(smoother.bounded_steps(**cells, limits=(lowest, highest)), expected, atol=1e-5)
