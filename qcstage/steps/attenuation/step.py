"""Attenuation of Z and ZDR by rain."""

from collections.abc import Sequence

import numpy as np

from qcstage.common.quantities import ALPHA, rounded
from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.gates import GateValues
from qcstage.steps.attenuation.adaptive import adaptive_losses
from qcstage.steps.attenuation.findings import (
    SweepFigures,
    figures_of,
    mean_ratios,
    require_effect,
    require_largest,
    require_ratios,
    warning_for,
    zdr_behind_less_front_db,
)
from qcstage.steps.attenuation.fixed import FixedRatios
from qcstage.steps.attenuation.kdp import kdp_deg_km
from qcstage.steps.attenuation.loss import Loss, borrowed_loss, measured_rays
from qcstage.steps.attenuation.settings import AttenuationTable, attenuation_table, rain_ratios
from qcstage.steps.base import Step, StepResult
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.facts import RadarFacts
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.plan import START, StepRecord

_ERRORS = ("max_pia_stderr_db", "max_pida_stderr_db")
_FITTING = ("adaptive", "self_consistent")

# The share by which α and β vary among storms: around a fixed value, and around one that was fitted to each ray.
# Judgement: β depends on the size of the drops far more than α does, and a fit takes out much of that.
_RATIO_ERRORS = {False: np.array([0.2, 0.5]), True: np.array([0.2, 0.2])}


class Attenuation(Step):
    title, table_type, unit = "α", AttenuationTable, "dB per degree"
    quantity, value_names, value_format = ALPHA, (ALPHA, "beta_db_per_deg"), "{:.3f} dB/°"
    needs = ("dbz", "phidp")
    corrects = CORRECTED_ROLES

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        analysis, phase = self.analysis, self.analysis.require_phase()
        losses, errors_db = self._losses(before)

        def of_sweep(number: int) -> SweepCorrection:
            analysed, own = analysis.sweeps[number], losses[number]
            loss, measured = (own, measured_rays(analysed)) if own else borrowed_loss(analysed, analysis.sweeps, losses)
            correction = self._with_loss(before[number], loss, measured)
            if not self.profile.output.kdp:
                return correction
            return correction.with_diagnostics(kdp=kdp_deg_km(before[number], own, analysis.radar.band))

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

    def _losses(self, before: Sequence[SweepCorrection]) -> tuple[Sequence[Loss | None], tuple[float, float] | None]:
        """Each sweep's own loss. `adaptive` also gives the errors of the largest losses."""
        alpha, beta = (self.number(name) for name in self.value_names)
        if self._method != "adaptive":
            return in_threads(
                FixedRatios(self.profile, self.analysis.radar, self._method, alpha, beta).loss, before
            ), None
        alpha_is_given = self.record["source"] != STATIC or self._table.alpha_db_per_deg is not None
        given, output = (alpha if alpha_is_given else None, self._table.beta_db_per_deg), self.profile.output
        adaptive = adaptive_losses(self.analysis, before, given, with_errors=output.quality, with_kdp=output.kdp)
        return adaptive.losses, adaptive.largest_stderr_db

    def _with_loss(self, before: SweepCorrection, loss: Loss, measured: BoolArray) -> SweepCorrection:
        table, gates = self._table, before.analysed.echo.gates()
        capped = (loss.pia_db > table.max_pia_db) | (loss.pida_db > table.max_pida_db)
        rain_db, pida_db = np.minimum(loss.pia_db, table.max_pia_db), np.minimum(loss.pida_db, table.max_pida_db)
        pia_db = rain_db + _gas_db(before.analysed, table)
        correction = (
            before.with_flag(Flag.RAY_NOT_CORRECTED, gates.per_gate(~measured))
            .with_flag(Flag.CORRECTION_CAPPED, capped)
            .with_diagnostics(pia=pia_db, pida=pida_db, phidp=loss.delta_phidp_deg)
        )
        if self.profile.output.quality:
            correction = correction.with_path_loss(GateValues(gates, pia_db))
            shares = _RATIO_ERRORS[self._method in _FITTING].astype(np.float32)
            errors_db = loss.stderr_db or (shares[0] * loss.pia_db, shares[1] * loss.pida_db)
            correction = correction.uncertain_by(*errors_db).uncertain_by(loss.pia_db - rain_db, loss.pida_db - pida_db)
        if (sun := Flag.SUN.set_in(before.flags)).any():
            pia_db = np.where(sun, one_way_db(gates.per_gate(gates.last(rain_db))), pia_db)
            beta: float | None = getattr(self.profile.table("sun"), "beta_db_per_deg", None)
            path_db = pida_db if beta is None else np.minimum(beta * loss.delta_phidp_deg, table.max_pida_db)
            pida_db = np.where(sun, one_way_db(gates.per_gate(gates.last(path_db))), pida_db)
        return correction.plus(pia_db, pida_db)

    def figures(self, analysed: AnalysedSweep, fields: FieldsAtEcho) -> SweepFigures:
        require_effect(analysed, fields, self._table.max_pia_db)
        return figures_of(analysed, fields, _gas_db(analysed, self._table))

    def review(self, record: StepRecord, figures: Sequence[SweepFigures]) -> tuple[StepRecord, list[str]]:
        most_db, values = np.max([sweep.most_db for sweep in figures], axis=0), dict(record["values"])
        if self._method in _FITTING and (ratios := mean_ratios(figures)) is not None:
            values |= {START + name: values[name] for name in self.value_names}
            values |= dict(zip(self.value_names, map(rounded, ratios), strict=True))
        by_ratio_db = most_db * _RATIO_ERRORS[self._method in _FITTING]
        errors_db = [
            record.get("findings", {}).get(name, error_db) for name, error_db in zip(_ERRORS, by_ratio_db, strict=True)
        ]
        findings = {
            "max_pia_db": most_db[0],
            _ERRORS[0]: errors_db[0],
            "max_pida_db": most_db[1],
            _ERRORS[1]: errors_db[1],
        }
        warnings: list[str] = []
        if differences_db := zdr_behind_less_front_db([sweep.moderate_rain_db for sweep in figures]):
            findings["zdr_behind_less_front_measured_db"] = differences_db[0]
            findings["zdr_behind_less_front_corrected_db"] = differences_db[1]
            warnings += filter(None, [warning_for(*differences_db)])
        findings = {name: rounded(value, 2) for name, value in findings.items()}
        return record | {"values": values, "findings": findings}, warnings

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[FloatArray, FloatArray]:
        """The `qc_` fields don't hold the one-way loss of the sun's own gates, so nothing is claimed there."""
        if not (sun := Flag.SUN.set_in(fields["flags"])).any():
            return fields["pia"], fields["pida"]
        return np.where(sun, np.nan, fields["pia"]), np.where(sun, np.nan, fields["pida"])

    @classmethod
    def verify(cls, record: StepRecord, analysed: AnalysedSweep, fields: FieldsAtEcho, profile: Profile) -> None:
        table = attenuation_table(profile)
        require_largest(record["findings"], fields)
        if (method := record.get("method") or table.method) not in _FITTING:
            ratios = [record["values"][name] or 0.0 for name in cls.value_names]
            require_ratios(analysed, fields, _gas_db(analysed, table), ratios, table, at_each_gate=method == "linear")

    @classmethod
    def applied_number(cls, record: StepRecord) -> tuple[str, float] | None:
        """A method that fits α has applied none to a volume without rain."""
        values = record["values"]
        if record.get("method") not in _FITTING:
            return super().applied_number(record)
        return ("this volume's rain", values[ALPHA] or 0.0) if START + ALPHA in values else None

    @classmethod
    def static_value(cls, profile: Profile, radar: RadarFacts) -> float:
        return _known(rain_ratios(profile, radar)[0], radar)

    @classmethod
    def complete(cls, record: StepRecord, profile: Profile, radar: RadarFacts) -> None:
        record["values"]["beta_db_per_deg"] = _known(rain_ratios(profile, radar)[1], radar)
        record["method"] = attenuation_table(profile).method

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        values, method, findings = record["values"], record.get("method"), record.get("findings", {})
        ratios = f"α = {values['alpha_db_per_deg']:g} and β = {values['beta_db_per_deg']:g} dB per degree"
        how = "on average with" if START + ALPHA in values else "starting from" if method in _FITTING else "with"
        phase_deg = values.get("system_phase_deg")
        lines = [
            f"Z and ZDR were corrected for rain by the {method} method, {how} {ratios}.",
            "There was no rain to correct." if phase_deg is None else f"The system phase was {phase_deg:g}°.",
        ]
        if findings.get("max_pia_db"):
            lines.append(
                f"The largest correction was {findings['max_pia_db']:g} ± {findings['max_pia_stderr_db']:g} dB for Z, "
                f"and {findings['max_pida_db']:g} ± {findings['max_pida_stderr_db']:g} dB for ZDR."
            )
        if "zdr_behind_less_front_measured_db" in findings:
            lines.append(
                "The ZDR of moderate rain behind the cores differed from that in front by "
                f"{findings['zdr_behind_less_front_measured_db']:+} dB as measured, "
                f"and differs by {findings['zdr_behind_less_front_corrected_db']:+} dB now."
            )
        return lines


def _gas_db(analysed: AnalysedSweep, table: AttenuationTable) -> FloatArray:
    if not table.gas_db_per_km:
        return np.zeros(1, np.float32)
    two_way_db = np.asarray(2e-3 * table.gas_db_per_km * analysed.sweep.range_m.clip(0), np.float32)
    return two_way_db[analysed.echo.gates().gate]


def _known(ratio: float | None, radar: RadarFacts) -> float:
    if ratio is None:
        band = radar.band
        cause = (
            f"{band} band has no default ratios; set" if band else "the band is unknown; set radar.wavelength_cm, or"
        )
        raise NoEvidenceError(f"{cause} attenuation.alpha_db_per_deg and beta_db_per_deg")
    return ratio
