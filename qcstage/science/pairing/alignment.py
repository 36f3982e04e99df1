"""Laying two radars' echoes over each other, before their values are compared.

The rain moves between the two radars' sweeps, and one radar's north may be wrong. Either moves a core by more than its
width, and that biases the comparison.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from qcstage.science.arrays import FloatArray

# Standard deviations of the azimuth offset in degrees, and of the motion east and north in m/s.
# Judgement: a radar's north is seldom off by more than 2°, and storms seldom move faster than 20 m/s.
_PRIOR_SIGMAS = np.array([2.0, 15.0, 15.0])
_START_AZIMUTHS_DEG = (-2.0, -1.0, 0.0, 1.0, 2.0)
_START_SPEEDS_M_PER_S = (-20.0, -10.0, 0.0, 10.0, 20.0)

# The steps of the derivatives, in the same units, and the multiples of a Gauss-Newton step that are tried.
# Judgement: the steps move an echo by about a gate, and the fit settles within a few rounds.
_DERIVATIVE_STEPS = np.array([0.25, 2.0, 2.0])
_STEP_SIZES, _ROUNDS = (0, 0.5, 1, 2, 4), 8

# Judgement: two radars that see the same rain seldom differ by more than this.
_OUTLIER_DB = 5.0

# Judgement: neighbouring gates are alike, so a sector counts as a few dozen samples, however many gates it has.
_SECTOR_DEG, _SAMPLES_A_SECTOR = 15.0, 30

# Judgement: with less correlation, the echoes share less than half of their pattern.
_LEAST_CORRELATION = 0.7

# Judgement: the two beams differ in width and height, so a fit is off by this, and by 1° times its lack of correlation.
_LEAST_ERROR_DEG = 0.1

# Judgement: noise in the slopes makes the minimum look sharper than it is, so the error is doubled.
_VARIANCE_FACTOR = 4


@dataclass(frozen=True)
class Alignment:
    azimuth_offset_deg: float = 0.0
    """Our radar's reading less the true azimuth, if the reference is right."""
    east_m_per_s: float = 0.0
    north_m_per_s: float = 0.0
    azimuth_stderr_deg: float | None = None
    """None if nothing was fitted."""


def fit_alignment(
    difference_db: Callable[[FloatArray], FloatArray],
    dbz: FloatArray,
    delta_phidp_deg: FloatArray,
    azimuth_deg: FloatArray,
) -> Alignment:
    """Return the azimuth offset and the storm's motion that make the two radars agree best.

    It minimizes the robust scatter of Z_ref − Z around a line in ΔΦ, by Gauss-Newton steps from the best point of a
    coarse grid. The error comes from the scatter between sectors, since neighbouring gates are alike.

    Args:
        difference_db: Gives Z_ref − Z at some of our gates, for an azimuth offset and a motion east and north.
        dbz: Our Z at those gates.
        delta_phidp_deg: Our two-way propagation phase at those gates, or anything else that grows with the loss.
        azimuth_deg: Their azimuths.
    """
    line = np.column_stack([np.ones_like(delta_phidp_deg), delta_phidp_deg - delta_phidp_deg.mean()])
    solver = np.linalg.pinv(line)

    def residual_db(trial: FloatArray) -> FloatArray:
        differences_db = difference_db(trial)
        return np.asarray(differences_db - line @ (solver @ differences_db))

    sector = np.unique(azimuth_deg // _SECTOR_DEG, return_inverse=True)[1]
    share = min(1.0, _SAMPLES_A_SECTOR * (sector.max() + 1) / sector.size)

    def cost(trial: FloatArray) -> float:
        return float(
            share * np.log1p((residual_db(trial) / _OUTLIER_DB) ** 2).sum() + 0.5 * np.sum((trial / _PRIOR_SIGMAS) ** 2)
        )

    best = min(map(np.array, product(_START_AZIMUTHS_DEG, _START_SPEEDS_M_PER_S, _START_SPEEDS_M_PER_S)), key=cost)
    for _ in range(_ROUNDS):
        misfit_db = residual_db(best)
        slopes = np.column_stack(
            [
                (residual_db(best + step) - residual_db(best - step)) / (2 * step.sum())
                for step in np.diag(_DERIVATIVE_STEPS)
            ]
        )
        weighted = slopes * (2 * share / (_OUTLIER_DB**2 + misfit_db**2))[:, None]
        inverse = np.linalg.inv(weighted.T @ slopes + np.diag(_PRIOR_SIGMAS**-2))
        change = -inverse @ (weighted.T @ misfit_db + best / _PRIOR_SIGMAS**2)
        best = min((best + size * change for size in _STEP_SIZES), key=cost)
    # Even rain, or beams at unlike heights, have no pattern to align. The fit would then follow slow trends.
    ours_db = dbz - line @ (solver @ dbz)
    correlation = float(np.corrcoef(ours_db, ours_db + misfit_db)[0, 1])
    if not correlation > _LEAST_CORRELATION:
        return Alignment()
    by_sector = np.array([np.bincount(sector, slope * misfit_db) for slope in weighted.T])
    variance = max(_VARIANCE_FACTOR * (inverse @ by_sector @ by_sector.T @ inverse)[0, 0], inverse[0, 0])
    return Alignment(
        float(best[0]),
        float(best[1]),
        float(best[2]),
        math.hypot(math.sqrt(variance), _LEAST_ERROR_DEG, 1 - correlation),
    )
