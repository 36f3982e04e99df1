"""What all steps share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.io.moments import Role
from qcstage.io.products import Flag
from qcstage.scene import Scene
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import Gates, GateValues
from qcstage.volume import Sweep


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
    needs: ClassVar[tuple[Role, ...]]
    corrects: ClassVar[tuple[Role, ...]]

    def __init__(self, scene: Scene, values: Mapping[str, float | None]) -> None:
        """Raises ``NoEvidenceError`` if the step can't run on this volume."""
        if lack := scene.fields.lack(*self.needs):
            raise NoEvidenceError(lack)
        self.scene = scene
        self.values = dict(values)
        """For the provenance: the numbers handed in, and those that the step found."""

    def number(self, name: str) -> float:
        value = self.values.get(name)
        if value is None:
            raise NoEvidenceError(f"no {name} was given")
        return value

    @abstractmethod
    def apply(self, changes: Changes) -> None:
        """Safe to call from any thread."""
