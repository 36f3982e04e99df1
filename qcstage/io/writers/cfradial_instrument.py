"""What the input and the profile say of the radar, as CF/Radial's variables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import attributes_of, is_numeric, packing_of
from qcstage.io.readers.parameters import STANDARD, Parameter, Parameters
from qcstage.io.readers.scans import Scans
from qcstage.io.writers.variables import put_numbers, put_words, set_attributes
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument, Site, Volume

Described = dict[str, tuple[float, dict[str, str]]]
"""Each variable's value and attributes."""

# Standard: the calibration's variables in CfRadial, behind "r_calib_". The first match gives the unit.
_CALIBRATION_UNITS = {
    "pulse_width": "seconds",
    "(xmit|noise_source|test)_power_[hv]|(noise|sun_power|i0_dbm)_[hv][cx]": "dBm",
    "base_dbz_1km_[hv][cx]": "dBZ",
    "system_phidp": "degrees",
    "receiver_slope_[hv][cx]|k_squared_water": "1",
    "(radar_constant|antenna_gain|ldr_correction|(two_way_waveguide|two_way_radome|power_measure|coupler_forward)_loss)"
    "_[hv]|(receiver_gain|dynamic_range_db)_[hv][cx]|receiver_mismatch_loss|(zdr|dbz)_correction": "dB",
}
_OWN_CALIBRATION_UNITS = {"r_calib_solar_receive_loss": "dB", "r_calib_receiver_bandwidth": "s-1"}

# Design: a variable of whole numbers may round a value by this share.
_HELD_SHARE = 0.001

# Standard: CfRadial's parameters that are whole numbers, each with the fill of its type.
_WHOLE_NUMBERS: dict[str, Any] = {"n_samples": np.int32(-9999), "antenna_transition": np.int8(-128)}


def position_variables(site: Site) -> Described:
    return {
        "latitude": (site.latitude_deg, {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": (site.longitude_deg, {"standard_name": "longitude", "units": "degrees_east"}),
        "altitude": (site.altitude_m, {"standard_name": "altitude", "units": "meters", "positive": "up"}),
    }


def radar_variables(known: Instrument) -> Described:
    """Those that hold for a whole volume."""
    frequency_hz = known.wavelength_cm and 100 * SPEED_OF_LIGHT_M_PER_S / known.wavelength_cm
    rows = {
        "frequency": (frequency_hz, "s-1", "Transmitted frequency"),
        "radar_beam_width_h": (known.beamwidth_h_deg, "degrees", "Beamwidth at half power, H"),
        "radar_beam_width_v": (known.beamwidth_v_deg, "degrees", "Beamwidth at half power, V"),
        "radar_antenna_gain_h": (known.antenna_gain_db, "dB", "Antenna gain, H channel"),
        "radar_receiver_bandwidth": (known.bandwidth_mhz and known.bandwidth_mhz * 1e6, "s-1", "Receiver bandwidth"),
        "gas_attenuation": (known.gas_attenuation_db_per_km, "dB/km", "One-way loss to gas that Z is corrected for"),
    }
    return {
        name: (float(value), {"units": units, "long_name": long_name, "meta_group": _group_of(name)})
        for name, (value, units, long_name) in rows.items()
        if value is not None
    }


def _group_of(name: str) -> str:
    return "instrument_parameters" if name == "frequency" else "radar_parameters"


def _calibration(known: Instrument) -> dict[str, float]:
    values = {
        "r_calib_radar_constant_h": known.radar_constant_h_db,
        "r_calib_radar_constant_v": known.radar_constant_v_db,
        "r_calib_solar_receive_loss": known.receive_loss_db,
    }
    return {name: value for name, value in values.items() if value is not None}


def _calibration_attributes(name: str) -> dict[str, str]:
    """Empty for a name that is neither in the standard nor ours."""
    listed = (units for pattern, units in _CALIBRATION_UNITS.items() if re.fullmatch(f"r_calib_({pattern})", name))
    units, long_name = next(listed, _OWN_CALIBRATION_UNITS.get(name)), name.removeprefix("r_calib_").replace("_", " ")
    return {"units": units, "long_name": long_name, "meta_group": "radar_calibration"} if units else {}


def _dimensions(name: str, n_calibrations: int = 1) -> tuple[str, ...]:
    """xradar fails on an `r_calib` that is longer than one, or holds a name that is not in the standard."""
    if name.startswith("r_calib_"):
        return ("r_calib",) if n_calibrations == 1 and name not in _OWN_CALIBRATION_UNITS else ("pulse_mode",)
    return ("frequency",) * (name == "frequency")


def write_instrument(dataset: Any, volume: Volume, scans: Scans) -> None:
    """Into a new file."""
    for name, (value, attributes) in radar_variables(volume.instrument).items():
        put_numbers(dataset, name, [value] if _dimensions(name) else value, _dimensions(name), **attributes)
    counts = [scan.shape[0] for scan in scans.scans]
    by_sweep = [
        {"pulse_width": scan.instrument.pulse_width_us and 1e-6 * scan.instrument.pulse_width_us, **scan.parameters}
        for scan in scans.scans
    ]
    _write_calibrations(dataset, volume, by_sweep)
    for name in dict.fromkeys(name for own in by_sweep for name, value in own.items() if value is not None):
        values = [own.get(name) for own in by_sweep]
        if name in STANDARD:
            _write_parameter(dataset, name, STANDARD[name], values, counts)
        elif name in (*dataset.variables, *volume.fields):
            continue
        elif any(isinstance(value, np.ndarray) for value in values) and not any(
            isinstance(value, str) for value in values
        ):
            _write_parameter(dataset, re.sub(r"\W", "_", name), Parameter("time", "", name, None), values, counts)
        else:
            dataset.setncattr(name, _by_sweep(values))


def _write_parameter(dataset: Any, name: str, kind: Parameter, values: Sequence[Any], counts: Sequence[int]) -> None:
    attributes = {"long_name": kind.long_name, "units": kind.units or None, "meta_group": kind.group}
    if kind.units is None:
        words = [word or "" for word in values]
        put_words(
            dataset, name, words if kind.dimension else max(words), ("sweep",) * bool(kind.dimension), **attributes
        )
        return
    sizes = counts if kind.dimension == "time" else [1] * len(counts)
    numbers = np.concatenate(
        [np.resize(np.nan if own is None else own, size) for own, size in zip(values, sizes, strict=True)]
    )
    fill = _WHOLE_NUMBERS.get(name, np.float32(np.nan) if name in STANDARD else np.float64(np.nan))
    with np.errstate(all="ignore"):
        stored = np.where(np.isnan(numbers), fill, numbers).astype(fill.dtype)
    if kind.dimension:
        put_numbers(dataset, name, stored, (kind.dimension,), _FillValue=fill, **attributes)
    else:
        put_numbers(dataset, name, stored[np.isfinite(numbers).argmax()], (), **attributes)


def _by_sweep(values: Sequence[Any]) -> Any:
    """A global attribute for a parameter that CF/Radial has no name for: one value, or one for each sweep."""
    words = ["" if value is None else str(value) for value in values]
    if len(set(words)) == 1:
        return values[0]
    return "; ".join(words) if any(isinstance(value, str) for value in values) else np.array(values, float)


def _write_calibrations(dataset: Any, volume: Volume, by_sweep: Sequence[Parameters]) -> None:
    """One for each pulse width."""
    rows = []
    for sweep, parameters in zip(volume.sweeps, by_sweep, strict=True):
        known, stated = sweep.instrument, {name: own for name, own in parameters.items() if isinstance(own, float)}
        rows.append({name: own for name, own in stated.items() if _calibration_attributes(name)} | _calibration(known))
    if not any(rows):
        return
    for sweep, row in zip(volume.sweeps, rows, strict=True):
        if width_us := sweep.instrument.pulse_width_us:
            row.setdefault("r_calib_pulse_width", 1e-6 * width_us)
        if bandwidth_mhz := sweep.instrument.bandwidth_mhz:
            row.setdefault("r_calib_receiver_bandwidth", 1e6 * bandwidth_mhz)
    distinct = [row for place, row in enumerate(rows) if row not in rows[:place]]
    for name in dict.fromkeys(name for row in distinct for name in row):
        values = np.array([row.get(name) for row in distinct], float)
        put_numbers(dataset, name, values, _dimensions(name, len(distinct)), **_calibration_attributes(name))
    if len(distinct) > 1:
        index = np.repeat([distinct.index(row) for row in rows], [sweep.shape[0] for sweep in volume.sweeps])
        about = {"long_name": "Calibration of the ray", "meta_group": "radar_calibration"}
        put_numbers(dataset, "r_calib_index", index.astype(np.int16), ("time",), **about)


def add_from_profile(dataset: Any, given: Instrument, measured: Site, placed: Site) -> None:
    """``measured`` is the position that the file has by now. `undo` takes all of this out again."""
    calibration = {name: (value, _calibration_attributes(name)) for name, value in _calibration(given).items()}
    for name, (value, attributes) in [*(radar_variables(given) | calibration).items(), *_lacking(measured, placed)]:
        if name not in dataset.variables:
            values = [value] if _dimensions(name) else value
            put_numbers(dataset, name, values, _dimensions(name), **attributes, **{marks.ADDED: "true"})
        elif is_numeric(dataset[name]):
            _overwrite(dataset[name], value, attributes["units"])


def _overwrite(variable: Any, value: float, units: str) -> None:
    """Unless its type can't hold the value."""
    before = attributes_of(variable)
    packing = packing_of(variable, before)
    with np.errstate(all="ignore"):
        stored = np.array((value - packing.offset) / packing.scale).astype(variable.dtype)
    if np.isclose(stored * packing.scale + packing.offset, value, _HELD_SHARE):
        set_attributes(variable, marks.replaced(before, "units", units))
        variable.setncattr(marks.INPUT_VALUES, np.ravel(variable[...]))
        variable[...] = stored


def _lacking(measured: Site, placed: Site) -> Iterator[tuple[str, tuple[float, Mapping[str, str]]]]:
    known = position_variables(measured)
    for name, variable in position_variables(placed).items():
        if np.isnan(known[name][0]) and not np.isnan(variable[0]):
            yield name, variable


def dimensions_added(dataset: Any) -> set[str]:
    """Those that only ``add_from_profile`` has made."""
    added, measured = set[str](), set[str]()
    for variable in dataset.variables.values():
        (added if marks.ADDED in variable.ncattrs() else measured).update(variable.dimensions)
    return added - measured
