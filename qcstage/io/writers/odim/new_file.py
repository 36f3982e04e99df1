"""A volume of any other format, or one in parts, as a new ODIM file."""

import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcstage.common.threads import HDF_LOCK, in_threads
from qcstage.errors import ProfileError
from qcstage.io.netcdf.marks import CONVERTED
from qcstage.io.readers.hdf5 import middle_deg
from qcstage.io.readers.odim import CHANGED_UNITS, MEASURED_RANGE, OWN_NAME
from qcstage.io.readers.scans import Converted, Scan, gate_centres_m
from qcstage.io.writers.cfradial_header import spacing_m
from qcstage.io.writers.odim.groups import Packed, next_group, put
from qcstage.io.writers.odim.instrument import of_instrument, of_parameters, put_how
from qcstage.io.writers.odim.rays import Rows, rows_of
from qcstage.io.writers.products import CorrectedVolume
from qcstage.science.arrays import FloatArray, wrap
from qcstage.version import __version__
from qcstage.volume.model import Sweep
from qcstage.volume.moments import Role, role_of

# Judgement: stated angles and times that lie this near the reader's differ only by rounding.
_SAME_DEG, _SAME_S = 0.01, 0.01

# Design: an HDF5 attribute holds 64 kB at most.
_RANGES_AN_ATTRIBUTE = 4000

# The global attributes of other formats that name the radar or its scan.
_OF_THE_RADAR = re.compile(r"(instrument|site|radar|scan|sigmet_task)_name|vcp_pattern|gamic_\w+")

# Design: no moment has these values, so they serve as codes among floats.
_NODATA, _UNDETECT = -9999.0, -8888.0

# Judgement: ODIM has one gate length for a sweep. Gates that differ from it by a larger share would be misplaced.
_MOST_UNEVEN_SHARE = 0.02


def in_rows(how: Mapping[str, Any], sweep: Sweep, rows: Rows) -> dict[str, Any]:
    """Attributes that hold a number for each ray follow their rays."""
    return {
        name: rows.of_rays(value) if np.shape(value) == sweep.shape[:1] and value.dtype.kind in "iuf" else value
        for name, value in how.items()
    }


def of_rays(sweep: Sweep, rows: Rows, stated: Mapping[str, Any], version: str) -> dict[str, FloatArray]:
    """The angles and times of the rows. Those that were ``stated`` stay, unless the reader did not believe them."""
    time_s = rows.of_rays(sweep.time_s)
    half_deg, half_s = (0 if sweep.is_rhi else sweep.ray_step_deg / 2), np.ptp(time_s) / (2 * sweep.shape[0])
    edges_deg: list[Any] = [stated.get(name) for name in ("startazA", "stopazA")]
    if not _fit(edges_deg, rows) or np.abs(wrap(middle_deg(*edges_deg) - rows.azimuth_deg)).max() > _SAME_DEG:
        edges_deg = [(rows.azimuth_deg + side_deg) % 360 for side_deg in (-half_deg, half_deg)]
    edges_s: list[Any] = [stated.get(f"{name}azT", stated.get(f"{name}T")) for name in ("start", "stop")]
    if not _fit(edges_s, rows) or np.abs(np.mean(edges_s, axis=0) - time_s).max() > _SAME_S:
        edges_s = [time_s - half_s, time_s + half_s]
    # Version 2.4 renamed the ray times, but xradar and Py-ART know only the older names.
    names = ("startazA", "stopazA", "startazT", "stopazT", *(("startT", "stopT") if version == "2.4" else ()))
    return dict(zip(names, [*edges_deg, *edges_s, *edges_s], strict=False)) | {
        "elangles": rows.of_rays(sweep.elevation_deg)
    }


def _fit(edges: list[Any], rows: Rows) -> bool:
    return all(np.shape(edge) == rows.rays.shape for edge in edges)


_QUANTITIES: dict[Role, str] = {
    "dbz": "DBZH", "dbz_v": "DBZV", "dbz_unfiltered": "TH", "zdr": "ZDR", "phidp": "PHIDP", "rhohv": "RHOHV",
    "snr": "SNRH", "sqi": "SQIH", "velocity": "VRADH", "width": "WRADH",
}  # fmt: skip
_ALREADY_ODIM = ("UPHIDP", "URHOHV", "UZDR", "SNRHC", "VRAD", "WRAD")


@dataclass(frozen=True, eq=False)
class SweepGroups:
    """Where a sweep stands in the file."""

    group: str
    moments: Mapping[str, str]
    """The group of each field."""
    rows: Rows | None = None
    """None if they are the sweep's rays as they are."""


class _Moment(NamedTuple):
    coding: dict[str, float]
    packed: Packed
    is_blank: bool
    """Whether it has no value, in a format that can't say why."""


def convert(opened: Converted, corrected: CorrectedVolume, file: Any) -> list[SweepGroups]:
    _check(opened, corrected)
    quantities, version = _quantities(opened, corrected.roles), corrected.odim_version
    items = [
        (scan, sweep, rows_of(sweep)) for scan, sweep in zip(opened.scans.scans, opened.volume.sweeps, strict=True)
    ]
    product = items[0][2].product
    with HDF_LOCK:
        _describe_volume(file, "ELEV" if product == "RHI" else "PVOL" if len(items) > 1 else product, opened, corrected)

    def pack(item: tuple[Scan, Sweep, Rows]) -> dict[str, _Moment]:
        return {name: _moment_of(opened, item[0], name, item[2]) for name in item[0].moments}

    written = list[SweepGroups]()
    by_sweep = _as_scanned(in_threads(pack, items), corrected.roles.get("dbz", ""))
    for (scan, sweep, rows), moments in zip(items, by_sweep, strict=True):
        with HDF_LOCK:
            group, places = next_group(file, "dataset"), dict[str, str]()
            _describe_sweep(group, scan, sweep, rows, version)
            put_how(
                group, _how_of_sweep(opened, scan, sweep, rows, version) | {"scan_index": len(written) + 1}, version
            )
            for name, (coding, packed, _) in moments.items():
                owner, is_quality, title = name.partition("quality_") if _is_quality(scan, name) else ("", "", "")
                if is_quality:
                    data = next_group(file[places.get(owner[:-1], group.name)], "quality")
                else:
                    data = next_group(group, "data")
                put(data, "what", {"quantity": title or quantities[name], **coding})
                own_name = {OWN_NAME: name} if quantities[name] != name else {}
                put_how(data, in_rows(scan.moments[name].odim_how, sweep, rows) | own_name, version)
                packed.write(data)
                places[name] = data.name
            written.append(SweepGroups(group.name, places, rows))
    return written


def _describe_volume(file: Any, kind: str, opened: Converted, corrected: CorrectedVolume) -> None:
    volume, site, version, stated = opened.volume, corrected.site, corrected.odim_version, opened.scans.odim_how
    put(file, "/", {"Conventions": f"ODIM_H5/V{version.replace('.', '_')}"})
    what = {"object": kind, "version": f"H5rad {version}", "source": corrected.odim_source}
    put(file, "what", what | _date_and_time("", volume.start_s))
    longitude_deg = float(wrap(np.asarray(site.longitude_deg)))
    put(file, "where", {"lat": float(site.latitude_deg), "lon": longitude_deg, "height": float(site.altitude_m)})
    how = {"simulated": "False"} | ({} if stated else _of_earlier_odim(opened.scans.attributes))
    how |= {name: value for name, value in of_instrument(volume.instrument, stated, version).items() if value}
    if not {*how, *stated} & {"software", "sw_version"}:
        how |= {"software": "qcstage", "sw_version": __version__}
    how |= {name: value for name, value in stated.items() if not np.ndim(value)}
    named = {name: value for name, value in opened.scans.attributes.items() if _OF_THE_RADAR.fullmatch(name)}
    how |= {name: value for name, value in named.items() if str(value)}
    how |= {"malfunc": "True", "radar_msg": volume.malfunction} if volume.malfunction else {}
    put_how(file, how | {"scan_count": len(volume.sweeps), CONVERTED: "True"}, version)


def _of_earlier_odim(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The `how` of a CF/Radial file that was ODIM once. Its version is lost, and with it the unit of a few."""
    how = {name.removeprefix("odim_"): value for name, value in attributes.items() if name.startswith("odim_")}
    return {name: value for name, value in how.items() if not np.ndim(value) and name not in CHANGED_UNITS}


def _how_of_sweep(opened: Converted, scan: Scan, sweep: Sweep, rows: Rows, version: str) -> dict[str, Any]:
    """Without what the root says already."""
    root, stated = opened.scans.odim_how, in_rows(scan.odim_how, sweep, rows)
    how = of_instrument(sweep.instrument, stated, version)
    parameters = in_rows(of_parameters(scan.parameters), sweep, rows)
    how |= {name: value for name, value in parameters.items() if name.removeprefix("odim_") not in stated}
    how |= {name: value for name, value in stated.items() if np.ndim(value) or root.get(name) != value}
    return how | of_rays(sweep, rows, stated, version) | {"scan_count": None}


def _check(opened: Converted, corrected: CorrectedVolume) -> None:
    label, sweeps = opened.volume.label, opened.volume.sweeps
    if not corrected.site.is_known:
        raise ProfileError(
            f"{label}: ODIM needs the radar's position; set site.latitude, site.longitude and site.altitude_m"
        )
    faults = {
        "it holds both RHIs and other sweeps": len({sweep.is_rhi for sweep in sweeps}) > 1,
        "its gates are not evenly spaced": any(
            np.abs(np.diff(sweep.range_m) / spacing_m(sweep) - 1).max(initial=0) > _MOST_UNEVEN_SHARE
            for sweep in sweeps
            if sweep.shape[1] > 1
        ),
        "the radar moves": corrected.site.mobile,
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise ProfileError(f'{label}: can\'t be written as ODIM, because {fault}; set output.format = "cfradial"')


def _quantities(opened: Converted, roles: Mapping[Role, str]) -> dict[str, str]:
    """ODIM's name for each field that plays a role. Other fields keep theirs."""
    names = {name: name for name in opened.volume.fields}
    for role, name in roles.items():
        quantity = _QUANTITIES["dbz_unfiltered" if role_of(name) == "dbz_unfiltered" else role]
        if name not in _ALREADY_ODIM and quantity not in names:
            names[name] = quantity
    if "specific_differential_phase" in names and "KDP" not in names:
        names["specific_differential_phase"] = "KDP"
    return names


def _date_and_time(prefix: str, time_s: float) -> dict[str, str]:
    when = time.gmtime(time_s)
    return {f"{prefix}date": time.strftime("%Y%m%d", when), f"{prefix}time": time.strftime("%H%M%S", when)}


def _describe_sweep(group: Any, scan: Scan, sweep: Sweep, rows: Rows, version: str) -> None:
    azimuth_deg, gate_m = rows.azimuth_deg, float(spacing_m(sweep) or 1)
    times = _date_and_time("start", sweep.time_s.min()) | _date_and_time("end", math.ceil(sweep.time_s.max()))
    put(group, "what", {"product": rows.product} | times)
    fixed_deg = sweep.fixed_deg if scan.fixed_deg is None else scan.fixed_deg
    start_m = round(float(sweep.range_m[0]) - gate_m / 2, 3)
    where: dict[str, Any] = {
        "nrays": rows.rays.size,
        "nbins": sweep.shape[1],
        "rscale": gate_m,
        "a1gate": int(np.argmax(rows.rays == sweep.time_s.argmin())),
        "rstart": start_m if version == "2.4" else start_m / 1000,
    }
    if sweep.is_rhi:
        range_km = (start_m + gate_m * sweep.shape[1]) / 1000
        where |= {"az_angle": fixed_deg, "angles": rows.of_rays(sweep.elevation_deg), "range": range_km}
    else:
        where["elangle"] = fixed_deg
    if rows.product == "AZIM":
        half_deg = math.copysign(sweep.ray_step_deg / 2, azimuth_deg[-1] - azimuth_deg[0])
        first_deg, last_deg = np.clip([azimuth_deg[0] - half_deg, azimuth_deg[-1] + half_deg], 0, 360)
        where |= {"startaz": first_deg, "stopaz": last_deg}
    put(group, "where", where)
    # Ranges that were stored as float32 are a few millimetres uneven. That is enough to tip a threshold in `--redo`.
    if not np.array_equal(sweep.range_m, gate_centres_m(start_m, gate_m, sweep.shape[1])):
        pieces = np.array_split(sweep.range_m, math.ceil(sweep.shape[1] / _RANGES_AN_ATTRIBUTE))
        put(group, "how", {f"{MEASURED_RANGE}_{number:03}": piece for number, piece in enumerate(pieces)})


def _is_quality(scan: Scan, name: str) -> bool:
    """Whether it is a `qualityN` group of an ODIM part. Its name is then its moment's, "_quality_" and its title."""
    return "/quality" in scan.moments[name].group


def _moment_of(opened: Converted, scan: Scan, name: str, rows: Rows) -> _Moment:
    """The format's own codes if it has one for "no data" and one for "no echo", and otherwise floats."""
    stored, packing = opened.load(scan, name), scan.moments[name].packing
    if _is_quality(scan, name):
        codes = {"nodata": next(iter(packing.missing), None), "undetect": packing.undetect}
        coding = {"gain": packing.scale, "offset": packing.offset} | {
            key: own for key, own in codes.items() if own is not None
        }
        return _Moment(coding, Packed.of(rows.of_gates(stored, 0)), is_blank=False)
    if packing.undetect is not None and len(set(packing.codes)) == 2 and not packing.unsigned:
        nodata = next(code for code in packing.codes if code != packing.undetect)
        coding = _coding(packing.scale, packing.offset, nodata, packing.undetect)
        return _Moment(coding, Packed.of(rows.of_gates(stored, nodata)), is_blank=False)
    values = packing.decode(stored)
    # A gate that the radar scanned and left empty is one without an echo.
    values[is_empty := np.isnan(values)] = _UNDETECT
    if (unmeasured := packing.unmeasured(stored)) is not None:
        values[unmeasured] = _NODATA
    return _Moment(_coding(1, 0, _NODATA, _UNDETECT), Packed.of(rows.of_gates(values, _NODATA)), bool(is_empty.all()))


def _as_scanned(sweeps: Sequence[Mapping[str, _Moment]], dbz_name: str) -> Iterator[dict[str, _Moment]]:
    """CF/Radial has every field in every sweep. One that is blank where Z has echoes was not measured there."""
    measured = {name for moments in sweeps for name, moment in moments.items() if not moment.is_blank}
    for moments in sweeps:
        has_echo = dbz_name in moments and not moments[dbz_name].is_blank
        yield {name: own for name, own in moments.items() if not (own.is_blank and has_echo and name in measured)}


def _coding(*numbers: float) -> dict[str, float]:
    return dict(zip(("gain", "offset", "nodata", "undetect"), map(float, numbers), strict=True))
