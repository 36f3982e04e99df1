"""Work that a spare core does before anyone asks for it."""

import io
import os
import pickle
import tempfile
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from typing import Any

from qcstage.common import process
from qcstage.common.parallel import fork

_HEAD_BYTES = 1024


class WorkAhead:
    """Results that a fork makes while this process is busy with something else.

    Nobody waits for the fork. ``stop`` ends it, and whatever it has not finished by then is missing.
    The results wait in a temporary file, from which threads and later forks can read them.
    """

    def __init__(self, results: Callable[[], Iterable[tuple[Hashable, object]]]) -> None:
        self._file = tempfile.TemporaryFile(prefix="qcstage-")  # noqa: SIM115
        self._places: dict[Hashable, tuple[int, int]] = {}

        def work() -> None:
            for key, result in results():
                packed = pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
                self._file.writelines([pickle.dumps((key, len(packed))), packed])
                self._file.flush()

        self._child, answer = fork(work)
        answer.close()

    def stop(self) -> None:
        """Call this before threads or forks use ``get``."""
        if not self._child:
            return
        process.dismiss(self._child)
        self._child, written = 0, os.fstat(self._file.fileno()).st_size
        start = 0
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                # The fork may still be moving the file's position, which it shares with us.
                head = io.BytesIO(os.pread(self._file.fileno(), _HEAD_BYTES, start))
                key, size = pickle.load(head)
                start += head.tell() + size
                if start > written:
                    return
                self._places[key] = size, start - size

    def get(self, key: Hashable) -> Any:
        """None if the fork did not get that far."""
        return pickle.loads(os.pread(self._file.fileno(), *self._places[key])) if key in self._places else None

    def close(self) -> None:
        self.stop()
        self._file.close()
