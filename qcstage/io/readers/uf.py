"""Universal Format (Barnes 1980). Each ray lists its own moments, and each moment has its own gates.

Py-ART splits the records. Its own volume would take the first ray's layout for all rays.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.limits import MalformedError, check_shape
from qcstage.io.readers import coordinates
from qcstage.io.readers.hdf5 import safe_name
from qcstage.io.readers.instrument import BEAMWIDTH_LIMITS_DEG, with_pulse
from qcstage.io.readers.scans import FLOATS, NOT_MEASURED, Geometry, Scan, Scans, Stored, finest_axis_m, gates_on_axis
from qcstage.io.readers.through_pyart import pyart
from qcstage.io.text.plain import name_in
from qcstage.science.arrays import FloatArray, within
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument

_UTC = ("UT", "GM", "UC", "Z", "")
_PYARTS_FACILITY = b"XXXXXXXX"

# Standard: the codes of UF for the transmitted polarization.
_POLARIZATIONS = {0: "horizontal", 1: "vertical", 2: "circular"}

# Judgement: a number outside these limits is a placeholder.
_UF_WAVELENGTH_LIMITS_CM = (0.1, 100)
_UF_BANDWIDTH_LIMITS_MHZ = (0.01, 1000)
_PRT_LIMITS_S = (1e-5, 0.1)


@dataclass(frozen=True)
class _Moment:
    """Of one ray."""

    header: dict[str, Any]
    values: FloatArray
    gives_edge: bool
    """The format gives the middle of the first gate, but Py-ART writes its near edge there."""

    @property
    def geometry(self) -> Geometry:
        spacing_m = self.header["range_spacing_m"]
        first_m = 1000 * self.header["range_start_km"] + self.header["range_start_m"]
        # No gate has its middle at the antenna.
        return Geometry(first_m + spacing_m / 2 * (self.gives_edge or not first_m), spacing_m, self.values.size)


@dataclass(frozen=True)
class _Ray:
    header: dict[str, Any]
    moments: dict[str, _Moment]


def read_uf(path: Path) -> Scans:
    with path.open("rb") as file:
        records = pyart.io.uffile.UFFile(file).rays
    rays: list[_Ray] = []
    for record in records:
        # A long ray goes on in further records.
        continues = rays and record.data_header["ray_nrecords"] > 1 and record.mandatory_header["ray_record_number"] > 1
        if not continues:
            rays.append(_Ray(record.mandatory_header, {}))
        rays[-1].moments.update(_moments(record))
    rays = [ray for ray in rays if ray.moments]
    names, first = _names([name for ray in rays for name in ray.moments]), records[0].mandatory_header
    scans = [
        _scan(list(sweep_rays), names) for _, sweep_rays in groupby(rays, key=lambda ray: ray.header["sweep_number"])
    ]
    site = coordinates.site_of(_text(first["site_name"]), *np.array([record.get_location() for record in records]).T)
    zone = _text(first["time_zone"]).upper()
    warnings = (
        [] if zone in _UTC else [f"its times are marked {zone!r}, and were taken as UTC; check the radar's clock"]
    )
    return Scans(site, scans, {"original_container": "UF", "radar_name": _text(first["radar_name"])}, warnings)


def _text(letters: bytes) -> str:
    return name_in(letters).strip("\0 ")


def _moments(record: Any) -> dict[str, _Moment]:
    moments, gives_edge = {}, record.mandatory_header["generation_facility_name"] == _PYARTS_FACILITY
    for place, header, codes in zip(record.field_positions, record.field_headers, record.field_raw_data, strict=True):
        if codes.size < header["nbins"]:
            raise MalformedError("it is cut short")
        if codes.size and header["range_spacing_m"] > 0:
            missing = codes == record.mandatory_header["missing_data_value"]
            values = np.where(missing, np.nan, codes / (header["scale_factor"] or 1)).astype(np.float32)
            moments[_text(place["data_type"])] = _Moment(header, values, gives_edge)
    return moments


def _names(natives: list[str]) -> dict[str, str]:
    """Py-ART's name where it has one that is still free, and otherwise the file's two letters."""
    usual, names = pyart.config.get_field_mapping("uf"), dict[str, str]()
    for native in dict.fromkeys(natives):
        names[native] = usual[native] if usual.get(native) not in (None, *names.values()) else safe_name(native)
    return names


def _scan(rays: list[_Ray], names: dict[str, str]) -> Scan:
    by_name: dict[str, dict[int, _Moment]] = defaultdict(dict)
    for number, ray in enumerate(rays):
        for native, moment in ray.moments.items():
            by_name[names[native]][number] = moment
    axis_m = finest_axis_m({moment.geometry for ray in rays for moment in ray.moments.values()})
    check_shape(len(rays), axis_m.size)
    moments = {
        name: Stored(FLOATS, _attributes(name), partial(_values, by_ray, len(rays), axis_m))
        for name, by_ray in by_name.items()
    }
    azimuth_deg, elevation_deg = (
        np.array([ray.header[name] / 64 for ray in rays]) for name in ("azimuth", "elevation")
    )
    headers = [moment.header for moment in rays[0].moments.values()]
    parameters = {
        "polarization_mode": _POLARIZATIONS.get(headers[0]["polarization"]),
        "n_samples": within(headers[0]["sample_size"], 1, np.inf),
        "scan_rate": within(rays[0].header["sweep_rate"] / 64, -360, 360),
        "prt": within(headers[0]["prt_ms"] / 1e6, *_PRT_LIMITS_S),
        "nyquist_velocity": next(
            (header["nyquist"] / header["scale_factor"] for header in headers if "nyquist" in header), None
        ),
    }
    time_s, fixed_deg = np.array([_time_s(ray.header) for ray in rays]), rays[0].header["fixed_angle"] / 64
    return Scan(azimuth_deg, elevation_deg, time_s, axis_m, moments, fixed_deg, parameters, _instrument(headers[0]))


def _attributes(name: str) -> dict[str, str]:
    known = pyart.config.get_metadata(name)
    return {"long_name": name} | {key: known[key] for key in ("long_name", "standard_name", "units") if key in known}


def _values(by_ray: dict[int, _Moment], n_rays: int, axis_m: FloatArray) -> FloatArray:
    sweep = np.full((n_rays, axis_m.size), NOT_MEASURED, np.float32)
    gates = {geometry: gates_on_axis(geometry, axis_m) for geometry in {moment.geometry for moment in by_ray.values()}}
    for ray, moment in by_ray.items():
        sweep[ray] = np.append(moment.values, NOT_MEASURED)[gates[moment.geometry]]
    return sweep


def _time_s(header: dict[str, Any]) -> float:
    """Some writers give two digits of the year, and some write midnight as hour 24."""
    year = header["year"] if header["year"] > 1900 else 1970 + (header["year"] + 30) % 100
    try:
        midnight_s = datetime(year, header["month"], header["day"], tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
    return float(midnight_s + 3600 * header["hour"] + 60 * header["minute"] + header["second"])


def _instrument(header: dict[str, Any]) -> Instrument:
    known = Instrument(
        wavelength_cm=within(header["wavelength_cm"] / 64, *_UF_WAVELENGTH_LIMITS_CM),
        beamwidth_h_deg=within(header["beam_width_h"] / 64, *BEAMWIDTH_LIMITS_DEG),
        beamwidth_v_deg=within(header["beam_width_v"] / 64, *BEAMWIDTH_LIMITS_DEG),
        bandwidth_mhz=within(header["bandwidth"] / 16, *_UF_BANDWIDTH_LIMITS_MHZ),
    )
    return with_pulse(known, header["pulse_width_m"] / SPEED_OF_LIGHT_M_PER_S)
