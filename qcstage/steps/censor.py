"""Removing the echoes that are not weather."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qcstage.profile.table import Idle, Sources, Table, key
from qcstage.science.arrays import IntArray
from qcstage.steps.base import Changes, Step, StepResult, Written
from qcstage.steps.record import StepRecord
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.echo import Flag
from qcstage.volume.echo_kind import EchoKind, echo_kinds
from qcstage.volume.moments import CORRECTED_ROLES

_WITHOUT_POLARIMETRY = (
    "censor: without ρhv, clutter is told by the texture of Z and by the velocity alone, so insects, birds and sea "
    "clutter may remain"
)


class CensorTable(Table):
    """Removal of what is not weather."""

    remove: Sources[Literal["clutter", "noise", "sun", "interference", "blocked"]] = key(
        ["clutter", "noise", "sun", "interference"], "Kinds of gate to remove."
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "blocked" in self.remove and "blockage" not in profile.steps:
            yield ("remove",), 'it names "blocked", which only the step blockage finds'


class Censor(Step):
    title, table_type = "Censoring", CensorTable
    needs = ("dbz",)
    corrects = CORRECTED_ROLES
    recorded = frozenset({"findings"})
    adds_flags = (Flag.CENSORED,)

    def correct(self, before: Sequence[Changes]) -> StepResult:
        remove, counts = self.profile.table("censor").remove, np.zeros(len(EchoKind), int)
        is_removed, changes = np.array([each.name.lower() in remove for each in EchoKind]), []
        for own, kinds in zip(
            before, echo_kinds(self.analysis, [(each.dbz_db, each.zdr_db) for each in before]), strict=True
        ):
            censored = is_removed.take(kinds) | (Flag.BLOCKED.set_in(own.flags) & ("blocked" in remove))
            changes.append(replace(own.with_flag(Flag.CENSORED, censored), kinds=kinds))
            counts += np.bincount(kinds, minlength=counts.size) * is_removed
        is_polarimetric = not self.analysis.fields.lack("rhohv")
        record: StepRecord = self.record | {
            "method": "polarimetric" if is_polarimetric else "texture",
            "findings": {f"{each.name.lower()}_gates": int(counts[each]) for each in EchoKind if is_removed[each]},
        }
        return StepResult(
            changes,
            record if is_polarimetric or "clutter" not in remove else record | {"warning": _WITHOUT_POLARIMETRY},
        )

    def figures(self, found: AnalysedSweep, written: Written) -> IntArray:
        return np.array([np.count_nonzero(Flag.CENSORED.set_in(written["flags"])), written["flags"].size])

    def review(self, record: StepRecord, figures: Sequence[IntArray]) -> tuple[StepRecord, list[str]]:
        n_censored, n_gates = np.sum(figures, axis=0).tolist()
        return record | {"findings": {"censored_gates": n_censored, "echo_gates": n_gates} | record["findings"]}, []

    @classmethod
    def claimed_db(cls, record: StepRecord, written: Written) -> tuple[float, float]:
        return 0.0, 0.0

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        found = dict(record["findings"])
        lines = [f"{found.pop('censored_gates'):.0f} of {found.pop('echo_gates'):.0f} gates with an echo were removed."]
        kinds = [f"{count:.0f} as {name.removesuffix('_gates')}" for name, count in found.items() if count]
        return lines + [f"Of these, {', '.join(kinds)}. The measured fields still hold them."] * bool(kinds)
