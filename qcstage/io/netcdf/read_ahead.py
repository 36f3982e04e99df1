"""Unpacking a CF/Radial file on a spare core, while the command still imports its libraries and loads the profile.

The fields are guessed from their names. A wrong guess costs only that core's time, since the reader then goes to the
file itself. So does any failure here, and the reader reports it.
"""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import h5py
import numpy as np

from qcstage.common import process
from qcstage.common.parallel import thread_count
from qcstage.common.work_ahead import WorkAhead
from qcstage.io.limits import check_shape, reading
from qcstage.io.netcdf.chunks import ChunkReader, chunk_reader
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.volume.model import Undecoded, sweep_slices
from qcstage.volume.moments import CORRECTED_ROLES, ECHO_ROLES, named_as, role_of
from qcstage.volume.packing import Packing

_FILES: dict[Hashable, WorkAhead] = {}


@contextmanager
def reading_ahead(path: Path) -> Iterator[None]:
    """Within this block, ``ahead_of`` finds what was read of the file."""
    with suppress(OSError):
        if process.is_ours() and thread_count() > 1 and path.is_file():
            identity = _identity(path.stat())
            _FILES[identity] = WorkAhead(lambda: _read(path, identity))
    try:
        yield
    finally:
        while _FILES:
            _FILES.popitem()[1].close()


def _identity(status: os.stat_result) -> Hashable:
    """A name is not enough, since a new delivery may take it at any moment."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def ahead_of(descriptor: int) -> WorkAhead | None:
    """What was read of an open file. The key of a field's chunk table is the field's name."""
    if ahead := _FILES.get(_identity(os.fstat(descriptor))):
        ahead.stop()
    return ahead


def _read(path: Path, identity: Hashable) -> Iterator[tuple[Hashable, object]]:
    with process.HDF_LOCK, h5py.File(path, "r") as file:
        starts = file["sweep_start_ray_index"][...]
        datasets = {name: file[name] for role in ECHO_ROLES for name in named_as(role, file)[:1]}
        described = {
            name: (each.shape, Packing(each.dtype, missing=(each.fillvalue,))) for name, each in datasets.items()
        }
    with path.open("rb") as opened:
        readers = {name: chunk_reader(path, opened.fileno(), name, shape) for name, (shape, _) in described.items()}
        ((n_rays, n_gates),) = {shape for shape, _ in described.values()}
        if _identity(path.stat()) != identity:
            return
        fields = {name: (reader, described[name][1]) for name, reader in readers.items() if reader}
        yield from ((name, reader.table) for name, (reader, _) in fields.items())
        for rays in sweep_slices(starts, n_rays):
            check_shape(rays.stop - rays.start, n_gates)
            yield from _read_sweep(fields, rays)


def _read_sweep(fields: dict[str, tuple[ChunkReader, Packing]], rays: slice) -> Iterator[tuple[Hashable, object]]:
    """Every field is kept at the gates where Z or ZDR holds anything but its fill value."""
    unpacked = {name: reader.undecoded(rays, packing) for name, (reader, packing) in fields.items()}
    deciding = {name: fields[name][1].codes for name in fields if role_of(name) in CORRECTED_ROLES}
    index = np.flatnonzero(reduce(np.logical_or, (unpacked[name].maybe_valid() for name in deciding)))
    yield (rays.start, rays.stop), (index.astype(np.int32), deciding)
    for name, gates in unpacked.items():
        yield (rays.start, rays.stop, name), gates.stored_at(index)


@dataclass(frozen=True, eq=False)
class EchoGates:
    """A sweep of a field, as it was read ahead."""

    shape: tuple[int, int]
    index: IntArray
    stored: IntArray
    packing: Packing
    is_whole: bool
    """Whether the field is known to be missing at all other gates."""
    from_file: Callable[[], Undecoded]

    def maybe_valid(self) -> BoolArray:
        if not self.is_whole:
            return self.from_file().maybe_valid()
        present = np.zeros(self.shape, bool)
        present.reshape(-1)[self.index] = True
        return present

    def at(self, index: IntArray) -> FloatArray:
        if np.array_equal(index, self.index):
            return self.packing.decode(self.stored)
        places = np.searchsorted(self.index, index)
        if (places < self.index.size).all() and np.array_equal(self.index[places], index):
            return self.packing.decode(self.stored[places])
        return self.from_file().at(index)


def echo_gates(ahead: WorkAhead, reader: ChunkReader, rays: slice, packing: Packing, label: str) -> EchoGates | None:
    """None if this sweep of the field was not read ahead."""
    name = reader.name
    if (stored := ahead.get((rays.start, rays.stop, name))) is None:
        return None
    index, fills = ahead.get((rays.start, rays.stop))
    is_whole = name in fills and bool(np.isnan(packing.decode(np.array(fills[name], stored.dtype))).all())

    def from_file() -> Undecoded:
        with reading(label):
            return reader.undecoded(rays, packing)

    return EchoGates((rays.stop - rays.start, reader.width), index, stored, packing, is_whole, from_file)
