"""Removing the echoes that are not weather."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.profile.table import Idle, Sources, Table, key
from qcstage.science.arrays import BoolArray, IntArray
from qcstage.steps.base import Step, StepResult
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.echo_kind import EchoKind, echo_kinds
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.plan import StepRecord

_WITHOUT_POLARIMETRY = (
    "censor: without ρhv, clutter is told by the texture of Z and by the velocity alone, so insects, birds and sea "
    "clutter may remain"
)


class CensorTable(Table):
    """Removal of what is not weather."""

    remove: Sources[Literal["clutter", "noise", "sun", "interference", "blocked"]] = key(
        ["clutter", "noise", "sun", "interference"], "Kinds of gate to remove."
    )

    @property
    def is_removed(self) -> BoolArray:
        """By ``EchoKind``."""
        return np.array([kind.name.lower() in self.remove for kind in EchoKind])

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "blocked" in self.remove and "blockage" not in profile.steps:
            yield ("remove",), 'it names "blocked", which only the step blockage finds'


class Censor(Step):
    title, table_type = "Censoring", CensorTable
    needs = ("dbz",)
    corrects = CORRECTED_ROLES
    recorded = frozenset({"findings"})
    adds_flags = (Flag.CENSORED,)

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        if "dbz" in self.analysis.broken:
            raise NoEvidenceError("the volume's Z is unusable, so rain can't be told from other echo")
        table, counts = self.profile.table_or_defaults(CensorTable), np.zeros(len(EchoKind), int)
        remove, is_removed, sweeps = table.remove, table.is_removed, []
        for sweep, kinds in zip(before, echo_kinds(self.analysis, before), strict=True):
            censored = is_removed.take(kinds) | (Flag.BLOCKED.set_in(sweep.flags) & ("blocked" in remove))
            sweeps.append(replace(sweep.with_flag(Flag.CENSORED, censored), kinds=kinds))
            counts += np.bincount(kinds, minlength=counts.size) * is_removed
        is_polarimetric = not self.analysis.fields.lack("rhohv")
        record: StepRecord = self.record | {
            "method": "polarimetric" if is_polarimetric else "texture",
            "values": {"freezing_level_m": self.analysis.freezing.level_m} if is_polarimetric else {},
            "findings": {f"{kind.name.lower()}_gates": int(counts[kind]) for kind in EchoKind if is_removed[kind]},
        }
        return StepResult(
            sweeps, record if is_polarimetric or "clutter" not in remove else record | {"warning": _WITHOUT_POLARIMETRY}
        )

    def figures(self, analysed: AnalysedSweep, fields: FieldsAtEcho) -> IntArray:
        return np.array([np.count_nonzero(Flag.CENSORED.set_in(fields["flags"])), fields["flags"].size])

    def review(self, record: StepRecord, figures: Sequence[IntArray]) -> tuple[StepRecord, list[str]]:
        n_censored, n_gates = np.sum(figures, axis=0).tolist()
        return record | {"findings": {"censored_gates": n_censored, "echo_gates": n_gates} | record["findings"]}, []

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[float, float]:
        return 0.0, 0.0

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        findings = dict(record["findings"])
        lines = [
            f"{findings.pop('censored_gates'):.0f} of {findings.pop('echo_gates'):.0f} gates with an echo were removed."
        ]
        kinds = [f"{count:.0f} as {name.removesuffix('_gates')}" for name, count in findings.items() if count]
        return lines + [f"Of these, {', '.join(kinds)}. The measured fields still hold them."] * bool(kinds)
