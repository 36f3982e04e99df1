"""A volume as it was measured, written as CF/Radial."""

import shutil
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import open_dataset
from qcstage.io.netcdf.layout import Layout, Placement, columns_of
from qcstage.io.readers.converted import Converted
from qcstage.io.readers.opening import OpenVolume
from qcstage.io.readers.scans import FLOATS, Scan
from qcstage.io.writers.copying import copy_as_measured
from qcstage.io.writers.fields import define_field, fill_fields
from qcstage.io.writers.header import write_header
from qcstage.io.writers.range_axis import common_axis_m
from qcstage.science.arrays import IntArray
from qcstage.volume.model import Site
from qcstage.volume.packing import Packing


def write_measured(opened: OpenVolume, path: Path, without: Collection[str] = (), site: Site | None = None) -> Layout:
    """Write NetCDF-4, leaving out the fields that ``without`` names. A new header gets ``site``, if it is given."""
    if isinstance(opened, Converted):
        return _convert(opened, path, without, site or opened.volume.site)
    first, *others = opened.files
    if not others and not without and first.can_be_added_to():
        shutil.copyfile(first.path, path)
    else:
        copy_as_measured(first, opened.homes, opened.layout, path, without)
    return opened.layout


def _convert(opened: Converted, path: Path, without: Collection[str], site: Site) -> Layout:
    sweeps = opened.volume.sweeps
    axis_m = common_axis_m(sweeps, opened.volume.label)
    ends = np.cumsum([sweep.shape[0] for sweep in sweeps]).tolist()
    placements = [
        Placement(slice(end - sweep.shape[0], end), columns_of(sweep.range_m, axis_m))
        for sweep, end in zip(sweeps, ends, strict=True)
    ]
    layout = Layout(("time", "range"), (ends[-1], axis_m.size), placements)
    packings = {name: _packing(opened, name) for name in opened.volume.fields if name not in without}
    with HDF_LOCK, open_dataset(path, "w") as dataset:
        write_header(dataset, replace(opened.volume, site=site), opened.scans, axis_m)
        for name, packing in packings.items():
            define_field(dataset, name, packing.dtype, layout, _attributes(opened, name, packing))

    def rows_of(item: tuple[Scan, Placement]) -> Iterator[tuple[str, int, IntArray]]:
        scan, placement = item
        for name in packings.keys() & scan.moments.keys():
            fill = packings[name].missing[0]
            yield (name, placement.rows.start, placement.to_file(_repacked(opened, scan, name, packings[name]), fill))

    fill_fields(path, layout, rows_of, zip(opened.scans.scans, placements, strict=True))
    return layout


def _packing(opened: Converted, name: str) -> Packing:
    """The format's own where all sweeps share it, and it has a code for missing; else floats."""
    own, *others = {scan.moments[name].packing for scan in opened.scans.scans if name in scan.moments}
    if others or own.dtype.kind == "f" or own.unsigned:
        return FLOATS
    return replace(own, missing=own.codes) if own.codes else FLOATS


def _attributes(opened: Converted, name: str, packing: Packing) -> dict[str, Any]:
    attributes = {**opened.volume.fields[name].attributes, **marks.COORDINATES}
    if (packing.scale, packing.offset) != (1, 0):
        attributes |= {"scale_factor": packing.scale, "add_offset": packing.offset}
    return attributes | {"_FillValue": packing.dtype.type(packing.missing[0])}


def _repacked(opened: Converted, scan: Scan, name: str, packing: Packing) -> IntArray:
    """With one code for missing, since xarray can't write a field that has two."""
    stored, fill = opened.load(scan, name), packing.dtype.type(packing.missing[0])
    if packing is FLOATS:
        values = scan.moments[name].packing.decode(stored)
        return np.where(np.isnan(values), fill, values)
    for code in packing.missing[1:]:
        stored = np.where(stored == packing.dtype.type(code), fill, stored)
    return stored
