"""Which pairs of gates are fair to compare."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, robust_sigma

# Judgement: nearer to a radar's threshold, only the echoes that read too high are left. The choice settles quickly.
_FIT_DETECTION_MARGIN_DB, _ROUNDS = 6.0, 4

# Judgement: with less spread than this, the phase is mostly noise and gives no slope.
_SLOPE_SPREAD_DEG = 3.0

# Judgement: behind rain, an error of α adds to the difference, so a pair may lie this many times as far out.
_ATTENUATED_DIFFERENCE_FACTOR = 2

# Judgement: the mean of a few pairs is seldom this far off, unless their beam is blocked.
_FEWEST_BEAM_PAIRS, _BLOCKED_BEAM_DB, _BLOCKED_BEAM_SIGMAS = 5, 2.0, 3


@dataclass(frozen=True, eq=False)
class Pairs:
    path: FloatArray
    """What lies on our radar's way to the gate: the two-way phase in degrees, or else the loss in dB."""
    reference_path: FloatArray
    dbz: FloatArray
    reference_dbz: FloatArray
    floor_dbz: FloatArray
    """The weakest echo that our radar reports at that range."""
    reference_floor_dbz: FloatArray
    range_m: FloatArray
    reference_range_m: FloatArray
    azimuth_deg: FloatArray
    beam: IntArray
    """Names a sweep and a narrow sector of our radar."""
    reference_beam: IntArray


def comparable_pairs(
    pairs: Pairs, alpha_db_per_deg: float, *, dbz: tuple[float, float], small_rise_deg: float, max_difference_db: float
) -> BoolArray:
    """Return which pairs may enter the fit of Z_ref − Z = α ΔΦ + ΔZ0 (after Wang et al. 2020, section 2.2).

    Behind heavy rain our radar loses its weak echoes, and those that it keeps read too high. So rain counts only
    where both radars would have seen it with 6 dB to spare. It is judged by the mean of the two, since a test on
    either one would favour that one's errors.

    Args:
        pairs: The gates of the two radars, as measured, with our phase as the path.
        alpha_db_per_deg: A first guess of α.
        dbz: The limits of the rain's true reflectivity.
        small_rise_deg: Up to this ΔΦ, a pair may differ from the fit by ``max_difference_db``; beyond it, by
            twice that.
        max_difference_db: The limit for pairs with little phase.
    """
    difference_db, delta_phidp_deg = pairs.reference_dbz - pairs.dbz, pairs.path
    kept = np.ones(delta_phidp_deg.size, bool)
    for round_ in range(_ROUNDS):
        if round_ and delta_phidp_deg[kept].std() > _SLOPE_SPREAD_DEG:
            alpha_db_per_deg = float(np.polyfit(delta_phidp_deg[kept], difference_db[kept], 1)[0])
        loss_db = alpha_db_per_deg * delta_phidp_deg
        loss_db = loss_db + np.median((difference_db - loss_db)[kept])
        residual_db = difference_db - loss_db
        level_dbz = pairs.reference_dbz - residual_db / 2
        floor_dbz = np.maximum(pairs.floor_dbz + loss_db, pairs.reference_floor_dbz) + _FIT_DETECTION_MARGIN_DB
        kept = (level_dbz >= np.maximum(floor_dbz, dbz[0])) & (level_dbz <= dbz[1])
        kept &= (
            np.abs(residual_db)
            < np.where(delta_phidp_deg <= small_rise_deg, 1, _ATTENUATED_DIFFERENCE_FACTOR) * max_difference_db
        )
        if round_:
            kept &= unblocked_beams(pairs.beam, residual_db, kept) & unblocked_beams(
                pairs.reference_beam, residual_db, kept
            )
        if kept.sum() < 2:
            break
    return kept


def unblocked_beams(beam: IntArray, residual_db: FloatArray, kept: BoolArray) -> BoolArray:
    """Return which samples lie in no blocked beam. A blocked beam is off as a whole, by 2 dB and three deviations.

    Args:
        beam: A number for each sample that names its sweep and sector.
        residual_db: Each sample's difference between the two radars.
        kept: The samples that the beams are judged by.
    """
    count = np.bincount(beam, kept)
    mean_db, judged = np.bincount(beam, residual_db * kept) / np.maximum(count, 1), count >= _FEWEST_BEAM_PAIRS
    if not judged.any():
        return kept
    off_db = np.abs(mean_db - np.median(mean_db[judged]))
    return np.asarray(
        ~(judged & (off_db > max(_BLOCKED_BEAM_DB, _BLOCKED_BEAM_SIGMAS * robust_sigma(mean_db[judged]))))[beam]
    )
