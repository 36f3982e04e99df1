"""The surface that a beam meets, where a terrain model gives the sea's floor or nothing at all.

All grids are by azimuth and distance from the radar, and NaN is a height that the model lacks.
"""

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray

# Standard: the lowest water of the two large basins below sea level, the Caspian and the Jordan rift, with a box of
# latitudes and longitudes around each.
_BASINS = ((-29.0, (36.0, 51.0), (44.0, 56.0)), (-440.0, (30.3, 33.0), (35.25, 35.75)))

# An antenna that is at most this far above the ground stands on dry land, so the water lies no higher than that.
# Judgement: few radar towers are taller.
_TOWER_M = 100.0

# Unknown ground may rise at this slope from the last known place. It may reach this percentile of the known heights,
# and at least this far above their median.
# Judgement: a hillside, and hills that even a plain may have.
# Data: without one of two tiles at Monte Lema, 75 % of the missed losses lie within two errors at this percentile.
_UNKNOWN_SLOPE, _UNKNOWN_PERCENTILE, _UNKNOWN_HILL_M = 0.1, 99, 300.0


def water_level_m(latitude_deg: FloatArray, longitude_deg: FloatArray) -> FloatArray:
    """Return the level of open water at each place, which is 0 m outside the large basins."""
    level_m = np.zeros(latitude_deg.shape, np.float32)
    for basin_m, (south, north), (west, east) in _BASINS:
        is_inside = (latitude_deg > south) & (latitude_deg < north) & (longitude_deg > west) & (longitude_deg < east)
        level_m[is_inside] = basin_m
    return level_m


def lowest_surface_m(height_m: FloatArray, level_m: FloatArray, antenna_m: float) -> FloatArray:
    """Return the heights with water over the sea's floor, and over all that is unknown.

    Unknown ground is sea or higher, so the loss behind this surface is the least that it can be. Ground below the
    water's level is the sea's floor if it reaches the model's edge. If higher ground encloses it, it is dry land.

    Args:
        height_m: Above sea level.
        level_m: From ``water_level_m``.
        antenna_m: The antenna's altitude.
    """
    from scipy import ndimage

    if antenna_m < level_m[0, 0]:
        # The radar stands in a basin, which may reach beyond the model.
        level_m = np.minimum(level_m, np.nanmin(height_m))
    elif antenna_m - height_m[0, 0] <= _TOWER_M:
        level_m = np.minimum(level_m, height_m[0, 0])
    if not (is_low := height_m < level_m).any():
        return np.where(np.isnan(height_m), level_m, height_m)
    # Twice around, so that north divides nothing.
    regions, _ = ndimage.label(np.tile(is_low | np.isnan(height_m), (2, 1)))

    def joined_to(numbers: IntArray) -> BoolArray:
        return np.asarray(np.isin(regions, numbers[numbers > 0]).reshape(2, *height_m.shape).any(axis=0))

    is_dry = joined_to(regions[: len(is_low)][is_low]) & ~joined_to(regions[:, -1])
    return np.asarray(np.fmax(height_m, np.where(is_dry, np.nanmin(height_m), level_m)))


def highest_surface_m(height_m: FloatArray, lowest_m: FloatArray, ground_m: FloatArray) -> FloatArray:
    """Return the lowest surface, with hills such as the unknown ground might hold.

    Args:
        height_m: Above sea level.
        lowest_m: From ``lowest_surface_m``.
        ground_m: The rising distances along the ground.
    """
    known = np.isfinite(height_m)
    median_m, high_m = np.percentile(lowest_m[known], [50, _UNKNOWN_PERCENTILE])
    last = np.maximum.accumulate(known * np.arange(ground_m.size, dtype=np.int16), axis=1)
    last_m, distance_m = np.take_along_axis(lowest_m, last, axis=1), ground_m.astype(np.float32)
    top_m = np.maximum(last_m, np.float32(max(high_m, median_m + _UNKNOWN_HILL_M)))
    risen_m = np.minimum(last_m + np.float32(_UNKNOWN_SLOPE) * (distance_m - distance_m[last]), top_m)
    return np.asarray(np.maximum(risen_m, lowest_m))
