"""A worker's visit to one of many volumes: it observes the volume and, if its numbers are known, corrects it too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, cast

from qcstage.common.release import release
from qcstage.common.workers import Workers, attempt
from qcstage.errors import QcstageError
from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Group, Part, read_part
from qcstage.io.readers.formats import OpenVolume, open_volume
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline import stages
from qcstage.pipeline.choosing import Plan, choose_without_store, level_in_store, maps_in_store, plan_of
from qcstage.pipeline.files import apply_file, checksums, recorded_provenance, write_output
from qcstage.pipeline.observing import Observation, observe
from qcstage.pipeline.paths import Destination
from qcstage.pipeline.provenance import require_measured_fields
from qcstage.profile import Profile
from qcstage.sources.base import VolumeContext
from qcstage.steps.record import StepRecord, handed_values
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.facts import radar_facts, settle_facts
from qcstage.volume.freezing import FreezingLevel


@dataclass(frozen=True)
class Outcome:
    source: Path
    status: Literal["written", "current", "failed"]
    messages: Sequence[str] = ()
    """The error, or else warnings."""
    output: Path | None = None
    steps: Sequence[StepRecord] = ()


@dataclass(frozen=True)
class Request:
    group: Group
    settled: Sequence[StepRecord] | None = None
    """The steps whose numbers come from the store. None while other volumes can still change them."""
    part: Part | None = None
    """If its header was read. Requests that have it must come in the order of time."""
    stored_level: FreezingLevel | None = None
    level_is_final: bool = False
    """Whether the store has the melting layers of all earlier volumes."""
    maps: Mapping[str, Any] | None = None
    """Of the blockage that is known before its day."""

    def __str__(self) -> str:
        return str(self.group)


@dataclass(frozen=True)
class Visit:
    part: Part
    observation: Observation
    awaits_level: bool = False
    """It shows no melting layer, and an earlier volume may yet give it one."""
    plan: Plan | None = None
    outcome: Outcome | None = None


def needs_survey(profile: Profile) -> bool:
    return profile.input.join_parts or bool(profile.table("blockage"))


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

    With blockage, a day starts when the day before is stored, and every request needs its part.
    """
    if not profile.table("blockage"):
        yield from _visit_together(requests, profile, destination, workers, flush)
        return
    known: dict[object, Mapping[str, Any]] = {}

    def with_maps(request: Request) -> Request:
        context = context_of(cast(Part, request.part), profile)
        alike = context.site, sum(each.time_s <= context.time_s for each in profile.resets)
        if repr(alike) not in known:
            known[repr(alike)] = maps_in_store(profile, context)
        return replace(request, maps=known[repr(alike)])

    for _, day in groupby(requests, key=lambda each: profile.apply.calendar.day_of(cast(Part, each.part).start_s)):
        flush()
        known.clear()
        yield from _visit_together(map(with_maps, day), profile, destination, workers, flush)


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


def _visit(profile: Profile, destination: Destination | None, request: Request) -> Visit:
    with open_volume(request.group.paths) as opened:
        volume = replace(opened.volume, warnings=[*request.group.warnings, *opened.volume.warnings])
        require_measured_fields(volume)
        if destination:
            stages.check_uncorrected(volume, stages.Options())
        analysis = analyse(settle_facts(volume, profile), profile, request.stored_level)
        observation, part = observe(analysis, profile, request.maps), Part.of(request.group.paths[0], opened)
        awaits_level = analysis.freezing.source == "assumed" and not request.level_is_final
        if awaits_level or destination is None or request.settled is None:
            return Visit(part, observation, awaits_level)
        plan = plan_of(observation, choose_without_store(observation, profile, request.settled))
        job = Job(request.group, destination.output_of(part.path, part.is_cfradial), plan)
        # The evidence counts even if the output can't be written.
        outcome = attempt(partial(correct_job, profile, analysed=(opened, analysis)), job)
        return Visit(part, observation, False, plan, outcome_of(job, outcome))


@dataclass(frozen=True)
class Job:
    """A volume whose numbers are chosen."""

    group: Group
    output: Path
    plan: Plan

    def __str__(self) -> str:
        return str(self.group)


def outcome_of(job: Job, result: Outcome | QcstageError) -> Outcome:
    return Outcome(job.group.paths[0], "failed", [str(result)]) if isinstance(result, QcstageError) else result


def correct_job(profile: Profile, job: Job, analysed: tuple[OpenVolume, Analysis] | None = None) -> Outcome:
    """Without ``analysed``, the volume is read again."""
    paths, options = job.group.paths, stages.Options()
    with suppress(KeyError, TypeError):
        if _is_current(job, profile):
            return Outcome(paths[0], "current", output=job.output)
    make_folder(job.output.parent)
    if analysed is None:
        provenance = apply_file(paths, job.output, profile, options, job.plan)
    else:
        output = stages.carry_out(job.plan, analysed[1], profile, checksums(paths), options)
        write_output(analysed[0], output.correction, job.output)
        provenance = output.provenance
    return Outcome(paths[0], "written", provenance["warnings"], job.output)


def _is_current(job: Job, profile: Profile) -> bool:
    """The same input, profile and release, and the same numbers from the store and the series."""
    if (before := recorded_provenance(job.output)) is None:
        return False
    return (
        before["profile_sha256"] == profile.sha256
        and release().items() <= before["versions"].items()
        and before["freezing_level_m"] in (None, job.plan.freezing and job.plan.freezing.level_m)
        and all(map(_same_choice, before["steps"], job.plan.steps))
        and [each["sha256"] for each in before["inputs"]] == [each["sha256"] for each in checksums(job.group.paths)]
    )


def _same_choice(before: StepRecord, planned: StepRecord) -> bool:
    # A step that had its numbers may still have been skipped, for lack of a field.
    same_source = len(before["passed_over"]) == len(planned["passed_over"])
    same_maps = len({each.get("evidence", {}).get("maps_sha256") for each in (before, planned)}) == 1
    return (
        same_source
        and same_maps
        and ("values" not in before or planned["values"].items() <= handed_values(before["values"]).items())
    )
