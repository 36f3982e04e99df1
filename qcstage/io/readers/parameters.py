"""How a sweep was scanned, such as its Nyquist velocity. qcstage only hands these on to the next program."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MAX_RAYS
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import is_numeric, numbers_in
from qcstage.io.readers.coordinates import FILL_VALUES_FROM
from qcstage.io.readers.instrument import MEASURED_GEOMETRY, PLACEHOLDER, calibration_of
from qcstage.io.text.plain import name_in

Parameters = Mapping[str, Any]
"""Of one sweep: a number, a number for each ray, a word, or None. They have CF/Radial's names where it has one."""


class Parameter(NamedTuple):
    dimension: str | None
    units: str | None
    """None for a word."""
    long_name: str
    group: str | None = "instrument_parameters"


# Standard: CfRadial's variables. LROSE and Py-ART leave "radar_" out of the powers' names.
STANDARD = {
    "nyquist_velocity": Parameter("time", "m s-1", "Nyquist velocity"),
    "unambiguous_range": Parameter("time", "meters", "Unambiguous range"),
    "prt": Parameter("time", "seconds", "Pulse repetition time"),
    "prt_ratio": Parameter("time", "1", "Ratio of the two pulse repetition times"),
    "pulse_width": Parameter("time", "seconds", "Pulse width"),
    "n_samples": Parameter("time", "1", "Number of pulses in a ray"),
    "scan_rate": Parameter("time", "degrees/s", "Speed of the antenna", None),
    "antenna_transition": Parameter("time", "1", "Whether the antenna is between two sweeps", None),
    "target_scan_rate": Parameter("sweep", "degrees/s", "Intended speed of the antenna", None),
    "prt_mode": Parameter("sweep", None, "Pulsing mode"),
    "polarization_mode": Parameter("sweep", None, "Polarization mode"),
    "follow_mode": Parameter("sweep", None, "What the antenna follows"),
    "ray_angle_res": Parameter("sweep", "degrees", "Angle between rays", None),
    "rays_are_indexed": Parameter("sweep", None, "Whether the rays lie at fixed angles", None),
    "platform_type": Parameter(None, None, "Kind of platform", None),
    "instrument_type": Parameter(None, None, "Kind of instrument", None),
    "primary_axis": Parameter(None, None, "Axis of the antenna's turn", None),
    **{
        name: Parameter("time", "degrees", f"{name.capitalize()} angle of a moving radar", None)
        for name in ("heading", "roll", "pitch", "drift", "rotation", "tilt")
    },
    "altitude_agl": Parameter(None, "meters", "Height of the antenna above the ground", None),
    "radar_antenna_gain_v": Parameter(None, "dB", "Antenna gain, V channel", "radar_parameters"),
    **{
        f"{prefix}measured_transmit_power_{channel}": Parameter(
            "time", "dBm", f"Transmitted power, {channel.upper()} channel", "radar_parameters"
        )
        for prefix in ("radar_", "")
        for channel in "hv"
    },
}

# A new file has these from its sweeps, its site and its `Instrument`.
_WRITTEN_ANEW = frozenset(
    {"time", "range", "azimuth", "elevation", "latitude", "longitude", "altitude", "volume_number", "sweep_mode"}
    | {"sweep_number", "sweep_start_ray_index", "sweep_end_ray_index", "time_coverage_start", "time_coverage_end"}
    | {"time_reference", "base_time", "time_offset", "grid_mapping", "r_calib_index", *MEASURED_GEOMETRY}
    | {"frequency", "radar_beam_width_h", "radar_beam_width_v", "radar_antenna_gain_h", "gas_attenuation"}
    | {"radar_receiver_bandwidth", "sweep_fixed_angle", marks.UNMEASURED}
    | {"ray_n_gates", "ray_start_index", "ray_start_range", "ray_gate_spacing"}
)

# Standard: the units of time that some writers use in place of seconds.
_SECONDS = {"ms": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "microseconds": 1e-6}

Variables = Mapping[str, Any]
"""A volume's arrays of numbers or of words, without its fields."""


def parameters_of(variables: Variables, rays: slice) -> dict[str, Any]:
    """One sweep's share of a CF/Radial volume's variables. Their length tells what they lie along."""
    starts, n_rays = variables.get("sweep_start_ray_index", np.zeros(1)), variables["azimuth"].size
    sweep = int(np.nan_to_num(np.abs(starts - rays.start), nan=np.inf).argmin())
    calibration, found = calibration_of(lambda name: variables.get(name, ()), rays.start), {}
    for name, values in variables.items():
        place = calibration if name.startswith("r_calib_") else sweep
        if name in _WRITTEN_ANEW:
            continue
        by_ray = STANDARD[name].dimension == "time" if name in STANDARD else values.size != starts.size
        if by_ray and values.size == n_rays and values.dtype.kind == "f":
            found[name] = _known(values[rays])
        elif values.size == 1:
            found[name] = _known(values[0])
        elif place < values.size and (values.size == starts.size or name.startswith("r_calib_")):
            found[name] = _known(values[place])
    return {name: value for name, value in found.items() if value is not None and _fits(name, value)}


def _known(values: Any) -> Any:
    if values.dtype.kind == "U":
        return str(values).strip("\0 ") or None
    values = np.where((values > PLACEHOLDER) & (values < FILL_VALUES_FROM), values, np.nan)
    return None if np.isnan(values).all() else values if values.ndim else float(values)


def _fits(name: str, value: Any) -> bool:
    return name not in STANDARD or isinstance(value, str) == (STANDARD[name].units is None)


def pulsing(high_prf_hz: float | None, low_prf_hz: float | None = None) -> dict[str, Any]:
    """The parameters that follow from one or two pulse repetition frequencies."""
    if not high_prf_hz or high_prf_hz < 0:
        return {}
    if not low_prf_hz or low_prf_hz < 0:
        return {"prt": 1 / high_prf_hz}
    low_prf_hz, high_prf_hz = sorted((low_prf_hz, high_prf_hz))
    mode = "fixed" if low_prf_hz == high_prf_hz else "dual"
    return {"prt": 1 / high_prf_hz, "prt_ratio": low_prf_hz / high_prf_hz, "prt_mode": mode}


def words_or_numbers(values: Any) -> Any:
    """A variable's values for ``Variables``. Rows of letters become words."""
    values = np.ma.asarray(values)
    if values.dtype.kind in "iuf":
        return values.astype(float).filled(np.nan).ravel()
    if values.dtype == "S1":
        rows = values.filled(b"").reshape(-1, values.shape[-1] if values.ndim else 1)
        values = np.ma.asarray([row.tobytes().partition(b"\0")[0] for row in rows], object)
    return np.array([name_in(word) if isinstance(word, bytes) else str(word) for word in values.data.flat], str)


def variables_in(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a NetCDF file or group that may hold a parameter: a number or a word, or a row of them."""
    found = {}
    with HDF_LOCK:
        for name, variable in variables.items():
            if variable.ndim > 1 + (variable.dtype == "S1") or not 0 < variable.size <= MAX_RAYS:
                continue
            if is_numeric(variable):
                unit = str(getattr(variable, "units", "")) if name in ("prt", "pulse_width") else ""
                found[name] = numbers_in(variable).ravel() * _SECONDS.get(unit, 1)
            elif variable.dtype in ("S1", str):
                found[name] = words_or_numbers(variable[...])
    return found
