"""The loss of Z and the bias of ZDR behind obstacles."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qcstage.common.quantities import rounded
from qcstage.common.threads import in_threads
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.science.gates import Gates, GateValues
from qcstage.steps.base import Step, StepResult
from qcstage.steps.blockage.maps import ALTITUDE_CURE, BlockageTable, SiteMaps, packed_sweeps, unpacked_sweeps
from qcstage.steps.blockage.rays import blockage_of, is_hidden, unknown_terrain_error
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.blockage import SweepBlockage
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.packing import DECIBELS
from qcstage.volume.plan import StepRecord, maps_digest

_ORIGINS = {"sectors": "the profile's sectors", "learned": "what the rain has shown", "terrain": "the terrain"}
_UNKNOWN, _HIDDEN = "unknown_terrain_stderr", "hidden_up_to_deg"

# What is left of an echo behind more than this comes from the side lobes.
# Judgement: not tested against data.
_MOST_LOSS_DB = np.float32(20)


class Blockage(Step):
    title, table_type = "Blockage", BlockageTable
    needs = ("dbz",)
    corrects = CORRECTED_ROLES
    recorded = frozenset({"map", "evidence", "findings"})
    adds_flags = (Flag.BLOCKED,)

    @classmethod
    def planned(cls, name: str, offers: Sequence[StepRecord], profile: Profile) -> StepRecord | None:
        """Its `map` holds the site's maps, of which the step then records only what it applied."""
        if not (offers or profile.table_or_defaults(BlockageTable).sectors):
            return None
        maps = {key: packed for offer in offers for key, packed in offer["map"].items()}
        evidence = {key: value for offer in offers for key, value in offer["evidence"].items()}
        return {
            "name": name,
            "status": "applied",
            "source": offers[0]["source"] if offers else "sectors",
            "values": {},
            "evidence": evidence | maps_digest(maps),
            "map": maps,
        }

    @classmethod
    def for_sources(cls, analysis: Analysis, profile: Profile, maps: Mapping[str, Any]) -> Analysis:
        site_maps, table = SiteMaps.unpacked(maps), profile.table_or_defaults(BlockageTable)

        def of_sweep(analysed: AnalysedSweep) -> AnalysedSweep:
            return analysed.behind(blockage_of(analysed.sweep, site_maps, table, analysis.radar)[0])

        return replace(analysis, sweeps=tuple(in_threads(of_sweep, analysis.sweeps)))

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        record = self.record if "applied" in self.record["map"] else self._applied()
        sweeps = self.analysis.volume.sweeps
        # The first run also goes by the map as it is recorded, so that a replay gives the same.
        items = zip(before, unpacked_sweeps(record["map"]["applied"], sweeps), strict=True)
        corrections = in_threads(lambda item: self._corrected(*item), items)
        if _UNKNOWN in record["map"]:
            corrections = [
                correction.with_path_error(GateValues(error.steps, error.loss_db))
                for correction, error in zip(corrections, unpacked_sweeps(record["map"][_UNKNOWN], sweeps), strict=True)
            ]
        return StepResult(corrections, record)

    def _applied(self) -> StepRecord:
        """The record with what this volume's rays get, in place of the site's maps."""
        record, sweeps, radar = self.record, self.analysis.volume.sweeps, self.analysis.radar
        maps, table = SiteMaps.unpacked(record["map"]), self.profile.table_or_defaults(BlockageTable)
        blockages, counts = zip(*in_threads(lambda sweep: blockage_of(sweep, maps, table, radar), sweeps), strict=True)
        rays = dict(sum(counts, Counter[str]()))
        applied, evidence = {"applied": packed_sweeps(blockages)}, record["evidence"] | {"rays": rays}
        # Sectors alone are the engineer's whole list, so the other rays count as clear.
        if self.profile.output.quality and (maps.packed_highest or (maps.learned and maps.horizon is None)):
            errors = packed_sweeps(in_threads(lambda sweep: unknown_terrain_error(sweep, maps, table, radar), sweeps))
            applied |= {_UNKNOWN: errors} if any(errors) else {}
        # A radar in a valley may well waste its lowest sweeps, but not half of them.
        hidden_deg = [round(sweep.median_elevation_deg, 1) for sweep in sweeps if is_hidden(sweep, maps)]
        if 2 * len(hidden_deg) >= len(sweeps):
            evidence[_HIDDEN] = max(hidden_deg)
        source: str = max(rays, key=rays.__getitem__, default=record["source"])
        return {**record, "map": applied, "evidence": evidence, "source": source}

    def _corrected(self, before: SweepCorrection, blockage: SweepBlockage) -> SweepCorrection:
        gates = before.analysed.echo.gates()
        # As the output stores them, so that its fields add up.
        blockage = replace(
            blockage, loss_db=DECIBELS.rounded(blockage.loss_db), zdr_bias_db=DECIBELS.rounded(blockage.zdr_bias_db)
        )
        most_db = DECIBELS.rounded(np.full(1, self.profile.table_or_defaults(BlockageTable).max_loss_db, np.float32))
        loss_db, bias_db = blockage.loss_at(gates), gates.per_gate(blockage.zdr_bias_db)
        blocked, rays = loss_db > most_db, Gates.first_of_each_ray(gates.shape)
        correction = (
            before.with_flag(Flag.BLOCKED, blocked)
            .with_diagnostics(blockage=loss_db, blockage_zdr=bias_db)
            .with_values_between(
                blockage=GateValues(blockage.steps, blockage.loss_db, held=True),
                blockage_zdr=GateValues(rays, blockage.zdr_bias_db, held=True),
                flags=GateValues(blockage.steps, (blockage.loss_db > most_db) * np.int8(Flag.BLOCKED), held=True),
            )
        )
        if not (blockage.steps.size or blockage.zdr_bias_db.any()):
            return correction
        correction = replace(correction, uncorrected_db=np.minimum(loss_db, _MOST_LOSS_DB) * blocked)
        correction = correction.with_path_loss(correction.between["blockage"])
        if self.profile.output.quality:
            # A loss that is left in the gate is all error.
            error_db = np.where(blockage.loss_db > most_db, blockage.loss_db, blockage.step_stderr_db)
            correction = correction.with_path_error(GateValues(blockage.steps, error_db))
            correction = correction.uncertain_by(zdr_db=gates.per_gate(blockage.zdr_stderr_db))
        return correction.plus(loss_db * ~blocked, -bias_db)

    def figures(self, analysed: AnalysedSweep, fields: FieldsAtEcho) -> FloatArray:
        blocked = Flag.BLOCKED.set_in(fields["flags"])
        added_db = fields["blockage"] * ~blocked
        largest_db = [values_db.max(initial=0) for values_db in (added_db, np.abs(fields["blockage_zdr"]))]
        return np.array([*largest_db, np.count_nonzero(added_db), np.count_nonzero(blocked)])

    def review(self, record: StepRecord, figures: Sequence[FloatArray]) -> tuple[StepRecord, list[str]]:
        most_db, counts = np.max(figures, axis=0)[:2], np.sum(figures, axis=0)[2:]
        names = ("max_correction_db", "max_zdr_bias_db", "gates_corrected", "gates_blocked")
        warnings = []
        if (hidden_deg := record["evidence"].get(_HIDDEN)) is not None:
            warnings.append(
                f"the terrain rises above the sweeps up to {hidden_deg:g}° in nearly every direction, so their losses "
                f"are doubtful; {ALTITUDE_CURE}"
            )
        return record | {
            "findings": {name: rounded(figure, 2) for name, figure in zip(names, [*most_db, *counts], strict=True)}
        }, warnings

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[FloatArray, FloatArray]:
        return fields["blockage"] * ~Flag.BLOCKED.set_in(fields["flags"]), -fields["blockage_zdr"]

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        findings, evidence = record["findings"], record["evidence"]
        lines = [
            f"Up to {findings['max_correction_db']:g} dB was added to Z behind obstacles, "
            f"at {findings['gates_corrected']:.0f} gates."
            if findings["gates_corrected"]
            else "No echo needed a correction of Z for an obstacle."
        ]
        if findings["gates_blocked"]:
            lines.append(
                f"{findings['gates_blocked']:.0f} gates with an echo lose more than blockage.max_loss_db. They are "
                "flagged as blocked, and their loss is not corrected."
            )
        if findings["max_zdr_bias_db"]:
            lines.append(f"A bias by azimuth of up to {findings['max_zdr_bias_db']:g} dB was taken off ZDR.")
        lines += [f"The loss of {count} rays comes from {_ORIGINS[name]}." for name, count in evidence["rays"].items()]
        if evidence.get("n"):
            lines.append(f"The learned map rests on {evidence['n']} volumes with rain, up to {evidence['date']}.")
        if any(pointing_deg := evidence.get("pointing_deg", ())):
            lines.append(
                "The terrain's loss allows for the sun's pointing offsets of "
                f"{pointing_deg[0]:+.2f}° in azimuth and {pointing_deg[1]:+.2f}° in elevation."
            )
        return lines
