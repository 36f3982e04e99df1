"""Where a radar sees the sun."""

import numpy as np

from qcstage.science.arrays import FloatArray, wrap

_J2000_S = 946_728_000.0
_EARTH_RADIUS_FACTOR = 5 / 4
_SURFACE_REFRACTIVITY = 313e-6


def true_position_deg(time_s: FloatArray, latitude_deg: float, longitude_deg: float) -> tuple[FloatArray, FloatArray]:
    """Azimuth and elevation without refraction, good to about 0.01° (Michalsky 1988)."""
    days = (np.asarray(time_s, np.float64) - _J2000_S) / 86400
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
    """Radio refraction, to be added to the true elevation (Holleman and Huuskonen 2013)."""
    k, elevation = _EARTH_RADIUS_FACTOR, np.radians(np.maximum(true_elevation_deg, -1.0))
    root = np.sqrt(np.sin(elevation) ** 2 + (4 * k - 2) / (k - 1) * _SURFACE_REFRACTIVITY)
    return np.asarray(np.degrees((k - 1) / (2 * k - 1) * np.cos(elevation) * (root - np.sin(elevation))))


def offsets_from_sun_deg(
    azimuth_deg: FloatArray, elevation_deg: FloatArray, time_s: FloatArray, latitude_deg: float, longitude_deg: float
) -> tuple[FloatArray, FloatArray]:
    """Reading less apparent sun, across and up, as angles on the sky."""
    sun_azimuth_deg, sun_elevation_deg = true_position_deg(time_s, latitude_deg, longitude_deg)
    past_zenith = elevation_deg > 90
    elevation_deg = np.where(past_zenith, 180 - elevation_deg, elevation_deg)
    across_deg = wrap(azimuth_deg + 180 * past_zenith - sun_azimuth_deg) * np.cos(np.radians(elevation_deg))
    return across_deg, elevation_deg - sun_elevation_deg - refraction_deg(sun_elevation_deg)
