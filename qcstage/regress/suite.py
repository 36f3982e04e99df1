"""The TOML file of a regression suite."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from qcstage.profile.checking import checked, read_toml
from qcstage.profile.table import NonEmptyStr, Table, key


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
