"""The regression Z_ref − Z = α ΔΦ + ΔZ0 and its scores, from sums (Wang et al. 2020, eq. 5 to 10).

Sums are the products of (1, ΔΦ, Z, Z_ref), kept apart for groups of neighbouring rays. Gates in a
group are alike, so errors and scores come from leaving out one whole group at a time.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import jackknife_error, small_sample_factor

GROUPS = 8
_ONE, _RISE, _OWN, _REFERENCE = np.eye(4)
_DIFFERENCE = _REFERENCE - _OWN


@dataclass(frozen=True)
class Score:
    mean_difference_db: float
    """The reference less our radar."""
    standard_deviation_db: float
    correlation: float


@dataclass(frozen=True, eq=False)
class Line:
    alpha_db_per_deg: float
    delta_z0_db: float
    alpha_stderr: float
    delta_z0_stderr: float
    n: int
    rmse_db: float
    held_out: FloatArray
    """α and ΔZ0 without each group."""


def sums_of(rise_deg: FloatArray, dbz: FloatArray, reference_dbz: FloatArray, azimuth_deg: FloatArray) -> FloatArray:
    """Each group is two sectors, and all have as many pairs."""
    columns = np.array([np.ones_like(dbz), rise_deg, dbz, reference_dbz], np.float64)[
        :, np.argsort(azimuth_deg, kind="stable")
    ]
    sectors = np.array([each @ each.T for each in np.array_split(columns, 2 * GROUPS, axis=1)])
    return np.asarray(sectors[:GROUPS] + sectors[GROUPS:])


def binned(rise_deg: FloatArray, difference_db: FloatArray) -> list[list[float]]:
    """For pictures: the count, mean ΔΦ and mean difference in each 10° of ΔΦ."""
    count, *totals = (np.bincount((rise_deg // 10).astype(int), each) for each in (None, rise_deg, difference_db))
    return np.column_stack([count, *(totals / np.maximum(count, 1))])[count > 0].round(1).tolist()  # type: ignore[no-any-return]


def less_offset(sums: FloatArray, *, own_db: float = 0.0, reference_db: float = 0.0) -> FloatArray:
    change = np.eye(4) - np.outer(own_db * _OWN + reference_db * _REFERENCE, _ONE)
    return np.asarray(change @ sums @ change.T)


def _covariance(total: FloatArray) -> FloatArray:
    means = total[..., 0, :] / np.maximum(total[..., :1, 0], 1)
    return np.asarray(total / np.maximum(total[..., :1, :1], 1) - means[..., None] * means[..., None, :])


def _correlation(covariance: FloatArray, one: FloatArray, other: FloatArray) -> float:
    return float(
        one @ covariance @ other / math.sqrt(max((one @ covariance @ one) * (other @ covariance @ other), 1e-12))
    )


def rise_spread_deg(sums: FloatArray) -> float:
    return math.sqrt(max(_covariance(sums.sum(axis=0))[1, 1], 0))


def rise_correlation(sums: FloatArray) -> float:
    """Of the difference with ΔΦ."""
    return _correlation(_covariance(sums.sum(axis=0)), _RISE, _DIFFERENCE)


def fit_line(sums: FloatArray, alpha_db_per_deg: float | None = None) -> Line:
    """With an α given, only the offset is fitted."""
    totals = sums.sum(axis=0) - np.concatenate([np.zeros((1, 4, 4)), sums])
    covariance, means = _covariance(totals), totals[:, 0] / np.maximum(totals[:, :1, 0], 1)
    alpha = covariance[:, 1] @ _DIFFERENCE / np.maximum(covariance[:, 1, 1], 1e-9)
    alpha = alpha if alpha_db_per_deg is None else np.full_like(alpha, alpha_db_per_deg)
    lines = np.column_stack([alpha, means @ _DIFFERENCE - alpha * means[:, 1]])
    alpha_error, offset_error = (small_sample_factor(GROUPS - 1) * jackknife_error(lines[1:])).tolist()
    residual = _DIFFERENCE - alpha[0] * _RISE
    rmse_db = math.sqrt(max(residual @ covariance[0] @ residual, 0))
    return Line(
        float(alpha[0]), float(lines[0, 1]), alpha_error, offset_error, round(totals[0, 0, 0]), rmse_db, lines[1:]
    )


def score(sums: FloatArray, lines: FloatArray) -> Score:
    """Of our radar corrected with each group's own α and ΔZ0."""
    change = np.tile(np.eye(4), (GROUPS, 1, 1))
    change[:, 2, 1], change[:, 2, 0] = np.broadcast_to(lines, (GROUPS, 2)).T
    total = (change @ sums @ change.swapaxes(1, 2)).sum(axis=0)
    covariance = _covariance(total)
    deviation_db = math.sqrt(max(float(_DIFFERENCE @ covariance @ _DIFFERENCE), 0))
    return Score(
        float(total[0] @ _DIFFERENCE / max(total[0, 0], 1)), deviation_db, _correlation(covariance, _OWN, _REFERENCE)
    )
