"""NetCDF variables: the library defines them, and our chunk writer fills the fields of gates."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from qcstage.common.threads import HDF_LOCK, in_threads
from qcstage.io.netcdf.chunks import ChunkWriter, PackedRows, chunk_shape, pack_rows
from qcstage.io.netcdf.file import Layout
from qcstage.science.arrays import IntArray

_Item = TypeVar("_Item")


def define(
    group: Any, name: str, dtype: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any], **storage: Any
) -> Any:
    variable = group.createVariable(name, dtype, dimensions, fill_value=attributes.get("_FillValue"), **storage)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    return variable


def define_field(dataset: Any, name: str, dtype: np.dtype[Any], layout: Layout, attributes: Mapping[str, Any]) -> None:
    storage = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunk_shape(layout.shape)}
    define(dataset, name, dtype.newbyteorder("="), layout.dimensions, attributes, **storage)


def fill_fields(
    path: Path, layout: Layout, rows_of: Callable[[_Item], Iterable[tuple[str, int, IntArray]]], items: Iterable[_Item]
) -> None:
    """``rows_of`` gives the name, first row and stored values of each field in one item. Items run in parallel."""
    chunk_rows = chunk_shape(layout.shape)[0]

    def pack(item: _Item) -> list[tuple[str, PackedRows]]:
        return [
            (name, pack_rows(rows.astype(rows.dtype.newbyteorder("="), copy=False), start, chunk_rows))
            for name, start, rows in rows_of(item)
        ]

    writers: dict[str, ChunkWriter] = {}
    with HDF_LOCK:
        file = h5py.File(path, "r+")
    try:
        for packed in in_threads(pack, items):
            for name, rows in packed:
                if name not in writers:
                    with HDF_LOCK:
                        writers[name] = ChunkWriter(file[name], layout.shape)
                writers[name].write(rows)
        for writer in writers.values():
            writer.flush()
    finally:
        with HDF_LOCK:
            file.close()
