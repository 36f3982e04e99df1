"""A regression suite: its TOML file, the run of its cases, and their verdicts as JUnit XML."""

import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal
from xml.etree import ElementTree

from pydantic import AfterValidator, BeforeValidator, Field

from qcstage.errors import FileError, QcstageError
from qcstage.estimation.estimates import record
from qcstage.io.readers.formats import open_volume
from qcstage.io.writers.atomic import make_folder, replacing
from qcstage.pipeline import stages
from qcstage.pipeline.files import apply_file
from qcstage.pipeline.routes import StoreRoute
from qcstage.profile import Profile, load_profile
from qcstage.profile.loader import checked, profile_from, read_toml
from qcstage.profile.table import NonEmptyStr, Table, key
from qcstage.regress.compare import Tolerances, compare


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Parts = Annotated[list[NonEmptyStr], Field(min_length=1), BeforeValidator(_as_list)]
ToleranceTable = dict[str, Annotated[float, Field(ge=0)]]


class Case(Table):
    """Paths are relative to the suite."""

    name: NonEmptyStr = key(..., "Name of the case in the results.")
    inputs: Parts = key(..., "File of the volume, or of each of its parts.")
    profile: NonEmptyStr = key(..., "Path of a profile, or name of a bundled example. Its store is never touched.")
    reference: NonEmptyStr = key(..., "File of the expected output.")
    earlier: list[Parts] = key([], "Volumes that are observed first, to test the closed loop.")
    tolerances: ToleranceTable = key({}, "Tolerances that replace the suite's for this case.")


def _distinct(cases: list[Case]) -> list[Case]:
    for what in ("name", "reference"):
        if len({getattr(case, what) for case in cases}) < len(cases):
            raise ValueError(f"two cases have one {what}; give each its own")
    return cases


class Suite(Table):
    """A regression suite."""

    schema_version: Literal[1] = key(1, "Version of the suite's format.")
    tolerances: ToleranceTable = key({}, "Tolerances for all cases, as for `compare --tolerance`.")
    cases: Annotated[list[Case], AfterValidator(_distinct)] = Field(default_factory=list)


def load_suite(path: Path) -> tuple[Suite, list[str]]:
    """And what its user should be told of the file."""
    _, tables, notices = read_toml(path)
    return checked(Suite, tables, str(path)), notices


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
                    _replace(folder / case.reference, output, [folder / name for name in case.inputs])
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
        with open_volume([folder / name for name in parts]) as opened:
            record(profile, stages.observe_only(opened.volume, profile).records)
    apply_file([folder / name for name in case.inputs], scratch / "output.nc", StoreRoute(profile))
    return scratch / "output.nc"


def _differences(reference: Path, output: Path, tolerances: Tolerances, update: bool) -> list[str]:
    if not reference.exists():
        return [f"{reference} is new" if update else f"{reference} is missing; make it with --update"]
    try:
        return [str(difference) for difference in compare(reference, output, tolerances)]
    except FileError as error:
        return [str(error)]


def _replace(reference: Path, output: Path, inputs: list[Path]) -> None:
    if reference.resolve() in [path.resolve() for path in inputs]:
        raise FileError(f"{reference}: is also the case's input; give the reference a path of its own")
    make_folder(reference.parent)
    with replacing(reference, drop_sidecar=True) as part:
        shutil.copyfile(output, part)


_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_TAGS = {"failed": "failure", "error": "error", "updated": "system-out"}


def _legal(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def to_junit(suite_name: str, verdicts: Sequence[Verdict]) -> str:
    statuses, name = [verdict.status for verdict in verdicts], _legal(suite_name)
    counts = {
        "tests": len(verdicts),
        "failures": statuses.count("failed"),
        "errors": statuses.count("error"),
        "skipped": 0,
    }
    totals = {key: str(count) for key, count in counts.items()} | {
        "time": f"{sum(verdict.duration_s for verdict in verdicts):.3f}"
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name=name)
    for verdict in verdicts:
        case = ElementTree.SubElement(
            suite, "testcase", name=_legal(verdict.name), classname=name, time=f"{verdict.duration_s:.3f}"
        )
        if tag := _TAGS.get(verdict.status):
            attributes = {} if verdict.status == "updated" else {"message": _legal(verdict.lines[0])}
            ElementTree.SubElement(case, tag, attributes).text = _legal("\n".join(verdict.lines))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
