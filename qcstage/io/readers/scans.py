"""What the reader of any other format gives: sweeps with their own geometry and packing."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from qcstage.io.limits import MalformedError, check_shape
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import Instrument, Site, Sweep, Volume
from qcstage.volume.packing import Packing

FLOATS = Packing(np.dtype(np.float32), missing=(-9999.0,))
DESCRIPTIVE = ("long_name", "standard_name", "units", "comment")


@dataclass(frozen=True, eq=False)
class Stored:
    """One moment of one sweep, read when it is asked for."""

    packing: Packing
    attributes: Mapping[str, Any]
    load: Callable[[], IntArray]
    group: str = ""
    """Where it stands in an ODIM file."""
    odim_how: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scan:
    azimuth_deg: FloatArray
    elevation_deg: FloatArray
    time_s: FloatArray
    range_m: FloatArray
    moments: dict[str, Stored]
    fixed_deg: float | None = None
    per_ray: Mapping[str, FloatArray | float | None] = field(default_factory=dict)
    """By CF/Radial's names: nyquist_velocity, prt, unambiguous_range, altitude."""
    instrument: Instrument = field(default_factory=Instrument)
    group: str = ""
    """Where it stands in an ODIM file or an xradar tree."""
    nominal_time_s: FloatArray | None = None
    """The rays' times as they follow from the sweep's own time, where the file gives that too."""
    odim_how: Mapping[str, Any] = field(default_factory=dict)
    """What an ODIM input's `how` groups say of the sweep, in the units of version 2.3."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.azimuth_deg.size, self.range_m.size


@dataclass(frozen=True)
class Scans:
    site: Site
    scans: list[Scan]
    attributes: Mapping[str, Any]
    warnings: Sequence[str] = ()
    odim_how: Mapping[str, Any] = field(default_factory=dict)


def scans_of(volume: Volume, attributes: Mapping[str, Any]) -> Scans:
    """A volume that is open already, in floats."""

    def scan(sweep: Sweep) -> Scan:
        moments = {
            name: Stored(
                FLOATS,
                {key: info.text(key) for key in DESCRIPTIVE if info.text(key)},
                partial(sweep.read_or_missing, name),
            )
            for name, info in volume.fields.items()
        }
        per_ray = {"altitude": sweep.altitude_m if np.ptp(sweep.altitude_m) else None}
        return Scan(
            sweep.azimuth_deg,
            sweep.elevation_deg,
            sweep.time_s,
            sweep.range_m,
            moments,
            None,
            per_ray,
            sweep.instrument,
        )

    return Scans(volume.site, [scan(sweep) for sweep in volume.sweeps], attributes)


def gate_centres_m(first_edge_m: float, spacing_m: float, n_gates: int) -> FloatArray:
    return first_edge_m + spacing_m * (np.arange(n_gates) + 0.5)


@dataclass(frozen=True)
class Geometry:
    """The gates of one moment, in a format whose moments need not share them."""

    first_m: float
    """To the middle of the first gate."""
    spacing_m: float
    n_gates: int


def finest_axis_m(geometries: Collection[Geometry]) -> FloatArray:
    """The finest moment's gates, continued as far as any moment reaches."""
    finest = min(geometries, key=lambda each: (each.spacing_m, each.first_m))
    if finest.spacing_m <= 0:
        raise MalformedError("its gates have no length")
    near_m = min(each.first_m - each.spacing_m / 2 for each in geometries)
    far_m = max(each.first_m + (each.n_gates - 0.5) * each.spacing_m for each in geometries)
    first, end = (math.ceil((each - finest.first_m) / finest.spacing_m) for each in (near_m, far_m))
    check_shape(1, end - first)
    return finest.first_m + finest.spacing_m * np.arange(first, end, dtype=float)


def gates_on_axis(own: Geometry, axis_m: FloatArray) -> IntArray:
    """For each gate of an axis, the moment's own gate that it lies in, or -1."""
    gate = np.floor((axis_m - own.first_m) / own.spacing_m + 0.5).astype(np.intp)
    return np.where((gate >= 0) & (gate < own.n_gates), gate, -1)


def odim_source_in(attributes: Mapping[str, Any]) -> str:
    source = str(attributes.get("source", ""))
    return source if re.match(r"(NOD|WMO|WIGOS|RAD|PLC|ORG|CTY|CMT):", source) else ""
