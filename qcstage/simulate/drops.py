"""Z, ZDR and KDP of rain, by Rayleigh-Gans scattering from a gamma distribution of oblate drops."""

from functools import cache

import numpy as np

from qcstage.science.arrays import FloatArray

_SHAPE_MU = 3.0
_PERMITTIVITY = 72 + 22j


@cache
def _table() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Per unit of Nw, over median diameters: Z in dB, ZDR, and KDP times the wavelength in cm."""
    diameter_mm, median_mm = np.arange(0.1, 7, 0.05), np.linspace(0.2, 3.5, 150)[:, None]
    # Brandes et al. 2002
    ratio = np.polyval([-0.0002492, 0.005303, -0.03644, 0.0251, 0.9951], diameter_mm)
    squared = 1 / ratio**2 - 1
    along = (1 + squared) / squared * (1 - np.arctan(np.sqrt(squared)) / np.sqrt(squared))
    h, v = (
        diameter_mm**3 * (_PERMITTIVITY - 1) / (1 + part * (_PERMITTIVITY - 1)) / 3 for part in ((1 - along) / 2, along)
    )
    norm = 6 / 3.67**4 * (3.67 + _SHAPE_MU) ** (_SHAPE_MU + 4) / 720
    size = diameter_mm / median_mm
    count = 0.05 * norm * size**_SHAPE_MU * np.exp(-(3.67 + _SHAPE_MU) * size)
    z_h, z_v = (count @ np.abs(each) ** 2 / 0.93 for each in (h, v))
    kdp = 180 * np.pi / 2 * 1e-4 * (count @ (h - v).real)
    return 10 * np.log10(z_h), 10 * np.log10(z_h / z_v), kdp


def rain_moments(dbz: FloatArray, log_nw: FloatArray, wavelength_cm: float) -> tuple[FloatArray, FloatArray]:
    """ZDR in dB and KDP in deg/km. ``log_nw`` is log10 of the drops' concentration in 1/(mm m³)."""
    unit_dbz, zdr_db, kdp = _table()
    per_drop_dbz = dbz - 10 * log_nw
    per_z = np.interp(per_drop_dbz, unit_dbz, kdp / 10 ** (unit_dbz / 10))
    return np.interp(per_drop_dbz, unit_dbz, zdr_db), per_z * 10 ** (dbz / 10) / wavelength_cm
