"""One factor on a volume's α, for what neither ZDR nor the temperature shows: mainly the shape of the drops."""

import math

import numpy as np

from qcstage.science.arrays import FloatArray, hat_sums, to_db

STEP_DB = 1.5
# How well the phase agrees with Z and ZDR at one level of loss: at best, and as it improves with that level's phase.
# On ARMOR's real squall line, the levels scatter by 0.3 to 0.4 dB about their line.
CONSISTENCY_DB, CONSISTENCY_DEG = 0.4, 40.0
LEAST_ERROR = 0.02


def fit_alpha_scale(
    before_db: FloatArray, measured_deg: FloatArray, implied_deg: FloatArray, spread: float
) -> tuple[float, float]:
    """Return the factor on the losses of Z that keeps Z consistent with the phase, and its standard error.

    With the right α, the phase that corrected Z and ZDR imply is the same share of the measured phase behind the cores
    as in front of them. An offset in Z does not change that.

    Args:
        before_db: The loss of Z in front of each cell, before scaling.
        measured_deg: The phase that each cell adds. It is zero in a cell that is not pure rain, as is the next.
        implied_deg: The phase that its Z and ZDR imply, corrected for that loss.
        spread: The standard deviation of the factor before anything is measured.
    """
    place, n_levels = before_db / STEP_DB, int(before_db.max() / STEP_DB) + 2
    implied, measured, moment = (
        hat_sums(place, each, n_levels).clip(1e-6) for each in (implied_deg, measured_deg, implied_deg * before_db)
    )
    ratio_db, loss_db = to_db(measured / implied), moment / implied
    # A level with only a few degrees is noise, and fades out.
    least_deg = np.minimum(measured, implied)
    weight = 1 / (CONSISTENCY_DB**2 + CONSISTENCY_DEG / least_deg * (1 + CONSISTENCY_DEG / least_deg))
    loss_db, ratio_db = (each - np.average(each, weights=weight) for each in (loss_db, ratio_db))
    information = weight @ loss_db**2 + 1e-9
    slope = weight @ (loss_db * ratio_db) / information
    n_seen = float(np.sum(least_deg / (least_deg + CONSISTENCY_DEG)))
    misfit = weight @ (ratio_db - slope * loss_db) ** 2 / max(n_seen - 2, 1)
    variance = max(misfit, 1) / information + LEAST_ERROR**2
    gain = spread**2 / (spread**2 + variance)
    return 1 + float(np.clip(gain * slope, -2 * spread, 2 * spread)), math.sqrt(gain * variance)
