"""One volume's way through the stages, from a file and from a Radar alike. The caller reads it, and writes it."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcstage.errors import AlreadyCorrectedError, StepSkippedError
from qcstage.io.writers.products import Correction
from qcstage.pipeline.choosing import Plan, choose_plan, stored_level, stored_maps
from qcstage.pipeline.correcting import correct
from qcstage.pipeline.describing import describe, for_writer
from qcstage.pipeline.observing import Observation, observe
from qcstage.pipeline.provenance import InputRecord, Provenance, require_measured_fields
from qcstage.profile import Profile
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.facts import settle_facts
from qcstage.volume.model import Volume


@dataclass(frozen=True)
class Options:
    redo: bool = False
    record: bool = True
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Output:
    """What is to be written."""

    correction: Correction
    provenance: Provenance


def calibrate(volume: Volume, profile: Profile, inputs: Sequence[InputRecord], options: Options) -> Output:
    check_uncorrected(volume, options)
    facts = settle_facts(volume, profile)
    analysis = analyse(facts, profile, stored_level(facts, profile))
    observation = observe(analysis, profile, stored_maps(facts, profile))
    plan = choose_plan(observation, profile, record=options.record)
    return carry_out(plan, analysis, profile, inputs, options)


def calibrate_by_plan(
    plan: Plan, volume: Volume, profile: Profile, inputs: Sequence[InputRecord], options: Options
) -> Output:
    """With numbers that were chosen before. Nothing is observed, and the store is not opened."""
    check_uncorrected(volume, options)
    facts = settle_facts(volume, profile)
    analysis = analyse(facts.under(plan.freezing) if plan.freezing else facts, profile)
    return carry_out(plan, analysis, profile, inputs, options)


def carry_out(
    plan: Plan, analysis: Analysis, profile: Profile, inputs: Sequence[InputRecord], options: Options
) -> Output:
    corrected = correct(analysis, plan, profile)
    provenance = describe(corrected, analysis, plan, profile, inputs)
    skipped = [f"{step['name']}: {step['reason']}" for step in provenance["steps"] if step["status"] == "skipped"]
    if skipped and options.strict:
        label = analysis.volume.label
        raise StepSkippedError(f"{label}: not written, as --strict allows no skipped step: {'; '.join(skipped)}")
    return Output(for_writer(corrected, provenance, analysis, profile), provenance)


def observe_only(volume: Volume, profile: Profile) -> Observation:
    """The stages up to the evidence, which the caller may record."""
    require_measured_fields(volume)
    facts = settle_facts(volume, profile)
    return observe(analyse(facts, profile, stored_level(facts, profile)), profile, stored_maps(facts, profile))


def check_uncorrected(volume: Volume, options: Options) -> None:
    require_measured_fields(volume)
    if volume.provenance is not None and not options.redo:
        raise AlreadyCorrectedError(
            f"{volume.label}: is already corrected by qcstage; use --redo to start from its measured fields"
        )
