"""What the rain in front of the cores shows of ZDR's offset, and of the size of this storm's drops."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, hat_sums
from qcstage.science.attenuation.cells import Cells
from qcstage.science.attenuation.relations import RainRelations

# Behind this much phase, the loss of ZDR is uncertain by about 0.2 dB.
FRONT_DEG = 20.0
_LEVELS_DBZ = np.arange(12.0, 49, 4)
# Beyond this spread, large drops are the size sorting of a storm's edges, and say little of its cores.
_MOST_SPREAD_DB = 0.5
# Larger drops than this, in front, are the size sorting of a leading edge. The rain behind does not share them.
DROP_SIZES = (-1.5, 0.3)
# Drops stay alike over about this length of path on neighbouring rays.
_INDEPENDENT_KM = 100.0
# A calibrated radar's offset is within this. The prior widens for one that shows more.
_USUAL_OFFSET_DB = 0.7
# Rain of one Z lies within this of its usual ZDR. Insects and clutter lie farther out.
OUTLIER_DB = 0.7
_ROUNDS = 4


def _spread_db(relations: RainRelations, dbz: FloatArray) -> FloatArray:
    return np.minimum(relations.zdr_spread_db(dbz), np.float32(_MOST_SPREAD_DB))


@dataclass(frozen=True)
class Climate:
    """It takes up the radar's calibration, too."""

    zdr_offset_db: float = 0.0
    drop_size: float = 0.0
    """How far ZDR lies above the usual, in units of its spread."""
    offset_stderr_db: float = 0.5

    def expected_zdr_db(self, relations: RainRelations, dbz: FloatArray) -> FloatArray:
        """Return the true ZDR that is expected of rain of this Z."""
        return relations.typical_zdr_db(dbz) + np.float32(self.drop_size) * _spread_db(relations, dbz)


def find_climate(cells: Cells, relations: RainRelations) -> Climate:
    """Return the offset of ZDR and the size of the drops, from the rain with little phase in front of it.

    Light rain has nearly the same ZDR in every climate, so it shows the offset, and heavier rain shows the size.
    """
    before_deg = cells.up_to_middle(cells.phidp_deg)
    length_km = cells.length_km * cells.pure / (1 + (before_deg / FRONT_DEG) ** 4)
    if not (used := np.flatnonzero(length_km > 1e-3)).size:
        return Climate()
    length_km, before_deg, usual = length_km[used], before_deg[used], (np.ones(1), cells.celsius[used])
    dbz = cells.dbz[used] + relations.alpha_db_per_deg(*usual) * before_deg
    excess_db = cells.zdr_db[used] + relations.beta_db_per_deg(*usual) * before_deg - relations.typical_zdr_db(dbz)
    place, spread_db = (dbz - _LEVELS_DBZ[0]) / np.diff(_LEVELS_DBZ)[0], _spread_db(relations, _LEVELS_DBZ)
    level_km = hat_sums(place, length_km, _LEVELS_DBZ.size) + 1e-9
    level_db = hat_sums(place, length_km * excess_db, _LEVELS_DBZ.size) / level_km
    for _ in range(_ROUNDS):
        weight = length_km / (1 + ((excess_db - np.interp(dbz, _LEVELS_DBZ, level_db)) / OUTLIER_DB) ** 2)
        level_db = hat_sums(place, weight * excess_db, level_db.size) / (hat_sums(place, weight, level_db.size) + 1e-9)
    # No climate follows the tables exactly, however much rain there is.
    error_db = np.hypot(np.hypot(spread_db, 0.15) * np.sqrt(_INDEPENDENT_KM / level_km), 0.02 + 0.15 * spread_db)
    offset_db, rows = 0.0, np.column_stack([np.ones(level_db.size), spread_db, level_db]) / error_db[:, None]
    for _ in range(_ROUNDS):
        system = np.array([*rows, [1 / math.hypot(_USUAL_OFFSET_DB, offset_db), 0, 0], [0, 1, 0]])
        covariance = np.linalg.inv(system[:, :2].T @ system[:, :2])
        offset_db, size = covariance @ system[:, :2].T @ system[:, 2]
    return Climate(float(offset_db), float(np.clip(size, *DROP_SIZES)), math.sqrt(covariance[0, 0]))
