"""One volume's way through the stage, from a file and from a Radar alike: observe, choose, correct."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from qcstage.errors import AlreadyCorrectedError, NoEvidenceError, QcstageError, StepSkippedError, explained
from qcstage.estimation.choice import choose
from qcstage.estimation.estimates import applied, close_day
from qcstage.estimation.history import history_of
from qcstage.estimation.store.database import StoreUnavailableError
from qcstage.estimation.store.ledger import Ledger, open_ledger
from qcstage.io.writers.products import Correction
from qcstage.pipeline.correction import Plan, prepare
from qcstage.pipeline.provenance import InputRecord, Provenance, require_measured_fields
from qcstage.profile import Profile
from qcstage.sources.base import VolumeContext, sources_of
from qcstage.sources.evidence import Evidence
from qcstage.steps.record import StepRecord
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Volume
from qcstage.volume.scene import Scene

if TYPE_CHECKING:
    from qcstage.sources.melting_layer import MeltingLayer


@dataclass(frozen=True)
class Options:
    redo: bool = False
    record: bool = True
    strict: bool = False


@dataclass(frozen=True)
class Observation:
    """Small enough to send from a worker to the process that has the store."""

    context: VolumeContext
    evidence: list[Evidence]
    notes: dict[str, str]
    """By source, why the volume gave it nothing."""
    warnings: list[str]
    freezing: FreezingLevel | None = None
    """None if nothing in the profile needs it."""
    used_freezing_level: bool = False
    """Whether any evidence rests on it."""

    @property
    def lacks_freezing_level(self) -> bool:
        return self.freezing is not None and self.freezing.source == "assumed"

    def plan(self, steps: list[StepRecord], warnings: Sequence[str] = ()) -> Plan:
        return Plan(steps, [*self.warnings, *warnings], self.freezing, self.used_freezing_level)


def stored_levels(profile: Profile, times_s: Sequence[float]) -> list[FreezingLevel | None]:
    """For each time, the latest melting layer in the store that is recent enough."""
    # A store that fails is reported when the estimates are chosen.
    with suppress(StoreUnavailableError), open_ledger(profile, writable=False) as ledger:
        history = history_of(profile, ledger)
        if source := cast("MeltingLayer | None", history.sources.get("melting_layer")):
            return [source.latest(history, time_s) for time_s in times_s]
    return [None] * len(times_s)


def with_stored_level(scene: Scene) -> Scene:
    """The scene under the store's melting layer, if it has no freezing level of its own."""
    if scene.profile.needs_freezing_level and scene.freezing.source == "assumed":
        (level,) = stored_levels(scene.profile, [scene.volume.start_s])
        return scene.with_freezing(level) if level else scene
    return scene


def observe(scene: Scene) -> Observation:
    require_measured_fields(scene.volume)
    evidence, notes, warnings, used_freezing_level = [], {}, [], False
    for name, source in sources_of(scene.profile).items():
        try:
            if lack := scene.fields.lack(*source.needs):
                raise NoEvidenceError(lack)
            found = [replace(each, source=name, settings=source.settings) for each in source.observe(scene)]
            evidence += found
            used_freezing_level |= source.rests_on_freezing_level(found)
        except NoEvidenceError as reason:
            notes[name] = str(reason)
        except QcstageError:
            raise
        except Exception as error:
            # A fault of ours in one monitor must not cost the product.
            notes[name] = str(explained(error))
            warnings.append(f"{name}: {notes[name]}")
    overhead = scene.overhead_dbz if "wet_radome" in scene.profile.steps else None
    freezing = scene.freezing if scene.profile.needs_freezing_level else None
    if freezing and (warning := scene.freezing_warning()):
        warnings.append(warning)
    return Observation(
        VolumeContext(scene.volume.start_s, scene.radar, overhead),
        evidence,
        notes,
        warnings,
        freezing,
        used_freezing_level,
    )


def plan(profile: Profile, observation: Observation, *, record: bool) -> Plan:
    """Chooses the numbers and records the evidence. A store that fails holds up no volume."""
    steps = None
    try:
        with open_ledger(profile, observation.evidence, writable=record) as ledger:
            history = history_of(profile, ledger)
            steps = choose(history, observation.context, observation.notes)
            if record:
                close_day(history, history.calendar.day_of(observation.context.time_s) - 1)
            ledger.commit([applied(observation.context.time_s, steps)])
        return observation.plan(steps)
    except StoreUnavailableError as error:
        if steps is None:
            notes = dict.fromkeys(sources_of(profile), "the store can't be used")
            steps = choose_without_store(profile, replace(observation, notes=notes))
        return observation.plan(steps, [str(error)])


def choose_without_store(profile: Profile, observation: Observation) -> list[StepRecord]:
    return choose(history_of(profile, Ledger(None, observation.evidence)), observation.context, observation.notes)


def correct(
    volume: Volume, profile: Profile, inputs: Sequence[InputRecord], options: Options, planned: Plan | None = None
) -> tuple[Correction, Provenance]:
    """With a plan, nothing is observed and the store is not opened."""
    check_uncorrected(volume, options)
    scene = Scene(volume, profile)
    planned = planned or plan(profile, observe(with_stored_level(scene)), record=options.record)
    correction, provenance = prepare(scene, planned, inputs)
    skipped = [f"{step['name']}: {step['reason']}" for step in provenance["steps"] if step["status"] == "skipped"]
    if skipped and options.strict:
        raise StepSkippedError(f"{volume.label}: not written, as --strict allows no skipped step: {'; '.join(skipped)}")
    return correction, provenance


def check_uncorrected(volume: Volume, options: Options) -> None:
    require_measured_fields(volume)
    if volume.provenance is not None and not options.redo:
        raise AlreadyCorrectedError(
            f"{volume.label}: is already corrected by qcstage; use --redo to start from its measured fields"
        )
