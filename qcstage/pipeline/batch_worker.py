"""A worker's visit to one of many volumes: it observes the volume and, if its numbers are known, corrects it too."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, cast

from qcstage.common.release import release
from qcstage.common.workers import Workers, attempt
from qcstage.errors import QcstageError
from qcstage.estimation.choice import prior_reads_store, reads_store
from qcstage.estimation.thumbnails import Thumbnail
from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Group, Part, read_part
from qcstage.io.readers.formats import open_volume
from qcstage.io.writers.atomic import make_folder
from qcstage.io.writers.products import in_memory
from qcstage.pipeline.files import checksums, recorded_provenance, to_file
from qcstage.pipeline.observation import Observation
from qcstage.pipeline.paths import Destination
from qcstage.pipeline.prior import level_in_store, load_priors, prior_without_store
from qcstage.pipeline.provenance import InputRecord, Provenance
from qcstage.pipeline.routes import Options, PlannedRoute, Route, choose_without_store, plan_of, remarks_on
from qcstage.pipeline.stages import Run, run_stages
from qcstage.pipeline.thumbnail import thumbnails_of
from qcstage.profile import Profile
from qcstage.sources.base import VolumeContext
from qcstage.volume.analysis import Analysis
from qcstage.volume.facts import Facts, radar_facts
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.plan import MAPS_DIGEST, Offsets, Plan, Prior, StepRecord, handed_values


@dataclass(frozen=True)
class Outcome:
    source: Path
    status: Literal["written", "current", "failed"]
    messages: Sequence[str] = ()
    """The error, or else warnings."""
    output: Path | None = None
    steps: Sequence[StepRecord] = ()
    remarks: dict[str, Any] = field(default_factory=dict)
    """For the store, as is the picture. An output that is current has no new picture."""
    thumbnails: Sequence[Thumbnail] = ()


@dataclass(frozen=True)
class Request:
    group: Group
    part: Part | None = None
    """If its header was read. Requests that have it must come in the order of time."""
    store_failed: bool = False
    """Then it is only observed, so that its provenance can later tell of that."""
    prior: Prior | None = None
    """None if it rests on the profile alone. Workers never open the store."""
    stored_level: FreezingLevel | None = None
    level_is_final: bool = False
    """Whether the store has the melting layers of all earlier volumes."""

    def __str__(self) -> str:
        return str(self.group)


@dataclass(frozen=True)
class Visit:
    part: Part
    observation: Observation
    awaits_level: bool = False
    """It shows no melting layer, and an earlier volume may yet give it one."""
    outcome: Outcome | None = None
    """None while other volumes can still change its numbers."""


def needs_survey(profile: Profile) -> bool:
    return profile.input.join_parts or prior_reads_store(profile)


def survey(files: Sequence[Path], profile: Profile, workers: Workers) -> tuple[dict[Group, Part], list[Outcome]]:
    """From the headers: the volumes in the order of time, each with its first part, and the unreadable files."""
    found = dict(workers.map(read_part, files))
    parts = {path: each for path, each in found.items() if isinstance(each, Part)}
    groups = group_parts(parts.values()) if profile.input.join_parts else [Group((path,)) for path in parts]
    failed = [Outcome(path, "failed", [str(each)]) for path, each in found.items() if path not in parts]
    groups.sort(key=lambda each: (parts[each.paths[0]].start_s, each.paths))
    return {group: parts[group.paths[0]] for group in groups}, failed


def visit_all(
    requests: Iterable[Request],
    profile: Profile,
    destination: Destination | None,
    workers: Workers,
    flush: Callable[[], object],
) -> Iterator[tuple[Group, Visit | QcstageError]]:
    """Each volume comes once, in any order. The caller records its evidence, and ``flush`` writes that to the store.

    Where the prior rests on the store, a day starts when the day before is stored, and every request needs its part.
    """
    if not prior_reads_store(profile):
        yield from _visit_together(requests, profile, destination, workers, flush)
        return
    for _, group in groupby(requests, key=lambda each: profile.apply.calendar.day_of(cast(Part, each.part).start_s)):
        flush()
        day = list(group)
        if not day[-1].store_failed:
            priors = load_priors(profile, [context_of(cast(Part, request.part), profile) for request in day])
            day = [replace(request, prior=prior) for request, prior in zip(day, priors, strict=True)]
        yield from _visit_together(day, profile, destination, workers, flush)


def context_of(part: Part, profile: Profile) -> VolumeContext:
    return VolumeContext(part.start_s, radar_facts(profile, part.instrument), None, part.site, part.angles_deg)


def _visit_together(
    requests: Iterable[Request],
    profile: Profile,
    destination: Destination | None,
    workers: Workers,
    flush: Callable[[], object],
) -> Iterator[tuple[Group, Visit | QcstageError]]:
    """A volume that shows no melting layer waits until all earlier layers are stored, so the order cannot matter."""
    work, waiting, under_way = partial(_visit, profile, destination), list[tuple[Request, Visit]](), set[Group]()
    is_given = isinstance(profile.environment.freezing_level_m, int | float | list)
    needs_store = bool(profile.store_path) and profile.needs_freezing_level and not is_given

    def with_level(request: Request, start_s: float) -> Request:
        flush()
        return replace(request, stored_level=level_in_store(profile, start_s), level_is_final=True)

    def handed_out(request: Request) -> Request:
        under_way.add(request.group)
        if needs_store and request.part and len(under_way) == 1:
            return with_level(request, request.part.start_s)
        return replace(request, level_is_final=not needs_store)

    for request, visit in workers.map(work, map(handed_out, requests)):
        under_way.remove(request.group)
        if isinstance(visit, Visit) and visit.awaits_level:
            waiting.append((request, visit))
        else:
            yield request.group, visit
    again = [with_level(request, visit.observation.context.time_s) for request, visit in waiting]
    yield from ((each.group, visit) for each, (_, visit) in zip(again, waiting, strict=True) if not each.stored_level)
    yield from ((each.group, visit) for each, visit in workers.map(work, [each for each in again if each.stored_level]))


class _VisitRoute(Route):
    """It keeps the evidence for the process that has the store. With an ``output``, it goes on to correct."""

    def __init__(self, profile: Profile, request: Request, options: Options, output: Path | None) -> None:
        super().__init__(profile, options)
        self._request, self._output = request, output
        self.inputs = checksums(request.group.paths) if output else []
        self.observation: Observation | None = None
        self.awaits_level = False
        self.current: Outcome | None = None

    def load_prior(self, facts: Facts) -> Prior:
        prior = self._request.prior or prior_without_store(facts, self.profile)
        return replace(prior, stored_level=self._request.stored_level)

    def observe(self, analysis: Analysis) -> Observation | None:
        self.awaits_level = analysis.freezing.source == "assumed" and not self._request.level_is_final
        self.observation = super().observe(analysis)
        return self.observation

    def choose(self, observation: Observation | None, prior: Prior) -> Plan | None:
        if self.awaits_level or not (observation and self._output):
            return None
        plan = plan_of(observation, choose_without_store(observation, self.profile, prior.steps))
        self.current = _if_current(Job(self._request.group, self._output, plan), self.profile, self.inputs)
        if self.current:
            return None
        make_folder(self._output.parent)
        return plan


def _visit(profile: Profile, destination: Destination | None, request: Request) -> Visit:
    paths = request.group.paths
    with open_volume(paths) as opened:
        volume = replace(opened.volume, warnings=[*request.group.warnings, *opened.volume.warnings])
        part, output = Part.of(paths[0], opened), None
        if destination and _has_its_numbers(request, profile):
            output = destination.output_of(part.path, part.is_cfradial)
        # `observe` also takes a corrected volume, and sees it as it was measured.
        route = _VisitRoute(profile, request, Options(redo=destination is None), output)

        def outcome_of_run(_: Request) -> Outcome | None:
            run = run_stages(volume, route, to_file(opened, output, profile) if output else in_memory, route.inputs)
            return _written(paths[0], output, run, profile) if run.corrected else route.current

        result = attempt(outcome_of_run, request)
    if route.observation is None:
        raise cast(QcstageError, result)
    # The evidence counts even if the output can't be written.
    return Visit(part, route.observation, route.awaits_level, outcome_of(request.group, result) if result else None)


def _has_its_numbers(request: Request, profile: Profile) -> bool:
    """Whether the prior and the volume's own evidence are all that its steps need."""
    unsettled = set(profile.steps) - {step["name"] for step in (request.prior.steps if request.prior else ())}
    return not request.store_failed and not (
        profile.store.path and any(reads_store(profile, step) for step in unsettled)
    )


@dataclass(frozen=True)
class Job:
    """A volume whose numbers are chosen."""

    group: Group
    output: Path
    plan: Plan
    lacks_store: bool = False
    """Then its numbers are no reason to replace an output that is otherwise current."""

    def __str__(self) -> str:
        return str(self.group)


def outcome_of(group: Group, result: Outcome | QcstageError) -> Outcome:
    return Outcome(group.paths[0], "failed", [str(result)]) if isinstance(result, QcstageError) else result


def correct_job(profile: Profile, job: Job) -> Outcome:
    if current := _if_current(job, profile, inputs := checksums(job.group.paths)):
        return current
    make_folder(job.output.parent)
    with open_volume(job.group.paths) as opened:
        run = run_stages(opened.volume, PlannedRoute(profile, job.plan), to_file(opened, job.output, profile), inputs)
    return _written(job.group.paths[0], job.output, run, profile)


def _written(source: Path, output: Path | None, run: Run, profile: Profile) -> Outcome:
    provenance, time_s = run.provenance, run.analysis.volume.start_s
    thumbnails = thumbnails_of(run.corrected, time_s) if run.corrected and profile.store_path else []
    return Outcome(
        source, "written", provenance["warnings"], output, provenance["steps"], remarks_on(provenance), thumbnails
    )


def _if_current(job: Job, profile: Profile, inputs: Sequence[InputRecord]) -> Outcome | None:
    """An output is current if it has the same input, profile and release, and the same numbers."""
    with suppress(KeyError, TypeError):
        if (
            (before := recorded_provenance(job.output))
            and before["profile_sha256"] == profile.sha256
            and release().items() <= before["versions"].items()
            and (job.lacks_store or _same_numbers(before, job.plan))
            and [file["sha256"] for file in before["inputs"]] == [file["sha256"] for file in inputs]
        ):
            return Outcome(job.group.paths[0], "current", (), job.output, before["steps"], remarks_on(before))
    return None


def _same_numbers(before: Provenance, plan: Plan) -> bool:
    return _same_prior(before, plan.prior) and all(map(_same_choice, before["steps"], plan.steps))


def _same_prior(before: Provenance, prior: Prior) -> bool:
    level, recorded = prior.settled_level or prior.stored_level, before["freezing_level"]
    # What the volume itself shows follows from the input, the profile and the offsets.
    same_level = (
        not recorded or recorded["source"] == "volume" or before["freezing_level_m"] == (level and level.level_m)
    )
    return same_level and Offsets(**before["analysis_offsets"]) == prior.offsets


def _same_choice(before: StepRecord, planned: StepRecord) -> bool:
    if len(before["passed_over"]) != len(planned["passed_over"]):
        return False
    # A step that had its numbers may still have been skipped, for lack of a field.
    return before["status"] == "skipped" or (
        before["evidence"].get(MAPS_DIGEST) == planned["evidence"].get(MAPS_DIGEST)
        and planned["values"].items() <= handed_values(before["values"]).items()
    )
