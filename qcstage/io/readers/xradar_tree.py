"""An xradar DataTree as a volume. Neither xradar nor xarray is imported."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.netcdf import marks
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import instrument_from, with_pulse
from qcstage.io.readers.scans import FLOATS, NOT_MEASURED, Scan, Scans, Stored
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import Instrument
from qcstage.volume.moments import decoding_packing
from qcstage.volume.packing import Packing


def sweeps_of(tree: Any) -> dict[str, Any]:
    """A shallow copy of each sweep's dataset, by the name of its node."""
    datasets = {name: node.to_dataset(inherit=False) for name, node in tree.children.items()}
    return {
        name: dataset for name, dataset in datasets.items() if {"azimuth", "range", "time"} <= dataset.variables.keys()
    }


def gate_dimensions(sweep: Any) -> tuple[str, str]:
    return sweep["azimuth"].dims[0], "range"


def field_attributes(sweep: Any) -> dict[str, dict[str, Any]]:
    return {
        name: variable.attrs
        for name, variable in sweep.data_vars.items()
        if sorted(variable.dims) == sorted(gate_dimensions(sweep)) and variable.dtype.kind in "iuf"
    }


def read_tree(tree: Any, sweeps: Mapping[str, Any], *, as_measured: bool) -> Scans:
    everywhere = [node.variables for node in tree.subtree]

    def parameter(name: str) -> Iterator[float]:
        for spelling in (name, name.removeprefix("r_calib_"), name.removeprefix("radar_")):
            for variables in everywhere:
                if spelling in variables and variables[spelling].dtype.kind in "iuf":
                    yield from variables[spelling].values.astype(float).flat

    position = [np.array([*parameter(name)] or [np.nan]) for name in ("latitude", "longitude", "altitude")]
    position[2] = coordinates.metres(
        position[2], next((at["altitude"].attrs for at in everywhere if "altitude" in at), {})
    )
    site = coordinates.site_of(str(tree.attrs.get("instrument_name", "")), *position)
    instrument = instrument_from(parameter)
    return Scans(site, [_scan(name, sweep, instrument, as_measured) for name, sweep in sweeps.items()], tree.attrs)


def _scan(node: str, sweep: Any, instrument: Instrument, as_measured: bool) -> Scan:
    attributes = field_attributes(sweep)
    names = marks.measured_names(attributes) if as_measured else {name: name for name in attributes}
    moments = {
        name: Stored(
            FLOATS,
            marks.as_measured(attributes[now]),
            partial(_decoded, name, sweep[now].transpose(*gate_dimensions(sweep))),
        )
        for name, now in names.items()
    }
    azimuth_deg, elevation_deg = (
        coordinates.degrees(sweep[name].values.astype(float), sweep[name].attrs) for name in ("azimuth", "elevation")
    )
    time_s, range_m = (
        _times_s(sweep["time"]),
        coordinates.metres(sweep["range"].values.astype(float), sweep["range"].attrs),
    )
    if "pulse_width" in sweep.variables and sweep["pulse_width"].dtype.kind == "f":
        instrument = with_pulse(instrument, sweep["pulse_width"].values.flat[0])
    return Scan(azimuth_deg, elevation_deg, time_s, range_m, moments, instrument=instrument, group=node)


def _times_s(time: Any) -> FloatArray:
    """A tree that was opened with ``decode_times=False`` has numbers and their units, as its file does."""
    if time.dtype.kind in "iuf":
        return coordinates.times_s(time.values.astype(float), str(time.attrs.get("units")))
    return np.asarray((time.values.astype("datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _decoded(name: str, field: Any) -> FloatArray:
    """xarray leaves the valid range alone, and decodes the code for "no echo" as if it were a value."""
    with HDF_LOCK:
        values = np.ascontiguousarray(field.values)
    if "scale_factor" in field.attrs or values.dtype.kind != "f":
        return decoding_packing(name, field.attrs, Packing.of(values.dtype, field.attrs, None)).decode(values)
    # As the file stored it. Its limits and its code for "no echo" are in those numbers.
    about = field.encoding | field.attrs
    stored = decoding_packing(name, about, Packing.of(np.dtype(about.get("dtype", values.dtype)), about, None))
    half_step = abs(stored.scale) / 2 if "scale_factor" in about else 0.0
    low, high = sorted(limit * stored.scale + stored.offset for limit in stored.valid)
    limits = (-np.inf, np.inf) if "_Unsigned" in about else (low - half_step, high + half_step)
    codes = Packing.of(values.dtype, {key: field.attrs[key] for key in field.attrs if key != "_Undetect"}, None).missing
    values = Packing(values.dtype, missing=codes, valid=limits).decode(values)
    if stored.undetect is not None:
        if stored.codes != (stored.undetect,) * len(stored.codes):
            values[np.isnan(values)] = NOT_MEASURED
        values[np.abs(values - np.float32(stored.undetect * stored.scale + stored.offset)) <= half_step] = np.nan
    return values
