"""NEXRAD and TDWR Level II with message 31, from one file or from its real-time chunks.

Fields get Py-ART's names and values. Files from before 2008 are left to Py-ART, which takes seconds to import.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from qcstage.io.limits import MalformedError, check_shape
from qcstage.io.readers import coordinates
from qcstage.io.readers.nexrad_messages import Messages, Radial
from qcstage.io.readers.scans import Geometry, Scan, Scans, Stored, finest_axis_m, gates_on_axis
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import Instrument, Site
from qcstage.volume.moments import describe
from qcstage.volume.packing import Packing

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

# Standard: these codes mean "below the threshold" and "range-folded". In CFP, those below 8 say which filter ran.
_NO_ECHO, _NO_DATA, _FIRST_POWER_CODE = 0, 1, 8

# Judgement: no cut takes longer, so rays of one cut that lie farther apart are of two volumes.
_LONGEST_CUT_S = 150.0


def read_nexrad(parts: Sequence[Messages]) -> Scans:
    """The parts may come in any order, and so may the records in them."""
    parts = sorted(parts, key=lambda part: part.radials[0].time_s if part.radials else 0)
    arrived = [radial for part in parts for radial in part.radials]
    # A ray that comes twice counts once.
    radials = [radial for _, radial in sorted({(radial.cut, radial.number): radial for radial in arrived}.items())]
    described = next((radial for radial in radials if b"RVOL" in radial.blocks), None)
    if described is None:
        raise MalformedError(
            "it holds no ray, as the first real-time chunk of a volume does; give all its chunks, "
            "or set input.join_parts = true"
        )
    cuts_deg = next((part.cuts_deg for part in parts if part.cuts_deg), [])
    instrument = next((part.instrument for part in parts if part.instrument), Instrument())
    cuts = [list(cut) for _, cut in groupby(radials, key=lambda radial: radial.cut)]
    _require_one_volume(parts, cuts)
    (pattern,) = struct.unpack_from(">40xH", described.record, described.blocks[b"RVOL"])
    return Scans(
        site_of(parts[0].station, described),
        [scan for cut in cuts if (scan := _scan(cut, cuts_deg, instrument))],
        {"original_container": "NEXRAD Level II", "vcp_pattern": str(pattern)},
        list(_faults(parts, arrived, radials)),
    )


def site_of(station: str, radial: Radial) -> Site:
    latitude, longitude, ground_m, feed_m = struct.unpack_from(">8xffhH", radial.record, radial.blocks[b"RVOL"])
    # A TDWR gives thousandths of a degree.
    scale = 1e-3 if max(abs(latitude), abs(longitude)) > 360 else 1
    position = np.array([[scale * latitude], [scale * longitude], [ground_m + feed_m]], float)
    return coordinates.site_of(station, *position)


def _require_one_volume(parts: Sequence[Messages], cuts: Sequence[Sequence[Radial]]) -> None:
    if len(parts) == 1:
        return
    starts_s = [cut[0].time_s for cut in cuts]
    is_long = any(np.ptp([radial.time_s for radial in cut]) > _LONGEST_CUT_S for cut in cuts)
    times_s: dict[tuple[int, int], float] = {}
    twice = any(
        times_s.setdefault((radial.cut, radial.number), radial.time_s) != radial.time_s
        for part in parts
        for radial in part.radials
    )
    if twice or is_long or starts_s != sorted(starts_s) or len({part.station for part in parts}) > 1:
        raise MalformedError("these chunks are of more than one volume")


def _faults(parts: Sequence[Messages], arrived: Sequence[Radial], radials: Sequence[Radial]) -> Iterator[str]:
    if all(part.header_time_s is None for part in parts):
        yield "the volume's first chunk, with its header, is missing"
    if any((one.cut, one.number) >= (two.cut, two.number) for one, two in pairwise(arrived)):
        yield "some of its records are out of order or come twice, and were put in order"
    gaps = [] if (radials[0].cut, radials[0].number) == (1, 1) else [radials[0]]
    for one, two in pairwise(radials):
        expected = (one.cut + 1, 1) if one.ends_cut or (one.cut != two.cut and one.number >= one.n_in_cut) else None
        if (two.cut, two.number) not in (expected, (one.cut, one.number + 1)):
            gaps.append(two)
    if gaps:
        more = f", and at {len(gaps) - 1} more places" * (len(gaps) > 1)
        yield f"rays are missing before ray {gaps[0].number} of cut {gaps[0].cut}{more}; a chunk or a record was lost"
    if not any(radial.ends_volume for radial in radials):
        yield f"the volume ends early, after {len(radials)} rays; it may not have arrived whole"


def _scan(radials: list[Radial], cuts_deg: list[float], instrument: Instrument) -> Scan | None:
    first = radials[0]
    headers = {
        key: _MOMENT_HEADER.unpack_from(first.record, first.blocks[key]) for key in _NAMES if key in first.blocks
    }
    if not headers:
        return None
    geometries = {key: Geometry(first_m, spacing_m, count) for key, (count, first_m, spacing_m, *_) in headers.items()}
    axis_m, moments = finest_axis_m(geometries.values()), {}
    check_shape(len(radials), axis_m.size)
    for key, (_, _, _, bits, scale, offset) in headers.items():
        packing = Packing(
            np.dtype(f"u{bits // 8}"), 1 / scale, -offset / scale, (_NO_DATA, _NO_ECHO), undetect=_NO_ECHO
        )
        load = partial(_codes, radials, key, packing, geometries[key], axis_m)
        moments[_NAMES[key]] = Stored(packing, describe(_NAMES[key]), load)
    limits = np.array([struct.unpack_from(">6xh8xh", radial.record, radial.blocks[b"RRAD"]) for radial in radials])
    azimuth_deg, elevation_deg, time_s = np.array(
        [(radial.azimuth_deg, radial.elevation_deg, radial.time_s) for radial in radials]
    ).T
    return Scan(
        azimuth_deg,
        elevation_deg,
        time_s,
        axis_m,
        moments,
        cuts_deg[first.cut - 1] if 0 < first.cut <= len(cuts_deg) else None,
        {"unambiguous_range": 100.0 * limits[:, 0], "nyquist_velocity": limits[:, 1] / 100},
        instrument,
    )


def _codes(radials: list[Radial], key: bytes, packing: Packing, own: Geometry, axis_m: FloatArray) -> IntArray:
    size, rows = packing.dtype.itemsize, []
    on_axis = own.first_m == axis_m[0] and (axis_m.size == 1 or own.spacing_m == axis_m[1] - axis_m[0])
    # One more gate, which was not measured, stands for those that the moment lacks.
    n_gates = axis_m.size if on_axis else own.n_gates + 1
    for radial in radials:
        start = radial.blocks.get(key, 0)
        count = min(int.from_bytes(radial.record[start + 8 : start + 10]), n_gates - (not on_axis)) if start else 0
        start += _MOMENT_HEADER.size
        rows.append(radial.record[start : start + size * count] + _NO_DATA.to_bytes(size) * (n_gates - count))
    codes = np.frombuffer(b"".join(rows), f">u{size}").reshape(-1, n_gates).astype(packing.dtype, copy=False)
    if key == b"DCFP":
        codes = np.where(codes < _FIRST_POWER_CODE, np.minimum(codes, _NO_DATA), codes)
    return codes if on_axis else codes.take(gates_on_axis(own, axis_m), axis=1)
