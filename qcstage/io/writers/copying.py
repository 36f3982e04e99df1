"""A copy of a CF/Radial file, variable by variable, without what qcstage added to it."""

import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.io.limits import reading
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.chunks import chunk_shape
from qcstage.io.netcdf.file import NetcdfFile, attributes_of, is_numeric, open_dataset
from qcstage.io.netcdf.layout import Layout
from qcstage.io.writers.fields import define, define_field, fill_fields
from qcstage.science.arrays import IntArray

_BLOCK_VALUES = 1 << 22
_CHUNKS_A_BLOCK = 4


def copy_as_measured(
    first: NetcdfFile, homes: Mapping[str, NetcdfFile], layout: Layout, path: Path, without: Collection[str]
) -> None:
    """``homes`` gives the file of each field; all else comes from the first."""
    fields = [name for name in homes if name not in without]
    with HDF_LOCK, open_dataset(path, "w") as target:
        _copy_dimensions(first.dataset, target)
        target.setncatts(marks.without_record(first.global_attributes))
        for name, file in (dict.fromkeys(first.variables, first) | dict(homes)).items():
            if name in fields:
                define_field(target, name, file.variables[name].dtype, layout, file.attributes[name])
            elif name not in homes:
                _copy_variable(file.variables[name], target, name, file.attributes[name], file.label)
        _copy_groups(first.dataset, target, first.label)

    step = _CHUNKS_A_BLOCK * chunk_shape(layout.shape)[0]

    def rows_of(start: int) -> Iterator[tuple[str, int, IntArray]]:
        for name in fields:
            with reading(homes[name].label):
                rows = homes[name].stored_rows(name, slice(start, min(start + step, layout.shape[0])))
            yield name, start, rows

    fill_fields(path, layout, rows_of, range(0, layout.shape[0], step))


def _copy_dimensions(source: Any, target: Any) -> None:
    for name, dimension in source.dimensions.items():
        target.createDimension(name, None if dimension.isunlimited() else len(dimension))


def _copy_groups(source: Any, target: Any, label: str) -> None:
    for group_name, group in source.groups.items():
        copy = target.createGroup(group_name)
        _copy_dimensions(group, copy)
        copy.setncatts(attributes_of(group))
        for name, variable in group.variables.items():
            _copy_variable(variable, copy, name, attributes_of(variable), label)
        _copy_groups(group, copy, label)


def _copy_variable(variable: Any, target: Any, name: str, attributes: Mapping[str, Any], label: str) -> None:
    size = math.prod(variable.shape)
    dtype = variable.dtype.newbyteorder("=") if is_numeric(variable) else variable.dtype
    # Packing a large variable, such as Doppler spectra, would take a minute. So it is packed only if it was before.
    packed = size <= _BLOCK_VALUES or (variable.filters() or {}).get("zlib", False)
    copy = define(
        target, name, dtype, variable.dimensions, attributes, zlib=is_numeric(variable) and size > 1000 and packed
    )
    if not size:
        return
    rows = variable.shape[0] if variable.shape else 1
    step = max(1, _BLOCK_VALUES * rows // size)
    for start in range(0, rows, step):
        block = slice(start, min(start + step, rows)) if variable.shape else ...
        # Taking the lock again tells its timer that the library is making progress.
        with HDF_LOCK:
            with reading(label):
                values = variable[block]
            copy[block] = values
