"""What the rain in each cell is like, as far as the losses in front of it are known."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, to_db
from qcstage.science.attenuation.cells import Cells
from qcstage.science.attenuation.climate import Climate
from qcstage.science.attenuation.relations import RainRelations

# Drops that turn the phase have at least this share of the ZDR that is usual for such rain.
SMALLEST_DROPS = 0.7
# Above this ZDR, α no longer falls steeply with it, so no floor is needed.
FLOOR_DB = 0.6
# A ray needs this much phase to show that its Z is too low, and by more than this, which the drops can explain.
BLOCKED_DEG, BLOCKED_DB = 5.0, 2.0
# From where hail starts to be likely to where it is sure.
HAIL_DBZ, _HAIL_RHOHV = (46.0, 54.0), (0.97, 0.92)
# Clutter is as bright and as mixed as hail. But hail falls with heavy rain, which adds this much phase in a cell.
HAIL_DEG = 3.0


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
    pia_db, pida_db = (cells.up_to_middle(each * cells.phidp_deg) for each in ratios)
    seen_dbz, zdr_db = cells.dbz + pia_db, cells.zdr_db + (pida_db - np.float32(climate.zdr_offset_db))
    dbz, following = seen_dbz + blocked_db, trust * cells.pure
    expected_db, spread_db = climate.expected_zdr_db(relations, dbz), relations.zdr_spread_db(dbz)
    drops_db = expected_db + following * (zdr_db - expected_db)
    implied_kdp = relations.kdp_deg_km(seen_dbz, relations.credible_zdr_db(dbz, drops_db, expected_db))
    implied_deg = 2 * cells.length_km * implied_kdp
    # Drizzle has a huge α, but can't turn the phase. A rise in it is heavier rain than Z says, or else noise.
    by_phase_dbz = seen_dbz + to_db(np.maximum(cells.phidp_deg / implied_deg, 1))
    least_db = np.minimum(SMALLEST_DROPS * relations.typical_zdr_db(by_phase_dbz), FLOOR_DB)
    following = following * np.clip((drops_db - least_db) / 0.2 + 0.5, 0, 1)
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
    measured_deg, implied_deg = (np.add.reduceat(each, cells.starts) for each in (cells.phidp_deg, rain.implied_deg))
    ratio_db = to_db((measured_deg + 0.1) / (implied_deg + 0.1))
    weight = measured_deg**2 / (measured_deg**2 + BLOCKED_DEG**2)
    usual_db = float(to_db(np.array((measured_deg @ weight + 10) / (implied_deg @ weight + 10))))
    excess_db = np.maximum(ratio_db - usual_db, 0)
    return cells.per_cell(weight * excess_db**3 / (excess_db**2 + BLOCKED_DB**2))


def _hail_share(dbz: FloatArray, rhohv: FloatArray) -> FloatArray:
    """A core is suspect if it is very bright, or bright and mixed."""
    bright = (dbz - HAIL_DBZ[0]) / (HAIL_DBZ[1] - HAIL_DBZ[0])
    mixed = ((rhohv - _HAIL_RHOHV[0]) / (_HAIL_RHOHV[1] - _HAIL_RHOHV[0])).clip(0, 1)
    return np.asarray(np.clip(bright + 0.6, 0, 1) * mixed * 0.8 + 0.6 * np.clip(bright - 0.6, 0, 1)).clip(0, 1)
