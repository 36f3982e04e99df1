"""One volume, from its files to its output."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from qcstage import pipeline
from qcstage.io.atomic import replacing
from qcstage.io.guard import reading
from qcstage.io.opening import open_volume
from qcstage.io.output import write_corrected
from qcstage.io.products import Correction
from qcstage.io.source import Source
from qcstage.profile import Profile
from qcstage.provenance import InputRecord, Provenance


def apply_file(
    inputs: Sequence[Path], output: Path, profile: Profile, options: pipeline.Options
) -> Provenance:
    with open_volume(inputs) as source:
        correction, provenance = pipeline.correct(source.volume, profile, checksums(inputs), options)
        write_output(source, correction, output)
    return provenance


def write_output(source: Source, correction: Correction, output: Path) -> None:
    with replacing(output, sidecar_text=correction.provenance) as part:
        write_corrected(source, correction, part)


def checksums(paths: Sequence[Path]) -> list[InputRecord]:
    records: list[InputRecord] = []
    for path in paths:
        with reading(path), path.open("rb") as file:
            records.append({"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()})
    return records
