"""The two-way loss in the water on a radome (Wang et al. 2020, eq. 11 and 12)."""

import math

from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S


def water_loss_factor(wavelength_cm: float, celsius: float) -> float:
    """Return ε″, the imaginary part of water's permittivity, by the Debye model of Liebe et al. 1991."""
    cold = 300 / (celsius + 273.15) - 1
    static = 77.66 + 103.3 * cold
    relaxed = SPEED_OF_LIGHT_M_PER_S / (1e7 * wavelength_cm) / (20.20 - 146.4 * cold + 316 * cold**2)
    return static * (1 - 0.0671) * relaxed / (1 + relaxed**2)


def film_loss_db(rain_mm_per_h: float, *, diameter_m: float, wavelength_cm: float, celsius: float) -> float:
    """Return the two-way loss in the water film on a radome, as a positive number (Wang et al. 2020, eq. 11 and 12).

    The equations are used as printed, which gives about three times the figures that the paper quotes.

    Args:
        rain_mm_per_h: The rain rate at the site.
        diameter_m: The radome's diameter.
        wavelength_cm: The radar's wavelength.
        celsius: The temperature of the water.
    """
    film_m = 0.0082e-3 * math.cbrt(rain_mm_per_h * 100 * diameter_m)
    return 2 * (200 * math.pi / wavelength_cm) * water_loss_factor(wavelength_cm, celsius) * film_m


def rain_rate_mm_per_h(dbz: float) -> float:
    """Return the rain rate R from Z = 200 R^1.6, the relation of Marshall and Palmer."""
    return float((10 ** (dbz / 10) / 200) ** (1 / 1.6))
