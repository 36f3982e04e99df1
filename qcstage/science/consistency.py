"""The KDP that Z and ZDR imply in rain (Gourley et al. 2009)."""

import numpy as np
from numpy.polynomial import polynomial

from qcstage.science.arrays import FloatArray

KDP_PER_Z = {
    "S": (3.696, -1.963, 0.504, -0.051),
    "C": (6.746, -2.970, 0.711, -0.079),
    "X": (11.74, -4.020, -0.140, 0.130),
}


def kdp_per_z(zdr_db: FloatArray, band: str) -> FloatArray:
    """Return the one-way KDP of rain for each unit of linear Z, in deg/km per mm⁶/m³.

    It is 1e-5 times a cubic in ZDR (Gourley et al. 2009). The fit holds from 0 to 3.5 dB, and noise reaches a
    little below that.

    Args:
        zdr_db: Calibrated ZDR, corrected for attenuation.
        band: "S", "C" or "X", as in ``KDP_PER_Z``.
    """
    return np.asarray(1e-5 * polynomial.polyval(np.clip(zdr_db, -0.3, 3.5), KDP_PER_Z[band]))
