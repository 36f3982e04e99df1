"""The record of a run: enough to explain it, and to repeat it without the store."""

import json
import platform
import time
from collections.abc import Sequence
from typing import Any, Literal, NotRequired

import netCDF4
import numpy as np
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from qcstage.common.release import release
from qcstage.errors import AlreadyCorrectedError, FileError, cause_of
from qcstage.io.limits import reading
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.steps.base import step_class
from qcstage.steps.record import StepRecord
from qcstage.volume.facts import Facts
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Volume
from qcstage.volume.moments import role_of

SCHEMA_VERSION: Literal[1] = 1


class InputRecord(TypedDict):
    path: str
    sha256: str


class FreezingRecord(TypedDict):
    """Where the freezing level came from."""

    source: Literal["profile", "volume", "store", "assumed"]
    bottom_m: float | None
    all_snow: bool
    measured_at: str | None


class Provenance(TypedDict):
    """What qcstage did to one volume, and why."""

    schema_version: Literal[1]
    created: str
    versions: dict[str, str]
    inputs: list[InputRecord]
    volume_time: str
    profile_path: str
    profile_sha256: str
    profile: dict[str, Any]
    fields: dict[str, str]
    freezing_level_m: float | None
    freezing_level: NotRequired[FreezingRecord | None]
    steps: list[StepRecord]
    warnings: list[str]


def make_provenance(
    facts: Facts,
    profile: Profile,
    inputs: Sequence[InputRecord],
    steps: list[StepRecord],
    warnings: Sequence[str],
    freezing: FreezingLevel | None,
) -> Provenance:
    """``freezing`` is None where neither a step nor a source used the freezing level."""
    skipped = [f"{step['name']} skipped: {step['reason']}" for step in steps if step["status"] == "skipped"]
    doubts = [freezing.why_assumed] if freezing and freezing.why_assumed else []
    return {
        "schema_version": SCHEMA_VERSION,
        "created": format_time(time.time()),
        "versions": {
            **release(),
            "python": platform.python_version(),
            "numpy": np.__version__,
            "netCDF4": netCDF4.__version__,
        },
        "inputs": list(inputs),
        "volume_time": format_time(facts.volume.start_s),
        "profile_path": profile.origin.label,
        "profile_sha256": profile.sha256,
        "profile": profile.model_dump(mode="json"),
        "fields": {str(role): name for role, name in facts.fields.names.items()},
        "freezing_level_m": freezing.level_m if freezing else None,
        "freezing_level": _freezing_record(freezing) if freezing else None,
        "steps": steps,
        "warnings": [*warnings, *doubts, *(step["warning"] for step in steps if "warning" in step), *skipped],
    }


def _freezing_record(level: FreezingLevel) -> FreezingRecord:
    return {
        "source": level.source,
        "bottom_m": level.bottom_m,
        "all_snow": level.all_snow,
        "measured_at": level.measured_at,
    }


def freezing_level_of(provenance: Provenance) -> FreezingLevel | None:
    level_m, record = provenance["freezing_level_m"], provenance.get("freezing_level")
    return None if level_m is None else FreezingLevel(level_m, **record) if record else FreezingLevel(level_m)


def parse_provenance(text: str, label: str) -> Provenance:
    cure = "give the provenance as qcstage wrote it"
    try:
        record = json.loads(text)
        if (version := record["schema_version"]) > SCHEMA_VERSION:
            raise FileError(f"{label}: has the newer provenance format {version}; upgrade qcstage")
        provenance = TypeAdapter(Provenance).validate_python(record)
    except ValidationError as error:
        fault = error.errors()[0]
        raise FileError(
            f"{label}: is no whole provenance: {'.'.join(map(str, fault['loc']))}: {fault['msg']}; {cure}"
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FileError(f"{label}: is no provenance: {cause_of(error)}; {cure}") from None
    for step in provenance["steps"]:
        whole = (
            "reason" in step
            if step["status"] == "skipped"
            else "source" in step
            and step.keys() >= step_class(step["name"]).recorded
            and None not in [step.get("values", {}).get(name) for name in step_class(step["name"]).value_names]
        )
        if not whole:
            raise FileError(f"{label}: its record of {step['name']} is not whole; {cure}")
    return provenance


def to_json(provenance: Provenance) -> str:
    return json.dumps(provenance, indent=1, allow_nan=False) + "\n"


def require_measured_fields(volume: Volume) -> None:
    """A volume that was corrected with ``keep_raw = false`` can't be seen as it was measured."""
    if volume.provenance is None:
        if _has_our_fields(volume):
            raise AlreadyCorrectedError(
                f"{volume.label}: is already corrected by qcstage, as its qc_flags show, but the program that saved it "
                "dropped the provenance; start from the original file"
            )
        return
    with reading(volume.label):
        lost = [name for name in json.loads(volume.provenance)["fields"].values() if name not in volume.fields]
    if lost:
        raise AlreadyCorrectedError(
            f"{volume.label}: is already corrected, and its measured {' and '.join(lost)} were not kept "
            "(output.keep_raw = false); start from the original file"
        )


def _has_our_fields(volume: Volume) -> bool:
    """xradar keeps the fields' names when it writes ODIM, and none of their attributes."""
    names = volume.fields.keys()
    has_twin = any(f"{name}_raw" in names for name in names if role_of(name)) or bool(names & {"qc_pia", "qc_pida"})
    return "qc_flags" in names and (has_twin or volume.saved_by_xradar)
