"""ODIM's groups, attributes and arrays, in the types that version 2.4 requires (sections 3 and 5)."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import h5py
import numpy as np

from qcstage.io.netcdf.chunks import pack_chunk
from qcstage.io.readers.hdf5 import Attributes, numbered
from qcstage.io.readers.odim import FILLER
from qcstage.science.arrays import IntArray

# Design: an empty moment is stored in bytes, with this code at every gate.
_FILLER_NODATA = 255


def put(parent: Any, name: str, attributes: Mapping[str, Any]) -> None:
    """Into a child, which is made if need be. Text has a fixed length, and numbers have 64 bits. None is left out."""
    item = parent[name] if name in parent else parent.create_group(name)
    for key, value in attributes.items():
        if isinstance(value, str):
            text, kind = value.encode(), h5py.h5t.C_S1.copy()
            kind.set_size(len(text) + 1)
            kind.set_strpad(h5py.h5t.STR_NULLTERM)
            item.attrs.create(key, np.array(text, f"S{len(text) + 1}"), dtype=h5py.Datatype(kind))
        elif value is not None:
            kinds = {"i": np.int64, "u": np.int64, "b": np.int64, "f": np.float64, "U": np.bytes_, "O": np.bytes_}
            item.attrs[key] = np.asarray(value, kinds.get(np.asarray(value).dtype.kind))


def remove(parent: Any, name: str, keys: Sequence[str]) -> None:
    """Attributes of a child, and the child too if that leaves it empty."""
    for key in keys:
        del parent[name].attrs[key]
    if keys and not parent[name].attrs and not len(parent[name]):
        del parent[name]


@dataclass(frozen=True)
class Packed:
    """An array that is compressed already, so that threads can do that work."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    content: bytes

    @classmethod
    def of(cls, codes: IntArray) -> "Packed":
        return cls(codes.shape, codes.dtype, pack_chunk(codes))

    def write(self, group: Any) -> None:
        dataset = group.create_dataset(
            "data", self.shape, self.dtype, chunks=self.shape, shuffle=True, compression="gzip", compression_opts=1
        )
        dataset.id.write_direct_chunk((0, 0), self.content)
        if self.dtype == np.uint8:
            put(group, "data", {"CLASS": "IMAGE", "IMAGE_VERSION": "1.2"})


def next_group(parent: Any, prefix: str) -> Any:
    numbers = [int(name.removeprefix(prefix)) for name in parent if name.removeprefix(prefix).isdigit()]
    return parent.create_group(f"{prefix}{max(numbers, default=0) + 1}")


_MOVES = "qcstage_renumbered"


_Quantity = tuple[str, int]
"""A name, and how often it has come before in its sweep."""


def number_alike(file: Any) -> None:
    """A sweep that lacks a quantity gets it with `nodata` at every gate."""
    sweeps = [(sweep, groups) for sweep in numbered(file, "dataset") if (groups := _groups(sweep))]
    if all(groups == sweeps[0][1] for _, groups in sweeps):
        return
    quantities = dict.fromkeys(quantity for _, groups in sweeps for quantity in groups)
    names = {quantity: f"data{number}" for number, quantity in enumerate(quantities, 1)}
    empty = cache(lambda shape: Packed.of(np.full(shape, _FILLER_NODATA, np.uint8)))
    for sweep, groups in sweeps:
        shape = sweep[next(iter(groups.values()))]["data"].shape
        if moves := {name: names[quantity] for quantity, name in groups.items() if name != names[quantity]}:
            _move(sweep, moves)
            put(sweep, "how", {_MOVES: ",".join(f"{old}:{new}" for old, new in moves.items())})
        for quantity in (quantity for quantity in names if quantity not in groups):
            filler = sweep.create_group(names[quantity])
            coding = {"gain": 1.0, "offset": 0.0, "nodata": float(_FILLER_NODATA), "undetect": 0.0}
            put(filler, "what", {"quantity": quantity[0]} | coding)
            put(filler, "how", {FILLER: "True"})
            empty(shape).write(filler)


def number_as_before(sweep: Any) -> None:
    """The inverse of ``number_alike``."""
    for group in numbered(sweep, "data"):
        if FILLER in Attributes.of(group, "how"):
            del sweep[group.name]
    if moves := Attributes.of(sweep, "how").get(_MOVES):
        _move(sweep, {new: old for old, _, new in (move.partition(":") for move in str(moves).split(","))})
        remove(sweep, "how", [_MOVES])


def _groups(sweep: Any) -> dict[_Quantity, str]:
    groups, seen, shared = {}, Counter[str](), Attributes.of(sweep, "what")
    for group in numbered(sweep, "data"):
        quantity = str(Attributes.of(group, "what").over(shared).get("quantity"))
        groups[quantity, seen[quantity]] = group.name.rpartition("/")[2]
        seen[quantity] += 1
    return groups


def _move(sweep: Any, moves: Mapping[str, str]) -> None:
    for old in moves:
        sweep.move(old, f"moving_{old}")
    for old, new in moves.items():
        sweep.move(f"moving_{old}", new)
