"""CF/Radial 1.x, read without Py-ART."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MAX_GATES_PER_FIELD, MalformedError, check_limit, check_shape, reading
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import Layout, NetcdfFile, Placement, columns_of, is_numeric, packing_of
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import MEASURED_GEOMETRY, instruments_by_sweep
from qcstage.io.readers.parameters import variables_in
from qcstage.io.readers.scans import Scans, odim_source_in, scans_of
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.volume.model import FieldInfo, Sweep, Undecoded, Volume, sweep_slices
from qcstage.volume.moments import decoding_packing, role_of

_REQUIRED = ("time", "range", "azimuth", "elevation")

# These attributes describe how one file is laid out, and would be untrue of another.
_OF_A_FILE = ("Sub_conventions", "n_gates_vary", "start_datetime", "start_time", "end_datetime", "end_time")


def _measured_range_m(first_m: float, spacing_m: float, axis_m: FloatArray) -> FloatArray:
    """A sweep's gates before it was put on the common axis, of which ``axis_m`` holds as many as the sweep had.

    A sweep that was only padded gets that axis itself. Ranges in float32 are a few millimetres uneven, and even ones
    in their place could tip a threshold in `--redo`.
    """
    was_padded = axis_m.size > 1 and axis_m[0] == first_m and np.ptp(axis_m) / (axis_m.size - 1) == spacing_m
    return axis_m if was_padded else first_m + spacing_m * np.arange(axis_m.size)


class CfRadial:
    """One file, or several that hold different moments on the same gates."""

    def __init__(self, files: Sequence[NetcdfFile]) -> None:
        self.files, self._first = files, files[0]
        if absent := [name for name in _REQUIRED if name not in self._first.variables]:
            raise MalformedError(f"it is NetCDF but not CF/Radial: it has no {', '.join(absent)}")
        with HDF_LOCK:
            self._describe(self._first)

    def _describe(self, first: NetcdfFile) -> None:
        n_rays, n_gates = first.variables["azimuth"].size, first.variables["range"].shape[-1]
        check_shape(n_rays, n_gates, MAX_GATES_PER_FIELD)
        self._ragged = "n_points" in first.dataset.dimensions and "ray_start_index" in first.variables
        ray_axis, gate_axis = (first.variables["azimuth"].dimensions[0], first.variables["range"].dimensions[-1])
        dimensions = ("n_points",) if self._ragged else (ray_axis, gate_axis)
        shape = tuple(len(first.dataset.dimensions[name]) for name in dimensions)
        check_limit(shape[0], MAX_GATES_PER_FIELD, "gates a field")
        self.homes: dict[str, NetcdfFile] = {}
        for file in self.files:
            for name, variable in file.variables.items():
                if variable.dimensions == dimensions and is_numeric(variable):
                    self.homes.setdefault(name, file)
        self.packings = {
            name: decoding_packing(name, file.attributes[name], packing_of(file.variables[name], file.attributes[name]))
            for name, file in self.homes.items()
        }
        self._refuse_turned_fields(dimensions)
        self.layout = Layout(dimensions, shape, [])
        *place_deg, altitude_m = (
            first.numbers(name) if name in first.variables else np.full(1, np.nan)
            for name in ("latitude", "longitude", "altitude")
        )
        altitude_m = coordinates.metres(altitude_m, first.attributes.get("altitude", {}))
        ray_s = coordinates.times_s(first.numbers("time"), str(first.attributes["time"].get("units")))
        time_s, doubt = coordinates.times_under_title_s(ray_s, first.global_attributes)
        name = str(first.global_attributes.get("site_name") or first.global_attributes.get("instrument_name", ""))
        records = [file.global_attributes.get(marks.PROVENANCE) for file in self.files]
        self.volume = Volume(
            first.label,
            coordinates.site_of(name, place_deg[0], place_deg[1], altitude_m),
            {name: FieldInfo(file.attributes[name]) for name, file in self.homes.items()},
            self._sweeps(n_rays, time_s, coordinates.altitudes_m(altitude_m)),
            next((str(record) for record in records if record is not None), None),
            [f"{first.label}: {doubt}"] if doubt else [],
            odim_source=odim_source_in(first.global_attributes),
            has_assumed_times=marks.ASSUMED_TIMES in first.global_attributes,
            malfunction=marks.malfunction_in(*(file.global_attributes for file in self.files)),
        )

    def _refuse_turned_fields(self, dimensions: tuple[str, ...]) -> None:
        """Otherwise such a Z would be passed over, and another field corrected in its place."""
        for file in self.files:
            for name, variable in file.variables.items():
                if len(dimensions) == 2 and variable.dimensions == dimensions[::-1] and role_of(name):
                    raise MalformedError(
                        f"its {name} is stored by range and then by ray, which CF/Radial does not allow"
                    )

    def _sweeps(self, n_rays: int, ray_time_s: FloatArray, altitude_m: FloatArray) -> list[Sweep]:
        first = self._first
        per_ray = [
            coordinates.filled(coordinates.degrees(first.numbers("azimuth"), first.attributes["azimuth"]), "azimuth")
            % 360,
            coordinates.elevations_deg(coordinates.degrees(first.numbers("elevation"), first.attributes["elevation"])),
            ray_time_s,
            altitude_m if altitude_m.size == n_rays else np.full(n_rays, altitude_m[0]),
        ]
        if any(values.shape != (n_rays,) for values in per_ray):
            raise MalformedError("its times and angles differ in number")
        starts = first.numbers("sweep_start_ray_index") if "sweep_start_ray_index" in first.variables else np.zeros(1)
        axes_m = coordinates.metres(first.numbers("range"), first.attributes["range"])
        sweeps = []
        slices = sweep_slices(starts, n_rays)
        for rays, instrument in zip(
            slices, instruments_by_sweep(first.parameter, [span.start for span in slices]), strict=True
        ):
            number = int(np.argmin(np.abs(starts - rays.start)))
            axis_m = axes_m[number][np.isfinite(axes_m[number])] if axes_m.ndim == 2 else axes_m
            range_m, placement = (self._place_ragged if self._ragged else self._place)(rays, number, axis_m)
            check_shape(rays.stop - rays.start, range_m.size)
            self.layout.placements.append(placement)
            azimuth_deg, elevation_deg, time_s, site_m = (values[rays] for values in per_ray)
            range_m, plain = (
                coordinates.checked_range_m(range_m),
                placement.ragged is None and placement.columns is None,
            )
            undecoded = partial(self._undecoded, rays) if plain else None
            sweeps.append(
                Sweep(
                    azimuth_deg,
                    elevation_deg,
                    time_s,
                    site_m,
                    range_m,
                    partial(self._read, placement),
                    undecoded,
                    instrument,
                    partial(self._unmeasured, placement),
                )
            )
        return sweeps

    @property
    def scans(self) -> Scans:
        """For an output that can't be a copy of the file."""
        with reading(self._first.label):
            variables = {
                name: values for file in self.files[::-1] for name, values in variables_in(file.variables).items()
            }
        attributes = marks.without_record(self._first.global_attributes)
        return scans_of(
            self.volume, {name: own for name, own in attributes.items() if name not in _OF_A_FILE}, variables
        )

    def _place(self, rays: slice, number: int, axis_m: FloatArray) -> tuple[FloatArray, Placement]:
        if self._first.as_measured and all(name in self._first.variables for name in MEASURED_GEOMETRY):
            first_m, spacing_m, count = (self._first.numbers(name)[number] for name in MEASURED_GEOMETRY)
            check_limit(int(count), axis_m.size, "gates in one sweep")
            range_m = _measured_range_m(first_m, spacing_m, axis_m[: int(count)])
            return range_m, Placement(rays, columns_of(range_m, axis_m))
        padding = self.layout.shape[1] - axis_m.size
        columns = np.pad(np.arange(axis_m.size), (0, padding), constant_values=-1) if padding else None
        return self._own_range_m(rays, axis_m), Placement(rays, columns)

    def _place_ragged(self, rays: slice, number: int, axis_m: FloatArray) -> tuple[FloatArray, Placement]:
        starts, counts = (np.nan_to_num(self._first.numbers(name)[rays]) for name in ("ray_start_index", "ray_n_gates"))
        check_limit(int(counts.max()), axis_m.size, "gates in one ray")
        check_limit(int((starts + counts).max()), self.layout.shape[0], "points")
        gates = np.arange(max(int(counts.max()), 1))
        check_shape(starts.size, gates.size)
        points = slice(max(int(starts.min()), 0), int((starts + counts).max()))
        index = (starts - points.start).astype(np.int32)[:, None] + gates.astype(np.int32)
        ragged = np.where(gates < counts[:, None], index, np.int32(-1))
        return self._own_range_m(rays, axis_m[: gates.size]), Placement(points, ragged=ragged)

    def _own_range_m(self, rays: slice, axis_m: FloatArray) -> FloatArray:
        """The geometry that a file gives by ray, where it differs from the range axis."""
        if not {"ray_start_range", "ray_gate_spacing"} <= self._first.variables.keys() or axis_m.size < 2:
            return axis_m
        first_m, spacing_m = (
            np.median(self._first.numbers(name)[rays]) for name in ("ray_start_range", "ray_gate_spacing")
        )
        return (
            np.asarray(first_m + spacing_m * np.arange(axis_m.size))
            if spacing_m >= 1 and np.isfinite(first_m)
            else axis_m
        )

    def _read(self, placement: Placement, name: str, rays: slice) -> FloatArray | None:
        if name not in self.homes:
            return None
        with reading(self.homes[name].label):
            if placement.ragged is not None:
                return placement.to_sweep(self.packings[name].decode(self.stored(name, placement.rows)), np.nan)[rays]
            rows = range(placement.rows.start, placement.rows.stop)[rays]
            return self.packings[name].decode(placement.to_sweep(self.stored(name, slice(rows.start, rows.stop)), 0))

    def _undecoded(self, rays: slice, name: str) -> Undecoded:
        with reading(self.homes[name].label):
            return self.homes[name].undecoded(name, rays, self.packings[name])

    def _unmeasured(self, placement: Placement, name: str) -> BoolArray | None:
        if name not in self.homes:
            return None
        home, packing, rows = self.homes[name], self.packings[name], placement.rows
        with reading(home.label):
            about, n_gates = home.attributes.get(marks.UNMEASURED, {}), self.layout.shape[-1]
            if about.get("field") == name and about.get("layout") == marks.of_layout(home.numbers("azimuth"), n_gates):
                edges = home.numbers(marks.UNMEASURED).astype(int).clip(rows.start * n_gates, rows.stop * n_gates)
                lengths = np.diff(edges, prepend=rows.start * n_gates, append=rows.stop * n_gates)
                return placement.to_sweep(np.repeat(np.arange(lengths.size) % 2 > 0, lengths).reshape(-1, n_gates), 1)
            found = None if packing.undetect is None else packing.unmeasured(self.stored(name, rows))
        if found is None:
            return None if placement.ragged is None else placement.ragged < 0
        return placement.to_sweep(found, 1)

    def stored(self, name: str, rows: slice) -> IntArray:
        return self.homes[name].stored_rows(name, rows)
