"""Where a radar sees the sun."""

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.science.arrays import FloatArray, wrap

# Standard: the epoch J2000, which is noon of 1 January 2000, in seconds since 1970.
_J2000_S = 946_728_000.0

# Paper: Holleman and Huuskonen 2013. Huuskonen et al. 2016 use the same factor.
_EARTH_RADIUS_FACTOR = 5 / 4
_SURFACE_REFRACTIVITY = 313e-6

# Judgement: a lower sun is hidden even with refraction, so the formula need not follow it.
_LOWEST_REFRACTED_DEG = -1.0


def true_position_deg(time_s: FloatArray, latitude_deg: float, longitude_deg: float) -> tuple[FloatArray, FloatArray]:
    """Return the sun's azimuth, clockwise from north, and its elevation without refraction.

    Both are good to about 0.01° (Michalsky 1988).

    Args:
        time_s: Seconds since 1970, in UTC.
        latitude_deg: Degrees north.
        longitude_deg: Degrees east.
    """
    days = (np.asarray(time_s, np.float64) - _J2000_S) / DAY_S
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    declination = np.arcsin(np.sin(obliquity) * np.sin(longitude))
    hour_angle = np.radians(280.46061837 + 360.98564736629 * days + longitude_deg) - right_ascension
    latitude = np.radians(latitude_deg)
    up = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    north = np.cos(latitude) * np.sin(declination) - np.sin(latitude) * np.cos(declination) * np.cos(hour_angle)
    east = -np.cos(declination) * np.sin(hour_angle)
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(np.arctan2(up, np.hypot(east, north)))


def refraction_deg(true_elevation_deg: FloatArray) -> FloatArray:
    """Return the radio refraction, which is added to the true elevation (Holleman and Huuskonen 2013).

    It is 0.585° at the horizon, for an earth of 5/4 its radius and a surface refractivity of 313.
    """
    k, elevation = _EARTH_RADIUS_FACTOR, np.radians(np.maximum(true_elevation_deg, _LOWEST_REFRACTED_DEG))
    root = np.sqrt(np.sin(elevation) ** 2 + (4 * k - 2) / (k - 1) * _SURFACE_REFRACTIVITY)
    return np.asarray(np.degrees((k - 1) / (2 * k - 1) * np.cos(elevation) * (root - np.sin(elevation))))


def offsets_from_sun_deg(
    azimuth_deg: FloatArray, elevation_deg: FloatArray, time_s: FloatArray, latitude_deg: float, longitude_deg: float
) -> tuple[FloatArray, FloatArray]:
    """Return the antenna's reading minus the sun's apparent position, in azimuth and in elevation.

    Both are angles on the sky, so the difference in azimuth is multiplied by the cosine of the elevation. They
    are x and y of Huuskonen et al. 2016.
    """
    sun_azimuth_deg, sun_elevation_deg = true_position_deg(time_s, latitude_deg, longitude_deg)
    past_zenith = elevation_deg > 90
    elevation_deg = np.where(past_zenith, 180 - elevation_deg, elevation_deg)
    azimuth_offset_deg = wrap(azimuth_deg + 180 * past_zenith - sun_azimuth_deg) * np.cos(np.radians(elevation_deg))
    return azimuth_offset_deg, elevation_deg - sun_elevation_deg - refraction_deg(sun_elevation_deg)
