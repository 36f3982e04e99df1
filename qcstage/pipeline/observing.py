"""Evidence from many files. Workers measure, and only this process writes the store."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from qcstage.errors import QcstageError
from qcstage.estimation.estimates import close_day, record
from qcstage.estimation.history import history_of
from qcstage.estimation.store.ledger import open_ledger
from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.opening import open_volume
from qcstage.pipeline import stages
from qcstage.pipeline.grouping import Group, Part, group_parts, read_part
from qcstage.pipeline.workers import Workers
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.scene import Scene

_RECORD_EVERY_S = 1.0
_NO_VOLUMES = (".provenance.json", ".toml", ".sqlite", ".sqlite-journal", ".part", ".partial", ".tmp", ".filepart", "~")


def may_be_volume(path: Path, pattern: str = "*") -> bool:
    """Leaves out what we write ourselves, and what copying programs have not finished."""
    return not path.name.startswith(".") and not path.name.endswith(_NO_VOLUMES) and fnmatchcase(path.name, pattern)


def files_in(folder: Path, but: Path | None = None, pattern: str = "*") -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and Path(parent, name).resolve() != but
        )
        yield from (path for name in sorted(names) if may_be_volume(path := Path(parent, name), pattern))


def expand(paths: Sequence[Path], but: Path | None = None, pattern: str = "*") -> list[Path]:
    """Files as they are, and folders by their files. Each comes once."""
    found = (file for path in paths for file in (files_in(path, but, pattern) if path.is_dir() else [path]))
    return list({file.absolute(): file for file in found if not file.name.endswith(".provenance.json")}.values())


@dataclass(frozen=True)
class Request:
    """A volume to observe, and the freezing level that the store has for it."""

    group: Group
    level: FreezingLevel | None = None

    def __str__(self) -> str:
        return str(self.group)


@dataclass(frozen=True)
class Seen:
    observation: stages.Observation
    is_cfradial: bool
    part: Part


def _observe_file(profile: Profile, must_be_uncorrected: bool, request: Request) -> Seen:
    with open_volume(request.group.paths) as opened:
        if must_be_uncorrected:
            stages.check_uncorrected(opened.volume, stages.Options())
        scene = Scene(opened.volume, profile)
        found = stages.observe(scene.with_freezing(request.level) if request.level else scene)
        found = replace(found, warnings=[*request.group.warnings, *found.warnings])
        return Seen(found, isinstance(opened, CfRadial), Part.of(request.group.paths[0], opened.volume))


def observe_files(
    profile: Profile,
    files: Sequence[Path],
    workers: Workers,
    flush: Callable[[], object],
    *,
    must_be_uncorrected: bool = False,
) -> Iterator[tuple[Group, Seen | QcstageError]]:
    """Each volume comes once, in any order. The caller records its evidence, and ``flush`` must write that to the
    store.

    A volume that shows no melting layer waits until all layers are stored, so the order of the files cannot matter.
    """
    groups = [Group((path,)) for path in files]
    if profile.input.join_parts:
        parts = dict(workers.map(read_part, files))
        yield from ((Group((path,)), each) for path, each in parts.items() if isinstance(each, QcstageError))
        groups = group_parts(each for each in parts.values() if isinstance(each, Part))
    work, waiting = partial(_observe_file, profile, must_be_uncorrected), {}
    for request, seen in workers.map(work, map(Request, groups)):
        if isinstance(seen, Seen) and seen.observation.lacks_freezing_level and profile.store_path:
            waiting[request.group] = seen
        else:
            yield request.group, seen
    if not waiting:
        return
    flush()
    again = []
    levels = stages.stored_levels(profile, [seen.observation.context.time_s for seen in waiting.values()])
    for (group, seen), level in zip(waiting.items(), levels, strict=True):
        if level:
            again.append(Request(group, level))
        else:
            yield group, seen
    yield from ((request.group, seen) for request, seen in workers.map(work, again))


class Recorder:
    """Gathers evidence, since a transaction for each small file would take longer than the file."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._waiting: list[Evidence] = []
        self._days: set[int] = set()
        self._recorded_s = time.monotonic()
        # A store that is another site's, or too new, is refused before any work is done.
        record(profile, [])

    def add(self, evidence: Sequence[Evidence]) -> None:
        self._waiting += evidence
        self._days |= {self._profile.apply.calendar.day_of(each.time_s) for each in evidence}
        if time.monotonic() - self._recorded_s > _RECORD_EVERY_S:
            self.flush()

    def flush(self) -> None:
        record(self._profile, self._waiting)
        self._waiting, self._recorded_s = [], time.monotonic()

    def finish(self) -> None:
        with open_ledger(self._profile, self._waiting, writable=True) as ledger:
            ledger.commit()
            history = history_of(self._profile, ledger)
            for day in sorted(self._days)[:-1]:
                close_day(history, day)
            ledger.commit()
