"""NetCDF variables: the library defines them, and our chunk writer fills the fields of gates."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from qcstage.common.threads import HDF_LOCK, in_threads
from qcstage.io.netcdf.chunks import ChunkWriter, PackedRows, chunk_shape, pack_rows
from qcstage.io.netcdf.file import Layout, attributes_of
from qcstage.science.arrays import IntArray

_Item = TypeVar("_Item")

# Design: this holds a time and any of CF/Radial's modes.
TEXT_LENGTH = 32


def define(
    group: Any, name: str, dtype: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any], **storage: Any
) -> Any:
    variable = group.createVariable(name, dtype, dimensions, fill_value=attributes.get("_FillValue"), **storage)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    return variable


def put_numbers(dataset: Any, name: str, values: Any, dimensions: tuple[str, ...], **attributes: Any) -> None:
    """A dimension that the file lacks is made. An attribute of None is left out."""
    for dimension, size in zip(dimensions, np.shape(values), strict=False):
        if dimension not in dataset.dimensions:
            dataset.createDimension(dimension, size)
    stated = {key: value for key, value in attributes.items() if value is not None}
    define(dataset, name, np.asarray(values).dtype, dimensions, stated)[...] = values


def put_words(dataset: Any, name: str, words: str | list[str], dimensions: tuple[str, ...], **attributes: Any) -> None:
    letters = np.char.encode(words, "ascii", "replace").astype(f"S{TEXT_LENGTH}")[..., None].view("S1")
    put_numbers(dataset, name, letters, (*dimensions, "string_length"), **attributes)


def set_attributes(variable: Any, attributes: Mapping[str, Any]) -> None:
    """In place of those that it has. Only text may differ from them."""
    present = attributes_of(variable)
    for key in present.keys() - attributes.keys():
        variable.delncattr(key)
    variable.setncatts(
        {
            key: each
            for key, each in attributes.items()
            if isinstance(each, str) and key[0] != "_" and present.get(key) != each
        }
    )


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
