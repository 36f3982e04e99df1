"""Gates of two radars at the same place and height. The finer radar's are averaged over the coarser one's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray, IntArray, to_db, to_linear
from qcstage.science.geometry import Baseline, beam_height_m, nearest_ray
from qcstage.science.pairing.selection import Pairs
from qcstage.sources.pairing.settings import PairingTable
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.model import Sweep
from qcstage.volume.scene import Scene

_FILLED_SHARE = 0.75
_NEAREST_M = 3000.0
_MAX_ELEVATION_DEG = 20.0
_SECTOR_DEG = 2
_RAIN_RHOHV = 0.85
_REFERENCE_LOSS_DB = 0.5
# The least that any weather radar sees: a floor that seems higher only lacks weak echoes to show it.
_WORST_FLOOR_AT_1_KM_DBZ, _WORST_THRESHOLD_DBZ = -25.0, 10.0
_LOOKUP_DEG = np.arange(0.025, 360, 0.05)


@dataclass(frozen=True, eq=False)
class _Field:
    dbz: FloatArray
    """NaN where there is no rain."""
    delta_phidp_deg: FloatArray | None


class _Side:
    def __init__(self, scene: Scene, *, ours: bool) -> None:
        self.scene, self.ours, self.site = scene, ours, scene.volume.site
        self.sweeps = [
            each for each in scene.volume.sweeps if not each.is_rhi and each.median_elevation_deg < _MAX_ELEVATION_DEG
        ]
        self._floors_dbz = [(_WORST_FLOOR_AT_1_KM_DBZ, _WORST_THRESHOLD_DBZ)]
        if not self.sweeps:
            raise NoEvidenceError(f"{scene.volume.label} has no low sweep")

    @cached_property
    def gate_area(self) -> float:
        return self.sweeps[0].spacing_km * self.sweeps[0].ray_step_deg

    def read(self, sweep: Sweep) -> _Field:
        scene = self.scene
        # An S-band reference loses next to nothing, so its phase isn't worth the time.
        if not self.ours and (scene.radar.band in ("S", None) or not scene.has_phase()):
            dbz, rhohv = scene.fields.read_or_missing(sweep, "dbz"), scene.fields.read(sweep, "rhohv")
            self._note_floor(sweep, dbz)
            return _Field(dbz if rhohv is None else np.where(rhohv < _RAIN_RHOHV, np.float32(np.nan), dbz), None)
        echo, rain, delta_phidp_deg = scene.echo(sweep), scene.weather(sweep), scene.delta_phidp_deg(sweep)
        if delta_phidp_deg is None and scene.has_phase():
            rain = np.zeros_like(rain)
        elif delta_phidp_deg is not None and not self.ours:
            rain = rain & ((rain_ratios(scene.profile, scene.radar)[0] or 0) * delta_phidp_deg < _REFERENCE_LOSS_DB)
        gates = echo.gates(rain)
        dbz = gates.scatter(echo.get("dbz")[rain], np.nan)
        self._note_floor(sweep, dbz)
        return _Field(
            dbz, gates.scatter(delta_phidp_deg[rain], 0) if self.ours and delta_phidp_deg is not None else None
        )

    def _note_floor(self, sweep: Sweep, dbz: FloatArray) -> None:
        far = sweep.range_m > _NEAREST_M
        sample_dbz = dbz[::5, far]
        if np.count_nonzero(seen := np.isfinite(sample_dbz)) > 100:
            at_1_km_dbz = sample_dbz - 20 * np.log10(sweep.range_m[far] / 1000, dtype=np.float32)
            self._floors_dbz.append(
                (float(np.percentile(at_1_km_dbz[seen], 0.5)), float(np.percentile(sample_dbz[seen], 0.1)))
            )

    def floor_dbz(self, range_m: FloatArray) -> FloatArray:
        at_1_km_dbz, threshold_dbz = np.min(self._floors_dbz, axis=0)
        return np.asarray(np.maximum(at_1_km_dbz + 20 * np.log10(range_m / 1000), threshold_dbz))


def match(ours: Scene, reference: Scene, table: PairingTable) -> Pairs:
    sides = _Side(ours, ours=True), _Side(reference, ours=False)
    fine, coarse = sorted(sides, key=lambda side: (round(side.gate_area, 3), side.site.latitude_deg))
    matcher = _Matcher(fine, coarse, table, ours.rain_top_m())
    parts = [part for number, sweep in enumerate(fine.sweeps) for part in matcher.cells(number, sweep)]
    if not parts:
        raise NoEvidenceError(
            f"no overlap: the reference is {matcher.baseline.distance_m / 1000:.0f} km away, and no gates of the two "
            "lie at the same range and height below the melting layer"
        )
    own, other = np.concatenate(parts, axis=2)[:: 1 if fine.ours else -1]
    dbz, delta_phidp_deg, range_m, azimuth_deg, beam = own
    floors_dbz = sides[0].floor_dbz(range_m), sides[1].floor_dbz(other[2])
    return Pairs(delta_phidp_deg, dbz, other[0], *floors_dbz, azimuth_deg, beam.astype(int), other[4].astype(int))


class _Matcher:
    def __init__(self, fine: _Side, coarse: _Side, table: PairingTable, rain_top_m: float) -> None:
        self._fine, self._coarse, self._table, self._top_m = fine, coarse, table, rain_top_m
        here, there = fine.site, coarse.site
        self.baseline = Baseline.between(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
        self._angles_deg = np.array([each.median_elevation_deg for each in coarse.sweeps])
        self._fields: dict[int, tuple[_Field, IntArray]] = {}

    def cells(self, number: int, sweep: Sweep) -> list[FloatArray]:
        """For each coarse sweep that it meets: the fine and the coarse side of the pairs that hold rain."""
        table, lift_m = self._table, self._fine.site.altitude_m - self._coarse.site.altitude_m
        elevation_deg = np.asarray(sweep.median_elevation_deg)
        low = self._fine.scene.beam_top_m(self._fine.site.altitude_m, sweep.range_m, elevation_deg) < self._top_m
        columns = np.flatnonzero(low & (sweep.range_m > _NEAREST_M))
        range_m = sweep.range_m[columns].astype(np.float32)
        ground_m = range_m * np.float32(np.cos(np.radians(elevation_deg)))
        across_m = self.baseline.ground_range_m(sweep.azimuth_deg[:, None], ground_m)
        ray, column = np.nonzero(
            (np.abs(across_m - ground_m) <= 1000 * table.max_range_difference_km) & (across_m > _NEAREST_M)
        )
        height_m = lift_m + beam_height_m(range_m, elevation_deg).astype(np.float32)[column]
        azimuth_deg, other_m, seen_deg = self.baseline.view(
            sweep.azimuth_deg[ray], ground_m[column], across_m[ray, column], height_m
        )
        # Of sweeps at one angle, the first counts.
        angles_deg, firsts = np.unique(np.round(self._angles_deg, 1), return_index=True)
        nearest = firsts[np.searchsorted((angles_deg[1:] + angles_deg[:-1]) / 2, seen_deg)]
        off_deg = np.abs(self._angles_deg[nearest] - seen_deg)
        close = off_deg <= table.max_height_difference_beams * 2 * max(
            self._fine.scene.half_beam_deg, self._coarse.scene.half_beam_deg
        )
        close |= np.radians(off_deg) * other_m <= table.max_height_difference_m
        if table.max_elevation_difference_deg is not None:
            close &= np.abs(self._angles_deg[nearest] - elevation_deg) <= table.max_elevation_difference_deg
        if not close.any():
            return []
        field, parts = self._fine.read(sweep), []
        for other in np.unique(nearest[close]).tolist():
            here = np.flatnonzero(close & (nearest == other))
            gates = self._sample(field, sweep, number, ray[here], columns[column[here]])
            parts += self._average(other, gates, azimuth_deg[here], other_m[here])
        return parts

    def _sample(self, field: _Field, sweep: Sweep, number: int, ray: IntArray, gate: IntArray) -> FloatArray:
        """Z, ΔΦ, range, azimuth and beam."""
        delta_phidp_deg = np.zeros(ray.size) if field.delta_phidp_deg is None else field.delta_phidp_deg[ray, gate]
        beam = number * (360 // _SECTOR_DEG + 1) + sweep.azimuth_deg[ray] // _SECTOR_DEG
        return np.array(
            [field.dbz[ray, gate], delta_phidp_deg, sweep.range_m[gate], sweep.azimuth_deg[ray], beam], np.float32
        )

    def _average(self, number: int, fine: FloatArray, azimuth_deg: FloatArray, range_m: FloatArray) -> list[FloatArray]:
        sweep = self._coarse.sweeps[number]
        if number not in self._fields:
            rays, off_deg = nearest_ray(sweep.azimuth_deg, _LOOKUP_DEG)
            self._fields[number] = (self._coarse.read(sweep), np.where(off_deg <= 0.75 * sweep.ray_step_deg, rays, -1))
        field, rays = self._fields[number]
        ray = rays[(azimuth_deg * (_LOOKUP_DEG.size / 360)).astype(int) % _LOOKUP_DEG.size]
        gate = np.rint((range_m - sweep.range_m[0]) / (1000 * sweep.spacing_km)).astype(int)
        inside = (ray >= 0) & (gate >= 0) & (gate < sweep.shape[1])
        if not inside.any():
            return []
        cells, first, cell = np.unique((ray * sweep.shape[1] + gate)[inside], return_index=True, return_inverse=True)
        fine, coarse = fine[:, inside], self._sample(field, sweep, number, *np.divmod(cells, sweep.shape[1]))
        rain = np.isfinite(fine[0])
        count, means = np.bincount(cell, rain), fine[:, first]
        whole = (count >= _FILLED_SHARE * np.bincount(cell)) & np.isfinite(coarse[0])
        means[0, whole] = to_db(np.bincount(cell, np.where(rain, to_linear(fine[0]), 0))[whole] / count[whole])
        means[1] = np.bincount(cell, fine[1] * rain) / np.maximum(count, 1)
        return [np.array([means[:, whole], coarse[:, whole]])]
