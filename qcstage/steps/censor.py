"""Removing the echoes that are not weather."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Idle, Sources, Table, key
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.echoes.classes import EchoClass
from qcstage.steps.base import Step, StepResult
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.plan import CLUTTER_MAP, StepRecord, maps_digest

_WITHOUT_POLARIMETRY = (
    "censor: without ρhv, an echo is judged by its texture and its shape alone, so insects, birds and sea clutter may "
    "remain, as may ground clutter inside precipitation, and some shallow snow may be lost"
)

# The word of `remove` that covers each class.
_KINDS = {
    EchoClass.CLUTTER: "clutter",
    EchoClass.BIOLOGICAL: "clutter",
    EchoClass.SECOND_TRIP: "clutter",
    EchoClass.NOISE: "noise",
    EchoClass.SUN: "sun",
    EchoClass.INTERFERENCE: "interference",
}
_TITLES = {"clutter": "clutter (with biological echo and second trips)"}

# A volume loses an unusual share of its strong echo if it loses this share, and this area in km², of echo above this Z.
# Judgement: the fixed clutter of most radars covers less, so it is a duct, a transmitter, or misjudged rain.
_STRONG_DBZ, _UNUSUAL_SHARE, _UNUSUAL_KM2 = 30.0, 0.25, 1000.0


class CensorTable(Table):
    """Removal of what is not weather."""

    remove: Sources[Literal["clutter", "noise", "sun", "interference", "blocked"]] = key(
        ["clutter", "noise", "sun", "interference"], "Kinds of gate to remove."
    )
    keep: list[Literal["clutter", "biological", "second_trip", "noise", "sun", "interference"]] = key(
        [], "Classes of echo that stay although `remove` covers them."
    )
    moments: Literal["corrected", "all"] = key(
        "corrected", "Moments to mask: Z and ZDR, or also all others but the unfiltered Z."
    )

    @property
    def sources(self) -> list[str]:
        return [CLUTTER_MAP]

    @property
    def is_removed(self) -> BoolArray:
        """By ``EchoClass``."""
        return np.array([_KINDS.get(own) in self.remove and own.name.lower() not in self.keep for own in EchoClass])

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "blocked" in self.remove and "blockage" not in profile.steps:
            yield ("remove",), 'it names "blocked", which only the step blockage finds'
        if stays := [name for name in self.keep if _KINDS[EchoClass[name.upper()]] not in self.remove]:
            yield ("keep",), f'it names "{stays[0]}", which censor.remove does not cover'
        if self.moments == "all" and profile.output.fields == "add":
            yield ("moments",), 'output.fields is "add", which leaves the input\'s fields as they are'


class Censor(Step):
    title, table_type = "Censoring", CensorTable
    needs = ("dbz",)
    corrects = CORRECTED_ROLES
    recorded = frozenset({"findings"})
    adds_flags = (Flag.CENSORED,)

    @classmethod
    def planned(cls, name: str, offers: Sequence[StepRecord], profile: Profile) -> StepRecord:
        """It runs with a map of clutter or without one."""
        record: StepRecord = {"name": name, "status": "applied", "source": "volume", "values": {}, "evidence": {}}
        for offer in offers:
            record |= {"map": offer["map"], "evidence": offer["evidence"] | maps_digest(offer["map"])}
        return record

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        if "dbz" in self.analysis.broken:
            raise NoEvidenceError("the volume's Z is unusable, so rain can't be told from other echo")
        table, counts = self.profile.table_or_defaults(CensorTable), np.zeros(len(EchoClass), int)
        remove, is_removed, sweeps = table.remove, table.is_removed, []
        for sweep in before:
            classes = sweep.analysed.echo.classes
            censored = is_removed.take(classes) | (Flag.BLOCKED.set_in(sweep.flags) & ("blocked" in remove))
            sweeps.append(sweep.with_flag(Flag.CENSORED, censored).with_diagnostics(echo_class=classes))
            counts += np.bincount(classes, minlength=counts.size) * is_removed
        findings = {f"{kind}_gates": 0 for kind in _KINDS.values() if kind in remove}
        for own in (own for own in _KINDS if is_removed[own]):
            findings[f"{_KINDS[own]}_gates"] += int(counts[own])
        is_polarimetric = not self.analysis.fields.lack("rhohv")
        record: StepRecord = self.record | {
            "method": "polarimetric" if is_polarimetric else "texture",
            "values": {"freezing_level_m": self.analysis.freezing.level_m} if is_polarimetric else {},
            "findings": dict(findings),
        }
        # A replayed record still holds the warning of its own run.
        record.pop("warning", None)
        return StepResult(
            sweeps, record if is_polarimetric or "clutter" not in remove else record | {"warning": _WITHOUT_POLARIMETRY}
        )

    def figures(self, analysed: AnalysedSweep, fields: FieldsAtEcho) -> FloatArray:
        """The removed gates, all gates with an echo, and the areas of strong echo by class and of what is removed."""
        sweep, echo, censored = analysed.sweep, analysed.echo, Flag.CENSORED.set_in(fields["flags"])
        strong = np.flatnonzero(self.analysis.calibrated_dbz(echo.get("dbz")) > _STRONG_DBZ)
        area_km2 = (
            sweep.range_m[echo.index[strong] % sweep.shape[1]]
            / 1000
            * np.radians(sweep.ray_step_deg)
            * sweep.spacing_km
        )
        lost_km2 = np.bincount(echo.classes[strong], area_km2 * censored[strong], len(EchoClass))
        lost_km2[EchoClass.PRECIPITATION] = 0
        return np.array(
            [np.count_nonzero(censored), np.count_nonzero(censored | (echo.classes > 0)), area_km2.sum(), *lost_km2]
        )

    def review(self, record: StepRecord, figures: Sequence[FloatArray]) -> tuple[StepRecord, list[str]]:
        n_censored, n_gates, strong_km2, *lost_km2 = np.sum(figures, axis=0).tolist()
        findings: dict[str, float | None] = {"censored_gates": int(n_censored), "echo_gates": int(n_gates)}
        warnings = []
        if sum(lost_km2) > max(_UNUSUAL_SHARE * strong_km2, _UNUSUAL_KM2):
            warnings.append(
                f"censor removed {sum(lost_km2) / strong_km2:.0%} of the echo above {_STRONG_DBZ:g} dBZ, mostly as "
                f"{EchoClass(int(np.argmax(lost_km2))).name.lower().replace('_', ' ')}; if it was raining, look at "
                "qcstage explain --plot, and check the radar's moments"
            )
        return record | {"findings": findings | record["findings"]}, warnings

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[float, float]:
        return 0.0, 0.0

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        findings = dict(record["findings"])
        lines = [
            f"{findings.pop('censored_gates'):.0f} of {findings.pop('echo_gates'):.0f} gates with an echo were removed."
        ]
        counts = {name.removesuffix("_gates"): count for name, count in findings.items() if count}
        kinds = [f"{count:.0f} as {_TITLES.get(kind, kind)}" for kind, count in counts.items()]
        lines += [f"Of these, {', '.join(kinds)}. The measured fields still hold them."] * bool(kinds)
        if "map" in record:
            n_volumes, day = record["evidence"]["n"], record["evidence"]["date"]
            lines.append(f"A map of clutter was used, from {n_volumes} dry volumes up to {day}.")
        return lines
