"""HDF5 chunks, unpacked and packed by us.

HDF5's own zlib is several times slower, and can't use threads. ISA-L packs fastest, and zlib-ng unpacks small chunks
fastest. The bytes on disk are the same ordinary shuffle and deflate, which every NetCDF reader knows.
"""

import os
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib
from zlib_ng import zlib_ng

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MalformedError, check_limit
from qcstage.io.netcdf.chunk_index import chunk_table
from qcstage.science.arrays import IntArray
from qcstage.volume.packing import Packing, ShuffledGates, StoredGates

# Design: a chunk that we write holds about as many values as a core's cache.
_CHUNK_VALUES = 1 << 17
# Chunks that fill at least this part of their span of the file are read in one go.
_READ_AT_ONCE = 8
_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


class ChunkReader:
    """Rows of a deflated dataset of one or two dimensions."""

    def __init__(self, dataset: Any, descriptor: int, places: IntArray, *, shuffled: bool) -> None:
        self._descriptor, self._shuffled, self.dtype = descriptor, shuffled, dataset.dtype
        self._row_shape = dataset.shape[1:]
        self._rows, self._columns = (*dataset.chunks, 1)[:2]
        self.width = (*dataset.shape, 1)[1]
        self._across = -(-self.width // self._columns)
        self._bytes = self._rows * self._columns * self.dtype.itemsize
        self._places = places
        """Where each chunk starts in the file, and its length."""
        self._last_band: tuple[int, IntArray] | None = None
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> IntArray:
        first, last = start // self._rows, -(-stop // self._rows)
        if self._rows > stop - start:
            rows = np.concatenate([self._tall_band(band, start, stop) for band in range(first, last)])
        else:
            rows = self._bands(first, last)[start - first * self._rows : stop - first * self._rows]
        return rows.reshape(stop - start, *self._row_shape)

    def _tall_band(self, band: int, start: int, stop: int) -> IntArray:
        """A chunk that spans many sweeps is unpacked once, not for each."""
        with self._lock:
            if self._last_band is None or self._last_band[0] != band:
                self._last_band = band, self._bands(band, band + 1)
            return self._last_band[1][max(start - band * self._rows, 0) : stop - band * self._rows]

    def undecoded(self, rays: slice, packing: Packing) -> StoredGates | ShuffledGates:
        """Chunks of whole rays stay shuffled, since few of their gates will be wanted."""
        n_rays = rays.stop - rays.start
        if not self._shuffled or self._columns != self.width or self._rows > n_rays:
            return StoredGates(self.read(rays.start, rays.stop), packing)
        data = self._unpacked(rays.start // self._rows, -(-rays.stop // self._rows))
        planes, skipped = data.reshape(len(data), self.dtype.itemsize, -1), rays.start % self._rows * self.width
        return ShuffledGates(planes, skipped, (n_rays, self.width), self.dtype, packing)

    def _unpacked(self, first: int, last: int) -> IntArray:
        """A row a chunk. Empty rays are all alike, and are unpacked once."""
        size, (starts, lengths) = self._bytes, self._places[first * self._across : last * self._across].T
        # No chunk is much longer packed than unpacked, which also bounds what a false one can unpack to.
        check_limit(int(lengths.max()), 2 * size + 1024, "bytes in a chunk")
        near, far = int(starts.min()), int((starts + lengths).max())
        places = zip(starts.tolist(), lengths.tolist(), strict=True)
        if far - near < _READ_AT_ONCE * lengths.sum():
            block = os.pread(self._descriptor, far - near, near)
            packed = [block[at - near : at - near + length] for at, length in places]
        else:
            packed = [os.pread(self._descriptor, length, at) for at, length in places]
        known = {each: zlib_ng.decompress(each, bufsize=size) for each in set(packed)}
        if any(len(each) != size for each in known.values()):
            raise MalformedError("a chunk of data is damaged")
        return np.frombuffer(b"".join([known[each] for each in packed]), np.uint8).reshape(len(packed), size)

    def _bands(self, first: int, last: int) -> IntArray:
        data = self._unpacked(first, last)
        if self._shuffled and self.dtype.itemsize > 1:
            planes = data.reshape(len(data), self.dtype.itemsize, -1)
            data = np.stack(list(planes.swapaxes(0, 1)), axis=-1)
        values = data.view(self.dtype).reshape(last - first, self._across, self._rows, self._columns)
        return np.asarray(values.swapaxes(1, 2).reshape(-1, self._across * self._columns)[:, : self.width])


def chunk_reader(path: Path, descriptor: int, name: str, shape: tuple[int, ...]) -> ChunkReader | None:
    """None where the library must do the reading: other filters, another kind of index, or missing chunks."""
    with HDF_LOCK, h5py.File(path, "r") as file:
        dataset = file.get(name)
        if dataset is None or dataset.shape != shape:
            return None
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(place)[0] for place in range(properties.get_nfilters())]
        if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) or file.userblock_size:
            return None
        if (table := chunk_table(dataset, descriptor)) is None or table["skipped"].any():
            return None
        places = np.column_stack([table["start"], table["length"]])
        return ChunkReader(dataset, descriptor, places, shuffled=_SHUFFLE in filters)


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole rays, and about as many values as a core's cache holds."""
    return (min(shape[0], max(1, _CHUNK_VALUES // (*shape, 1)[1])), *shape[1:])


@dataclass(frozen=True, eq=False)
class PackedRows:
    """Some rows of a field: the chunks that lie wholly in them, and the rows left at either end."""

    chunks: list[tuple[int, bytes]]
    ends: list[tuple[int, IntArray]]


def pack_rows(rows: IntArray, start: int, chunk_rows: int) -> PackedRows:
    """Safe to call from any thread."""
    head = min(-start % chunk_rows, len(rows))
    tail = len(rows) - (len(rows) - head) % chunk_rows
    chunks = [(start + at, pack_chunk(rows[at : at + chunk_rows])) for at in range(head, tail, chunk_rows)]
    ends = [(start, rows[:head].copy()), (start + tail, rows[tail:].copy())]
    return PackedRows(chunks, [(at, part) for at, part in ends if len(part)])


def pack_chunk(chunk: IntArray) -> bytes:
    """As HDF5's shuffle and deflate filters would store it."""
    values = np.ascontiguousarray(chunk).reshape(-1)
    if values.itemsize == 2 and sys.byteorder == "little":
        # Twice as fast as the general shuffle below, and nearly all that we write.
        planes = np.empty((2, values.size), np.uint8)
        planes[0], planes[1] = values.view(np.uint16), values.view(np.uint16) >> 8
    else:
        planes = np.ascontiguousarray(values.view(np.uint8).reshape(-1, values.itemsize).T)
    return isal_zlib.compress(planes.data, 1)


class ChunkWriter:
    """Fills a shuffled, deflated dataset with rows that come in rising order."""

    def __init__(self, dataset: Any, shape: tuple[int, ...]) -> None:
        if dataset.shape != shape:
            dataset.resize(shape)
        self._id, self._shape, self._dtype, self._fill = (dataset.id, dataset.chunks, dataset.dtype, dataset.fillvalue)
        self._open: tuple[int, IntArray] | None = None

    def write(self, packed: PackedRows) -> None:
        for at, chunk in packed.chunks:
            self._write_chunk(at, chunk)
        for at, rows in packed.ends:
            start = at - at % self._shape[0]
            if self._open is None or self._open[0] != start:
                self.flush()
                self._open = start, np.full(self._shape, self._fill, self._dtype)
            self._open[1][at - start : at - start + len(rows)] = rows

    def flush(self) -> None:
        if self._open is not None:
            self._write_chunk(self._open[0], pack_chunk(self._open[1]))
            self._open = None

    def _write_chunk(self, row: int, chunk: bytes) -> None:
        with HDF_LOCK:
            self._id.write_direct_chunk((row, 0)[: len(self._shape)], chunk)
