"""The ZDR offset from weather whose true ZDR is known: light rain, and dry snow."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.evidence import Estimate, Evidence, rounded, too_few
from qcstage.monitors.monitor import ZDR_OFFSET, Monitor, sweep_key
from qcstage.parallel import in_threads
from qcstage.profile.rain import DrySnowTable, LightRainTable
from qcstage.scene import Scene
from qcstage.scene.radar import rain_ratios
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import beam_height_m
from qcstage.science.statistics import middle_mean
from qcstage.volume import Sweep

_Table = TypeVar("_Table", LightRainTable, DrySnowTable)

_MAX_RISE_DEG = {"S": 10.0, "C": 5.0, "X": 4.0}
_FEWEST_GATES = 20
# Within it, receivers recover and side lobes see the ground.
_NEAREST_M = 3000.0


class _WeatherZdr(Monitor[_Table], ABC):
    needs = ("dbz", "zdr", "rhohv", "phidp")
    gives = (ZDR_OFFSET,)

    @abstractmethod
    def in_layer(
        self, scene: Scene, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray: ...

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        scene.phase()
        yield from filter(None, in_threads(lambda sweep: self._of_sweep(scene, sweep), scene.volume.sweeps))

    def _of_sweep(self, scene: Scene, sweep: Sweep) -> Evidence | None:
        table = self.table
        if sweep.elevation_deg.min() > table.max_elevation_deg or (rise_deg := scene.rise_deg(sweep)) is None:
            return None
        echo = scene.echo(sweep)
        dbz, zdr_db = echo.get("dbz"), echo.get("zdr")
        most_deg = (
            _MAX_RISE_DEG.get(scene.radar.band or "", _MAX_RISE_DEG["C"])
            if table.max_rise_deg is None
            else table.max_rise_deg
        )
        chosen = (
            (dbz >= table.dbz[0]) & (dbz <= table.dbz[1]) & (echo.get("rhohv") >= table.min_rhohv) & np.isfinite(zdr_db)
        )
        chosen &= echo.at_least("snr", table.min_snr_db) & scene.weather(sweep) & (rise_deg <= most_deg)
        gates = echo.gates(chosen)
        range_m, elevation_deg = sweep.range_m[gates.gate], sweep.elevation_deg[gates.ray]
        used = self.in_layer(scene, sweep.altitude_m[gates.ray], range_m, elevation_deg)
        used &= (elevation_deg <= table.max_elevation_deg) & (range_m > _NEAREST_M)
        if used.sum() < _FEWEST_GATES:
            return None
        data = {
            "zdr_db": rounded(middle_mean(zdr_db[chosen][used])),
            "loss_db": rounded((rain_ratios(self.profile, scene.radar)[1] or 0) * rise_deg[chosen][used].mean()),
            "n": int(used.sum()),
        }
        return Evidence(sweep.start_s, sweep_key(sweep), data)

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        zdr_db, loss_db, counts = np.array(
            [[each.data[name] for name in ("zdr_db", "loss_db", "n")] for each in evidence]
        ).T
        share, count = counts / counts.sum(), int(counts.sum())
        seen_db = float((zdr_db + loss_db) @ share)
        noise_db = math.sqrt(((zdr_db + loss_db - seen_db) ** 2 @ share) * (share @ share))
        reason = too_few(count, self.table.min_gates, "gates")
        details = {"assumed_zdr_db": self.table.zdr_db}
        return [
            Estimate(
                ZDR_OFFSET,
                seen_db - self.table.zdr_db,
                math.hypot(noise_db, self.table.uncertainty_db),
                count,
                reason,
                details,
            ),
            Estimate("zdr_db", seen_db, noise_db, count, reason),
        ]


class LightRain(_WeatherZdr[LightRainTable]):
    name = "light_rain"

    def in_layer(
        self, scene: Scene, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray:
        return scene.beam_top_m(altitude_m, range_m, elevation_deg) < scene.rain_top_m


class DrySnow(_WeatherZdr[DrySnowTable]):
    name = "dry_snow"

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        if scene.freezing.doubt:
            raise NoEvidenceError("the freezing level is only assumed, so the snow can't be found")
        return super().observe(scene)

    def in_layer(
        self, scene: Scene, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray:
        """And the whole beam is clear of the melting layer."""
        axis_m, bottom_m = (
            altitude_m + beam_height_m(range_m, elevation_deg - down_deg) - scene.freezing.level_m
            for down_deg in (0, scene.half_beam_deg)
        )
        low_m, high_m = self.table.above_freezing_m
        return np.asarray((axis_m >= low_m) & (axis_m <= high_m) & (bottom_m > 0))
