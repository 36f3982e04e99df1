"""The stage that corrects: from the chosen numbers to the values of every field that is written."""

import re
from collections.abc import Iterator, Sequence

from qcstage.errors import NoEvidenceError
from qcstage.io.writers.products import CorrectedVolume, products_for
from qcstage.profile import Profile
from qcstage.steps.base import Step, step_class
from qcstage.steps.unknowns import Residuals
from qcstage.volume.analysis import Analysis
from qcstage.volume.correction import SweepCorrection, no_corrections
from qcstage.volume.echo import USUAL_FLAGS, Flag
from qcstage.volume.facts import instrument_in, site_in
from qcstage.volume.moments import CORRECTED_ROLES, UNFILTERED_V, role_of
from qcstage.volume.plan import Plan, StepRecord, handed_values


def correct(analysis: Analysis, plan: Plan, profile: Profile) -> CorrectedVolume:
    """A step of the plan that this volume can't take is recorded as skipped."""
    sweeps: Sequence[SweepCorrection] = no_corrections(analysis)
    records = list[StepRecord]()
    for planned in plan.steps:
        try:
            result = _step_for(planned, analysis, profile).correct(sweeps)
            sweeps, record = result.sweeps, result.record
        except NoEvidenceError as reason:
            passed_over = planned.get("passed_over", [])
            record = {"name": planned["name"], "status": "skipped", "reason": str(reason), "passed_over": passed_over}
            if planned["status"] == "skipped" and "warning" in planned:
                record["warning"] = planned["warning"]
        records.append(record)
    residuals = Residuals.of(analysis, sweeps)
    sweeps, warnings = _with_optional_fields(analysis, sweeps, records, residuals, profile)

    output, names, volume = profile.output, analysis.fields.names, analysis.volume
    applied = [step_class(record["name"]) for record in records if record["status"] == "applied"]
    changed = CORRECTED_ROLES if output.fields == "add" else [role for step in applied for role in step.corrects]
    if output.format == "odim" and "quality" in sweeps[0].diagnostics:
        # Z gets `nodata` where its quality is 0.
        changed = [*changed, "dbz"]
    flags = [*USUAL_FLAGS, *(flag for step in applied for flag in step.adds_flags)]
    flags_ice = "pia" in sweeps[0].diagnostics or profile.environment.freezing_level_m is not None
    masked = _masked_fields(analysis, profile) if sweeps[0].is_censored else []
    return CorrectedVolume(
        products_for(names, changed, sweeps[0].diagnostics, flags, masked, add=output.fields == "add"),
        [
            sweep.with_flag(Flag.ABOVE_FREEZING_LEVEL, ~sweep.analysed.liquid) if flags_ice else sweep
            for sweep in sweeps
        ],
        records,
        [*residuals.warnings(records), *warnings, *_odim_warnings(analysis, profile)],
        flags_ice or not sweeps[0].diagnostics.keys().isdisjoint({"kdp", "quality"}),
        output.keep_raw,
        volume.site,
        dict(names),
        output.odim_source or volume.odim_source or f"PLC:{profile.site.name.replace(',', ' ')}",
        output.odim_version,
        output.odim_empty_groups,
        instrument_in(profile, volume),
        site_in(profile),
    )


def _step_for(planned: StepRecord, analysis: Analysis, profile: Profile) -> Step:
    kind = step_class(planned["name"])
    # A missing field is the plainer reason.
    if lack := analysis.fields.lack(*kind.needs):
        raise NoEvidenceError(lack)
    if planned["status"] == "skipped":
        raise NoEvidenceError(planned["reason"])
    # A replayed record still holds the figures of its own run.
    record: StepRecord = planned | {"values": handed_values(planned["values"])}
    record.pop("findings", None)
    return kind(analysis, profile, record)


def _with_optional_fields(
    analysis: Analysis,
    sweeps: Sequence[SweepCorrection],
    steps: Sequence[StepRecord],
    residuals: Residuals,
    profile: Profile,
) -> tuple[Sequence[SweepCorrection], list[str]]:
    """With what `output.kdp` and `output.quality` ask for, and warnings about what can't be given."""
    warnings = []
    if profile.output.kdp and "kdp" not in sweeps[0].diagnostics:
        from qcstage.steps.kdp import with_kdp

        try:
            sweeps = with_kdp(analysis, sweeps)
        except NoEvidenceError as reason:
            # A skipped attenuation step has told the same cause.
            warnings += [f"qc_kdp is not written: {reason}"] * ("attenuation" not in profile.steps)
    if profile.output.quality and not analysis.fields.lack("dbz"):
        from qcstage.steps.quality import with_quality

        sweeps = with_quality(analysis, sweeps, steps, residuals, profile)
    return sweeps, warnings


def _masked_fields(analysis: Analysis, profile: Profile) -> list[str]:
    """Under `censor.moments = "all"`. The unfiltered Z stays whole, and so does what is no moment."""
    if getattr(profile.table("censor"), "moments", None) != "all" or profile.output.fields == "add":
        return []
    names = analysis.fields.names
    others = {names.get(role) for role in (*CORRECTED_ROLES, "dbz_unfiltered")} | {analysis.freezing.field}
    return [
        name
        for name, info in analysis.volume.fields.items()
        if name not in {*others, *UNFILTERED_V.values()}
        and role_of(name) != "dbz_unfiltered"
        and not name.startswith("qc_")
        and not re.search("temperature|classif", f"{name} {info.text('standard_name')}", re.IGNORECASE)
        and info.attributes.keys().isdisjoint({"flag_values", "flag_masks", "flag_meanings"})
    ]


def _odim_warnings(analysis: Analysis, profile: Profile) -> Iterator[str]:
    output, volume = profile.output, analysis.volume
    if output.format != "odim":
        return
    idle = {"source": output.odim_source not in (None, volume.odim_source), "version": output.odim_version != "2.4"}
    for name in (name for name, is_idle in idle.items() if is_idle and volume.is_one_odim_file):
        yield f"output.odim_{name} has no effect, because the output is a copy of an ODIM file and keeps its {name}"
    if not (output.odim_source or volume.odim_source):
        yield (
            "ODIM names a radar by its node, which this volume does not give; set output.odim_source, such as NOD:fivan"
        )
