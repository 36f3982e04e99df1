"""Attenuation of Z and ZDR by rain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcstage.common.quantities import ALPHA, rounded
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.adaptive import Climate
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.gates import Gates, GateValues
from qcstage.science.geometry import nearest_ray
from qcstage.steps.attenuation.adaptive import AdaptiveRatios, sharp_phase
from qcstage.steps.attenuation.fixed import FixedRatios
from qcstage.steps.attenuation.loss import Loss, Method
from qcstage.steps.attenuation.self_check import Sample, sample, warning_for, zdr_behind_less_front_db
from qcstage.steps.attenuation.settings import AttenuationTable, attenuation_table, rain_ratios
from qcstage.steps.base import Changes, Step
from qcstage.steps.record import START, StepRecord
from qcstage.volume.flags import Flag
from qcstage.volume.model import Sweep
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.radar_facts import RadarFacts
from qcstage.volume.scene import PHASE_KINDS, Scene

_TWIN_ELEVATION_DEG = 0.15
_TWIN_TIME_S = 300.0

_FITTING = ("adaptive", "self_consistent")
# The share by which α and β vary among storms: around a fixed value, and around one that was fitted to each ray.
_RATIO_ERRORS = {False: np.array([0.2, 0.5]), True: np.array([0.2, 0.2])}


class Attenuation(Step):
    title, table_type, unit = "α", AttenuationTable, "dB per degree"
    quantity, value_names, value_format = ALPHA, (ALPHA, "beta_db_per_deg"), "{:.3f} dB/°"
    needs = ("dbz", "phidp")
    corrects = CORRECTED_ROLES

    def __init__(self, scene: Scene, record: StepRecord, earlier: Sequence[Step]) -> None:
        super().__init__(scene, record, earlier)
        self._table, phase = attenuation_table(scene.profile), scene.phase()
        self._added_db = sum(each.added_db()[0] for each in earlier), sum(each.added_db()[1] for each in earlier)
        alpha, beta = (self.number(name) for name in self.value_names)
        self._name = record.get("method") or self._table.method
        self._method: Method
        if self._name == "adaptive":
            alpha_is_given = record["source"] != STATIC or self._table.alpha_db_per_deg is not None
            self._method = AdaptiveRatios(
                scene,
                self._added_db,
                alpha if alpha_is_given else None,
                self._table.beta_db_per_deg,
                with_kdp=scene.profile.output.kdp,
            )
        else:
            self._method = FixedRatios(scene, self._name, alpha, beta)
        self.values |= {
            "system_phase_deg": None if phase.system_deg is None else round(phase.system_deg, 2),
            "system_phase_rays": phase.n_rays,
            "phase_period_deg": phase.coding.period_deg,
            "phase_sign": phase.sign,
            "freezing_level_m": scene.freezing().level_m,
        }
        self._review(alpha, beta)

    def _review(self, alpha: float, beta: float) -> None:
        """Record what will really be applied, and whether it helps. The provenance is written before the sweeps are."""

        def review(sweep: Sweep) -> Sample | None:
            loss = self._own_loss(sweep)
            return sample(self.scene, sweep, self._capped(loss), self._added_db[0]) if loss else None

        reviews = self.scene.for_each(list(self.scene.phase().sweeps), review, then_drop=PHASE_KINDS)
        samples = [found for _, found in reviews if found]
        if not samples:
            return
        phase_deg, *losses_db = np.sum([each.totals for each in samples], axis=0)
        most_db = np.max([each.most_db for each in samples], axis=0)
        if self._name in _FITTING and phase_deg > 0:
            self.values |= {START + name: value for name, value in zip(self.value_names, (alpha, beta), strict=True)}
            self.values |= {
                name: rounded(each / phase_deg) for name, each in zip(self.value_names, losses_db, strict=True)
            }
        adaptive = isinstance(self._method, AdaptiveRatios)
        errors_db = self._method.uncertainty_db() if adaptive else most_db * _RATIO_ERRORS[self._name in _FITTING]  # type: ignore[attr-defined]
        found_db = {
            "max_pia_db": most_db[0],
            "max_pia_stderr_db": errors_db[0],
            "max_pida_db": most_db[1],
            "max_pida_stderr_db": errors_db[1],
        }
        if differences_db := zdr_behind_less_front_db(samples):
            found_db |= dict(
                zip(
                    ("zdr_behind_less_front_measured_db", "zdr_behind_less_front_corrected_db"),
                    differences_db,
                    strict=True,
                )
            )
            self.warnings += filter(None, [warning_for(*differences_db)])
        self.findings = {name: rounded(value, 2) for name, value in found_db.items()}

    def _capped(self, loss: Loss) -> Loss:
        table = self._table
        return replace(
            loss, pia_db=np.minimum(loss.pia_db, table.max_pia_db), pida_db=np.minimum(loss.pida_db, table.max_pida_db)
        )

    @classmethod
    def static_value(cls, profile: Profile, radar: RadarFacts) -> float:
        return _known(rain_ratios(profile, radar)[0], radar)

    @classmethod
    def complete(cls, record: StepRecord, profile: Profile, radar: RadarFacts) -> None:
        record["values"]["beta_db_per_deg"] = _known(rain_ratios(profile, radar)[1], radar)
        record["method"] = attenuation_table(profile).method

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        values, method, found = record["values"], record.get("method"), record.get("findings", {})
        ratios = f"α = {values['alpha_db_per_deg']:g} and β = {values['beta_db_per_deg']:g} dB per degree"
        how = "on average with" if START + ALPHA in values else "starting from" if method in _FITTING else "with"
        phase_deg = values.get("system_phase_deg")
        lines = [
            f"Z and ZDR were corrected for rain by the {method} method, {how} {ratios}.",
            "There was no rain to correct." if phase_deg is None else f"The system phase was {phase_deg:g}°.",
        ]
        if found.get("max_pia_db"):
            lines.append(
                f"The largest correction was {found['max_pia_db']:g} ± {found['max_pia_stderr_db']:g} dB for Z, "
                f"and {found['max_pida_db']:g} ± {found['max_pida_stderr_db']:g} dB for ZDR."
            )
        if "zdr_behind_less_front_measured_db" in found:
            lines.append(
                "The ZDR of moderate rain behind the cores differed from that in front by "
                f"{found['zdr_behind_less_front_measured_db']:+} dB as measured, "
                f"and differs by {found['zdr_behind_less_front_corrected_db']:+} dB now."
            )
        return lines

    def apply(self, changes: Changes) -> None:
        sweep, gates, table = changes.sweep, changes.gates, self._table
        own = self._own_loss(sweep)
        loss, measured = (own, self._measured_rays(sweep)) if own else self._borrowed_loss(sweep, gates)
        changes.flag(Flag.RAY_NOT_CORRECTED, gates.per_gate(~measured))
        changes.flag(Flag.CORRECTION_CAPPED, (loss.pia_db > table.max_pia_db) | (loss.pida_db > table.max_pida_db))
        pia_db, pida_db = (np.minimum(loss.pia_db, table.max_pia_db), np.minimum(loss.pida_db, table.max_pida_db))
        gas_db = np.float32(2e-3 * table.gas_db_per_km) * sweep.range_m.clip(0).astype(np.float32)
        total_db = pia_db + gas_db[gates.gate] if table.gas_db_per_km else pia_db
        for name, values in (("pia", total_db), ("pida", pida_db), ("phidp", loss.delta_phidp_deg)):
            changes.diagnostics[name] = GateValues(gates, values, held=True)
        if self.scene.profile.output.kdp:
            changes.diagnostics["kdp"] = GateValues(gates, self._kdp_deg_km(sweep, own))
        if (sun := changes.flagged(Flag.SUN)).any():
            total_db = np.where(sun, one_way_db(gates.per_gate(gates.last(pia_db))), total_db)
            pida_db = np.where(sun, one_way_db(gates.per_gate(gates.last(pida_db))), pida_db)
        changes.dbz_db = changes.dbz_db + total_db
        changes.zdr_db = changes.zdr_db + pida_db

    def _own_loss(self, sweep: Sweep) -> Loss | None:
        def find() -> Loss:
            delta_phidp_deg = self.scene.delta_phidp_deg(sweep)
            assert delta_phidp_deg is not None
            return self._method(sweep, delta_phidp_deg)

        return self.scene.cache.get("loss", sweep, find, id(self)) if sweep in self.scene.phase().sweeps else None

    def _measured_rays(self, sweep: Sweep) -> BoolArray:
        """For each ray, whether its loss rests on a phase."""
        return np.asarray(self.scene.echo(sweep).gates(self.scene.weather(sweep)).counts > 0)

    def _kdp_deg_km(self, sweep: Sweep, loss: Loss | None) -> FloatArray:
        if loss is None:
            return np.full(self.scene.echo(sweep).index.size, np.nan, np.float32)
        kdp_deg_km = loss.kdp_deg_km
        if kdp_deg_km is None:
            climate = self._method.climate if isinstance(self._method, AdaptiveRatios) else Climate()
            kdp_deg_km = sharp_phase(self.scene, sweep, loss, self._added_db, climate, with_kdp=True).kdp_deg_km
        assert kdp_deg_km is not None
        return kdp_deg_km

    def _borrowed_loss(self, sweep: Sweep, gates: Gates) -> tuple[Loss, BoolArray]:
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
            if loss := self._own_loss(twin):
                ray, off_deg = nearest_ray(twin.azimuth_deg, sweep.azimuth_deg)
                near = off_deg <= max(twin.ray_step_deg, 0.5)
                gate = np.searchsorted(twin.range_m, sweep.range_m + 500 * twin.spacing_km).clip(1) - 1
                entries = theirs.latest(gates.per_gate(ray), gate[gates.gate]) * gates.per_gate(near)
                delta_phidp_deg, pia_db, pida_db = (
                    np.append(np.float32(0), each).take(entries)
                    for each in (loss.delta_phidp_deg, loss.pia_db, loss.pida_db)
                )
                return Loss(delta_phidp_deg, pia_db, pida_db), near & self._measured_rays(twin)[ray]
        none = np.zeros(gates.size, np.float32)
        return Loss(none, none, none), np.zeros(sweep.shape[0], bool)


def _known(ratio: float | None, radar: RadarFacts) -> float:
    if ratio is None:
        band = radar.band
        cause = (
            f"{band} band has no default ratios; set" if band else "the band is unknown; set radar.wavelength_cm, or"
        )
        raise NoEvidenceError(f"{cause} attenuation.alpha_db_per_deg and beta_db_per_deg")
    return ratio
