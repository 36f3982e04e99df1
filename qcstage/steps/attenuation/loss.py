"""What every method of the attenuation step gives for a sweep."""

from collections.abc import Callable
from dataclasses import dataclass

from qcstage.science.arrays import FloatArray
from qcstage.volume.model import Sweep


@dataclass(frozen=True, eq=False)
class Loss:
    """Two-way, at a sweep's echo gates."""

    delta_phidp_deg: FloatArray
    pia_db: FloatArray
    pida_db: FloatArray
    kdp_deg_km: FloatArray | None = None
    """One-way, and NaN outside the weather."""

    @property
    def nbytes(self) -> int:
        return (3 if self.kdp_deg_km is None else 4) * self.pia_db.nbytes


Method = Callable[[Sweep, FloatArray], Loss]
"""From a sweep that has a phase, and that phase at its echo gates."""
