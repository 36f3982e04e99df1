"""The loss in rain as Z alone suggests it, for a radar without a phase. It serves to tell clear paths from others."""

import numpy as np

from qcstage.science.arrays import FloatArray, to_linear

_EXPONENT = 0.8
# The one-way loss in dB/km is this times Z^0.8. Fitted to rain of 30 to 50 dBZ, it is good to a factor of two.
_FACTORS = {"S": 2.5e-6, "C": 2.3e-5, "X": 1.2e-4}


def loss_from_z_db(dbz: FloatArray, spacing_km: float, band: str | None) -> FloatArray:
    """Return the two-way loss up to the middle of each gate, 2 ∫ a Z^0.8 dr. An unknown band counts as C band.

    Args:
        dbz: Z along the last axis, with NaN where there is no liquid rain.
        spacing_km: The length of a gate.
        band: The letter of the frequency band. Shorter waves count as X band, and longer ones as S band.
    """
    factor = _FACTORS.get(band or "C", _FACTORS["S" if band == "L" else "X"])
    steps_db = np.nan_to_num(to_linear(np.float32(_EXPONENT) * dbz)) * np.float32(2 * spacing_km * factor)
    return np.asarray(np.cumsum(steps_db, axis=-1) - steps_db / 2)
