"""A provenance in plain words."""

from collections.abc import Iterator

from qcstage.pipeline.provenance import Provenance, recorded_plan
from qcstage.registry import SOURCES, STATIC
from qcstage.steps.base import step_class
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.plan import StepRecord


def explain(provenance: Provenance) -> Iterator[str]:
    inputs = ", ".join(each["path"] for each in provenance["inputs"]) or "a Radar in memory"
    version = provenance["versions"].get("qcstage")
    if commit := provenance["versions"].get("commit"):
        version = f"{version} (commit {commit[:7]})"
    yield f"This volume was measured at {provenance['volume_time']}, and was read from {inputs}."
    yield f"qcstage {version} corrected it at {provenance['created']}, with {provenance['profile_path']}."
    yield "It used these fields: " + ", ".join(f"{name} as {role}" for role, name in provenance["fields"].items()) + "."
    if level := recorded_plan(provenance).prior.settled_level:
        yield (
            _freezing_level(level) if "freezing_level" in provenance else f"The freezing level was {level.level_m:g} m."
        )
    for step in provenance["steps"]:
        yield ""
        if step["status"] == "skipped":
            yield f"{step['name']} was skipped: {step.get('reason')}."
            continue
        what, *more = step_class(step["name"]).describe(step)
        yield f"{step['name']}: {what}"
        yield from (f"  {line}" for line in (*more, *_origin(step)))
    if not provenance["steps"]:
        yield from ("", "The profile asked for no step.")
    yield from (f"Warning: {each}." for each in provenance["warnings"] if " skipped: " not in each)


def _origin(step: StepRecord) -> Iterator[str]:
    if step_class(step["name"]).value_names:
        yield from _origin_of_number(step)
    yield from (
        f"The source {each['source']} was passed over: {each['reason']}." for each in step.get("passed_over", [])
    )


def _origin_of_number(step: StepRecord) -> Iterator[str]:
    name, evidence = step["source"], dict(step.get("evidence", {}))
    entry = SOURCES.get(name.partition(":")[0])
    source = entry.load() if entry else None
    title = source.title if source else "the profile or its defaults" if name == STATIC else name
    if name != STATIC or step.get("method") != "adaptive":
        yield f"The number comes from {title}" + (f", {name}." if ":" in name else ".")
    day, count, stderr = (evidence.pop(key, None) for key in ("date", "n", "stderr"))
    if count:
        yield f"It rests on {count} {source.samples if source else 'samples'} of {day}."
    if stderr is None and "findings" not in step:
        yield "The source states no error for this number. With output.quality, the output has the error of each gate."
    elif stderr is not None:
        yield f"Its standard error is {stderr:g} {step_class(step['name']).unit}."
    if details := [f"{key} = {value}" for key, value in evidence.items() if value not in (None, [], {})]:
        yield f"The source also recorded: {'; '.join(details)}."


def _freezing_level(level: FreezingLevel) -> str:
    shown_by = (
        "This volume shows" if level.source == "volume" else f"The volume of {level.measured_at}, in the store, showed"
    )
    if level.all_snow:
        return f"{shown_by} snow down to the radar, so there was no rain to correct."
    origin = {
        "profile": "It comes from the profile.",
        "assumed": "It is only assumed, because no melting layer was seen."
        + f" Its standard error is {level.stderr_m:.0f} m." * bool(level.stderr_m),
    }.get(level.source, f"{shown_by} a melting layer from there down to {level.bottom_m or 0:.0f} m.")
    return f"The freezing level was {level.level_m:.0f} m above sea level. {origin}"
