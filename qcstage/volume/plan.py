"""The numbers that a volume gets: what is known before it is analysed, and the plan with a record for each step."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from qcstage.profile.table import StepName
from qcstage.volume.freezing import FreezingLevel

START = "start_"
"""Where a step refines a value that it was handed, the value as handed is recorded under this prefix."""
MAPS_DIGEST = "maps_sha256"
"""In the evidence of a step that takes maps. It changes whenever one of them does."""
CLUTTER_MAP = "clutter_map"
"""The source, and its map among those of a step or a ``Prior``."""
OFFSET_STEPS = ("z_offset", "zdr_offset")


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


def maps_digest(maps: Mapping[str, Any]) -> dict[str, str]:
    """For the evidence of the step that takes them."""
    return {MAPS_DIGEST: hashlib.sha256(json.dumps(maps).encode()).hexdigest()[:16]}


def clutter_maps(steps: Iterable[StepRecord]) -> dict[str, Any]:
    """Of all maps, only this one acts on the analysis."""
    return {name: own for step in steps for name, own in step.get("map", {}).items() if name == CLUTTER_MAP}


@dataclass(frozen=True)
class Offsets:
    """Measured minus true."""

    z_db: float = 0.0
    zdr_db: float = 0.0

    @classmethod
    def of(cls, steps: Iterable[StepRecord]) -> "Offsets":
        values = {step["name"]: step.get("values", {}) for step in steps}
        return cls(*(values.get(name, {}).get("offset_db") or 0.0 for name in OFFSET_STEPS))


@dataclass(frozen=True)
class Prior:
    """What is known before a volume is analysed.

    Its offsets, maps and steps rest on the profile and on earlier days, so the order within a day can't matter.
    """

    offsets: Offsets = Offsets()
    stored_level: FreezingLevel | None = None
    """It serves a volume that has no freezing level from the profile, and shows none."""
    settled_level: FreezingLevel | None = None
    """The level of an earlier analysis of this volume, which then counts whatever the volume shows."""
    maps: Mapping[str, Any] = field(default_factory=dict)
    steps: Sequence[StepRecord] = ()
    """The steps whose numbers no evidence of the volume's own day can change."""


@dataclass(frozen=True)
class Plan:
    """All that was decided for a volume before it is corrected."""

    steps: Sequence[StepRecord]
    prior: Prior
    """What the analysis for the correction starts from."""
    warnings: Sequence[str] = ()
    used_freezing_level: bool = False
    """Whether any evidence rests on it."""
