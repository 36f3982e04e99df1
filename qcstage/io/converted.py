"""A volume of another format, and its fields as CF/Radial."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io import coordinates
from qcstage.io.fields import define_field, fill_fields
from qcstage.io.guard import MAX_GATES_PER_FIELD, MalformedError, check_limit, check_shape, reading
from qcstage.io.header import write_header
from qcstage.io.layout import Layout, Placement, columns_of
from qcstage.io.netcdf import open_dataset
from qcstage.io.packing import Packing
from qcstage.io.range_axis import common_axis_m
from qcstage.io.scans import FLOATS, Scan, Scans
from qcstage.io.source import Source
from qcstage.io.undecoded import StoredGates
from qcstage.process import HDF_LOCK
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume import FieldInfo, Sweep, Volume


class Converted(Source):
    def __init__(self, scans: Scans, label: str, provenance: str | None = None) -> None:
        if not any(scan.moments for scan in scans.scans):
            raise MalformedError("it holds no sweep with a moment")
        check_limit(sum(scan.shape[0] * scan.shape[1] for scan in scans.scans), MAX_GATES_PER_FIELD, "gates a field")
        self.scans, self._label = scans, label
        fields: dict[str, FieldInfo] = {}
        for scan in scans.scans:
            for name, stored in scan.moments.items():
                fields.setdefault(name, FieldInfo(stored.attributes))
        sweeps = [self._sweep(scan) for scan in scans.scans]
        self.volume = Volume(label, scans.site, scans.instrument, fields, sweeps, provenance)

    def _sweep(self, scan: Scan) -> Sweep:
        check_shape(*scan.shape)
        if not scan.azimuth_deg.shape == scan.elevation_deg.shape == scan.time_s.shape:
            raise MalformedError("a sweep's times and angles differ in number")
        altitude_m = scan.per_ray.get("altitude")
        return Sweep(
            coordinates.filled(scan.azimuth_deg, "azimuth") % 360,
            coordinates.elevations_deg(scan.elevation_deg),
            coordinates.checked_times_s(scan.time_s),
            np.broadcast_to(self.scans.site.altitude_m if altitude_m is None else altitude_m, scan.shape[0]),
            coordinates.checked_range_m(scan.range_m),
            partial(self._read, scan),
            partial(self._undecoded, scan),
        )

    def _load(self, scan: Scan, name: str) -> IntArray:
        with reading(self._label):
            stored = scan.moments[name].load()
            if stored.shape != scan.shape:
                raise MalformedError(f"{name} has {stored.shape} gates in a sweep of {scan.shape}")
            return stored

    def _read(self, scan: Scan, name: str, rays: slice) -> FloatArray | None:
        return scan.moments[name].packing.decode(self._load(scan, name)[rays]) if name in scan.moments else None

    def _undecoded(self, scan: Scan, name: str) -> StoredGates | None:
        return StoredGates(self._load(scan, name), scan.moments[name].packing) if name in scan.moments else None

    def _packing(self, name: str) -> Packing:
        """The format's own where all sweeps share it, and it has a code for missing; else floats."""
        own, *others = {scan.moments[name].packing for scan in self.scans.scans if name in scan.moments}
        if others or own.dtype.kind == "f" or own.unsigned:
            return FLOATS
        return replace(own, missing=own.codes) if own.codes else FLOATS

    def write_measured(self, path: Path, without: Collection[str] = ()) -> Layout:
        sweeps = self.volume.sweeps
        axis_m = common_axis_m(sweeps, self._label)
        ends = np.cumsum([sweep.shape[0] for sweep in sweeps]).tolist()
        placements = [
            Placement(slice(end - sweep.shape[0], end), columns_of(sweep.range_m, axis_m))
            for sweep, end in zip(sweeps, ends, strict=True)
        ]
        layout = Layout(("time", "range"), (ends[-1], axis_m.size), placements)
        packings = {name: self._packing(name) for name in self.volume.fields if name not in without}
        with HDF_LOCK, open_dataset(path, "w") as dataset:
            write_header(dataset, self.volume, self.scans, axis_m)
            for name, packing in packings.items():
                define_field(dataset, name, packing.dtype, layout, self._attributes(name, packing))

        def rows_of(item: tuple[Scan, Placement]) -> Iterator[tuple[str, int, IntArray]]:
            scan, placement = item
            for name in packings.keys() & scan.moments.keys():
                fill = packings[name].missing[0]
                yield (name, placement.rows.start, placement.to_file(self._repacked(scan, name, packings[name]), fill))

        fill_fields(path, layout, rows_of, zip(self.scans.scans, placements, strict=True))
        return layout

    def _attributes(self, name: str, packing: Packing) -> dict[str, Any]:
        attributes = {**self.volume.fields[name].attributes, "coordinates": "elevation azimuth range"}
        if (packing.scale, packing.offset) != (1, 0):
            attributes |= {"scale_factor": packing.scale, "add_offset": packing.offset}
        return attributes | {"_FillValue": packing.dtype.type(packing.missing[0])}

    def _repacked(self, scan: Scan, name: str, packing: Packing) -> IntArray:
        """With one code for missing, since xarray can't write a field that has two."""
        stored, fill = self._load(scan, name), packing.dtype.type(packing.missing[0])
        if packing is FLOATS:
            values = scan.moments[name].packing.decode(stored)
            return np.where(np.isnan(values), fill, values)
        for code in packing.missing[1:]:
            stored = np.where(stored == packing.dtype.type(code), fill, stored)
        return stored
