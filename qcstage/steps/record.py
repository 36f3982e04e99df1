"""What the provenance records of one step."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from qcstage.profile.table import StepName


class PassedOver(TypedDict):
    source: str
    reason: str


class StepRecord(TypedDict):
    name: StepName
    status: Literal["applied", "skipped"]
    reason: NotRequired[str]
    source: NotRequired[str]
    method: NotRequired[str]
    values: NotRequired[dict[str, float | None]]
    evidence: NotRequired[dict[str, Any]]
    passed_over: NotRequired[list[PassedOver]]
