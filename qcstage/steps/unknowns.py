"""The errors of what no step has corrected or measured. Unknown is not zero."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.radome import film_loss_db, rain_rate_mm_per_h
from qcstage.science.bands import loss_of_weakened_z_db, specific_loss_db_per_km, usual_ratios
from qcstage.science.blockage.beam import unknown_blockage_db
from qcstage.science.gates import Gates, GateValues
from qcstage.science.geometry import beam_height_m
from qcstage.science.quality import chance_below
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.plan import StepRecord
from qcstage.volume.residuals import Residual, odd_zdr_growth, z_residual, zdr_residual

# The errors of an offset that nobody measured, where the volume does not show it either.
# Data: the rms of the Z offsets of the six real radars in docs/accuracy.md. Judgement: that of ZDR.
_UNMEASURED_DB = {"z_offset": 2.0, "zdr_offset": 1.0}

# Judgement: the errors of Z and of ZDR where the radar reports a fault, and where Z is broken.
_FAULTY_DB, _BROKEN_Z_DB = (6.0, 2.0), (15.0, 2.0)

# Between these differences of Z from the phase, the doubt of the phase grows to this share of the difference.
# Judgement: the drops explain less, and Z is wrong more often than the phase is.
_DOUBTFUL_PHASE_DB, _PHASE_BLAME, _MOST_LOSS_SHARE = (1.5, 2.5), 0.5, 3.0

# Judgement: brighter echo holds hail, which takes less than its Z implies. Z alone can't tell a larger loss.
_MOST_RAIN_DBZ, _MOST_LOSS_DB = np.float32(53), 15.0

# Judgement: a gate that stands out by more than this from those beside it is clutter in the rain.
_SPIKE_DB = np.float32(2)

# Judgement: large drops take this many times the usual share of the loss from ZDR, and they make the largest losses.
_BETA_FACTOR = 1.5

# Judgement: a radome of this size with water of this temperature, at C band, stands for one that is not described.
_RADOME_M, _WATER_C, _WAVELENGTH_CM = 5.0, 15.0, 5.3


@dataclass(frozen=True)
class Residuals:
    """What the volume shows to be left of each offset, after all steps."""

    z: Residual | None
    zdr: Residual | None
    odd_growth_db: tuple[float, float] | None

    @classmethod
    def of(cls, analysis: Analysis, sweeps: Sequence[SweepCorrection]) -> "Residuals":
        zdr, growth_db = zdr_residual(analysis, sweeps), odd_zdr_growth(analysis, sweeps)
        return cls(z_residual(analysis, sweeps, None if growth_db else zdr), zdr, growth_db)

    @property
    def loss_error_share(self) -> float:
        """If Z and the phase disagree, the phase may be the one that is wrong, and with it the loss in rain."""
        if self.z is None:
            return 0.0
        doubt = float(np.interp(abs(self.z.value_db), _DOUBTFUL_PHASE_DB, (0, _PHASE_BLAME)))
        return doubt * min(abs(10 ** (self.z.value_db / 10) - 1), _MOST_LOSS_SHARE)

    def warnings(self, steps: Sequence[StepRecord]) -> Iterator[str]:
        applied_db = {step["name"]: step["values"].get("offset_db") or 0.0 for step in steps if "values" in step}
        if self.zdr and self.zdr.is_plain:
            yield (
                f"ZDR is still {_how_far(self.zdr)} after the correction, as the precipitation shows; check the "
                "radar's ZDR and the sources of [zdr_offset], or set zdr_offset.static_db = "
                f"{applied_db.get('zdr_offset', 0) + self.zdr.value_db:.1f}"
            )
        if self.odd_growth_db:
            yield (
                f"the ZDR of heavier rain differs from that of light rain by {self.odd_growth_db[0]:+.2f} dB, where "
                f"{self.odd_growth_db[1]:+.2f} dB is usual; check the sign and the scale of ZDR, or set "
                "fields.zdr = false"
            )
        if self.z and self.z.is_plain:
            yield (
                f"Z is still {_how_far(self.z)} for the phase that the rain makes; check the "
                "Z offset, the radome, radar.wavelength_cm, and the scale of the differential phase"
            )


def _how_far(residual: Residual) -> str:
    return (
        f"{abs(residual.value_db):.1f} dB too {'high' if residual.value_db > 0 else 'low'} (± {residual.stderr_db:.1f})"
    )


def volume_errors_db(
    analysis: Analysis, steps: Sequence[StepRecord], residuals: Residuals, profile: Profile
) -> tuple[float, float]:
    """What holds for every gate of Z and of ZDR, beyond the errors that the steps state."""
    by_name = {step["name"]: step for step in steps}
    z_db, zdr_db = (
        _offset_error_db(name, _is_unmeasured(by_name.get(name), profile), residual)
        for name, residual in (("z_offset", residuals.z), ("zdr_offset", residuals.zdr))
    )
    radome = by_name.get("wet_radome")
    # A profile that says nothing of a radome may be of a radar without one.
    if analysis.is_wet and (radome["status"] == "skipped" if radome else profile.radar.radome_diameter_m):
        z_db = math.hypot(z_db, _radome_loss_db(analysis, profile))
    faulty_db = _BROKEN_Z_DB if "dbz" in analysis.broken else _FAULTY_DB if analysis.volume.malfunction else (0.0, 0.0)
    odd_db = _UNMEASURED_DB["zdr_offset"] * bool(residuals.odd_growth_db)
    return math.hypot(z_db, faulty_db[0]), math.hypot(zdr_db, odd_db, faulty_db[1])


def _is_unmeasured(step: StepRecord | None, profile: Profile) -> bool:
    """A static offset counts as exact, except a 0 that only stands in for one that nobody has measured yet."""
    if step is None or step["status"] == "skipped":
        return True
    stands_in = step.get("passed_over") or getattr(profile.table(step["name"]), "zero_is_unknown", False)
    return step["source"] == STATIC and not step["values"]["offset_db"] and bool(stands_in)


def _offset_error_db(name: str, is_unmeasured: bool, residual: Residual | None) -> float:
    if residual and (residual.is_plain or is_unmeasured):
        return residual.error_db
    return _UNMEASURED_DB[name] * is_unmeasured


def _radome_loss_db(analysis: Analysis, profile: Profile) -> float:
    """Half of the model's loss, since real radomes lose from a third of it to all of it."""
    return 0.5 * film_loss_db(
        rain_rate_mm_per_h(analysis.overhead_dbz or 0.0),
        diameter_m=profile.radar.radome_diameter_m or _RADOME_M,
        wavelength_cm=analysis.radar.wavelength_cm or _WAVELENGTH_CM,
        celsius=_WATER_C,
    )


def with_unknown_blockage(sweep: SweepCorrection) -> SweepCorrection:
    """For a volume whose step `blockage` was skipped."""
    own = sweep.analysed.sweep
    return sweep.with_path_error(GateValues(Gates.first_of_each_ray(own.shape), unknown_blockage_db(own.elevation_deg)))


def with_unknown_rain_loss(
    analysis: Analysis, sweep: SweepCorrection, is_weather: BoolArray, error_share: float
) -> SweepCorrection:
    """With the loss in rain that was left in the gates, and with the doubt of an assumed freezing level.

    A phase that was measured and not applied gives that loss. Beyond a ray's last phase, Z alone must give it.
    ``error_share`` is of the loss that was applied.
    """
    analysed, ratios, pia_db = sweep.analysed, usual_ratios(analysis.radar.band), sweep.diagnostics.get("pia")
    name = analysis.fields.names["dbz"]
    if pia_db is None and analysis.volume.fields[name].says_attenuation_corrected(name):
        return sweep
    gates, liquid = analysed.echo.gates(), _chance_of_rain(analysis, analysed)
    if analysed.delta_phidp_deg is not None:
        n_weather = gates.count_up(analysed.weather)
        measured = (n_weather < gates.per_gate(gates.last(n_weather))) | analysed.weather
    else:
        measured = ~Flag.RAY_NOT_CORRECTED.set_in(sweep.flags) & (pia_db is not None)
    unseen = is_weather & ~(measured & analysed.liquid) & (liquid > 0)
    rain, dbz = gates.subset(unseen), sweep.best_estimate("dbz", unseen)
    dbz = np.minimum(np.minimum(dbz, np.maximum(np.roll(dbz, 1), np.roll(dbz, -1)) + _SPIKE_DB), _MOST_RAIN_DBZ)
    summed_db = rain.accumulate(2 * analysed.sweep.spacing_km * specific_loss_db_per_km(dbz, analysis.radar.band))
    steps_db = rain.steps(loss_of_weakened_z_db(summed_db, _MOST_LOSS_DB))
    left_db = gates.carry(unseen, rain.accumulate(steps_db * np.sqrt(liquid[unseen])))
    if pia_db is None and analysed.delta_phidp_deg is not None:
        left_db = left_db + ratios.alpha_db_per_deg * analysed.delta_phidp_deg
    error_db = left_db if pia_db is None else np.hypot(left_db, error_share * pia_db)
    if pia_db is not None and analysis.freezing.stderr_m:
        error_db = np.hypot(error_db, gates.accumulate(gates.steps(pia_db) * np.sqrt(1 - liquid)))
    sweep = sweep.with_path_loss(GateValues(gates, left_db))
    return sweep.uncertain_by(error_db, _BETA_FACTOR * ratios.beta_db_per_deg / ratios.alpha_db_per_deg * error_db)


def _chance_of_rain(analysis: Analysis, analysed: AnalysedSweep) -> FloatArray:
    """For each gate, the chance that it lies below the true freezing level, in steps of a hundredth."""
    level, sweep = analysis.freezing, analysed.sweep
    if not level.stderr_m:
        return analysed.liquid.astype(np.float32)
    gates = analysed.echo.gates()
    height_m = gates.per_gate(sweep.altitude_m.astype(np.float32)) + beam_height_m(
        sweep.range_m.astype(np.float32)[gates.gate], gates.per_gate(sweep.elevation_deg.astype(np.float32))
    )
    return np.asarray(chance_below(level.level_m - height_m, level.stderr_m).round(2), np.float32)
