"""Telling the user why a run takes long, while it does."""

import logging
import time

LOG = logging.getLogger("qcstage")
"""The command prints its messages as notes. A Python program gets them as it has set up logging."""

# Design: a wait that is longer than this is told.
_LONG_S = 5.0


class Wait:
    """Is told once, when it has become long."""

    def __init__(self, message: str) -> None:
        self._message: str | None = message
        self._start_s = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._start_s

    def tell_if_long(self) -> None:
        if self._message and self.elapsed_s > _LONG_S:
            LOG.warning("%s", self._message)
            self._message = None
