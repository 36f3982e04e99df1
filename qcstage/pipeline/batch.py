"""Many volumes. All are observed before any is corrected, so their order can't matter."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from qcstage.errors import ProfileError, QcstageError
from qcstage.estimation.choice import choose
from qcstage.estimation.estimates import applied
from qcstage.estimation.history import history_of
from qcstage.estimation.store.database import StoreUnavailableError
from qcstage.estimation.store.ledger import open_ledger
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline import stages
from qcstage.pipeline.correction import Plan
from qcstage.pipeline.files import apply_file, checksums, recorded_provenance
from qcstage.pipeline.grouping import HINT, Group, look_like_parts
from qcstage.pipeline.naming import output_name
from qcstage.pipeline.observing import Recorder, Seen, expand, observe_files
from qcstage.pipeline.provenance import Provenance
from qcstage.pipeline.workers import Result, Workers
from qcstage.profile import Profile
from qcstage.steps.record import StepRecord, handed_values
from qcstage.version import __version__


@dataclass(frozen=True)
class Outcome:
    source: Path
    status: Literal["written", "current", "failed"]
    messages: Sequence[str] = ()
    """The error, or else warnings."""
    output: Path | None = None
    steps: Sequence[StepRecord] = ()


@dataclass(frozen=True)
class _Job:
    source: Group
    output: Path
    plan: Plan

    def __str__(self) -> str:
        return str(self.source)


class Batch:
    def __init__(self, profile: Profile, paths: Sequence[Path], folder: Path) -> None:
        self._profile, self._folder = profile, folder.absolute()
        self.files = sorted(
            path.absolute() for path in expand(paths, but=folder.resolve(), pattern=profile.input.pattern)
        )
        self._root = Path(
            os.path.commonpath(
                [os.path.normpath((path if path.is_dir() else path.parent).absolute()) for path in paths]
            )
        )
        if self._root.resolve() == folder.resolve():
            raise ProfileError(
                f"{folder}: holds the inputs, which outputs of the same name would replace; choose another --out"
            )
        self._seen: dict[Group, Seen] = {}
        self._warnings: list[str] = []

    def observe(self, workers: Workers, advance: Callable[[], None]) -> Iterator[Outcome]:
        """Yields the files that fail."""
        make_folder(self._folder)
        recorder = self._with_store(partial(Recorder, self._profile)) if self._profile.store.path else None
        flush = partial(self._with_store, recorder.flush) if recorder else lambda: None
        for group, seen in observe_files(self._profile, self.files, workers, flush, must_be_uncorrected=True):
            for _ in group.paths:
                advance()
            if isinstance(seen, QcstageError):
                yield Outcome(group.paths[0], "failed", [str(seen)])
                continue
            if recorder and not self._warnings:
                self._with_store(partial(recorder.add, seen.observation.records))
                seen = replace(seen, observation=replace(seen.observation, evidence=[], receipt=None))
            self._seen[group] = seen
        if recorder and not self._warnings:
            self._with_store(recorder.finish)

    @property
    def n_volumes(self) -> int:
        """Of those that were observed, and are still to be corrected."""
        return len(self._seen)

    def hints(self) -> list[str]:
        return [HINT] * (
            not self._profile.input.join_parts and look_like_parts(each.part for each in self._seen.values())
        )

    def _with_store(self, act: Callable[[], Result]) -> Result | None:
        try:
            return act()
        except StoreUnavailableError as error:
            self._warnings = [str(error)]
            return None

    def _plans(self) -> dict[Group, list[StepRecord]]:
        with open_ledger(self._profile, writable=True) as ledger:
            history = history_of(self._profile, ledger)
            plans = {
                group: choose(history, seen.observation.context, seen.observation.notes)
                for group, seen in self._seen.items()
            }
            ledger.commit(
                [applied(self._seen[group].observation.context.time_s, steps) for group, steps in plans.items()]
            )
        return plans

    def correct(self, workers: Workers) -> Iterator[Outcome]:
        plans = self._with_store(self._plans) if self._profile.store.path and not self._warnings else None
        owners: dict[Path, Group] = {}
        for group in sorted(self._seen, key=lambda each: each.paths):
            path = group.paths[0]
            output = (
                self._folder
                / os.path.relpath(path.parent, self._root)
                / output_name(path, self._seen[group].is_cfradial, self._profile.output.format)
            )
            if owners.setdefault(output, group) != group:
                yield Outcome(
                    path, "failed", [f"{path}: its output {output} is also that of {owners[output]}; rename one"]
                )

        def jobs() -> Iterator[_Job]:
            for output, group in owners.items():
                seen = self._seen.pop(group)
                steps = plans.pop(group) if plans else stages.choose_without_store(self._profile, seen.observation)
                yield _Job(group, output, seen.observation.plan(steps, self._warnings))

        for job, outcome in workers.map(partial(_correct, self._profile), jobs()):
            yield (
                Outcome(job.source.paths[0], "failed", [str(outcome)]) if isinstance(outcome, QcstageError) else outcome
            )


def _correct(profile: Profile, job: _Job) -> Outcome:
    with suppress(KeyError, TypeError):
        if (before := recorded_provenance(job.output)) and _is_current(before, profile, job):
            return Outcome(job.source.paths[0], "current", output=job.output)
    make_folder(job.output.parent)
    provenance = apply_file(job.source.paths, job.output, profile, stages.Options(), job.plan)
    return Outcome(job.source.paths[0], "written", provenance["warnings"], job.output)


def _is_current(before: Provenance, profile: Profile, job: _Job) -> bool:
    """The same input, profile and version, and the same numbers from the store and the series."""
    return (
        (before["profile_sha256"], before["versions"]["qcstage"]) == (profile.sha256, __version__)
        and before["freezing_level_m"] in (None, job.plan.freezing and job.plan.freezing.level_m)
        and all(map(_same_choice, before["steps"], job.plan.steps))
        and [each["sha256"] for each in before["inputs"]] == [each["sha256"] for each in checksums(job.source.paths)]
    )


def _same_choice(before: StepRecord, planned: StepRecord) -> bool:
    # A step that had its numbers may still have been skipped, for lack of a field.
    same_source = len(before["passed_over"]) == len(planned["passed_over"])
    return same_source and (
        "values" not in before or planned["values"].items() <= handed_values(before["values"]).items()
    )
