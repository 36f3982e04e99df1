"""IRIS/Sigmet raw product files (IRIS Programmer's Manual, chapter 4).

Two records of headers come first. Each later record belongs to one sweep, whose rays are run-length coded.
"""

import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MalformedError, check_limit, check_shape
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import (
    BANDWIDTH_LIMITS_MHZ,
    BEAMWIDTH_LIMITS_DEG,
    PULSE_LIMITS_US,
    WAVELENGTH_LIMITS_CM,
)
from qcstage.io.readers.iris_moments import Scales, fields_of, values_by_code
from qcstage.io.readers.parameters import pulsing
from qcstage.io.readers.scans import FLOATS, NOT_MEASURED, Scan, Scans, Stored
from qcstage.io.text.plain import name_in
from qcstage.science.arrays import FloatArray, IntArray, within, wrap
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument

# Standard: the sizes of a record, of its own header, and of the header of a ray.
_RECORD_BYTES, _RECORD_HEADER_WORDS, _RAY_HEADER_WORDS = 6144, 6, 6

# Standard: where the structures start in the file.
_PRODUCT, _PRODUCT_END, _INGEST = 12, 332, _RECORD_BYTES + 12
_DSP, _CALIBRATION, _RANGE, _SCAN, _MISC = (_RECORD_BYTES + 492 + start for start in (132, 452, 772, 932, 1252))

# Standard: a sweep starts with this for each data type: the time, the count of rays, the angle and the size of a gate.
_SWEEP_HEADER = struct.Struct("<12xiHhhh6xh2xHh38x")
_SWEEP_MARK = 24

# Standard: a code of 1 ends a ray. With the highest bit, it counts the words that follow, and else a run of zeros.
_END_OF_RAY, _WORDS_FOLLOW = 1, 0x8000

# Standard: this data type holds a ray's time in milliseconds. NOAA's aircraft mark theirs in its fourth word.
_EXTENDED_HEADER, _AIRCRAFT = 0, 136

# Standard: the milliseconds of a time have this bit if it is in UTC, and lie within this mask.
_TIME_IS_UTC, _MILLISECONDS = 0x800, 0x3FF

# Standard: an angle of two bytes counts in these steps.
_STEP_DEG = 360 / 2**16

# Standard: the scan mode whose fixed angle is an azimuth.
_RHI = 2

# Judgement: a header that gives a shorter or a longer gate is wrong.
_SHORTEST_STEP_M, _LONGEST_STEP_M = 1, 10_000

# Standard: IRIS codes the one-way gas attenuation on a linear scale only within these limits.
_LINEAR_GAS_DB_PER_KM = (0, 0.05)


class _Headers:
    def __init__(self, content: bytes) -> None:
        self._content = content
        low, self.extended_type, *high = self.at(_DSP + 4, "5I")
        mask = sum(word << 32 * place for place, word in enumerate([low, *high]))
        self.data_types = [number for number in range(128) if mask >> number & 1]
        (self.n_gates,), (prf_hz,) = self.at(_PRODUCT_END + 164, "i"), self.at(_PRODUCT_END + 120, "i")
        self.prt_s = 1 / prf_hz if prf_hz > 0 else np.nan
        wavelength_cm, (dual_prf,) = self.at(_PRODUCT_END + 148, "i")[0] / 100, self.at(_DSP + 144, "H")
        nyquist_m_per_s = wavelength_cm / 400 / self.prt_s
        # Two PRFs of 2:3, 3:4 or 4:5 widen the interval two, three or four times.
        widening = 1 + dual_prf * (dual_prf <= 3)
        self.scales = Scales(wavelength_cm, nyquist_m_per_s * widening, nyquist_m_per_s)
        self.pulsing = pulsing(prf_hz, prf_hz * widening / (widening + 1) if widening > 1 else prf_hz)
        if "prt_ratio" in self.pulsing:
            # Programs that mend dual-PRF velocities expect it this way up, as Py-ART gives it.
            self.pulsing["prt_ratio"] **= -1
        is_utc = self.at(_INGEST + 92, "H")[0] & _TIME_IS_UTC
        self.west_s = 0 if is_utc else 60 * self.at(_INGEST + 166, "h")[0]

    def at(self, place: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self._content, place)

    def text(self, place: int, length: int) -> str:
        return name_in(self._content[place : place + length]).strip("\0 ")


@dataclass(frozen=True)
class _Rays:
    """One sweep as it is coded: for each stretch of words, its ray, its place in the ray, and where it lies."""

    words: IntArray
    n_rays: int
    n_types: int
    ray: IntArray
    """Counted over all data types, which take turns."""
    place: IntArray
    start: IntArray
    length: IntArray

    def of_type(self, turn: int, n_words: int) -> IntArray:
        """The first words of each ray, its header included. A ray that is missing has only zeros."""
        own = np.flatnonzero(self.ray % self.n_types == turn)
        length = np.minimum(self.length[own], n_words - self.place[own]).clip(0)
        within_stretch = np.arange(length.sum()) - np.repeat(np.cumsum(length) - length, length)
        target = self.ray[own] // self.n_types * n_words + self.place[own]
        rays = np.zeros(self.n_rays * n_words, "<u2")
        rays[np.repeat(target, length) + within_stretch] = self.words[
            np.repeat(self.start[own], length) + within_stretch
        ]
        return rays.reshape(-1, n_words)


def _rays_in(words: IntArray, n_rays: int, n_types: int) -> _Rays:
    places, place, view, size = [], 0, words.astype(np.uint16).data, words.size
    while place < size:
        places.append(place)
        code = view[place]
        place += 1 + code - _WORDS_FOLLOW if code > _WORDS_FOLLOW else 1
    ends = np.flatnonzero(words[places] == _END_OF_RAY)
    if ends.size < n_rays * n_types:
        raise MalformedError("it is cut short")
    start = np.array(places[: ends[n_rays * n_types - 1]], np.intp)
    codes = words[start].astype(np.intp)
    is_end, has_words = codes == _END_OF_RAY, codes > _WORDS_FOLLOW
    ray, length = np.cumsum(is_end), np.where(is_end, 0, codes % _WORDS_FOLLOW)
    before = np.cumsum(length) - length
    in_ray = before - np.r_[0, before[is_end]][ray]
    return _Rays(words, n_rays, n_types, ray[has_words], in_ray[has_words], start[has_words] + 1, length[has_words])


def read_iris(path: Path, label: str) -> Scans:
    check_limit(path.stat().st_size, MAX_DECOMPRESSED_BYTES, "bytes")
    content = path.read_bytes()
    if (n_records := len(content) // _RECORD_BYTES) < 3:
        raise MalformedError("it is cut short")
    headers = _Headers(content)
    records = np.frombuffer(content, "<u2", n_records * _RECORD_BYTES // 2).reshape(n_records, -1)[2:]
    sweeps = np.split(records, np.flatnonzero(np.diff(records[:, 1])) + 1)
    # A site may have each sweep of a task written to a file of its own.
    n_sweeps = 1 if headers.at(_PRODUCT + 176, "I")[0] & 1 else headers.at(_SCAN + 6, "h")[0]
    # What follows the last sweep may be padding.
    sweeps = [own for own in sweeps if own[0, _RECORD_HEADER_WORDS] == _SWEEP_MARK]
    if len(sweeps) < max(n_sweeps, 1):
        raise MalformedError("it is cut short")
    check_shape(1, headers.n_gates)
    range_m, warnings = _range_m(headers)
    try:
        scans = [_scan(own[:, _RECORD_HEADER_WORDS:].ravel(), headers, range_m) for own in sweeps]
    except _AirborneError:
        from qcstage.io.readers.through_pyart import read_through_pyart

        return read_through_pyart(path, label)
    name, (latitude, longitude, ground_m, mast_m) = headers.text(_INGEST + 150, 16), headers.at(_INGEST + 168, "iihh")
    altitude_m = headers.at(_INGEST + 188, "i")[0] / 100 or ground_m + mast_m
    site = coordinates.site_of(name, *np.array([[360 * latitude / 2**32], [360 * longitude / 2**32], [altitude_m]]))
    attributes = {
        "original_container": "sigmet",
        "instrument_name": name,
        "sigmet_task_name": headers.text(_PRODUCT + 74, 12),
    }
    return Scans(site, [scan for scan in scans if scan], attributes, warnings)


class _AirborneError(Exception):
    """The rays have the position and the attitude of an aircraft, which Py-ART decodes."""


def _scan(words: IntArray, headers: _Headers, range_m: FloatArray) -> Scan | None:
    """None for a sweep without rays."""
    types = headers.data_types
    turns = {number: turn for turn, number in enumerate(types) if number != _EXTENDED_HEADER}
    if not turns:
        raise MalformedError("it holds no moment")
    about = list(_SWEEP_HEADER.iter_unpack(words[: len(types) * _SWEEP_HEADER.size // 2].tobytes()))
    second, milliseconds, year, month, day, n_rays, fixed, _ = about[first := min(turns.values())]
    check_shape(n_rays, headers.n_gates)
    rays = _rays_in(words[len(types) * _SWEEP_HEADER.size // 2 :], n_rays, len(types))
    present = np.unique(rays.ray[rays.ray % len(types) == first] // len(types))
    ray_headers = rays.of_type(first, _RAY_HEADER_WORDS)
    # A ray is missing too if it has a negative number of gates.
    if not (present := present[ray_headers.view("<i2")[present, 4] >= 0]).size:
        return None
    angles_deg, after_s = _STEP_DEG * ray_headers[present, :4].T, ray_headers[present, 5].astype(float)
    if _EXTENDED_HEADER in types:
        extended = rays.of_type(0, _RAY_HEADER_WORDS + 4)[present, _RAY_HEADER_WORDS:]
        if headers.extended_type == 2 and extended[0, 3] == _AIRCRAFT:
            raise _AirborneError
        after_s = (extended.view("<i4")[:, 0] + (milliseconds & _MILLISECONDS)) / 1000
    moments = {
        name: Stored(
            FLOATS, attributes, partial(_values, rays, present, turns[number], about[turns[number]][-1], headers)
        )
        for number, (name, attributes) in fields_of(list(turns)).items()
    }
    limits = {
        "nyquist_velocity": headers.scales.nyquist_m_per_s,
        "n_samples": headers.at(_DSP + 150, "h")[0],
        "unambiguous_range": SPEED_OF_LIGHT_M_PER_S * headers.prt_s / 2,
    }
    # The lowest bit of a ray's first angle tells which of two PRFs it had.
    prf_flag = {"prf_flag": ray_headers[present, 0] % 2.0} if headers.pulsing.get("prt_mode") == "dual" else {}
    return Scan(
        _middle_deg(angles_deg[0], angles_deg[2]) % 360,
        _middle_deg(angles_deg[1], angles_deg[3]),
        datetime(year, month, day, tzinfo=UTC).timestamp() + second + headers.west_s + after_s,
        range_m,
        moments,
        _STEP_DEG * fixed if headers.at(_SCAN, "H")[0] == _RHI else float(wrap(np.array(_STEP_DEG * fixed))),
        headers.pulsing | prf_flag | {name: value for name, value in limits.items() if value > 0},
        _instrument(headers),
    )


def _middle_deg(start_deg: FloatArray, end_deg: FloatArray) -> FloatArray:
    """From −180° to 180°."""
    return wrap(start_deg + wrap(end_deg - start_deg) / 2)


def _values(rays: _Rays, present: IntArray, turn: int, bits: int, headers: _Headers) -> FloatArray:
    if bits not in (8, 16):
        raise MalformedError(f"a moment has {bits} bits for each gate")
    words = rays.of_type(turn, _RAY_HEADER_WORDS + (headers.n_gates * bits + 15) // 16)[present]
    codes = words[:, _RAY_HEADER_WORDS:].view(f"<u{bits // 8}")[:, : headers.n_gates]
    values: FloatArray = values_by_code(headers.data_types[turn], bits, headers.scales)[codes]
    values[np.arange(headers.n_gates) >= words[:, 4:5].view("<i2")] = NOT_MEASURED
    return values


def _range_m(headers: _Headers) -> tuple[FloatArray, list[str]]:
    """The last range is what an operator typed, and need not be a whole number of gates."""
    first_cm, last_cm, _, n_planned, _, step_cm = headers.at(_RANGE, "iihhii")
    first_m, step_m, span_m, warnings = first_cm / 100, step_cm / 100, (last_cm - first_cm) / 100, []
    if not _SHORTEST_STEP_M <= step_m <= _LONGEST_STEP_M:
        warnings.append(f"its header gives gates of {step_m:g} m, so their length was taken from its last range")
        step_m = span_m / headers.n_gates
    elif abs(span_m - step_m * n_planned) > 2 * step_m:
        warnings.append(f"its last range does not fit its gates of {step_m:g} m; the gates' length was believed")
    # A first range of zero is the edge of the first gate.
    return (first_m or step_m / 2) + step_m * np.arange(headers.n_gates), warnings


def _instrument(headers: _Headers) -> Instrument:
    constant_h, constant_v, bandwidth_khz = headers.at(_CALIBRATION + 56, "hhH")
    width_h_deg, width_v_deg = (round(360 * width / 2**32, 6) for width in headers.at(_MISC + 64, "II"))
    return Instrument(
        wavelength_cm=within(headers.scales.wavelength_cm, *WAVELENGTH_LIMITS_CM),
        beamwidth_h_deg=within(width_h_deg, *BEAMWIDTH_LIMITS_DEG),
        beamwidth_v_deg=within(width_v_deg, *BEAMWIDTH_LIMITS_DEG),
        radar_constant_h_db=constant_h / 100 or None,
        radar_constant_v_db=constant_v / 100 or None,
        bandwidth_mhz=within(bandwidth_khz / 1000, *BANDWIDTH_LIMITS_MHZ),
        # In units of 0.00001 dB per km, both ways. Larger codes have another scale, and are not used in practice.
        gas_attenuation_db_per_km=within(headers.at(_DSP + 170, "H")[0] / 2e5, *_LINEAR_GAS_DB_PER_KM),
        pulse_width_us=within(headers.at(_DSP + 140, "i")[0] / 100, *PULSE_LIMITS_US),
    )
