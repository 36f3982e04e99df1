"""Work on a few sweeps at once."""

import fcntl
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar, cast

from qcstage.common import process

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 4
_ITEMS_A_FORK = 24
_PIPE_BYTES = 1 << 20


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    asked = os.environ.get("QCSTAGE_THREADS", "")
    return max(1, int(asked)) if asked.isdecimal() else min(core_count(), _MOST_THREADS)


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Results in order. Only a few are under way at a time, so memory doesn't grow with the volume."""
    count = thread_count()
    if count == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_parallel(work: Callable[[_Item], _Result], items: Sequence[_Item], *, may_fork: bool) -> Iterator[_Result]:
    """Like ``in_threads``, but in forks where the process is our own, so only the results of ``work`` last.

    Threads take turns at the interpreter's lock, which for chunks of one ray costs all that they gain.
    """
    if not (may_fork and process.is_ours() and thread_count() > 1 and len(items) > 1):
        yield from in_threads(work, items)
        return
    for start in range(0, len(items), _ITEMS_A_FORK):
        yield from _in_forks(work, items[start : start + _ITEMS_A_FORK])


def _in_forks(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Each process takes the next number from a pipe, until that is empty."""
    numbers, filling = os.pipe()
    os.write(filling, bytes(range(len(items))))
    os.close(filling)

    def share() -> dict[int, _Result]:
        return {number[0]: work(items[number[0]]) for number in iter(lambda: os.read(numbers, 1), b"")}

    helpers = []
    try:
        with suppress(OSError):
            for _ in range(min(thread_count(), len(items)) - 1):
                helpers.append(fork(share))
        done = share()
        for _, answer in helpers:
            with suppress(EOFError, pickle.UnpicklingError):
                done |= pickle.load(answer)
    finally:
        os.close(numbers)
        for child, answer in helpers:
            answer.close()
            process.dismiss(child)
    # What a helper failed at is done again here, where its error can be told.
    return [done[number] if number in done else work(item) for number, item in enumerate(items)]


def fork(share: Callable[[], object]) -> tuple[int, BinaryIO]:
    """Return the process that runs ``share``, and the pipe through which its pickled result comes."""
    process.reap()
    (answers, answering), parent = os.pipe(), os.getpid()
    with suppress(OSError, AttributeError):
        fcntl.fcntl(answers, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    if child := os.fork():
        os.close(answering)
        _move_to_another_core(child)
        return child, os.fdopen(answers, "rb")
    try:
        process.serve_parent(parent)
        with os.fdopen(answering, "wb") as pipe:
            pickle.dump(share(), pipe, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)


def _move_to_another_core(child: int) -> None:
    """After an idle spell, Linux may leave a child on its parent's core for longer than our work takes."""
    with suppress(OSError, AttributeError):
        cores, ours = os.sched_getaffinity(0), int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[36])
        os.sched_setaffinity(child, cores - {ours})
        os.sched_setaffinity(child, cores)


def isolated(work: Callable[[], _Result], if_it_dies: _Item) -> _Result | _Item:
    """Where the process is our own, run ``work`` in a fork, so that a damaged file can't crash us.

    It must not raise.
    """
    if not process.is_ours():
        return work()
    try:
        child, answer = fork(work)
    except OSError:
        return work()
    with answer:
        try:
            return cast(_Result, pickle.load(answer))
        except (EOFError, pickle.UnpicklingError):
            return if_it_dies
        finally:
            os.waitpid(child, 0)
