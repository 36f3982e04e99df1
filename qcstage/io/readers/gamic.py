"""GAMIC's HDF5."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qcstage.io.limits import MAX_RAYS, check_limit
from qcstage.io.readers import coordinates
from qcstage.io.readers.hdf5 import Attributes, checked_gates, load, middle_deg, numbered, safe_name, stored_type
from qcstage.io.readers.instrument import (
    BEAMWIDTH_LIMITS_DEG,
    GAIN_LIMITS_DB,
    GAS_LIMITS_DB_PER_KM,
    PULSE_LIMITS_US,
    WAVELENGTH_LIMITS_CM,
)
from qcstage.io.readers.parameters import Parameters, pulsing
from qcstage.io.readers.scans import Scan, Scans, Stored, gate_centres_m
from qcstage.io.text.dates import parse_time_s
from qcstage.science.arrays import FloatArray, within, wrap
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument
from qcstage.volume.moments import describe, role_of
from qcstage.volume.packing import Packing

# The names that xradar gives, so that a chain sees the same ones for GAMIC and ODIM.
_NAMES = {
    "zh": "DBZH", "z": "DBZH", "zv": "DBZV", "uh": "DBTH", "uzh": "DBTH", "uz": "DBTH", "uv": "DBTV", "uzv": "DBTV",
    "v": "VRADH", "vh": "VRADH", "vv": "VRADV", "w": "WRADH", "wh": "WRADH", "wv": "WRADV",
}  # fmt: skip


def read_gamic(file: Any) -> Scans:
    root = Attributes.of(file, "what", "where", "how")
    groups = [group for group in numbered(file, "scan") if numbered(group, "moment_")]
    position = (np.array([root.number(key)], float) for key in ("lat", "lon", "height"))
    site = coordinates.site_of(str(root.get("site_name", "")), *position)
    instruments = [_instrument(Attributes.of(group, "how", "how/extended").over(root), root) for group in groups]
    scans = [
        replace(_scan(group), instrument=instrument) for group, instrument in zip(groups, instruments, strict=True)
    ]
    return Scans(site, scans, Attributes.of(file, "how").scalars("gamic_"))


def _instrument(how: Attributes, root: Attributes) -> Instrument:
    gas = how.number("gas_attenuation", "dGasAtt")
    return Instrument(
        wavelength_cm=within(100 * (how.number("radar_wave_length") or 0), *WAVELENGTH_LIMITS_CM),
        beamwidth_h_deg=within(root.number("azimuth_beam"), *BEAMWIDTH_LIMITS_DEG),
        beamwidth_v_deg=within(root.number("elevation_beam"), *BEAMWIDTH_LIMITS_DEG),
        radar_constant_h_db=_constant_db(how, "h"),
        radar_constant_v_db=_constant_db(how, "v"),
        antenna_gain_db=within(how.number("ant_gain_h"), *GAIN_LIMITS_DB),
        gas_attenuation_db_per_km=within(gas and gas / 2, *GAS_LIMITS_DB_PER_KM),
        pulse_width_us=within(how.number("pulse_width_us", "pulse_width_mks"), *PULSE_LIMITS_US),
    )


def _constant_db(how: Attributes, channel: str) -> float | None:
    """The noise as Z at 1 km, less the noise as power."""
    dbz, dbm = how.number(f"dbz0_{channel}"), how.number(f"dbm0_{channel}")
    return dbz - dbm if dbz and dbm else None


def _scan(group: Any) -> Scan:
    how, datasets = Attributes.of(group, "how"), [checked_gates(moment) for moment in numbered(group, "moment_")]
    check_limit(group["ray_header"].size, MAX_RAYS, "rays")
    columns = ("azimuth_start", "azimuth_stop", "elevation_start", "elevation_stop", "timestamp")
    rays = group["ray_header"].fields([name for name in columns if name in group["ray_header"].dtype.names])[()]
    moments: dict[str, Stored] = {}
    for dataset in datasets:
        facts = Attributes.of(dataset)
        native = safe_name(str(facts["moment"]))
        name = _NAMES.get(native.lower(), native.upper())
        name = f"{native}_{len(moments)}" if name in moments else name
        units = {"units": str(facts["unit"])} if facts.get("unit") else {}
        moments[name] = Stored(_packing(dataset, facts), units | describe(name), partial(load, dataset))
    spacing_m = float(how["range_step"]) * (how.number("range_samples") or 1)
    is_rhi = str(Attributes.of(group, "what").get("scan_type")).upper() == "RHI"
    nominal_s = _nominal_times_s(rays, how, "elevation" if is_rhi else "azimuth")
    return Scan(
        middle_deg(rays["azimuth_start"], rays["azimuth_stop"]),
        middle_deg(rays["elevation_start"], rays["elevation_stop"]),
        np.asarray(rays["timestamp"] / 1e6 if "timestamp" in rays.dtype.names else nominal_s),
        gate_centres_m(how.number("range_start") or 0.0, spacing_m, datasets[0].shape[1]),
        moments,
        how.number("azimuth" if is_rhi else "elevation"),
        _parameters(Attributes.of(group, "how/extended", "how"), moments),
        nominal_time_s=nominal_s,
    )


def _parameters(how: Attributes, moments: Mapping[str, Stored]) -> Parameters:
    """Older files state no Nyquist velocity, but code the velocity over just that interval."""
    spanned = (
        -(own.packing.offset + own.packing.scale) for name, own in moments.items() if role_of(name) == "velocity"
    )
    nyquist_m_per_s = how.number("nyquist_velocity", "unambiguous_velocity") or next(spanned, 0)
    prf_hz, unfolding = how.number("PRF") or 0, how.number("unfolding") or 0
    return (
        {name: value for name, value in how.scalars("gamic_").items() if not name.endswith("__unit")}
        | pulsing(prf_hz, prf_hz * (unfolding + 1) / (unfolding + 2) if unfolding else prf_hz)
        | {
            "nyquist_velocity": nyquist_m_per_s if nyquist_m_per_s > 0 else None,
            "unambiguous_range": SPEED_OF_LIGHT_M_PER_S / 2 / prf_hz if prf_hz > 0 else None,
            "n_samples": how.number("time_samples"),
            "target_scan_rate": how.number("scan_speed"),
            "radar_antenna_gain_v": how.number("ant_gain_v"),
        }
    )


def _packing(dataset: Any, facts: Attributes) -> Packing:
    """Code 0 is no data, 1 the bottom of the dynamic range, and the largest its top."""
    dtype, low, high = (
        stored_type(dataset),
        facts.number("dyn_range_min") or 0.0,
        facts.number("dyn_range_max") or 0.0,
    )
    if dtype.kind == "f" or low == high:
        return Packing(dtype)
    scale = (high - low) / (np.iinfo(dtype).max - 1)
    return Packing(dtype, scale, low - scale, (0,))


def _nominal_times_s(rays: Any, how: Attributes, turning: str) -> FloatArray | None:
    """From the sweep's start and the antenna's speed, which is all that older files give."""
    try:
        start_s = parse_time_s(str(how["timestamp"]))
    except (KeyError, ValueError):
        if "timestamp" in rays.dtype.names:
            return None
        raise
    turned_deg, speed_deg_per_s = (
        np.abs(wrap(rays[f"{turning}_stop"] - rays[f"{turning}_start"])),
        how.number("scan_speed"),
    )
    elapsed_s = (np.cumsum(turned_deg) - turned_deg / 2) / abs(speed_deg_per_s) if speed_deg_per_s else 0 * turned_deg
    return np.asarray(start_s + elapsed_s)
