"""Many volumes. Each gets its numbers only once no other volume can change them, so their order can't matter."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from qcstage.common.workers import Result, Workers
from qcstage.errors import ProfileError, QcstageError
from qcstage.estimation.applied import applied
from qcstage.estimation.choice import choose
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import open_ledger
from qcstage.estimation.remarks import published
from qcstage.estimation.store import StoreUnavailableError
from qcstage.estimation.thumbnails import Thumbnail
from qcstage.io.parts.groups import HINT, look_like_parts
from qcstage.io.parts.part import Group, Part
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline.batch_worker import (
    Job,
    Outcome,
    Request,
    Visit,
    correct_job,
    needs_survey,
    outcome_of,
    survey,
    visit_all,
)
from qcstage.pipeline.observation import Observation
from qcstage.pipeline.paths import Destination, expand
from qcstage.pipeline.recorder import Recorder
from qcstage.pipeline.routes import plan_of, plan_without_store
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence
from qcstage.volume.plan import Prior, StepRecord


class Batch:
    """``visit`` observes every volume, and corrects those whose numbers are known. ``correct_rest`` does the others."""

    def __init__(self, profile: Profile, paths: Sequence[Path], folder: Path) -> None:
        self._profile = profile
        self.files = sorted(
            path.absolute() for path in expand(paths, but=folder.resolve(), pattern=profile.input.pattern)
        )
        folders = [os.path.normpath((path if path.is_dir() else path.parent).absolute()) for path in paths]
        self._destination = Destination(Path(os.path.commonpath(folders)), folder.absolute(), profile.output.format)
        if self._destination.source_root.resolve() == folder.resolve():
            raise ProfileError(
                f"{folder}: holds the inputs, which outputs of the same name would replace; choose another --out"
            )
        self._recorder: Recorder | None = None
        self.store_faults: list[str] = []
        self._parts: list[Part] = []
        self.rest: dict[Group, Visit] = {}
        """Observed, and still to be corrected."""

    def visit(self, workers: Workers, advance: Callable[[], None]) -> Iterator[Outcome]:
        make_folder(self._destination.folder)
        if self._profile.store.path:
            self._recorder = self._with_store(partial(Recorder, self._profile))
        volumes: dict[Group, Part | None] = dict.fromkeys(Group((path,)) for path in self.files)
        if needs_survey(self._profile) or self._names_may_clash():
            readable, failed = survey(self.files, self._profile, workers)
            yield from failed
            yield from self._drop_clashes(readable)
            volumes = dict(readable)
        requests = (Request(group, part, store_failed=bool(self.store_faults)) for group, part in volumes.items())
        for group, visit in visit_all(requests, self._profile, self._destination, workers, self._flush):
            for _ in group.paths:
                advance()
            yield from self._take(group, visit)
        self._flush()

    def _take(self, group: Group, visit: Visit | QcstageError) -> Iterator[Outcome]:
        if isinstance(visit, QcstageError):
            yield Outcome(group.paths[0], "failed", [str(visit)])
            return
        self._parts.append(visit.part)
        observation = visit.observation
        self._record(observation.records)
        if visit.outcome:
            yield self._told(observation.context.time_s, visit.outcome)
        else:
            # Evidence that is stored need not be held.
            small = replace(observation, evidence=[], receipt=None) if self._recorder else observation
            self.rest[group] = replace(visit, observation=small)

    def correct_rest(self, workers: Workers) -> Iterator[Outcome]:
        observations = {group: visit.observation for group, visit in self.rest.items()}
        times_s = {group: observation.context.time_s for group, observation in observations.items()}
        chosen = self._from_store(observations)

        def job(group: Group) -> Job:
            visit = self.rest.pop(group)
            output = self._destination.output_of(visit.part.path, visit.part.is_cfradial)
            if group in chosen:
                return Job(group, output, plan_of(visit.observation, chosen.pop(group), self.store_faults))
            plan = plan_without_store(visit.observation, self._profile, self.store_faults)
            return Job(group, output, plan, lacks_store=True)

        jobs = map(job, sorted(self.rest, key=lambda group: group.paths))
        for done, result in workers.map(partial(correct_job, self._profile), jobs):
            yield self._told(times_s[done.group], outcome_of(done.group, result))
        if self._recorder:
            self._with_store(self._recorder.finish)

    def _told(self, time_s: float, outcome: Outcome) -> Outcome:
        """The store hears what an output holds only once it is published."""
        if outcome.status != "failed":
            self._record([applied(time_s, outcome.steps), published(time_s, outcome.remarks)], outcome.thumbnails)
        return outcome

    def hints(self) -> list[str]:
        return [HINT] * (not self._profile.input.join_parts and look_like_parts(self._parts))

    def _from_store(self, observations: Mapping[Group, Observation]) -> dict[Group, list[StepRecord]]:
        """Empty if the store can't be read. After a write has failed, it is still read, with the evidence in hand."""
        in_hand = [row for observation in observations.values() for row in observation.evidence]

        def choose_all() -> dict[Group, list[StepRecord]]:
            with open_ledger(self._profile, in_hand, writable=self._recorder is not None) as ledger:
                history = history_of(self._profile, ledger)
                chosen = {
                    group: choose(history, seen.context, Prior(seen.offsets)) for group, seen in observations.items()
                }
                self._with_store(ledger.commit)
            return chosen

        return (self._with_store(choose_all) if observations else None) or {}

    def _record(self, rows: Sequence[Evidence], thumbnails: Sequence[Thumbnail] = ()) -> None:
        if self._recorder:
            self._with_store(partial(self._recorder.add, rows, thumbnails))

    def _flush(self) -> None:
        if self._recorder:
            self._with_store(self._recorder.flush)

    def _with_store(self, act: Callable[[], Result]) -> Result | None:
        """After one failure, the batch writes nothing more to the store."""
        try:
            return act()
        except StoreUnavailableError as error:
            self._recorder, self.store_faults = None, [str(error)]
            return None

    def _names_may_clash(self) -> bool:
        """An output's name depends on its input's format, which only the content tells."""
        names = ({self._destination.output_of(path, each) for each in (True, False)} for path in self.files)
        return max(Counter(name for each in names for name in each).values(), default=0) > 1

    def _drop_clashes(self, volumes: dict[Group, Part]) -> Iterator[Outcome]:
        owners: dict[Path, Group] = {}
        for group in sorted(volumes, key=lambda each: each.paths):
            path = group.paths[0]
            output = self._destination.output_of(path, volumes[group].is_cfradial)
            if owners.setdefault(output, group) != group:
                del volumes[group]
                yield Outcome(
                    path, "failed", [f"{path}: its output {output} is also that of {owners[output]}; rename one"]
                )
