"""GPM's 2A-Ku and 2A-DPR files, versions 4 to 8, whole or as subsets. Only the scans near the radar are read."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qcstage.common.days import DAY_S
from qcstage.common.threads import HDF_LOCK
from qcstage.common.workers import side_file
from qcstage.errors import UnreadableError, cause_of
from qcstage.io.globs import Files, files_around
from qcstage.io.limits import MAX_RAYS, check_limit
from qcstage.io.readers.pyart_object import text
from qcstage.io.text.dates import parse_time_s
from qcstage.io.text.plain import version_of
from qcstage.profile.table import Limits, NonEmptyStr, Table, key, measuring
from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import east_north_m
from qcstage.volume.model import Site

# A subset by region adds letters, as in 2AKuRW. The ENV products hold only the weather analysis.
_PRODUCT = re.compile(r"2A\.?(Ku|DPR)(?!\.?ENV)", re.IGNORECASE)
_PRODUCT_IN_NAME = re.compile(r"2A[\w-]*\.GPM\.(Ku|DPR)\.", re.IGNORECASE)

# Standard: the layout of GPM's 2A files. The first of the eight digits of `typePrecip` is the kind of precipitation.
_BINS, _RAYS, _NADIR_RAY = 176, 49, 24
_TYPE_DIVISOR, _STRATIFORM = 10_000_000, 1

# Judgement: the beam steps by 0.71 degrees, and the earth's curvature adds to that.
_ZENITH_DEG_PER_RAY = 0.755

# Judgement: the ground's clutter reaches up 2.5 km at the swath's edge.
_SURELY_CLEAR_BINS = _BINS - 20

# Judgement: these are a little more than half of the swath, one orbit, and the time that an overpass takes.
_HALF_SWATH_M, _ORBIT_S, _CROSSING_S = 130_000.0, 6000.0, 60

# Judgement: the last bin lies within one bin of the ellipsoid, so a larger offset is a code for missing data.
_MOST_BIN_OFFSET_M = 200

# Judgement: a bright band is about this deep, and the satellite sees none thinner than this. A few rays may show a
# false one.
_USUAL_BAND_M, _LEAST_HALF_BAND_M, _FEWEST_BAND_RAYS = 750.0, 250, 10

# Judgement: snow melts below the freezing level, and these margins also hold the error of the weather analysis.
_BELOW_FREEZING_M, _ABOVE_FREEZING_M = 900, 200

_TIMES_IN_NAME = re.compile(r"(\d{8})-S(\d{6})-E(\d{6})")
_DATE_IN_NAME = re.compile(r"(?<!\d)(20[12-9]\d[01]\d[0-3]\d)(?!\d)")


class SatelliteTable(Table):
    """Comparison of Z with the Ku-band radar on GPM."""

    files: NonEmptyStr | None = key(None, "Glob of 2A-Ku or 2A-DPR files, which may hold strftime codes in UTC.")
    min_samples: int = key(50, "Fewest samples of an overpass.", 5)
    uncertainty_db: float = key(0.7, "Systematic uncertainty of the satellite and of the conversion from Ku band.", 0)
    max_stderr_db: float = key(1.5, "Largest standard error of a usable offset.", 0)
    max_time_difference_s: float = measuring(300.0, "Longest time from a sweep to the overpass.", 0, 1800)
    range_km: Limits = measuring([20.0, 115.0], "Limits of a sample's distance from the radar.")
    dbz: Limits = measuring([24.0, 36.0], "Limits of Z in both radars, without the offset.")
    min_fill: float = measuring(0.7, "Least share of a sample that precipitation fills.", 0, 1)


@dataclass(frozen=True, eq=False)
class Overpass:
    """The satellite's rays through stratiform precipitation near a radar."""

    name: str
    version: str
    time_s: float
    """Of the closest approach."""
    place_deg: FloatArray
    """The latitude and the longitude at which each ray meets the ellipsoid."""
    nadir_deg: FloatArray
    zenith_deg: FloatArray
    last_bin_m: FloatArray
    """How far up the ray its last bin lies."""
    dbz: FloatArray
    """By ray and bin, corrected for attenuation. It is -inf where there is no echo, and NaN in the ground's clutter."""
    melting_m: tuple[float, float]
    """The bottom and the top of the bright band."""


def candidates(folder: Path, pattern: str, time_s: float, reach_s: float) -> list[Path]:
    """The files that may hold a time. A file is ruled out only if its name or its scans tell its time."""
    dates = {_date(time_s + shift_s) for shift_s in (-_ORBIT_S - reach_s, reach_s)}

    def may_hold(name: str) -> bool:
        with suppress(ValueError):
            if times := _TIMES_IN_NAME.search(name):
                start_s, end_s = (parse_time_s(f"{times[1]}T{clock}") for clock in times.groups()[1:])
                return start_s - reach_s <= time_s <= start_s + (end_s - start_s) % DAY_S + reach_s
        return True

    by_date = _by_date(files_around(folder, pattern, time_s, _ORBIT_S + reach_s))
    paths = {path for date in (*dates, None) for path in by_date.get(date, ())}
    return [Path(path) for path in sorted(paths) if may_hold(path.rpartition("/")[2])]


def _date(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y%m%d}"


@lru_cache(maxsize=1)
def _by_date(files: Files) -> dict[str | None, list[str]]:
    """Files that tell no date stand under None. They are read for each volume, which then warns of their fault."""
    by_date: dict[str | None, list[str]] = defaultdict(list)
    for path in files.paths:
        dates = _DATE_IN_NAME.findall(path.rpartition("/")[2]) or _dates_of_scans(path, version_of(Path(path)))
        for date in dates or [None]:
            by_date[date].append(path)
    return by_date


@lru_cache(maxsize=1 << 16)
def _dates_of_scans(path: str, _version: object) -> list[str]:
    """Empty for a file that is of no use."""
    with suppress(Exception), side_file(Path(path)), HDF_LOCK, h5py.File(path, "r") as file:
        if _is_product(_header(file).get("AlgorithmID"), Path(path)):
            time_s = _times_s(_Swath(file))
            time_s = time_s[np.isfinite(time_s)]
            days = np.unique(np.concatenate([time_s - _CROSSING_S, time_s + _CROSSING_S]) // DAY_S)
            return [_date(day * DAY_S) for day in days]
    return []


def _is_product(product: str | None, path: Path) -> bool:
    return bool(_PRODUCT.match(product) if product else _PRODUCT_IN_NAME.search(path.name))


def read_overpass(path: Path, site: Site, span_s: tuple[float, float], range_m: float) -> Overpass | str | None:
    """None if the satellite did not pass the radar in that time, and a message if the file is of no use."""
    try:
        with side_file(path), HDF_LOCK, h5py.File(path, "r") as file:
            header = _header(file)
            product = header.get("AlgorithmID")
            if not _is_product(product, path):
                return (
                    f"{path}: is {f'the product {product}' if product else 'no GPM file'}, not 2A-Ku or 2A-DPR; "
                    "narrow satellite.files"
                )
            return _read(_Swath(file), path.name, header.get("ProductVersion", ""), site, span_s, range_m)
    except _LackError as lack:
        return f"{path}: lacks {lack}; order it again with that variable"
    except UnreadableError:
        return _unreadable(path, "it crashes or hangs HDF5")
    except Exception as error:
        return _unreadable(path, cause_of(error))


def _unreadable(path: Path, cause: str) -> str:
    return f"{path}: can't be read: {cause}; download it again, and run observe on the volumes of that time"


def _header(file: Any) -> dict[str, str]:
    """A NetCDF string comes as an array of one, and a subsetting service may put a prefix before the name."""
    texts = (text(value) for name in file.attrs if name.endswith("FileHeader") for value in np.ravel(file.attrs[name]))
    return dict(re.findall(r"(\w+)=(.*?);", "".join(texts)))


class _LackError(Exception):
    """A subset lacks a variable that can't be done without."""


class _Swath:
    """The variables of the Ku swath, in groups or with the groups' names joined to their own."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def find(self, *paths: str) -> Any:
        """The first of these that the file has, or None."""
        names = (f"{swath}/{path}" for swath in ("FS", "NS") for path in paths)
        spellings = (spelling for name in names for spelling in (name, name.replace("/", "_")))
        return next((self._file[spelling] for spelling in spellings if spelling in self._file), None)

    def need(self, *paths: str) -> Any:
        if (dataset := self.find(*paths)) is None:
            raise _LackError(paths[0])
        return dataset


def _times_s(swath: _Swath) -> FloatArray:
    def read(*names: str) -> list[FloatArray]:
        check_limit(swath.need(f"ScanTime/{names[0]}").size, MAX_RAYS, "scans")
        return [swath.need(f"ScanTime/{name}")[()].astype(np.float64) for name in names]

    (year,) = read("Year")
    month = np.ones_like(year)
    if all(swath.find(f"ScanTime/{name}") is not None for name in ("DayOfYear", "SecondOfDay")):
        day, second = read("DayOfYear", "SecondOfDay")
    else:
        month, day, *clock = read("Month", "DayOfMonth", "Hour", "Minute", "Second")
        second = np.dot([3600, 60, 1], clock)
    months = 12 * (np.clip(year, 1970, 2200) - 1970) + np.clip(month, 1, 12) - 1
    first_day_s = months.astype("datetime64[M]").astype("datetime64[s]").astype(np.float64)
    return np.where((year > 0) & (second >= 0), first_day_s + (day - 1) * DAY_S + second, np.nan)


def _nadir_deg(swath: _Swath, scans: slice) -> FloatArray:
    """The middle ray of a whole scan points straight down."""
    if swath.find("navigation/scLat") is None and swath.need("Latitude").shape[1] == _RAYS:
        return np.array([swath.need(variable)[scans, _NADIR_RAY] for variable in ("Latitude", "Longitude")], np.float64)
    return np.array([swath.need(f"navigation/{variable}")[scans] for variable in ("scLat", "scLon")], np.float64)


def _read(
    swath: _Swath, name: str, version: str, site: Site, span_s: tuple[float, float], range_m: float
) -> Overpass | None:
    time_s = _times_s(swath)
    in_time = np.flatnonzero((time_s >= span_s[0] - _CROSSING_S) & (time_s <= span_s[1] + _CROSSING_S))
    if not in_time.size:
        return None
    scans = slice(in_time[0], in_time[-1] + 1)
    nadir_deg = _nadir_deg(swath, scans)
    apart_m = np.hypot(*east_north_m(nadir_deg, site.latitude_deg, site.longitude_deg))
    near = np.flatnonzero((apart_m < range_m + _HALF_SWATH_M) & (np.abs(nadir_deg[0]) <= 90))
    if not near.size:
        return None
    closest_s, nadir_deg = float(time_s[scans][near[apart_m[near].argmin()]]), nadir_deg[:, near[0] : near[-1] + 1]
    scans = slice(scans.start + near[0], scans.start + near[-1] + 1)
    shape = (scans.stop - scans.start, swath.need("Latitude").shape[1])

    def ku(*paths: str, dimensions: int = 2, unless: FloatArray | float | None = None) -> FloatArray:
        """``unless`` stands in for a variable that a subset lacks. On an axis for the frequency, Ku comes first."""
        if unless is not None and swath.find(*paths) is None:
            return np.broadcast_to(unless, shape[:dimensions])
        dataset = swath.need(*paths)
        check_limit(math.prod(dataset.shape[1:]), 100 * _BINS, "values in a scan")
        return np.asarray(dataset[scans, ..., 0] if dataset.ndim > dimensions else dataset[scans])

    place_deg = np.array([ku("Latitude"), ku("Longitude")], np.float64)
    used = np.hypot(*east_north_m(place_deg, site.latitude_deg, site.longitude_deg)) < range_m
    used &= (np.abs(place_deg[0]) <= 90) & (ku("CSF/typePrecip") // _TYPE_DIVISOR == _STRATIFORM)
    used &= (ku("CSF/qualityTypePrecip", unless=1) == 1) & (ku("CSF/qualityBB", unless=1) <= 1)
    used &= (ku("scanStatus/dataQuality", dimensions=1, unless=0) == 0)[:, None]
    dbz = ku("SLV/zFactorFinal", "SLV/zFactorCorrected", dimensions=3)[used].reshape(-1, _BINS)
    is_clear = np.arange(_BINS) < ku("PRE/binClutterFreeBottom", unless=_SURELY_CLEAR_BINS)[used, None]
    by_ray_deg = _ZENITH_DEG_PER_RAY * np.abs(np.arange(_RAYS) - _NADIR_RAY) if shape[1] == _RAYS else None
    offset_m, band_m = ku("PRE/ellipsoidBinOffset", unless=0)[used], ku("CSF/heightBB", unless=0)[used]
    width_m = ku("CSF/widthBB", unless=_USUAL_BAND_M)[used]
    return Overpass(
        name,
        version,
        closest_s,
        place_deg[:, used],
        np.broadcast_to(nadir_deg[..., None], place_deg.shape)[:, used],
        ku("PRE/localZenithAngle", unless=by_ray_deg)[used],
        np.where(np.abs(offset_m) < _MOST_BIN_OFFSET_M, offset_m, 0),
        np.where(is_clear, np.where(dbz > 0, dbz, -np.inf), np.nan),
        _bright_band_m(band_m, width_m) or _melting_m(ku("VER/heightZeroDeg")[used] if used.any() else band_m),
    )


def _bright_band_m(height_m: FloatArray, width_m: FloatArray) -> tuple[float, float] | None:
    if np.count_nonzero(seen := (height_m > 0) & (width_m > 0)) < _FEWEST_BAND_RAYS:
        return None
    middle_m, half_m = float(np.median(height_m[seen])), max(float(np.median(width_m[seen])) / 2, _LEAST_HALF_BAND_M)
    return middle_m - half_m, middle_m + half_m


def _melting_m(freezing_m: FloatArray) -> tuple[float, float]:
    """From the weather analysis that the file holds."""
    level_m = float(np.median(freezing_m.clip(0))) if freezing_m.size else 0.0
    return level_m - _BELOW_FREEZING_M, level_m + _ABOVE_FREEZING_M
