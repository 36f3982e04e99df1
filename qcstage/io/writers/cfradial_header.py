"""The coordinates and metadata of a new CF/Radial 1.4 file, with one range axis for all its sweeps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qcstage.errors import FileError
from qcstage.io.limits import MAX_GATES_PER_FIELD, MAX_GATES_PER_RAY, MAX_GATES_PER_SWEEP, SAME_RANGE_M
from qcstage.io.readers.coordinates import FULL_CIRCLE_DEG, VERTICAL_DEG
from qcstage.io.readers.instrument import MEASURED_GEOMETRY
from qcstage.io.readers.scans import Scans, gate_centres_m
from qcstage.io.text.dates import format_time
from qcstage.io.writers.variables import define
from qcstage.science.arrays import FloatArray
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument, Sweep, Volume

# Judgement: an axis that cuts the shortest gate into more pieces would make the file too large.
_FINEST_DIVISION = 25

# Judgement: a gate's edge may move by this share of the shortest gate, which no product can show.
_MOST_SHIFT_GATES = 0.02

# Design: this holds a time and any of CF/Radial's sweep modes.
_TEXT_LENGTH = 32

# Judgement: float32 makes the steps of even ranges differ by less than this.
_EVEN_SPACING_M = 0.1


def common_axis_m(sweeps: Sequence[Sweep], label: str) -> FloatArray:
    """The coarsest axis on which every gate of every sweep is a whole number of gates."""
    longest_m = max((sweep.range_m for sweep in sweeps), key=len)
    if all(np.allclose(sweep.range_m, longest_m[: sweep.shape[1]], rtol=0, atol=SAME_RANGE_M) for sweep in sweeps):
        return longest_m
    spacings_m = np.array([spacing_m(sweep) for sweep in sweeps])
    near_m = np.array([sweep.range_m[0] for sweep in sweeps]) - spacings_m / 2
    counts = np.array([sweep.shape[1] for sweep in sweeps])
    rays = [sweep.shape[0] for sweep in sweeps]
    most_gates = min(MAX_GATES_PER_RAY, MAX_GATES_PER_SWEEP // max(rays), MAX_GATES_PER_FIELD // sum(rays))
    for division in range(1, _FINEST_DIVISION + 1):
        step_m = spacings_m.min() / division
        lead_m = near_m - near_m.min()
        moved_m = np.abs(lead_m - step_m * np.rint(lead_m / step_m))
        moved_m += counts * np.abs(spacings_m - step_m * np.rint(spacings_m / step_m))
        n_gates = round((lead_m + counts * spacings_m).max() / step_m)
        if moved_m.max() <= _MOST_SHIFT_GATES * spacings_m.min() and n_gates <= most_gates:
            return gate_centres_m(near_m.min(), step_m, n_gates)
    kinds = {
        (near, spacing): f"sweep {number} has {spacing:g} m gates from {near:g} m"
        for number, (near, spacing) in reversed(list(enumerate(zip(near_m, spacings_m, strict=True))))
    }
    raise FileError(
        f"{label}: no one range axis holds these sweeps without loss: {', '.join(sorted(kinds.values()))}; "
        "split the file by sweep, and correct each part"
    )


def spacing_m(sweep: Sweep) -> float:
    return float(np.ptp(sweep.range_m)) / (sweep.shape[1] - 1) if sweep.shape[1] > 1 else 1000 * sweep.spacing_km


_OWN_CALIBRATIONS = ("solar_receive_loss", "receiver_bandwidth")
_PER_RAY_UNITS = {
    "nyquist_velocity": "meters_per_second",
    "prt": "seconds",
    "pulse_width": "seconds",
    "unambiguous_range": "meters",
}
_REQUIRED_TEXT = ("title", "institution", "references", "source", "comment")


def write_header(dataset: Any, volume: Volume, scans: Scans, axis_m: FloatArray) -> None:
    sweeps, site = volume.sweeps, volume.site
    time_s = np.concatenate([sweep.time_s for sweep in sweeps])
    for name, size in {
        "time": time_s.size,
        "range": axis_m.size,
        "sweep": len(sweeps),
        "string_length": _TEXT_LENGTH,
    }.items():
        dataset.createDimension(name, size)
    start, end = format_time(math.floor(time_s.min())), format_time(math.ceil(time_s.max()))
    dataset.setncatts(
        dict.fromkeys(_REQUIRED_TEXT, "")
        | dict(scans.attributes)
        | {"Conventions": "CF/Radial instrument_parameters radar_parameters radar_calibration", "version": "1.4"}
        | {"instrument_name": site.name, "time_coverage_start": start, "time_coverage_end": end}
        | {"ray_times_increase": str((np.diff(time_s) >= 0).all()).lower(), "field_names": ", ".join(volume.fields)}
    )
    _number(dataset, "volume_number", np.int32(0), ())
    _text(dataset, "time_coverage_start", start, ())
    _text(dataset, "time_coverage_end", end, ())
    _number(dataset, "latitude", site.latitude_deg, (), units="degrees_north")
    _number(dataset, "longitude", site.longitude_deg, (), units="degrees_east")
    _number(dataset, "altitude", site.altitude_m, (), units="meters", positive="up")
    since = {"standard_name": "time", "units": f"seconds since {start}", "calendar": "gregorian"}
    _number(dataset, "time", time_s - math.floor(time_s.min()), ("time",), **since)
    for name in ("azimuth", "elevation"):
        angle_deg = np.concatenate([getattr(sweep, f"{name}_deg") for sweep in sweeps]).astype(np.float32)
        _number(dataset, name, angle_deg, ("time",), units="degrees", standard_name=f"ray_{name}_angle")
    _write_range(dataset, volume, axis_m)
    _write_sweeps(dataset, volume, scans)
    _write_instrument(dataset, volume.instrument)
    _write_calibrations(dataset, volume)


def _number(dataset: Any, name: str, values: Any, dimensions: tuple[str, ...], **attributes: Any) -> None:
    define(dataset, name, np.asarray(values).dtype, dimensions, attributes)[...] = values


def _text(dataset: Any, name: str, words: str | list[str], dimensions: tuple[str, ...]) -> None:
    letters = np.array(words, f"S{_TEXT_LENGTH}")[..., None].view("S1")
    define(dataset, name, "S1", (*dimensions, "string_length"), {})[...] = letters


def _write_range(dataset: Any, volume: Volume, axis_m: FloatArray) -> None:
    steps_m = np.diff(axis_m) if axis_m.size > 1 else np.zeros(1)
    _number(
        dataset,
        "range",
        axis_m.astype(np.float32),
        ("range",),
        units="meters",
        standard_name="projection_range_coordinate",
        spacing_is_constant=str(np.ptp(steps_m) < _EVEN_SPACING_M).lower(),
        meters_to_center_of_first_gate=axis_m[0],
        meters_between_gates=steps_m[0],
    )
    own = np.array([(sweep.range_m[0], spacing_m(sweep), sweep.shape[1]) for sweep in volume.sweeps])
    if np.ptp(own, axis=0).any():
        for name, values, units in zip(MEASURED_GEOMETRY, own.T, ("meters", "meters", "1"), strict=True):
            _number(dataset, name, values, ("sweep",), units=units, comment="Before sweeps were put on one range axis")


def _mode(sweep: Sweep) -> str:
    if sweep.is_rhi:
        return "rhi"
    if sweep.median_elevation_deg >= VERTICAL_DEG:
        return "vertical_pointing"
    return "azimuth_surveillance" if sweep.shape[0] * sweep.ray_step_deg > FULL_CIRCLE_DEG else "sector"


def _write_sweeps(dataset: Any, volume: Volume, scans: Scans) -> None:
    sweeps, by_sweep = volume.sweeps, ("sweep",)
    counts = np.array([sweep.shape[0] for sweep in sweeps], np.int32)
    ends = np.cumsum(counts, dtype=np.int32)
    fixed_deg = [
        np.median(sweep.azimuth_deg if sweep.is_rhi else sweep.elevation_deg)
        if scan.fixed_deg is None
        else scan.fixed_deg
        for sweep, scan in zip(sweeps, scans.scans, strict=True)
    ]
    _number(dataset, "sweep_number", np.arange(len(sweeps), dtype=np.int32), by_sweep)
    _number(dataset, "fixed_angle", np.array(fixed_deg, np.float32), by_sweep, units="degrees")
    _number(dataset, "sweep_start_ray_index", ends - counts, by_sweep)
    _number(dataset, "sweep_end_ray_index", ends - 1, by_sweep)
    _text(dataset, "sweep_mode", [_mode(sweep) for sweep in sweeps], by_sweep)
    pulses_s = [width_us and 1e-6 * width_us for width_us in (sweep.instrument.pulse_width_us for sweep in sweeps)]
    for name, units in _PER_RAY_UNITS.items():
        given = pulses_s if name == "pulse_width" else [scan.per_ray.get(name) for scan in scans.scans]
        if any(value is not None for value in given):
            parts = [
                np.broadcast_to(np.nan if value is None else value, n) for value, n in zip(given, counts, strict=True)
            ]
            values = np.concatenate(parts).clip(-1e30, 1e30).astype(np.float32)
            _number(
                dataset,
                name,
                values,
                ("time",),
                units=units,
                meta_group="instrument_parameters",
                _FillValue=np.float32(np.nan),
            )


def _write_instrument(dataset: Any, known: Instrument) -> None:
    frequency_hz = known.wavelength_cm and 100 * SPEED_OF_LIGHT_M_PER_S / known.wavelength_cm
    parameters = (
        ("frequency", frequency_hz, "frequency", "s-1", "instrument_parameters"),
        ("radar_beam_width_h", known.beamwidth_h_deg, None, "degrees", "radar_parameters"),
        ("radar_beam_width_v", known.beamwidth_v_deg, None, "degrees", "radar_parameters"),
        ("radar_antenna_gain_h", known.antenna_gain_db, None, "dB", "radar_parameters"),
        (
            "radar_receiver_bandwidth",
            known.bandwidth_mhz and known.bandwidth_mhz * 1e6,
            None,
            "s-1",
            "radar_parameters",
        ),
        ("gas_attenuation", known.gas_attenuation_db_per_km, None, "dB/km one way", "radar_parameters"),
    )
    for name, value, dimension, units, group in parameters:
        if value is not None:
            if dimension and dimension not in dataset.dimensions:
                dataset.createDimension(dimension, 1)
            _number(dataset, name, float(value), (dimension,) if dimension else (), units=units, meta_group=group)


def _write_calibrations(dataset: Any, volume: Volume) -> None:
    """One for each pulse width.

    xradar fails on an `r_calib` that is longer than one, or holds a name that is not in the standard. Such variables
    lie along `pulse_mode` instead.
    """
    own = [sweep.instrument for sweep in volume.sweeps]
    rows = [
        (
            instrument.radar_constant_h_db,
            instrument.radar_constant_v_db,
            instrument.receive_loss_db,
            instrument.bandwidth_mhz,
            instrument.pulse_width_us,
        )
        for instrument in own
    ]
    distinct = list(dict.fromkeys(rows))
    table = np.array(distinct, float) * [1, 1, 1, 1e6, 1e-6]
    if np.isnan(table[:, :3]).all():
        return
    names = ("radar_constant_h", "radar_constant_v", "solar_receive_loss", "receiver_bandwidth", "pulse_width")
    for name, units, values in zip(names, ("dB", "dB", "dB", "s-1", "seconds"), table.T, strict=True):
        if np.isfinite(values).any():
            axis = "r_calib" if len(distinct) == 1 and name not in _OWN_CALIBRATIONS else "pulse_mode"
            if axis not in dataset.dimensions:
                dataset.createDimension(axis, len(distinct))
            _number(dataset, f"r_calib_{name}", values, (axis,), units=units, meta_group="radar_calibration")
    if len(distinct) > 1:
        index = np.repeat([distinct.index(row) for row in rows], [sweep.shape[0] for sweep in volume.sweeps])
        _number(dataset, "r_calib_index", index.astype(np.int16), ("time",), meta_group="radar_calibration")
