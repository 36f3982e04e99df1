"""A provenance in plain words."""

from collections.abc import Iterator

from qcstage.pipeline.provenance import Provenance
from qcstage.registry import SOURCES, STATIC
from qcstage.steps.base import step_class
from qcstage.steps.record import StepRecord


def explain(provenance: Provenance) -> Iterator[str]:
    inputs = ", ".join(each["path"] for each in provenance["inputs"]) or "a Radar in memory"
    version = provenance["versions"].get("qcstage")
    yield f"This volume was measured at {provenance['volume_time']}, and was read from {inputs}."
    yield f"qcstage {version} corrected it at {provenance['created']}, with {provenance['profile_path']}."
    yield "It used these fields: " + ", ".join(f"{name} as {role}" for role, name in provenance["fields"].items()) + "."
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
    name, evidence = step["source"], dict(step.get("evidence", {}))
    source = SOURCES[name].load() if name in SOURCES else None
    title = source.title if source else "the profile or its defaults" if name == STATIC else name
    yield f"The number comes from {title}."
    day, count, stderr = (evidence.pop(key, None) for key in ("date", "n", "stderr"))
    if count:
        yield f"It rests on {count} {source.samples if source else 'samples'} of {day}."
    if stderr is None:
        yield "No uncertainty is available for this correction."
    else:
        yield f"Its standard error is {stderr:g} {step_class(step['name']).unit}."
    if details := [f"{key} = {value}" for key, value in evidence.items() if value not in (None, [], {})]:
        yield f"The source also recorded: {'; '.join(details)}."
    yield from (
        f"The source {each['source']} was passed over: {each['reason']}." for each in step.get("passed_over", [])
    )
