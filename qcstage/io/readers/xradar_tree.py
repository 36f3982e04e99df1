"""An xradar DataTree as a volume. Neither xradar nor xarray is imported."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.io.netcdf import marks
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import instrument_from, with_pulse
from qcstage.io.readers.scans import FLOATS, Scan, Scans, Stored
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import Instrument
from qcstage.volume.packing import Packing


def sweeps_of(tree: Any) -> dict[str, Any]:
    """A shallow copy of each sweep's dataset, by the name of its node."""
    datasets = {name: node.to_dataset(inherit=False) for name, node in tree.children.items()}
    return {name: each for name, each in datasets.items() if {"azimuth", "range", "time"} <= each.variables.keys()}


def gate_dimensions(sweep: Any) -> tuple[str, str]:
    return sweep["azimuth"].dims[0], "range"


def field_attributes(sweep: Any) -> dict[str, dict[str, Any]]:
    return {
        name: each.attrs
        for name, each in sweep.data_vars.items()
        if each.dims == gate_dimensions(sweep) and each.dtype.kind in "iuf"
    }


def read_tree(tree: Any, sweeps: Mapping[str, Any], *, as_measured: bool) -> Scans:
    everywhere = [node.variables for node in tree.subtree]

    def parameter(name: str) -> Iterator[float]:
        for spelling in (name, name.removeprefix("r_calib_"), name.removeprefix("radar_")):
            for variables in everywhere:
                if spelling in variables and variables[spelling].dtype.kind in "iuf":
                    yield from variables[spelling].values.astype(float).flat

    position = (np.array([next(parameter(name), np.nan)]) for name in ("latitude", "longitude", "altitude"))
    site = coordinates.site_of(str(tree.attrs.get("instrument_name", "")), *position)
    instrument = instrument_from(parameter)
    return Scans(site, [_scan(name, each, instrument, as_measured) for name, each in sweeps.items()], tree.attrs)


def _scan(node: str, sweep: Any, instrument: Instrument, as_measured: bool) -> Scan:
    attributes = field_attributes(sweep)
    names = marks.measured_names(attributes) if as_measured else {name: name for name in attributes}
    moments = {
        name: Stored(FLOATS, marks.as_measured(attributes[now]), partial(_decoded, sweep[now]))
        for name, now in names.items()
    }
    time_s = (sweep["time"].values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    azimuth_deg, elevation_deg, range_m = (
        sweep[name].values.astype(float) for name in ("azimuth", "elevation", "range")
    )
    if "pulse_width" in sweep.variables and sweep["pulse_width"].dtype.kind == "f":
        instrument = with_pulse(instrument, sweep["pulse_width"].values.flat[0])
    return Scan(azimuth_deg, elevation_deg, time_s, range_m, moments, instrument=instrument, group=node)


def _decoded(field: Any) -> FloatArray:
    """xradar decodes the code for "no echo" as if it were a value, such as -32 dBZ."""
    with HDF_LOCK:
        values = field.values
    if "scale_factor" in field.attrs or values.dtype.kind != "f":
        return Packing.of(values.dtype, field.attrs, None).decode(values)
    values, about = values.astype(np.float32), field.encoding | field.attrs
    if about.get("_Undetect") is not None:
        scale = float(about.get("scale_factor", 0.0))
        no_echo = float(about["_Undetect"]) * (scale or 1) + float(about.get("add_offset", 0.0))
        values[np.abs(values - np.float32(no_echo)) <= abs(scale) / 2] = np.nan
    return np.asarray(values)
