"""The record of a run, from the values as the output stores them. It is enough to repeat the run without the store."""

import json
import platform
import time
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, Literal, NotRequired

import netCDF4
import numpy as np
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict
from zlib_ng import zlib_ng

from qcstage.common.release import release
from qcstage.common.threads import in_threads
from qcstage.errors import AlreadyCorrectedError, FileError, cause_of
from qcstage.io.limits import reading
from qcstage.io.text.dates import format_time
from qcstage.io.writers.products import CorrectedVolume, OutputRecord
from qcstage.profile import Profile
from qcstage.profile.model import idle_key_warnings
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.steps.base import step_class
from qcstage.volume.analysis import Analysis
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Volume
from qcstage.volume.moments import role_of
from qcstage.volume.plan import Offsets, Plan, Prior, StepRecord, clutter_maps

# Design: the version of the provenance's layout.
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
    stderr_m: NotRequired[float]


class OffsetsRecord(TypedDict):
    """The offsets that were taken out of Z and ZDR before the volume was analysed."""

    z_db: float
    zdr_db: float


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
    analysis_offsets: NotRequired[OffsetsRecord]
    steps: list[StepRecord]
    results_digest: NotRequired[dict[str, str]]
    warnings: list[str]


def describe(
    corrected: CorrectedVolume, analysis: Analysis, plan: Plan, profile: Profile, inputs: Sequence[InputRecord]
) -> Provenance:
    """Raises ``MismatchError`` if a sweep lacks what a step must have given it."""
    steps, digest, warnings = _review(corrected, analysis, profile)
    level, offsets = analysis.freezing, analysis.prior.offsets
    # A replay has no store, so a level from there is recorded wherever it may have mattered.
    freezing = level if corrected.uses_freezing_level or plan.used_freezing_level or level.source == "store" else None
    warnings = [*plan.warnings, *idle_key_warnings(profile), *warnings, *corrected.warnings]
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
        "volume_time": format_time(analysis.volume.start_s),
        "profile_path": profile.origin.label,
        "profile_sha256": profile.sha256,
        "profile": profile.model_dump(mode="json"),
        "fields": {str(role): name for role, name in analysis.fields.names.items()},
        "freezing_level_m": freezing.level_m if freezing else None,
        "freezing_level": _freezing_record(freezing) if freezing else None,
        "analysis_offsets": {"z_db": offsets.z_db, "zdr_db": offsets.zdr_db},
        "steps": steps,
        "results_digest": digest,
        "warnings": [*warnings, *doubts, *(step["warning"] for step in steps if "warning" in step), *skipped],
    }


def _review(
    corrected: CorrectedVolume, analysis: Analysis, profile: Profile
) -> tuple[list[StepRecord], dict[str, str], list[str]]:
    """The steps' records with the figures of the whole output, the digest of each field, and warnings."""
    applied = {
        record["name"]: step_class(record["name"])(analysis, profile, record)
        for record in corrected.steps
        if record["status"] == "applied"
    }

    def of_sweep(sweep: SweepCorrection) -> tuple[dict[str, Any], list[int]]:
        fields, checksums = dict[str, FloatArray](), []
        for product in corrected.products:
            codes = product.encode(sweep.values(product.quantity))
            fields[product.quantity] = codes if product.is_code else product.packing.decode(codes)
            between = sweep.between.get(product.quantity)
            more = [between.gates.index.astype(np.int32), product.encode(between.values)] if between else []
            checksums.append(_checksum(sweep.analysed.echo.index, codes, *more))
        return {name: step.figures(sweep.analysed, fields) for name, step in applied.items()}, checksums

    figures, checksums = zip(*in_threads(of_sweep, corrected.sweeps), strict=True)
    records, warnings = list[StepRecord](), list[str]()
    for record in corrected.steps:
        step = applied.get(record["name"])
        reviewed, doubts = step.review(record, [sweep[record["name"]] for sweep in figures]) if step else (record, [])
        records.append(reviewed)
        warnings += doubts
    by_field = zip(corrected.products, np.array(checksums, np.uint32).T, strict=True)
    return records, {product.name: f"{_checksum(sweeps):08x}" for product, sweeps in by_field}, warnings


def _checksum(*arrays: IntArray) -> int:
    """CRC-32, which finds a change by accident as surely as SHA-256 would, in a tenth of the time."""
    return reduce(lambda crc, array: zlib_ng.crc32(np.ascontiguousarray(array).data, crc), arrays, 0)


def output_record(provenance: Provenance) -> OutputRecord:
    applied = [step["name"] for step in provenance["steps"] if step["status"] == "applied"]
    summary = f"{provenance['versions']['qcstage']}: applied {', '.join(applied) or 'no step'}"
    return OutputRecord(to_json(provenance), provenance["created"], summary)


def _freezing_record(level: FreezingLevel) -> FreezingRecord:
    return {
        "source": level.source,
        "bottom_m": level.bottom_m,
        "all_snow": level.all_snow,
        "measured_at": level.measured_at,
        "stderr_m": level.stderr_m,
    }


def recorded_plan(provenance: Provenance) -> Plan:
    """For a replay. A record that names no offsets of its analysis is of a release that took none out."""
    level_m, level, steps = provenance["freezing_level_m"], provenance.get("freezing_level"), provenance["steps"]
    freezing = None if level_m is None else FreezingLevel(level_m, **level) if level else FreezingLevel(level_m)
    offsets = Offsets(**provenance["analysis_offsets"]) if "analysis_offsets" in provenance else Offsets()
    return Plan(
        steps,
        Prior(offsets, settled_level=freezing, maps=clutter_maps(steps)),
        used_freezing_level=freezing is not None,
    )


def replay_warnings(before: Provenance, now: Provenance) -> list[str]:
    """One, unless the replay is known to have given the results of its record."""
    made = f"the record, which qcstage {before['versions'].get('qcstage', 'of an unknown version')} made"
    differences = [
        difference
        for old, new in zip(before["steps"], now["steps"], strict=True)
        for difference in _step_differences(old, new)
    ]
    if (old := before.get("results_digest")) is not None:
        new = now["results_digest"]
        if fields := [name for name in old | new if old.get(name) != new.get(name)]:
            differences.insert(0, f"the values of {', '.join(fields)} are not the same")
    if differences:
        return [f"the result differs from {made}: {'; '.join(differences)}"]
    cure = "check it against the first output with qcstage compare"
    return [f"the result may differ from {made}, because that has no digest of its results; {cure}"] * (old is None)


def _step_differences(old: StepRecord, new: StepRecord) -> Iterator[str]:
    if old["status"] != new["status"]:
        yield f"{old['name']} was {old['status']}, and is now {new['status']}"
    was, now = (step.get("values", {}) | step.get("findings", {}) for step in (old, new))
    for name in (name for name in was if name in now and was[name] != now[name]):
        yield f"{name} of {old['name']} was {was[name]}, and is now {now[name]}"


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
