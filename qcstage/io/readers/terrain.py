"""The height of the ground at any places, from SRTM tiles and GeoTIFF files."""

import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qcstage.errors import FileError, cause_of
from qcstage.science.arrays import BoolArray, FloatArray

_TILE_NAME = re.compile(r"([NS])(\d\d)([EW])(\d\d\d)", re.IGNORECASE)

# Standard: an SRTM tile has 1201 or 3601 rows and columns of two bytes.
_TILE_SIDES = (1201, 3601)
_MOST_TILE_BYTES = 2 * 3601**2

# Standard: the land lies between the Dead Sea and Mount Everest. Codes for voids and for the sea lie outside.
_HEIGHTS_M = (-450, 8900)

# Design: a GeoTIFF file is read in squares with this many cells on a side.
_BLOCK_CELLS = 2048

# Standard: the length of a degree of latitude, rounded.
_M_PER_DEG = 111_000


@dataclass(frozen=True, eq=False)
class Ground:
    height_m: FloatArray
    """Above sea level, and NaN in a void or outside all files."""
    covered: BoolArray
    """Whether a file holds the place."""
    cell_m: float
    """The spacing of the file that holds the first place."""


def read_ground(paths: Sequence[Path], latitude_deg: FloatArray, longitude_deg: FloatArray) -> Ground:
    """Where files overlap, the finest counts. Raises ``FileError`` for a file that can't be read."""
    height_m, cell_m = np.full(latitude_deg.size, np.nan, np.float32), np.full(latitude_deg.size, np.inf, np.float32)
    covered = np.zeros(latitude_deg.size, bool)
    for path in paths:
        is_tile = path.name.lower().endswith((".hgt", ".zip"))
        try:
            inside, file_height_m, spacing_m = (_from_tile if is_tile else _from_geotiff)(
                path, latitude_deg, longitude_deg
            )
        except FileError:
            raise
        except Exception as error:
            kind = "an SRTM tile" if is_tile else "a GeoTIFF file"
            raise FileError(
                f"{path}: can't be read as {kind}: {cause_of(error)}; fetch it again, or remove it"
            ) from error
        covered[inside] = True
        better = np.isfinite(file_height_m) & (spacing_m < cell_m[inside])
        height_m[inside[better]], cell_m[inside[better]] = file_height_m[better], spacing_m
    return Ground(height_m, covered, float(cell_m[np.isfinite(cell_m).argmax()]))


def tile_name(latitude_deg: int, longitude_deg: int) -> str:
    """SRTM names a tile for its south-west corner."""
    north, east = "S" if latitude_deg < 0 else "N", "W" if longitude_deg < 0 else "E"
    return f"{north}{abs(latitude_deg):02}{east}{abs(longitude_deg):03}"


def tile_middle_deg(path: Path) -> tuple[float, float] | None:
    if not (name := _TILE_NAME.search(path.name)):
        return None
    return int(name[2]) * (-1 if name[1] in "Ss" else 1) + 0.5, int(name[4]) * (-1 if name[3] in "Ww" else 1) + 0.5


def _from_tile(path: Path, latitude_deg: FloatArray, longitude_deg: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    if not (middle_deg := tile_middle_deg(path)):
        raise FileError(f"{path}: its name does not say where it lies; name an SRTM tile like N46E008.hgt")
    south_deg, east_deg = middle_deg[0] - 0.5, (longitude_deg - middle_deg[1] + 0.5) % 360
    inside = np.flatnonzero((latitude_deg >= south_deg) & (latitude_deg <= south_deg + 1) & (east_deg <= 1))
    if not inside.size:
        return inside, np.zeros(0), math.inf
    content = _tile_bytes(path)
    side = math.isqrt(len(content) // 2)
    if side not in _TILE_SIDES or len(content) != 2 * side**2:
        raise ValueError(f"it has {len(content)} bytes, and a tile has 1201 or 3601 rows and columns of two bytes")
    grid = np.frombuffer(content, ">i2").reshape(side, side)
    places = (south_deg + 1 - latitude_deg[inside]) * (side - 1), east_deg[inside] * (side - 1)
    return inside, _between_posts(grid.astype(np.float32), *places), _M_PER_DEG / (side - 1)


def _tile_bytes(path: Path) -> bytes:
    if path.suffix.lower() != ".zip":
        with path.open("rb") as file:
            return file.read(_MOST_TILE_BYTES + 1)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".hgt") and "/." not in f"/{name}"]
        if not names:
            raise ValueError("it holds no .hgt file")
        with archive.open(names[0]) as member:
            return member.read(_MOST_TILE_BYTES + 1)


def _from_geotiff(
    path: Path, latitude_deg: FloatArray, longitude_deg: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    try:
        import rasterio
    except ImportError:
        raise FileError(f"{path}: GeoTIFF needs rasterio; install qcstage[terrain]") from None
    import pyproj

    # A file without a place gets our own message.
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as file:
        left, bottom, right, top = file.bounds
        if file.transform.is_identity or not (
            file.crs or max(abs(bottom), abs(top), abs(left) / 4, abs(right) / 4) <= 91
        ):
            raise FileError(f"{path}: does not say where it lies; give it a projection, as with gdal_edit -a_srs")
        # Some publishers name no system for plain latitudes and longitudes.
        system = pyproj.CRS(file.crs.to_wkt() if file.crs else "EPSG:4326")
        x, y = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True).transform(longitude_deg, latitude_deg)
        column, row = ~file.transform * ((x - left) % 360 + left if system.is_geographic else x, y)
        inside = np.flatnonzero((row >= 0) & (row <= file.height) & (column >= 0) & (column <= file.width))
        row, column = (row[inside] - 0.5).clip(0, file.height - 1), (column[inside] - 0.5).clip(0, file.width - 1)
        height_m, block = np.zeros(inside.size, np.float32), row // _BLOCK_CELLS * file.width + column // _BLOCK_CELLS
        # A block at a time, since a file may hold a whole country.
        for here in (np.flatnonzero(block == number) for number in np.unique(block)):
            window = [
                (int(index[here].min()), min(int(index[here].max()) + 2, size))
                for index, size in zip((row, column), file.shape, strict=True)
            ]
            grid = file.read(
                1, window=rasterio.windows.Window.from_slices(*window), masked=True, out_dtype="float32"
            ).filled(np.nan)
            grid = grid * np.float32(file.scales[0]) + np.float32(file.offsets[0])
            height_m[here] = _between_posts(grid, row[here] - window[0][0], column[here] - window[1][0])
        unit_m = _M_PER_DEG if system.is_geographic else system.axis_info[0].unit_conversion_factor
        return inside, height_m, max(file.res) * unit_m


def _between_posts(grid_m: FloatArray, row: FloatArray, column: FloatArray) -> FloatArray:
    from scipy import ndimage

    grid_m[(grid_m < _HEIGHTS_M[0]) | (grid_m > _HEIGHTS_M[1])] = np.nan
    return np.asarray(ndimage.map_coordinates(grid_m, [row, column], order=1, mode="nearest"))
