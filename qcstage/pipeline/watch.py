"""Correcting each volume that arrives in a folder."""

import os
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import watchfiles

from qcstage.errors import FileError, ProfileError, QcstageError, UnreadableError
from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.opening import open_volume
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline import stages
from qcstage.pipeline.batch import Outcome
from qcstage.pipeline.files import checksums, recorded_provenance, write_output
from qcstage.pipeline.naming import output_name
from qcstage.pipeline.observing import files_in, may_be_volume
from qcstage.pipeline.workers import Workers
from qcstage.profile import Profile

_TICK_MS = 200
# Events get lost: queues overflow, and mounts come and go.
_RESCAN_S = 30.0
_RETRY_S = 300.0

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

    def __init__(self, profile: Profile, source: Path, target: Path, settle_s: float) -> None:
        self._profile, self._source, self._target, self._settle_s = (
            profile,
            source.resolve(),
            target.resolve(),
            settle_s,
        )
        if not self._source.is_dir():
            raise FileError(f"{source}: is not a folder; check the path")
        if self._source == self._target:
            raise ProfileError(f"{target}: is the folder that is watched; choose another --out")
        make_folder(self._target)
        self._arrivals: dict[str, _Arrival] = {}
        self._taken: dict[str, int] = {}
        """Only files that are still in the folder, by a hash of their version."""

    def run(self, workers: Workers, stop: threading.Event, *, poll: bool) -> Iterator[Outcome]:
        scanned_s = -_RESCAN_S
        events = watchfiles.watch(
            self._source,
            watch_filter=None,
            debounce=_TICK_MS,
            rust_timeout=_TICK_MS,
            yield_on_timeout=True,
            stop_event=stop,
            force_polling=poll or None,
            poll_delay_ms=1000,
            ignore_permission_denied=True,
        )
        for changes in events:
            if time.monotonic() - scanned_s > _RESCAN_S:
                self._rescan()
                scanned_s = time.monotonic()
            for name in {name for _, name in changes}:
                self._changed(Path(name))
            for path, outcome in workers.map(
                partial(_correct, self._profile, self._source, self._target), self._whole(stop)
            ):
                if isinstance(outcome, QcstageError):
                    self._retry_later(path, outcome)
                    outcome = Outcome(path, "failed", [str(outcome)])
                yield outcome

    def _rescan(self) -> None:
        taken, self._taken = self._taken, {}
        for path in files_in(self._source, but=self._target):
            if str(path) in taken:
                self._taken[str(path)] = taken[str(path)]
            self._notice(path)

    def _changed(self, path: Path) -> None:
        hidden = any(part.startswith(".") for part in Path(os.path.relpath(path, self._source)).parts)
        if not hidden and not (path.is_relative_to(self._target) and self._target.is_relative_to(self._source)):
            for file in files_in(path, but=self._target) if path.is_dir() else [path] * may_be_volume(path):
                self._notice(file)

    def _notice(self, path: Path) -> None:
        version, name = _version(path), str(path)
        if version is None:
            self._arrivals.pop(name, None)
            self._taken.pop(name, None)
        elif hash(version) != self._taken.get(name) and (
            name not in self._arrivals or self._arrivals[name].version != version
        ):
            self._arrivals[name] = _Arrival(version, time.monotonic() + self._settle_s)

    def _whole(self, stop: threading.Event) -> Iterator[Path]:
        """Oldest first."""
        for name in sorted(self._arrivals, key=lambda name: (self._arrivals[name].version[1], name)):
            if stop.is_set():
                return
            if self._arrivals[name].due_s <= time.monotonic():
                if _version(Path(name)) == (version := self._arrivals.pop(name).version):
                    self._taken[name] = hash(version)
                    yield Path(name)
                else:
                    self._notice(Path(name))

    def _retry_later(self, path: Path, error: QcstageError) -> None:
        """A broken input waits until it changes. A full disk may be put right without that."""
        if not isinstance(error, UnreadableError) and (version := _version(path)):
            self._arrivals[str(path)] = _Arrival(version, time.monotonic() + _RETRY_S)


def _correct(profile: Profile, source_root: Path, target_root: Path, path: Path) -> Outcome:
    folder, inputs = target_root / path.parent.relative_to(source_root), checksums([path])
    for name in {output_name(path, is_cfradial) for is_cfradial in (True, False)}:
        with suppress(KeyError, TypeError, IndexError):
            if (before := recorded_provenance(folder / name)) and before["inputs"][0]["sha256"] == inputs[0]["sha256"]:
                return Outcome(path, "current", output=folder / name)
    with open_volume([path]) as source:
        output = folder / output_name(path, isinstance(source, CfRadial))
        correction, provenance = stages.correct(source.volume, profile, inputs, stages.Options())
        make_folder(folder)
        write_output(source, correction, output)
    return Outcome(path, "written", provenance["warnings"], output, provenance["steps"])
