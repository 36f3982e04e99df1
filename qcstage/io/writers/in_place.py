"""Corrections put back into a Py-ART Radar, or into the sweeps of an xradar tree."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qcstage.io.netcdf import marks
from qcstage.io.readers.converted import Converted
from qcstage.io.readers.xradar_tree import field_attributes, gate_dimensions
from qcstage.io.writers.products import CorrectedSweep, Correction
from qcstage.volume.model import Volume

_FILL = -9999.0


def correct_in_place(radar: Any, volume: Volume, correction: Correction) -> None:
    """The Radar is not touched until every sweep is done."""
    shape = (sum(sweep.shape[0] for sweep in volume.sweeps), volume.sweeps[0].shape[1])
    arrays = {
        each.name: np.empty(shape, np.float32 if each.packing.missing else each.packing.dtype)
        for each in correction.products
    }
    start = 0
    for sweep, values in zip(volume.sweeps, map(CorrectedSweep.fields, correction.sweeps), strict=True):
        for product in correction.products:
            field = values[product.quantity]
            arrays[product.name][start : start + sweep.shape[0]] = field.sweep(np.nan if product.packing.missing else 0)
        start += sweep.shape[0]

    fields = {
        name: radar.fields[now] if now == name else marks.as_measured(radar.fields[now])
        for name, now in marks.measured_names(radar.fields).items()
    }
    for name, new_name in correction.new_names(fields).items():
        fields[new_name] = marks.set_aside(name, fields[name])
    for product in correction.products:
        added = product.attributes(volume.fields[product.name].attributes if product.replaces else {})
        data = arrays[product.name]
        if product.packing.missing:
            missing = np.isnan(data)
            data[missing] = _FILL
            added |= {"_FillValue": _FILL, "data": np.ma.MaskedArray(data, missing, fill_value=_FILL)}
        fields[product.name] = {"data": data} | marks.COORDINATES | added
    metadata = recorded(radar.metadata, correction, fields)
    radar.fields.clear()
    radar.fields.update(fields)
    radar.metadata.update(metadata)


def recorded(attributes: Mapping[str, Any], correction: Correction, fields: Iterable[str]) -> dict[str, Any]:
    """A volume's global attributes after this run."""
    before = marks.without_record(attributes)
    record = marks.with_record(before, correction.provenance, correction.created, correction.summary)
    return before | record | marks.with_field_names(before, fields)


def corrected_sweeps(sweeps: Mapping[str, Any], opened: Converted, correction: Correction) -> dict[str, Any]:
    """New datasets, which share the arrays that do not change."""
    done = {}
    for scan, values in zip(opened.scans.scans, map(CorrectedSweep.fields, correction.sweeps), strict=True):
        before = sweeps[scan.group]
        attributes = field_attributes(before)
        fields = {
            name: before.variables[now].copy(deep=False) for name, now in marks.measured_names(attributes).items()
        }
        for field in fields.values():
            field.attrs = marks.as_measured(field.attrs)
        for name, new_name in correction.new_names(fields).items():
            fields[new_name] = fields[name].copy(deep=False)
            fields[new_name].attrs = marks.set_aside(name, fields[name].attrs)
        for product in correction.products:
            if product.name in scan.moments or not product.replaces:
                field, is_float = values[product.quantity], bool(product.packing.missing)
                data = field.sweep(np.nan if is_float else 0).astype(np.float32 if is_float else product.packing.dtype)
                inherited = scan.moments[product.name].attributes if product.replaces else {}
                fields[product.name] = gate_dimensions(before), data, product.attributes(inherited)
                if product.replaces and before[product.name].dims != gate_dimensions(before):
                    fields[product.name] = before[product.name].dims, data.T, product.attributes(inherited)
        done[scan.group] = before.drop_vars(list(attributes)).assign(fields)
    return done
