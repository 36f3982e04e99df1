"""One volume, from its files to its output, and back."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from qcstage.errors import FileError, ProfileError
from qcstage.io.limits import reading
from qcstage.io.readers.formats import OpenVolume, open_volume
from qcstage.io.readers.scans import Converted
from qcstage.io.text.plain import decode, read_bytes
from qcstage.io.writers.atomic import replacing, sidecar_of
from qcstage.io.writers.cfradial import write_cfradial, write_measured
from qcstage.io.writers.products import CorrectedVolume, OutputRecord, ReadBack, Target
from qcstage.pipeline.provenance import (
    InputRecord,
    Provenance,
    parse_provenance,
    recorded_plan,
    require_measured_fields,
)
from qcstage.pipeline.routes import Options, PlannedRoute, Route
from qcstage.pipeline.stages import run_stages
from qcstage.profile import Profile
from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin

# Design: a larger file is no provenance, and is not read into memory.
_MAX_PROVENANCE_BYTES = 16 << 20


def apply_file(inputs: Sequence[Path], output: Path, route: Route) -> Provenance:
    with open_volume(inputs) as opened:
        return run_stages(opened.volume, route, to_file(opened, output, route.profile), checksums(inputs)).provenance


def to_file(opened: OpenVolume, output: Path, profile: Profile) -> Target:
    write = write_cfradial
    if profile.output.format == "odim":
        from qcstage.io.writers.odim.output import write_odim as write

    @contextmanager
    def target(corrected: CorrectedVolume, record: OutputRecord) -> Iterator[ReadBack]:
        with (
            replacing(output, sidecar_text=record.provenance) as part,
            write(opened, corrected, record, part) as written,
        ):
            yield written

    return target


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


def replay(record: Path, inputs: Sequence[Path], output: Path, options: Options) -> Provenance:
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
    route = PlannedRoute(profile, recorded_plan(before), Options(redo=True, strict=options.strict), before)
    return apply_file([given[checksum] for checksum in wanted], output, route)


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
