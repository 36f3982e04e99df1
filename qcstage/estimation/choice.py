"""Which estimate each step gets: the first usable one among its sources."""

from collections.abc import Mapping
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import rounded
from qcstage.errors import NoEvidenceError
from qcstage.estimation.history import History
from qcstage.profile.table import StepName
from qcstage.registry import SOURCES, STATIC
from qcstage.sources.base import VolumeContext
from qcstage.sources.evidence import Estimate
from qcstage.steps.base import step_class
from qcstage.steps.record import PassedOver, StepRecord


def choose(history: History, context: VolumeContext, notes: Mapping[str, str]) -> list[StepRecord]:
    """``notes`` says, by source, what went wrong on this run."""
    history = history.around(context.time_s)
    records = {step: _choose(history, context, notes, step) for step in history.profile.steps}
    if "z_offset" in records and "wet_radome" in records:
        _share_pairing(records["z_offset"], records["wet_radome"])
    return list(records.values())


def _share_pairing(offset: StepRecord, radome: StepRecord) -> None:
    """Where pairing gives only one of the two, it gives the rest of ΔZ0, so that the total is added once."""
    if (
        "values" not in offset
        or "values" not in radome
        or (offset["source"] == "pairing") == (radome["source"] == "pairing")
    ):
        return
    offset_db, loss_db = offset["values"]["offset_db"] or 0.0, radome["values"]["loss_db"] or 0.0
    if offset["source"] == "pairing":
        offset["values"]["offset_db"] = rounded(loss_db - offset["evidence"]["delta_z0_db"])
        offset["evidence"]["radome_from"] = radome["source"]
    elif radome["evidence"]["wet"]:
        radome["values"]["loss_db"] = rounded(max(radome["evidence"]["delta_z0_db"] + offset_db, 0))
        radome["evidence"]["radome_from"] = f"ΔZ0 less the offset from {offset['source']}"


def _choose(history: History, context: VolumeContext, notes: Mapping[str, str], step: StepName) -> StepRecord:
    passed_over: list[PassedOver] = []
    for source in history.profile.table(step).sources:
        try:
            estimate = _offer(history, context, step, source)
            return _applied(history, context, step, source, estimate) | {"passed_over": passed_over}
        except NoEvidenceError as reason:
            reasons = dict.fromkeys(each for each in (notes.get(source), str(reason)) if each)
            passed_over.append({"source": source, "reason": "; ".join(reasons)})
    summary = "; ".join(f"{each['source']}: {each['reason']}" for each in passed_over)
    return {"name": step, "status": "skipped", "reason": summary, "passed_over": passed_over}


def _offer(history: History, context: VolumeContext, step: str, source: str) -> Estimate:
    kind = step_class(step)
    if source == STATIC:
        return Estimate(kind.quantity, kind.static_value(history.profile, context.radar))
    if not history.runs(source):
        raise NoEvidenceError(f"the profile has no [[{SOURCES[source].table}]]")
    return history.for_volume(source, kind.quantity, context)


def _applied(history: History, context: VolumeContext, step: StepName, source: str, estimate: Estimate) -> StepRecord:
    kind = step_class(step)
    values = {kind.value_names[0]: estimate.value if source == STATIC else rounded(estimate.value)}
    record: StepRecord = {"name": step, "status": "applied", "source": source, "values": values}
    kind.complete(record, history.profile, context.radar)
    evidence: dict[str, Any] = {
        "date": date_of(estimate.day).isoformat(),
        "n": estimate.n,
        "stderr": rounded(estimate.stderr),
    }
    record["evidence"] = {} if source == STATIC else evidence | estimate.details
    return record
