"""The ZDR offset from weather whose true ZDR is known: light rain, and dry snow."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence, Set
from typing import ClassVar, TypeVar

import numpy as np

from qcstage.common.quantities import ZDR_OFFSET, rounded
from qcstage.common.threads import in_threads
from qcstage.profile.table import Limits, Table, key, measuring
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.cores import near_core
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.science.geometry import beam_height_m
from qcstage.science.statistics import middle_mean
from qcstage.sources.base import Source, sweep_key
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.assumptions import blockage_settings, pure_rain_settings, radar_settings, static_offset_settings

# The most phase in front of a gate, by band.
# Judgement: behind this much, ZDR has lost less than 0.2 dB, which a fixed β corrects well enough.
_MAX_RISE_DEG = {"S": 10.0, "C": 5.0, "X": 4.0}

# Judgement: a sweep with fewer gates has no middle half to speak of.
_FEWEST_GATES = 20

# Judgement: the true ZDR changes from storm to storm, and more so if most of the echo lies near convective cores.
_WEATHER_ERROR_DB, _CONVECTION_ERROR_DB = 0.07, 0.25


class _WeatherTable(Table):
    min_gates: int = key(1000, "Fewest gates of a day.", 1)
    uncertainty_db: float = key(0.1, "Systematic uncertainty of the assumed ZDR.", 0)
    min_snr_db: float = measuring(15.0, "Minimum SNR of a gate.")
    max_rise_deg: float | None = measuring(None, "Most phase in front of a gate: 10, 5 and 4 at S, C and X band.", 0)
    max_elevation_deg: float = measuring(10.0, "Highest elevation of a ray.", 0, 90)

    convective_dbz: float = measuring(38.0, "Z of a core, within 5 km of which no gate counts.")


class LightRainTable(_WeatherTable):
    """The ZDR offset from light rain."""

    zdr_db: float = key(0.25, "Assumed true ZDR of light rain.", -1, 2)
    dbz: Limits = measuring([20.0, 22.0], "Limits of Z in light rain.")
    min_rhohv: float = measuring(0.97, "Minimum ρhv of light rain.", 0, 1)


class DrySnowTable(_WeatherTable):
    """The ZDR offset from dry snow."""

    zdr_db: float = key(0.15, "Assumed true ZDR of dry snow.", -1, 2)
    dbz: Limits = measuring([10.0, 30.0], "Limits of Z in dry snow.")
    min_rhohv: float = measuring(0.98, "Minimum ρhv of dry snow.", 0, 1)
    above_freezing_m: Limits = measuring([1000.0, 2000.0], "Limits of the snow's height above the freezing level.")


_Table = TypeVar("_Table", LightRainTable, DrySnowTable)


class _WeatherZdr(Source[_Table], ABC):
    needs = ("dbz", "zdr", "rhohv", "phidp")
    gives = (ZDR_OFFSET,)

    @abstractmethod
    def in_layer(
        self, analysis: Analysis, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray: ...

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        analysis.require_phase()
        analysis.rain_top_m()
        yield from filter(None, in_threads(lambda analysed: self._of_sweep(analysis, analysed), analysis.sweeps))

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        beta = {"attenuation.beta_db_per_deg"} if found else set()
        own = self.table.measuring_keys(self.name) | radar_settings("band")
        own |= blockage_settings(analysis, self.profile) | static_offset_settings(analysis, self.profile)
        return own | beta | pure_rain_settings(analysis.freezing)

    def _of_sweep(self, analysis: Analysis, analysed: AnalysedSweep) -> Evidence | None:
        table, sweep, echo, delta_phidp_deg = self.table, analysed.sweep, analysed.echo, analysed.delta_phidp_deg
        if sweep.elevation_deg.min() > table.max_elevation_deg or delta_phidp_deg is None:
            return None
        dbz, zdr_db = analysis.calibrated_dbz(echo.get("dbz")), echo.get("zdr")
        most_deg = (
            _MAX_RISE_DEG.get(analysis.radar.band or "", _MAX_RISE_DEG["C"])
            if table.max_rise_deg is None
            else table.max_rise_deg
        )
        chosen = (
            (dbz >= table.dbz[0]) & (dbz <= table.dbz[1]) & (echo.get("rhohv") >= table.min_rhohv) & np.isfinite(zdr_db)
        )
        chosen &= echo.at_least("snr", table.min_snr_db) & analysed.clear_weather() & (delta_phidp_deg <= most_deg)
        gates = echo.gates(chosen)
        range_m, elevation_deg = sweep.range_m[gates.gate], sweep.elevation_deg[gates.ray]
        used = self.in_layer(analysis, sweep.altitude_m[gates.ray], range_m, elevation_deg)
        used &= (elevation_deg <= table.max_elevation_deg) & (range_m > NEAREST_RANGE_M)
        if used.sum() < _FEWEST_GATES:
            return None
        cores = analysed.weather & (dbz > table.convective_dbz)
        convective = near_core(
            echo.gates(),
            cores,
            spacing_km=sweep.spacing_km,
            ray_step_deg=sweep.ray_step_deg,
            circular=sweep.is_full_circle,
        )[chosen]
        convective_share, used = convective[used].mean(), used & ~convective
        if used.sum() < _FEWEST_GATES:
            return None
        data = {
            "zdr_db": rounded(middle_mean(zdr_db[chosen][used])),
            "loss_db": rounded(
                (rain_ratios(self.profile, analysis.radar)[1] or 0) * delta_phidp_deg[chosen][used].mean()
            ),
            "n": int(used.sum()),
            "convective_share": rounded(convective_share, 2),
        }
        return Evidence(sweep.start_s, sweep_key(sweep), data)

    def value_of(self, evidence: Evidence, daily: Estimate) -> float | None:
        seen_db: float = evidence.data["zdr_db"] + evidence.data["loss_db"]
        return seen_db - self.table.zdr_db if daily.quantity == ZDR_OFFSET else None

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        zdr_db, loss_db, counts = np.array(
            [[sweep.data[name] for name in ("zdr_db", "loss_db", "n")] for sweep in evidence]
        ).T
        share, count = counts / counts.sum(), int(counts.sum())
        seen_db = float((zdr_db + loss_db) @ share)
        noise_db = math.sqrt(((zdr_db + loss_db - seen_db) ** 2 @ share) * (share @ share))
        reason = too_few(count, self.table.min_gates, "gates")
        convective_share = float([sweep.data.get("convective_share", 0) for sweep in evidence] @ share)
        weather_db = math.hypot(_WEATHER_ERROR_DB, _CONVECTION_ERROR_DB * convective_share)
        details = {"assumed_zdr_db": self.table.zdr_db, "convective_share": round(convective_share, 2)}
        return [
            Estimate(
                ZDR_OFFSET,
                seen_db - self.table.zdr_db,
                math.hypot(noise_db, weather_db, self.table.uncertainty_db),
                count,
                reason,
                details,
                systematic=self.table.uncertainty_db,
            ),
            Estimate("zdr_db", seen_db, noise_db, count, reason),
        ]


class LightRain(_WeatherZdr[LightRainTable]):
    name = "light_rain"
    waits_for = "light rain on a clear path"
    title = "the ZDR of light rain"
    samples = "gates"
    table_type = LightRainTable
    anchor_rank: ClassVar = {ZDR_OFFSET: 30}

    def in_layer(
        self, analysis: Analysis, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray:
        return analysis.beam_top_m(altitude_m, range_m, elevation_deg) < analysis.rain_top_m()


class DrySnow(_WeatherZdr[DrySnowTable]):
    name = "dry_snow"
    waits_for = "dry snow on a clear path"
    title = "the ZDR of dry snow"
    samples = "gates"
    table_type = DrySnowTable
    anchor_rank: ClassVar = {ZDR_OFFSET: 40}

    def in_layer(
        self, analysis: Analysis, altitude_m: FloatArray, range_m: FloatArray, elevation_deg: FloatArray
    ) -> BoolArray:
        """And the whole beam is clear of the melting layer."""
        axis_m, bottom_m = (
            altitude_m + beam_height_m(range_m, elevation_deg - down_deg) - analysis.freezing.level_m
            for down_deg in (0, analysis.half_beam_deg)
        )
        low_m, high_m = self.table.above_freezing_m
        return np.asarray((axis_m >= low_m) & (axis_m <= high_m) & (bottom_m > 0))
