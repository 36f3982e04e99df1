"""What every method of the attenuation step gives for a sweep."""

from dataclasses import dataclass

from qcstage.science.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Loss:
    """Two-way, at a sweep's echo gates."""

    delta_phidp_deg: FloatArray
    pia_db: FloatArray
    pida_db: FloatArray
    stderr_db: tuple[FloatArray, FloatArray] | None = None
    """Of the two losses, where the method gives them and they are wanted."""


@dataclass(frozen=True, eq=False)
class Added:
    """What the steps before this one find missing in a sweep: one number, or one for each echo gate."""

    dbz_db: FloatArray | float = 0.0
    zdr_db: FloatArray | float = 0.0
    blockage_db: FloatArray | float = 0.0
    """The whole loss behind obstacles, also where it is too large to correct."""
