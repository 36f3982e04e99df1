"""The bits of `qc_flags`."""

from enum import IntFlag


class Flag(IntFlag):
    SUN = 1
    INTERFERENCE = 2
    NOT_METEOROLOGICAL = 4
    ABOVE_FREEZING_LEVEL = 8
    CORRECTION_CAPPED = 16
    RAY_NOT_CORRECTED = 32
