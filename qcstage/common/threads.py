"""The one way in which a volume is spread over cores, and the lock around the libraries that are not thread-safe."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Design: each further thread holds another sweep's arrays in memory.
MOST_THREADS = 4


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    asked = os.environ.get("QCSTAGE_THREADS", "")
    return max(1, int(asked)) if asked.isdecimal() else min(core_count(), MOST_THREADS)


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Like ``list(map(work, items))``.

    ``ThreadPoolExecutor`` refuses all work once a program's main thread has returned, so it can't serve the API.
    """
    queue = deque(enumerate(items))
    results: dict[int, _Result] = {}
    errors: dict[int, Exception] = {}

    def take_turns() -> None:
        with suppress(IndexError):
            while not errors:
                place, item = queue.popleft()
                try:
                    results[place] = work(item)
                except Exception as error:
                    errors[place] = error

    helpers = []
    try:
        # Where no thread can be started, the caller's own does all the work.
        with suppress(RuntimeError):
            for _ in range(min(thread_count(), len(queue)) - 1):
                (helper := threading.Thread(target=take_turns)).start()
                helpers.append(helper)
        take_turns()
    finally:
        queue.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[place] for place in sorted(results)]


class LibraryLock:
    """A worker sets ``cpu_limit_s``. A library call that spins for longer then ends the process with SIGPROF."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.RLock(), 0
        self.cpu_limit_s = 0.0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._depth += 1
        if self.cpu_limit_s:
            signal.setitimer(signal.ITIMER_PROF, self.cpu_limit_s)

    def __exit__(self, *_error: object) -> None:
        self._depth -= 1
        if self.cpu_limit_s and not self._depth:
            signal.setitimer(signal.ITIMER_PROF, 0)
        self._lock.release()


HDF_LOCK = LibraryLock()
