"""The regression Z_ref − Z = α ΔΦ + ΔZ0 and its scores, from sums (Wang et al. 2020, eq. 5 to 10).

Sums are the products of (1, ΔΦ, Z, Z_ref), kept apart for groups of neighbouring rays. Gates in a
group are alike, so errors and scores come from leaving out one whole group at a time.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import jackknife_error, small_sample_factor

# Stored sums have this many groups, so it can't change.
# Judgement: eight groups give an error, and each is still wide enough to hold rain of its own.
GROUPS = 8

# Design: the order of the terms in the sums, and what the report's pictures keep of a volume.
_ONE, _PHIDP, _OWN, _REFERENCE = np.eye(4)
_DIFFERENCE = _REFERENCE - _OWN
_PICTURE_BIN_DEG, _PICTURE_PAIRS = 10, 48

# Design: in dB² or deg². Sums are stored in float32, which leaves less than this.
_NO_VARIANCE = 1e-3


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


def sums_of(
    delta_phidp_deg: FloatArray, dbz: FloatArray, reference_dbz: FloatArray, azimuth_deg: FloatArray
) -> FloatArray:
    """Return the sums of the products of (1, ΔΦ, Z, Z_ref), with the shape (8, 4, 4).

    Each of the eight groups is two sectors in azimuth, and all groups have as many pairs.
    """
    columns = np.array([np.ones_like(dbz), delta_phidp_deg, dbz, reference_dbz], np.float64)[
        :, np.argsort(azimuth_deg, kind="stable")
    ]
    sectors = np.array([sector @ sector.T for sector in np.array_split(columns, 2 * GROUPS, axis=1)])
    return np.asarray(sectors[:GROUPS] + sectors[GROUPS:])


def binned(delta_phidp_deg: FloatArray, difference_db: FloatArray) -> list[list[float]]:
    """Return, for pictures, a row for each 10° of ΔΦ: the count, the mean ΔΦ and the mean of Z_ref − Z."""
    count, *totals = (
        np.bincount((delta_phidp_deg // _PICTURE_BIN_DEG).astype(int), values)
        for values in (None, delta_phidp_deg, difference_db)
    )
    return np.column_stack([count, *(totals / np.maximum(count, 1))])[count > 0].round(1).tolist()  # type: ignore[no-any-return]


def sampled(delta_phidp_deg: FloatArray, dbz: FloatArray, reference_dbz: FloatArray) -> list[list[float]]:
    """Return, for pictures, a few evenly spread pairs in three rows: ΔΦ, Z and Z_ref. They are rounded to halves."""
    chosen = np.linspace(0, dbz.size - 1, min(dbz.size, _PICTURE_PAIRS)).astype(int)
    return (np.rint(2 * np.array([delta_phidp_deg, dbz, reference_dbz], float)[:, chosen]) / 2).tolist()  # type: ignore[no-any-return]


def less_offset(sums: FloatArray, *, own_db: float = 0.0, reference_db: float = 0.0) -> FloatArray:
    """Return the sums as they would be with these offsets subtracted from our Z and from the reference's Z."""
    change = np.eye(4) - np.outer(own_db * _OWN + reference_db * _REFERENCE, _ONE)
    return np.asarray(change @ sums @ change.T)


def _covariance(total: FloatArray) -> FloatArray:
    means = total[..., 0, :] / np.maximum(total[..., :1, 0], 1)
    return np.asarray(total / np.maximum(total[..., :1, :1], 1) - means[..., None] * means[..., None, :])


def _correlation(covariance: FloatArray, one: FloatArray, other: FloatArray) -> float:
    variances = one @ covariance @ one, other @ covariance @ other
    # What is left of a constant's variance is the rounding of its sums.
    return float(one @ covariance @ other / math.sqrt(math.prod(variances))) if min(variances) > _NO_VARIANCE else 0.0


def phidp_spread_deg(sums: FloatArray) -> float:
    """Return the standard deviation of ΔΦ among the pairs."""
    return math.sqrt(max(_covariance(sums.sum(axis=0))[1, 1], 0))


def phidp_correlation(sums: FloatArray) -> float:
    """Return the correlation coefficient of Z_ref − Z with ΔΦ, which Wang et al. 2020 require to exceed 0.6."""
    return _correlation(_covariance(sums.sum(axis=0)), _PHIDP, _DIFFERENCE)


def fit_line(sums: FloatArray, alpha_db_per_deg: float | None = None) -> Line:
    """Return the least-squares line Z_ref − Z = α ΔΦ + ΔZ0 (Wang et al. 2020, eq. 5 to 7).

    ΔZ0 is positive if our radar reads too low. The errors come from leaving out one group at a time.

    Args:
        sums: From ``sums_of``.
        alpha_db_per_deg: If this is given, only ΔZ0 is fitted.
    """
    totals = sums.sum(axis=0) - np.concatenate([np.zeros((1, 4, 4)), sums])
    covariance, means = _covariance(totals), totals[:, 0] / np.maximum(totals[:, :1, 0], 1)
    alpha = covariance[:, 1] @ _DIFFERENCE / np.maximum(covariance[:, 1, 1], 1e-9)
    alpha = alpha if alpha_db_per_deg is None else np.full_like(alpha, alpha_db_per_deg)
    lines = np.column_stack([alpha, means @ _DIFFERENCE - alpha * means[:, 1]])
    alpha_error, offset_error = (small_sample_factor(GROUPS - 1) * jackknife_error(lines[1:])).tolist()
    residual = _DIFFERENCE - alpha[0] * _PHIDP
    rmse_db = math.sqrt(max(residual @ covariance[0] @ residual, 0))
    return Line(
        float(alpha[0]), float(lines[0, 1]), alpha_error, offset_error, round(totals[0, 0, 0]), rmse_db, lines[1:]
    )


def score(sums: FloatArray, lines: FloatArray) -> Score:
    """Return how well our corrected Z agrees with the reference (Wang et al. 2020, eq. 8 to 10).

    Args:
        sums: From ``sums_of``.
        lines: One α and ΔZ0 for all groups, or a row of them for each group.
    """
    change = np.tile(np.eye(4), (GROUPS, 1, 1))
    change[:, 2, 1], change[:, 2, 0] = np.broadcast_to(lines, (GROUPS, 2)).T
    total = (change @ sums @ change.swapaxes(1, 2)).sum(axis=0)
    covariance = _covariance(total)
    deviation_db = math.sqrt(max(float(_DIFFERENCE @ covariance @ _DIFFERENCE), 0))
    return Score(
        float(total[0] @ _DIFFERENCE / max(total[0, 0], 1)), deviation_db, _correlation(covariance, _OWN, _REFERENCE)
    )
