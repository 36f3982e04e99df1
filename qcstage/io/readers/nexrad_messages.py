"""The records and messages of NEXRAD Level II, as the interface control document 2620002 defines them."""

import bz2
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.common.threads import in_threads
from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MalformedError, check_limit
from qcstage.io.readers.instrument import BEAMWIDTH_LIMITS_DEG, GAIN_LIMITS_DB
from qcstage.science.arrays import within, wrap
from qcstage.science.bands import wavelength_cm_of
from qcstage.volume.model import Instrument

# Standard: the interface control documents of Level II give these sizes, message types and states of a radial.
_VOLUME_HEADER_BYTES, _FRAME_BYTES, _MESSAGE_START = 24, 2432, 28
_OLD_RADIAL, _COVERAGE_PATTERN, _ADAPTATION, _RADIAL = 1, 5, 18, 31
_SIZE_IS_IN_SEGMENT_NUMBERS = 65535
# The frequency in MHz, the beamwidth and the antenna's gain, in the first segment of the adaptation data.
_ADAPTATION_DATA = struct.Struct(">1092xI36xff")
_RADIAL_HEADER = struct.Struct(">4sIHHf4xBBB1xf2xH")
_END_OF_SWEEP, _END_OF_VOLUME = 2, 4
_S_BAND_HZ = (2.7e9, 3e9)

# Design: these bound the memory that unpacking takes.
_MAX_RECORD_BYTES, _RECORDS_AT_ONCE = 32 << 20, 16


@dataclass(frozen=True, slots=True)
class Radial:
    station: bytes
    time_s: float
    cut: int
    number: int
    """In its cut, from 1."""
    n_in_cut: int
    azimuth_deg: float
    elevation_deg: float
    status: int
    record: bytes
    blocks: dict[bytes, int]
    """Where each block starts in the record."""

    @property
    def ends_volume(self) -> bool:
        return self.status & 0x0F == _END_OF_VOLUME

    @property
    def ends_cut(self) -> bool:
        return self.ends_volume or self.status & 0x0F == _END_OF_SWEEP


@dataclass
class Messages:
    """Of a whole file, or of one of the chunks in which a volume is sent in real time."""

    station: str = ""
    header_time_s: float | None = None
    """Only the first chunk has the volume's header."""
    cuts_deg: list[float] = field(default_factory=list)
    radials: list[Radial] = field(default_factory=list)
    has_old_radials: bool = False
    instrument: Instrument | None = None
    """Only the first chunk has it, and a TDWR has none."""


def is_later_chunk(head: bytes) -> bool:
    """It starts with a packed record, and not with the volume's header."""
    return head.startswith(b"BZh", 4) and head.startswith(b"1AY&SY", 8)


def read_messages(path: Path) -> Messages:
    check_limit(path.stat().st_size, MAX_DECOMPRESSED_BYTES, "bytes")
    content, messages = path.read_bytes(), Messages()
    if not is_later_chunk(content):
        day, milliseconds = struct.unpack_from(">II", content, 12)
        messages.station, messages.header_time_s = content[20:24].decode(errors="replace"), _time_s(day, milliseconds)
        content = content[_VOLUME_HEADER_BYTES:]
    for record in _unpacked_records(content) if is_later_chunk(content) else [content]:
        for kind, start in _messages(record):
            if kind == _RADIAL:
                messages.radials.append(_radial(record, start))
            elif kind == _COVERAGE_PATTERN and not messages.cuts_deg:
                codes = np.ndarray(struct.unpack_from(">6xH", record, start), ">u2", record, start + 22, (46,))
                messages.cuts_deg = wrap(codes * (360 / 65536)).tolist()
            elif kind == _ADAPTATION and record[start - 2 : start] == b"\0\1":
                messages.instrument = _instrument(record, start)
            messages.has_old_radials |= kind == _OLD_RADIAL
    if messages.radials and not messages.station:
        messages.station = messages.radials[0].station.decode(errors="replace")
    return messages


def _instrument(record: bytes, start: int) -> Instrument:
    frequency_mhz, beamwidth_deg, gain_db = _ADAPTATION_DATA.unpack_from(record, start)
    frequency_hz, beamwidth_deg = within(1e6 * frequency_mhz, *_S_BAND_HZ), within(beamwidth_deg, *BEAMWIDTH_LIMITS_DEG)
    return Instrument(
        wavelength_cm=frequency_hz and wavelength_cm_of(frequency_hz),
        beamwidth_h_deg=beamwidth_deg,
        beamwidth_v_deg=beamwidth_deg,
        antenna_gain_db=within(gain_db, *GAIN_LIMITS_DB),
    )


def _time_s(day: int, milliseconds: int) -> float:
    return (day - 1) * DAY_S + milliseconds / 1000


def _unpacked_records(content: bytes) -> Iterator[bytes]:
    """A few at a time, so that a file which unpacks without end is stopped."""
    records, size = list(_records(content)), 0
    for start in range(0, len(records), _RECORDS_AT_ONCE):
        for record in in_threads(_unpacked, records[start : start + _RECORDS_AT_ONCE]):
            check_limit(size := size + len(record), MAX_DECOMPRESSED_BYTES, "bytes when unpacked")
            yield record


def _records(content: bytes) -> Iterator[memoryview]:
    place = 0
    while place + 4 < len(content):
        end = place + 4 + abs(int.from_bytes(content[place : place + 4], signed=True))
        if end > len(content):
            raise MalformedError("it is cut short")
        yield memoryview(content)[place + 4 : end]
        place = end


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
        halfwords, kind, n_bytes = struct.unpack_from(">12xH1xB8xI", record, place)
        if halfwords == _SIZE_IS_IN_SEGMENT_NUMBERS:
            end = place + 12 + n_bytes
        else:
            end = place + (12 + 2 * halfwords if kind == _RADIAL else _FRAME_BYTES)
        if kind == _RADIAL and end > len(record):
            raise MalformedError("it is cut short")
        yield kind, place + _MESSAGE_START
        place = end


def _radial(record: bytes, start: int) -> Radial:
    station, milliseconds, day, number, azimuth_deg, half_degrees, status, cut, elevation_deg, count = (
        _RADIAL_HEADER.unpack_from(record, start)
    )
    pointers = struct.unpack_from(f">{min(count, 16)}I", record, start + _RADIAL_HEADER.size)
    blocks = {record[start + pointer : start + pointer + 4]: start + pointer for pointer in pointers if pointer}
    time_s, n_in_cut = _time_s(day, milliseconds), 720 if half_degrees == 1 else 360
    return Radial(station, time_s, cut, number, n_in_cut, azimuth_deg, elevation_deg, status, record, blocks)
