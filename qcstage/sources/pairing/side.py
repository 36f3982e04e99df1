"""One of the two radars of a pair: its low sweeps, and the rain in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.bands import RAIN_RATIOS
from qcstage.science.geometry import nearest_ray
from qcstage.volume.analysis import Analysis
from qcstage.volume.facts import Facts
from qcstage.volume.model import Sweep

NEAREST_M = 3000.0

_MAX_ELEVATION_DEG = 20.0

_RAIN_RHOHV = 0.85

_REFERENCE_LOSS_DB = 0.5

# The least that any weather radar sees: a floor that seems higher only lacks weak echoes to show it.
_WORST_FLOOR_AT_1_KM_DBZ, _WORST_THRESHOLD_DBZ = -25.0, 10.0


@dataclass(frozen=True, eq=False)
class RainField:
    dbz: FloatArray
    """NaN where there is no rain."""
    delta_phidp_deg: FloatArray | None


class Side:
    def __init__(self, facts: Facts, *, ours: bool) -> None:
        """With an ``Analysis``, the rain is chosen by its phase. An S-band reference needs none."""
        self.facts, self.ours, self.site = facts, ours, facts.volume.site
        low = [
            (sweep.start_s, number)
            for number, sweep in enumerate(facts.volume.sweeps)
            if not sweep.is_rhi and sweep.median_elevation_deg < _MAX_ELEVATION_DEG
        ]
        self._places = [number for _, number in sorted(low)]
        self.sweeps = [facts.volume.sweeps[number] for number in self._places]
        self._floors_dbz = [(_WORST_FLOOR_AT_1_KM_DBZ, _WORST_THRESHOLD_DBZ)]
        self._fields: dict[int, RainField] = {}
        if not self.sweeps:
            raise NoEvidenceError(f"{facts.volume.label} has no low sweep")

    @cached_property
    def gate_area(self) -> float:
        return self.sweeps[0].spacing_km * self.sweeps[0].ray_step_deg

    def nearest_sweep(self, elevation_deg: FloatArray) -> tuple[IntArray, FloatArray]:
        """Its number for each elevation, and how far off it is. Of sweeps at one angle, the first counts."""
        own_deg = np.array([each.median_elevation_deg for each in self.sweeps])
        angles_deg, firsts = np.unique(np.round(own_deg, 1), return_index=True)
        nearest = firsts[np.searchsorted((angles_deg[1:] + angles_deg[:-1]) / 2, elevation_deg)]
        return nearest, np.abs(own_deg[nearest] - elevation_deg)

    def covers(self, numbers: IntArray, azimuth_deg: FloatArray) -> BoolArray:
        """Whether each of these sweeps has a ray at its azimuth. A sector scan has not."""
        covered = np.ones(numbers.size, bool)
        for number in np.unique(numbers).tolist():
            if not (sweep := self.sweeps[number]).is_full_circle:
                covered[numbers == number] = (
                    nearest_ray(sweep.azimuth_deg, azimuth_deg[numbers == number])[1] <= sweep.ray_step_deg
                )
        return covered

    def read(self, number: int) -> RainField:
        """Of one of ``sweeps``."""
        if number not in self._fields:
            self._fields[number] = self._read(number)
        return self._fields[number]

    def _read(self, number: int) -> RainField:
        facts, sweep = self.facts, self.sweeps[number]
        if not (isinstance(facts, Analysis) and (self.ours or facts.phase)):
            dbz, rhohv = facts.fields.read_or_missing(sweep, "dbz"), facts.fields.read(sweep, "rhohv")
            self._note_floor(sweep, dbz)
            return RainField(dbz if rhohv is None else np.where(rhohv < _RAIN_RHOHV, np.float32(np.nan), dbz), None)
        found = facts.sweeps[self._places[number]]
        echo, rain, delta_phidp_deg = found.echo, found.clear_weather(), found.delta_phidp_deg
        if delta_phidp_deg is None and facts.phase:
            rain = np.zeros_like(rain)
        elif delta_phidp_deg is not None and not self.ours and (usual := RAIN_RATIOS.get(facts.radar.band or "")):
            rain = rain & (usual.alpha_db_per_deg * delta_phidp_deg < _REFERENCE_LOSS_DB)
        gates = echo.gates(rain)
        dbz = gates.scatter(echo.get("dbz")[rain], np.nan)
        self._note_floor(sweep, dbz)
        return RainField(
            dbz, gates.scatter(delta_phidp_deg[rain], 0) if self.ours and delta_phidp_deg is not None else None
        )

    def _note_floor(self, sweep: Sweep, dbz: FloatArray) -> None:
        far = sweep.range_m > NEAREST_M
        sample_dbz = dbz[::5, far]
        if np.count_nonzero(seen := np.isfinite(sample_dbz)) > 100:
            at_1_km_dbz = sample_dbz - 20 * np.log10(sweep.range_m[far] / 1000, dtype=np.float32)
            self._floors_dbz.append(
                (float(np.percentile(at_1_km_dbz[seen], 0.5)), float(np.percentile(sample_dbz[seen], 0.1)))
            )

    def floor_dbz(self, range_m: FloatArray) -> FloatArray:
        at_1_km_dbz, threshold_dbz = np.min(self._floors_dbz, axis=0)
        return np.asarray(np.maximum(at_1_km_dbz + 20 * np.log10(range_m / 1000), threshold_dbz))
