"""The stage that analyses a volume: its echoes, its melting layer and its phase, found once for all who need them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import ranges_below_m
from qcstage.science.phase.propagation import UnfoldedPhase, delta_phidp_at_gates
from qcstage.volume.blockage import CLEAR_DB, SweepBlockage
from qcstage.volume.broken_moments import (
    broken_in_sweeps,
    broken_in_weak_echo,
    broken_moments,
    has_low_rhohv,
    is_sound_in,
    low_rhohv_doubt,
)
from qcstage.volume.echo import Echo, read_echo, shifted
from qcstage.volume.echo_class import classified, unclassified
from qcstage.volume.facts import Facts
from qcstage.volume.freezing import FreezingLevel, contradiction
from qcstage.volume.melting_layer import Melting, find_melting, level_in_volume, melting_layer_table
from qcstage.volume.model import Sweep, Volume
from qcstage.volume.moments import Role
from qcstage.volume.overhead import is_wet, rain_overhead_dbz
from qcstage.volume.phase import Phase, SweepPhase, candidates, says_radians, survey_phase, system_phase_doubt, unfolded
from qcstage.volume.plan import Offsets, Prior
from qcstage.volume.stretches import Stretches, sample_stretches


@dataclass(frozen=True, eq=False)
class AnalysedSweep:
    """Each array has one value for each gate of the echo."""

    sweep: Sweep
    echo: Echo
    """As measured. All below was found with the known offsets taken out."""
    weather: BoolArray
    """The part of the precipitation that is strong and pure enough to measure by, and has a smooth phase if any."""
    liquid: BoolArray
    """Below the freezing level."""
    below_melting_layer: BoolArray
    """With the whole beam."""
    delta_phidp_deg: FloatArray | None = None
    """The two-way propagation phase, or None if the sweep has no phase."""
    knots: UnfoldedPhase | None = None
    """None also in a dry volume."""
    blockage: SweepBlockage | None = None
    """Set in the sweeps that sources get, if it is known. The echo's Z and ZDR are then corrected for it."""

    def behind(self, blockage: SweepBlockage) -> "AnalysedSweep":
        if not (blockage.steps.size or blockage.zdr_bias_db.any()):
            return self
        gates = self.echo.gates()
        echo = self.echo.plus(blockage.loss_at(gates), -gates.per_gate(blockage.zdr_bias_db))
        return replace(self, echo=echo, blockage=blockage)

    def clear_weather(self) -> BoolArray:
        """The weather that no known obstacle weakens by much."""
        if self.blockage is None:
            return self.weather
        return np.asarray(self.weather & (self.blockage.loss_at(self.echo.gates()) <= CLEAR_DB))


@dataclass(frozen=True, eq=False)
class Analysis(Facts):
    """The facts, and what was found in the volume. The freezing level is now the one that counts."""

    prior: Prior
    sweeps: tuple[AnalysedSweep, ...]
    stretches: Stretches
    """They may still hold a broken moment, so that it can be monitored."""
    broken: Mapping[Role, str]
    """What is wrong with each broken moment. All but Z have lost their role."""
    sweep_faults: Sequence[str]
    """What is broken in some sweeps only. Their echoes lack that moment."""
    melting: Melting
    phase: Phase | None
    why_no_phase: str | None
    layer_bottom_m: float
    """Of the melting layer, above sea level. It may follow from an assumed level."""
    overhead_dbz: float | None
    """The calibrated Z of the rain at the site."""
    is_wet: bool

    def calibrated_dbz(self, measured_dbz: FloatArray) -> FloatArray:
        """For a threshold on Z. A source of the Z offset must not choose by it the gates whose Z it measures."""
        return shifted(measured_dbz, -self.prior.offsets.z_db)

    @property
    def why_no_evidence(self) -> str | None:
        """Why nothing may be learned from this volume."""
        return _why_no_evidence(self.volume, self.broken)

    @property
    def faults(self) -> list[str]:
        """What is wrong with the radar in this volume."""
        marked = f"the radar marks its volume as faulty: {self.volume.malfunction}"
        broken = (fault.removeprefix("its ") for fault in self.broken.values())
        return [*[marked] * bool(self.volume.malfunction), *broken, *self.sweep_faults]

    def require_phase(self) -> Phase:
        if self.phase is None:
            raise NoEvidenceError(self.why_no_phase)
        return self.phase

    def rain_top_m(self) -> float:
        """The height that the top of the beam must stay below in pure rain. Raises ``NoEvidenceError`` if unknown."""
        if self.freezing.source == "assumed":
            raise NoEvidenceError(
                "the freezing level is only assumed, so rain can't be told from snow; set environment.freezing_level_m"
            )
        if self.freezing.all_snow:
            raise NoEvidenceError("the precipitation is snow down to the radar, at an unknown temperature")
        return self.layer_bottom_m


def analyse(facts: Facts, profile: Profile, prior: Prior) -> Analysis:
    """Every threshold on Z and ZDR sees them with the prior's offsets taken out."""
    sweeps, offsets = facts.volume.sweeps, prior.offsets
    measured, echoes, sample = _read(facts, sweeps, profile, offsets)
    broken, in_part = _broken_throughout(facts, sample, echoes)
    if broken:
        facts = _without(facts, broken)
    # Gates that had only a ZDR are no echo any more.
    if "zdr" in broken:
        measured, echoes, sample = _read(facts, sweeps, profile, offsets)
    dropped = broken.keys() - {"dbz"}
    in_sweeps = broken_in_sweeps(facts.fields, sample.without(dropped), echoes)
    for number, (sweep, echo) in enumerate(zip(sweeps, echoes, strict=True)):
        in_sweeps[number] = in_part[number] | _in_weak_echo(facts, sweep, echo, profile) | in_sweeps[number]
    unused = [dropped | own.keys() for own in in_sweeps]
    measured, echoes = (list(map(Echo.without, each, unused)) for each in (measured, echoes))
    has_z = not facts.fields.lack("dbz") and "dbz" not in broken
    echoes = classified(facts, echoes, sample.coding, prior) if has_z else list(map(unclassified, echoes))
    measured = [
        replace(own, flags=echo.flags, classes=echo.classes, mapped=echo.mapped)
        for own, echo in zip(measured, echoes, strict=True)
    ]
    sweep_faults = _of_sweeps(sweeps, in_sweeps)
    is_sound = not _why_no_evidence(facts.volume, broken)
    melting = find_melting(facts, echoes, profile) if profile.seeks_melting_layer and is_sound else Melting()
    shown = level_in_volume(melting, facts.volume)
    level = _level_that_counts(facts, prior, shown)
    doubt = contradiction(level, shown, melting_layer_table(profile).max_difference_m)
    bottom_m = level.level_m - profile.environment.melting_depth_m if level.bottom_m is None else level.bottom_m
    try:
        (phase, surveys), why_no_phase = survey_phase(facts.under(level), echoes, profile.phase), None
    except NoEvidenceError as reason:
        phase, surveys, why_no_phase = None, [None] * len(sweeps), str(reason)
    overhead_dbz = rain_overhead_dbz(facts, echoes, profile.environment.overhead_km) if is_sound else None
    # They are copies, and the rest of the analysis is what takes the most memory.
    del echoes

    def of_sweep(item: tuple[Sweep, Echo, SweepPhase | None]) -> AnalysedSweep:
        sweep, echo, survey = item
        # The phase's work is done, and it would take a fifth of the echo's memory.
        echo = echo.without({"phidp"})
        liquid = level.liquid(sweep, echo.gates())
        below = liquid & _beam_below(sweep, echo, bottom_m, facts.half_beam_deg)
        if phase is None or survey is None:
            return AnalysedSweep(sweep, echo, candidates(echo.plus(-offsets.z_db, 0.0), profile.phase), liquid, below)
        weather = survey.weather.chosen
        if (knots := unfolded(sweep, survey, phase, profile.phase)) is None:
            return AnalysedSweep(sweep, echo, weather, liquid, below, np.zeros(weather.size, np.float32))
        rise_deg = delta_phidp_at_gates(echo.gates(weather), survey.weather.implied_deg, liquid[weather], knots)
        return AnalysedSweep(sweep, echo, weather, liquid, below, echo.gates().carry(weather, rise_deg), knots)

    settled = {member.name: getattr(facts, member.name) for member in fields(Facts)}
    settled["freezing"] = level
    settled["warnings"] += (doubt,) if doubt and profile.needs_freezing_level else ()
    settled["warnings"] += tuple(filter(None, [low_rhohv_doubt(facts.fields, sample), system_phase_doubt(phase)]))
    settled["warnings"] += tuple(f"{fault}, so it is not used there; check that field" for fault in sweep_faults)
    return Analysis(
        **settled,
        sweep_faults=sweep_faults,
        prior=prior,
        stretches=sample,
        broken=broken,
        sweeps=tuple(in_threads(of_sweep, zip(sweeps, measured, surveys, strict=True))),
        melting=melting,
        phase=phase,
        why_no_phase=why_no_phase,
        layer_bottom_m=bottom_m,
        overhead_dbz=overhead_dbz,
        is_wet=is_wet(overhead_dbz, profile),
    )


def _broken_throughout(
    facts: Facts, sample: Stretches, echoes: Sequence[Echo]
) -> tuple[dict[Role, str], list[dict[Role, str]]]:
    """Also, for each sweep, the moments that are broken in the volume as a whole and sound in another of its sweeps."""
    broken, in_part = broken_moments(facts.fields, sample), [dict[Role, str]() for _ in echoes]
    for role in list(broken):
        is_sound = [is_sound_in(facts.fields, sample.of_sweep(number), role) for number in range(len(echoes))]
        if any(is_sound) and not all(is_sound):
            fault = broken.pop(role)
            for own, echo, keeps in zip(in_part, echoes, is_sound, strict=True):
                own |= {role: fault} if role in echo.values and not keeps else {}
    return broken, in_part


def _in_weak_echo(facts: Facts, sweep: Sweep, echo: Echo, profile: Profile) -> dict[Role, str]:
    if facts.fields.lack("rhohv", "zdr", "phidp") or not has_low_rhohv(echo):
        return {}
    weak = sample_stretches([sweep], [echo], profile.phase, says_radians=says_radians(facts), least_dbz=-np.inf)
    return broken_in_weak_echo(facts.fields, weak)


def screened(facts: Facts, profile: Profile, sweeps: Sequence[Sweep]) -> tuple[Facts, Mapping[Role, str]]:
    """Without the moments that some sweeps show to be broken, for a volume that is not analysed."""
    broken = broken_moments(facts.fields, _read(facts, sweeps, profile, Offsets())[2])
    return _without(facts, broken), broken


def _read(
    facts: Facts, sweeps: Sequence[Sweep], profile: Profile, offsets: Offsets
) -> tuple[list[Echo], list[Echo], Stretches]:
    """The echoes as measured, the same without the offsets, and a sample of those."""
    measured = in_threads(lambda sweep: read_echo(sweep, facts.fields, facts.radar.gas_db_per_km), sweeps)
    echoes = [echo.plus(-offsets.z_db, -offsets.zdr_db) for echo in measured]
    return measured, echoes, sample_stretches(sweeps, echoes, profile.phase, says_radians=says_radians(facts))


def _without(facts: Facts, broken: Mapping[Role, str]) -> Facts:
    """Z keeps its role, since there is no echo without it."""
    warnings = [
        f"there is widespread echo, but {fault}, so "
        + (
            "this volume is no evidence; check that field, or name another as fields.dbz"
            if role == "dbz"
            else f"that field is not used; check it, and name another as fields.{role} or set that to false"
        )
        for role, fault in broken.items()
    ]
    reasons: dict[Role, str] = {
        role: f"the volume has echo, but {fault}" for role, fault in broken.items() if role != "dbz"
    }
    return replace(facts, fields=facts.fields.without(reasons), warnings=(*facts.warnings, *warnings))


def _why_no_evidence(volume: Volume, broken: Mapping[Role, str]) -> str | None:
    if volume.malfunction:
        return "the radar marks this volume as faulty"
    return "the volume's Z is unusable" if "dbz" in broken else None


def _of_sweeps(sweeps: Sequence[Sweep], in_sweeps: Sequence[Mapping[Role, str]]) -> list[str]:
    """One sentence for each moment that is broken in some sweeps."""
    sentences = []
    for role in dict.fromkeys(role for own in in_sweeps for role in own):
        faults = {
            f"{sweep.median_elevation_deg:.1f}° (sweep {number})": own[role]
            for number, (sweep, own) in enumerate(zip(sweeps, in_sweeps, strict=True), 1)
            if role in own
        }
        sentences.append(
            f"at an elevation of {', '.join(faults)}, the volume has echo, but {next(iter(faults.values()))}"
        )
    return sentences


def _level_that_counts(facts: Facts, prior: Prior, shown: FreezingLevel | None) -> FreezingLevel:
    if prior.settled_level:
        return facts.under(prior.settled_level).freezing
    return (shown or prior.stored_level or facts.freezing) if facts.freezing.source == "assumed" else facts.freezing


def _beam_below(sweep: Sweep, echo: Echo, height_m: float, half_beam_deg: float) -> BoolArray:
    _, far_m = ranges_below_m(height_m - sweep.altitude_m, 90 - np.abs(90 - sweep.elevation_deg) + half_beam_deg)
    return echo.gates().nearer_than(np.searchsorted(sweep.range_m, far_m))
