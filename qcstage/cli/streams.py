"""Standard output and standard error, made so that a failed write can't stop a command halfway through its work."""

import io
import os
import sys
from typing import TYPE_CHECKING, TextIO

from qcstage.cli.command import say
from qcstage.errors import FileError, cause_of

if TYPE_CHECKING:
    from typing_extensions import Buffer

# Standard: POSIX, the file descriptors of the two streams.
_STDOUT, _STDERR = 1, 2


class _Sink(io.FileIO):
    """Drops what can't be written. It tries again with the next write, because a full disk may be freed."""

    lost_results = False

    def write(self, content: "Buffer", /) -> int:
        try:
            return super().write(content)
        except OSError as error:
            # A reader that has gone, as `head` does, has all that it wanted.
            if self.fileno() == _STDOUT and not isinstance(error, ConnectionError) and not _Sink.lost_results:
                _Sink.lost_results = True
                say("error", f"standard output can't be written: {cause_of(error)}; send it to another place")
            return memoryview(content).nbytes


def protect_streams() -> None:
    """Replace both streams. A worker inherits them."""
    # The next file to be opened would take the number of a closed stream, and libraries would print into that file.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        os.set_inheritable(spare, True)
    os.close(spare)
    sys.stdout, sys.stderr = _protected(_STDOUT, sys.stdout), _protected(_STDERR, sys.stderr)


def _protected(descriptor: int, stream: TextIO | None) -> TextIO:
    sink = io.BufferedWriter(_Sink(descriptor, "w", closefd=False))
    return io.TextIOWrapper(sink, stream.encoding if stream else "utf-8", "backslashreplace", line_buffering=True)


def final_status(status: int) -> int:
    """Flush both streams, and return the command's status, unless some of its results were lost."""
    sys.stdout.flush()
    sys.stderr.flush()
    return FileError.exit_status if _Sink.lost_results else status
