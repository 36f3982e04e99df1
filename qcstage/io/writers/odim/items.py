"""Attributes and arrays in the types that ODIM 2.4 requires (sections 3 and 5)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from qcstage.io.netcdf.chunks import pack_chunk
from qcstage.science.arrays import IntArray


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
