"""What all steps share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Table
from qcstage.registry import STEPS
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import GateValues
from qcstage.steps.record import StepRecord
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.echo import Flag
from qcstage.volume.facts import RadarFacts
from qcstage.volume.moments import Role

SOURCES_DESCRIPTION = "Sources to try in order. The first with a usable estimate wins."


Written = Mapping[str, FloatArray]
"""What the output holds at one sweep's echo gates, by quantity: a corrected moment's role, or a diagnostic."""


@dataclass(frozen=True, eq=False)
class Changes:
    """What the steps so far add to one sweep, at its echo gates."""

    flags: IntArray
    dbz_db: FloatArray | float = 0.0
    zdr_db: FloatArray | float = 0.0
    diagnostics: Mapping[str, FloatArray] = field(default_factory=dict)
    between: Mapping[str, GateValues] = field(default_factory=dict)
    """What a diagnostic, or the flags, hold at the gates without an echo."""
    variances_db2: tuple[FloatArray | float, FloatArray | float] = (0.0, 0.0)
    """Of what is added to Z and to ZDR. A step need add its part only under `output.quality`."""
    kinds: IntArray | None = None
    """The ``EchoKind`` of each gate, once a step has found it."""

    def plus(self, dbz_db: FloatArray | float = 0.0, zdr_db: FloatArray | float = 0.0) -> "Changes":
        return replace(self, dbz_db=self.dbz_db + dbz_db, zdr_db=self.zdr_db + zdr_db)

    def uncertain_by(self, dbz_db: FloatArray | float = 0.0, zdr_db: FloatArray | float = 0.0) -> "Changes":
        return replace(self, variances_db2=(self.variances_db2[0] + dbz_db**2, self.variances_db2[1] + zdr_db**2))

    def with_flag(self, flag: Flag, where: BoolArray) -> "Changes":
        return replace(self, flags=self.flags | where.view(np.int8) * flag.dtype.type(flag))

    def with_diagnostics(self, **values: FloatArray) -> "Changes":
        return replace(self, diagnostics={**self.diagnostics, **values})

    def with_values_between(self, **values: GateValues) -> "Changes":
        return replace(self, between={**self.between, **values})


@dataclass(frozen=True, eq=False)
class StepResult:
    changes: Sequence[Changes]
    """Of this step and those before it, in the order of the sweeps."""
    record: StepRecord
    """With what the step worked from. Figures of the correction itself come later, from the output."""


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """A correction. The class tells the rest of qcstage about it, and an instance corrects one volume."""

    analysis: Analysis
    profile: Profile
    record: StepRecord
    """Holds the numbers that were chosen for it."""

    title: ClassVar[str]
    table_type: ClassVar[type[Table]]
    quantity: ClassVar[str] = ""
    """The quantity that it asks its sources for, if it works from one number."""
    value_names: ClassVar[tuple[str, ...]] = ()
    """The numbers that it must be handed. The first is the one that its source gives."""
    value_format: ClassVar[str] = ""
    """How the report shows that first number."""
    unit: ClassVar[str] = "dB"
    needs: ClassVar[tuple[Role, ...]]
    corrects: ClassVar[tuple[Role, ...]]
    recorded: ClassVar[frozenset[str]] = frozenset()
    """The keys that its record must have besides the values, for `explain` and a replay."""
    adds_flags: ClassVar[tuple[Flag, ...]] = ()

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

    def number(self, name: str) -> float:
        value = self.record["values"].get(name)
        if value is None:
            raise NoEvidenceError(f"no {name} was given")
        return float(value)

    @property
    def stderr(self) -> float:
        """Of its number. One that the profile gives counts as exact."""
        return float(self.record.get("evidence", {}).get("stderr") or 0)

    @abstractmethod
    def correct(self, before: Sequence[Changes]) -> StepResult:
        """Add to the changes of the earlier steps. Raises ``NoEvidenceError`` if it can't run on this volume."""

    def figures(self, found: AnalysedSweep, written: Written) -> Any:
        """The little that ``review`` needs of one sweep of the output.

        Raises ``MismatchError`` if the sweep lacks what the step must have given it.
        """
        return None

    def review(self, record: StepRecord, figures: Sequence[Any]) -> tuple[StepRecord, list[str]]:
        """The record with the figures of the whole output, and warnings about them."""
        return record, []

    @classmethod
    @abstractmethod
    def claimed_db(cls, record: StepRecord, written: Written) -> tuple[FloatArray | float, FloatArray | float]:
        """What the record and the `qc_` fields tell a user was added to Z and to ZDR at each gate."""


def step_class(name: str) -> type[Step]:
    kind: type[Step] = STEPS[name].load()
    return kind
