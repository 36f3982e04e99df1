"""The coordinates and sweeps of a new CF/Radial 1.5 file, with one range axis for all its sweeps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qcstage.errors import FileError
from qcstage.io.limits import MAX_GATES_PER_FIELD, MAX_GATES_PER_RAY, MAX_GATES_PER_SWEEP, SAME_RANGE_M
from qcstage.io.netcdf import marks
from qcstage.io.readers.coordinates import FULL_CIRCLE_DEG, VERTICAL_DEG
from qcstage.io.readers.instrument import MEASURED_GEOMETRY
from qcstage.io.readers.scans import Scans, gate_centres_m
from qcstage.io.text.dates import format_time
from qcstage.io.writers.cfradial_instrument import position_variables, write_instrument
from qcstage.io.writers.variables import TEXT_LENGTH, put_numbers, put_words
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import Sweep, Volume

# Judgement: an axis that cuts the shortest gate into more pieces would make the file too large.
_FINEST_DIVISION = 25

# Judgement: a gate's edge may move by this share of the shortest gate, which no product can show.
_MOST_SHIFT_GATES = 0.02

# Judgement: float32 makes the steps of even ranges differ by less than this.
_EVEN_SPACING_M = 0.1

_CONVENTIONS = "CF/Radial instrument_parameters radar_parameters radar_calibration CF-1.8"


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


def write_header(dataset: Any, volume: Volume, scans: Scans, axis_m: FloatArray) -> None:
    sweeps, site = volume.sweeps, volume.site
    time_s = np.concatenate([sweep.time_s for sweep in sweeps])
    sizes = {"time": time_s.size, "range": axis_m.size, "sweep": len(sweeps), "string_length": TEXT_LENGTH}
    for name, size in sizes.items():
        dataset.createDimension(name, size)
    start, end = format_time(math.floor(time_s.min())), format_time(math.ceil(time_s.max()))
    required = {"title": f"Radar volume of {start}", "history": "Converted to CF/Radial by qcstage"}
    required |= dict.fromkeys(("institution", "references", "source", "comment"), "Not stated in the input")
    dataset.setncatts(
        dict(scans.attributes)
        | {name: text for name, text in required.items() if not str(scans.attributes.get(name, "")).strip()}
        | {"Conventions": _CONVENTIONS, "version": "1.5", marks.CONVERTED: "true"}
        | {"instrument_name": site.name, "time_coverage_start": start, "time_coverage_end": end}
        | {"ray_times_increase": str((np.diff(time_s) >= 0).all()).lower(), "field_names": ", ".join(volume.fields)}
    )
    put_numbers(dataset, "volume_number", np.int32(0), (), long_name="Number of the volume")
    put_words(dataset, "time_coverage_start", start, (), long_name="Time of the first ray")
    put_words(dataset, "time_coverage_end", end, (), long_name="Time of the last ray")
    for name, (value, attributes) in position_variables(site).items():
        put_numbers(dataset, name, value, (), **attributes)
    since = {"standard_name": "time", "units": f"seconds since {start}", "calendar": "standard"}
    put_numbers(dataset, "time", time_s - math.floor(time_s.min()), ("time",), long_name="Time of the ray", **since)
    for name, long_name in {
        "azimuth": "Azimuth from true north",
        "elevation": "Elevation above the horizontal",
    }.items():
        angle_deg = np.concatenate([getattr(sweep, f"{name}_deg") for sweep in sweeps]).astype(np.float32)
        named = {"standard_name": f"ray_{name}_angle", "long_name": long_name, "axis": f"radial_{name}_coordinate"}
        put_numbers(dataset, name, angle_deg, ("time",), units="degrees", **named)
    _write_range(dataset, volume, axis_m)
    _write_sweeps(dataset, volume, scans)
    write_instrument(dataset, volume, scans)


def _write_range(dataset: Any, volume: Volume, axis_m: FloatArray) -> None:
    steps_m = np.diff(axis_m) if axis_m.size > 1 else np.zeros(1)
    put_numbers(
        dataset,
        "range",
        axis_m.astype(np.float32),
        ("range",),
        units="meters",
        standard_name="projection_range_coordinate",
        long_name="Range to the middle of the gate",
        axis="radial_range_coordinate",
        spacing_is_constant=str(np.ptp(steps_m) < _EVEN_SPACING_M).lower(),
        meters_to_center_of_first_gate=axis_m[0],
        meters_between_gates=steps_m[0],
    )
    own = np.array([(sweep.range_m[0], spacing_m(sweep), sweep.shape[1]) for sweep in volume.sweeps])
    if np.ptp(own, axis=0).any():
        for name, values, units in zip(MEASURED_GEOMETRY, own.T, ("meters", "meters", "1"), strict=True):
            put_numbers(
                dataset, name, values, ("sweep",), units=units, long_name=f"{name} before the sweeps got one range axis"
            )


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
    pairs = zip(sweeps, scans.scans, strict=True)
    fixed_deg = [sweep.fixed_deg if scan.fixed_deg is None else scan.fixed_deg for sweep, scan in pairs]
    put_numbers(
        dataset, "sweep_number", np.arange(len(sweeps), dtype=np.int32), by_sweep, long_name="Number of the sweep"
    )
    put_numbers(
        dataset, "fixed_angle", np.array(fixed_deg, np.float32), by_sweep, units="degrees", long_name="Intended angle"
    )
    put_numbers(dataset, "sweep_start_ray_index", ends - counts, by_sweep, long_name="First ray of the sweep")
    put_numbers(dataset, "sweep_end_ray_index", ends - 1, by_sweep, long_name="Last ray of the sweep")
    put_words(dataset, "sweep_mode", [_mode(sweep) for sweep in sweeps], by_sweep, long_name="Kind of scan")
