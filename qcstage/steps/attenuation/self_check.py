"""A check of the correction against the volume: moderate rain has the same ZDR behind a core as in front of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import middle_mean
from qcstage.steps.attenuation.loss import Loss
from qcstage.volume.model import Sweep
from qcstage.volume.scene import Scene

_MODERATE_DBZ = (20.0, 32.0)
_MIN_RHOHV = 0.96
_FRONT_DEG, _BEHIND_DEG = 5.0, 25.0
_FEWEST_GATES = 200
# A difference that drop sizes alone can make, and a change that is more than noise.
_USUAL_DB, _WORSE_DB = 0.4, 0.1


@dataclass(frozen=True, eq=False)
class Sample:
    """What is kept of one sweep's loss. The two sets of gates have a row for measured and one for corrected ZDR."""

    front_db: FloatArray
    behind_db: FloatArray
    totals: FloatArray
    """The phase, PIA and PIDA at the ends of the rays, summed."""
    most_db: FloatArray
    """The largest PIA and PIDA."""


def sample(scene: Scene, sweep: Sweep, loss: Loss, added_dbz: float) -> Sample:
    echo = scene.echo(sweep)
    dbz, zdr_db = echo.get("dbz") + loss.pia_db + np.float32(added_dbz), echo.get("zdr")
    rain = (
        (dbz >= _MODERATE_DBZ[0]) & (dbz <= _MODERATE_DBZ[1]) & np.isfinite(zdr_db) & echo.at_least("rhohv", _MIN_RHOHV)
    )
    rain &= scene.weather(sweep) & scene.below_melting_layer(sweep)
    both_db, phase_deg = np.array([zdr_db[rain], zdr_db[rain] + loss.pida_db[rain]]), loss.delta_phidp_deg[rain]
    ends = np.array([echo.gates().last(each) for each in (loss.delta_phidp_deg, loss.pia_db, loss.pida_db)], np.float64)
    return Sample(
        both_db[:, phase_deg < _FRONT_DEG], both_db[:, phase_deg > _BEHIND_DEG], ends.sum(axis=1), ends[1:].max(axis=1)
    )


def zdr_behind_less_front_db(samples: Sequence[Sample]) -> tuple[float, float] | None:
    """As measured, and as corrected. None if the volume has too little such rain."""
    front_db, behind_db = (
        np.concatenate(each, axis=1) for each in ([s.front_db for s in samples], [s.behind_db for s in samples])
    )
    if min(front_db.shape[1], behind_db.shape[1]) < _FEWEST_GATES:
        return None
    before_db, after_db = (
        middle_mean(behind) - middle_mean(front) for front, behind in zip(front_db, behind_db, strict=True)
    )
    return before_db, after_db


def warning_for(before_db: float, after_db: float) -> str | None:
    if abs(after_db) <= max(abs(before_db) + _WORSE_DB, _USUAL_DB):
        return None
    cure = (
        "check the radar's ZDR behind rain"
        if before_db > _USUAL_DB
        else 'check attenuation.beta_db_per_deg, or use method = "adaptive"'
    )
    return (
        f"attenuation: the correction made ZDR worse: moderate rain behind the cores differs from that in front by "
        f"{after_db:+.2f} dB, and differed by {before_db:+.2f} dB as measured; {cure}"
    )
