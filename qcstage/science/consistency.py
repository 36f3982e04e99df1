"""The screening of rays for the self-consistency of Z, ZDR and the phase (after Gourley et al. 2009)."""

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray

_ODD_RAY_DB, _BLOCKED_DB = 3.0, 1.5
_SECTOR_RAYS = 5


def unblocked(ratio_db: FloatArray) -> BoolArray:
    """Return which rays are neither blocked nor odd.

    A blocked ray has the phase of its rain, but not its Z. Blockage only lowers Z, so the rays are judged against the
    upper ones. A sector that lies low as a whole is dropped sooner than a single ray.

    Args:
        ratio_db: For each ray in the order of azimuth, the phase that Z and ZDR imply over the measured phase.
    """
    level_db = np.percentile(ratio_db, 65)
    padded = np.pad(ratio_db, _SECTOR_RAYS // 2, mode="edge")
    sector_db = np.median(np.lib.stride_tricks.sliding_window_view(padded, _SECTOR_RAYS), axis=1)
    return np.asarray((np.abs(ratio_db - level_db) <= _ODD_RAY_DB) & (sector_db >= level_db - _BLOCKED_DB))
