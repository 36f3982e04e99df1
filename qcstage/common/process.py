"""Child processes that read files which may be damaged."""

import os
import signal
import sys
import threading
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_REUSED_BYTES = 32 << 20
_LIBRARY_CPU_S = 8.0
_DISMISSED: list[int] = []


class LibraryLock:
    """Held around each call of netCDF4, which is not thread-safe, and h5py, which may share its HDF5.

    In a child that has a parent to report it, a call that spins ends the process.
    """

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


def serve_parent(parent: int) -> None:
    """This process ends with its parent, or when a library hangs."""
    HDF_LOCK.cpu_limit_s = _LIBRARY_CPU_S
    if sys.platform == "linux":
        import ctypes

        libc = ctypes.CDLL(None)
        libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if hasattr(libc, "mallopt"):
            # glibc would hand each sweep's arrays back to the kernel, and fault them in again for the next.
            libc.mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
            libc.mallopt(_M_TRIM_THRESHOLD, 2 * _REUSED_BYTES)
            # With a heap each, threads could not reuse what another has freed.
            libc.mallopt(_M_ARENA_MAX, 1)
        if os.getppid() != parent:
            os._exit(1)


def is_ours() -> bool:
    """Whether this process does nothing but our work, unlike one that calls the API."""
    return bool(HDF_LOCK.cpu_limit_s)


def crash_cause(status: int) -> str:
    if status == -signal.SIGKILL:
        return "the process was killed, perhaps for lack of memory; run it again"
    how = "hangs" if status == -signal.SIGPROF else "crashes"
    return f"can't be read: it {how} the library that reads it, so it is damaged; fetch it again"


def dismiss(child: int) -> None:
    """The kernel takes 7 ms to clear a fork away, which we spend on other work."""
    os.kill(child, signal.SIGKILL)
    _DISMISSED.append(child)


def reap() -> None:
    """Wait until the dismissed forks are gone, so that their time and memory count as ours."""
    while _DISMISSED:
        # A fork inherits this list, but not the children in it.
        with suppress(ChildProcessError):
            os.waitpid(_DISMISSED.pop(), 0)
