"""Attenuation of Z and ZDR by rain."""

from collections.abc import Sequence

import numpy as np

from qcstage.common.quantities import ALPHA, rounded
from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.rain import Climate
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.steps.attenuation.adaptive import adaptive_losses
from qcstage.steps.attenuation.findings import (
    SweepFigures,
    figures_of,
    mean_ratios,
    require_effect,
    warning_for,
    zdr_behind_less_front_db,
)
from qcstage.steps.attenuation.fixed import FixedRatios
from qcstage.steps.attenuation.kdp import kdp_deg_km
from qcstage.steps.attenuation.loss import Added, Loss, borrowed_loss, measured_rays
from qcstage.steps.attenuation.settings import AttenuationTable, attenuation_table, rain_ratios
from qcstage.steps.base import Changes, Step, StepResult, Written
from qcstage.steps.record import START, StepRecord
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.echo import Flag
from qcstage.volume.facts import RadarFacts
from qcstage.volume.moments import CORRECTED_ROLES

_ERRORS = ("max_pia_stderr_db", "max_pida_stderr_db")
# What is left of an echo behind more than this comes from the side lobes.
_MOST_BLOCKAGE_DB = np.float32(20)
_FITTING = ("adaptive", "self_consistent")
# The share by which α and β vary among storms: around a fixed value, and around one that was fitted to each ray.
_RATIO_ERRORS = {False: np.array([0.2, 0.5]), True: np.array([0.2, 0.2])}


class Attenuation(Step):
    title, table_type, unit = "α", AttenuationTable, "dB per degree"
    quantity, value_names, value_format = ALPHA, (ALPHA, "beta_db_per_deg"), "{:.3f} dB/°"
    needs = ("dbz", "phidp")
    corrects = CORRECTED_ROLES

    def correct(self, before: Sequence[Changes]) -> StepResult:
        analysis, phase = self.analysis, self.analysis.require_phase()
        added = [_added_by(each) for each in before]
        losses, climate, errors_db = self._losses(added)

        def of_sweep(number: int) -> Changes:
            found, own = analysis.sweeps[number], losses[number]
            loss, measured = (own, measured_rays(found)) if own else borrowed_loss(found, analysis.sweeps, losses)
            changes = self._with_loss(before[number], found, loss, measured)
            if not self.profile.output.kdp:
                return changes
            return changes.with_diagnostics(kdp=kdp_deg_km(found, own, added[number], analysis.radar.band, climate))

        worked_from = {
            "system_phase_deg": None if phase.system_deg is None else round(phase.system_deg, 2),
            "system_phase_rays": phase.n_rays,
            "phase_period_deg": phase.coding.period_deg,
            "phase_sign": phase.sign,
            "freezing_level_m": analysis.freezing.level_m,
        }
        record: StepRecord = self.record | {"values": self.record["values"] | worked_from}
        if errors_db:
            record["findings"] = dict(zip(_ERRORS, errors_db, strict=True))
        return StepResult(in_threads(of_sweep, range(len(before))), record)

    @property
    def _table(self) -> AttenuationTable:
        return attenuation_table(self.profile)

    @property
    def _method(self) -> str:
        return self.record.get("method") or self._table.method

    def _losses(self, added: Sequence[Added]) -> tuple[Sequence[Loss | None], Climate, tuple[float, float] | None]:
        """Each sweep's own loss. `adaptive` also gives the drops' climate, and the errors of the largest losses."""
        alpha, beta = (self.number(name) for name in self.value_names)
        if self._method != "adaptive":
            fixed = FixedRatios(self.profile, self.analysis.radar, self._method, alpha, beta)
            return (
                in_threads(
                    lambda each: fixed.loss(each[0], each[1].blockage_db), zip(self.analysis.sweeps, added, strict=True)
                ),
                Climate(),
                None,
            )
        alpha_is_given = self.record["source"] != STATIC or self._table.alpha_db_per_deg is not None
        given = alpha if alpha_is_given else None, self._table.beta_db_per_deg
        found = adaptive_losses(self.analysis, added, given, with_errors=self.profile.output.quality)
        return found.losses, found.climate, found.largest_stderr_db

    def _with_loss(self, before: Changes, found: AnalysedSweep, loss: Loss, measured: BoolArray) -> Changes:
        table, gates = self._table, found.echo.gates()
        capped = (loss.pia_db > table.max_pia_db) | (loss.pida_db > table.max_pida_db)
        rain_db, pida_db = np.minimum(loss.pia_db, table.max_pia_db), np.minimum(loss.pida_db, table.max_pida_db)
        pia_db = rain_db + self._gas_db(found)
        changes = (
            before.with_flag(Flag.RAY_NOT_CORRECTED, gates.per_gate(~measured))
            .with_flag(Flag.CORRECTION_CAPPED, capped)
            .with_diagnostics(pia=pia_db, pida=pida_db, phidp=loss.delta_phidp_deg)
        )
        if self.profile.output.quality:
            shares = _RATIO_ERRORS[self._method in _FITTING].astype(np.float32)
            errors_db = loss.stderr_db or (shares[0] * loss.pia_db, shares[1] * loss.pida_db)
            changes = changes.uncertain_by(*errors_db).uncertain_by(loss.pia_db - rain_db, loss.pida_db - pida_db)
        if (sun := Flag.SUN.set_in(before.flags)).any():
            pia_db = np.where(sun, one_way_db(gates.per_gate(gates.last(rain_db))), pia_db)
            beta = self.profile.table_or_defaults("sun").beta_db_per_deg
            path_db = pida_db if beta is None else np.minimum(beta * loss.delta_phidp_deg, table.max_pida_db)
            pida_db = np.where(sun, one_way_db(gates.per_gate(gates.last(path_db))), pida_db)
        return changes.plus(pia_db, pida_db)

    def _gas_db(self, found: AnalysedSweep) -> FloatArray:
        if not (gas_db_per_km := self._table.gas_db_per_km):
            return np.zeros(1, np.float32)
        return np.asarray(2e-3 * gas_db_per_km * found.sweep.range_m.clip(0), np.float32)[found.echo.gates().gate]

    def figures(self, found: AnalysedSweep, written: Written) -> SweepFigures:
        require_effect(found, written, self._table.max_pia_db)
        return figures_of(found, written, self._gas_db(found))

    def review(self, record: StepRecord, figures: Sequence[SweepFigures]) -> tuple[StepRecord, list[str]]:
        most_db, values = np.max([each.most_db for each in figures], axis=0), dict(record["values"])
        if self._method in _FITTING and (ratios := mean_ratios(figures)) is not None:
            values |= {START + name: values[name] for name in self.value_names}
            values |= dict(zip(self.value_names, map(rounded, ratios), strict=True))
        by_ratio_db = most_db * _RATIO_ERRORS[self._method in _FITTING]
        errors_db = [
            record.get("findings", {}).get(name, each) for name, each in zip(_ERRORS, by_ratio_db, strict=True)
        ]
        findings = {
            "max_pia_db": most_db[0],
            _ERRORS[0]: errors_db[0],
            "max_pida_db": most_db[1],
            _ERRORS[1]: errors_db[1],
        }
        warnings: list[str] = []
        if differences_db := zdr_behind_less_front_db([each.moderate_rain_db for each in figures]):
            findings["zdr_behind_less_front_measured_db"] = differences_db[0]
            findings["zdr_behind_less_front_corrected_db"] = differences_db[1]
            warnings += filter(None, [warning_for(*differences_db)])
        findings = {name: rounded(value, 2) for name, value in findings.items()}
        return record | {"values": values, "findings": findings}, warnings

    @classmethod
    def claimed_db(cls, record: StepRecord, written: Written) -> tuple[FloatArray, FloatArray]:
        """The `qc_` fields don't hold the one-way loss of the sun's own gates, so nothing is claimed there."""
        if not (sun := Flag.SUN.set_in(written["flags"])).any():
            return written["pia"], written["pida"]
        return np.where(sun, np.nan, written["pia"]), np.where(sun, np.nan, written["pida"])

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


def _added_by(before: Changes) -> Added:
    """The rain behind an obstacle is as heavy as it is, even where its Z goes out uncorrected."""
    if not np.any(blockage_db := before.diagnostics.get("blockage", 0.0)):
        return Added(before.dbz_db, before.zdr_db)
    left_db = np.minimum(blockage_db, _MOST_BLOCKAGE_DB) * Flag.BLOCKED.set_in(before.flags)
    return Added(before.dbz_db + left_db, before.zdr_db, np.minimum(blockage_db, _MOST_BLOCKAGE_DB))


def _known(ratio: float | None, radar: RadarFacts) -> float:
    if ratio is None:
        band = radar.band
        cause = (
            f"{band} band has no default ratios; set" if band else "the band is unknown; set radar.wavelength_cm, or"
        )
        raise NoEvidenceError(f"{cause} attenuation.alpha_db_per_deg and beta_db_per_deg")
    return ratio
