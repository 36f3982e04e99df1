"""Which estimate each step gets from its sources, and what is known of that before a volume is analysed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import rounded
from qcstage.errors import NoEvidenceError, SourceFaultError
from qcstage.estimation.history import History
from qcstage.estimation.jumps import Jump, jump_limit_db, unconfirmed_jump
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.profile.table import StepName
from qcstage.registry import SOURCES, STATIC, STEPS
from qcstage.sources.base import MAP, VolumeContext
from qcstage.sources.evidence import Estimate
from qcstage.steps.base import step_class
from qcstage.volume.plan import OFFSET_STEPS, Offsets, PassedOver, Prior, StepRecord

# A newer estimate contradicts the applied one if it differs by this many errors, and by this share of a jump's limit.
# Judgement: a smaller difference is noise, or does no harm.
_RIVAL_ERRORS, _RIVAL_SHARE = 2.0, 0.5


def choose(
    history: History, context: VolumeContext, prior: Prior, steps: Sequence[StepName] | None = None
) -> list[StepRecord]:
    """For some of the profile's steps, or for all. ``with_notes`` completes the records."""
    history, profile = history.around(context.time_s), history.profile
    settled, records = {record["name"]: record for record in prior.steps}, dict[str, StepRecord]()
    for step in profile.steps if steps is None else steps:
        records[step] = settled.get(step) or _choose(history, context, step)
        if step == "z_offset":
            context = replace(context, late_offset_db=Offsets.of(records.values()).z_db - prior.offsets.z_db)
    if "z_offset" in records and "wet_radome" in records:
        _share_pairing(records["z_offset"], records["wet_radome"])
    return list(records.values())


def prior_of(history: History, context: VolumeContext) -> Prior:
    """What the profile and the days before a volume's own say. It has no freezing level yet."""
    history, profile = history.around(context.time_s), history.profile
    context = replace(context, last_day=history.calendar.day_of(context.time_s) - 1)
    records = [_choose(history, context, step) for step in _steps_of_prior(profile)]
    settled = [record for record in records if _is_settled_early(profile, record["name"])]
    return Prior(Offsets.of(records), maps=_maps_of(records), steps=settled)


def known_maps(history: History, context: VolumeContext) -> dict[str, Any]:
    """The site's maps that a volume would get."""
    history, profile = history.around(context.time_s), history.profile
    return _maps_of(_choose(history, context, step) for step in map_steps(profile))


def map_steps(profile: Profile) -> list[StepName]:
    return [
        name
        for name, entry in STEPS.items()
        if entry.takes_maps and (name in profile.steps or (entry.maps_serve_sources and profile.table(entry.table)))
    ]


def reads_store(profile: Profile, step: str) -> bool:
    return any(map(source_reads_store, profile.step_sources(step)))


def source_reads_store(label: str) -> bool:
    return _looks_at(label) in ("days", "latest volumes")


def prior_reads_store(profile: Profile) -> bool:
    """Whether a day's volumes must wait until the days before it are in the store."""
    return bool(profile.store_path) and any(reads_store(profile, step) for step in _steps_of_prior(profile))


def _steps_of_prior(profile: Profile) -> list[StepName]:
    early = [step for step in profile.steps if step in OFFSET_STEPS or _is_settled_early(profile, step)]
    return list(dict.fromkeys([*early, *map_steps(profile)]))


def _looks_at(label: str) -> str:
    return "profile" if label == STATIC else SOURCES[label.partition(":")[0]].looks_at


def _is_settled_early(profile: Profile, step: str) -> bool:
    """Whether a step's numbers come from the store, and no evidence of the volume's own day can change them."""
    is_early = all(_looks_at(label) in ("profile", "days") for label in profile.step_sources(step))
    return is_early and profile.apply.period == "previous_day" and reads_store(profile, step)


def _maps_of(records: Iterable[StepRecord]) -> dict[str, Any]:
    return {name: packed for record in records for name, packed in record.get("map", {}).items()}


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
    """A step takes the first offer of its sources, or all of them if it takes maps."""
    offers, passed_over, warnings = list[StepRecord](), list[PassedOver](), list[str]()
    for source in history.profile.step_sources(step):
        try:
            estimate = _offer(history, context, step, source)
            offers.append(_record_of(history, context, step, source, estimate))
        except NoEvidenceError as reason:
            passed_over.append({"source": source, "reason": str(reason)})
            warnings += [f"the {source} is left out: {reason}"] * isinstance(reason, SourceFaultError)
            continue
        warnings += filter(None, [estimate.warning, _newer_rival(history, context, step, source, estimate)])
        if not STEPS[step].takes_maps:
            break
    record = step_class(step).planned(step, offers, history.profile)
    record = record or {"name": step, "status": "skipped", "reason": _reasons(passed_over)}
    record["passed_over"] = passed_over
    if record["status"] == "skipped" or record.get("source") == STATIC:
        # Their reasons tell of the sources' faults.
        warnings = _outlook(history, context, step, passed_over)
    return record | {"warning": f"{step}: {'; '.join(warnings)}"} if warnings else record


def _newer_rival(history: History, context: VolumeContext, step: str, source: str, applied: Estimate) -> str | None:
    """The warning if a source later in the list has measured since, and found another offset."""
    limit_db, listed = jump_limit_db(history.profile.check, applied.quantity), history.profile.step_sources(step)
    if limit_db is None or source == STATIC or applied.day >= history.last_day_for(context):
        return None
    for other in (label for label in listed[listed.index(source) + 1 :] if label != STATIC and history.runs(label)):
        try:
            newer = history.for_volume(other, applied.quantity, context)
        except NoEvidenceError:
            continue
        error_db = math.hypot(applied.stderr or 0, newer.stderr or 0)
        least_db = max(_RIVAL_ERRORS * error_db, _RIVAL_SHARE * limit_db)
        if newer.day > applied.day and abs(newer.number - applied.number) > least_db:
            return (
                f"{applied.number:+.2f} dB from {source} of {date_of(applied.day)} was applied, but {other} gives "
                f"{newer.number:+.2f} dB for {date_of(newer.day)}; if the radar has drifted since, list {other} first "
                f"in {step}.sources, or use blend"
            )
    return None


def _outlook(history: History, context: VolumeContext, step: str, passed_over: list[PassedOver]) -> list[str]:
    """On a store's first day, when the first measured offset will come."""
    labels = [each["source"] for each in passed_over if _looks_at(each["source"]) == "days"]
    if step not in OFFSET_STEPS or not history.ledger.store or not any(map(history.runs, labels)):
        return []
    today, calendar = history.calendar.day_of(context.time_s), history.calendar
    if history.last_volume_s(calendar.start_s(today)) is not None:
        return []
    is_same_day = history.profile.apply.period == "same_day"
    when = "today" if is_same_day else f"with the volumes from {format_time(calendar.start_s(today + 1))} on"
    return [
        f"this is the store's first day; the first measured offset can come {when}, once a source has enough evidence"
    ]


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
        outlook = record.get("warning", "").removeprefix(f"{record['name']}: ")
        warning = "; ".join(filter(None, (_fallback_warning(passed_over), outlook)))
        return record | {"warning": f"{record['name']}: {warning}"}
    return record


def _offer(history: History, context: VolumeContext, step: str, source: str) -> Estimate:
    kind = step_class(step)
    if source == STATIC:
        return Estimate(kind.quantity, kind.static_value(history.profile, context.radar))
    if not history.runs(source):
        raise NoEvidenceError(f"the profile has no [[{SOURCES[source].table}]]")
    estimate = history.for_volume(source, kind.quantity, context)
    if MAP in estimate.details:
        return estimate
    jump = unconfirmed_jump(history, source, estimate, history.last_day_for(context))
    return _after_jump(history, context, source, estimate, jump) if jump else estimate


def _after_jump(history: History, context: VolumeContext, source: str, estimate: Estimate, jump: Jump) -> Estimate:
    rules, before = history.profile.apply, jump.before
    if not before.n:
        raise NoEvidenceError(
            f"{jump.size_db:+.1f} dB from its reference is too much for a drift, and no second day has confirmed that"
        )
    what = (
        f"{source} jumped by {jump.size_db:+.2f} dB between {date_of(before.day)} and {date_of(estimate.day)}, and "
        "no second source or day has confirmed that"
    )
    if not (rules.confirm_jumps or jump.must_wait):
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


def _record_of(history: History, context: VolumeContext, step: StepName, source: str, estimate: Estimate) -> StepRecord:
    kind, details = step_class(step), dict(estimate.details)
    record: StepRecord = {"name": step, "status": "applied", "source": source, "values": {}}
    if MAP in details:
        record["map"], record["evidence"] = details.pop(MAP), details
        return record
    record["values"][kind.value_names[0]] = estimate.value if source == STATIC else rounded(estimate.value)
    kind.complete(record, history.profile, context.radar)
    evidence: dict[str, Any] = {
        "date": date_of(estimate.day).isoformat(),
        "n": estimate.n,
        "stderr": rounded(estimate.stderr),
    }
    record["evidence"] = {} if source == STATIC else evidence | details
    return record
