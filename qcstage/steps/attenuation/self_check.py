"""A check of the correction against the volume: moderate rain has the same ZDR behind a core as in front of it."""

from collections.abc import Sequence

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import middle_mean
from qcstage.steps.base import Written
from qcstage.volume.analysis import AnalysedSweep

_MODERATE_DBZ = (20.0, 32.0)
_MIN_RHOHV = 0.96
_FRONT_DEG, _BEHIND_DEG = 5.0, 25.0
_FEWEST_GATES = 200
# A difference that drop sizes alone can make, and a change that is more than noise.
_USUAL_DB, _WORSE_DB = 0.4, 0.1
# What a correction may leave without a word.
_LEFT_DB = 0.5


def moderate_rain_db(found: AnalysedSweep, written: Written) -> tuple[FloatArray, FloatArray]:
    """The ZDR of moderate rain in front of the cores, and behind. Each has a measured row and a corrected one."""
    if "zdr" not in written or found.delta_phidp_deg is None:
        return np.zeros((2, 0), np.float32), np.zeros((2, 0), np.float32)
    dbz, zdr_db = written["dbz"], written["zdr"]
    is_rain = (dbz >= _MODERATE_DBZ[0]) & (dbz <= _MODERATE_DBZ[1]) & np.isfinite(zdr_db)
    rain = np.flatnonzero(
        is_rain & found.echo.at_least("rhohv", _MIN_RHOHV) & found.weather & found.below_melting_layer
    )
    both_db, phase_deg = np.array([found.echo.get("zdr")[rain], zdr_db[rain]]), written["phidp"][rain]
    return both_db.compress(phase_deg < _FRONT_DEG, axis=1), both_db.compress(phase_deg > _BEHIND_DEG, axis=1)


def zdr_behind_less_front_db(sweeps: Sequence[tuple[FloatArray, FloatArray]]) -> tuple[float, float] | None:
    """As measured and as corrected, from ``moderate_rain_db``. None if the volume has too little such rain."""
    front_db, behind_db = (np.concatenate(each, axis=1) for each in zip(*sweeps, strict=True))
    if min(front_db.shape[1], behind_db.shape[1]) < _FEWEST_GATES:
        return None
    before_db, after_db = (
        middle_mean(behind) - middle_mean(front) for front, behind in zip(front_db, behind_db, strict=True)
    )
    return before_db, after_db


def warning_for(before_db: float, after_db: float) -> str | None:
    is_worse = abs(after_db) > abs(before_db) + _WORSE_DB
    if abs(after_db) <= (_USUAL_DB if is_worse else _LEFT_DB):
        return None
    cure = (
        "check the radar's ZDR behind rain"
        if before_db > _USUAL_DB
        else 'check attenuation.beta_db_per_deg, or use method = "adaptive"'
    )
    return (
        f"attenuation: the correction {'made ZDR worse' if is_worse else 'left ZDR biased'}: moderate rain behind "
        "the cores differs from that in front by "
        f"{after_db:+.2f} dB, and differed by {before_db:+.2f} dB as measured; {cure}"
    )
