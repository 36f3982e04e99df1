"""What all steps share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Table
from qcstage.registry import STEPS
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import Gates, GateValues
from qcstage.steps.record import StepRecord, handed_values
from qcstage.volume.flags import Flag
from qcstage.volume.model import Sweep
from qcstage.volume.moments import Role
from qcstage.volume.radar_facts import RadarFacts
from qcstage.volume.scene import Scene

SOURCES_DESCRIPTION = "These sources are tried in order, and the first with a usable estimate wins."


@dataclass
class Changes:
    """What the steps add to one sweep, at its echo gates."""

    sweep: Sweep
    gates: Gates
    flags: IntArray
    dbz_db: FloatArray | float = 0.0
    zdr_db: FloatArray | float = 0.0
    diagnostics: dict[str, GateValues] = field(default_factory=dict)

    def flag(self, flag: Flag, where: BoolArray) -> None:
        self.flags |= where.view(np.int8) * np.int8(flag)

    def flagged(self, flag: Flag) -> BoolArray:
        return np.asarray(self.flags & np.int8(flag) != 0)


class Step(ABC):
    """A correction. The class tells the rest of qcstage about it, and an instance corrects one volume."""

    title: ClassVar[str]
    table_type: ClassVar[type[Table]]
    quantity: ClassVar[str]
    """The quantity that it asks its sources for."""
    value_names: ClassVar[tuple[str, ...]]
    """The numbers that it must be handed. The first is the one that its source gives."""
    value_format: ClassVar[str]
    """How the report shows that first number."""
    unit: ClassVar[str] = "dB"
    needs: ClassVar[tuple[Role, ...]]
    corrects: ClassVar[tuple[Role, ...]]

    def __init__(self, scene: Scene, record: StepRecord, earlier: Sequence["Step"]) -> None:
        """``earlier`` are the steps that run before it. Raises ``NoEvidenceError`` if it can't run on this volume."""
        if lack := scene.fields.lack(*self.needs):
            raise NoEvidenceError(lack)
        self.scene = scene
        self.values = handed_values(record["values"])
        """For the provenance: the numbers handed in, and those that the step found."""
        self.findings: dict[str, float | None] = {}
        """For the provenance: how large and how certain the correction is."""
        self.warnings: list[str] = []

    @classmethod
    def plausible_limit(cls, table: Any) -> float:
        """The largest estimate that is usable, of either sign."""
        return math.inf

    @classmethod
    def static_value(cls, profile: Profile, radar: RadarFacts) -> float:
        """What the source `static` gives. Raises ``NoEvidenceError`` if the profile does not say."""
        raise NoEvidenceError("this step has no static value")

    @classmethod
    def complete(cls, record: StepRecord, profile: Profile, radar: RadarFacts) -> None:
        """Add to a record what the step needs besides the number from its source."""
        return

    @classmethod
    @abstractmethod
    def describe(cls, record: StepRecord) -> list[str]:
        """Whole sentences for `explain`, which say what was done."""

    def added_db(self) -> tuple[float, float]:
        """What it adds to Z and to ZDR at every gate alike."""
        return 0.0, 0.0

    def number(self, name: str) -> float:
        value = self.values.get(name)
        if value is None:
            raise NoEvidenceError(f"no {name} was given")
        return float(value)

    @abstractmethod
    def apply(self, changes: Changes) -> None:
        """Safe to call from any thread."""


def step_class(name: str) -> type[Step]:
    kind: type[Step] = STEPS[name].load()
    return kind
