"""NEXRAD Level II with message 31, as the interface control document for the RDA and RPG (2620002) defines it.

Fields get Py-ART's names and values. Older or unusual files are left to Py-ART, which takes seconds to import.
"""

import bz2
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.common.threads import in_threads
from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MalformedError, check_limit
from qcstage.io.readers import coordinates
from qcstage.io.readers.scans import Scan, Scans, Stored
from qcstage.science.arrays import IntArray, wrap
from qcstage.volume.moments import describe
from qcstage.volume.packing import Packing

_VOLUME_HEADER_BYTES, _FRAME_BYTES, _MESSAGE_START = 24, 2432, 28
_MAX_RECORD_BYTES, _RECORDS_AT_ONCE = 32 << 20, 16
_RADIAL, _COVERAGE_PATTERN, _END_OF_VOLUME = 31, 5, 4
_RADIAL_HEADER = struct.Struct(">4xIH2xf5xBB1xf2xH")
_MOMENT_HEADER = struct.Struct(">8xHhH5xBff")
_NAMES = {
    b"DREF": "reflectivity",
    b"DVEL": "velocity",
    b"DSW ": "spectrum_width",
    b"DZDR": "differential_reflectivity",
    b"DPHI": "differential_phase",
    b"DRHO": "cross_correlation_ratio",
    b"DCFP": "clutter_filter_power_removed",
}
_ENDS_EARLY = "the volume ends early, after {} rays; it may not have arrived whole"


@dataclass(frozen=True, slots=True)
class _Radial:
    time_s: float
    azimuth_deg: float
    elevation_deg: float
    cut: int
    status: int
    record: bytes
    blocks: dict[bytes, int]
    """Where each block starts in the record."""


class _UnusualError(Exception):
    """The moments of a sweep differ in their gates."""


def read_nexrad(path: Path) -> Scans | None:
    """None for a file that is left to Py-ART."""
    check_limit(path.stat().st_size, MAX_DECOMPRESSED_BYTES, "bytes")
    content = path.read_bytes()
    if not content.startswith(b"BZh", _VOLUME_HEADER_BYTES + 4):
        return None
    station, radials, cuts_deg, size = content[20:24].decode(errors="replace"), list[_Radial](), list[float](), 0
    for record in _unpacked_records(content):
        check_limit(size := size + len(record), MAX_DECOMPRESSED_BYTES, "bytes when unpacked")
        for kind, start in _messages(record):
            if kind == _RADIAL:
                radials.append(_radial(record, start))
            elif kind == _COVERAGE_PATTERN and not cuts_deg:
                codes = np.ndarray(struct.unpack_from(">6xH", record, start), ">u2", record, start + 22, (46,))
                cuts_deg = wrap(codes * (360 / 65536)).tolist()
    # A TDWR gives its position in another unit.
    if not radials or b"RVOL" not in radials[0].blocks or station.startswith("T"):
        return None
    try:
        scans = [_scan(list(each), cuts_deg) for _, each in groupby(radials, key=lambda radial: radial.cut)]
    except _UnusualError:
        return None
    latitude, longitude, ground_m, feed_m, pattern = struct.unpack_from(
        ">8xffhH20xH", radials[0].record, radials[0].blocks[b"RVOL"]
    )
    site = coordinates.site_of(station, *np.array([[latitude], [longitude], [ground_m + feed_m]], float))
    warnings = [] if radials[-1].status & 0x0F == _END_OF_VOLUME else [_ENDS_EARLY.format(len(radials))]
    return Scans(site, scans, {"original_container": "NEXRAD Level II", "vcp_pattern": str(pattern)}, warnings)


def _records(content: bytes) -> Iterator[memoryview]:
    place = _VOLUME_HEADER_BYTES
    while place + 4 < len(content):
        end = place + 4 + abs(int.from_bytes(content[place : place + 4], signed=True))
        if end > len(content):
            raise MalformedError("it is cut short")
        yield memoryview(content)[place + 4 : end]
        place = end


def _unpacked_records(content: bytes) -> Iterator[bytes]:
    """A few at a time, so that the caller can stop a file that unpacks without end."""
    records = list(_records(content))
    for start in range(0, len(records), _RECORDS_AT_ONCE):
        yield from in_threads(_unpacked, records[start : start + _RECORDS_AT_ONCE])


def _unpacked(record: memoryview) -> bytes:
    unpacker = bz2.BZ2Decompressor()
    plain = unpacker.decompress(record, _MAX_RECORD_BYTES)
    if record and not unpacker.eof:
        raise MalformedError("one of its records has no end")
    return plain


def _messages(record: bytes) -> Iterator[tuple[int, int]]:
    """The kind of each message, and where its body starts."""
    place = 0
    while place + _MESSAGE_START < len(record):
        halfwords, kind = struct.unpack_from(">12xH1xB", record, place)
        yield kind, place + _MESSAGE_START
        place += 12 + 2 * halfwords if kind == _RADIAL else _FRAME_BYTES


def _radial(record: bytes, start: int) -> _Radial:
    milliseconds, day, azimuth_deg, status, cut, elevation_deg, count = _RADIAL_HEADER.unpack_from(record, start)
    pointers = struct.unpack_from(f">{min(count, 16)}I", record, start + _RADIAL_HEADER.size)
    blocks = {record[start + each : start + each + 4]: start + each for each in pointers if each}
    return _Radial((day - 1) * DAY_S + milliseconds / 1000, azimuth_deg, elevation_deg, cut, status, record, blocks)


def _scan(radials: list[_Radial], cuts_deg: list[float]) -> Scan:
    first = radials[0]
    headers = {
        key: _MOMENT_HEADER.unpack_from(first.record, first.blocks[key]) for key in _NAMES if key in first.blocks
    }
    if len(geometries := {header[1:3] for header in headers.values()}) != 1:
        raise _UnusualError
    (first_m, spacing_m), n_gates = geometries.pop(), max(header[0] for header in headers.values())
    moments = {}
    for key, (_, _, _, bits, scale, offset) in headers.items():
        # Code 0 is below the threshold, and 1 is range-folded.
        packing = Packing(np.dtype(f"u{bits // 8}"), 1 / scale, -offset / scale, (1, 0), undetect=0)
        moments[_NAMES[key]] = Stored(packing, describe(_NAMES[key]), partial(_codes, radials, key, packing, n_gates))
    limits = np.array([struct.unpack_from(">6xh8xh", each.record, each.blocks[b"RRAD"]) for each in radials])
    azimuth_deg, elevation_deg, time_s = np.array(
        [(each.azimuth_deg, each.elevation_deg, each.time_s) for each in radials]
    ).T
    return Scan(
        azimuth_deg,
        elevation_deg,
        time_s,
        first_m + spacing_m * np.arange(n_gates, dtype=float),
        moments,
        cuts_deg[first.cut - 1] if 0 < first.cut <= len(cuts_deg) else None,
        {"unambiguous_range": 100.0 * limits[:, 0], "nyquist_velocity": limits[:, 1] / 100},
    )


def _codes(radials: list[_Radial], key: bytes, packing: Packing, n_gates: int) -> IntArray:
    size, rows = packing.dtype.itemsize, []
    for radial in radials:
        start = radial.blocks.get(key, 0)
        count = min(int.from_bytes(radial.record[start + 8 : start + 10]), n_gates) if start else 0
        start += _MOMENT_HEADER.size
        rows.append(radial.record[start : start + size * count].ljust(size * n_gates, b"\0"))
    return np.frombuffer(b"".join(rows), f">u{size}").reshape(-1, n_gates).astype(packing.dtype, copy=False)
