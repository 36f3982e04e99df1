"""From the chosen numbers to the corrected sweeps and their record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.io.writers.products import Correction, products_for
from qcstage.pipeline.provenance import InputRecord, Provenance, make_provenance, to_json
from qcstage.science.gates import GateValues
from qcstage.steps.base import Changes, Step, step_class
from qcstage.steps.record import StepRecord
from qcstage.version import __version__
from qcstage.volume.flags import Flag
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Sweep
from qcstage.volume.moments import CORRECTED_ROLES, Role
from qcstage.volume.scene import Scene


@dataclass(frozen=True)
class Plan:
    """All that was decided for a volume before it is corrected."""

    steps: list[StepRecord]
    warnings: list[str] = field(default_factory=list)
    freezing: FreezingLevel | None = None
    used_freezing_level: bool = False


def prepare(scene: Scene, plan: Plan, inputs: Sequence[InputRecord]) -> tuple[Correction, Provenance]:
    """A step of the plan that this volume can't take is recorded as skipped."""
    scene = scene.with_freezing(plan.freezing) if plan.freezing else scene
    steps: dict[str, Step] = {}
    records = [_start(scene, record, steps) for record in plan.steps]
    output, names = scene.profile.output, scene.fields.names
    changed = {role for step in steps.values() for role in step.corrects}
    corrected = {
        role: names[role] for role in CORRECTED_ROLES if role in names and (role in changed or output.fields == "add")
    }
    # The threads need the phase for the flags, and must not race to find it.
    scene.has_phase()
    flags_frozen = "attenuation" in steps or scene.profile.environment.freezing_level_m is not None
    provenance = make_provenance(
        scene,
        inputs,
        records,
        [*plan.warnings, *(each for step in steps.values() for each in step.warnings), *_odim_warnings(scene)],
        scene.freezing() if flags_frozen or plan.used_freezing_level else None,
    )
    correction = Correction(
        products_for(corrected, add=output.fields == "add", attenuation="attenuation" in steps, kdp=output.kdp),
        partial(_correct_sweep, scene, list(steps.values()), list(corrected), flags_frozen),
        scene.may_fork,
        output.keep_raw,
        to_json(provenance),
        provenance["created"],
        f"{__version__}: applied {', '.join(steps) or 'no step'}",
        scene.volume.site,
        dict(names),
        output.format,
        output.odim_source or scene.volume.odim_source or f"PLC:{scene.profile.site.name.replace(',', ' ')}",
    )
    return correction, provenance


def _odim_warnings(scene: Scene) -> list[str]:
    output = scene.profile.output
    if output.format != "odim" or output.odim_source or scene.volume.odim_source:
        return []
    return [
        "ODIM names a radar by its node, which this volume does not give; set output.odim_source, such as NOD:fivan"
    ]


def _start(scene: Scene, record: StepRecord, steps: dict[str, Step]) -> StepRecord:
    name, kind = record["name"], step_class(record["name"])
    try:
        if record["status"] == "skipped":
            # A missing field is the plainer reason.
            raise NoEvidenceError(scene.fields.lack(*kind.needs) or record["reason"])
        steps[name] = kind(scene, record, list(steps.values()))
    except NoEvidenceError as reason:
        return {"name": name, "status": "skipped", "reason": str(reason), "passed_over": record.get("passed_over", [])}
    done: StepRecord = record | {"values": steps[name].values}
    return done | {"findings": steps[name].findings} if steps[name].findings else done


def _correct_sweep(
    scene: Scene, steps: Sequence[Step], roles: Sequence[Role], flags_frozen: bool, sweep: Sweep
) -> Mapping[str, GateValues]:
    echo = scene.echo(sweep)
    changes = Changes(sweep, echo.gates(), echo.flags.copy())
    changes.flag(Flag.NOT_METEOROLOGICAL, ~scene.weather(sweep))
    if flags_frozen:
        changes.flag(Flag.ABOVE_FREEZING_LEVEL, ~scene.liquid(sweep))
    for step in steps:
        step.apply(changes)
    added_db = {"dbz": changes.dbz_db, "zdr": changes.zdr_db}
    if "dbz_v" in roles:
        added_db["dbz_v"] = changes.dbz_db - changes.zdr_db
    fields = {
        str(role): GateValues(changes.gates, np.asarray(echo.get(role) + added_db[role], np.float32)) for role in roles
    }
    return fields | changes.diagnostics | {"flags": GateValues(changes.gates, changes.flags)}
