"""Attenuation of Z and ZDR by rain."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qcstage.common.quantities import ALPHA
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.zphi import fit_alpha, fit_beta, one_way_db, zphi_phidp_deg
from qcstage.science.gates import Gates, GateValues
from qcstage.science.geometry import nearest_ray
from qcstage.steps.attenuation.settings import AttenuationTable, attenuation_table, fit_limits, rain_ratios
from qcstage.steps.base import Changes, Step
from qcstage.steps.record import StepRecord
from qcstage.volume.flags import Flag
from qcstage.volume.model import Sweep
from qcstage.volume.radar_facts import RadarFacts
from qcstage.volume.scene import Scene

_TWIN_ELEVATION_DEG = 0.15
_TWIN_TIME_S = 300.0


@dataclass(frozen=True, eq=False)
class _Loss:
    """Two-way, at a sweep's echo gates."""

    delta_phidp_deg: FloatArray
    pia_db: FloatArray
    pida_db: FloatArray
    measured: BoolArray
    """For each ray, whether its loss rests on a phase."""


class Attenuation(Step):
    title, table_type, unit = "α", AttenuationTable, "dB per degree"
    quantity, value_names, value_format = ALPHA, (ALPHA, "beta_db_per_deg"), "{:.3f} dB/°"
    needs = ("dbz", "phidp")
    corrects = ("dbz", "zdr", "dbz_v")

    def __init__(self, scene: Scene, values: Mapping[str, float | None]) -> None:
        super().__init__(scene, values)
        self._table = attenuation_table(scene.profile)
        self._alpha, self._beta = self.number("alpha_db_per_deg"), self.number("beta_db_per_deg")
        fits = self._table.method == "self_consistent"
        self._limits = fit_limits(scene.profile, scene.radar) if fits else None
        phase = scene.phase()
        self.values |= {
            "system_phase_deg": None if phase.system_deg is None else round(phase.system_deg, 2),
            "system_phase_rays": phase.n_rays,
            "phase_period_deg": phase.coding.period_deg,
            "phase_sign": phase.sign,
            "freezing_level_m": scene.freezing.level_m,
        }

    @classmethod
    def static_value(cls, profile: Profile, radar: RadarFacts) -> float:
        return _known(rain_ratios(profile, radar)[0], radar)

    @classmethod
    def complete(cls, record: StepRecord, profile: Profile, radar: RadarFacts) -> None:
        record["values"]["beta_db_per_deg"] = _known(rain_ratios(profile, radar)[1], radar)
        record["method"] = attenuation_table(profile).method

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        values, method = record["values"], record.get("method")
        ratios = f"α = {values['alpha_db_per_deg']:g} and β = {values['beta_db_per_deg']:g} dB per degree"
        how = "which fitted each ray, starting from" if method == "self_consistent" else "with"
        phase_deg = values.get("system_phase_deg")
        return [
            f"Z and ZDR were corrected for rain by the {method} method, {how} {ratios}.",
            "There was no rain to correct." if phase_deg is None else f"The system phase was {phase_deg:g}°.",
            f"Attenuation was counted up to the freezing level, at {values.get('freezing_level_m')} m.",
        ]

    def apply(self, changes: Changes) -> None:
        sweep, gates, table = changes.sweep, changes.gates, self._table
        loss = self._own_loss(sweep, gates) or self._borrowed_loss(sweep, gates)
        changes.flag(Flag.RAY_NOT_CORRECTED, gates.per_gate(~loss.measured))
        changes.flag(Flag.CORRECTION_CAPPED, (loss.pia_db > table.max_pia_db) | (loss.pida_db > table.max_pida_db))
        pia_db, pida_db = (np.minimum(loss.pia_db, table.max_pia_db), np.minimum(loss.pida_db, table.max_pida_db))
        gas_db = np.float32(2e-3 * table.gas_db_per_km) * sweep.range_m.clip(0).astype(np.float32)
        total_db = pia_db + gas_db[gates.gate] if table.gas_db_per_km else pia_db
        for name, values in (("pia", total_db), ("pida", pida_db), ("phidp", loss.delta_phidp_deg)):
            changes.diagnostics[name] = GateValues(gates, values, held=True)
        if (sun := changes.flagged(Flag.SUN)).any():
            total_db = np.where(sun, one_way_db(gates.per_gate(gates.last(pia_db))), total_db)
            pida_db = np.where(sun, one_way_db(gates.per_gate(gates.last(pida_db))), pida_db)
        changes.dbz_db = changes.dbz_db + total_db
        changes.zdr_db = changes.zdr_db + pida_db

    def _own_loss(self, sweep: Sweep, gates: Gates) -> _Loss | None:
        delta_phidp_deg = self.scene.delta_phidp_deg(sweep)
        if delta_phidp_deg is None:
            return None
        weather = self.scene.weather(sweep)
        measured = np.zeros(sweep.shape[0], bool)
        measured[gates.counts > 0] = np.logical_or.reduceat(weather, gates.starts)
        if self._table.method == "linear" or not delta_phidp_deg.any():
            return _Loss(delta_phidp_deg, self._alpha * delta_phidp_deg, self._beta * delta_phidp_deg, measured)
        # Rays whose phase never rises have nothing to share out.
        rain = weather & self.scene.liquid(sweep) & gates.per_gate(gates.last(delta_phidp_deg) > 0)
        pia_db, pida_db = self._zphi_db(sweep, gates.subset(rain), rain, delta_phidp_deg[rain])
        return _Loss(delta_phidp_deg, gates.carry(rain, pia_db), gates.carry(rain, pida_db), measured)

    def _zphi_db(
        self, sweep: Sweep, gates: Gates, rain: BoolArray, delta_phidp_deg: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        echo, table = self.scene.echo(sweep), self._table
        dbz = np.fmax(echo.get("dbz")[rain], np.float32(-30))
        alpha, beta = np.full(sweep.shape[0], self._alpha), np.full(sweep.shape[0], self._beta)
        if self._limits:
            alpha = fit_alpha(
                gates,
                dbz,
                delta_phidp_deg,
                spacing_km=sweep.spacing_km,
                b=table.zphi_exponent,
                default_db_per_deg=self._alpha,
                limits_db_per_deg=self._limits[0],
                min_rise_deg=table.min_fit_rise_deg,
                circular=sweep.is_full_circle,
            )
        rebuilt_deg = zphi_phidp_deg(
            gates, dbz, delta_phidp_deg, alpha, spacing_km=sweep.spacing_km, b=table.zphi_exponent
        )
        pia_db = gates.per_gate(alpha.astype(np.float32)) * rebuilt_deg
        if self._limits:
            beta = fit_beta(
                gates,
                dbz + pia_db,
                echo.get("zdr")[rain],
                rebuilt_deg,
                default_db_per_deg=self._beta,
                limits_db_per_deg=self._limits[1],
                min_rise_deg=table.min_fit_rise_deg,
                circular=sweep.is_full_circle,
            )
        return pia_db, gates.per_gate(beta.astype(np.float32)) * rebuilt_deg

    def _borrowed_loss(self, sweep: Sweep, gates: Gates) -> _Loss:
        """A Doppler cut has no phase, but its twin at the same angle saw the same rain."""
        twins = [
            other
            for other in self.scene.phase().sweeps
            if abs(other.median_elevation_deg - sweep.median_elevation_deg) < _TWIN_ELEVATION_DEG
            and abs(other.start_s - sweep.start_s) < _TWIN_TIME_S
            and not (other.is_rhi or sweep.is_rhi)
        ]
        if twins and gates.size:
            twin = min(twins, key=lambda other: abs(other.start_s - sweep.start_s))
            theirs = self.scene.echo(twin).gates()
            if loss := self._own_loss(twin, theirs):
                ray, off_deg = nearest_ray(twin.azimuth_deg, sweep.azimuth_deg)
                near = off_deg <= max(twin.ray_step_deg, 0.5)
                gate = np.searchsorted(twin.range_m, sweep.range_m + 500 * twin.spacing_km).clip(1) - 1
                entries = theirs.latest(gates.per_gate(ray), gate[gates.gate]) * gates.per_gate(near)
                delta_phidp_deg, pia_db, pida_db = (
                    np.append(np.float32(0), each).take(entries)
                    for each in (loss.delta_phidp_deg, loss.pia_db, loss.pida_db)
                )
                return _Loss(delta_phidp_deg, pia_db, pida_db, near & loss.measured[ray])
        none = np.zeros(gates.size, np.float32)
        return _Loss(none, none, none, np.zeros(sweep.shape[0], bool))


def _known(ratio: float | None, radar: RadarFacts) -> float:
    if ratio is None:
        band = radar.band
        cause = (
            f"{band} band has no default ratios; set" if band else "the band is unknown; set radar.wavelength_cm, or"
        )
        raise NoEvidenceError(f"{cause} attenuation.alpha_db_per_deg and beta_db_per_deg")
    return ratio
