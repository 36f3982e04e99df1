"""The one kind of process that qcstage starts: a supervised worker.

A damaged file can crash HDF5, or send it into a loop. So every command opens radar files in a worker. One that dies
costs its own file at most, and is replaced.
"""

import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, Protocol, TypeVar

from qcstage.common.threads import HDF_LOCK, MOST_THREADS, core_count
from qcstage.errors import FileError, QcstageError, UnreadableError, explained

Item = TypeVar("Item")
Result = TypeVar("Result")

# Design: a library call that takes more CPU time counts as hung. A worker that is stopped gets a moment to clean up.
_LIBRARY_CPU_S = 8.0
_CLEAN_UP_S = 2.0

# Standard: Linux's prctl.h and glibc's malloc.h.
_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8

# Design: arrays up to this size stay on the heap, where the next sweep reuses them.
_REUSED_BYTES = 32 << 20


class Workers(Protocol):
    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | QcstageError]]:
        """In any order. ``str(item)`` names the item in messages."""


def attempt(work: Callable[[Item], Result], item: Item) -> Result | QcstageError:
    try:
        return work(item)
    except QcstageError as error:
        return error
    except Exception as error:
        return QcstageError(f"{item}: {explained(error)}")


@dataclass(frozen=True)
class _SideFile:
    """One state of a file that a worker reads beside its volume."""

    path: Path
    version: tuple[int, int]


class _Supervisor:
    """What a worker knows of its parent. Other processes have no line."""

    line: "Connection[Any, Any] | None" = None
    fatal_files: frozenset[_SideFile] = frozenset()


@contextmanager
def side_file(path: Path) -> Iterator[None]:
    """For reading a neighbour's volume or a satellite's file, whose damage must not cost our own volume.

    If the worker dies in this block, its item is done again, and the block then raises ``UnreadableError``.
    """
    if _Supervisor.line is None or not path.is_file():
        yield
        return
    file = _SideFile(path, (path.stat().st_size, path.stat().st_mtime_ns))
    if file in _Supervisor.fatal_files:
        raise UnreadableError(f"{path}: can't be read: it crashes or hangs the library that reads it; fetch it again")
    _Supervisor.line.send(("reading", file))
    try:
        yield
    finally:
        _Supervisor.line.send(("reading", None))


def _serve(line: "Connection[Any, Any]", parent: int, threads: int) -> None:
    # A signal to the whole group is for the parent, which decides when to stop.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGUSR1, lambda _number, _frame: sys.exit())
    if sys.platform == "linux":
        _set_up_on_linux()
    os.environ.setdefault("QCSTAGE_THREADS", str(threads))
    HDF_LOCK.cpu_limit_s, _Supervisor.line = _LIBRARY_CPU_S, line
    while os.getppid() == parent:
        work, item, _Supervisor.fatal_files = line.recv()
        line.send(("done", attempt(work, item)))


def _set_up_on_linux() -> None:
    import ctypes

    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if hasattr(libc, "mallopt"):
        # glibc would hand each sweep's arrays back to the kernel, and fault them in again for the next.
        libc.mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _REUSED_BYTES)
        # With a heap each, threads could not reuse what another has freed.
        libc.mallopt(_M_ARENA_MAX, 1)


class _Worker:
    def __init__(self, threads: int) -> None:
        (self.line, theirs), parent = Pipe(), os.getpid()
        self._pid = os.fork()
        if not self._pid:
            try:
                self.line.close()
                _serve(theirs, parent, threads)
            finally:
                os._exit(0)
        theirs.close()

    def interrupt(self) -> None:
        """Give it a moment to remove its temporary files."""
        os.kill(self._pid, signal.SIGUSR1)
        with suppress(EOFError, OSError):
            while self.line.poll(_CLEAN_UP_S):
                self.line.recv()

    def stop(self) -> int:
        """Return its exit status, or minus the signal that ended it."""
        os.kill(self._pid, signal.SIGKILL)
        self.line.close()
        return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])


@dataclass(frozen=True)
class _Job:
    worker: _Worker
    item: Any
    died_before: bool
    reading: _SideFile | None = None


class LocalWorkers:
    def __init__(self, jobs: int, warn: Callable[[str], None] | None) -> None:
        """With ``warn``, an item whose worker dies is tried once more."""
        self._jobs, self._warn = jobs, warn
        self._idle: list[_Worker] = []
        self._busy: dict[Any, _Job] = {}
        self._fatal_files: frozenset[_SideFile] = frozenset()

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | QcstageError]]:
        """The next item is taken only when a worker is free, so it may depend on the results before it."""
        for item in items:
            self._give(work, item, died_before=False)
            while len(self._busy) >= self._jobs:
                yield from self._collect(work)
        while self._busy:
            yield from self._collect(work)

    def _give(self, work: Callable[[Item], Result], item: Item, *, died_before: bool) -> None:
        threads = min(max(1, core_count() // self._jobs), MOST_THREADS)
        worker = self._idle.pop() if self._idle and not died_before else _Worker(threads)
        self._busy[worker.line] = _Job(worker, item, died_before)
        with suppress(OSError):  # Its death shows when its answer is read.
            worker.line.send((work, item, self._fatal_files))

    def _collect(self, work: Callable[[Item], Result]) -> Iterator[tuple[Item, Result | QcstageError]]:
        for line in wait(list(self._busy)):
            job = self._busy[line]
            try:
                kind, content = job.worker.line.recv()
            except (EOFError, OSError):
                if error := self._after_death(work, self._busy.pop(line)):
                    yield job.item, error
                continue
            if kind == "reading":
                self._busy[line] = replace(job, reading=content)
            else:
                self._idle.append(self._busy.pop(line).worker)
                yield job.item, content

    def _after_death(self, work: Callable[[Item], Result], job: _Job) -> QcstageError | None:
        """None if the item is tried again."""
        status = job.worker.stop()
        if job.reading and status != -signal.SIGKILL:
            self._fatal_files |= {job.reading}
            self._give(work, job.item, died_before=job.died_before)
            return None
        if self._warn and not job.died_before and status != -signal.SIGPROF:
            self._warn(f"{job.item}: its worker died; trying it once more")
            self._give(work, job.item, died_before=True)
            return None
        if status == -signal.SIGKILL:
            return FileError(f"{job.item}: the process was killed, perhaps for lack of memory; run it again")
        how = "hangs" if status == -signal.SIGPROF else "crashes"
        return UnreadableError(
            f"{job.item}: can't be read: it {how} the library that reads it, so it is damaged; fetch it again"
        )

    def close(self) -> None:
        for job in self._busy.values():
            job.worker.interrupt()
        for worker in [*self._idle, *(job.worker for job in self._busy.values())]:
            worker.stop()


@contextmanager
def local_workers(jobs: int | None, warn: Callable[[str], None] | None = None) -> Iterator[Workers]:
    # Daemons often ignore SIGCHLD, and we inherit that. The kernel would then discard how a worker ended.
    if signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    workers = LocalWorkers(jobs or core_count(), warn)
    try:
        yield workers
    finally:
        workers.close()
