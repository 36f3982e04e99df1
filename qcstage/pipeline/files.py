"""One volume, from its files to its output, and back."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from qcstage.errors import FileError, ProfileError
from qcstage.io.limits import reading
from qcstage.io.readers.formats import OpenVolume, open_volume
from qcstage.io.readers.scans import Converted
from qcstage.io.text.plain import decode, read_bytes
from qcstage.io.writers.atomic import replacing, sidecar_of
from qcstage.io.writers.cfradial import write_corrected, write_measured
from qcstage.io.writers.products import Correction
from qcstage.pipeline import stages
from qcstage.pipeline.choosing import Plan
from qcstage.pipeline.provenance import (
    InputRecord,
    Provenance,
    freezing_level_of,
    parse_provenance,
    require_measured_fields,
)
from qcstage.profile import Profile
from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin

_MAX_PROVENANCE_BYTES = 16 << 20
_ADAPTIVE_SINCE = [0, 4]


def apply_file(
    inputs: Sequence[Path], output: Path, profile: Profile, options: stages.Options, plan: Plan | None = None
) -> Provenance:
    with open_volume(inputs) as opened:
        calibrate = stages.calibrate if plan is None else partial(stages.calibrate_by_plan, plan)
        result = calibrate(opened.volume, profile, checksums(inputs), options)
        write_output(opened, result.correction, output)
    return result.provenance


def write_output(opened: OpenVolume, correction: Correction, output: Path) -> None:
    with replacing(output, sidecar_text=correction.provenance) as part:
        if correction.output_format == "odim":
            from qcstage.io.writers.odim.output import write_odim

            write_odim(opened, correction, part)
        else:
            write_corrected(opened, correction, part)


def checksums(paths: Sequence[Path]) -> list[InputRecord]:
    records: list[InputRecord] = []
    for path in paths:
        with reading(path), path.open("rb") as file:
            records.append({"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()})
    return records


def recorded_provenance(output: Path) -> Provenance | None:
    """Of an output that is whole: the sidecar is the last thing that a run writes."""
    with suppress(OSError, ValueError):
        if output.is_file():
            return json.loads(sidecar_of(output).read_bytes())  # type: ignore[no-any-return]
    return None


def read_provenance(path: Path) -> Provenance:
    """From a sidecar, or from the output itself."""
    with reading(path), path.open("rb") as file:
        is_json = decode(file.read(64)).content.lstrip().startswith("{")
    if is_json:
        return parse_provenance(decode(read_bytes(path, _MAX_PROVENANCE_BYTES)).content, str(path))
    with open_volume([path]) as opened:
        if opened.volume.provenance is None:
            raise FileError(f"{path}: has no provenance; give a file that qcstage apply wrote")
        return parse_provenance(opened.volume.provenance, str(path))


def replay(record: Path, inputs: Sequence[Path], output: Path, options: stages.Options) -> Provenance:
    """A run again, from its record alone."""
    before, given = (read_provenance(record), {each["sha256"]: Path(each["path"]) for each in checksums(inputs)})
    wanted = [each["sha256"] for each in before["inputs"]]
    if not wanted:
        raise ProfileError(
            f"{record}: is of a Radar in memory, so no file can be checked against it; replay a run of the command"
        )
    if sorted(wanted) != sorted(given):
        names = ", ".join(each["path"] for each in before["inputs"])
        raise FileError(
            f"{', '.join(map(str, inputs))}: the checksum differs from that in {record}; "
            f"give the files of that run: {names}"
        )
    tables = before["profile"] | {"fields": before["profile"].get("fields", {}) | before["fields"]}
    if tables["fields"].get("dbz") == tables["fields"].get("dbz_unfiltered"):
        tables["fields"]["dbz_unfiltered"] = None
    profile = profile_from(tables, Origin(before["profile_path"], sha256=before["profile_sha256"]))
    plan = Plan(
        before["steps"],
        _changed_since(before),
        freezing_level_of(before),
        used_freezing_level=before["freezing_level_m"] is not None,
    )
    return apply_file(
        [given[each] for each in wanted], output, profile, stages.Options(redo=True, strict=options.strict), plan
    )


def _changed_since(record: Provenance) -> list[str]:
    """A warning, if the release that made the record had other methods than this one."""
    version = str(record["versions"].get("qcstage", ""))
    methods = [
        each.get("method") for each in record["steps"] if each["name"] == "attenuation" and each["status"] != "skipped"
    ]
    changed = ["the method adaptive"] * ("adaptive" in methods)
    changed += ["the method for KDP"] * bool(methods and record["profile"].get("output", {}).get("kdp"))
    if not changed or [int(each) for each in re.findall(r"\d+", version)[:2]] >= _ADAPTIVE_SINCE:
        return []
    verb = "have" if len(changed) > 1 else "has"
    return [f"{' and '.join(changed)} {verb} changed since qcstage {version} made this record, so the result differs"]


def undo(corrected: Path, original: Path) -> None:
    with open_volume([corrected]) as opened:
        if opened.volume.provenance is None:
            raise FileError(f"{corrected}: was not corrected by qcstage, so there is nothing to undo")
        require_measured_fields(opened.volume)
        with replacing(original, drop_sidecar=True) as part:
            if isinstance(opened, Converted) and opened.odim_path:
                from qcstage.io.writers.odim.output import copy_measured

                copy_measured(opened.odim_path, part)
            else:
                write_measured(opened, part)
