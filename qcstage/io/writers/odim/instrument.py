"""What the input and the profile say of the radar, as ODIM's `how` attributes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qcstage.io.netcdf.marks import ABSENT, CONVERTED
from qcstage.io.readers.hdf5 import INPUT, Attributes, numbered
from qcstage.io.readers.odim import HOW_NAMES, POLARIZATION_MODES, has_si_units, in_si_units
from qcstage.io.readers.parameters import STANDARD, Parameters
from qcstage.io.readers.scans import Converted
from qcstage.io.writers.odim.groups import put, remove
from qcstage.io.writers.products import CorrectedVolume
from qcstage.science.arrays import within
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.facts import KM_CONSTANT_DB
from qcstage.volume.model import Instrument

_POSITION = ("lat", "lon", "height")

# Design: an HDF5 attribute holds 64 kB at most.
_MOST_TEXT_BYTES = 65_000

# Readers may prefer these to the names that we write.
_OTHER_NAMES = {"frequency": "wavelength", "wavelength": "frequency", "beamwH": "beamwidth"}


def put_how(parent: Any, how: Mapping[str, Any], version: str) -> None:
    """``how`` is in the units of version 2.3, and may name an attribute of a subgroup by its path."""
    for path, value in (in_si_units(how) if version == "2.4" else how).items():
        is_too_long = isinstance(value, str) and len(value.encode()) > _MOST_TEXT_BYTES
        if value is not None and not path.startswith("_") and not is_too_long:
            group, _, name = f"how/{path}".rpartition("/")
            put(parent, group, {name: value})


def of_instrument(known: Instrument, stated: Mapping[str, Any], version: str) -> dict[str, Any]:
    """An input in ODIM has ``stated`` these itself, and its losses must not count twice."""
    wavelength_cm = known.wavelength_cm
    band = (
        {"frequency": wavelength_cm and 100 * SPEED_OF_LIGHT_M_PER_S / wavelength_cm}
        if version == "2.4"
        else {"wavelength": wavelength_cm}
    )
    if stated:
        return band
    return band | {
        "beamwH": known.beamwidth_h_deg,
        "beamwV": known.beamwidth_v_deg,
        "radconstH": known.radar_constant_h_db,
        "radconstV": known.radar_constant_v_db,
        "RXbandwidth": known.bandwidth_mhz,
        "RXlossH": known.receive_loss_db,
        "antgainH": known.antenna_gain_db,
        "gasattn": known.gas_attenuation_db_per_km and 2 * known.gas_attenuation_db_per_km,
        "pulsewidth": known.pulse_width_us,
    }


def of_parameters(parameters: Parameters) -> dict[str, Any]:
    """Under ODIM's names. What has none there, or varies from ray to ray, is also written under its own name."""
    known = {name: value for name, value in parameters.items() if value is not None and name != "altitude"}
    usual = {name: np.nanmedian(value) for name, value in known.items() if not isinstance(value, str)}
    how: dict[str, Any] = {own: usual[name] for name, own in HOW_NAMES.items() if name in usual}
    if "Vsamples" in how:
        how["Vsamples"] = int(how["Vsamples"])
    if (prt_s := usual.get("prt", 0)) > 0:
        how["highprf"] = 1 / prt_s
        if (ratio := usual.get("prt_ratio", 0)) > 0:
            how["lowprf"] = min(ratio, 1 / ratio) / prt_s
    how["polmode"] = {word: own for own, word in POLARIZATION_MODES.items()}.get(str(known.get("polarization_mode")))
    for name, value in known.items():
        # Other names could be those that ODIM gives to something else, such as `wavelength` or `rscale`.
        own = name if name in STANDARD or name.startswith(("r_calib_", "gamic_", "odim_")) else f"cfradial_{name}"
        if np.ndim(value) and (value != value[0]).any():
            how[own] = value
        elif name not in (*HOW_NAMES, "prt", "pulse_width"):
            how[own] = usual[name] if np.ndim(value) else value
    return how


def add_from_profile(file: Any, source: Converted, corrected: CorrectedVolume) -> None:
    """``remove_from_profile`` takes all of this out again."""
    measured, is_new = source.volume.instrument, CONVERTED in Attributes.of(file, "how")
    if is_new and not within(measured.radar_constant_h_db, *KM_CONSTANT_DB):
        # The input's constants follow another convention than ODIM's, which is also the profile's.
        measured = replace(measured, radar_constant_h_db=None, radar_constant_v_db=None)
    given = corrected.given_for(measured, overrides=is_new)
    is_si = has_si_units(Attributes.of(file, "what").over(Attributes.of(file)))
    how = {
        name: value for name, value in of_instrument(given, {}, "2.4" if is_si else "2.3").items() if value is not None
    }
    how = in_si_units(how) if is_si else how
    others = of_instrument(given, {}, "2.3" if is_si else "2.4") | {"beamwidth": given.beamwidth_h_deg}
    for group in (file, *numbered(file, "dataset")):
        present = Attributes.of(group, "how")
        changes = {name: value for name, value in how.items() if group is file or name in present}
        changes |= {other: others[other] for name, other in _OTHER_NAMES.items() if name in how and other in present}
        _replace(group, "how", changes)
    if source.odim_path:
        own, placed = (
            (site.latitude_deg, site.longitude_deg, site.altitude_m)
            for site in (source.volume.site, corrected.given_site)
        )
        rows = zip(_POSITION, own, placed, strict=True)
        _replace(file, "where", {name: new for name, old, new in rows if math.isnan(old) and not math.isnan(new)})


def _replace(group: Any, child: str, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        put(group, "how", {INPUT + name: ABSENT})
        if name in Attributes.of(group, child):
            group["how"].attrs[INPUT + name] = group[child].attrs[name]
        put(group, child, {name: value})


def remove_from_profile(file: Any) -> None:
    for group in (file, *numbered(file, "dataset")):
        saved = {name: value for name, value in Attributes.of(group, "how").items() if name.startswith(INPUT)}
        for key, value in saved.items():
            name = key.removeprefix(INPUT)
            child = "where" if name in _POSITION else "how"
            if str(value) == ABSENT:
                remove(group, child, [name])
            else:
                group[child].attrs[name] = group["how"].attrs[key]
        remove(group, "how", list(saved))
