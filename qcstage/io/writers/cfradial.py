"""CF/Radial output: a copy of the volume as it was measured, with our fields added."""

import math
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import reading
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.chunks import chunk_shape
from qcstage.io.netcdf.file import (
    Layout,
    NetcdfFile,
    Placement,
    attributes_of,
    columns_of,
    is_numeric,
    open_dataset,
    packing_of,
)
from qcstage.io.readers.coordinates import epoch_of
from qcstage.io.readers.formats import OpenVolume
from qcstage.io.readers.scans import FLOATS, Converted, Scan
from qcstage.io.text.dates import format_time
from qcstage.io.writers.cfradial_header import common_axis_m, write_header
from qcstage.io.writers.cfradial_instrument import add_from_profile, dimensions_added
from qcstage.io.writers.products import CorrectedVolume, OutputRecord, Product, ReadBack
from qcstage.io.writers.variables import define, define_field, fill_fields, put_numbers, set_attributes
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.model import Site
from qcstage.volume.moments import cf_units, named_as
from qcstage.volume.packing import Packing

# Design: variables are copied in blocks of this many values, and fields in blocks of this many chunks, to save memory.
_BLOCK_VALUES = 1 << 22
_CHUNKS_A_BLOCK = 4

# Neither CF nor CfRadial 1.5 has these standard names.
_ONLY_PROPOSED = ("radar_total_power_h", "radar_equivalent_reflectivity_factor_v")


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
                _copy_variable(
                    file.variables[name], target, name, file.attributes[name], file.label, file.input_values.get(name)
                )
        _copy_groups(first.dataset, target, first.label)

    step = _CHUNKS_A_BLOCK * chunk_shape(layout.shape)[0]

    def rows_of(start: int) -> Iterator[tuple[str, int, IntArray]]:
        for name in fields:
            with reading(homes[name].label):
                rows = homes[name].stored_rows(name, slice(start, min(start + step, layout.shape[0])))
            yield name, start, rows

    fill_fields(path, layout, rows_of, range(0, layout.shape[0], step))


def _copy_dimensions(source: Any, target: Any) -> None:
    added = dimensions_added(source)
    for name, dimension in source.dimensions.items():
        if name not in added:
            target.createDimension(name, None if dimension.isunlimited() else len(dimension))


def _copy_groups(source: Any, target: Any, label: str) -> None:
    for group_name, group in source.groups.items():
        copy = target.createGroup(group_name)
        _copy_dimensions(group, copy)
        copy.setncatts(attributes_of(group))
        for name, variable in group.variables.items():
            _copy_variable(variable, copy, name, attributes_of(variable), label)
        _copy_groups(group, copy, label)


def _copy_variable(
    variable: Any, target: Any, name: str, attributes: Mapping[str, Any], label: str, input_values: Any = None
) -> None:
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
                values = (variable if input_values is None else input_values)[block]
            copy[block] = values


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
    for name in (named_as("dbz", packings) or named_as("dbz_unfiltered", packings))[:1]:
        _write_unmeasured(path, opened, layout, name)
    return layout


def _write_unmeasured(path: Path, opened: Converted, layout: Layout, name: str) -> None:
    """A field has one code for missing, so `--redo` could not otherwise tell a range-folded gate from clear sky."""
    edges = []
    for sweep, placement in zip(opened.volume.sweeps, layout.placements, strict=True):
        if (unmeasured := sweep.unmeasured(name)) is not None and unmeasured.any():
            changes = np.diff(placement.to_file(unmeasured, 0).reshape(-1), prepend=False, append=False)
            edges.append(np.flatnonzero(changes) + placement.rows.start * layout.shape[1])
    if edges:
        about = f"Where each run of gates that were not measured starts and ends, in the flattened {name}"
        with HDF_LOCK, open_dataset(path, "a") as dataset:
            places = np.concatenate(edges).astype(np.int32)
            layout_mark = marks.of_layout(dataset["azimuth"][:], layout.shape[1])
            put_numbers(
                dataset, marks.UNMEASURED, places, ("unmeasured_edge",), field=name, layout=layout_mark, long_name=about
            )


def _packing(opened: Converted, name: str) -> Packing:
    """The format's own where all sweeps share it, and it has a code for missing; else floats.

    CF/Radial has no unsigned types. The next wider type holds the same codes, so that no value changes.
    """
    own, *others = {scan.moments[name].packing for scan in opened.scans.scans if name in scan.moments}
    signed = np.promote_types(own.dtype, np.int8)
    if others or signed.kind == "f" or signed.itemsize > 4 or own.unsigned or not own.codes:
        return FLOATS
    return replace(own, dtype=signed, missing=own.codes)


def _described(opened: OpenVolume, name: str) -> dict[str, Any]:
    """With the attributes that every field must have."""
    info = opened.volume.fields[name]
    attributes = {"long_name": name, **info.attributes, "units": cf_units(name, info.text("units"))}
    if isinstance(opened, Converted) and info.text("standard_name") in _ONLY_PROPOSED:
        attributes["proposed_standard_name"] = attributes.pop("standard_name")
    return attributes


def _attributes(opened: Converted, name: str, packing: Packing) -> dict[str, Any]:
    attributes = _described(opened, name) | marks.COORDINATES
    if (packing.scale, packing.offset) != (1, 0):
        attributes |= {"scale_factor": float(packing.scale), "add_offset": float(packing.offset)}
    return attributes | {"_FillValue": packing.dtype.type(packing.missing[0])}


def _repacked(opened: Converted, scan: Scan, name: str, packing: Packing) -> IntArray:
    """With one code for missing, since xarray can't write a field that has two."""
    stored, fill = opened.load(scan, name), packing.missing[0]
    if packing is FLOATS:
        values = scan.moments[name].packing.decode(stored)
        return np.where(np.isnan(values), np.float32(fill), values)
    for code in packing.missing[1:]:
        stored = np.where(stored == code, fill, stored)
    return stored.astype(packing.dtype, copy=False)


_BARE_ZONE = re.compile(r":\d\d\s+([+-]?\d{1,2}:\d\d|[+-]\d{1,2})\s*$")


@contextmanager
def write_cfradial(
    opened: OpenVolume, corrected: CorrectedVolume, record: OutputRecord, path: Path
) -> Iterator[ReadBack]:
    layout = write_measured(opened, path, corrected.dropped, corrected.site)
    with HDF_LOCK, open_dataset(path, "a") as dataset:
        _define(dataset, opened, layout, corrected)
        given = corrected.given_for(opened.volume.instrument, overrides=marks.CONVERTED in dataset.ncattrs())
        site = corrected.site if isinstance(opened, Converted) else opened.volume.site
        add_from_profile(dataset, given, site, corrected.given_site)
        dataset.setncatts(marks.with_record(attributes_of(dataset), record.provenance, record.created, record.summary))

    def rows_of(item: tuple[SweepCorrection, Placement]) -> Iterator[tuple[str, int, IntArray]]:
        sweep, placement = item
        for product in corrected.products:
            fill = 0 if product.is_code else product.packing.missing[0]
            stored = sweep.field(product.quantity).sweep(fill, product.encode)
            # The gates that pad a short sweep were not measured.
            yield (
                product.name,
                placement.rows.start,
                placement.to_file(stored, 0 if product.quantity == "quality" else fill),
            )

    fill_fields(path, layout, rows_of, zip(corrected.sweeps, layout.placements, strict=True))
    with closing(NetcdfFile(path, str(path), as_measured=False)) as file:
        yield ReadBack(file.global_attributes.get(marks.PROVENANCE), partial(_read_back, file, layout))


def _read_back(file: NetcdfFile, layout: Layout, number: int, product: Product) -> FloatArray:
    """As any input is read, and by the file's own attributes."""
    with HDF_LOCK:
        packing = packing_of(file.variables[product.name], file.attributes[product.name])
    placement, fill = layout.placements[number], 0 if product.is_code else packing.missing[0]
    stored = placement.to_sweep(file.stored_rows(product.name, placement.rows), fill)
    return stored if product.is_code else packing.decode(stored)


def _define(dataset: Any, opened: OpenVolume, layout: Layout, corrected: CorrectedVolume) -> None:
    before = {name: attributes_of(variable) for name, variable in dataset.variables.items()}
    for name, new_name in corrected.new_names(before).items():
        set_attributes(dataset[name], marks.set_aside(name, before[name]))
        dataset.renameVariable(name, new_name)
    for product in corrected.products:
        inherited = _described(opened, product.name) if product.replaces else {}
        attributes = marks.COORDINATES | _stored_attributes(product, inherited)
        define_field(dataset, product.name, product.packing.dtype, layout, attributes)
    for name, qualifiers in corrected.measured_ties.items():
        attributes = attributes_of(dataset[name])
        listed = marks.with_ancillaries(attributes, qualifiers)
        set_attributes(dataset[name], marks.replaced(attributes, marks.ANCILLARY, listed))
    fields = [name for name, variable in dataset.variables.items() if variable.dimensions == layout.dimensions]
    dataset.setncatts(marks.with_field_names(attributes_of(dataset), fields))
    for name, attributes in before.items():
        units = str(attributes.get("units", ""))
        if name in dataset.variables and " since " in units and _BARE_ZONE.search(units):
            # xarray reads ARM's trailing zone as the time of day, and may ignore a zone of one digit.
            plain = f"{units.partition(' since ')[0]} since {format_time(epoch_of(units)[0])}"
            set_attributes(dataset[name], marks.replaced(attributes, "units", plain))


def _stored_attributes(product: Product, inherited: Mapping[str, Any]) -> dict[str, Any]:
    packing, attributes = product.packing, product.attributes(inherited)
    if not packing.missing:
        return attributes
    if product.is_masked_copy:
        return attributes | {"_FillValue": packing.dtype.type(packing.missing[0])}
    return attributes | {
        "_FillValue": packing.dtype.type(packing.missing[0]),
        "scale_factor": np.float32(packing.scale),
        "add_offset": np.float32(packing.offset),
    }
