"""Where the sun is, and its power in a sweeping beam. None of it uses the formulas of ``science.sun``."""

from functools import cache

import numpy as np
from scipy.integrate import trapezoid

from qcstage.science.arrays import FloatArray
from qcstage.simulate.hardware import Radar

# Standard: the earth's mean radius, and the exponential reference atmosphere of the CRPL.
_EARTH_KM = 6371.0
_SURFACE_REFRACTIVITY, _REFRACTION_SCALE_KM = 313e-6, 6.95

# Judgement: the absorbing gas thins out with height as the air's pressure does.
_ABSORPTION_SCALE_KM = 8.0

# Standard: the width of the sun's disc at radar wavelengths.
_DISC_DEG = 0.57

# Judgement: a beam of about 1° gets nothing of a sun that is farther off.
_REACH_DEG = 4.0


def apparent_sun_deg(time_s: FloatArray, latitude_deg: float, longitude_deg: float) -> tuple[FloatArray, FloatArray]:
    """Azimuth and refracted elevation, by way of the equation of time (Meeus 1998, chapters 25 and 28)."""
    centuries = (np.asarray(time_s, np.float64) / 86400 - 10957.5) / 36525
    mean_longitude = np.radians(280.46646 + 36000.76983 * centuries)
    anomaly, eccentricity = np.radians(357.52911 + 35999.05029 * centuries), 0.016708634 - 0.000042037 * centuries
    node = np.radians(125.04 - 1934.136 * centuries)
    centre = 2 * eccentricity * np.sin(anomaly) + 1.25 * eccentricity**2 * np.sin(2 * anomaly)
    tilt = np.radians(23.439291 - 0.0130042 * centuries + 0.00256 * np.cos(node))
    declination = np.arcsin(
        np.sin(tilt) * np.sin(mean_longitude + centre - np.radians(0.00569 + 0.00478 * np.sin(node)))
    )
    y = np.tan(tilt / 2) ** 2
    ahead = y * np.sin(2 * mean_longitude) - centre - y**2 / 2 * np.sin(4 * mean_longitude)
    ahead += 4 * eccentricity * y * np.sin(anomaly) * np.cos(2 * mean_longitude)
    hour, latitude = np.radians(time_s % 86400 / 240 - 180 + longitude_deg) + ahead, np.radians(latitude_deg)
    true_deg = np.degrees(
        np.arcsin(np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour))
    )
    from_south = np.arctan2(np.sin(hour), np.cos(hour) * np.sin(latitude) - np.tan(declination) * np.cos(latitude))
    apparent_deg, bending_deg, _ = _traced_rays()
    return 180 + np.degrees(from_south), true_deg + np.interp(true_deg, apparent_deg - bending_deg, bending_deg)


def air_path_km(apparent_elevation_deg: FloatArray) -> FloatArray:
    """The length of air at the ground that absorbs as much as the whole path to the sun."""
    apparent_deg, _, path_km = _traced_rays()
    return np.asarray(np.interp(apparent_elevation_deg, apparent_deg, path_km))


@cache
def _traced_rays() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Elevation, bending and absorbing path, by Snell's law in an exponential atmosphere."""
    apparent_deg, height_km = np.geomspace(0.05, 90, 300), np.linspace(0, 9, 2000) ** 2
    excess = _SURFACE_REFRACTIVITY * np.exp(-height_km / _REFRACTION_SCALE_KM)
    invariant = (1 + excess) * (_EARTH_KM + height_km)
    cosine = np.cos(np.radians(apparent_deg))[:, None] * invariant[0] / invariant
    sine = np.sqrt(1 - cosine**2)
    bending = trapezoid(excess / _REFRACTION_SCALE_KM * cosine / sine, height_km)
    return apparent_deg, np.degrees(bending), trapezoid(np.exp(-height_km / _ABSORPTION_SCALE_KM) / sine, height_km)


def solar_power_mw(
    radar: Radar, azimuth_deg: FloatArray, elevation_deg: FloatArray, time_s: FloatArray, swept_deg: float
) -> FloatArray:
    """For H and V, on each ray, at the antenna. The angles are the readings."""
    sun_azimuth_deg, sun_deg = apparent_sun_deg(time_s, radar.latitude_deg, radar.longitude_deg)
    narrowing = np.cos(np.radians(elevation_deg))
    azimuth_offset_deg = ((azimuth_deg - sun_azimuth_deg + 180) % 360 - 180 - radar.pointing_deg[0]) * narrowing
    elevation_offset_deg = elevation_deg - radar.pointing_deg[1] - sun_deg
    near = (np.hypot(azimuth_offset_deg, elevation_offset_deg) < _REACH_DEG) & (sun_deg > 0)
    power_mw = np.zeros((2, azimuth_deg.size))
    if not (radar.solar_flux_sfu and near.any()):
        return power_mw

    grid_deg = (np.arange(12) - 5.5) / 12 * _DISC_DEG
    disc_x, disc_y = (grid.ravel() for grid in np.meshgrid(grid_deg, grid_deg))
    inside = np.hypot(disc_x, disc_y) <= _DISC_DEG / 2
    sweep_deg = (np.arange(7) - 3) / 7 * swept_deg * narrowing[near, None]
    x = (azimuth_offset_deg[near, None] + sweep_deg)[..., None] + disc_x[inside]
    y = elevation_offset_deg[near, None, None] + disc_y[inside]
    gas_db = radar.air_db_per_km * air_path_km(sun_deg[near])
    area_m2 = 10 ** (radar.gain_db / 10) * (radar.wavelength_cm / 100) ** 2 / (4 * np.pi)
    whole_mw = 0.5 * radar.solar_flux_sfu * 1e-22 * area_m2 * radar.bandwidth_mhz * 1e6 * 1e3
    for channel in (0, 1):
        wide_deg, tall_deg = radar.beam_deg[2 * channel : 2 * channel + 2]
        squint_x, squint_y = channel * np.array(radar.squint_deg)
        pattern = np.exp2(-4 * (((x - squint_x) / wide_deg) ** 2 + ((y - squint_y) / tall_deg) ** 2))
        power_mw[channel, near] = whole_mw * pattern.mean(axis=(1, 2)) * 10 ** (-gas_db / 10)
    return power_mw
