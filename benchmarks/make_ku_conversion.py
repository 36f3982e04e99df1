"""Prints the conversion of Z from Ku band, by T-matrix scattering: python -m benchmarks.make_ku_conversion

It needs the PyPI package rustmatrix. The satellite sees each particle from above, and the radar from the side.
The result is `FROM_KU` in `qcstage/sources/satellite/common_volumes.py`.
"""

import numpy as np
from rustmatrix import Scatterer, orientation, radar, refractive, tmatrix_aux

from benchmarks.make_scattering_table import WAVELENGTHS_MM, water

KU_MM = 22.04
# The value of |K|² with which GPM's Ku radar turns power into Z. Radars on the ground use 0.93.
KU_K_SQUARED = 0.9255
DROPS_MM, FLAKES_MM = np.arange(0.15, 7, 0.1), np.arange(0.25, 20, 0.5)
N_SPECTRA = 20_000


def z_of(wavelength_mm, size_mm, index, ratio, canting_deg):
    """Of one particle in a cubic metre."""
    is_ku = wavelength_mm == KU_MM
    particle = Scatterer(
        radius=size_mm / 2,
        wavelength=wavelength_mm,
        m=complex(index),
        axis_ratio=1 / ratio,
        Kw_sqr=KU_K_SQUARED if is_ku else 0.93,
    )
    particle.or_pdf, particle.orient = orientation.gaussian_pdf(canting_deg), orientation.orient_averaged_fixed
    particle.set_geometry(tmatrix_aux.geom_vert_back if is_ku else tmatrix_aux.geom_horiz_back)
    return radar.refl(particle, True)


def rain_dbz(wavelength_mm):
    """Of normalised gamma spectra at 10 °C, whose intercepts scatter about that of Marshall and Palmer 1948."""
    random, index = np.random.default_rng(0), water(wavelength_mm, 10)
    median_mm, shape = random.uniform(0.6, 2.4, (N_SPECTRA, 1)), random.uniform(0, 6, (N_SPECTRA, 1))
    intercept = 10 ** random.normal(np.log10(8000), 0.4, (N_SPECTRA, 1))
    spectra = (DROPS_MM / median_mm) ** shape * np.exp(-(3.67 + shape) * DROPS_MM / median_mm)
    # The intercept is that of an exponential spectrum with the same water content.
    spectra *= 6 * intercept * (median_mm / 3.67) ** 4 / (spectra @ DROPS_MM**3)[:, None]
    z = [z_of(wavelength_mm, each, index, tmatrix_aux.dsr_thurai_2007(each), 7) for each in DROPS_MM]
    return 10 * np.log10(spectra @ z)


def snow_dbz(wavelength_mm):
    """Of soft spheroids with the density of Brandes et al. 2007, in an exponential spectrum with a median of 3 mm."""
    ice = np.minimum(0.178 * FLAKES_MM**-0.922 / 0.917, 1)
    z = [
        z_of(wavelength_mm, size_mm, refractive.mg_refractive((1 + 0j, 1.78 + 0.001j), (1 - share, share)), 0.6, 10)
        for size_mm, share in zip(FLAKES_MM, ice, strict=True)
    ]
    return 10 * np.log10(np.exp(-3.67 * FLAKES_MM / 3) @ z)


if __name__ == "__main__":
    ku_dbz, ku_snow_dbz = rain_dbz(KU_MM), snow_dbz(KU_MM)
    used = (ku_dbz > 15) & (ku_dbz < 45)
    for band, wavelength_mm in WAVELENGTHS_MM.items():
        more_db = (rain_dbz(wavelength_mm) - ku_dbz)[used]
        cubic = np.polyfit(ku_dbz[used], more_db, 3)
        scatter_db = np.std((more_db - np.polyval(cubic, ku_dbz[used]))[np.abs(ku_dbz[used] - 30) < 6])
        print(f'"{band}": (np.array([{", ".join(f"{each:.5g}" for each in cubic)}]), ', end="")
        print(f"{snow_dbz(wavelength_mm) - ku_snow_dbz:.2f}),", end="")
        print(f"  # at 24, 30 and 36 dBZ: {np.polyval(cubic, [24, 30, 36]).round(2)}, scatter {scatter_db:.2f} dB")
