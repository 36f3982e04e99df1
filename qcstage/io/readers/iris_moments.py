"""The data types of IRIS, and what their codes stand for (IRIS Programmer's Manual, chapter 4).

Fields get Py-ART's names, or else those of IRIS. A type whose scale is not known here keeps its codes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray


@dataclass(frozen=True)
class Scales:
    """What the codes of one byte are relative to."""

    wavelength_cm: float
    nyquist_m_per_s: float
    single_prf_nyquist_m_per_s: float


_Decode = Callable[[FloatArray, Scales], FloatArray]


def _linear(zero: float, step: float, *, last: float = np.inf) -> _Decode:
    """Code 0 means no data, and those above ``last`` that the place was not scanned."""
    return lambda code, _: np.where((code > 0) & (code <= last), (code - zero) * step, np.nan)


def _correlation(code: FloatArray, scales: Scales) -> FloatArray:
    return np.sqrt(_linear(1, 1 / 253, last=254)(code, scales))


def _velocity(code: FloatArray, scales: Scales) -> FloatArray:
    return _linear(128, scales.nyquist_m_per_s / 127)(code, scales)


def _width(code: FloatArray, scales: Scales) -> FloatArray:
    return _linear(0, scales.single_prf_nyquist_m_per_s / 256)(code, scales)


def _kdp(code: FloatArray, scales: Scales) -> FloatArray:
    signed = _linear(128, 1, last=254)(code, scales)
    return np.asarray(np.sign(signed) * 0.25 * 600 ** ((np.abs(signed) - 1) / 126) / scales.wavelength_cm)


def _rain_rate(code: FloatArray, scales: Scales) -> FloatArray:
    """Four bits are an exponent, and twelve a mantissa."""
    exponent, mantissa = np.divmod(code, 4096)
    whole = np.where(exponent > 0, (mantissa + 4096) * 2 ** (exponent - 1), mantissa)
    return _linear(1, 1e-4)(np.where(code < 65535, whole, 0), scales)


def _as_it_is(code: FloatArray, _scales: Scales) -> FloatArray:
    return code


# Standard: each decoding, with the numbers and the names of the data types that it serves.
_DECODINGS: tuple[tuple[_Decode, dict[int, str]], ...] = (
    (
        _linear(64, 1 / 2),
        {1: "DBT", 2: "DBZ", 7: "DBZC", 61: "DBTV8", 63: "DBZV8", 65: "SNR8", 71: "DBTE8", 73: "DBZE8"}
        | {77: "LOG8", 79: "CSP8"},
    ),
    (
        _linear(32768, 1 / 100),
        {8: "DBT2", 9: "DBZ2", 10: "VEL2", 12: "ZDR2", 15: "KDP2", 21: "DBZC2", 22: "VELC2", 26: "LDRH2", 28: "LDRV2"}
        | {58: "ZDRC2", 62: "DBTV16", 64: "DBZV16", 66: "SNR16", 72: "DBTE16", 74: "DBZE16", 78: "LOG16", 80: "CSP16"},
    ),
    (_correlation, {18: "SQI", 19: "RHOHV", 46: "RHOH", 48: "RHOV", 75: "PMI8"}),
    (_linear(1, 1 / 65533), {20: "RHOHV2", 23: "SQI2", 47: "RHOH2", 49: "RHOV2", 76: "PMI16"}),
    (_linear(128, 1 / 16), {5: "ZDR", 57: "ZDRC"}),
    (_linear(1, 180 / 254, last=254), {16: "PHIDP", 50: "PHIH", 52: "PHIV"}),
    (_linear(1, 360 / 65534), {24: "PHIDP2", 51: "PHIH2", 53: "PHIV2"}),
    (_velocity, {3: "VEL"}),
    (_linear(128, 75 / 127, last=254), {17: "VELC"}),
    (_width, {4: "WIDTH"}),
    (_linear(0, 1 / 100), {11: "WIDTH2"}),
    (_kdp, {14: "KDP"}),
    (_linear(226, 1 / 5, last=254), {25: "LDRH", 27: "LDRV"}),
    (_rain_rate, {13: "RAINRATE2"}),
    (_linear(0, 1, last=254), {55: "HCLASS"}),
    (
        _as_it_is,
        {32: "HEIGHT", 33: "VIL2", 34: "RAW", 35: "SHEAR", 36: "DIVERGE2", 37: "FLIQUID2", 38: "USER", 39: "OTHER"}
        | {40: "DEFORM2", 41: "VVEL2", 42: "HVEL2", 43: "HDIR2", 44: "AXDIL2", 45: "TIME2", 54: "USER2", 56: "HCLASS2"}
        | {59: "TEMPERATURE16", 60: "VIR16", 67: "ALBEDO8", 68: "ALBEDO16", 69: "VILD16", 70: "TURB16"},
    ),
)
_TYPES = {number: (name, decode) for decode, names in _DECODINGS for number, name in names.items()}

# By the name in IRIS without its size: the field's name, units and standard name.
_VELOCITY = "radial_velocity_of_scatterers_away_from_instrument"
_FIELDS = {
    "DBT": ("total_power", "dBZ", "equivalent_reflectivity_factor"),
    "DBZ": ("reflectivity", "dBZ", "equivalent_reflectivity_factor"),
    "DBZC": ("corrected_reflectivity", "dBZ", "corrected_equivalent_reflectivity_factor"),
    "VEL": ("velocity", "meters_per_second", _VELOCITY),
    "VELC": ("corrected_velocity", "meters_per_second", f"corrected_{_VELOCITY}"),
    "WIDTH": ("spectrum_width", "meters_per_second", "doppler_spectrum_width"),
    "ZDR": ("differential_reflectivity", "dB", "log_differential_reflectivity_hv"),
    "ZDRC": ("corrected_differential_reflectivity", "dB", "corrected_log_differential_reflectivity_hv"),
    "KDP": ("specific_differential_phase", "degrees/km", "specific_differential_phase_hv"),
    "PHIDP": ("differential_phase", "degrees", "differential_phase_hv"),
    "RHOHV": ("cross_correlation_ratio", "ratio", "cross_correlation_ratio_hv"),
    "SQI": ("normalized_coherent_power", "ratio", "normalized_coherent_power"),
    "SNR": ("signal_to_noise_ratio", "dB", "signal_to_noise_ratio"),
    "LDRH": ("linear_depolarization_ratio_h", "dB", "log_linear_depolarization_ratio_h"),
    "LDRV": ("linear_depolarization_ratio_v", "dB", "log_linear_depolarization_ratio_v"),
    "RAINRATE": ("radar_estimated_rain_rate", "mm/hr", "radar_estimated_rain_rate"),
    "HCLASS": ("radar_echo_classification", "legend", "radar_echo_classification"),
}


def _type_of(number: int) -> tuple[str, _Decode]:
    return _TYPES.get(number, (f"UNKNOWN_{number}", _as_it_is))


def fields_of(numbers: list[int]) -> dict[int, tuple[str, dict[str, str]]]:
    """Each data type's name and attributes. Of two with one name, the later keeps that of IRIS."""
    fields: dict[int, tuple[str, dict[str, str]]] = {}
    for number in numbers:
        native = _type_of(number)[0]
        name, units, standard_name = _FIELDS.get(native.rstrip("1268"), (None, "", ""))
        if name is None or any(name == taken for taken, _ in fields.values()):
            fields[number] = native, {"long_name": native}
        else:
            long_name = name.replace("_", " ").capitalize()
            fields[number] = name, {"long_name": long_name, "standard_name": standard_name, "units": units}
    return fields


def values_by_code(number: int, bits: int, scales: Scales) -> FloatArray:
    """NaN where a code stands for no value."""
    with np.errstate(all="ignore"):
        return _type_of(number)[1](np.arange(2.0**bits), scales).astype(np.float32)
