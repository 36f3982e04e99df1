"""The stage that corrects: from the chosen numbers to the values of every field that is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.io.writers.products import CorrectedSweep, Product, products_for
from qcstage.pipeline.choosing import Plan
from qcstage.profile import Profile
from qcstage.steps.base import Changes, Step, step_class
from qcstage.steps.record import StepRecord, handed_values
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.echo import USUAL_FLAGS, Flag
from qcstage.volume.moments import CORRECTED_ROLES, Role


@dataclass(frozen=True, eq=False)
class Corrected:
    products: list[Product]
    sweeps: Sequence[CorrectedSweep]
    records: Sequence[StepRecord]
    """Of all steps, without the figures that describe the output."""
    applied: Mapping[str, Step]
    flags_ice: bool
    """Whether the gates above the freezing level are flagged."""


def correct(analysis: Analysis, plan: Plan, profile: Profile) -> Corrected:
    """A step of the plan that this volume can't take is recorded as skipped."""
    changes: Sequence[Changes] = [Changes(found.echo.flags) for found in analysis.sweeps]
    records, applied = list[StepRecord](), dict[str, Step]()
    for planned in plan.steps:
        name, passed_over = planned["name"], planned.get("passed_over", [])
        try:
            step = _step_for(planned, analysis, profile)
            result = step.correct(changes)
        except NoEvidenceError as reason:
            records.append({"name": name, "status": "skipped", "reason": str(reason), "passed_over": passed_over})
            continue
        changes, applied[name] = result.changes, step
        records.append(result.record)
    if profile.output.quality and not analysis.fields.lack("dbz"):
        from qcstage.pipeline.rating import rated

        changes = rated(analysis, changes, applied)
    output, names = profile.output, analysis.fields.names
    changed = (
        CORRECTED_ROLES if output.fields == "add" else [role for each in applied.values() for role in each.corrects]
    )
    corrected = {role: names[role] for role in CORRECTED_ROLES if role in names and role in changed}
    flags = [*USUAL_FLAGS, *(flag for each in applied.values() for flag in each.adds_flags)]
    products = products_for(corrected, changes[0].diagnostics, flags, add=output.fields == "add")
    flags_ice = "attenuation" in applied or profile.environment.freezing_level_m is not None
    sweeps = [_values(*each, list(corrected), flags_ice) for each in zip(analysis.sweeps, changes, strict=True)]
    return Corrected(products, sweeps, records, applied, flags_ice)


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


def _values(found: AnalysedSweep, changes: Changes, roles: Sequence[Role], flags_ice: bool) -> CorrectedSweep:
    changes = changes.with_flag(Flag.NOT_METEOROLOGICAL, ~found.weather)
    if flags_ice:
        changes = changes.with_flag(Flag.ABOVE_FREEZING_LEVEL, ~found.liquid)
    added_db = {"dbz": changes.dbz_db, "zdr": changes.zdr_db}
    if "dbz_v" in roles:
        added_db["dbz_v"] = changes.dbz_db - changes.zdr_db
    moments = {str(role): np.asarray(found.echo.get(role) + added_db[role], np.float32) for role in roles}
    if changes.kinds is not None and (censored := Flag.CENSORED.set_in(changes.flags)).any():
        moments = {role: np.where(censored, np.float32(np.nan), values) for role, values in moments.items()}
    return CorrectedSweep(found.echo, {**moments, **changes.diagnostics, "flags": changes.flags}, changes.between)
