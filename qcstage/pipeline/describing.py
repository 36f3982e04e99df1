"""The stage that describes: the provenance, computed from the values as the output will hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import MismatchError
from qcstage.io.writers.products import Correction
from qcstage.pipeline.choosing import Plan
from qcstage.pipeline.correcting import Corrected
from qcstage.pipeline.provenance import InputRecord, Provenance, make_provenance, to_json
from qcstage.profile import Profile
from qcstage.profile.model import idle_key_warnings
from qcstage.science.arrays import FloatArray
from qcstage.steps.base import Written, step_class
from qcstage.steps.record import StepRecord
from qcstage.volume.analysis import Analysis
from qcstage.volume.echo import Echo, Flag
from qcstage.volume.moments import CORRECTED_ROLES, MOMENTS

# A corrected moment and each of its two losses are stored to 0.004 dB.
_STORED_DB = 0.015
# The stored values end here.
_LARGEST_DB = 255.0


def describe(
    corrected: Corrected, analysis: Analysis, plan: Plan, profile: Profile, inputs: Sequence[InputRecord]
) -> Provenance:
    """Raises ``MismatchError`` if a step's record says anything that the output does not hold."""
    applied = [each for each in corrected.records if each["status"] == "applied"]

    def figures_of(number: int) -> dict[str, Any]:
        found, written = analysis.sweeps[number], corrected.sweeps[number].as_stored(corrected.products)
        _require_agreement(applied, found.echo, written, has_dbz_v=profile.output.fields == "replace")
        return {name: step.figures(found, written) for name, step in corrected.applied.items()}

    try:
        figures = in_threads(figures_of, range(len(corrected.sweeps)))
    except MismatchError as error:
        raise MismatchError(
            f"{analysis.volume.label}: not written, because the output would not hold what its record says: {error}; "
            "this is a fault of qcstage, so please report it with the volume and the profile"
        ) from error
    records, warnings = list[StepRecord](), [*plan.warnings, *idle_key_warnings(profile)]
    for record in corrected.records:
        step = corrected.applied.get(record["name"])
        reviewed, doubts = step.review(record, [each[record["name"]] for each in figures]) if step else (record, [])
        records.append(reviewed)
        warnings += doubts
    warnings += _odim_warnings(analysis, profile)
    freezing = analysis.freezing if corrected.flags_ice or plan.used_freezing_level else None
    return make_provenance(analysis, profile, inputs, records, warnings, freezing)


def _require_agreement(records: Sequence[StepRecord], echo: Echo, written: Written, *, has_dbz_v: bool) -> None:
    """At every gate, corrected less measured must be what the steps' records and the `qc_` fields add up to."""
    claims = [step_class(each["name"]).claimed_db(each, written) for each in records]
    dbz_db, zdr_db = sum(each[0] for each in claims), sum(each[1] for each in claims)
    censored = any(each["name"] == "censor" for each in records) and Flag.CENSORED.set_in(written["flags"])
    for role in (role for role in CORRECTED_ROLES if role in echo.values and (has_dbz_v or role != "dbz_v")):
        claimed_db: FloatArray | float = dbz_db if role == "dbz" else zdr_db if role == "zdr" else dbz_db - zdr_db
        # A moment that is not written goes out as it was measured.
        measured, held = echo.values[role], written.get(role, echo.values[role])
        if (np.isnan(held) != np.isnan(measured) | censored).any():
            raise MismatchError(f"the {MOMENTS[role].title} has lost or gained gates")
        off_db = np.abs(held - measured - claimed_db)
        if (wrong := off_db > _STORED_DB).any() and (wrong := wrong & (np.abs(held) < _LARGEST_DB)).any():
            raise MismatchError(f"the {MOMENTS[role].title} differs from it by up to {off_db[wrong].max():.2f} dB")


def _odim_warnings(analysis: Analysis, profile: Profile) -> list[str]:
    output, volume = profile.output, analysis.volume
    if output.format == "odim" and volume.is_one_odim_file:
        idle = {"source": output.odim_source not in (None, volume.odim_source), "version": output.odim_version != "2.4"}
        if warnings := [
            f"output.odim_{name} has no effect, because the output is a copy of an ODIM file and keeps its {name}"
            for name, is_idle in idle.items()
            if is_idle
        ]:
            return warnings
    if output.format != "odim" or output.odim_source or volume.odim_source:
        return []
    return [
        "ODIM names a radar by its node, which this volume does not give; set output.odim_source, such as NOD:fivan"
    ]


def for_writer(corrected: Corrected, provenance: Provenance, analysis: Analysis, profile: Profile) -> Correction:
    output, volume = profile.output, analysis.volume
    return Correction(
        corrected.products,
        corrected.sweeps,
        output.keep_raw,
        to_json(provenance),
        provenance["created"],
        f"{provenance['versions']['qcstage']}: applied {', '.join(corrected.applied) or 'no step'}",
        volume.site,
        dict(analysis.fields.names),
        output.format,
        output.odim_source or volume.odim_source or f"PLC:{profile.site.name.replace(',', ' ')}",
        output.odim_version,
    )
