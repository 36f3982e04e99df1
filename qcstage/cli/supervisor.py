"""A damaged file can crash HDF5, or send it into a loop. So a child does the work, and we report its end."""

import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from qcstage.common.process import crash_cause, serve_parent
from qcstage.errors import FileError


def supervise(inputs: Sequence[Path], output: Path | None) -> None:
    """Returns in the child only."""
    if sys.platform != "linux":
        return
    parent = os.getpid()
    child = os.fork()
    if not child:
        serve_parent(parent)
        # So that temporary files are cleared, as on Ctrl-C.
        signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
        return
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda _number, _frame: os.kill(child, signal.SIGTERM))
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status >= 0:
        os._exit(status)
    if output is not None:
        from qcstage.io.writers.atomic import clear_leftovers

        clear_leftovers(output)
    raise FileError(f"{', '.join(map(str, inputs))}: {crash_cause(status)}")
