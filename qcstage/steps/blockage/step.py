"""The loss of Z and the bias of ZDR behind obstacles."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcstage.common.quantities import rounded
from qcstage.common.threads import in_threads
from qcstage.science.arrays import FloatArray
from qcstage.science.gates import Gates, GateValues
from qcstage.steps.base import Changes, Step, StepResult, Written
from qcstage.steps.blockage.maps import BlockageTable, SiteMaps, packed_sweeps, unpacked_sweeps
from qcstage.steps.blockage.rays import blockage_of
from qcstage.steps.record import StepRecord
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.blockage import SweepBlockage
from qcstage.volume.echo import Flag
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.packing import DECIBELS

_ORIGINS = {"sectors": "the profile's sectors", "learned": "what the rain has shown", "terrain": "the terrain"}


class Blockage(Step):
    title, table_type = "Blockage", BlockageTable
    needs = ("dbz",)
    corrects = CORRECTED_ROLES
    recorded = frozenset({"map", "evidence", "findings"})
    adds_flags = (Flag.BLOCKED,)

    def correct(self, before: Sequence[Changes]) -> StepResult:
        record, sweeps = self.record, self.analysis.volume.sweeps
        if "applied" not in record["map"]:
            maps, table, radar = SiteMaps.unpacked(record["map"]), self.profile.table("blockage"), self.analysis.radar
            blockages, counts = zip(
                *in_threads(lambda each: blockage_of(each, maps, table, radar), sweeps), strict=True
            )
            rays = dict(sum(counts, Counter[str]()))
            record = record | {
                "map": {"applied": packed_sweeps(blockages)},
                "evidence": record["evidence"] | {"rays": rays},
            }
            record["source"] = max(rays, key=rays.__getitem__, default=record["source"])
        # The first run also goes by the map as it is recorded, so that a replay gives the same.
        items = zip(before, self.analysis.sweeps, unpacked_sweeps(record["map"]["applied"], sweeps), strict=True)
        return StepResult(in_threads(lambda item: self._corrected(*item), items), record)

    def _corrected(self, before: Changes, found: AnalysedSweep, blockage: SweepBlockage) -> Changes:
        gates = found.echo.gates()
        # As the output stores them, so that its fields add up.
        blockage = replace(
            blockage, loss_db=DECIBELS.rounded(blockage.loss_db), zdr_bias_db=DECIBELS.rounded(blockage.zdr_bias_db)
        )
        most_db = DECIBELS.rounded(np.full(1, self.profile.table("blockage").max_loss_db, np.float32))
        loss_db, bias_db = blockage.loss_at(gates), gates.per_gate(blockage.zdr_bias_db)
        blocked, rays = loss_db > most_db, Gates(gates.shape, np.arange(gates.shape[0]) * gates.shape[1])
        changes = (
            before.with_flag(Flag.BLOCKED, blocked)
            .with_diagnostics(blockage=loss_db, blockage_zdr=bias_db)
            .with_values_between(
                blockage=GateValues(blockage.steps, blockage.loss_db, held=True),
                blockage_zdr=GateValues(rays, blockage.zdr_bias_db, held=True),
                flags=GateValues(blockage.steps, (blockage.loss_db > most_db) * np.int8(Flag.BLOCKED), held=True),
            )
        )
        if not (blockage.steps.size or blockage.zdr_bias_db.any()):
            return changes
        if self.profile.output.quality:
            # A loss that is left in the gate is all error.
            changes = changes.uncertain_by(
                np.where(blocked, loss_db, blockage.stderr_at(gates)), gates.per_gate(blockage.zdr_stderr_db)
            )
        return changes.plus(loss_db * ~blocked, -bias_db)

    def figures(self, found: AnalysedSweep, written: Written) -> FloatArray:
        blocked = Flag.BLOCKED.set_in(written["flags"])
        added_db = written["blockage"] * ~blocked
        largest_db = [each.max(initial=0) for each in (added_db, np.abs(written["blockage_zdr"]))]
        return np.array([*largest_db, np.count_nonzero(added_db), np.count_nonzero(blocked)])

    def review(self, record: StepRecord, figures: Sequence[FloatArray]) -> tuple[StepRecord, list[str]]:
        most_db, counts = np.max(figures, axis=0)[:2], np.sum(figures, axis=0)[2:]
        names = ("max_correction_db", "max_zdr_bias_db", "gates_corrected", "gates_blocked")
        return record | {
            "findings": {name: rounded(each, 2) for name, each in zip(names, [*most_db, *counts], strict=True)}
        }, []

    @classmethod
    def claimed_db(cls, record: StepRecord, written: Written) -> tuple[FloatArray, FloatArray]:
        return written["blockage"] * ~Flag.BLOCKED.set_in(written["flags"]), -written["blockage_zdr"]

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        found, evidence = record["findings"], record["evidence"]
        lines = [
            f"Up to {found['max_correction_db']:g} dB was added to Z behind obstacles, "
            f"at {found['gates_corrected']:.0f} gates."
            if found["gates_corrected"]
            else "No echo needed a correction of Z for an obstacle."
        ]
        if found["gates_blocked"]:
            lines.append(
                f"{found['gates_blocked']:.0f} gates with an echo lose more than blockage.max_loss_db. They are "
                "flagged as blocked, and their loss is not corrected."
            )
        if found["max_zdr_bias_db"]:
            lines.append(f"A bias by azimuth of up to {found['max_zdr_bias_db']:g} dB was taken off ZDR.")
        lines += [f"The loss of {count} rays comes from {_ORIGINS[name]}." for name, count in evidence["rays"].items()]
        if evidence.get("n"):
            lines.append(f"The learned map rests on {evidence['n']} volumes with rain, up to {evidence['date']}.")
        if any(pointing_deg := evidence.get("pointing_deg", ())):
            lines.append(
                "The terrain's loss allows for the sun's pointing offsets of "
                f"{pointing_deg[0]:+.2f}° in azimuth and {pointing_deg[1]:+.2f}° in elevation."
            )
        return lines
