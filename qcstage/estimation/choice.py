"""Which estimate each step gets: the first usable one among its sources."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import rounded
from qcstage.errors import NoEvidenceError
from qcstage.estimation.history import History
from qcstage.estimation.jumps import Jump, unconfirmed_jump
from qcstage.profile.table import StepName
from qcstage.registry import SOURCES, STATIC
from qcstage.sources.base import VolumeContext
from qcstage.sources.evidence import Estimate
from qcstage.steps.base import step_class
from qcstage.steps.record import PassedOver, StepRecord


def choose(history: History, context: VolumeContext, steps: Sequence[StepName] | None = None) -> list[StepRecord]:
    """For some of the profile's steps, or for all. ``with_notes`` completes the records."""
    history = history.around(context.time_s)
    records = {step: _choose(history, context, step) for step in (history.profile.steps if steps is None else steps)}
    if "z_offset" in records and "wet_radome" in records:
        _share_pairing(records["z_offset"], records["wet_radome"])
    return list(records.values())


def _is_fit(record: StepRecord) -> bool:
    """Whether the number is a share of this volume's own ΔZ0."""
    return "delta_z0_db" in record["evidence"]


def _share_pairing(offset: StepRecord, radome: StepRecord) -> None:
    """Where pairing gives only one of the two, it gives the rest of ΔZ0, so that the total is added once."""
    if "values" not in offset or "values" not in radome or _is_fit(offset) == _is_fit(radome):
        return
    offset_db, loss_db = offset["values"]["offset_db"] or 0.0, radome["values"]["loss_db"] or 0.0
    if _is_fit(offset):
        offset["values"]["offset_db"] = rounded(loss_db - offset["evidence"]["delta_z0_db"])
        offset["evidence"]["radome_from"] = radome["source"]
    elif radome["evidence"]["wet"]:
        radome["values"]["loss_db"] = rounded(max(radome["evidence"]["delta_z0_db"] + offset_db, 0))
        radome["evidence"]["radome_from"] = f"ΔZ0 less the offset from {offset['source']}"


def _choose(history: History, context: VolumeContext, step: StepName) -> StepRecord:
    if step == "blockage":
        from qcstage.estimation.blockage import choose_maps

        return choose_maps(history, context, history.last_day_for(context))
    if not (sources := history.profile.step_sources(step)):
        return {"name": step, "status": "applied", "source": "volume", "values": {}, "evidence": {}, "passed_over": []}
    passed_over: list[PassedOver] = []
    for source in sources:
        try:
            estimate = _offer(history, context, step, source)
            record: StepRecord = _applied(history, context, step, source, estimate) | {"passed_over": passed_over}
            return record | {"warning": f"{step}: {estimate.warning}"} if estimate.warning else record
        except NoEvidenceError as reason:
            passed_over.append({"source": source, "reason": str(reason)})
    return {"name": step, "status": "skipped", "reason": _reasons(passed_over), "passed_over": passed_over}


def with_notes(record: StepRecord, notes: Mapping[str, str]) -> StepRecord:
    """The record with its reasons in full. ``notes`` says, by source, why this volume gave it nothing."""
    passed_over: list[PassedOver] = [
        each | {"reason": "; ".join(dict.fromkeys(filter(None, (notes.get(each["source"]), each["reason"]))))}
        for each in record["passed_over"]
    ]
    record = record | {"passed_over": passed_over}
    if record["status"] == "skipped":
        return record | {"reason": _reasons(passed_over)}
    if record["source"] == STATIC and passed_over:
        return record | {"warning": f"{record['name']}: {_fallback_warning(passed_over)}"}
    return record


def _offer(history: History, context: VolumeContext, step: str, source: str) -> Estimate:
    kind = step_class(step)
    if source == STATIC:
        return Estimate(kind.quantity, kind.static_value(history.profile, context.radar))
    if not history.runs(source):
        raise NoEvidenceError(f"the profile has no [[{SOURCES[source].table}]]")
    estimate = history.for_volume(source, kind.quantity, context)
    jump = unconfirmed_jump(history, source, estimate, history.last_day_for(context))
    return _after_jump(history, context, source, estimate, jump) if jump else estimate


def _after_jump(history: History, context: VolumeContext, source: str, estimate: Estimate, jump: Jump) -> Estimate:
    rules, before = history.profile.apply, jump.before
    what = (
        f"{source} jumped by {jump.size_db:+.2f} dB between {date_of(before.day)} and {date_of(estimate.day)}, and "
        "no second source or day has confirmed that"
    )
    if not rules.confirm_jumps:
        return replace(estimate, warning=f"{what}, but it was applied; if it is wrong, rule it out with [[rejections]]")
    if history.calendar.day_of(context.time_s) - before.day > rules.max_age_days:
        raise NoEvidenceError(f"{what}, and the level before it is too old to apply")
    cure = "if the radar was changed, declare that with [[resets]]"
    details = before.details | {"held_back_db": rounded(estimate.value)}
    return replace(before, details=details, warning=f"{what}, so the earlier level was kept; {cure}")


def _reasons(passed_over: list[PassedOver]) -> str:
    return "; ".join(f"{each['source']}: {each['reason']}" for each in passed_over)


def _fallback_warning(passed_over: list[PassedOver]) -> str:
    return f"the static value was applied, because no measured one is usable: {_reasons(passed_over)}"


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
