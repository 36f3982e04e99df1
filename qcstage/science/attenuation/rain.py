"""What the rain in each cell is like, and what the rain in front of the cores shows of ZDR's offset and the drops."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science import echo_limits
from qcstage.science.arrays import FloatArray, hat_sums, to_db
from qcstage.science.attenuation.cells import Cells
from qcstage.science.attenuation.relations import RainRelations

# The limits of `find_climate`.
# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
# Behind this much phase, the loss of ZDR is uncertain by about 0.2 dB.
FRONT_DEG = 20.0
# Larger drops than this, in front, are the size sorting of a leading edge. The rain behind does not share them.
DROP_SIZES = (-1.5, 0.3)
# Rain of one Z lies within this of its usual ZDR. Insects and clutter lie farther out.
OUTLIER_DB = 0.7

# Judgement: the levels run from light rain to where hail begins, and the robust fits settle in a few rounds.
_LEVELS_DBZ = np.arange(12.0, 49, 4)
_ROUNDS = 4

# Judgement: beyond this spread, large drops are the size sorting of a storm's edges, and say little of its cores.
_MOST_SPREAD_DB = 0.5

# Judgement: drops stay alike over about this length of path on neighbouring rays, and ZDR has this noise besides.
_INDEPENDENT_KM, _LEVEL_NOISE_DB = 100.0, 0.15

# The least error of a level, and what is added to it for each dB of ZDR's spread.
# Judgement: no climate follows the tables exactly, however much rain there is.
_TABLE_ERROR_DB, _TABLE_ERROR_SHARE = 0.02, 0.15

# Judgement: a calibrated radar's offset is within this. The prior widens for one that shows more.
_USUAL_OFFSET_DB = 0.7

# The limits of `rain_of` and `hidden_db`.
# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
# Drops that turn the phase have at least this share of the ZDR that is usual for such rain.
SMALLEST_DROPS = 0.7
# Above this ZDR, α no longer falls steeply with it, so no floor is needed.
FLOOR_DB = 0.6
# A ray needs this much phase to show that its Z is too low, and by more than this, which the drops can explain.
BLOCKED_DEG, BLOCKED_DB = 5.0, 2.0
# From where hail starts to be likely to where it is sure.
HAIL_RAMP_DBZ = (46.0, 54.0)
# Clutter is as bright and as mixed as hail. But hail falls with heavy rain, which adds this much phase in a cell.
HAIL_DEG = 3.0

# Judgement: the floor of ZDR sets in over this width, so that a small change of ZDR can't flip a cell.
_FLOOR_WIDTH_DB = 0.2

# Judgement: these draw the ratio of phases toward 1, for a ray and for a volume that have next to no phase.
_RAY_PRIOR_DEG, _VOLUME_PRIOR_DEG = 0.1, 10

# Judgement: a low ρhv in a bright core is a surer sign of hail than brightness alone.
_HAIL_RAMP_RHOHV = (echo_limits.PURE_RAIN_RHOHV, 0.92)
_MIXED_HAIL_SHARE, _BRIGHT_HAIL_SHARE = 0.8, 0.6
# The ramp of Z starts lower by this share of its width for a mixed core, and higher for any other.
_HAIL_RAMP_SHIFT = 0.6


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
    error_db = np.hypot(
        np.hypot(spread_db, _LEVEL_NOISE_DB) * np.sqrt(_INDEPENDENT_KM / level_km),
        _TABLE_ERROR_DB + _TABLE_ERROR_SHARE * spread_db,
    )
    offset_db, rows = 0.0, np.column_stack([np.ones(level_db.size), spread_db, level_db]) / error_db[:, None]
    for _ in range(_ROUNDS):
        system = np.array([*rows, [1 / math.hypot(_USUAL_OFFSET_DB, offset_db), 0, 0], [0, 1, 0]])
        covariance = np.linalg.inv(system[:, :2].T @ system[:, :2])
        offset_db, size = covariance @ system[:, :2].T @ system[:, 2]
    return Climate(float(offset_db), float(np.clip(size, *DROP_SIZES)), math.sqrt(covariance[0, 0]))


@dataclass(frozen=True, eq=False)
class Rain:
    """By cell."""

    beta_db_per_deg: FloatArray
    pia_db: FloatArray
    """Up to its middle, as is ``pida_db``."""
    pida_db: FloatArray
    blocked_db: FloatArray | float
    zdr_db: FloatArray
    """Corrected."""
    expected_zdr_db: FloatArray
    spread_db: FloatArray
    """Of the true ZDR about the expected one."""
    drops_zdr_db: FloatArray
    """The ZDR by which α and β go."""
    following: FloatArray
    """The share of a change in the corrected ZDR that goes into that one."""
    implied_deg: FloatArray
    """The phase that Z and ZDR imply, without what is blocked."""
    hail: FloatArray
    """From 0 for rain to 1 for a core that surely holds hail or giant drops."""


def rain_of(
    cells: Cells,
    relations: RainRelations,
    climate: Climate,
    ratios: tuple[FloatArray, FloatArray],
    blocked_db: FloatArray | float,
    trust: float = 1.0,
) -> Rain:
    """Return the rain as it would be under some α and β.

    Args:
        cells: The cells of the volume.
        relations: The band's relations for rain.
        climate: From ``find_climate``.
        ratios: α and β in each cell.
        blocked_db: From ``hidden_db``.
        trust: With 0, the drops are taken to be of the usual size for their Z, whatever ZDR says.
    """
    pia_db, pida_db = (cells.up_to_middle(ratio * cells.phidp_deg) for ratio in ratios)
    seen_dbz, zdr_db = cells.dbz + pia_db, cells.zdr_db + (pida_db - np.float32(climate.zdr_offset_db))
    dbz, following = seen_dbz + blocked_db, trust * cells.pure
    expected_db, spread_db = climate.expected_zdr_db(relations, dbz), relations.zdr_spread_db(dbz)
    drops_db = expected_db + following * (zdr_db - expected_db)
    implied_kdp = relations.kdp_deg_km(seen_dbz, relations.credible_zdr_db(dbz, drops_db, expected_db))
    implied_deg = 2 * cells.length_km * implied_kdp
    # Drizzle has a huge α, but can't turn the phase. A rise in it is heavier rain than Z says, or else noise.
    by_phase_dbz = seen_dbz + to_db(np.maximum(cells.phidp_deg / implied_deg, 1))
    least_db = np.minimum(SMALLEST_DROPS * relations.typical_zdr_db(by_phase_dbz), FLOOR_DB)
    following = following * np.clip((drops_db - least_db) / _FLOOR_WIDTH_DB + 0.5, 0, 1)
    return Rain(
        ratios[1],
        pia_db,
        pida_db,
        blocked_db,
        zdr_db,
        expected_db,
        spread_db,
        np.maximum(drops_db, least_db),
        following,
        implied_deg,
        _hail_share(seen_dbz, cells.rhohv) * np.minimum(cells.across_rays(cells.phidp_deg, 1) / HAIL_DEG, 1),
    )


def hidden_db(cells: Cells, rain: Rain) -> FloatArray:
    """Return how far each cell's Z is too low, as behind a hill. Such a ray has more phase for its Z than others."""
    measured_deg, implied_deg = (
        np.add.reduceat(steps_deg, cells.starts) for steps_deg in (cells.phidp_deg, rain.implied_deg)
    )
    ratio_db = to_db((measured_deg + _RAY_PRIOR_DEG) / (implied_deg + _RAY_PRIOR_DEG))
    weight = measured_deg**2 / (measured_deg**2 + BLOCKED_DEG**2)
    usual_db = float(
        to_db(np.array((measured_deg @ weight + _VOLUME_PRIOR_DEG) / (implied_deg @ weight + _VOLUME_PRIOR_DEG)))
    )
    excess_db = np.maximum(ratio_db - usual_db, 0)
    return cells.per_cell(weight * excess_db**3 / (excess_db**2 + BLOCKED_DB**2))


def _hail_share(dbz: FloatArray, rhohv: FloatArray) -> FloatArray:
    """A core is suspect if it is very bright, or bright and mixed."""
    bright = (dbz - HAIL_RAMP_DBZ[0]) / (HAIL_RAMP_DBZ[1] - HAIL_RAMP_DBZ[0])
    mixed = ((rhohv - _HAIL_RAMP_RHOHV[0]) / (_HAIL_RAMP_RHOHV[1] - _HAIL_RAMP_RHOHV[0])).clip(0, 1)
    return np.asarray(
        np.clip(bright + _HAIL_RAMP_SHIFT, 0, 1) * mixed * _MIXED_HAIL_SHARE
        + _BRIGHT_HAIL_SHARE * np.clip(bright - _HAIL_RAMP_SHIFT, 0, 1)
    ).clip(0, 1)
