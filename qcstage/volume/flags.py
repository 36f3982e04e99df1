"""The bits of `qc_flags`."""

from enum import IntFlag

import numpy as np

from qcstage.science.arrays import BoolArray, IntArray


class Flag(IntFlag):
    SUN = 1
    INTERFERENCE = 2
    NOT_METEOROLOGICAL = 4
    ABOVE_FREEZING_LEVEL = 8
    CORRECTION_CAPPED = 16
    RAY_NOT_CORRECTED = 32

    def set_in(self, flags: IntArray) -> BoolArray:
        return np.asarray(flags & np.int8(self) != 0)
