"""The errors of the whole correction at each gate, and the quality index."""

from collections.abc import Mapping, Sequence

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.science.arrays import IntArray
from qcstage.science.gates import Gates, GateValues
from qcstage.science.quality import CLEAR_PATH_DB, Sensitivity, quality_of_echo, quality_of_empty_gate
from qcstage.steps.base import Changes, Step
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.echo import Flag
from qcstage.volume.echo_kind import EchoKind, echo_kinds

_SAMPLE_STEP = 8
_NEAREST_M = 3000.0


def rated(analysis: Analysis, changes: Sequence[Changes], applied: Mapping[str, Step]) -> list[Changes]:
    """The steps' changes, with the three fields of `output.quality`."""
    known = [each.kinds for each in changes if each.kinds is not None]
    kinds = known or echo_kinds(analysis, [(each.dbz_db, each.zdr_db) for each in changes])
    sensitivity = Sensitivity.best(in_threads(_sensitivity, analysis.sweeps))
    offset_db, radome_db = (
        applied[step].number(name) if step in applied else 0.0
        for step, name in (("z_offset", "offset_db"), ("wet_radome", "loss_db"))
    )

    def of_sweep(item: tuple[AnalysedSweep, Changes, IntArray]) -> Changes:
        found, own, its_kinds = item
        dbz_db, zdr_db = (
            np.sqrt(np.broadcast_to(each, own.flags.shape), dtype=np.float32) for each in own.variances_db2
        )
        quality = quality_of_echo(its_kinds == EchoKind.WEATHER, dbz_db)
        quality[Flag.BLOCKED.set_in(own.flags) | Flag.CENSORED.set_in(own.flags)] = 0
        own = own.with_diagnostics(dbz_stderr=dbz_db, quality=quality)
        own = own if analysis.fields.lack("zdr") else own.with_diagnostics(zdr_stderr=zdr_db)
        return own.with_values_between(quality=_between(found, own, sensitivity, offset_db, radome_db))

    return in_threads(of_sweep, zip(analysis.sweeps, changes, kinds, strict=True))


def _sensitivity(found: AnalysedSweep) -> Sensitivity:
    range_m = found.sweep.range_m[found.echo.index[::_SAMPLE_STEP] % found.sweep.shape[1]]
    return Sensitivity.of(found.echo.get("dbz")[::_SAMPLE_STEP][range_m > _NEAREST_M], range_m[range_m > _NEAREST_M])


def _between(
    found: AnalysedSweep, changes: Changes, sensitivity: Sensitivity, offset_db: float, radome_db: float
) -> GateValues:
    """Only rays with a loss need a value for each gate."""
    sweep, losses = found.sweep, [changes.between["blockage"]] if "blockage" in changes.between else []
    if "pia" in changes.diagnostics:
        losses.append(GateValues(found.echo.gates(), changes.diagnostics["pia"]))
    wanted = np.zeros(sweep.shape, bool)
    wanted[
        sum((each.gates.last(each.values) for each in losses), np.full(sweep.shape[0], radome_db)) > CLEAR_PATH_DB
    ] = True
    wanted[:, 0] = True
    gates = Gates.where(wanted)
    loss_db = sum(
        (each.gates.hold_at(each.values, gates) for each in losses), np.full(gates.size, radome_db, np.float32)
    )
    quality = quality_of_empty_gate(
        loss_db, (sensitivity.weakest_dbz(sweep.range_m) - offset_db).astype(np.float32)[gates.gate]
    )
    if flags := changes.between.get("flags"):
        quality[Flag.BLOCKED.set_in(flags.gates.hold_at(flags.values, gates))] = 0
    return GateValues(gates, quality, held=True)
