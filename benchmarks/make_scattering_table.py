"""Writes the simulator's table of T-matrix scattering by single particles: python -m benchmarks.make_scattering_table

It needs the PyPI package rustmatrix. Each row is for one particle in a cubic metre, seen from the side.
"""

from pathlib import Path

import numpy as np
from rustmatrix import Scatterer, orientation, radar, refractive, tmatrix_aux

WAVELENGTHS_MM = {"S": 107.0, "C": 53.5, "X": 31.9}
TARGET = Path(__file__).parents[1] / "qcstage/simulate/scattering.csv"


def water(wavelength_mm, celsius):
    """The refractive index, by the double Debye model of Liebe et al. 1991."""
    cold, ghz = 300 / (celsius + 273.15) - 1, 299.792458 / wavelength_mm
    static, relaxation_ghz = 77.66 + 103.3 * cold, 20.20 - 146.4 * cold + 316 * cold**2
    middle = 0.0671 * static
    return np.sqrt(
        (static - middle) / (1 - 1j * ghz / relaxation_ghz)
        + (middle - 3.52) / (1 - 1j * ghz / (39.8 * relaxation_ghz))
        + 3.52
    )


def particles(wavelength_mm):
    """The kind, temperature, diameter, refractive index, ratio of height to width, and the spread of the canting."""
    for celsius in (10, 20):
        index = water(wavelength_mm, celsius)
        for size_mm in np.arange(0.3, 8, 0.2):
            yield "thurai", celsius, size_mm, index, tmatrix_aux.dsr_thurai_2007(size_mm), 7
            brandes = np.polyval([-0.0002492, 0.005303, -0.03644, 0.0251, 0.9951], size_mm)
            yield "brandes", celsius, size_mm, index, brandes, 10
    for size_mm in np.arange(8.0, 31):
        # A melting stone holds on to less of its water as it grows, and tumbles more.
        wet = min(0.9, (8 / size_mm) ** 1.5)
        index = refractive.mg_refractive((water(wavelength_mm, 0), 1.78 + 0.001j), (wet, 1 - wet))
        yield "hail", 0, size_mm, index, 0.8 - 0.2 * wet, 40 - 30 * wet


def scattering(wavelength_mm, size_mm, index, ratio, canting_deg):
    drop = Scatterer(radius=size_mm / 2, wavelength=wavelength_mm, m=complex(index), axis_ratio=1 / ratio)
    drop.or_pdf, drop.orient = orientation.gaussian_pdf(canting_deg), orientation.orient_averaged_fixed
    drop.set_geometry(tmatrix_aux.geom_horiz_back)
    zh, zv = radar.refl(drop, True), radar.refl(drop, False)
    covariance = radar.rho_hv(drop) * np.sqrt(zh * zv) * np.exp(1j * radar.delta_hv(drop))
    drop.set_geometry(tmatrix_aux.geom_horiz_forw)
    return zh, zv, covariance.real, covariance.imag, radar.Kdp(drop), radar.Ai(drop, True), radar.Ai(drop, False)


if __name__ == "__main__":
    lines = ["band,shapes,temp_c,diameter_mm,zh,zv,covariance_real,covariance_imaginary,kdp_deg_km,ah_db_km,av_db_km"]
    for band, wavelength_mm in WAVELENGTHS_MM.items():
        for kind, celsius, size_mm, *shape in particles(wavelength_mm):
            numbers = ",".join(f"{each:.5g}" for each in scattering(wavelength_mm, size_mm, *shape))
            lines.append(f"{band},{kind},{celsius},{size_mm:.1f},{numbers}")
    TARGET.write_text("\n".join(lines) + "\n")
