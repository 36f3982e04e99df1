"""What rain does to each frequency band."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, to_linear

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


def loss_from_z_db(dbz: FloatArray, spacing_km: float, band: str | None) -> FloatArray:
    """Return the two-way loss up to the middle of each gate, 2 ∫ a Z^0.8 dr. An unknown band counts as C band.

    Args:
        dbz: Z along the last axis, with NaN where there is no liquid rain.
        spacing_km: The length of a gate.
        band: The letter of the frequency band. Shorter waves count as X band, and longer ones as S band.
    """
    factor = _LOSS_FACTORS_DB_PER_KM.get(band or "C", _LOSS_FACTORS_DB_PER_KM["S" if band == "L" else "X"])
    steps_db = np.nan_to_num(to_linear(np.float32(_LOSS_EXPONENT) * dbz)) * np.float32(2 * spacing_km * factor)
    return np.asarray(np.cumsum(steps_db, axis=-1) - steps_db / 2)
