"""Gates of two radars at the same place and height, and their difference on clear paths.

The finer radar's gates are averaged over the coarser one's.
"""

from dataclasses import dataclass

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray, IntArray, to_db, to_linear
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.science.geometry import RAY_REACH_STEPS, Baseline, beam_height_m, moved, nearest_ray
from qcstage.science.pairing.alignment import Alignment
from qcstage.science.pairing.difference import LAYER_M, N_SECTORS, OPEN_SKY_DEG, cells_of, clear_pairs
from qcstage.science.pairing.selection import Pairs
from qcstage.sources.pairing.alignment import align
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import FILLED_SHARE, RainField, Side
from qcstage.volume.model import Sweep

# Judgement: above this height, little precipitation is strong enough for both radars.
TOP_M = 9000.0

# Blockage is judged in sectors this wide.
# Judgement: such a sector is narrow beside most shadows, and still holds several pairs.
_SECTOR_DEG = 2
BEAMS_A_SWEEP = 360 // _SECTOR_DEG + 1

# Judgement: rays are looked up in a table of azimuths that is much finer than any radar's rays.
_LOOKUP_DEG = np.arange(0.025, 360, 0.05)

NO_CLEAR_PATH = "no precipitation that both radars see through a clear path"
Cells = list[list[float]]


class NoOverlapError(NoEvidenceError):
    """Two radars have no gates at the same place."""


def match(ours: Side, reference: Side, table: PairingTable, top_m: float, *, aligned: bool) -> tuple[Pairs, Alignment]:
    """Below a height. If ``aligned``, our azimuth offset and the storm's motion are fitted and allowed for."""
    fine, coarse = sorted((ours, reference), key=lambda side: (round(side.gate_area, 3), side.site.latitude_deg))
    alignment = align(ours, reference, top_m) if aligned else Alignment()
    # Equals are compared outside the cores, where a shift only adds scatter. So either may be called ours.
    matcher = _Matcher(fine, coarse, table, top_m, Alignment() if ours.part == "equal" else alignment, ours)
    parts = [part for number, sweep in enumerate(fine.sweeps) for part in matcher.cells(number, sweep)]
    if not parts:
        raise NoOverlapError(
            f"no overlap: the reference is {matcher.baseline.distance_m / 1000:.0f} km away, and no gates of the two "
            f"lie at the same range and height below {top_m:.0f} m"
        )
    own, other = np.concatenate(parts, axis=2)[:: 1 if fine is ours else -1]
    dbz, path, range_m, azimuth_deg, beam = own
    floors_dbz = ours.floor_dbz(range_m), reference.floor_dbz(other[2])
    beams = beam.astype(int), other[4].astype(int)
    return Pairs(path, other[1], dbz, other[0], *floors_dbz, range_m, other[2], azimuth_deg, *beams), alignment


class _Matcher:
    def __init__(
        self, fine: Side, coarse: Side, table: PairingTable, top_m: float, alignment: Alignment, ours: Side
    ) -> None:
        self._motion_m_per_s = alignment.east_m_per_s, alignment.north_m_per_s
        self._fine_offset_deg, self._coarse_offset_deg = (
            alignment.azimuth_offset_deg * (side is ours) for side in (fine, coarse)
        )
        self._fine, self._coarse, self._table, self._top_m = fine, coarse, table, top_m
        here, there = fine.site, coarse.site
        self.baseline = Baseline.between(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
        self._angles_deg = np.array([sweep.median_elevation_deg for sweep in coarse.sweeps])
        self._fields: dict[int, tuple[RainField, IntArray]] = {}

    def cells(self, number: int, sweep: Sweep) -> list[FloatArray]:
        """For each coarse sweep that it meets: the fine and the coarse side of the pairs that hold rain."""
        table, lift_m = self._table, self._fine.site.altitude_m - self._coarse.site.altitude_m
        elevation_deg = np.asarray(sweep.median_elevation_deg)
        columns = np.flatnonzero(self._fine.below(sweep, self._top_m) & (sweep.range_m > NEAREST_RANGE_M))
        range_m = sweep.range_m[columns].astype(np.float32)
        ground_m = range_m * np.float32(np.cos(np.radians(elevation_deg)))
        true_deg = sweep.azimuth_deg - self._fine_offset_deg
        across_m = self.baseline.ground_range_m(true_deg[:, None], ground_m)
        ray, column = np.nonzero(
            (
                np.abs(across_m - ground_m)
                <= np.maximum(
                    1000 * table.max_range_difference_km, (table.max_range_ratio - 1) * np.minimum(across_m, ground_m)
                )
            )
            & (across_m > NEAREST_RANGE_M)
        )
        height_m = lift_m + beam_height_m(range_m, elevation_deg).astype(np.float32)[column]
        azimuth_deg, other_m, seen_deg = self.baseline.view(
            true_deg[ray], ground_m[column], across_m[ray, column], height_m
        )
        nearest, off_deg = self._coarse.nearest_sweep(seen_deg)
        close = off_deg <= table.max_height_difference_beams * 2 * max(
            self._fine.half_beam_deg, self._coarse.half_beam_deg
        )
        close |= np.radians(off_deg) * other_m <= table.max_height_difference_m
        if table.max_elevation_difference_deg is not None:
            close &= np.abs(self._angles_deg[nearest] - elevation_deg) <= table.max_elevation_difference_deg
        if not close.any():
            return []
        field, parts = self._fine.read(number), []
        for other in np.unique(nearest[close]).tolist():
            here = np.flatnonzero(close & (nearest == other))
            gates = self._sample(field, sweep, number, ray[here], columns[column[here]])
            parts += self._average(other, gates, azimuth_deg[here], other_m[here], sweep.time_s[ray[here]])
        return parts

    def _sample(self, field: RainField, sweep: Sweep, number: int, ray: IntArray, gate: IntArray) -> FloatArray:
        """Z, path, range, azimuth and beam."""
        path = np.zeros(ray.size) if field.path is None else field.path[ray, gate]
        beam = number * BEAMS_A_SWEEP + sweep.azimuth_deg[ray] // _SECTOR_DEG
        return np.array([field.dbz[ray, gate], path, sweep.range_m[gate], sweep.azimuth_deg[ray], beam], np.float32)

    def _average(
        self, number: int, fine: FloatArray, azimuth_deg: FloatArray, range_m: FloatArray, time_s: FloatArray
    ) -> list[FloatArray]:
        sweep = self._coarse.sweeps[number]
        if number not in self._fields:
            rays, off_deg = nearest_ray(sweep.azimuth_deg - self._coarse_offset_deg, _LOOKUP_DEG)
            self._fields[number] = (
                self._coarse.read(number),
                np.where(off_deg <= RAY_REACH_STEPS * sweep.ray_step_deg, rays, -1),
            )
        field, rays = self._fields[number]
        later_s = sweep.time_s[_looked_up(rays, azimuth_deg)] - time_s
        azimuth_deg, range_m = moved(
            azimuth_deg, range_m, self._motion_m_per_s[0] * later_s, self._motion_m_per_s[1] * later_s
        )
        ray = _looked_up(rays, azimuth_deg)
        gate = np.rint((range_m - sweep.range_m[0]) / (1000 * sweep.spacing_km)).astype(int)
        inside = (ray >= 0) & (gate >= 0) & (gate < sweep.shape[1])
        if not inside.any():
            return []
        cells, first, cell = np.unique((ray * sweep.shape[1] + gate)[inside], return_index=True, return_inverse=True)
        fine, coarse = fine[:, inside], self._sample(field, sweep, number, *np.divmod(cells, sweep.shape[1]))
        rain = np.isfinite(fine[0])
        count, means = np.bincount(cell, rain), fine[:, first]
        whole = (count >= FILLED_SHARE * np.bincount(cell)) & np.isfinite(coarse[0])
        means[0, whole] = to_db(np.bincount(cell, np.where(rain, to_linear(fine[0]), 0))[whole] / count[whole])
        means[1] = np.bincount(cell, fine[1] * rain) / np.maximum(count, 1)
        return [np.array([means[:, whole], coarse[:, whole]])]


def _looked_up(rays: IntArray, azimuth_deg: FloatArray) -> IntArray:
    return np.asarray(rays[(azimuth_deg * (_LOOKUP_DEG.size / 360)).astype(int) % _LOOKUP_DEG.size])


@dataclass(frozen=True)
class Compared:
    cells: Cells
    """Our Z less the other's."""
    n_matched: int
    """The pairs of gates in which both radars have an echo, whatever lies on the way."""
    alignment: Alignment


def compare(ours: Side, other: Side, table: PairingTable, *, aligned: bool) -> Compared:
    """Raises ``NoEvidenceError`` if the two share no gates."""
    for side in (ours, other):
        # A radar's weakest echo is judged from the sweeps that were read, which must not depend on which is ours.
        side.read_all()
    pairs, alignment = match(ours, other, table, _top_m(ours, other), aligned=aligned)
    kept, difference_db, is_weakened = clear_pairs(pairs, (not ours.has_phase, not other.has_phase))
    own_deg, other_deg = (
        np.array([sweep.median_elevation_deg for sweep in side.sweeps])[beam[kept] // BEAMS_A_SWEEP]
        for side, beam in ((ours, pairs.beam), (other, pairs.reference_beam))
    )
    here, there, range_m = ours.site, other.site, pairs.range_m[kept]
    baseline = Baseline.between(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
    turn = np.radians(pairs.azimuth_deg[kept] - baseline.bearing_deg)
    # Seen from the middle between the two, so that either radar would cut the same sectors.
    around = np.arctan2(range_m * np.sin(turn), range_m * np.cos(turn) - baseline.distance_m / 2)
    sector = np.floor(around / (2 * np.pi) * N_SECTORS).astype(int) % N_SECTORS
    heights_m = (
        here.altitude_m + beam_height_m(range_m, own_deg),
        there.altitude_m + beam_height_m(pairs.reference_range_m[kept], other_deg),
    )
    layer = (np.mean(heights_m, axis=0).clip(0) // LAYER_M).astype(int)
    cells = cells_of(
        difference_db[kept], sector, layer, np.minimum(own_deg, other_deg) < OPEN_SKY_DEG, is_weakened[kept]
    )
    return Compared(cells, kept.size, alignment)


def _top_m(one: Side, other: Side) -> float:
    """Snow looks alike to two radars of one band, and to S and C band within 0.3 dB."""
    if one.band == other.band or {one.band, other.band} <= {"S", "C", None}:
        return TOP_M
    if not (tops_m := [side.rain_top_m for side in (one, other) if side.rain_top_m is not None]):
        raise NoEvidenceError(
            f"{one.band} and {other.band} band can be compared only in rain, and the freezing level is only assumed; "
            "set environment.freezing_level_m"
        )
    return min(tops_m)
