"""CF/Radial's names for what is known of the instrument."""

from collections.abc import Callable, Iterable

from qcstage.science.arrays import within
from qcstage.science.bands import wavelength_cm_of
from qcstage.volume.model import Instrument

MEASURED_GEOMETRY = ("measured_first_range", "measured_gate_spacing", "measured_gate_count")
"""Per sweep, where sweeps were put on a common range axis."""


def instrument_from(values_of: Callable[[str], Iterable[float]]) -> Instrument:
    """``values_of`` gives the values of a variable, or none if the file lacks it."""

    def first_number(*names: str) -> float | None:
        return next((float(value) for name in names for value in values_of(name) if -999 < value < 1e12), None)

    frequency = first_number("frequency", "radar_frequency") or 0.0
    frequency_hz = within(frequency, 3e8, 3e11) or within(frequency * 1e9, 3e8, 3e11)
    bandwidth_hz = within(first_number("radar_receiver_bandwidth", "radar_rx_bandwidth"), 1e4, 1e9)
    return Instrument(
        wavelength_cm=frequency_hz and wavelength_cm_of(frequency_hz),
        beamwidth_h_deg=within(first_number("radar_beam_width_h"), 0.05, 10),
        beamwidth_v_deg=within(first_number("radar_beam_width_v"), 0.05, 10),
        radar_constant_h_db=first_number("r_calib_radar_constant_h", "calibration_constant_hh") or None,
        radar_constant_v_db=first_number("r_calib_radar_constant_v", "calibration_constant_vv") or None,
        bandwidth_mhz=bandwidth_hz and bandwidth_hz / 1e6,
        antenna_gain_db=within(first_number("radar_antenna_gain_h", "r_calib_antenna_gain_h"), 10, 70),
        gas_attenuation_db_per_km=within(first_number("gas_attenuation"), 0, 0.5),
    )
