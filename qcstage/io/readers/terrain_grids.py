"""The heights that one SRTM tile or GeoTIFF file gives at some places, in metres above sea level."""

import math
import os
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.errors import FileError
from qcstage.io.readers.terrain_downloads import TerrainFile
from qcstage.science.arrays import FloatArray, IntArray

# Standard: an SRTM tile has 1201 or 3601 rows and columns of two bytes.
_TILE_SIDES = (1201, 3601)
_MOST_TILE_BYTES = 2 * 3601**2

# Standard: the ground lies between the deepest trench and Mount Everest.
_HEIGHTS_M = (-11_000, 8900)
# Codes for no data that files use without declaring them.
_VOID_CODES = (-32768, -32767, -9999, -999, -500, 32767, 65535)

# Design: a GeoTIFF file is read in squares with this many cells on a side.
_BLOCK_CELLS = 2048

# Standard: the length of a degree of latitude, rounded.
_M_PER_DEG = 111_000

# Standard: metres in a unit, by the spellings of GDAL, EPSG and UDUNITS. The two feet differ by only 2 ppm.
_UNITS_M = {
    r"(m|met(er|re)s?|ma?m?sl)\b": 1.0,
    r"(dm|decimet(er|re)s?)\b": 0.1,
    r"(cm|centimet(er|re)s?)\b": 0.01,
    r"(mm|millimet(er|re)s?)\b": 0.001,
    r"(km|kilomet(er|re)s?)\b": 1000.0,
    r"(yd|yards?)\b": 0.9144,
    r".*\b(us)?(ft|foot|feet)(us)?\b": 0.3048,
}
_NO_UNIT = ("", "unknown", "unspecified", "undefined", "none", "elevation", "height")

# PROJ's grids of the geoid's height above the ellipsoid. The last is in Debian's package proj-data.
_GEOID_FILES = ("us_nga_egm08_25.tif", "us_nga_egm96_15.tif", "egm96_15.gtx")
_SYSTEM_GRIDS = "/usr/share/proj"

# GDAL hides the vertical system of a GeoTIFF 1.0 file, and writes an index beside a gzip file, unless told otherwise.
_GDAL_OPTIONS = {"GTIFF_REPORT_COMPD_CS": "YES", "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}


class NoHeightsError(Exception):
    """A file is whole, but gives no heights above sea level. The message has the cause and the cure."""


@dataclass(frozen=True, eq=False)
class Places:
    latitude_deg: FloatArray
    longitude_deg: FloatArray
    _projected: dict[Any, tuple[FloatArray, FloatArray]] = field(default_factory=dict)

    def projected(self, system: Any) -> tuple[FloatArray, FloatArray]:
        """The latest is kept, since the tiles of a set share their system."""
        import pyproj

        if system not in self._projected:
            self._projected.clear()
            transformer = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
            self._projected[system] = transformer.transform(self.longitude_deg, self.latitude_deg)
        return self._projected[system]

    def in_tile(self, south_deg: int, west_deg: int) -> IntArray:
        band = np.flatnonzero((self.latitude_deg >= south_deg) & (self.latitude_deg <= south_deg + 1))
        return np.asarray(band[(self.longitude_deg[band] - west_deg) % 360 <= 1])


@dataclass(frozen=True, eq=False)
class Heights:
    label: str
    inside: IntArray
    """The places that the file holds, in rising order."""
    height_m: FloatArray
    """At those places. NaN is a void."""
    cell_m: float
    is_bytes: bool = False
    """Whether it has 8 bits and no unit, as a mask or a shaded relief has."""
    warning: str | None = None


def read_tile(file: TerrainFile, places: Places) -> Heights:
    if not (corner_deg := file.corner_deg):
        raise FileError(f"{file.label}: its name does not say where it lies; name an SRTM tile like N46E008.hgt")
    if not (inside := places.in_tile(*corner_deg)).size:
        return Heights(file.label, inside, np.zeros(0), math.inf)
    file.start()
    with file.open() as stream:
        content = stream.read(_MOST_TILE_BYTES + 1)
    side = math.isqrt(len(content) // 2)
    if side not in _TILE_SIDES or len(content) != 2 * side**2:
        raise ValueError(f"it has {len(content)} bytes, and a tile has 1201 or 3601 rows and columns of two bytes")
    grid = np.frombuffer(content, ">i2").reshape(side, side).astype(np.float32)
    row = (corner_deg[0] + 1 - places.latitude_deg[inside]) * (side - 1)
    column = (places.longitude_deg[inside] - corner_deg[1]) % 360 * (side - 1)
    return Heights(file.label, inside, _between_posts(grid, row, column), _M_PER_DEG / (side - 1))


def read_geotiff(file: TerrainFile, places: Places) -> Heights:
    """Raises ``NoHeightsError`` for a picture, and for heights that can't be converted."""
    try:
        import rasterio
    except ImportError:
        raise FileError(f"{file.label}: GeoTIFF needs rasterio; install qcstage[terrain]") from None

    # A file without a place gets our own message.
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(**_GDAL_OPTIONS),
        rasterio.open(file.gdal_path, driver="GTiff") as raster,
    ):
        if raster.colorinterp[0].name == "red" or (raster.colorinterp[0].name == "palette" and _has_bytes(raster)):
            raise NoHeightsError("it is a picture in colours, and holds no heights; remove it from blockage.terrain")
        system = _system_of(raster, file.label)
        unit_m, is_ellipsoidal = _unit_m(raster, system), _is_ellipsoidal(raster, system)
        geoid = _geoid() if is_ellipsoidal else None
        x, y = places.projected(system.to_2d())
        left = min(raster.bounds.left, raster.bounds.right)
        column, row = ~raster.transform * ((x - left) % 360 + left if system.is_geographic else x, y)
        inside = np.flatnonzero((row >= 0) & (row <= raster.height) & (column >= 0) & (column <= raster.width))
        height_m = _sampled_m(raster, row[inside], column[inside], unit_m or 1.0)
        if geoid:
            height_m = geoid.transform(places.longitude_deg[inside], places.latitude_deg[inside], height_m)[2]
            height_m[np.isinf(height_m)] = np.nan
        across_m = _M_PER_DEG if system.is_geographic else system.axis_info[0].unit_conversion_factor
        warning = (
            f"{file.label}: its coordinates are in {system.axis_info[0].unit_name}, but its heights have no unit and "
            "count as metres; declare their unit, as with gdal_edit -units ft"
        )
        return Heights(
            file.label,
            inside,
            height_m,
            max(raster.res) * across_m,
            _has_bytes(raster) and not unit_m and (raster.scales[0], raster.offsets[0]) == (1, 0),
            warning if not (unit_m or system.is_geographic or math.isclose(across_m, 1, rel_tol=0.01)) else None,
        )


def _has_bytes(raster: Any) -> bool:
    return raster.dtypes[0] in ("uint8", "int8")


def _system_of(raster: Any, label: str) -> Any:
    import pyproj

    left, bottom, right, top = raster.bounds
    if raster.transform.is_identity or not (
        raster.crs or max(abs(bottom), abs(top), abs(left) / 4, abs(right) / 4) <= 91
    ):
        raise FileError(f"{label}: does not say where it lies; give it a projection, as with gdal_edit -a_srs")
    # Some publishers name no system for plain latitudes and longitudes.
    return pyproj.CRS(raster.crs.to_wkt(version="WKT2_2019") if raster.crs else "EPSG:4326")


def _tags(raster: Any) -> dict[str, str]:
    return {key.lower(): text for key, text in (raster.tags() | raster.tags(1)).items()}


def _unit_m(raster: Any, system: Any) -> float | None:
    """Metres in one unit of the values, and negative for depths. None if the file does not say."""
    tags = _tags(raster)
    name = raster.units[0] or next(filter(None, map(tags.get, ("vertical_units", "units", "unit"))), "")
    words = re.sub(r"[\W_]+", " ", name.lower()).strip() or name.strip()
    of_band_m = next((unit_m for spelling, unit_m in _UNITS_M.items() if re.match(spelling, words)), None)
    if not (axes := system.axis_info[2:]) or name != axes[0].unit_name:
        if of_band_m is None and words not in _NO_UNIT:
            raise NoHeightsError(
                f"its values are in {name!r}, which is no known unit of height; if they are heights, declare their "
                "unit, as with gdal_edit -units m"
            )
        if not axes:
            return of_band_m
    of_axis_m = float(axes[0].unit_conversion_factor)
    if of_band_m and not math.isclose(of_band_m, of_axis_m, rel_tol=0.001):
        raise NoHeightsError(
            f"its band gives the heights in {name}, but its coordinate system gives them in {axes[0].unit_name}; "
            "correct one of the two with gdal_edit"
        )
    return -of_axis_m if axes[0].direction == "down" else of_axis_m


def _is_ellipsoidal(raster: Any, system: Any) -> bool:
    names = [axis.name for axis in system.axis_info[2:]] + [part.name for part in system.sub_crs_list[1:]]
    names += [text for key, text in _tags(raster).items() if re.search("vert.*(datum|ref)", key)]
    return any(re.search("ellipsoid", name, re.I) and not re.search("geoid|egm", name, re.I) for name in names)


def _geoid() -> Any:
    """From the ellipsoid to sea level. The grid is named by its path, so that PROJ never downloads one."""
    import pyproj

    own = pyproj.datadir.get_user_data_dir()  # type: ignore[attr-defined]  # It is documented, but not exported.
    for folder in (own, *pyproj.datadir.get_data_dir().split(os.pathsep), _SYSTEM_GRIDS):
        for path in (path for name in _GEOID_FILES if (path := Path(folder, name)).is_file()):
            return pyproj.Transformer.from_pipeline(f'+proj=vgridshift +grids="{path}" +multiplier=-1')
    raise NoHeightsError(
        "its heights are above the ellipsoid, which lies up to 100 m from sea level, and no geoid is installed; "
        f"convert them, as with gdalwarp -t_srs EPSG:4326+3855, or put PROJ's grid {_GEOID_FILES[1]} into {own}"
    )


def _sampled_m(raster: Any, row: FloatArray, column: FloatArray, unit_m: float) -> FloatArray:
    row, column = (row - 0.5).clip(0, raster.height - 1), (column - 0.5).clip(0, raster.width - 1)
    height_m, block = np.zeros(row.size, np.float32), row // _BLOCK_CELLS * raster.width + column // _BLOCK_CELLS
    # A block at a time, since a file may hold a whole country.
    for here in (np.flatnonzero(block == number) for number in np.unique(block)):
        window = tuple(
            (int(index[here].min()), min(int(index[here].max()) + 2, size))
            for index, size in zip((row, column), raster.shape, strict=True)
        )
        grid = raster.read(1, window=window, masked=True, out_dtype="float32").filled(np.nan)
        height_m[here] = _between_posts(
            grid,
            row[here] - window[0][0],
            column[here] - window[1][0],
            raster.scales[0] * unit_m,
            raster.offsets[0] * unit_m,
        )
    return height_m


def _between_posts(
    grid: FloatArray, row: FloatArray, column: FloatArray, scale_m: float = 1.0, offset_m: float = 0.0
) -> FloatArray:
    from scipy import ndimage

    grid_m = grid * np.float32(scale_m) + np.float32(offset_m)
    grid_m[np.isin(grid, _VOID_CODES) | (grid_m < _HEIGHTS_M[0]) | (grid_m > _HEIGHTS_M[1])] = np.nan
    return np.asarray(ndimage.map_coordinates(grid_m, [row, column], order=1, mode="nearest"))
