"""Py-ART's Radar as a volume. Py-ART itself is never imported."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MAX_GATES_PER_FIELD, MalformedError, check_shape, reading
from qcstage.io.netcdf import marks
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import instruments_by_sweep
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import FieldInfo, Sweep, Volume, sweep_slices
from qcstage.volume.moments import decoding_packing, ignores_valid_range
from qcstage.volume.packing import Packing

# Standard: Py-ART's default fill value.
_FILL = -9999.0

# Judgement: a lowest value that more of the gates share is the code for "no echo", and no measurement.
_UNDETECT_SHARE = 0.01

_CODES, _LIMITS = ("_FillValue", "missing_value"), ("valid_min", "valid_max", "valid_range")


def numbers(variable: Mapping[str, Any]) -> FloatArray:
    return np.atleast_1d(np.ma.filled(np.ma.asarray(variable["data"], np.float64), np.nan))


def text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def volume_of(radar: Any, label: str = "the Radar", *, as_measured: bool = True) -> Volume:
    with reading(label):
        names = marks.measured_names(radar.fields) if as_measured else {name: name for name in radar.fields}
        fields = {name: radar.fields[now] for name, now in names.items()}
        altitude_m = coordinates.altitudes_m(coordinates.metres(numbers(radar.altitude), radar.altitude))
        azimuth_deg = coordinates.filled(coordinates.degrees(numbers(radar.azimuth), radar.azimuth), "azimuth") % 360
        ray_time_s = coordinates.times_s(numbers(radar.time), radar.time["units"])
        ray_time_s, doubt = coordinates.times_under_title_s(ray_time_s, radar.metadata)
        per_ray = (
            azimuth_deg,
            coordinates.elevations_deg(coordinates.degrees(numbers(radar.elevation), radar.elevation)),
            ray_time_s,
            altitude_m if altitude_m.size == azimuth_deg.size else np.full(azimuth_deg.size, altitude_m[0]),
        )
        range_m = coordinates.checked_range_m(coordinates.metres(numbers(radar.range), radar.range))
        if any(values.shape != azimuth_deg.shape for values in per_ray):
            raise MalformedError("its times and angles differ in number")
        check_shape(azimuth_deg.size, range_m.size, MAX_GATES_PER_FIELD)
        sweeps = []
        slices = sweep_slices(numbers(radar.sweep_start_ray_index), azimuth_deg.size)
        parameter = partial(_parameter, (radar.instrument_parameters or {}) | (radar.radar_calibration or {}))
        for rays, instrument in zip(
            slices, instruments_by_sweep(parameter, [span.start for span in slices]), strict=True
        ):
            azimuth, elevation, time_s, site_m = (values[rays] for values in per_ray)
            sweeps.append(
                Sweep(
                    azimuth,
                    elevation,
                    time_s,
                    site_m,
                    range_m,
                    partial(_read, label, fields, (azimuth_deg.size, range_m.size), rays),
                    None,
                    instrument,
                )
            )
        name = text(radar.metadata.get("site_name") or radar.metadata.get("instrument_name", ""))
        return Volume(
            label,
            coordinates.site_of(name, numbers(radar.latitude), numbers(radar.longitude), altitude_m),
            {name: FieldInfo(marks.as_measured(_attributes(field))) for name, field in fields.items()},
            sweeps,
            radar.metadata.get(marks.PROVENANCE),
            [f"{label}: {doubt}"] if doubt else [],
            malfunction=marks.malfunction_in(radar.metadata),
        )


def _attributes(field: Mapping[str, Any]) -> dict[str, Any]:
    return {key: field[key] for key in field if key != "data"}


def _parameter(parameters: Mapping[str, Any], name: str) -> Iterable[float]:
    """Without what an earlier run took from its profile."""
    if name not in parameters or marks.ADDED in parameters[name]:
        return ()
    return numbers({"data": parameters[name].get(marks.INPUT_VALUES, parameters[name]["data"])}).flat


def _read(
    label: str, fields: Mapping[str, Any], shape: tuple[int, int], sweep: slice, name: str, rays: slice
) -> FloatArray | None:
    if name not in fields:
        return None
    field = fields[name]
    # A lazy Radar loads a field through netCDF4 when it is first asked for, which two threads must not do at once.
    with reading(label), HDF_LOCK:
        if np.shape(field["data"]) != shape:
            raise MalformedError(f"its {name} has the shape {np.shape(field['data'])}, not that of its {shape} gates")
        data = np.ma.asanyarray(field["data"])[sweep][rays]
    with np.errstate(over="ignore"):
        values, missing = np.ma.getdata(data).astype(np.float32), np.ma.getmaskarray(data)
    if ignores_valid_range(name, field) and "scale_factor" not in field and "valid_max" in field:
        # netCDF4 has masked these on reading, but they are data.
        missing = missing & ~((values > field["valid_max"]) & (values <= 2 * field["valid_max"]))
    # A field that was unpacked on reading keeps the limits of its stored codes, and was masked by them then.
    rules = {key: field[key] for key in (_CODES if "scale_factor" in field else (*_CODES, *_LIMITS)) if key in field}
    values = decoding_packing(name, field, Packing.of(values.dtype, rules, _FILL)).decode(values)
    values[missing] = np.nan
    if "_Undetect" in field:
        _mask_undetect(values, float(field["_Undetect"]))
    return values


def _mask_undetect(values: FloatArray, code: float) -> None:
    """Py-ART drops a field's scale, so the value of code 0 is known only as a lowest value that many gates have."""
    lowest = values == np.fmin.reduce(values, axis=None, initial=np.inf)
    values[lowest if code == 0 and lowest.mean() > _UNDETECT_SHARE else values == (code or np.nan)] = np.nan
