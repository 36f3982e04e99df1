"""OPERA's ODIM_H5, versions 2.0 to 2.4: polar volumes and scans."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import h5py
import numpy as np

from qcstage.io.limits import MalformedError
from qcstage.io.netcdf import marks
from qcstage.io.readers import coordinates
from qcstage.io.readers.hdf5 import Attributes, checked_gates, load, middle_deg, numbered, safe_name, stored_type
from qcstage.io.readers.instrument import (
    BANDWIDTH_LIMITS_MHZ,
    BEAMWIDTH_LIMITS_DEG,
    FREQUENCY_LIMITS_HZ,
    GAIN_LIMITS_DB,
    GAS_LIMITS_DB_PER_KM,
    LOSS_LIMITS_DB,
    PULSE_LIMITS_US,
    WAVELENGTH_LIMITS_CM,
)
from qcstage.io.readers.parameters import STANDARD, Parameters, pulsing
from qcstage.io.readers.scans import Scan, Scans, Stored, gate_centres_m
from qcstage.io.text.dates import parse_time_s
from qcstage.science.arrays import FloatArray, within
from qcstage.science.bands import wavelength_cm_of
from qcstage.science.sun.power import radar_constant_db
from qcstage.volume.model import Instrument
from qcstage.volume.moments import describe, role_of
from qcstage.volume.packing import Packing

# Standard: these factors lead from the units of ODIM 2.3 to those of 2.4.
_TO_SI = {"pulsewidth": 1e-6, "RXbandwidth": 1e6, "gasattn": 1e-3, "minrange": 1e3, "maxrange": 1e3, "radhoriz": 1e3}

# In kW before version 2.4, and in dBm since.
_POWERS = ("nomTXpower", "TXpower", "peakpwr", "avgpwr")
CHANGED_UNITS = (*_TO_SI, *_POWERS)

# Judgement: no radar's first gate is this far out, so a larger rstart is in metres whatever the version says.
_FARTHEST_START_KM = 30.0

# Judgement: writers mix up the units of 2.3 and 2.4. A number beyond these limits can only be in the older ones.
_NEAREST_START_M = 5
_MOST_GAS_DB_PER_M = 1e-3
_LONGEST_PULSE_S = 1e-3
_MOST_POWER_DBM = 100

# Judgement: no ray and no sweep lasts so long, so a later end is a placeholder.
_LONGEST_RAY_S, _LONGEST_SWEEP_S = 600, 3600

# Judgement: our writer rounds rstart to a millimetre, so ends that lie farther off were moved by another program.
_SAME_END_M = 0.01


def how_of(parent: Any, in_si_units: bool) -> dict[str, Any]:
    """In the units of version 2.3. An attribute of a subgroup is named with its path, as in `radar_system/name`."""
    if "how" not in parent:
        return {}
    how = dict(Attributes.of(parent, "how").as_in_input())
    for name, child in parent["how"].items():
        if isinstance(child, h5py.Group):
            how |= {f"{name}/{key}": value for key, value in Attributes.of(child).items()}
    how = {name: value for name, value in how.items() if not name.startswith("qcstage")}
    return _converted(how, -1) if in_si_units else how


def in_si_units(how: Mapping[str, Any]) -> dict[str, Any]:
    return _converted(how, 1)


def _converted(how: Mapping[str, Any], direction: int) -> dict[str, Any]:
    converted = dict(how)
    for name, value in how.items():
        if np.asarray(value).dtype.kind not in "iuf":
            continue
        if name in _TO_SI:
            converted[name] = value * _TO_SI[name] ** direction
        elif name in _POWERS and direction < 0:
            converted[name] = 10 ** (np.minimum(value, 1000) / 10 - 6)
        elif name in _POWERS:
            converted[name] = 10 * np.log10(np.maximum(value, 1e-12)) + 60
    return converted


OWN_NAME = "qcstage_name"
"""The name that a moment had in the format that it was converted from."""

FILLER = "qcstage_filler"
"""Marks an empty moment, which stands in a sweep only so that every sweep has the same `dataN` groups."""

MEASURED_RANGE = "qcstage_range_m"
"""A converted sweep's own ranges, in numbered pieces, where `rstart` and `rscale` do not give them exactly."""

HOW_NAMES = {
    "nyquist_velocity": "NI",
    "n_samples": "Vsamples",
    "target_scan_rate": "antspeed",
    "radar_antenna_gain_v": "antgainV",
    "r_calib_base_dbz_1km_hc": "NEZH",
    "r_calib_base_dbz_1km_vc": "NEZV",
}
"""For the parameters that have one unit in CF/Radial and in all versions of ODIM."""

POLARIZATION_MODES = {
    "single": "horizontal",
    "single-H": "horizontal",
    "single-V": "vertical",
    "simultaneous-dual": "hv_sim",
    "switched-dual": "hv_alt",
}

_GROUPS = ("what", "where", "how")
_OF_RAYS = ("startazA", "stopazA", "startelA", "stopelA", "elangles", "startazT", "stopazT", "startT", "stopT")


def provenance_in(file: Any) -> str | None:
    """It stands in pieces, because an HDF5 attribute holds 64 kB at most."""
    how = Attributes.of(file, "how")
    return "".join(str(how[name]) for name in sorted(how) if name.startswith(marks.PROVENANCE)) or None


def has_si_units(root: Attributes) -> bool:
    return str(root.get("Conventions", "")) >= "ODIM_H5/V2_4" or str(root.get("version", "")) >= "H5rad 2.4"


def read_odim(file: Any, *, as_measured: bool = True) -> Scans:
    """Unless ``as_measured``, a corrected volume shows as it stands."""
    root = Attributes.of(file, *_GROUPS).as_in_input().over(Attributes.of(file))
    if root.get("object", "PVOL") not in ("PVOL", "SCAN", "AZIM", "ELEV"):
        raise MalformedError(f"it is an ODIM {root['object']} product, not a polar volume or scan")
    in_si_units = has_si_units(root)
    groups = [(group, _facts_of(group, root)) for group in numbered(file, "dataset") if numbered(group, "data")]
    scans = [_scan(group, facts, in_si_units, as_measured) for group, facts in groups]
    source = dict(part.partition(":")[::2] for part in str(root.get("source", "")).replace(";", ",").split(","))
    name = next((source[key] for key in ("NOD", "PLC", "RAD", "WMO") if source.get(key)), "")
    site = coordinates.site_of(name, *(np.array([root.number(key)], float) for key in ("lat", "lon", "height")))
    attributes = {
        name: value
        for name, value in Attributes.of(file, "how").as_in_input().scalars("odim_").items()
        if "qcstage" not in name
    } | {"source": str(root.get("source", ""))}
    # A fault may be marked for the volume, for a sweep or for one moment.
    hows = [
        how
        for scan in scans
        for how in (scan.odim_how, *({**scan.odim_how, **each.odim_how} for each in scan.moments.values()))
    ]
    if faulty := next((how for how in (root, *hows) if marks.is_true(how.get("malfunc"))), None):
        attributes |= {marks.MALFUNCTION: "True", marks.RADAR_MESSAGE: str(faulty.get("radar_msg", ""))}
    return Scans(site, scans, attributes, odim_how=how_of(file, in_si_units))


def _instrument(how: Attributes, in_si_units: bool) -> Instrument:
    frequency_hz, wavelength = within(how.number("frequency"), *FREQUENCY_LIMITS_HZ), how.number("wavelength") or 0.0
    bandwidth, gas = how.number("RXbandwidth") or 0.0, how.number("gasattn")
    if gas is not None and in_si_units and gas < _MOST_GAS_DB_PER_M:
        gas *= 1000
    pulse = how.number("pulsewidth")
    known = Instrument(
        wavelength_cm=wavelength_cm_of(frequency_hz)
        if frequency_hz
        else within(wavelength, *WAVELENGTH_LIMITS_CM) or within(100 * wavelength, *WAVELENGTH_LIMITS_CM),
        beamwidth_h_deg=within(how.number("beamwH", "beamwidth"), *BEAMWIDTH_LIMITS_DEG),
        beamwidth_v_deg=within(how.number("beamwV", "beamwidth"), *BEAMWIDTH_LIMITS_DEG),
        radar_constant_h_db=how.number("radconstH") or None,
        radar_constant_v_db=how.number("radconstV") or None,
        bandwidth_mhz=within(bandwidth, *BANDWIDTH_LIMITS_MHZ) or within(bandwidth / 1e6, *BANDWIDTH_LIMITS_MHZ),
        antenna_gain_db=within(how.number("antgainH", "antgain"), *GAIN_LIMITS_DB),
        # Writers put the two-way figure here: DWD's 0.016 is the 0.008 of Frech and Hubbert.
        gas_attenuation_db_per_km=within(gas and gas / 2, *GAS_LIMITS_DB_PER_KM),
        pulse_width_us=within(pulse and (1e6 * pulse if pulse < _LONGEST_PULSE_S else pulse), *PULSE_LIMITS_US),
    )
    return replace(known, receive_loss_db=_receive_loss_db(how, known, in_si_units))


def _receive_loss_db(how: Attributes, known: Instrument, in_si_units: bool) -> float | None:
    """Appendix A of ODIM 2.2 puts the receive loss into the radar constant. Some writers leave it out.

    Their powers then refer to the antenna's feed. Where a file has all terms, the equation tells which it did.
    """
    receive_db, radome_db = (within(how.number(f"{name}H", name), *LOSS_LIMITS_DB) for name in ("RXloss", "radomeloss"))
    if receive_db is None and radome_db is None:
        return None
    receive_db, radome_db, power = receive_db or 0.0, radome_db or 0.0, how.number("nomTXpower")
    terms = (
        known.wavelength_cm,
        known.beamwidth_h_deg,
        known.beamwidth_v_deg,
        known.pulse_width_us,
        known.antenna_gain_db,
        power,
    )
    if (
        known.radar_constant_h_db
        and (transmit_db := how.number("TXlossH", "TXloss")) is not None
        and all(term and term > 0 for term in terms)
    ):
        wavelength_cm, wide_deg, tall_deg, pulse_us, gain_db, power = cast(tuple[float, ...], terms)
        power_kw = 10 ** (power / 10 - 6) if in_si_units and power < _MOST_POWER_DBM else power
        lossless_db = radar_constant_db(
            wavelength_cm, wide_deg * tall_deg, pulse_us=pulse_us, power_kw=power_kw, gain_db=gain_db
        )
        if known.radar_constant_h_db - lossless_db - transmit_db - 2 * radome_db < receive_db / 2:
            return radome_db
    return receive_db + radome_db


def _facts_of(group: Any, root: Attributes) -> Attributes:
    """The most local attribute wins (ODIM 2.2, section 2), so a sweep takes what its moments say of it too."""
    facts = Attributes.of(group, *_GROUPS).as_in_input().over(root)
    for data in reversed(numbered(group, "data")):
        own = Attributes.of(data, "where", "how")
        facts |= {name: value for name, value in own.items() if not name.startswith(("qcstage", "task"))}
    return facts


def _scan(group: Any, facts: Attributes, in_si_units: bool, as_measured: bool) -> Scan:
    moments: dict[str, Stored] = {}
    shape = checked_gates(numbered(group, "data")[0]["data"]).shape
    for data in numbered(group, "data"):
        what = Attributes.of(data, *_GROUPS).over(facts)
        if FILLER in what:
            continue
        name = safe_name(str(what.get(marks.ADDED) or what.get(OWN_NAME) or what["quantity"]))
        if as_measured and marks.MEASURED_NAME in what:
            name = _add(moments, safe_name(str(what[marks.MEASURED_NAME])), data, what, in_si_units)
        elif not (as_measured and marks.ADDED in what):
            name = _add(moments, name, data, what, in_si_units)
        _add_quality(moments, data, shape, f"{name}_", as_measured)
    _add_quality(moments, group, shape, "", as_measured)
    n_rays, n_gates = shape
    start, spacing_m = facts.number("rstart") or 0.0, float(facts["rscale"])
    in_metres = abs(start) > _FARTHEST_START_KM or (
        in_si_units
        and (abs(start) >= _NEAREST_START_M or facts.get("software") == "qcstage" or marks.CONVERTED in facts)
    )
    start_m = start if in_metres else 1000 * start
    range_m = gate_centres_m(start_m, spacing_m, n_gates)
    ray_s, nominal_s = _ray_times_s(facts, n_rays), _nominal_times_s(facts, n_rays)
    return Scan(
        _azimuths_deg(facts, n_rays),
        _elevations_deg(facts, n_rays),
        nominal_s if ray_s is None else ray_s,
        _measured_range_m(facts, range_m) if as_measured else range_m,
        moments,
        facts.number("elangle", "az_angle", "azangle"),
        _parameters(group, facts, n_rays),
        _instrument(facts, in_si_units),
        group.name,
        nominal_s,
        how_of(group.parent, in_si_units) | how_of(group, in_si_units),
    )


def _parameters(group: Any, facts: Attributes, n_rays: int) -> Parameters:
    """Our own files have under CF/Radial's name what ODIM has no name for, or has only one number a sweep for."""
    found: dict[str, Any] = {name: facts.number(own) for name, own in HOW_NAMES.items()}
    found |= pulsing(facts.number("highprf", "prf"), facts.number("lowprf", "prf"))
    found["target_scan_rate"] = found["target_scan_rate"] or 6 * (facts.number("rpm") or 0) or None
    words = {"polarization_mode": POLARIZATION_MODES.get(str(facts.get("polmode")))}
    for name in facts.keys() & STANDARD.keys():
        values = facts.per_ray(name, n_rays)
        if STANDARD[name].units is None:
            words[name] = str(facts[name])
        else:
            found[name] = facts.number(name) if values is None else values
    how = Attributes.of(group, "how").as_in_input()
    stated = how.scalars("odim_") | {
        f"odim_{safe_name(name)}": values
        for name in how
        if name not in (*_OF_RAYS, *STANDARD) and (values := how.per_ray(name, n_rays)) is not None
    }
    return {name: value for name, value in stated.items() if "qcstage" not in name} | found | words


def _measured_range_m(facts: Attributes, even_m: FloatArray) -> FloatArray:
    """The ranges that the first run went by, unless another program has changed the gates since."""
    own_m = np.hstack([np.empty(0), *(facts[name] for name in sorted(facts) if name.startswith(MEASURED_RANGE))])
    fits = own_m.shape == even_m.shape and np.abs(own_m - even_m)[[0, -1]].max() <= _SAME_END_M
    return own_m if fits else even_m


def _add(moments: dict[str, Stored], stem: str, group: Any, what: Attributes, in_si_units: bool = False) -> str:
    """A name that comes twice in one sweep is numbered, so that nothing is dropped."""
    dataset = checked_gates(group["data"])
    name = next(
        candidate
        for count in range(1, len(moments) + 2)
        if (candidate := stem if count == 1 else f"{stem}_{count}") not in moments
    )
    codes = tuple(code for key in ("nodata", "undetect") if (code := what.number(key)) is not None)
    packing = Packing(
        stored_type(dataset),
        what.number("gain") or 1.0,
        what.number("offset") or 0.0,
        codes,
        undetect=what.number("undetect"),
    )
    task = Attributes.of(group, "how").get("task")
    attributes = describe(str(what["quantity"]) if OWN_NAME in what and role_of(name) is None else name) | (
        {"comment": str(task)} if task else {}
    )
    attributes |= {marks.ADDED: "true"} if marks.ADDED in what else {}
    moments[name] = Stored(packing, attributes, partial(load, dataset), group.name, how_of(group, in_si_units))
    return name


def _add_quality(
    moments: dict[str, Stored], parent: Any, shape: tuple[int, ...], prefix: str, as_measured: bool
) -> None:
    for quality in numbered(parent, "quality"):
        if "data" in quality and quality["data"].shape == shape:
            what = Attributes.of(quality, *_GROUPS)
            title = what.get("quantity") or what.get("NAME") or what.get("task") or quality.name.rpartition("/")[2]
            if not (as_measured and marks.ADDED in what):
                stem = safe_name(what.get(marks.ADDED) or f"{prefix}quality_{title}").replace(".", "_")
                owners = (
                    [prefix[:-1]] if prefix else [name for name, own in moments.items() if "/quality" not in own.group]
                )
                _tie(moments, _add(moments, stem, quality, what), [name for name in owners if name in moments])


def _tie(moments: dict[str, Stored], quality: str, owners: list[str]) -> None:
    """By the attributes of CF/Radial."""
    ties = {name: {marks.ANCILLARY: marks.with_ancillaries(moments[name].attributes, [quality])} for name in owners}
    for name, added in (ties | {quality: marks.qualifying(owners)}).items():
        moments[name] = replace(moments[name], attributes={**moments[name].attributes, **added})


def _between(facts: Attributes, start_name: str, stop_name: str, n_rays: int) -> FloatArray | None:
    start_deg, stop_deg = facts.per_ray(start_name, n_rays), facts.per_ray(stop_name, n_rays)
    return None if start_deg is None or stop_deg is None else middle_deg(start_deg, stop_deg)


def _is_sector(facts: Attributes) -> bool:
    """Its rays are stored in the order in which they were scanned (ODIM 2.2, section 5.1)."""
    span_deg = (facts.number("stopaz") or 0.0) - (facts.number("startaz") or 0.0)
    return "AZIM" in (facts.get("product"), facts.get("object")) and bool(span_deg % 360)


def _azimuths_deg(facts: Attributes, n_rays: int) -> FloatArray:
    """Rays are stored from north, whichever came first."""
    measured_deg = _between(facts, "startazA", "stopazA", n_rays)
    # Some writers fill the readings that they lack with zeros.
    if measured_deg is not None and measured_deg.any():
        return measured_deg
    if (start_deg := facts.per_ray("startazA", n_rays)) is not None and start_deg[1:].any():
        return np.asarray(start_deg + np.median(np.diff(start_deg)) / 2)
    if (fixed_deg := facts.number("az_angle", "azangle")) is not None:
        return np.full(n_rays, fixed_deg)
    first_deg, last_deg = facts.number("startaz") or 0.0, facts.number("stopaz") or 0.0
    anticlockwise = (facts.number("rpm", "antspeed") or 0) < 0
    span_deg = -((first_deg - last_deg) % 360) if anticlockwise else (last_deg - first_deg) % 360
    if not _is_sector(facts):
        first_deg, span_deg = facts.number("astart") or 0.0, 360.0
    return first_deg + (np.arange(n_rays) + 0.5) * span_deg / n_rays


def _elevations_deg(facts: Attributes, n_rays: int) -> FloatArray:
    readings = (
        _between(facts, "startelA", "stopelA", n_rays),
        facts.per_ray("elangles", n_rays),
        facts.per_ray("angles", n_rays),
    )
    measured_deg = next(
        (reading_deg for reading_deg in readings if reading_deg is not None and reading_deg.any()), None
    )
    return np.full(n_rays, float(facts["elangle"])) if measured_deg is None else measured_deg


def _ray_times_s(facts: Attributes, n_rays: int) -> FloatArray | None:
    """Some writers fill the times that they lack with zeros."""
    for first, last in (("startazT", "stopazT"), ("startT", "stopT")):
        began_s, ended_s = facts.per_ray(first, n_rays), facts.per_ray(last, n_rays)
        if began_s is not None and began_s.any():
            return (
                began_s
                if ended_s is None
                else np.where(np.abs(ended_s - began_s) < _LONGEST_RAY_S, (began_s + ended_s) / 2, began_s)
            )
    return None


def _nominal_times_s(facts: Attributes, n_rays: int) -> FloatArray:
    start_s = parse_time_s(f"{facts.get('startdate') or facts['date']}T{facts.get('starttime') or facts['time']}")
    end_s = (
        parse_time_s(f"{facts['enddate']}T{facts['endtime']}")
        if facts.get("enddate") and facts.get("endtime")
        else start_s
    )
    rpm = facts.number("rpm") or (facts.number("antspeed") or 0) / 6
    duration_s = end_s - start_s if 0 < end_s - start_s < _LONGEST_SWEEP_S else 60 / abs(rpm) if rpm else 0.0
    backwards = rpm < 0 and not _is_sector(facts)
    turn = (np.arange(n_rays) - int(facts.number("a1gate") or 0)) * (-1 if backwards else 1) % n_rays
    return np.asarray(start_s + (turn + 0.5) * duration_s / n_rays)
