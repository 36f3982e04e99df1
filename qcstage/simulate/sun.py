"""The sun's power in a sweeping beam, by numerical integration."""

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.hardware import Radar
from qcstage.simulate.sky import air_path_km, apparent_sun_deg

_DISC_DEG = 0.57
_REACH_DEG = 4.0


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
    disc_x, disc_y = (each.ravel() for each in np.meshgrid(grid_deg, grid_deg))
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
        pattern = 0.5 ** (4 * (((x - squint_x) / wide_deg) ** 2 + ((y - squint_y) / tall_deg) ** 2))
        power_mw[channel, near] = whole_mw * pattern.mean(axis=(1, 2)) * 10 ** (-gas_db / 10)
    return power_mw
