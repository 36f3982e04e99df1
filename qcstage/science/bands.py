"""What rain does to each frequency band."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, to_db, to_linear

# Standard: the SI.
SPEED_OF_LIGHT_M_PER_S = 299_792_458.0

# Standard: IEEE Std 521, by the shortest wavelength of each band.
_SHORTEST_WAVELENGTH_CM = {"L": 15.0, "S": 7.5, "C": 3.75, "X": 2.5, "Ku": 1.67, "K": 1.11, "Ka": 0.75, "W": 0.0}

# The one-way loss in dB/km is the band's factor times Z to this power.
# Judgement: the factors suit rain of 30 to 50 dBZ within a factor of two. No script that fits them is kept.
_LOSS_EXPONENT = 0.8
_LOSS_FACTORS_DB_PER_KM = {"S": 2.5e-6, "C": 2.3e-5, "X": 1.2e-4}


@dataclass(frozen=True)
class RainRatios:
    """Attenuation (α) and differential attenuation (β) per degree of differential phase."""

    alpha_db_per_deg: float
    beta_db_per_deg: float
    alpha_limits_db_per_deg: tuple[float, float]
    beta_limits_db_per_deg: tuple[float, float]


# Paper: Wang et al. 2020, whose mean is α at X band.
# Data: β at C band is that of disdrometer spectra at 10 °C, weighted by their phase.
# Judgement: the other ratios are those that other software uses, and the limits span small and large drops.
RAIN_RATIOS = {
    "S": RainRatios(0.02, 0.004, (0.01, 0.04), (0.001, 0.012)),
    "C": RainRatios(0.08, 0.015, (0.04, 0.16), (0.005, 0.12)),
    "X": RainRatios(0.26, 0.04, (0.14, 0.40), (0.01, 0.12)),
}


def band_of(wavelength_cm: float) -> str:
    """Return the letter of the frequency band that a wavelength lies in (IEEE Std 521)."""
    return next(band for band, shortest in _SHORTEST_WAVELENGTH_CM.items() if wavelength_cm >= shortest)


def wavelength_cm_of(frequency_hz: float) -> float:
    """Return the wavelength in a vacuum, in cm."""
    return 100 * SPEED_OF_LIGHT_M_PER_S / frequency_hz


def _nearest_band(band: str | None) -> str:
    return band if band in RAIN_RATIOS else "C" if band is None else "S" if band == "L" else "X"


def usual_ratios(band: str | None) -> RainRatios:
    """Return ratios for a rough figure, never for a correction. ``loss_from_z_db`` tells of the band."""
    return RAIN_RATIOS[_nearest_band(band)]


def specific_loss_db_per_km(dbz: FloatArray, band: str | None) -> FloatArray:
    """Return the one-way loss A = a Z^0.8 of rain, and zero where Z is NaN. ``loss_from_z_db`` tells of the band."""
    factor = _LOSS_FACTORS_DB_PER_KM[_nearest_band(band)]
    return np.asarray(np.nan_to_num(to_linear(np.float32(_LOSS_EXPONENT) * dbz)) * np.float32(factor))


def loss_of_weakened_z_db(summed_db: FloatArray, most_db: float) -> FloatArray:
    """Return the two-way loss, from the sum of 2 A dr over a Z that this loss has weakened.

    It is −(10 / b) log10(1 − 0.1 ln(10) b Σ) with b = 0.8 (Hitschfeld and Bordan 1954). That runs away, so it ends at
    ``most_db``.
    """
    left = 1 - np.float32(0.1 * np.log(10) * _LOSS_EXPONENT) * summed_db
    return np.asarray(-to_db(np.maximum(left, np.float32(10 ** (-0.1 * _LOSS_EXPONENT * most_db)))) / _LOSS_EXPONENT)


def loss_from_z_db(dbz: FloatArray, spacing_km: float, band: str | None) -> FloatArray:
    """Return the two-way loss up to the middle of each gate, 2 ∫ a Z^0.8 dr. An unknown band counts as C band.

    Args:
        dbz: Z along the last axis, with NaN where there is no liquid rain.
        spacing_km: The length of a gate.
        band: The letter of the frequency band. Shorter waves count as X band, and longer ones as S band.
    """
    steps_db = specific_loss_db_per_km(dbz, band) * np.float32(2 * spacing_km)
    return np.asarray(np.cumsum(steps_db, axis=-1) - steps_db / 2)
