"""The errors of the whole correction at each gate, and the quality index."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.profile import Profile
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.gates import Gates, GateValues
from qcstage.science.quality import CLEAR_PATH_DB, Sensitivity, quality_of_echo, quality_of_empty_gate
from qcstage.steps.attenuation.findings import with_unexplained_zdr
from qcstage.steps.unknowns import Residuals, volume_errors_db, with_unknown_blockage, with_unknown_rain_loss
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.plan import Offsets, StepRecord

# The radar's sensitivity is found from every n-th range.
# Judgement: the weakest Z changes slowly with range, so a sample shows it.
_SAMPLE_STEP = 8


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
    sensitivity = Sensitivity.best(in_threads(lambda sweep: _sensitivity(sweep, offsets.z_db), analysis.sweeps))

    def of_sweep(sweep: SweepCorrection) -> SweepCorrection:
        is_weather = sweep.analysed.echo.classes == EchoClass.PRECIPITATION
        sweep = with_unknown_rain_loss(analysis, sweep.uncertain_by(*errors_db), is_weather, residuals.loss_error_share)
        sweep = with_unknown_blockage(sweep) if skips_blockage else sweep
        dbz_db, zdr_db = (
            np.sqrt(np.broadcast_to(variance_db2, sweep.flags.shape), dtype=np.float32)
            for variance_db2 in sweep.variances_db2
        )
        quality = quality_of_echo(is_weather, dbz_db)
        quality[Flag.BLOCKED.set_in(sweep.flags) | Flag.CENSORED.set_in(sweep.flags)] = 0
        sweep = replace(sweep, variances_db2=(0.0, 0.0)).with_diagnostics(dbz_stderr=dbz_db, quality=quality)
        sweep = sweep if analysis.fields.lack("zdr") else sweep.with_diagnostics(zdr_stderr=zdr_db)
        between = _of_empty_gates(sweep, sensitivity)
        return replace(sweep, path_losses_db=()).with_values_between(quality=between)

    return in_threads(of_sweep, with_unexplained_zdr(sweeps))


def _sensitivity(analysed: AnalysedSweep, offset_db: float) -> Sensitivity:
    sample = analysed.echo.sample(_SAMPLE_STEP, analysed.sweep.north_ray)
    range_m = analysed.sweep.range_m[analysed.echo.index[sample] % analysed.sweep.shape[1]]
    far = range_m > NEAREST_RANGE_M
    return Sensitivity.of(analysed.echo.get("dbz")[sample][far] - offset_db, range_m[far])


def _of_empty_gates(correction: SweepCorrection, sensitivity: Sensitivity) -> GateValues:
    """Only rays with a loss need a value for each gate."""
    sweep, losses = correction.analysed.sweep, correction.path_losses_db
    wanted = np.zeros(sweep.shape, bool)
    wanted[sum((loss.gates.last(loss.values) for loss in losses), np.zeros(sweep.shape[0])) > CLEAR_PATH_DB] = True
    wanted[:, 0] = True
    gates = Gates.where(wanted)
    loss_db = sum((loss.gates.hold_at(loss.values, gates) for loss in losses), np.zeros(gates.size, np.float32))
    weakest_dbz = sensitivity.weakest_dbz(sweep.range_m).astype(np.float32)
    quality = quality_of_empty_gate(loss_db, weakest_dbz[gates.gate])
    if flags := correction.between.get("flags"):
        quality[Flag.BLOCKED.set_in(flags.gates.hold_at(flags.values, gates))] = 0
    return GateValues(gates, quality, held=True)
