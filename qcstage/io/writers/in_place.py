"""Corrections put back into a Py-ART Radar."""

from typing import Any

import numpy as np

from qcstage.common.parallel import in_threads
from qcstage.io.netcdf import marks
from qcstage.io.writers.products import Correction
from qcstage.volume.model import Volume

_FILL = -9999.0


def correct_in_place(radar: Any, volume: Volume, correction: Correction) -> None:
    """The Radar is not touched until every sweep is done."""
    shape = (sum(sweep.shape[0] for sweep in volume.sweeps), volume.sweeps[0].shape[1])
    arrays = {
        each.name: np.empty(shape, np.float32 if each.packing.missing else np.int8) for each in correction.products
    }
    start = 0
    for sweep, values in zip(volume.sweeps, in_threads(correction.correct, volume.sweeps), strict=True):
        for product in correction.products:
            field = values[product.quantity]
            arrays[product.name][start : start + sweep.shape[0]] = field.sweep(
                field.values, np.nan if product.packing.missing else 0
            )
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
        fields[product.name] = {"data": data} | added
    metadata = marks.without_record(radar.metadata)
    metadata |= marks.with_record(metadata, correction.provenance, correction.created, correction.summary)
    radar.fields.clear()
    radar.fields.update(fields)
    radar.metadata.update(metadata)
