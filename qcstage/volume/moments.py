"""The names under which radars store each moment, best first."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from qcstage.volume.packing import Packing

Role = Literal["dbz", "dbz_v", "dbz_unfiltered", "zdr", "phidp", "rhohv", "snr", "sqi", "velocity", "width"]
CORRECTED_ROLES: tuple[Role, ...] = ("dbz", "zdr", "dbz_v")
QUALITY_ROLES: tuple[Role, ...] = ("phidp", "rhohv", "snr")
ECHO_ROLES = (*CORRECTED_ROLES, *QUALITY_ROLES)


@dataclass(frozen=True)
class Moment:
    title: str
    units: str
    names: str
    standard_names: str = ""
    """The first is the one that we write."""


MOMENTS: dict[Role, Moment] = {
    "dbz_unfiltered": Moment(
        "unfiltered reflectivity",
        "dBZ",
        "TH DBTH total_power unfiltered_reflectivity reflectivity_hh_clut uncorrected_reflectivity_h DBT UH UZh dBuZ"
        " DBZ_TOT",
        "radar_total_power_h",
    ),
    "dbz_v": Moment(
        "vertical reflectivity",
        "dBZ",
        "DBZV DBZVC reflectivity_v reflectivity_vv reflectivity_vertical ZV dBZv DBZ_V",
        "radar_equivalent_reflectivity_factor_v",
    ),
    "dbz": Moment(
        "reflectivity",
        "dBZ",
        "DBZH DBZ DBZHC reflectivity reflectivity_horizontal equivalent_reflectivity_factor reflectivity_h"
        " reflectivity_hh DBZ_H REF DZ ZH DBZHC_F DBZ_F CZ corrected_reflectivity",
        "equivalent_reflectivity_factor radar_equivalent_reflectivity_factor_h radar_equivalent_reflectivity_factor",
    ),
    "zdr": Moment(
        "differential reflectivity",
        "dB",
        "ZDR differential_reflectivity diff_reflectivity ZDR_F DR ZD UZDR ZDRM uncorrected_differential_reflectivity"
        " unfiltered_differential_reflectivity corrected_differential_reflectivity",
        "log_differential_reflectivity_hv radar_differential_reflectivity_hv",
    ),
    # The phase as measured comes first: a processor's own cleaning can't be checked or undone.
    "phidp": Moment(
        "differential phase",
        "degrees",
        "UPHIDP uncorrected_differential_phase PSIDP PHIDP differential_phase dp_phase_shift PHI PH PHIDP_F"
        " unfolded_differential_phase corrected_differential_phase",
        "differential_phase_hv radar_differential_phase_hv radar_total_differential_phase_hv",
    ),
    "rhohv": Moment(
        "copolar correlation",
        "1",
        "RHOHV cross_correlation_ratio cross_correlation_ratio_hv copol_correlation_coeff copol_coeff RHO RH RHOHV_F"
        " URHOHV uncorrected_cross_correlation_ratio",
        "cross_correlation_ratio_hv radar_correlation_coefficient_hv",
    ),
    "snr": Moment(
        "signal-to-noise ratio",
        "dB",
        "SNRH SNRHC SNR signal_to_noise_ratio signal_to_noise_ratio_hh signal_noise_ratio_h"
        " signal_to_noise_ratio_copolar_h",
        "signal_to_noise_ratio radar_signal_to_noise_ratio signal_noise_ratio_h",
    ),
    "sqi": Moment(
        "signal quality index",
        "1",
        "SQIH SQI normalized_coherent_power NCP norm_coherent_power",
        "normalized_coherent_power radar_normalized_coherent_power signal_quality_index_h",
    ),
    "velocity": Moment(
        "radial velocity",
        "m/s",
        "VRADH VRAD VEL velocity mean_doppler_velocity VR VE V VH VELH",
        "radial_velocity_of_scatterers_away_from_instrument radial_velocity_of_scatterers_away_from_instrument_h",
    ),
    "width": Moment(
        "spectrum width",
        "m/s",
        "WRADH WRAD WIDTH spectrum_width spectral_width SW W WH WIDTHH",
        "doppler_spectrum_width radar_doppler_spectrum_width_h",
    ),
}

KDP_STANDARD_NAME = "specific_differential_phase_hv"

UNFILTERED_V = {"TH": "TV", "DBTH": "DBTV", "total_power": "total_power_v"}
"""The vertical twin of an unfiltered Z."""

# Standard: the names of ODIM, GAMIC, IRIS and Py-ART, for the moments that have no role here.
_UNITS_BY_NAME = {
    r"(DBZ|DBT)[A-Z]*\d*(_CLEAN)?|TV|total_power_v": "dBZ",
    r"U?(ZDR|LDR|SNR|CCOR|PIA|LOG|CSP|CSR|SIGPOW)[A-Z]*\d*|UDR|clutter_filter_power_removed|.*_to_noise_ratio.*": "dB",
    r"U?F?[VW]RAD[A-Z]*|(VEL|WIDTH)C?\d*": "m/s",
    r"U?KDP\d*|specific_differential_phase": "degrees/km",
    r"U?PHI[A-Z]*\d*": "degrees",
    r"RATE|RAINRATE\d*": "mm/h",
}
_UDUNITS = {
    **dict.fromkeys(("unitless", "none", "ratio", "legend", "count", "-"), "1"),
    **dict.fromkeys(("deg", "°"), "degrees"),
    **dict.fromkeys(("deg/km", "°/km"), "degrees/km"),
    "meters_per_second": "m/s",
}

_ROLE_OF = {name.lower(): role for role, moment in MOMENTS.items() for name in moment.names.split()}


def role_of(name: str) -> Role | None:
    return _ROLE_OF.get(name.lower())


def named_as(role: Role, names: Iterable[str]) -> list[str]:
    """Those of some names that are usual for a role, the best first."""
    aliases = MOMENTS[role].names.lower().split()
    return sorted((name for name in names if name.lower() in aliases), key=lambda name: aliases.index(name.lower()))


def describe(name: str) -> dict[str, str]:
    """CF attributes for a moment of a format that has only names."""
    role = role_of(name)
    if role is None:
        is_kdp = name in ("KDP", "specific_differential_phase")
        return {"long_name": name} | ({"standard_name": KDP_STANDARD_NAME} if is_kdp else {})
    moment = MOMENTS[role]
    return {"long_name": moment.title, "standard_name": moment.standard_names.split()[0], "units": moment.units}


def cf_units(name: str, stated: str) -> str:
    """In the spelling of UDUNITS. A field whose unit is neither stated nor told by its name gets "1"."""
    if (units := _UDUNITS.get(stated.lower(), stated)) not in ("", "1"):
        return units
    if role := role_of(name):
        return MOMENTS[role].units
    return next((units for pattern, units in _UNITS_BY_NAME.items() if re.fullmatch(pattern, name)), "1")


def ignores_valid_range(name: str, attributes: Mapping[str, Any]) -> bool:
    """Py-ART writes ±180° on a phase coded 0..360, and 1 on a ρhv that exceeds it."""
    standard_name = str(attributes.get("standard_name", ""))
    return (
        role_of(name) in ("phidp", "rhohv") or "differential_phase" in standard_name or "correlation" in standard_name
    )


def decoding_packing(name: str, attributes: Mapping[str, Any], packing: Packing) -> Packing:
    if packing.dtype.kind == "f" and ignores_valid_range(name, attributes):
        return replace(packing, valid=(-np.inf, np.inf))
    return packing
