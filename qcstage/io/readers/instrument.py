"""CF/Radial's names for what is known of the instrument, and the limits within which any format is believed."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from qcstage.io.readers.coordinates import FILL_VALUES_FROM
from qcstage.science.arrays import within
from qcstage.science.bands import wavelength_cm_of
from qcstage.volume.model import Instrument

MEASURED_GEOMETRY = ("measured_first_range", "measured_gate_spacing", "measured_gate_count")
"""Per sweep, where sweeps were put on a common range axis."""

# Judgement: weather radars lie well within these limits. A number outside them is a placeholder, or in another unit.
FREQUENCY_LIMITS_HZ = (3e8, 3e11)
WAVELENGTH_LIMITS_CM = (0.3, 30)
BEAMWIDTH_LIMITS_DEG = (0.05, 10)
BANDWIDTH_LIMITS_MHZ = (0.01, 100)
GAIN_LIMITS_DB = (10, 70)
GAS_LIMITS_DB_PER_KM = (0, 0.5)
PULSE_LIMITS_US = (0.01, 500)
LOSS_LIMITS_DB = (0, 20)
_BANDWIDTH_LIMITS_HZ = (1e4, 1e9)
PLACEHOLDER = -999


def instrument_from(values_of: Callable[[str], Iterable[float]]) -> Instrument:
    """``values_of`` gives the values of a variable, or none if the file lacks it."""

    def first_number(*names: str) -> float | None:
        return next(
            (float(value) for name in names for value in values_of(name) if PLACEHOLDER < value < FILL_VALUES_FROM),
            None,
        )

    frequency = first_number("frequency", "radar_frequency") or 0.0
    frequency_hz = within(frequency, *FREQUENCY_LIMITS_HZ) or within(frequency * 1e9, *FREQUENCY_LIMITS_HZ)
    bandwidth_hz = within(
        first_number("r_calib_receiver_bandwidth", "radar_receiver_bandwidth", "radar_rx_bandwidth"),
        *_BANDWIDTH_LIMITS_HZ,
    )
    return Instrument(
        wavelength_cm=frequency_hz and wavelength_cm_of(frequency_hz),
        beamwidth_h_deg=within(first_number("radar_beam_width_h"), *BEAMWIDTH_LIMITS_DEG),
        beamwidth_v_deg=within(first_number("radar_beam_width_v"), *BEAMWIDTH_LIMITS_DEG),
        radar_constant_h_db=first_number("r_calib_radar_constant_h", "calibration_constant_hh") or None,
        radar_constant_v_db=first_number("r_calib_radar_constant_v", "calibration_constant_vv") or None,
        bandwidth_mhz=bandwidth_hz and bandwidth_hz / 1e6,
        antenna_gain_db=within(first_number("radar_antenna_gain_h", "r_calib_antenna_gain_h"), *GAIN_LIMITS_DB),
        gas_attenuation_db_per_km=within(first_number("gas_attenuation"), *GAS_LIMITS_DB_PER_KM),
        receive_loss_db=within(first_number("r_calib_solar_receive_loss"), *LOSS_LIMITS_DB),
        pulse_width_us=within(1e6 * (first_number("r_calib_pulse_width") or 0), *PULSE_LIMITS_US),
    )


def calibration_of(values_of: Callable[[str], Iterable[float]], ray: int) -> int:
    """A file may hold a calibration for each pulse width. `r_calib_index` names a ray's, or else its pulse does."""
    widths_s = np.fromiter(values_of("r_calib_pulse_width"), float)
    count = max(widths_s.size, np.fromiter(values_of("r_calib_radar_constant_h"), float).size)
    if 0 <= (index := _of_ray(values_of("r_calib_index"), ray)) < count:
        return int(index)
    off_s = np.abs(widths_s - _of_ray(values_of("pulse_width"), ray))
    return int(np.nanargmin(off_s)) if np.isfinite(off_s).any() else 0


def _of_ray(values: Iterable[float], ray: int) -> float:
    return next(islice(values, ray, None), math.nan)


def instruments_by_sweep(values_of: Callable[[str], Iterable[float]], first_rays: Sequence[int]) -> list[Instrument]:
    @cache
    def listed(name: str) -> list[float]:
        return list(values_of(name))

    @cache
    def calibrated(place: int) -> Instrument:
        return instrument_from(
            lambda name: listed(name)[place : place + 1] if name.startswith("r_calib_") else listed(name)
        )

    return [
        with_pulse(calibrated(calibration_of(listed, ray)), _of_ray(listed("pulse_width"), ray)) for ray in first_rays
    ]


def with_pulse(known: Instrument, pulse_s: float) -> Instrument:
    """With a sweep's own pulse width, if that is plausible."""
    return replace(known, pulse_width_us=within(1e6 * float(pulse_s), *PULSE_LIMITS_US) or known.pulse_width_us)
