"""CINRAD's SA, SB and CB, and the newer SC: one record of a fixed size for each ray.

A record is NEXRAD's message 1 in little-endian order. It says nothing of the site or the wavelength.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qcstage.common.days import DAY_S
from qcstage.io.limits import MAX_RAYS, MalformedError, check_limit
from qcstage.io.netcdf.marks import ASSUMED_TIMES
from qcstage.io.readers import cinrad, coordinates
from qcstage.io.readers.cinrad import CodedMoment
from qcstage.io.readers.scans import Scan, Scans
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import Instrument

# Standard: the size of a record, the radars that write it, and how far their clock is ahead of UTC.
# Data: the SC file that we have holds 18:06, and was published under 10:13 UTC.
_KINDS = {2432: ("CINRAD/SA or SB", 0.0), 4132: ("CINRAD/CB", 0.0), 3132: ("CINRAD/SC", cinrad.BEIJING_AHEAD_S)}

# Standard: CB works between 5.3 and 5.7 GHz. Without a band, it would count as a reference that rain does not weaken.
_CB_WAVELENGTH_CM = 5.45

# Standard: a record's header. Pairs are for Z and for the Doppler moments, and the pointers are to Z, V and W.
_HEADER = cinrad.layout(
    128,
    message=(14, "u2"),
    time_ms=(28, "u4"),
    day=(32, "u2"),
    unambiguous_100_m=(34, "u2"),
    azimuth=(36, "u2"),
    state=(40, "u2"),
    elevation=(42, "u2"),
    cut=(44, "u2"),
    first_m=(46, "2i2"),
    spacing_m=(50, "2u2"),
    n_gates=(54, "2u2"),
    pointers=(64, "3u2"),
    velocity_step=(70, "u2"),
    pattern=(72, "u2"),
    nyquist_cm_per_s=(88, "u2"),
)
# The message that is a ray, where the pointers count from, and the step of an angle.
_RAY_MESSAGE, _POINTERS_FROM, _STEP_DEG = 1, 28, 360 / 2**16

# Standard: each moment, which one of a pair in the header is its own, and its code for zero.
_MOMENTS = (("reflectivity", 0, 66), ("velocity", 1, 129), ("spectrum_width", 1, 129))
# Codes count halves, but this value of `velocity_step` means whole metres a second.
_STEP, _COARSE_VELOCITY = 0.5, 4

# Standard: how long the scan patterns other than VCP 21 take.
_PATTERN_S = {11: 300.0, 31: 600.0, 32: 600.0}

# Design: so many records are enough to tell their size.
_TRIED_RECORDS = 16

_Headers = NDArray[np.void]


def read_cinrad_sa(path: Path) -> Scans:
    content = cinrad.content_of(path, 2 * min(_KINDS))
    size = max(_KINDS, key=lambda size: _count_alike(_headers(content, size)[:_TRIED_RECORDS]))
    if len(content) % size:
        raise MalformedError("it is cut short")
    check_limit(len(content) // size, MAX_RAYS, "rays")
    (kind, ahead_s), records = _KINDS[size], _headers(content, size)
    places = np.flatnonzero(records["message"] == _RAY_MESSAGE)
    rays = records[places]
    cuts = cinrad.cuts_of(rays["state"], rays["cut"])
    time_s, warnings = _times_s(rays)
    attributes = {"original_container": kind, "vcp_pattern": str(rays["pattern"][0])}
    attributes |= {ASSUMED_TIMES: warnings[0]} if warnings else {}
    if n_others := records.size - rays.size:
        warnings.append(f"{n_others} of its records are not marked as rays, and were left out")
    scans = [_scan(content, rays[cut], size * places[cut], size, time_s[cut] - ahead_s) for cut in cuts]
    instrument = Instrument(_CB_WAVELENGTH_CM if kind == "CINRAD/CB" else None)
    return Scans(
        coordinates.site_of("", *np.full((3, 1), np.nan)),
        [replace(scan, instrument=instrument) for scan in scans if scan],
        attributes,
        warnings + cinrad.early_end(rays["state"]),
    )


def _headers(content: bytes, size: int) -> _Headers:
    return np.ndarray(len(content) // size, _HEADER, content, strides=size)


def _count_alike(records: _Headers) -> int:
    """The file's length can't tell the size of a record: it may be a multiple of two sizes, or be cut."""
    is_alike = (records["message"] == _RAY_MESSAGE) & (records["pattern"] == records["pattern"][:1])
    return int(is_alike.sum())


def _times_s(rays: _Headers) -> tuple[FloatArray, list[str]]:
    """By the file's own clock. Day 1 is 1 January 1970."""
    time_s = (rays["day"] - 1.0) * DAY_S + rays["time_ms"] / 1000
    if np.ptp(time_s):
        return time_s, []
    duration_s = _PATTERN_S.get(int(rays["pattern"][0]), cinrad.USUAL_VOLUME_S)
    warning = (
        f"all its rays bear one time, so they were spread over the {duration_s / 60:g} minutes that follow it; "
        "such times are too rough for the sun, which is not measured in it"
    )
    return time_s + np.linspace(0, duration_s, rays.size, endpoint=False), [warning]


def _scan(content: bytes, rays: _Headers, starts: IntArray, size: int, time_s: FloatArray) -> Scan | None:
    """None for a cut without a moment."""
    if not (moments := dict(_moments(rays, starts, size))):
        return None
    nyquist_cm_per_s, unambiguous_100_m = (
        float(np.median(rays[name])) for name in ("nyquist_cm_per_s", "unambiguous_100_m")
    )
    return Scan(
        _STEP_DEG * rays["azimuth"],
        _STEP_DEG * rays["elevation"],
        time_s,
        *cinrad.on_one_axis(content, moments),
        parameters=cinrad.pulse_limits(nyquist_cm_per_s / 100, 100 * unambiguous_100_m),
    )


def _moments(rays: _Headers, starts: IntArray, size: int) -> Iterator[tuple[str, CodedMoment]]:
    for number, (name, side, zero_code) in enumerate(_MOMENTS):
        n_gates, pointers = rays["n_gates"][:, side].astype(np.intp), rays["pointers"][:, number].astype(np.intp)
        # A pointer of zero says that the ray lacks the moment.
        n_gates[pointers == 0] = 0
        if not (has := n_gates > 0).any():
            continue
        places = _POINTERS_FROM + pointers
        if places[has].min() < _HEADER.itemsize or (places + n_gates)[has].max() > size:
            raise MalformedError(f"the {name} of a ray lies outside the ray's record")
        is_coarse = name == "velocity" and cinrad.same_in_cut(rays["velocity_step"][has], "coding") == _COARSE_VELOCITY
        step = 2 * _STEP if is_coarse else _STEP
        yield name, CodedMoment(starts + places, n_gates, *_gates_m(rays[has], side), zero_code, step)


def _gates_m(rays: _Headers, side: int) -> tuple[float, float]:
    """The middle of the first gate, and the length of a gate."""
    first_m, spacing_m = (cinrad.same_in_cut(rays[name][:, side], "gates") for name in ("first_m", "spacing_m"))
    # Zero is the edge of the first gate, unless the Doppler gates start before it, as NEXRAD's do.
    is_edge = first_m == 0 and rays["first_m"][0].min() >= 0
    return spacing_m / 2 if is_edge else first_m, spacing_m
