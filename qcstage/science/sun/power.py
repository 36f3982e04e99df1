"""The power that the sun should give, and what is lost of it (Frech and Hubbert 2020)."""

import math

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import EFFECTIVE_RADIUS_M

# The width of the radio sun, the depth of a uniform atmosphere, and the flux at 10.7 cm that eq. 12 starts from.
# Paper: Frech and Hubbert 2020, eq. 12 and 15 to 17.
DISC_DEG = 0.57
_ATMOSPHERE_KM = 8.4
_QUIET_F107_SFU = 64

# Wavelength in cm, then ξ and S0 of eq. 12.
# Paper: Frech and Hubbert 2020, whose row holds across the C-band radars' wavelengths.
# Judgement: the other rows are those that other software uses, and they are held out to the ends of X and S band.
_FLUX_LAW = np.array([(3, 0.69, 255), (4, 0.70, 170), (5, 0.71, 126), (5.7, 0.71, 126), (10, 1.0, 68), (11, 1.0, 64)]).T
_SHORTEST_FLUX_CM, _LONGEST_FLUX_CM = 2.5, 15

# Standard: the square of a Gaussian's half-power width, over its variance.
_WIDTH_PER_SIGMA_SQUARED = 8 * math.log(2)

# Judgement: a fitted image may be narrower than its own blur. These floors keep the beam's width real.
_LEAST_BEAM_DEG2, _LEAST_STILL_SHARE = 0.01, 0.1


def flux_law(wavelength_cm: float) -> tuple[float, float] | None:
    """Return ξ and S0 (in sfu) of eq. 12 for a wavelength, or None outside S to X band."""
    if not _SHORTEST_FLUX_CM <= wavelength_cm <= _LONGEST_FLUX_CM:
        return None
    scale, base_sfu = (float(np.interp(wavelength_cm, _FLUX_LAW[0], row)) for row in _FLUX_LAW[1:])
    return scale, base_sfu


def flux_at_radar_sfu(f107_sfu: float, scale: float, base_sfu: float) -> float:
    """Return the solar flux at the radar's wavelength, ξ (F10.7 − 64) + S0 (Frech and Hubbert 2020, eq. 12)."""
    return scale * (f107_sfu - _QUIET_F107_SFU) + base_sfu


def effective_area_m2(gain_db: float, wavelength_cm: float) -> float:
    """Return the antenna's effective area, g λ² / 4π (Frech and Hubbert 2020)."""
    return float(10 ** (gain_db / 10) * (wavelength_cm / 100) ** 2 / (4 * math.pi))


def expected_power_dbm(flux_sfu: float, *, gain_db: float, wavelength_cm: float, bandwidth_mhz: float) -> float:
    """Return the power in one polarization from a point source above the air (Frech and Hubbert 2020, eq. 13 and
    20).

    Args:
        flux_sfu: The flux at the radar's wavelength, in units of 1e-22 W/m²/Hz.
        gain_db: The antenna gain.
        wavelength_cm: The radar's wavelength.
        bandwidth_mhz: The receiver's bandwidth.
    """
    return 10 * math.log10(0.5e-13 * bandwidth_mhz * effective_area_m2(gain_db, wavelength_cm) * flux_sfu)


def gas_loss_db(elevation_deg: FloatArray, gas_db_per_km: float) -> FloatArray:
    """Return the one-way loss in a uniform atmosphere 8.4 km deep (Frech and Hubbert 2020, eq. 15 and 16).

    Args:
        elevation_deg: The sun's elevation.
        gas_db_per_km: The one-way attenuation at the ground.
    """
    radius_km, sine = EFFECTIVE_RADIUS_M / 1000, np.sin(np.radians(elevation_deg))
    depth = _ATMOSPHERE_KM / radius_km
    return np.asarray(gas_db_per_km * radius_km * (np.sqrt(sine**2 + 2 * depth + depth**2) - sine))


def _blur_deg2(swept_deg: float) -> float:
    return _WIDTH_PER_SIGMA_SQUARED * (DISC_DEG**2 / 16 + swept_deg**2 / 12)


def image_width_deg(beam_deg: float, swept_deg: float = 0.0) -> float:
    """Return the half-power width of the sun's image. The variances of beam, disc and sweep add up.

    Args:
        beam_deg: The one-way half-power width of the beam.
        swept_deg: How far the beam moves during one ray.
    """
    return math.sqrt(beam_deg**2 + _blur_deg2(swept_deg))


def beam_width_deg(image_deg: FloatArray, swept_deg: float = 0.0) -> FloatArray:
    """Return the half-power width of the beam from that of the sun's image. It inverts ``image_width_deg``."""
    return np.asarray(np.sqrt(np.maximum(image_deg**2 - _blur_deg2(swept_deg), _LEAST_BEAM_DEG2)))


def flat_top_db(azimuth_offset_deg: FloatArray, image_deg: float, swept_deg: float) -> FloatArray:
    """Return how far the image of a swept beam lies above a Gaussian of the same width and peak.

    Such an image is flatter at the top, and has steeper sides.

    Args:
        azimuth_offset_deg: The angle from the image's centre, along the sweep.
        image_deg: The half-power width of the image.
        swept_deg: How far the beam moves during one ray.
    """
    still_deg = math.sqrt(
        max(image_deg**2 - _WIDTH_PER_SIGMA_SQUARED * swept_deg**2 / 12, _LEAST_STILL_SHARE * image_deg**2)
    )
    turn_deg = swept_deg * (np.arange(16) - 7.5) / 16
    places_deg = np.append(0.0, azimuth_offset_deg.clip(-2 * image_deg, 2 * image_deg))
    swept = (0.5 ** (4 * ((places_deg[:, None] + turn_deg) / still_deg) ** 2)).mean(axis=1)
    return np.asarray(10 * np.log10(swept[1:] / swept[0] / 0.5 ** (4 * (places_deg[1:] / image_deg) ** 2)))


def beam_loss_db(azimuth_beam_deg: float, elevation_beam_deg: float, swept_deg: float = 0.0) -> float:
    """Return the loss of a Gaussian beam that does not see the whole disc at full gain, and turns during a ray.

    The loss is positive. The disc's part is eq. 17 of Frech and Hubbert 2020. For a 0.9° beam it gives a factor
    of 1.15, which is 0.6 dB and not the 1.14 dB printed there.

    Args:
        azimuth_beam_deg: The beam's one-way half-power width in azimuth.
        elevation_beam_deg: The same width in elevation.
        swept_deg: How far the beam moves during one ray.
    """
    filling = math.log(2) * DISC_DEG**2 / (azimuth_beam_deg * elevation_beam_deg)
    turn = math.sqrt(math.log(2)) * max(swept_deg, 1e-6) / image_width_deg(azimuth_beam_deg)
    return -10 * math.log10(-math.expm1(-filling) / filling * math.sqrt(math.pi) / 2 * math.erf(turn) / turn)


def radar_constant_db(
    wavelength_cm: float, beam_deg2: float, *, pulse_us: float, power_kw: float, gain_db: float
) -> float:
    """Return the radar constant of a radar without losses, for range in km and power in dBm (ODIM 2.2, appendix A).

    Args:
        wavelength_cm: The radar's wavelength.
        beam_deg2: The product of the beam's two widths.
        pulse_us: The pulse width.
        power_kw: The peak power of one channel.
        gain_db: The antenna gain.
    """
    upper = 2.025 * 2**14 * math.log(2) * wavelength_cm**2
    return 10 * math.log10(upper / (math.pi**5 * 1e-23 * 3e8 * power_kw * beam_deg2 * pulse_us * 0.93)) - 2 * gain_db
