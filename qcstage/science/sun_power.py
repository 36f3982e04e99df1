"""The power that the sun should give, and what is lost of it (Frech and Hubbert 2020)."""

import math

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import EFFECTIVE_RADIUS_M

DISC_DEG = 0.57
_ATMOSPHERE_KM = 8.4
# Wavelength in cm, then ξ and S0 of eq. 12. The paper's own row holds across the C-band radars' wavelengths.
_FLUX_LAW = np.array([(3, 0.69, 255), (4, 0.70, 170), (5, 0.71, 126), (5.7, 0.71, 126), (10, 1.0, 68), (11, 1.0, 64)]).T
_WIDTH_PER_SIGMA_SQUARED = 8 * math.log(2)


def flux_law(wavelength_cm: float) -> tuple[float, float] | None:
    """ξ and S0, from S band to X band."""
    if not 2.5 <= wavelength_cm <= 15:
        return None
    scale, base_sfu = (float(np.interp(wavelength_cm, _FLUX_LAW[0], row)) for row in _FLUX_LAW[1:])
    return scale, base_sfu


def flux_at_radar_sfu(f107_sfu: float, scale: float, base_sfu: float) -> float:
    return scale * (f107_sfu - 64) + base_sfu


def effective_area_m2(gain_db: float, wavelength_cm: float) -> float:
    return float(10 ** (gain_db / 10) * (wavelength_cm / 100) ** 2 / (4 * math.pi))


def expected_power_dbm(flux_sfu: float, *, gain_db: float, wavelength_cm: float, bandwidth_mhz: float) -> float:
    """In one polarization, from a point source above the air (eq. 13 and 20)."""
    return 10 * math.log10(0.5e-13 * bandwidth_mhz * effective_area_m2(gain_db, wavelength_cm) * flux_sfu)


def gas_loss_db(elevation_deg: FloatArray, gas_db_per_km: float) -> FloatArray:
    """One way, through a uniform atmosphere (eq. 15 and 16)."""
    radius_km, sine = EFFECTIVE_RADIUS_M / 1000, np.sin(np.radians(elevation_deg))
    depth = _ATMOSPHERE_KM / radius_km
    return np.asarray(gas_db_per_km * radius_km * (np.sqrt(sine**2 + 2 * depth + depth**2) - sine))


def _blur_deg2(swept_deg: float) -> float:
    return _WIDTH_PER_SIGMA_SQUARED * (DISC_DEG**2 / 16 + swept_deg**2 / 12)


def image_width_deg(beam_deg: float, swept_deg: float = 0.0) -> float:
    """The beam, widened by the sun's disc and by the antenna's turn during one ray."""
    return math.sqrt(beam_deg**2 + _blur_deg2(swept_deg))


def beam_width_deg(image_deg: FloatArray, swept_deg: float = 0.0) -> FloatArray:
    return np.asarray(np.sqrt(np.maximum(image_deg**2 - _blur_deg2(swept_deg), 0.01)))


def flat_top_db(across_deg: FloatArray, image_deg: float, swept_deg: float) -> FloatArray:
    """How far a swept beam's image lies above the Gaussian of its width: it is flatter, with steeper sides."""
    still_deg = math.sqrt(max(image_deg**2 - _WIDTH_PER_SIGMA_SQUARED * swept_deg**2 / 12, 0.1 * image_deg**2))
    turn_deg = swept_deg * (np.arange(16) - 7.5) / 16
    places_deg = np.append(0.0, across_deg.clip(-2 * image_deg, 2 * image_deg))
    swept = (0.5 ** (4 * ((places_deg[:, None] + turn_deg) / still_deg) ** 2)).mean(axis=1)
    return np.asarray(10 * np.log10(swept[1:] / swept[0] / 0.5 ** (4 * (places_deg[1:] / image_deg) ** 2)))


def beam_loss_db(across_deg: float, up_deg: float, swept_deg: float = 0.0) -> float:
    """Of a Gaussian beam that doesn't see all the disc at full gain, and turns during the ray.

    The disc's part is eq. 17, which gives a factor of 1.15 for a 0.9° beam: 0.6 dB, not the 1.14 dB printed.
    """
    filling = math.log(2) * DISC_DEG**2 / (across_deg * up_deg)
    turn = math.sqrt(math.log(2)) * max(swept_deg, 1e-6) / image_width_deg(across_deg)
    return -10 * math.log10(-math.expm1(-filling) / filling * math.sqrt(math.pi) / 2 * math.erf(turn) / turn)
