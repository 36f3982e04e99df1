"""Rainbow 5: an XML header, and a zlib blob for each array.

Py-ART scales its values wrongly. xradar refuses version 5.51, ignores `start_range`, and misplaces a ray across 0°.
"""

import re
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MalformedError, check_limit, check_shape
from qcstage.io.readers import coordinates
from qcstage.io.readers.hdf5 import middle_deg, safe_name
from qcstage.io.readers.instrument import BEAMWIDTH_LIMITS_DEG, PULSE_LIMITS_US, WAVELENGTH_LIMITS_CM
from qcstage.io.readers.parameters import pulsing
from qcstage.io.readers.scans import Scan, Scans, Stored, gate_centres_m
from qcstage.io.text.dates import parse_time_s
from qcstage.io.text.plain import name_in
from qcstage.science.arrays import IntArray, within
from qcstage.volume.model import Instrument
from qcstage.volume.moments import describe
from qcstage.volume.packing import Packing

_BLOB = re.compile(rb'<BLOB blobid="(\d+)" size="(\d+)" compression="(\w+)">\n')
# The names that xradar gives, so that a chain sees the same ones for Rainbow and ODIM.
_NAMES = {
    "dBZ": "DBZH", "dBuZ": "DBTH", "dBZv": "DBZV", "dBuZv": "DBTV", "V": "VRADH", "W": "WRADH", "PhiDP": "PHIDP",
    "RhoHV": "RHOHV", "SQI": "SQIH", "SNR": "SNR", "uPhiDP": "UPHIDP", "uPhiDPu": "UPHIDPU",
}  # fmt: skip
_PARAMETERS = {"nyquist_velocity": "dynv", "n_samples": "timesamp", "target_scan_rate": "antspeed"}

_Blobs = Mapping[str, tuple[bytes, bool]]


def read_rainbow(path: Path) -> Scans:
    check_limit(path.stat().st_size, MAX_DECOMPRESSED_BYTES, "bytes")
    text, end_mark, rest = path.read_bytes().partition(b"<!-- END XML -->")
    if not end_mark:
        raise MalformedError("its XML header has no end")
    header, blobs = ElementTree.fromstring(name_in(text)), _blobs(rest)
    sensor = next((element for tag in ("sensorinfo", "radarinfo") for element in header.iter(tag)), header)
    facts, slices = _settings(sensor) | sensor.attrib, list(header.iter("slice"))
    # A slice lists only what differs from the first, and the first only what differs from the groups of parameters.
    shared = _settings(*reversed(list(header.iter("pargroup"))), *slices[:1]) | facts
    is_rhi = header.get("type") == "ele"
    scans = [_scan(slice_, shared | _settings(slice_), blobs, is_rhi) for slice_ in slices]
    position = (np.array([facts.get(name) or np.nan], float) for name in ("lat", "lon", "alt"))
    return Scans(coordinates.site_of(sensor.get("id", ""), *position), scans, {"source": "Rainbow 5"})


def _settings(*elements: ElementTree.Element) -> dict[str, str]:
    """A range, such as that of the velocity, stands for its upper end."""
    return {child.tag: child.get("max") or (child.text or "").strip() for element in elements for child in element}


def _blobs(content: bytes) -> _Blobs:
    blobs, place = {}, 0
    while blob := _BLOB.search(content, place):
        place = blob.end() + int(blob[2])
        if place > len(content):
            raise MalformedError("it is cut short")
        blobs[blob[1].decode()] = content[blob.end() : place], blob[3] == b"qt"
    return blobs


def _array(blobs: _Blobs, about: ElementTree.Element, *axes: str) -> IntArray:
    shape, dtype = [int(about.attrib[axis]) for axis in axes], _stored_type(about)
    content, is_packed = blobs[about.attrib["blobid"]]
    if is_packed:
        content = zlib.decompressobj().decompress(content[4:], int(np.prod(shape)) * dtype.itemsize + 1)
    return np.frombuffer(content, dtype.newbyteorder(">")).reshape(shape).astype(dtype)


def _stored_type(about: ElementTree.Element) -> np.dtype[np.unsignedinteger]:
    if about.get("depth") not in ("8", "16"):
        raise MalformedError(f"its values have {about.get('depth')} bits, not 8 or 16")
    return np.dtype(np.uint8 if about.get("depth") == "8" else np.uint16)


def _number(settings: Mapping[str, str], name: str) -> float:
    """Zero if the header lacks it, or writes a word in its place."""
    try:
        return float(settings[name])
    except (KeyError, ValueError):
        return 0.0


def _instrument(settings: Mapping[str, str]) -> Instrument:
    def constant_db(tag: str) -> float | None:
        """The header lists one for each pulse width, or gives the one in use."""
        constants = settings.get(tag, "").split()
        place = int(settings.get("pw_index") or len(constants)) if len(constants) > 1 else 0
        return float(constants[place]) if place < len(constants) else None

    beamwidth_deg = within(float(settings.get("beamwidth") or 0), *BEAMWIDTH_LIMITS_DEG)
    wavelength_cm = within(100 * float(settings.get("wavelen") or 0), *WAVELENGTH_LIMITS_CM)
    return Instrument(
        wavelength_cm,
        beamwidth_deg,
        beamwidth_deg,
        constant_db("rspdphradconst"),
        constant_db("rspdpvradconst"),
        pulse_width_us=within(_number(settings, "pw_usec"), *PULSE_LIMITS_US),
    )


def _scan(slice_: ElementTree.Element, settings: Mapping[str, str], blobs: _Blobs, is_rhi: bool) -> Scan:
    data, arrays = next(slice_.iter("slicedata")), list(slice_.iter("rawdata"))
    moments = {}
    for about in arrays:
        check_shape(int(about.attrib["rays"]), int(about.attrib["bins"]))
        if about.attrib["blobid"] not in blobs:
            raise MalformedError("it is cut short")
        name, dtype, low = (
            safe_name(_NAMES.get(about.attrib["type"], about.attrib["type"])),
            _stored_type(about),
            float(about.attrib["min"]),
        )
        # Code 0 is no echo, 1 the least value, and the largest code the greatest.
        scale = (float(about.attrib["max"]) - low) / (np.iinfo(dtype).max - 1)
        moments[name] = Stored(
            Packing(dtype, scale, low - scale, (0,)), describe(name), partial(_array, blobs, about, "rays", "bins")
        )
    edges_deg = {
        ray_info.get("refid"): _array(blobs, ray_info, "rays") * (360 / 2 ** int(ray_info.attrib["depth"]))
        for ray_info in data.iter("rayinfo")
        if ray_info.get("refid") in ("startangle", "stopangle")
    }
    step_deg, start_deg = float(settings["anglestep"]), edges_deg["startangle"]
    turn_deg = -step_deg if settings.get("antdirection") == "1" else step_deg
    turning_deg = middle_deg(start_deg, edges_deg.get("stopangle", start_deg + turn_deg))
    fixed_deg, ray_s = float(settings["posangle"]), step_deg / (float(settings.get("antspeed") or 0) or np.inf)
    still_deg = np.full(start_deg.size, fixed_deg)
    start_km = float(settings.get("start_range") or settings.get("startrange") or 0)
    stated = {name: _number(settings, own) or None for name, own in _PARAMETERS.items()}
    return Scan(
        still_deg if is_rhi else turning_deg,
        turning_deg if is_rhi else still_deg,
        parse_time_s(f"{data.get('date')}T{data.get('time')}") + ray_s * (np.arange(start_deg.size) + 0.5),
        gate_centres_m(1000 * start_km, 1000 * float(settings["rangestep"]), int(arrays[0].attrib["bins"])),
        moments,
        fixed_deg,
        stated | pulsing(_number(settings, "highprf"), _number(settings, "lowprf")),
        _instrument(settings),
    )
