"""The bits of `qc_flags`."""

from enum import IntFlag
from typing import Any

import numpy as np

from qcstage.science.arrays import BoolArray, IntArray


class Flag(IntFlag):
    SUN = 1
    INTERFERENCE = 2
    NOT_METEOROLOGICAL = 4
    ABOVE_FREEZING_LEVEL = 8
    CORRECTION_CAPPED = 16
    RAY_NOT_CORRECTED = 32
    BLOCKED = 64
    CENSORED = 128

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest signed type that holds it."""
        return np.min_scalar_type(-self.value - 1)

    def set_in(self, flags: IntArray) -> BoolArray:
        return np.asarray(flags & self.dtype.type(self) != 0)


USUAL_FLAGS = tuple(each for each in Flag if each < Flag.BLOCKED)
"""Every output lists these. It lists the others only if their step ran."""
