"""A provenance in plain words."""

from collections.abc import Iterator
from typing import Any

from qcstage.provenance import Provenance, StepRecord

_SOURCES = {
    "static": "the profile, or the band's default",
    "birdbath": "vertical scans (birdbath)",
    "sun": "the sun",
    "tower": "the echo of a tower",
    "clutter": "ground clutter",
    "pairing": "pairing with a neighbouring radar",
    "model": "a model of the water film",
    "light_rain": "the ZDR of light rain",
    "dry_snow": "the ZDR of dry snow",
    "self_consistency": "the self-consistency of Z, ZDR and the phase",
    "temperature": "the antenna's temperature",
    "blend": "a blend of all sources",
}
_SAMPLES = {
    "birdbath": "scans",
    "sun": "hits",
    "tower": "samples",
    "clutter": "scans",
    "pairing": "pairs",
    "self_consistency": "rays",
    "temperature": "days",
    "blend": "daily estimates",
}


def explain(provenance: Provenance) -> Iterator[str]:
    inputs = ", ".join(each["path"] for each in provenance["inputs"]) or "a Radar in memory"
    version = provenance["versions"].get("qcstage")
    yield f"The volume of {provenance['volume_time']}, from {inputs},"
    yield f"was corrected on {provenance['created']} by qcstage {version} with {provenance['profile_path']}."
    yield "Fields: " + ", ".join(f"{role} is {name}" for role, name in provenance["fields"].items()) + "."
    for step in provenance["steps"]:
        yield ""
        if step["status"] == "skipped":
            yield f"{step['name']} was skipped: {step.get('reason')}."
            continue
        yield f"{step['name']}: {_what(step)}"
        yield from (f"  {line}" for line in _why(step))
    if not provenance["steps"]:
        yield from ("", "The profile asked for no step.")
    yield from (f"Warning: {each}." for each in provenance["warnings"] if " skipped: " not in each)


def _what(step: StepRecord) -> str:
    values: dict[str, Any] = step["values"]
    if step["name"] == "wet_radome":
        return f"{values['loss_db']:.2f} dB was added to Z for the water on the radome."
    if step["name"] != "attenuation":
        offset_db, moment = values["offset_db"], "ZDR" if step["name"] == "zdr_offset" else "Z"
        done = "added" if offset_db < 0 else "subtracted"
        return f"{moment} had an offset of {offset_db:+.2f} dB, so {abs(offset_db):.2f} dB was {done}."
    method = step.get("method")
    ratios = f"α = {values['alpha_db_per_deg']:g} and β = {values['beta_db_per_deg']:g} dB per degree"
    how = "fitting each ray from" if method == "self_consistent" else "with"
    return f"Z and ZDR were corrected for rain by the {method} method, {how} {ratios}."


def _why(step: StepRecord) -> Iterator[str]:
    source, evidence, values = step["source"], dict(step.get("evidence", {})), step["values"]
    yield f"Source: {_SOURCES.get(source, source)}."
    if step["name"] == "attenuation":
        phase_deg = values.get("system_phase_deg")
        yield ("There was no rain to correct." if phase_deg is None else f"The system phase was {phase_deg:g}°.")
        yield f"Loss was counted up to the freezing level, at {values.get('freezing_level_m')} m."
    day, count, stderr = (evidence.pop(key, None) for key in ("date", "n", "stderr"))
    if count:
        yield f"Evidence: {count} {_SAMPLES.get(source, 'gates')} of {day}."
    unit = "dB per degree" if step["name"] == "attenuation" else "dB"
    yield ("How sure that is was not measured." if stderr is None else f"Its standard error is {stderr:g} {unit}.")
    if details := [f"{key} {value}" for key, value in evidence.items() if value not in (None, [], {})]:
        yield f"Details: {'; '.join(details)}."
    yield from (f"Passed over {each['source']}: {each['reason']}." for each in step.get("passed_over", []))
