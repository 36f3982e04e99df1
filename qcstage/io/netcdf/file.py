"""An open NetCDF file, seen as it was measured, and where a sweep's gates lie in its fields."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import h5py
import netCDF4
import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MAX_UNPACKED_BYTES, SAME_RANGE_M, MalformedError, check_limit, reading
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.chunks import ChunkReader, chunk_reader
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import Undecoded
from qcstage.volume.packing import Packing, StoredGates

# Judgement: no coordinate or parameter of a sound file has more values.
_MAX_METADATA_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class Placement:
    rows: slice
    """Along the field's first axis: rays, or in a ragged file points."""
    columns: IntArray | None = None
    """The sweep's gate in each column of the file, or -1. None if they are the same."""
    ragged: IntArray | None = None
    """The point of each gate, counted from the sweep's first, or -1."""

    def to_sweep(self, stored: IntArray, fill: float) -> IntArray:
        if self.ragged is not None:
            return np.asarray(np.append(stored, stored.dtype.type(fill))[self.ragged])
        if self.columns is None:
            return stored
        gates, first_columns = np.unique(self.columns, return_index=True)
        return stored[:, first_columns[gates >= 0]]

    def to_file(self, sweep: IntArray, fill: float) -> IntArray:
        if self.ragged is not None:
            points = np.full(self.rows.stop - self.rows.start + 1, fill, sweep.dtype)
            points[self.ragged] = sweep
            return points[:-1]
        if self.columns is None:
            return sweep
        return np.pad(sweep, ((0, 0), (0, 1)), constant_values=fill).take(self.columns, axis=1)


@dataclass(frozen=True, eq=False)
class Layout:
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    placements: list[Placement]


def columns_of(range_m: IntArray, axis_m: IntArray) -> IntArray | None:
    """For each gate of a file's range axis, the gate of a sweep that it lies in, or -1."""
    if range_m.size == axis_m.size and np.allclose(range_m, axis_m, rtol=0, atol=SAME_RANGE_M):
        return None
    spacing_m = (range_m[-1] - range_m[0]) / (range_m.size - 1) if range_m.size > 1 else 1.0
    gate = np.floor((axis_m - range_m[0]) / spacing_m + 0.5).astype(np.intp)
    return np.where((gate >= 0) & (gate < range_m.size), gate, -1)


def attributes_of(item: Any) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


@contextmanager
def _utf8_name(path: Path) -> Iterator[Path]:
    """netCDF4 refuses any other name, so such a file is opened through a link."""
    if str(path).encode(errors="replace") == os.fsencode(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="qcstage-") as folder:
        (link := Path(folder, "volume")).symlink_to(path.absolute())
        yield link


def open_dataset(path: Path, mode: Literal["r", "w", "a"] = "r", **options: Any) -> Any:
    """Values come and go as they are stored."""
    with _utf8_name(path) as name:
        dataset = netCDF4.Dataset(name, mode, **options)
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


def packing_of(variable: Any, attributes: dict[str, Any]) -> Packing:
    # As in NetCDF's own convention, bytes have no default fill.
    default = netCDF4.default_fillvals[variable.dtype.str[1:]] if variable.dtype.itemsize > 1 else None
    return Packing.of(variable.dtype, attributes, None if default is None else float(default))


def is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def numbers_in(variable: Any, stored: Any = None) -> FloatArray:
    """A coordinate or parameter in float64, NaN where it is missing. ``stored`` stands in for its own values."""
    check_limit(math.prod(variable.shape), _MAX_METADATA_VALUES, f"values of {variable.name}")
    packing = packing_of(variable, attributes_of(variable))
    stored = np.atleast_1d(variable[...] if stored is None else stored)
    with np.errstate(all="ignore"):
        values = stored.astype(np.float64)
        return np.where(np.isin(values, packing.missing), np.nan, values * packing.scale + packing.offset)


def declared_bytes(group: Any) -> int:
    own = sum(
        math.prod(variable.shape) * getattr(variable.dtype, "itemsize", 8) for variable in group.variables.values()
    )
    return int(own + sum(map(declared_bytes, group.groups.values())))


class NetcdfFile:
    def __init__(self, path: Path, label: str, *, as_measured: bool = True) -> None:
        self.path, self.label, self.as_measured = path, label, as_measured
        with HDF_LOCK:
            self.dataset = open_dataset(path)
        self._readers: dict[str, ChunkReader | None] = {}
        self._file = path.open("rb", buffering=0)
        try:
            with HDF_LOCK:
                self._describe(as_measured)
        except BaseException:
            self.close()
            raise

    def _describe(self, as_measured: bool) -> None:
        self.is_hdf5 = self.dataset.disk_format == "HDF5"
        check_limit(declared_bytes(self.dataset), MAX_UNPACKED_BYTES, "bytes")
        if not self.is_hdf5:
            _check_whole(self.dataset, self.path.stat().st_size)
        self.global_attributes = attributes_of(self.dataset)
        stored = {name: attributes_of(variable) for name, variable in self.dataset.variables.items()}
        names = marks.measured_names(stored) if as_measured else {name: name for name in stored}
        self.variables = {name: self.dataset.variables[now] for name, now in names.items()}
        self.attributes = {
            name: marks.as_measured(stored[now]) if as_measured else stored[now] for name, now in names.items()
        }
        self.input_values = {
            name: np.reshape(attributes[marks.INPUT_VALUES], self.variables[name].shape)
            for name, attributes in stored.items()
            if as_measured and marks.INPUT_VALUES in attributes
        }
        self.is_untouched = marks.PROVENANCE not in self.global_attributes and len(names) == len(stored)

    def can_be_added_to(self) -> bool:
        """Old NetCDF-4 files don't store their dimensions' numbers. A new variable would get the wrong ones."""
        if not (self.is_hdf5 and self.is_untouched):
            return False
        with reading(self.label), HDF_LOCK, h5py.File(self.path, "r") as file:
            return all(name in file and "_Netcdf4Dimid" in file[name].attrs for name in self.dataset.dimensions)

    def numbers(self, name: str) -> FloatArray:
        with HDF_LOCK:
            return numbers_in(self.variables[name], self.input_values.get(name))

    def parameter(self, name: str) -> Iterable[float]:
        with HDF_LOCK:
            return self.numbers(name).flat if name in self.variables and is_numeric(self.variables[name]) else ()

    def chunks_of(self, name: str) -> ChunkReader | None:
        with HDF_LOCK:
            if name not in self._readers:
                self._readers[name] = self._fast_reader(self.variables[name])
            return self._readers[name]

    def stored_rows(self, name: str, rows: slice) -> IntArray:
        """Safe to call from any thread."""
        if rows.start < rows.stop and (reader := self.chunks_of(name)):
            return reader.read(rows.start, rows.stop)
        with HDF_LOCK:
            return np.asarray(self.variables[name][rows])

    def undecoded(self, name: str, rays: slice, packing: Packing) -> Undecoded:
        """One sweep of a field of rays and gates. Safe to call from any thread."""
        if not (reader := self.chunks_of(name)):
            return StoredGates(self.stored_rows(name, rays), packing)
        return reader.undecoded(rays, packing)

    def _fast_reader(self, variable: Any) -> ChunkReader | None:
        return chunk_reader(self.path, self._file.fileno(), variable.name, variable.shape) if self.is_hdf5 else None

    def close(self) -> None:
        with HDF_LOCK:
            self._readers.clear()
            self._file.close()
            if self.dataset.isopen():
                self.dataset.close()


def _check_whole(dataset: Any, size_bytes: int) -> None:
    """The NETCDF3 library reads zeros past the end of a file that was cut short, and says nothing."""

    def padded(count: int) -> int:
        return count + -count % 4

    def named(name: str) -> int:
        return 4 + padded(len(name.encode()))

    def listed(item: Any) -> int:
        sizes = (
            (name, len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes)
            for name, value in attributes_of(item).items()
        )
        return 8 + sum(named(name) + 8 + padded(size) for name, size in sizes)

    variables = dataset.variables.values()
    header = 24 + sum(named(name) + 4 for name in dataset.dimensions) + listed(dataset)
    header += sum(named(variable.name) + 16 + 4 * variable.ndim + listed(variable) for variable in variables)
    if size_bytes < header + declared_bytes(dataset):
        raise MalformedError("it is cut short")
