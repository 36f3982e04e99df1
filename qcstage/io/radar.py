"""Py-ART's Radar as a volume, and corrections put back into it. Py-ART itself is never imported."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qcstage.io import coordinates, marks
from qcstage.io.guard import reading
from qcstage.io.moments import ignores_valid_range
from qcstage.io.products import Correction
from qcstage.io.standard import instrument_from
from qcstage.parallel import in_threads
from qcstage.science.arrays import FloatArray
from qcstage.volume import FieldInfo, Sweep, Volume, sweep_slices

_FILL = -9999.0


def numbers(variable: Mapping[str, Any]) -> FloatArray:
    return np.atleast_1d(np.ma.filled(np.ma.asarray(variable["data"], np.float64), np.nan))


def text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def volume_of(radar: Any, label: str = "the Radar", *, as_measured: bool = True) -> Volume:
    with reading(label):
        names = marks.measured_names(radar.fields) if as_measured else {name: name for name in radar.fields}
        fields = {name: radar.fields[now] for name, now in names.items()}
        altitude_m = coordinates.filled(numbers(radar.altitude), "altitude")
        azimuth_deg = coordinates.filled(numbers(radar.azimuth), "azimuth") % 360
        per_ray = (
            azimuth_deg,
            coordinates.elevations_deg(numbers(radar.elevation)),
            coordinates.times_s(numbers(radar.time), radar.time["units"]),
            altitude_m if altitude_m.size == azimuth_deg.size else np.full(azimuth_deg.size, altitude_m[0]),
        )
        range_m = coordinates.checked_range_m(numbers(radar.range))
        sweeps = []
        for rays in sweep_slices(numbers(radar.sweep_start_ray_index), azimuth_deg.size):
            azimuth, elevation, time_s, site_m = (each[rays] for each in per_ray)
            sweeps.append(Sweep(azimuth, elevation, time_s, site_m, range_m, partial(_read, fields, rays)))
        name = text(radar.metadata.get("site_name") or radar.metadata.get("instrument_name", ""))
        return Volume(
            label,
            coordinates.site_of(name, numbers(radar.latitude), numbers(radar.longitude), altitude_m),
            instrument_from(partial(_parameter, (radar.instrument_parameters or {}) | (radar.radar_calibration or {}))),
            {name: FieldInfo(marks.as_measured(_attributes(field))) for name, field in fields.items()},
            sweeps,
            radar.metadata.get(marks.PROVENANCE),
        )


def _attributes(field: Mapping[str, Any]) -> dict[str, Any]:
    return {key: field[key] for key in field if key != "data"}


def _parameter(parameters: Mapping[str, Any], name: str) -> Iterable[float]:
    return numbers(parameters[name]).flat if name in parameters else ()


def _read(fields: Mapping[str, Any], sweep: slice, name: str, rays: slice) -> FloatArray | None:
    if name not in fields:
        return None
    field = fields[name]
    data = field["data"][sweep][rays]
    with np.errstate(over="ignore"):
        values, missing = np.ma.getdata(data).astype(np.float32), np.ma.getmaskarray(data)
    if ignores_valid_range(name, field) and "scale_factor" not in field and "valid_max" in field:
        # netCDF4 has masked these on reading, but they are data.
        missing = missing & ~((values > field["valid_max"]) & (values <= 2 * field["valid_max"]))
    values[missing | (values == field.get("_FillValue", _FILL)) | (np.abs(values) > 1e15)] = np.nan
    return values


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
