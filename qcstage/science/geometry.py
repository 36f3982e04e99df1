"""Where a gate is, on an earth of 4/3 its radius (Doviak and Zrnić 1993, eq. 2.28)."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, wrap

# Standard: the earth's mean radius.
EARTH_RADIUS_M = 6_371_000.0

# Paper: Doviak and Zrnić 1993, for the refraction of a standard atmosphere.
EFFECTIVE_RADIUS_M = 4 / 3 * EARTH_RADIUS_M

# Standard: the lapse rate of the standard atmosphere, which turns a height into a temperature.
LAPSE_C_PER_M = 0.0065

# Judgement: most weather radars have about this beam, so it stands in for one that is unknown.
USUAL_BEAM_DEG = 1.0

# Two positions that lie nearer than this are those of one radar.
# Judgement: files round a position, and two radars seldom stand so close.
SAME_SITE_M = 1000.0

# A ray stands for the azimuths within this many steps between rays.
# Judgement: half a step would do for even rays, and the rest allows for jitter.
RAY_REACH_STEPS = 0.75

# Judgement: rays mostly lie on whole or half degrees, so the edges of one-degree cells are moved off those.
_CELL_SHIFT_DEG = 0.125


def beam_height_m(range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
    """Return the height of the beam's axis above the antenna (Doviak and Zrnić 1993, eq. 2.28).

    The formula is expanded to second order in range, so that float32 can hold it.
    """
    elevation = np.radians(elevation_deg)
    rise_m = range_m * np.sin(elevation)
    return np.asarray(rise_m + (range_m * np.cos(elevation)) ** 2 / (2 * (EFFECTIVE_RADIUS_M + rise_m)))


def ranges_below_m(height_m: FloatArray | float, elevation_deg: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the nearest and the farthest range at which each ray is below a height.

    This inverts eq. 2.28 of Doviak and Zrnić 1993. A ray that never gets below the height has an empty interval.
    From a mountain, a ray can dip below it and rise again.

    Args:
        height_m: The height above the antenna, which may be negative.
        elevation_deg: The elevation of each ray.
    """
    lowest_at_m = -EFFECTIVE_RADIUS_M * np.sin(np.radians(elevation_deg, dtype=np.float64))
    half_m = np.sqrt(np.maximum(lowest_at_m**2 + height_m * (height_m + 2 * EFFECTIVE_RADIUS_M), 0))
    return lowest_at_m - half_m, lowest_at_m + half_m


def distance_m(latitude_deg: float, longitude_deg: float, to_latitude_deg: float, to_longitude_deg: float) -> float:
    """Return the great-circle distance between two places on a spherical earth, by the haversine formula.

    It is NaN if a place is unknown.
    """
    start, end = math.radians(latitude_deg), math.radians(to_latitude_deg)
    across = math.radians(to_longitude_deg - longitude_deg)
    haversine = math.sin((end - start) / 2) ** 2 + math.cos(start) * math.cos(end) * math.sin(across / 2) ** 2
    return 2 * EARTH_RADIUS_M * math.asin(min(math.sqrt(haversine), 1.0))


def nearest_ray(azimuth_deg: FloatArray, wanted_deg: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the index of the ray nearest to each wanted azimuth, and the angle between the two in degrees."""
    order = np.argsort(azimuth_deg % 360)
    after = np.searchsorted(azimuth_deg[order] % 360, wanted_deg % 360)
    left, right = order[after - 1], order[after % order.size]
    left_deg, right_deg = (np.abs(wrap(azimuth_deg[side] - wanted_deg)) for side in (left, right))
    return np.where(left_deg <= right_deg, left, right), np.minimum(left_deg, right_deg)


def degree_of(azimuth_deg: FloatArray) -> FloatArray:
    """Return each ray's cell among 360 directions. Rays lie on whole degrees or between them; an edge must not."""
    return np.floor(azimuth_deg + _CELL_SHIFT_DEG).astype(np.intp) % 360


def bearing_deg(latitude_deg: float, longitude_deg: float, to_latitude_deg: float, to_longitude_deg: float) -> float:
    """Return the direction in which the great circle to a place sets out, clockwise from north, from −180° to 180°."""
    start, end, across = map(math.radians, (latitude_deg, to_latitude_deg, to_longitude_deg - longitude_deg))
    north = math.cos(start) * math.sin(end) - math.sin(start) * math.cos(end) * math.cos(across)
    return math.degrees(math.atan2(math.sin(across) * math.cos(end), north))


@dataclass(frozen=True)
class Baseline:
    """From one radar to another. Each has its own north."""

    distance_m: float
    bearing_deg: float
    arrival_deg: float
    """The line's direction at the other radar."""

    @classmethod
    def between(cls, *places_deg: float) -> "Baseline":
        """From a latitude and longitude to another."""
        apart_m, ahead_deg = distance_m(*places_deg), bearing_deg(*places_deg)
        return cls(
            apart_m, ahead_deg, bearing_deg(*places_deg[2:], *places_deg[:2]) + 180 if apart_m > 1 else ahead_deg
        )

    def ground_range_m(self, azimuth_deg: FloatArray, ground_m: FloatArray) -> FloatArray:
        """From the other radar, to a point that is given from the first."""
        cosine = np.cos(np.radians(azimuth_deg - self.bearing_deg)).astype(np.float32)
        return np.asarray(np.sqrt(np.abs(ground_m**2 + self.distance_m**2 - 2 * self.distance_m * ground_m * cosine)))

    def view(
        self, azimuth_deg: FloatArray, ground_m: FloatArray, other_ground_m: FloatArray, above_other_m: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """That point's azimuth, range and elevation for the other radar."""
        turn = np.radians(azimuth_deg - self.bearing_deg).astype(np.float32)
        seen_deg = np.degrees(np.arctan2(ground_m * np.sin(turn), ground_m * np.cos(turn) - self.distance_m))
        elevation = np.arctan2(above_other_m, other_ground_m) - other_ground_m / (2 * EFFECTIVE_RADIUS_M)
        return ((seen_deg + self.arrival_deg) % 360, np.hypot(other_ground_m, above_other_m), np.degrees(elevation))


def moved(
    azimuth_deg: FloatArray, ground_m: FloatArray, east_m: FloatArray, north_m: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the azimuth and the ground range of some places after they have moved east and north."""
    azimuth = np.radians(azimuth_deg)
    east_m, north_m = east_m + ground_m * np.sin(azimuth), north_m + ground_m * np.cos(azimuth)
    return np.degrees(np.arctan2(east_m, north_m)) % 360, np.hypot(east_m, north_m)


def east_north_m(place_deg: FloatArray, latitude_deg: float, longitude_deg: float) -> FloatArray:
    """Return how far east and north some places lie on a map that keeps distances and directions from a radar.

    Args:
        place_deg: The places' latitudes and longitudes, along the first axis.
        latitude_deg: The radar's latitude.
        longitude_deg: The radar's longitude.
    """
    start, end, across = math.radians(latitude_deg), np.radians(place_deg[0]), np.radians(place_deg[1] - longitude_deg)
    east, north = (
        np.cos(end) * np.sin(across),
        math.cos(start) * np.sin(end) - math.sin(start) * np.cos(end) * np.cos(across),
    )
    sine = np.maximum(np.hypot(east, north), 1e-12)
    arc = np.arctan2(sine, math.sin(start) * np.sin(end) + math.cos(start) * np.cos(end) * np.cos(across))
    return np.asarray(np.array([east, north]) * (EARTH_RADIUS_M * arc / sine))
