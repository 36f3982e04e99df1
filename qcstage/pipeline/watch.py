"""Correcting each volume that arrives in a folder."""

import heapq
import math
import os
import stat
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import watchfiles

from qcstage.common.workers import Workers
from qcstage.errors import AlreadyCorrectedError, FileError, ProfileError, QcstageError, UnreadableError
from qcstage.io.parts.groups import HINT
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline.batch_worker import Outcome
from qcstage.pipeline.paths import files_in, may_be_volume
from qcstage.pipeline.volume_queue import Volumes
from qcstage.pipeline.watch_worker import Delivery
from qcstage.profile import Profile, load_profile

# Design: how often the watcher wakes, lists its folders again, and tries a failed file again.
_TICK_MS = 200
# Events get lost: queues overflow, and mounts come and go.
_RESCAN_S = 30.0
_RETRY_S = 300.0

# Design: a large folder is listed less often, so that the listing takes a small share of the time however it grows.
_RESCAN_S_A_FILE = 0.001

_Version = tuple[int, int, int]


def _version(path: Path) -> _Version | None:
    with suppress(OSError):
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


@dataclass(frozen=True)
class _Arrival:
    version: _Version
    due_s: float


class Watcher:
    """A file is taken once it has been left alone for a while, and again whenever it changes."""

    def __init__(
        self, profile: Profile, source: Path, target: Path, settle_s: float, say: Callable[[str, str], None]
    ) -> None:
        """``say`` takes the kind of a message, and its text."""
        self._source, self._target, self._settle_s, self._say = source.resolve(), target.resolve(), settle_s, say
        if not self._source.is_dir():
            raise FileError(f"{source}: is not a folder; check the path")
        if self._source == self._target:
            raise ProfileError(f"{target}: is the folder that is watched; choose another --out")
        make_folder(self._target)
        self._delivery, self._profile_version = (
            Delivery(profile, self._source, self._target),
            self._version_of_profile(profile),
        )
        self._arrivals: dict[str, _Arrival] = {}
        self._timetable: list[tuple[float, str]] = []
        """A heap of the times at which arrivals are due. An entry is void if its file has changed since."""
        self._taken: dict[str, int] = {}
        """Only files that are still in the folder, by a hash of their version."""
        self._refused: set[Path] = set()
        """Files that wait for another profile."""
        self._volumes = Volumes(profile.input)

    def run(self, workers: Workers, stop: threading.Event, *, poll: bool) -> Iterator[Outcome]:
        rescan_at_s = -math.inf
        for names in self._events(stop, poll):
            if self._reload() or names is None or time.monotonic() > rescan_at_s:
                n_files = self._rescan()
                rescan_at_s = time.monotonic() + max(_RESCAN_S, n_files * _RESCAN_S_A_FILE)
            self._notice(file for name in names or () for file in self._files_at(Path(name)))
            for path, part in workers.map(self._delivery.inspect, self._whole(stop)):
                if isinstance(part, QcstageError):
                    yield self._failed([path], part)
                elif part and self._volumes.add(part):
                    self._say("warning", HINT)
            due = (group for group in self._volumes.due(self._arrivals) if not stop.is_set())
            for group, outcome in workers.map(self._delivery.correct, due):
                yield self._failed(group.paths, outcome) if isinstance(outcome, QcstageError) else outcome

    def _events(self, stop: threading.Event, poll: bool) -> Iterator[set[str] | None]:
        """The names that have changed since the last tick, or None if they are not known."""
        while not stop.is_set():
            try:
                for changes in watchfiles.watch(
                    self._source,
                    watch_filter=None,
                    debounce=_TICK_MS,
                    rust_timeout=_TICK_MS,
                    yield_on_timeout=True,
                    stop_event=stop,
                    force_polling=poll or None,
                    poll_delay_ms=1000,
                    ignore_permission_denied=True,
                ):
                    # A folder changes with each of its files, which have their own events. Only a new one is listed.
                    yield {name for how, name in changes if how == watchfiles.Change.added or not Path(name).is_dir()}
            except (RuntimeError, OSError):
                # The library gives up at a name that is not UTF-8, and at a folder that has gone.
                stop.wait(1)
            yield None

    @staticmethod
    def _version_of_profile(profile: Profile) -> _Version | None:
        return _version(Path(profile.origin.label))

    def _reload(self) -> bool:
        """Take up an edited profile, if it is valid."""
        profile = self._delivery.profile
        if (version := self._version_of_profile(profile)) in (None, self._profile_version):
            return False
        self._profile_version = version
        try:
            edited = load_profile(profile.origin.label)
        except QcstageError as error:
            self._say("warning", f"{error}; the profile as it was before stays in use")
            return False
        self._say("note", f"{profile.origin.label}: the edited profile is now in use")
        self._delivery = replace(self._delivery, profile=edited)
        if edited.input != profile.input:
            self._taken, self._volumes = {}, Volumes(edited.input)
        while self._refused:
            self._taken.pop(str(self._refused.pop()), None)
        return True

    def _rescan(self) -> int:
        """Return the number of files."""
        files = list(files_in(self._source, self._target, self._delivery.profile.input.pattern))
        self._taken = {name: self._taken[name] for name in map(str, files) if name in self._taken}
        self._notice(files)
        self._refused = {path for path in self._refused if str(path) in self._taken}
        self._volumes.forget_deleted()
        return len(files)

    def _files_at(self, path: Path) -> Iterable[Path]:
        hidden = any(part.startswith(".") for part in Path(os.path.relpath(path, self._source)).parts)
        if hidden or (path.is_relative_to(self._target) and self._target.is_relative_to(self._source)):
            return []
        pattern = self._delivery.profile.input.pattern
        return files_in(path, self._target, pattern) if path.is_dir() else [path] * may_be_volume(path, pattern)

    def _notice(self, paths: Iterable[Path]) -> None:
        changed = {}
        for path in paths:
            version, name = _version(path), str(path)
            if version is None:
                self._arrivals.pop(name, None)
                self._taken.pop(name, None)
            elif hash(version) != self._taken.get(name) and (
                name not in self._arrivals or self._arrivals[name].version != version
            ):
                changed[name] = version
        # Files that are found together are due together, so that their volumes go out in the order of time.
        due_s = time.monotonic() + self._settle_s
        for name, version in changed.items():
            self._expect(name, _Arrival(version, due_s))

    def _expect(self, name: str, arrival: _Arrival) -> None:
        self._arrivals[name] = arrival
        heapq.heappush(self._timetable, (arrival.due_s, name))

    def _whole(self, stop: threading.Event) -> Iterator[Path]:
        """Oldest first."""
        due, now_s = {}, time.monotonic()
        while self._timetable and self._timetable[0][0] <= now_s:
            _, name = heapq.heappop(self._timetable)
            if name in self._arrivals and self._arrivals[name].due_s <= now_s:
                due[name] = self._arrivals.pop(name).version
        for name in sorted(due, key=lambda name: (due[name][1], name)):
            if stop.is_set():
                return
            if _version(Path(name)) == due[name]:
                self._taken[name] = hash(due[name])
                yield Path(name)
            else:
                self._notice([Path(name)])

    def _failed(self, paths: Sequence[Path], error: QcstageError) -> Outcome:
        """A broken input waits until it changes, and another radar's for another profile. A full disk may clear."""
        for path in paths:
            if isinstance(error, ProfileError):
                self._refused.add(path)
            elif not isinstance(error, UnreadableError | AlreadyCorrectedError) and (version := _version(path)):
                self._expect(str(path), _Arrival(version, time.monotonic() + _RETRY_S))
        return Outcome(paths[0], "failed", [str(error)])
