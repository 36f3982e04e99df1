"""Running a suite's cases, each with a store of its own."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from qcstage.errors import FileError, QcstageError
from qcstage.estimation.estimates import record
from qcstage.io.readers.opening import open_volume
from qcstage.io.writers.atomic import make_folder, replacing
from qcstage.pipeline import stages
from qcstage.pipeline.files import apply_file
from qcstage.profile import Profile, load_profile
from qcstage.profile.loading import profile_from
from qcstage.regress.compare import Tolerances, compare
from qcstage.regress.suite import Case, Suite


@dataclass(frozen=True)
class Verdict:
    name: str
    status: Literal["passed", "updated", "failed", "error"]
    lines: list[str]
    duration_s: float


def run_suite(suite: Suite, folder: Path, *, update: bool) -> Iterator[Verdict]:
    for case in suite.cases:
        started_s = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="qcstage-") as scratch:
            try:
                output = _run(case, folder, Path(scratch))
                lines = _differences(
                    folder / case.reference, output, Tolerances(suite.tolerances | case.tolerances), update
                )
                if lines and update:
                    _replace(folder / case.reference, output, [folder / each for each in case.inputs])
                status: Literal["passed", "updated", "failed", "error"] = (
                    "passed" if not lines else "updated" if update else "failed"
                )
            except QcstageError as error:
                status, lines = "error", str(error).split("\n")
        yield Verdict(
            case.name,
            status,
            [line.replace(str(Path(scratch) / "output.nc"), "the output") for line in lines],
            time.monotonic() - started_s,
        )


def _profile(case: Case, folder: Path, scratch: Path) -> Profile:
    profile = load_profile(case.profile, folder)
    store = scratch / "store.sqlite" if profile.store.path or case.earlier else None
    return profile_from(profile.model_dump(), replace(profile.origin, other_store=store))


def _run(case: Case, folder: Path, scratch: Path) -> Path:
    profile = _profile(case, folder, scratch)
    for parts in case.earlier:
        with open_volume([folder / each for each in parts]) as opened:
            record(profile, stages.observe_only(opened.volume, profile).records)
    apply_file([folder / each for each in case.inputs], scratch / "output.nc", profile, stages.Options())
    return scratch / "output.nc"


def _differences(reference: Path, output: Path, tolerances: Tolerances, update: bool) -> list[str]:
    if not reference.exists():
        return [f"{reference} is new" if update else f"{reference} is missing; make it with --update"]
    try:
        return [str(each) for each in compare(reference, output, tolerances)]
    except FileError as error:
        return [str(error)]


def _replace(reference: Path, output: Path, inputs: list[Path]) -> None:
    if reference.resolve() in [each.resolve() for each in inputs]:
        raise FileError(f"{reference}: is also the case's input; give the reference a path of its own")
    make_folder(reference.parent)
    with replacing(reference, drop_sidecar=True) as part:
        shutil.copyfile(output, part)
