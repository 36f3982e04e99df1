"""The offsets of many radars from the differences of their pairs, by robust least squares."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, robust_sigma

# A pair that misses the solution by this many errors counts half.
# Judgement: a sound pair seldom misses by more, and the weights settle within a few rounds.
_HALF_WEIGHT_ERRORS = 2.0
_ROUNDS = 12

# Judgement: a pair with less than this share of a degree of freedom is fitted almost exactly, and tests nothing.
_LEAST_FREEDOM = 0.05


@dataclass(frozen=True, eq=False)
class Solution:
    offset_db: FloatArray
    """For each radar. The median of each group is zero."""
    covariance_db2: FloatArray
    """Of the offsets about the mean of their group."""
    group: IntArray
    """For each radar, the lowest number among those that a chain of pairs joins it to."""

    def stderr_db(self, weights: FloatArray | None = None) -> FloatArray:
        """Return the error of each offset less a weighted sum of all, or else less the mean of its group."""
        variance = np.diag(self.covariance_db2)
        if weights is not None:
            variance = variance - 2 * self.covariance_db2 @ weights + weights @ self.covariance_db2 @ weights
        return np.asarray(np.sqrt(variance.clip(0)))


def solve_network(
    n_radars: int, pairs: IntArray, difference_db: FloatArray, stderr_db: FloatArray, doubt_db: FloatArray | float = 0.0
) -> Solution:
    """Return the offsets that fit the differences best.

    Weights fall as Huber's at first and then as Cauchy's, so one bad pair moves no radar far. The differences around
    a loop must add up to zero. Where they do not, the errors grow: all of them by the typical misfit, and a pair's own
    by its misfit.

    Args:
        n_radars: The radars are numbered from zero.
        pairs: Two numbers in each row.
        difference_db: For each pair, the first radar's Z less the second's.
        stderr_db: The standard error of each difference.
        doubt_db: Is added to that error in the weights alone. An old difference then gives way to newer ones.
    """
    group, design = _groups(n_radars, pairs), np.zeros((len(pairs), n_radars))
    np.put_along_axis(design, pairs, np.array([1.0, -1.0]), axis=1)
    # Ties the mean of each group to zero, which no difference can tell.
    level, scale_db = group[:, None] == group, np.hypot(stderr_db, doubt_db)
    weight = scale_db**-2
    for round_ in range(_ROUNDS):
        used, normal = weight, level.astype(float)
        np.add.at(normal, (pairs[:, [0, 1, 0, 1]], pairs[:, [0, 1, 1, 0]]), np.outer(used, [1, 1, -1, -1]))
        offset_db = np.linalg.solve(normal, used * difference_db @ design)
        misfit_db = difference_db - design @ offset_db
        errors = np.abs(misfit_db) / scale_db / _HALF_WEIGHT_ERRORS
        weight = scale_db**-2 / (np.maximum(2 * errors, 1) if round_ < _ROUNDS // 2 else 1 + errors**2)
    gain = np.linalg.solve(normal, design.T * used)
    # A pair that closes no loop is always fitted exactly, and shows no misfit.
    freedom = 1 - np.einsum("pr,rp->p", design, gain)
    misfit_db = misfit_db / np.sqrt(np.maximum(freedom, _LEAST_FREEDOM))
    tested = (misfit_db / stderr_db)[freedom > _LEAST_FREEDOM]
    typical = robust_sigma(np.r_[tested, -tested]) if tested.size else 1.0
    variance = np.maximum(max(typical, 1) * stderr_db, np.abs(misfit_db)) ** 2
    for label in np.unique(group):
        offset_db[group == label] -= np.median(offset_db[group == label])
    return Solution(offset_db, gain * variance @ gain.T, group)


def common_change_db(now: Solution, before: Solution, steady: IntArray) -> FloatArray:
    """Return for each radar the change that its group shares, which is the level of the solution and no fault.

    Most radars stay as they are, so it is the median change. Of just two radars, a steady one is taken to stay.

    Args:
        now: A solution.
        before: An earlier one for the same radars.
        steady: The numbers of the radars that have an anchor.
    """
    change_db, shared_db = now.offset_db - before.offset_db, np.zeros(now.group.size)
    together = now.group * now.group.size + before.group
    for label in np.unique(together):
        members = np.flatnonzero(together == label)
        references = (
            np.intersect1d(members, steady) if members.size == 2 and np.isin(members, steady).any() else members
        )
        shared_db[members] = np.median(change_db[references])
    return shared_db


def _groups(n_radars: int, pairs: IntArray) -> IntArray:
    group = np.arange(n_radars)
    while (group[pairs[:, 0]] != group[pairs[:, 1]]).any():
        np.minimum.at(group, pairs, group[pairs].min(axis=1, keepdims=True))
        group = group[group]
    return group
