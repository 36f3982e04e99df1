"""CfRadial 2, which has a group a sweep."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import check_shape
from qcstage.io.netcdf.file import NetcdfFile, attributes_of, is_numeric, numbers_in, packing_of
from qcstage.io.readers import coordinates
from qcstage.io.readers.instrument import instrument_from, with_pulse
from qcstage.io.readers.parameters import Variables, parameters_of, variables_in
from qcstage.io.readers.scans import DESCRIPTIVE, Scan, Scans, Stored
from qcstage.science.arrays import IntArray
from qcstage.volume.model import Instrument
from qcstage.volume.moments import decoding_packing


def sweep_groups(file: NetcdfFile) -> list[Any]:
    return [group for group in file.dataset.groups.values() if {"azimuth", "range", "time"} <= group.variables.keys()]


def read_cfradial2(file: NetcdfFile) -> Scans:
    groups = sorted(sweep_groups(file), key=lambda group: (len(group.name), group.name))
    everywhere = [file.dataset, *file.dataset.groups.values()]

    def parameter(name: str) -> Iterator[float]:
        # Version 2 drops the prefixes, since its groups say as much.
        for spelling in (name, name.removeprefix("r_calib_"), name.removeprefix("radar_")):
            for group in everywhere:
                if spelling in group.variables and is_numeric(group[spelling]):
                    yield from numbers_in(group[spelling]).flat

    home = next((group for group in everywhere if "latitude" in group.variables), file.dataset)
    position = [numbers_in(home.variables[name]) for name in ("latitude", "longitude", "altitude")]
    position[2] = coordinates.metres(position[2], attributes_of(home.variables["altitude"]))
    site = coordinates.site_of(str(file.global_attributes.get("instrument_name", "")), *position)
    instrument = instrument_from(parameter)
    shared = variables_in(file.dataset.variables)
    for name, prefix in {"radar_parameters": "radar_", "radar_calibration": "r_calib_"}.items():
        if name in file.dataset.groups:
            shared |= {
                prefix + key.removeprefix(prefix): own
                for key, own in variables_in(file.dataset[name].variables).items()
            }
    shared = {name: values for name, values in shared.items() if not name.startswith("sweep_")}
    return Scans(site, [_scan(group, instrument, shared) for group in groups], file.global_attributes)


def _load(variable: Any, turned: bool) -> IntArray:
    with HDF_LOCK:
        return np.ascontiguousarray(variable[...].T if turned else variable[...])


def _scan(group: Any, instrument: Instrument, shared: Variables) -> Scan:
    variables = group.variables
    dimensions = (*variables["azimuth"].dimensions, *variables["range"].dimensions)
    check_shape(variables["azimuth"].size, variables["range"].size)
    moments = {}
    for name, variable in variables.items():
        if variable.dimensions in (dimensions, dimensions[::-1]) and is_numeric(variable):
            attributes = attributes_of(variable)
            packing = decoding_packing(name, attributes, packing_of(variable, attributes))
            described = {key: attributes[key] for key in DESCRIPTIVE if key in attributes}
            moments[name] = Stored(packing, described, partial(_load, variable, variable.dimensions != dimensions))
    fixed = [numbers_in(variables[name])[0] for name in ("sweep_fixed_angle", "fixed_angle") if name in variables]
    has_pulse = "pulse_width" in variables and is_numeric(variables["pulse_width"])
    return Scan(
        coordinates.degrees(numbers_in(variables["azimuth"]), attributes_of(variables["azimuth"])),
        coordinates.degrees(numbers_in(variables["elevation"]), attributes_of(variables["elevation"])),
        coordinates.times_s(numbers_in(variables["time"]), variables["time"].units),
        coordinates.metres(numbers_in(variables["range"]), attributes_of(variables["range"])),
        moments,
        fixed[0] if fixed else None,
        parameters_of({**shared, **variables_in(variables)}, slice(0, None)),
        with_pulse(instrument, numbers_in(variables["pulse_width"]).flat[0]) if has_pulse else instrument,
    )
