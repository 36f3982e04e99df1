"""From a site's maps and the profile's sectors to the loss along each ray of a sweep."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.blockage.beam import RING_RANGES_M, STEP_DEG, blocked_share, loss_of_share_db, unknown_blockage_db
from qcstage.science.gates import Gates
from qcstage.science.geometry import USUAL_BEAM_DEG, degree_of
from qcstage.steps.blockage.maps import NEARLY_ALL, BlockageTable, LearnedSweep, SectorTable, SiteMaps, unpacked_horizon
from qcstage.volume.blockage import SweepBlockage
from qcstage.volume.facts import RadarFacts
from qcstage.volume.model import Sweep

# Judgement: the pointing, the refraction, and the trees that a terrain model lacks move the horizon by about this much.
_HORIZON_ERROR_DEG = 0.15

# The terrain says where a learned loss starts if it explains this much of it.
# Judgement: trees and buildings on a hill may take far more than the hill, and still stand at its range.
_EXPLAINED_SHARE = 0.15

# The terrain's loss at this percentile of the directions lies all round.
# Judgement: the rain measures each loss against the clearer directions.
_CLEAR_PERCENTILE = 25

# Judgement: the loss that an engineer gives for a sector is an estimate, good to about this share.
_SECTOR_ERROR_SHARE = 0.2

# Judgement: the readings of a PPI jitter by about this much, which must not put it above a sector.
_JITTER_DEG = 0.05

# The error behind unknown terrain is this share of the loss that hills there would add, up to a limit, and in steps.
# Judgement: such hills are there or not, and a larger loss leaves few echoes to state an error for.
_UNKNOWN_SHARE, _MOST_UNKNOWN_DB, _UNKNOWN_STEP_DB = 0.5, 3.0, 0.25


@dataclass(frozen=True, eq=False)
class _Offer:
    """What one source says of a sweep."""

    sure: BoolArray
    """For each ray, as is ``stderr_db``."""
    stderr_db: FloatArray
    gates: IntArray
    """The rising places along the rays at which a loss may change."""
    loss_db: FloatArray
    """By ray and place."""

    def at(self, gates: IntArray) -> FloatArray:
        return np.pad(self.loss_db, ((0, 0), (1, 0)))[:, np.searchsorted(self.gates, gates, side="right")]


def blockage_of(
    sweep: Sweep, maps: SiteMaps, table: BlockageTable, radar: RadarFacts
) -> tuple[SweepBlockage, Counter[str]]:
    """Also counts the rays that got a loss from each source."""
    n_rays, terrain = sweep.shape[0], by_terrain(sweep, maps, radar)
    learned = None if sweep.is_rhi else maps.learned_at(sweep.median_elevation_deg)
    by_source = {"terrain": terrain, "learned": learned and _by_learning(sweep, learned, terrain)}
    offers = {"sectors": _by_sectors(sweep, table.sectors)}
    offers |= {name: offered for name in table.sources if (offered := by_source[name])}
    gates = np.unique(np.concatenate([offer.gates for offer in offers.values()]))
    gates = gates[gates < sweep.shape[1]]
    loss_db, stderr_db = np.zeros((n_rays, gates.size), np.float32), np.zeros(n_rays)
    open_rays, counts = np.ones(n_rays, bool), Counter[str]()
    for name, offer in offers.items():
        rays = open_rays & offer.sure
        loss_db[rays], stderr_db[rays] = (
            offer.at(gates)[rays].round(2 if name == "sectors" else 1),
            offer.stderr_db[rays],
        )
        counts[name], open_rays = int(loss_db[rays].any(axis=1).sum()), open_rays & ~rays
    zdr_db = np.zeros((2, n_rays))
    if learned:
        zdr_db = np.array([learned.zdr_bias_db, learned.zdr_stderr_db])[:, degree_of(sweep.azimuth_deg)]
        zdr_db *= ~offers["sectors"].sure & (loss_db.max(axis=1, initial=0) <= table.max_loss_db)
    ray, place = np.nonzero(np.diff(loss_db, axis=1, prepend=0))
    steps = Gates(sweep.shape, ray * sweep.shape[1] + gates[place])
    stderr_db = np.ceil(10 * stderr_db) / 10 * loss_db.any(axis=1)
    return SweepBlockage(steps, loss_db[ray, place], *np.array([stderr_db, *zdr_db], np.float32)), counts


def unknown_terrain_error(sweep: Sweep, maps: SiteMaps, table: BlockageTable, radar: RadarFacts) -> SweepBlockage:
    """Its ``loss_db`` is the standard error that unknown terrain adds, on the rays that no other source is sure of."""
    gates, error_db = np.zeros(0, np.intp), np.zeros((sweep.shape[0], 0))
    measured = _by_sectors(sweep, table.sectors).sure
    learned = None if sweep.is_rhi else maps.learned_at(sweep.median_elevation_deg)
    if learned and (maps.horizon is None or table.sources[0] == "learned"):
        measured |= np.isfinite(learned.loss_db[degree_of(sweep.azimuth_deg)])
    highest = unpacked_horizon(maps.packed_highest) if maps.packed_highest else None
    most = by_terrain(sweep, replace(maps, horizon=highest), radar)
    if maps.horizon is None:
        gates, error_db = np.zeros(1, np.intp), unknown_blockage_db(sweep.elevation_deg)[:, None]
    elif most and most.gates.size and (least := by_terrain(sweep, maps, radar)):
        gates, error_db = most.gates, (_UNKNOWN_SHARE * (most.loss_db - least.at(most.gates))).clip(0, _MOST_UNKNOWN_DB)
    error_db = np.rint(error_db / _UNKNOWN_STEP_DB) * _UNKNOWN_STEP_DB * ~measured[:, None]
    ray, place = np.nonzero(np.diff(error_db, axis=1, prepend=0))
    steps = Gates(sweep.shape, ray * sweep.shape[1] + gates[place])
    return SweepBlockage(steps, error_db[ray, place], *np.zeros((3, sweep.shape[0]), np.float32))


def is_hidden(sweep: Sweep, maps: SiteMaps) -> bool:
    """Whether ground above the antenna hides the middle of the beam all round, within the first half of its range."""
    if maps.horizon is None or sweep.is_rhi:
        return False
    ring = min(int(np.searchsorted(RING_RANGES_M, sweep.range_m[-1] / 2)), RING_RANGES_M.size - 1)
    return bool(np.mean(STEP_DEG * maps.horizon.steps[:, ring] > max(sweep.median_elevation_deg, 0)) >= NEARLY_ALL)


def by_terrain(sweep: Sweep, maps: SiteMaps, radar: RadarFacts) -> _Offer | None:
    if maps.horizon is None:
        return None
    beam, steps = radar.beamwidths_deg, maps.horizon.steps

    def loss_db(rings: IntArray, lower_deg: float = 0.0) -> FloatArray:
        share = blocked_share(
            steps[:, rings],
            sweep.azimuth_deg - maps.pointing_deg[0],
            sweep.elevation_deg - maps.pointing_deg[1] - lower_deg,
            beamwidths_deg=(beam.h_az, beam.h_el) if beam else (USUAL_BEAM_DEG, USUAL_BEAM_DEG),
            swept_deg=(0, sweep.ray_step_deg) if sweep.is_rhi else (sweep.ray_step_deg, 0),
        )
        return loss_of_share_db(share)

    gates = np.searchsorted(sweep.range_m, RING_RANGES_M)
    # Of the rings that end at one gate, the last holds the others.
    rings = np.flatnonzero((np.diff(gates, append=-1) != 0) & (gates < sweep.shape[1]))
    everywhere = np.ones(sweep.shape[0], bool)
    clearance_deg = (90 - np.abs(90 - sweep.elevation_deg)).min() - maps.pointing_deg[1] - STEP_DEG * steps[:, -1].max()
    if not rings.size or clearance_deg > (beam.h_el if beam else USUAL_BEAM_DEG) + sweep.ray_step_deg * sweep.is_rhi:
        return _Offer(everywhere, np.zeros(everywhere.size), gates[:0], np.zeros((everywhere.size, 0)))
    stderr_db = (loss_db(rings[-1:], _HORIZON_ERROR_DEG) - loss_db(rings[-1:], -_HORIZON_ERROR_DEG))[:, 0] / 2
    return _Offer(everywhere, stderr_db, gates[rings], loss_db(rings))


def _by_learning(sweep: Sweep, learned: LearnedSweep, terrain: _Offer | None) -> _Offer:
    degree = degree_of(sweep.azimuth_deg)
    end_db, first = (
        np.nan_to_num(learned.loss_db[degree]),
        np.searchsorted(sweep.range_m, 1000 * learned.start_km[degree]),
    )
    gates = np.union1d(first[end_db > 0], terrain.gates if terrain else first[:0])
    loss_db = end_db[:, None] * (gates >= first[:, None])
    if terrain and terrain.gates.size:
        terrain_db = terrain.at(gates)
        explained = terrain_db[:, -1:] > _EXPLAINED_SHARE * end_db[:, None]
        loss_db = np.where(explained, terrain_db * end_db[:, None] / np.maximum(terrain_db[:, -1:], 1e-6), loss_db)
        # The rain shows only what differs between directions, so a loss that lies all round comes from the terrain.
        loss_db += np.minimum(terrain_db, np.percentile(terrain_db[:, -1], _CLEAR_PERCENTILE))
    return _Offer(np.isfinite(learned.loss_db[degree]), learned.stderr_db[degree], gates, loss_db)


def _by_sectors(sweep: Sweep, sectors: list[SectorTable]) -> _Offer:
    """Where sectors overlap, the larger loss counts."""
    firsts = np.searchsorted(sweep.range_m, [1000 * sector.from_km for sector in sectors])
    gates, sure = np.unique(firsts), np.zeros(sweep.shape[0], bool)
    loss_db = np.zeros((sure.size, gates.size))
    # All rays of a PPI count as one elevation.
    elevation_deg = (
        sweep.elevation_deg if sweep.is_rhi else np.full(sure.size, sweep.median_elevation_deg - _JITTER_DEG)
    )
    azimuth_deg, elevation_deg = sweep.azimuth_deg + 180 * (elevation_deg > 90), 90 - np.abs(90 - elevation_deg)
    for sector, first in zip(sectors, firsts, strict=True):
        start_deg, end_deg = sector.azimuth_deg
        width_deg = 360 if end_deg - start_deg >= 360 else (end_deg - start_deg) % 360
        inside = ((azimuth_deg - start_deg) % 360 <= width_deg) & (elevation_deg <= sector.below_deg)
        loss_db, sure = np.maximum(loss_db, sector.loss_db * np.outer(inside, gates >= first)), sure | inside
    return _Offer(sure, _SECTOR_ERROR_SHARE * loss_db.max(axis=1, initial=0), gates, loss_db)
