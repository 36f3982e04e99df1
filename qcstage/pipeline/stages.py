"""One volume's way through the stage, from a file and from a Radar alike: observe, choose, correct."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from qcstage.common.days import is_believable
from qcstage.errors import (
    AlreadyCorrectedError,
    FileError,
    NoEvidenceError,
    QcstageError,
    SourceFaultError,
    StepSkippedError,
    explained,
)
from qcstage.estimation.choice import choose
from qcstage.estimation.estimates import applied, close_day
from qcstage.estimation.history import history_of
from qcstage.estimation.store.database import StoreUnavailableError
from qcstage.estimation.store.ledger import Ledger, open_ledger
from qcstage.io.text.dates import format_time
from qcstage.io.text.series import read_series
from qcstage.io.writers.products import Correction
from qcstage.pipeline.correction import Plan, prepare
from qcstage.pipeline.provenance import InputRecord, Provenance, require_measured_fields
from qcstage.profile import Profile
from qcstage.registry import SOURCES
from qcstage.sources.base import VolumeContext, series_of, sources_of
from qcstage.sources.evidence import OBSERVED, Evidence
from qcstage.steps.record import StepRecord
from qcstage.volume.assumptions import FREEZING, SERIES_LEVEL, assumptions_of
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
    receipt: Evidence | None = None
    """Says that the volume was observed, and under which assumptions."""

    @property
    def records(self) -> list[Evidence]:
        """All that goes into the store."""
        return [*self.evidence, self.receipt] if self.receipt else self.evidence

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
    if scene.profile.needs_freezing_level and scene.freezing().source == "assumed":
        (level,) = stored_levels(scene.profile, [scene.volume.start_s])
        return scene.with_freezing(level) if level else scene
    return scene


def _series_warnings(profile: Profile) -> Iterator[str]:
    for _, path, column in series_of(profile):
        # A series that can't be read is reported by whatever needs it.
        with suppress(FileError):
            yield from filter(None, [read_series(profile.locate(path), column).warning])


def observe(scene: Scene) -> Observation:
    require_measured_fields(scene.volume)
    profile, time_s = scene.profile, scene.volume.start_s
    freezing = scene.freezing() if profile.needs_freezing_level else None
    warnings = [
        *scene.volume.warnings,
        *scene.site_warnings,
        *_series_warnings(profile),
        *filter(None, [scene.freezing_warning() if freezing else None]),
    ]
    context = VolumeContext(
        time_s, scene.radar, scene.overhead_dbz() if "wet_radome" in profile.steps or profile.table("pairing") else None
    )
    if not is_believable(time_s):
        fault = (
            f"the volume's time, {format_time(time_s)}, can't be right, so it is no evidence; check the radar's clock"
        )
        return Observation(
            context,
            [],
            dict.fromkeys(sources_of(profile), "the volume's time can't be right"),
            [*warnings, fault],
            freezing,
        )
    if freezing and freezing.source == "store":
        # That level counts only because this volume shows none, so evidence rests on the search too.
        scene.melting()
    evidence, notes, assumptions, used_freezing_level = list[Evidence](), {}, {}, False
    for name in sources_of(profile):
        reads: set[str] = set()
        found: list[Evidence] = []
        try:
            found.extend(_observe_with(name, scene.watching(reads)))
        except NoEvidenceError as reason:
            notes[name] = str(reason)
            warnings += [f"{name}: {reason}"] * isinstance(reason, SourceFaultError)
        except (QcstageError, MemoryError):
            raise
        except Exception as error:
            # A fault of ours in one source must not cost the product.
            found, notes[name] = [], str(explained(error))
            warnings.append(f"{name}: {notes[name]}")
        if reads or found:
            assumptions[name] = assumptions_of(reads, scene.volume, profile)
            extra = (
                {SERIES_LEVEL: freezing.level_m}
                if FREEZING in reads and freezing and _is_from_series(freezing, profile)
                else {}
            )
            evidence += [
                replace(each, data=each.data | extra, source=name, settings=json.dumps(assumptions[name]))
                for each in found
            ]
            used_freezing_level |= FREEZING in reads and bool(found)
    receipt = Evidence(time_s, "", {}, OBSERVED, json.dumps(assumptions))
    return Observation(context, evidence, notes, warnings, freezing, used_freezing_level, receipt)


def _observe_with(name: str, scene: Scene) -> Iterator[Evidence]:
    """The source is made anew from the scene's profile, so that the keys which it reads are noted."""
    source = SOURCES[name].load()(scene.profile, scene.profile.table(SOURCES[name].table))
    if lack := scene.fields.lack(*source.needs):
        raise NoEvidenceError(lack)
    yield from source.observe(scene)


def _is_from_series(level: FreezingLevel, profile: Profile) -> bool:
    return level.source == "profile" and not level.field and isinstance(profile.environment.freezing_level_m, str)


def plan(profile: Profile, observation: Observation, *, record: bool) -> Plan:
    """Chooses the numbers and records the evidence. A store that fails holds up no volume."""
    steps = None
    try:
        with open_ledger(profile, observation.records, writable=record) as ledger:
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
