"""GPM's 2A-Ku and 2A-DPR files, versions 4 to 7. Only the scans near the radar are read."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qcstage.common.days import DAY_S
from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.common.workers import side_file
from qcstage.errors import UnreadableError, cause_of
from qcstage.io.globbing import files_around
from qcstage.io.limits import MAX_RAYS, check_limit
from qcstage.io.readers.pyart_object import text
from qcstage.io.text.dates import parse_time_s
from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import east_north_m
from qcstage.volume.model import Site

_PRODUCTS = ("2AKu", "2ADPR")
_BINS = 176
_HALF_SWATH_M = 130_000.0
_ORBIT_S = 6000.0
_STRATIFORM = 1
_TIMES_IN_NAME = re.compile(r"(\d{8})-S(\d{6})-E(\d{6})")
_DATE_IN_NAME = re.compile(r"(?<!\d)(20[12-9]\d[01]\d[0-3]\d)(?!\d)")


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
    """The files that may hold a time. A name rules a file out only if it tells its time."""
    dates = {f"{datetime.fromtimestamp(time_s + shift_s, UTC):%Y%m%d}" for shift_s in (-_ORBIT_S - reach_s, reach_s)}

    def may_hold(name: str) -> bool:
        if (dated := _DATE_IN_NAME.findall(name)) and not dates & set(dated):
            return False
        with suppress(ValueError):
            if times := _TIMES_IN_NAME.search(name):
                start_s, end_s = (parse_time_s(f"{times[1]}T{each}") for each in times.groups()[1:])
                return start_s - reach_s <= time_s <= start_s + (end_s - start_s) % DAY_S + reach_s
        return True

    return [
        Path(each)
        for each in files_around(folder, pattern, time_s, _ORBIT_S + reach_s)
        if may_hold(each.rpartition("/")[2])
    ]


def read_overpass(path: Path, site: Site, span_s: tuple[float, float], range_m: float) -> Overpass | str | None:
    """None if the satellite did not pass the radar in that time, and a message if the file is of no use."""
    try:
        with side_file(path), HDF_LOCK, h5py.File(path, "r") as file:
            header = dict(re.findall(r"(\w+)=(.*?);", text(file.attrs.get("FileHeader", ""))))
            if (product := header.get("AlgorithmID")) not in _PRODUCTS:
                return (
                    f"{path}: is {f'the product {product}' if product else 'no GPM file'}, not 2A-Ku or 2A-DPR; "
                    "narrow satellite.files"
                )
            return _read(
                file["FS" if "FS" in file else "NS"], path.name, header.get("ProductVersion", ""), site, span_s, range_m
            )
    except UnreadableError:
        return _unreadable(path, "it crashes or hangs HDF5")
    except Exception as error:
        return _unreadable(path, cause_of(error))


def _unreadable(path: Path, cause: str) -> str:
    return f"{path}: can't be read: {cause}; download it again, and run observe on the volumes of that time"


def _times_s(group: Any) -> FloatArray:
    check_limit(group["Year"].size, MAX_RAYS, "scans")
    year, day, second = (group[name][()].astype(np.float64) for name in ("Year", "DayOfYear", "SecondOfDay"))
    new_year = (np.clip(year, 1970, 2200) - 1970).astype("datetime64[Y]").astype("datetime64[s]").astype(np.float64)
    return np.where((year > 0) & (second >= 0), new_year + (day - 1) * DAY_S + second, np.nan)


def _read(
    swath: Any, name: str, version: str, site: Site, span_s: tuple[float, float], range_m: float
) -> Overpass | None:
    time_s = _times_s(swath["ScanTime"])
    in_time = np.flatnonzero((time_s >= span_s[0] - 60) & (time_s <= span_s[1] + 60))
    if not in_time.size:
        return None
    scans = slice(in_time[0], in_time[-1] + 1)
    nadir_deg = np.array([swath[f"navigation/{each}"][scans] for each in ("scLat", "scLon")], np.float64)
    apart_m = np.hypot(*east_north_m(nadir_deg, site.latitude_deg, site.longitude_deg))
    near = np.flatnonzero((apart_m < range_m + _HALF_SWATH_M) & (np.abs(nadir_deg[0]) <= 90))
    if not near.size:
        return None
    closest_s, nadir_deg = float(time_s[scans][near[apart_m[near].argmin()]]), nadir_deg[:, near[0] : near[-1] + 1]
    scans = slice(scans.start + near[0], scans.start + near[-1] + 1)

    def ku(path: str, dimensions: int = 2) -> FloatArray:
        """Version 7 of the DPR product has an axis for the frequency, on which Ku comes first."""
        dataset = swath[path]
        check_limit(math.prod(dataset.shape[1:]), 100 * _BINS, "values in a scan")
        return np.asarray(dataset[scans, ..., 0] if dataset.ndim > dimensions else dataset[scans])

    place_deg = np.array([ku("Latitude"), ku("Longitude")], np.float64)
    used = (np.hypot(*east_north_m(place_deg, site.latitude_deg, site.longitude_deg)) < range_m) & (
        np.abs(place_deg[0]) <= 90
    )
    used &= (
        (ku("CSF/typePrecip") // 10_000_000 == _STRATIFORM)
        & (ku("CSF/qualityTypePrecip") == 1)
        & (ku("CSF/qualityBB") <= 1)
    )
    used &= (ku("scanStatus/dataQuality", 1) == 0)[:, None]
    dbz = ku("SLV/zFactorFinal" if "SLV/zFactorFinal" in swath else "SLV/zFactorCorrected", 3)[used].reshape(-1, _BINS)
    dbz = np.where(
        np.arange(_BINS) < ku("PRE/binClutterFreeBottom")[used, None], np.where(dbz > 0, dbz, -np.inf), np.nan
    )
    return Overpass(
        name,
        version,
        closest_s,
        place_deg[:, used],
        np.broadcast_to(nadir_deg[..., None], place_deg.shape)[:, used],
        ku("PRE/localZenithAngle")[used],
        np.where(np.abs(offset_m := ku("PRE/ellipsoidBinOffset")[used]) < 200, offset_m, 0),
        dbz,
        _melting_m(*(ku(each)[used] for each in ("CSF/heightBB", "CSF/widthBB", "VER/heightZeroDeg"))),
    )


def _melting_m(height_m: FloatArray, width_m: FloatArray, freezing_m: FloatArray) -> tuple[float, float]:
    """From the bright band where the satellite saw one, and else from the weather analysis that its file holds."""
    if np.count_nonzero(seen := (height_m > 0) & (width_m > 0)) >= 10:
        middle_m, half_m = float(np.median(height_m[seen])), max(float(np.median(width_m[seen])) / 2, 250)
        return middle_m - half_m, middle_m + half_m
    level_m = float(np.median(freezing_m.clip(0))) if freezing_m.size else 0.0
    return level_m - 900, level_m + 200
