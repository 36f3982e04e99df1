"""Processes that take one file each. One that dies costs that file at most, and is replaced."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol, TypeVar

from qcstage.common.parallel import core_count
from qcstage.common.process import crash_cause, serve_parent
from qcstage.errors import FileError, QcstageError, UnreadableError, explained

Item = TypeVar("Item")
Result = TypeVar("Result")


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


def _serve(line: Connection, parent: int, threads: int) -> None:
    serve_parent(parent)
    os.environ.setdefault("QCSTAGE_THREADS", str(threads))
    # A signal to the whole group is for the parent, which decides when to stop.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError, BrokenPipeError):
        while True:
            line.send(attempt(*line.recv()))


class _Worker:
    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("fork")
        self.line, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, os.getpid(), threads), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> int:
        self.process.kill()
        self.process.join()
        status = self.process.exitcode or 0
        self.process.close()
        self.line.close()
        return status


class LocalWorkers:
    def __init__(self, jobs: int, warn: Callable[[str], None]) -> None:
        self._jobs, self._warn = jobs, warn
        self._idle: list[_Worker] = []
        self._busy: dict[Any, tuple[_Worker, Any, bool]] = {}

    def _give(self, work: Callable[[Item], Result], item: Item, *, again: bool) -> None:
        worker = self._idle.pop() if self._idle and not again else _Worker(max(1, core_count() // self._jobs))
        self._busy[worker.line] = worker, item, again
        with suppress(OSError):  # Its death shows when its answer is read.
            worker.line.send((work, item))

    def _collect(self, work: Callable[[Item], Result]) -> Iterator[tuple[Item, Result | QcstageError]]:
        for line in wait(list(self._busy)):
            worker, item, again = self._busy.pop(line)
            try:
                result = worker.line.recv()
                self._idle.append(worker)
            except (EOFError, OSError):
                status = worker.stop()
                if not again and status != -signal.SIGPROF:
                    self._warn(f"{item}: its worker died; trying it once more")
                    self._give(work, item, again=True)
                    continue
                kind = FileError if status == -signal.SIGKILL else UnreadableError
                result = kind(f"{item}: {crash_cause(status)}")
            yield item, result

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | QcstageError]]:
        for item in items:
            done: list[tuple[Item, Result | QcstageError]] = []
            while len(self._busy) >= self._jobs:
                done += self._collect(work)
            # The worker has its next file before the caller gets busy with the last.
            self._give(work, item, again=False)
            yield from done
        while self._busy:
            yield from self._collect(work)

    def close(self) -> None:
        for worker in [*self._idle, *(each[0] for each in self._busy.values())]:
            worker.stop()


@contextmanager
def local_workers(jobs: int | None, warn: Callable[[str], None]) -> Iterator[Workers]:
    workers = LocalWorkers(jobs or core_count(), warn)
    try:
        yield workers
    finally:
        workers.close()
