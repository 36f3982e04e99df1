"""A volume of any format but CF/Radial 1: sweeps with their own geometry and packing."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.limits import MAX_GATES_PER_FIELD, MalformedError, check_limit, check_shape, reading
from qcstage.io.netcdf.marks import ASSUMED_TIMES, fault_marks, malfunction_in
from qcstage.io.readers import coordinates
from qcstage.io.readers.parameters import Parameters, Variables, parameters_of
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.volume.model import FieldInfo, Instrument, Site, Sweep, Volume
from qcstage.volume.packing import Packing, StoredGates

# Design: decoded moments are kept as float32. A gate without an echo is NaN, and one that was not measured has this.
NOT_MEASURED = -9999.0
FLOATS = Packing(np.dtype(np.float32), missing=(NOT_MEASURED,), undetect=math.nan)

# Judgement: an antenna stays nearer to its intended angle, so a `fixed_angle` that lies farther off is a placeholder.
_NEAR_FIXED_DEG = 0.5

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
    parameters: Parameters = field(default_factory=dict)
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


def scans_of(volume: Volume, attributes: Mapping[str, Any], variables: Variables) -> Scans:
    """A volume that is open already, in floats. ``variables`` are those that it has under CF/Radial's names."""
    ends = np.cumsum([sweep.shape[0] for sweep in volume.sweeps]).tolist()

    def scan(sweep: Sweep, end: int) -> Scan:
        moments = {
            name: Stored(
                FLOATS, {key: info.text(key) for key in DESCRIPTIVE if info.text(key)}, partial(_floats, sweep, name)
            )
            for name, info in volume.fields.items()
        }
        parameters = parameters_of(variables, slice(end - sweep.shape[0], end))
        fixed_deg = parameters.pop("fixed_angle", None)
        return Scan(
            sweep.azimuth_deg,
            sweep.elevation_deg,
            sweep.time_s,
            sweep.range_m,
            moments,
            fixed_deg if isinstance(fixed_deg, float) and abs(fixed_deg - sweep.fixed_deg) < _NEAR_FIXED_DEG else None,
            parameters | {"altitude": sweep.altitude_m if np.ptp(sweep.altitude_m) else None},
            sweep.instrument,
        )

    scans = list(map(scan, volume.sweeps, ends))
    return Scans(volume.site, scans, {**attributes, **fault_marks(volume.malfunction)})


def _floats(sweep: Sweep, name: str) -> FloatArray:
    values, unmeasured = sweep.read_or_missing(name), sweep.unmeasured(name)
    return values if unmeasured is None else np.where(unmeasured, np.float32(NOT_MEASURED), values)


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
    finest = min(geometries, key=lambda geometry: (geometry.spacing_m, geometry.first_m))
    if finest.spacing_m <= 0:
        raise MalformedError("its gates have no length")
    near_m = min(geometry.first_m - geometry.spacing_m / 2 for geometry in geometries)
    far_m = max(geometry.first_m + (geometry.n_gates - 0.5) * geometry.spacing_m for geometry in geometries)
    first, end = (math.ceil((edge_m - finest.first_m) / finest.spacing_m) for edge_m in (near_m, far_m))
    check_shape(1, end - first)
    return finest.first_m + finest.spacing_m * np.arange(first, end, dtype=float)


def gates_on_axis(own: Geometry, axis_m: FloatArray) -> IntArray:
    """For each gate of an axis, the moment's own gate that it lies in, or -1."""
    gate = np.floor((axis_m - own.first_m) / own.spacing_m + 0.5).astype(np.intp)
    return np.where((gate >= 0) & (gate < own.n_gates), gate, -1)


def odim_source_in(attributes: Mapping[str, Any]) -> str:
    source = str(attributes.get("source", ""))
    return source if re.match(r"(NOD|WMO|WIGOS|RAD|PLC|ORG|CTY|CMT):", source) else ""


class Converted:
    def __init__(
        self,
        scans: Scans,
        label: str,
        provenance: str | None = None,
        odim_path: Path | None = None,
        *,
        in_time_order: bool = True,
    ) -> None:
        """``odim_path`` is given if the whole volume is that one ODIM file."""
        if not any(scan.moments for scan in scans.scans):
            raise MalformedError("it holds no sweep with a moment")
        check_limit(sum(scan.shape[0] * scan.shape[1] for scan in scans.scans), MAX_GATES_PER_FIELD, "gates a field")
        agreed = [_with_agreed_times(scan) for scan in scans.scans]
        # One warning stands for all sweeps.
        doubts = [doubt for _, doubt in agreed if doubt][:1]
        scans = replace(scans, scans=[scan for scan, _ in agreed], warnings=[*scans.warnings, *doubts])
        # xradar sorts a file's rays by time, and would swap the sweeps of a volume that is scanned from the top down.
        if in_time_order:
            scans = replace(scans, scans=sorted(scans.scans, key=lambda scan: scan.time_s.min()))
        self.scans, self._label, self.odim_path = scans, label, odim_path
        fields: dict[str, FieldInfo] = {}
        for scan in scans.scans:
            for name, stored in scan.moments.items():
                fields.setdefault(name, FieldInfo(stored.attributes))
        sweeps = [self._sweep(scan) for scan in scans.scans]
        self.volume = Volume(
            label,
            scans.site,
            fields,
            sweeps,
            provenance,
            warnings=[f"{label}: {warning}" for warning in scans.warnings],
            odim_source=odim_source_in(scans.attributes),
            is_one_odim_file=odim_path is not None,
            saved_by_xradar=scans.odim_how.get("_modification_program") == "xradar",
            has_assumed_times=ASSUMED_TIMES in scans.attributes,
            malfunction=malfunction_in(scans.attributes),
        )

    def _sweep(self, scan: Scan) -> Sweep:
        check_shape(*scan.shape)
        if not scan.azimuth_deg.shape == scan.elevation_deg.shape == scan.time_s.shape:
            raise MalformedError("a sweep's times and angles differ in number")
        altitude_m = scan.parameters.get("altitude")
        return Sweep(
            coordinates.filled(scan.azimuth_deg, "azimuth") % 360,
            coordinates.elevations_deg(scan.elevation_deg),
            scan.time_s,
            np.broadcast_to(self.scans.site.altitude_m if altitude_m is None else altitude_m, scan.shape[0]),
            coordinates.checked_range_m(scan.range_m),
            # They must not refer to this object, or its arrays would wait for Python's rare search for cycles.
            partial(_read, self._label, scan),
            partial(_undecoded, self._label, scan),
            scan.instrument,
            partial(_unmeasured, self._label, scan),
        )

    def load(self, scan: Scan, name: str) -> IntArray:
        return _load(self._label, scan, name)


def _load(label: str, scan: Scan, name: str) -> IntArray:
    with reading(label):
        stored = scan.moments[name].load()
        if stored.shape != scan.shape:
            raise MalformedError(f"{name} has {stored.shape} gates in a sweep of {scan.shape}")
        return stored


def _read(label: str, scan: Scan, name: str, rays: slice) -> FloatArray | None:
    return scan.moments[name].packing.decode(_load(label, scan, name)[rays]) if name in scan.moments else None


def _undecoded(label: str, scan: Scan, name: str) -> StoredGates | None:
    return StoredGates(_load(label, scan, name), scan.moments[name].packing) if name in scan.moments else None


def _unmeasured(label: str, scan: Scan, name: str) -> BoolArray | None:
    if name not in scan.moments:
        return np.ones(scan.shape, bool)
    return scan.moments[name].packing.unmeasured(_load(label, scan, name))


def _with_agreed_times(scan: Scan) -> tuple[Scan, str | None]:
    # Without one valid time, the rays contradict the sweep's own as zeros would.
    lost = scan.nominal_time_s is not None and not ((scan.time_s >= 0) & (scan.time_s < coordinates.LATEST_S)).any()
    time_s = np.zeros(scan.time_s.size) if lost else scan.time_s
    time_s, doubt = coordinates.agreed_times_s(coordinates.checked_times_s(time_s), scan.nominal_time_s)
    return replace(scan, time_s=time_s), doubt and f"in a sweep, {doubt}"
