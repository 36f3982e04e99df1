"""What the reader of any other format gives: sweeps with their own geometry and packing."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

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

    @property
    def shape(self) -> tuple[int, int]:
        return self.azimuth_deg.size, self.range_m.size


@dataclass(frozen=True)
class Scans:
    site: Site
    scans: list[Scan]
    attributes: Mapping[str, Any]
    warnings: Sequence[str] = ()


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


def odim_source_in(attributes: Mapping[str, Any]) -> str:
    source = str(attributes.get("source", ""))
    return source if re.match(r"(NOD|WMO|WIGOS|RAD|PLC|ORG|CTY|CMT):", source) else ""
