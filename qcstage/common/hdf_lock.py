"""The lock around netCDF4, which is not thread-safe, and around h5py, which may share its HDF5."""

import signal
import threading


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
