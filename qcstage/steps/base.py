"""What all steps share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Table
from qcstage.registry import STEPS
from qcstage.science.arrays import FloatArray
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.facts import RadarFacts
from qcstage.volume.moments import Role
from qcstage.volume.plan import StepRecord

SOURCES_DESCRIPTION = "Sources to try in order. The first with a usable estimate wins."


@dataclass(frozen=True, eq=False)
class StepResult:
    sweeps: Sequence[SweepCorrection]
    """With this step and those before it."""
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
    def planned(cls, name: str, offers: Sequence[StepRecord], profile: Profile) -> StepRecord | None:
        """Its record, from what its sources offer. None if that is not enough for it to run."""
        if not profile.step_sources(name):
            return {"name": name, "status": "applied", "source": "volume", "values": {}, "evidence": {}}
        return offers[0] if offers else None

    @classmethod
    def for_sources(cls, analysis: Analysis, profile: Profile, maps: Mapping[str, Any]) -> Analysis:
        """Of a step that takes maps: the volume without the losses that they show, so that no offset holds those."""
        return analysis

    @classmethod
    def applied_number(cls, record: StepRecord) -> tuple[str, float] | None:
        """Where its number came from, and that number, for the report."""
        number = record["values"].get(cls.value_names[0]) if cls.value_names else None
        return None if number is None else (record["source"], number)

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
    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        """Add to the corrections of the earlier steps. Raises ``NoEvidenceError`` if it can't run on this volume."""

    def figures(self, analysed: AnalysedSweep, fields: FieldsAtEcho) -> Any:
        """The little that ``review`` needs of one sweep of the output.

        Raises ``MismatchError`` if the sweep lacks what the step must have given it.
        """
        return None

    def review(self, record: StepRecord, figures: Sequence[Any]) -> tuple[StepRecord, list[str]]:
        """The record with the figures of the whole output, and warnings about them."""
        return record, []

    @classmethod
    @abstractmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[FloatArray | float, FloatArray | float]:
        """What the record and the `qc_` fields tell a user was added to Z and to ZDR at each gate."""

    @classmethod
    def verify(cls, record: StepRecord, analysed: AnalysedSweep, fields: FieldsAtEcho, profile: Profile) -> None:
        """Raises ``MismatchError`` if its own `qc_` fields are not what its record says."""
        return


def step_class(name: str) -> type[Step]:
    kind: type[Step] = STEPS[name].load()
    return kind
