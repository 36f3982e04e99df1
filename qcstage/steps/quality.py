"""The errors of the whole correction at each gate, and the quality index."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.gates import Gates, GateValues
from qcstage.science.geometry import beam_height_m
from qcstage.science.quality import (
    LEAST_QUALITY,
    Melting,
    Sensitivity,
    least_emptied_dbz,
    quality_of_beam,
    quality_of_correction,
    quality_of_echo,
    quality_of_empty_gate,
    quality_of_overshooting,
)
from qcstage.science.sensitivity import weakest_at_100_km_dbz
from qcstage.steps.attenuation.findings import with_unexplained_zdr
from qcstage.steps.unknowns import Residuals, volume_errors_db, with_unknown_blockage, with_unknown_rain_loss
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.echo import Flag, shifted
from qcstage.volume.model import ALL_RAYS, Sweep
from qcstage.volume.packing import output_packing
from qcstage.volume.plan import Offsets, StepRecord

# The radar's sensitivity is found from every n-th gate, and its noise from every n-th ray.
# Judgement: both change slowly, so a sample shows them.
_SAMPLE_STEP = 8

# Judgement: rays whose elevations round to one such step lie within 40 m of each other's height at 200 km.
_ELEVATION_STEP_DEG = 0.02

# Judgement: a radar that leaves out more of a sweep does not find an echo at every other gate.
_MOST_UNMEASURED_SHARE = 0.5

# Judgement: fewer gates of precipitation may all lie over clutter.
_FEWEST_GATES = 1000

# The fields that hold the power which the clutter filter has taken, in dB of either sign.
_FILTERED_POWER = ("clutter_filter_power_removed", "CCORH", "CCOR")


def with_quality(
    analysis: Analysis,
    sweeps: Sequence[SweepCorrection],
    steps: Sequence[StepRecord],
    residuals: Residuals,
    profile: Profile,
) -> list[SweepCorrection]:
    """With the three fields of `output.quality`."""
    offsets, errors_db = Offsets.of(steps), volume_errors_db(analysis, steps, residuals, profile)
    skips_blockage = any(step["name"] == "blockage" and step["status"] == "skipped" for step in steps)
    sensitivity, unfiltered_db = _sensitivity(analysis, offsets.z_db), offsets.z_db + _unfiltered_excess_db(analysis)

    def of_sweep(sweep: SweepCorrection) -> SweepCorrection:
        is_weather = sweep.analysed.echo.classes == EchoClass.PRECIPITATION
        sweep = with_unknown_rain_loss(analysis, sweep.uncertain_by(*errors_db), is_weather, residuals.loss_error_share)
        sweep = with_unknown_blockage(sweep) if skips_blockage else sweep
        dbz_db, zdr_db = (
            np.sqrt(np.broadcast_to(variance_db2, sweep.flags.shape), dtype=np.float32)
            for variance_db2 in sweep.variances_db2
        )
        weakest_dbz = sensitivity.weakest_dbz(sweep.analysed.sweep.range_m)
        unseen = _unseen(analysis, sweep, weakest_dbz, unfiltered_db)
        quality, between = _index(analysis, sweep, dbz_db**2, weakest_dbz, unseen)
        sweep = replace(sweep, variances_db2=(0.0, 0.0), path_losses_db=(), path_errors_db=())
        sweep = sweep if analysis.fields.lack("zdr") else sweep.with_diagnostics(zdr_stderr=zdr_db)
        return sweep.with_diagnostics(dbz_stderr=dbz_db, quality=quality).with_values_between(quality=between)

    return in_threads(of_sweep, with_unexplained_zdr(sweeps))


def _sensitivity(analysis: Analysis, offset_db: float) -> Sensitivity:
    def of_sweep(analysed: AnalysedSweep) -> Sensitivity:
        sample = analysed.echo.sample(_SAMPLE_STEP, analysed.sweep.north_ray)
        range_m = analysed.sweep.range_m[analysed.echo.index[sample] % analysed.sweep.shape[1]]
        far = range_m > NEAREST_RANGE_M
        return Sensitivity.of(analysed.echo.get("dbz")[sample][far] - offset_db, range_m[far])

    best = Sensitivity.best(in_threads(of_sweep, analysis.sweeps))
    if best.at_1_km_dbz < Sensitivity().at_1_km_dbz:
        return best
    # There is no weak echo. The edges of the echoes tell if the radar can't see any.
    own = max(analysis.sweeps, key=lambda analysed: analysed.echo.index.size)
    has_z = ~np.isnan(own.echo.get("dbz"))
    floor_dbz = weakest_at_100_km_dbz(own.echo.gates(has_z), own.echo.get("dbz")[has_z], own.sweep.range_m, 0.0)
    return best if floor_dbz is None else replace(best, at_1_km_dbz=floor_dbz - offset_db - 20 * np.log10(100))


def _index(
    analysis: Analysis,
    correction: SweepCorrection,
    variance_db2: FloatArray,
    weakest_dbz: FloatArray,
    unseen: BoolArray,
) -> tuple[FloatArray, GateValues]:
    """At the gates of the echo, and between them."""
    sweep, echo = correction.analysed.sweep, correction.analysed.echo
    gates, has_z = echo.gates(), ~np.isnan(echo.get("dbz"))
    of_beam, of_overshooting, row = _by_elevation(analysis, sweep)
    # An empty gate has at least the error that an echo would have there.
    errors_db = correction.path_errors_db
    known_db2 = sum(
        own.gates.hold(own.values**2) if isinstance(own, GateValues) else float(own) ** 2 for own in errors_db
    )
    empty = (of_beam * of_overshooting)[row] * quality_of_correction(np.maximum(gates.hold(variance_db2), known_db2))
    loss_db = sum((own.gates.hold(own.values) for own in correction.path_losses_db), np.zeros(1, np.float32))
    empty = _stored(empty * quality_of_empty_gate(loss_db, weakest_dbz))
    empty[unseen] = 0
    at_echo = of_beam[gates.per_gate(row), gates.gate] * quality_of_correction(variance_db2)
    at_echo = np.where(
        has_z, _stored(at_echo * quality_of_echo(echo.classes == EchoClass.PRECIPITATION)), gates.take(empty)
    )
    at_echo[Flag.BLOCKED.set_in(correction.flags) | (Flag.CENSORED.set_in(correction.flags) & has_z)] = 0
    changes = Gates.where(np.diff(empty, axis=1, prepend=np.float32(0)) != 0)
    return at_echo, GateValues(changes, changes.take(empty), held=True)


def _stored(quality: FloatArray) -> FloatArray:
    """In the steps of the output, in which it stays the same along much of a ray."""
    return output_packing("quality").rounded(np.maximum(quality, np.float32(LEAST_QUALITY)))


def _by_elevation(analysis: Analysis, sweep: Sweep) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The two factors of the beam, with a row for each elevation, and the row of each ray."""
    steps, row = np.unique(np.rint(sweep.elevation_deg / _ELEVATION_STEP_DEG), return_inverse=True)
    range_m, level, antenna_m = sweep.range_m.astype(np.float32), analysis.freezing, float(np.median(sweep.altitude_m))
    height_m = beam_height_m(range_m, (_ELEVATION_STEP_DEG * steps[:, None]).astype(np.float32))
    width_m = range_m * np.float32(np.radians(2 * analysis.half_beam_deg))
    layer = Melting(analysis.layer_bottom_m - antenna_m, level.level_m - antenna_m, level.stderr_m)
    return quality_of_beam(height_m, width_m, layer), quality_of_overshooting(height_m + width_m / 2, range_m), row


def _unseen(analysis: Analysis, correction: SweepCorrection, weakest_dbz: FloatArray, offset_db: float) -> BoolArray:
    """The gates that say nothing if they are empty: those not measured, blocked, or emptied by a filter."""
    sweep, echo = correction.analysed.sweep, correction.analysed.echo
    unseen = _unmeasured(analysis, correction.analysed)
    if flags := correction.between.get("flags"):
        unseen = unseen | flags.sweep(0, Flag.BLOCKED.set_in)
    if (unfiltered_dbz := _unfiltered_dbz(analysis, sweep, weakest_dbz, offset_db)) is None:
        return unseen
    unfiltered_dbz = np.where(np.isnan(unfiltered_dbz), np.float32(-np.inf), unfiltered_dbz)
    unfiltered_dbz.put(echo.index[~np.isnan(echo.get("dbz"))], np.nan)
    sample = np.roll(unfiltered_dbz, -sweep.north_ray, axis=0)[::_SAMPLE_STEP]
    return np.asarray(unseen | (unfiltered_dbz > least_emptied_dbz(sample, sweep.range_m, weakest_dbz)))


def _unmeasured(analysis: Analysis, analysed: AnalysedSweep) -> BoolArray:
    sweep, n_echoes = analysed.sweep, np.count_nonzero(~np.isnan(analysed.echo.get("dbz")))
    if (found := sweep.unmeasured(analysis.fields.names["dbz"])) is None:
        # The Doppler turn of a split cut may have no Z.
        lacks_z = not n_echoes and not np.isnan(analysis.fields.read_or_missing(sweep, "velocity")).all()
        return np.full(sweep.shape, lacks_z)
    # Some writers, xradar among them, put "no data" at every empty gate. It then means "no echo".
    n_empty = found.size - n_echoes
    is_suspect = n_echoes and (analysis.volume.saved_by_xradar or n_empty > _MOST_UNMEASURED_SHARE * found.size)
    return np.zeros(sweep.shape, bool) if is_suspect and np.count_nonzero(found) == n_empty else found


def _unfiltered_excess_db(analysis: Analysis) -> float:
    """Over Z, in precipitation. A signal processor may calibrate only one of the two."""
    own = max(analysis.sweeps, key=lambda analysed: np.count_nonzero(analysed.weather))
    if (values := analysis.fields.read(own.sweep, "dbz_unfiltered")) is None:
        return 0.0
    excess_db = values.take(own.echo.index[own.weather]) - own.echo.get("dbz")[own.weather]
    return float(np.nanmedian(excess_db)) if np.count_nonzero(~np.isnan(excess_db)) >= _FEWEST_GATES else 0.0


def _unfiltered_dbz(analysis: Analysis, sweep: Sweep, weakest_dbz: FloatArray, offset_db: float) -> FloatArray | None:
    """Less its offset. Without that field, it is the most that an empty gate can have held before the filter."""
    if (values := analysis.fields.read(sweep, "dbz_unfiltered")) is not None:
        return shifted(values, -offset_db)
    name = next((name for name in _FILTERED_POWER if name in analysis.volume.fields), None)
    taken_db = sweep.read(name, ALL_RAYS) if name else None
    return None if taken_db is None else np.asarray(np.abs(taken_db) + weakest_dbz, np.float32)
