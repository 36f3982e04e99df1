"""Where a dataset's chunks lie in an HDF5 file, from the index that NetCDF-4 writes.

Py-ART stores each ray as a chunk. h5py makes a Python object for each chunk that it lists, which took 7 % of a run. The
section numbers are those of the HDF5 File Format Specification, version 3.0.
"""

import os
import struct
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

# Standard: the data layout message has this type. Its version 3, of class 2, names a B-tree of version 1 (IV.A.2.i).
_LAYOUT_MESSAGE, _CHUNKED_LAYOUT = 8, b"\x03\x02"
# A node of chunks starts with this, its level, its number of entries and its two neighbours (III.A.1).
_NODE_SIGNATURE, _NODE_HEAD = b"TREE\x01", struct.Struct("<5sBH16x")

# Design: the layout message is written when a dataset is made, so it stands near the start of the header.
_HEADER_BYTES = 4096


def chunk_table(dataset: Any, descriptor: int) -> np.ndarray[Any, Any] | None:
    """A record for each chunk, by rows: its `place` in the dataset, its `start` and `length`, and `skipped` filters.

    None if the file has another kind of index, or lacks some chunks. The library must then read the dataset.
    """
    if dataset.file.id.get_create_plist().get_sizes() != (8, 8):
        return None
    # A key has one more place than the dataset has dimensions, which is always zero.
    entry = np.dtype([("length", "<u4"), ("skipped", "<u4"), ("place", "<i8", dataset.ndim + 1), ("start", "<i8")])
    counts = -(-np.array(dataset.shape) // dataset.chunks)
    try:
        header = os.pread(descriptor, _HEADER_BYTES, h5py.h5o.get_info(dataset.id).addr)
        layout = next((body for kind, body in _messages(header) if kind == _LAYOUT_MESSAGE), b"")
        if not layout.startswith(_CHUNKED_LAYOUT):
            return None
        table = _leaves(descriptor, struct.unpack_from("<q", layout, 3)[0], entry, int(counts.prod()))
    except (struct.error, ValueError, OverflowError, OSError, RuntimeError):
        return None
    if table.size != counts.prod():
        return None
    places = np.indices(counts).reshape(dataset.ndim, -1).T * dataset.chunks
    return table if np.array_equal(table["place"][:, :-1], places) else None


def _messages(header: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the body of each message in the first block of an object header of version 1 or 2 (IV.A.1)."""
    if header.startswith(b"OHDR"):
        flags = header[5]
        # The flags say whether it holds four times, two limits on attributes, and each message's order of creation.
        size_at, size_bytes = 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10), 1 << (flags & 0x03)
        at, head = size_at + size_bytes, struct.Struct("<BHx2x" if flags & 0x04 else "<BHx")
    else:
        size_at, size_bytes, at, head = 8, 4, 16, struct.Struct("<HH4x")
    end = at + int.from_bytes(header[size_at : size_at + size_bytes], "little")
    while at + head.size <= end:
        kind, size = head.unpack_from(header, at)
        at += head.size + size
        yield kind, header[at - size : at]


def _leaves(descriptor: int, root: int, entry: np.dtype[Any], n_chunks: int) -> np.ndarray[Any, Any]:
    """The entries of the lowest level, from left to right. Raises ``ValueError`` for a tree that is damaged."""
    addresses, level = [root], _NODE_HEAD.unpack(os.pread(descriptor, _NODE_HEAD.size, root))[1]
    while True:
        nodes, n_entries = [], 0
        for address in addresses:
            signature, its_level, count = _NODE_HEAD.unpack(os.pread(descriptor, _NODE_HEAD.size, address))
            if (signature, its_level) != (_NODE_SIGNATURE, level) or (n_entries := n_entries + count) > n_chunks:
                raise ValueError("not a node of this tree")
            nodes.append(os.pread(descriptor, count * entry.itemsize, address + _NODE_HEAD.size))
        entries = np.frombuffer(b"".join(nodes), entry)
        if not level:
            return entries
        addresses, level = entries["start"].tolist(), level - 1
