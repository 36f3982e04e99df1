"""The corrected volume as CF/Radial: the measured one, with our fields added."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import attributes_of, open_dataset
from qcstage.io.netcdf.layout import Layout, Placement
from qcstage.io.readers.coordinates import epoch_of
from qcstage.io.readers.opening import OpenVolume
from qcstage.io.text.dates import format_time
from qcstage.io.writers.fields import define_field, fill_fields
from qcstage.io.writers.measured import write_measured
from qcstage.io.writers.products import CorrectedSweep, Correction, Product
from qcstage.science.arrays import IntArray

_BARE_ZONE = re.compile(r":\d\d\s+([+-]?\d{1,2}:\d\d|[+-]\d{1,2})\s*$")


def write_corrected(opened: OpenVolume, correction: Correction, path: Path) -> None:
    layout = write_measured(opened, path, correction.dropped, correction.site)
    with HDF_LOCK, open_dataset(path, "a") as dataset:
        _define(dataset, opened, layout, correction)

    def rows_of(item: tuple[CorrectedSweep, Placement]) -> Iterator[tuple[str, int, IntArray]]:
        sweep, placement = item
        values = sweep.fields()
        for product in correction.products:
            packing, field = product.packing, values[product.quantity]
            fill = packing.missing[0] if packing.missing else 0
            stored = field.sweep(fill, packing.encode) if packing.missing else field.sweep(fill)
            yield product.name, placement.rows.start, placement.to_file(stored, fill)

    fill_fields(path, layout, rows_of, zip(correction.sweeps, layout.placements, strict=True))


def _define(dataset: Any, opened: OpenVolume, layout: Layout, correction: Correction) -> None:
    before = {name: attributes_of(variable) for name, variable in dataset.variables.items()}
    for name, new_name in correction.new_names(before).items():
        _set_attributes(dataset[name], marks.set_aside(name, before[name]))
        dataset.renameVariable(name, new_name)
    for product in correction.products:
        inherited = opened.volume.fields[product.name].attributes if product.replaces else {}
        attributes = marks.COORDINATES | _stored_attributes(product, inherited)
        define_field(dataset, product.name, product.packing.dtype, layout, attributes)
    fields = [name for name, variable in dataset.variables.items() if variable.dimensions == layout.dimensions]
    dataset.setncatts(marks.with_field_names(attributes_of(dataset), fields))
    for name, attributes in before.items():
        units = str(attributes.get("units", ""))
        if name in dataset.variables and " since " in units and _BARE_ZONE.search(units):
            # xarray reads ARM's trailing zone as the time of day, and may ignore a zone of one digit.
            plain = f"{units.partition(' since ')[0]} since {format_time(epoch_of(units)[0])}"
            _set_attributes(dataset[name], marks.replaced(attributes, "units", plain))
    dataset.setncatts(
        marks.with_record(attributes_of(dataset), correction.provenance, correction.created, correction.summary)
    )


def _stored_attributes(product: Product, inherited: Mapping[str, Any]) -> dict[str, Any]:
    packing, attributes = product.packing, product.attributes(inherited)
    if not packing.missing:
        return attributes
    return attributes | {
        "_FillValue": packing.dtype.type(packing.missing[0]),
        "scale_factor": np.float32(packing.scale),
        "add_offset": np.float32(packing.offset),
    }


def _set_attributes(variable: Any, attributes: Mapping[str, Any]) -> None:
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
