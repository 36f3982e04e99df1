"""What the provenance records of one step."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from qcstage.profile.table import StepName

START = "start_"
"""Where a step refines a value that it was handed, the value as handed is recorded under this prefix."""


class PassedOver(TypedDict):
    source: str
    reason: str


class StepRecord(TypedDict):
    name: StepName
    status: Literal["applied", "skipped"]
    reason: NotRequired[str]
    warning: NotRequired[str]
    source: NotRequired[str]
    method: NotRequired[str]
    values: NotRequired[dict[str, float | None]]
    findings: NotRequired[dict[str, float | None]]
    evidence: NotRequired[dict[str, Any]]
    passed_over: NotRequired[list[PassedOver]]
    map: NotRequired[dict[str, Any]]


def handed_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """A record's values as the step was handed them."""
    return {name: values.get(START + name, value) for name, value in values.items() if not name.startswith(START)}
