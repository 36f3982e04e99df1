"""A volume of any other format, or one in parts, as a new ODIM 2.4 file."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcstage.common.hdf_lock import HDF_LOCK
from qcstage.common.threads import in_threads
from qcstage.errors import ProfileError
from qcstage.io.readers.converted import Converted
from qcstage.io.readers.odim import OWN_NAME
from qcstage.io.readers.scans import Scan
from qcstage.io.writers.odim.items import Packed, next_group, put
from qcstage.io.writers.products import Correction
from qcstage.io.writers.range_axis import spacing_m
from qcstage.science.arrays import IntArray, wrap
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.version import __version__
from qcstage.volume.model import Instrument, Sweep
from qcstage.volume.moments import Role, role_of

_QUANTITIES: dict[Role, str] = {
    "dbz": "DBZH", "dbz_v": "DBZV", "dbz_unfiltered": "TH", "zdr": "ZDR", "phidp": "PHIDP", "rhohv": "RHOHV",
    "snr": "SNRH", "sqi": "SQIH", "velocity": "VRADH", "width": "WRADH",
}  # fmt: skip
_ALREADY_ODIM = ("UPHIDP", "URHOHV", "UZDR", "SNRHC", "VRAD", "WRAD")
_NODATA, _UNDETECT = -9999.0, -8888.0


@dataclass(frozen=True, eq=False)
class Written:
    """Where a sweep stands in the file."""

    group: str
    moments: Mapping[str, str]
    """The group of each field."""
    rays: IntArray | slice
    """The sweep's rays in the order of the file."""


def convert(opened: Converted, correction: Correction, file: Any) -> list[Written]:
    volume, site = opened.volume, correction.site
    _check(opened, correction)
    quantities, is_rhi = _quantities(opened, correction.roles), volume.sweeps[0].is_rhi
    kind = (
        "ELEV" if is_rhi else "PVOL" if len(volume.sweeps) > 1 else "AZIM" if _is_sector(volume.sweeps[0]) else "SCAN"
    )
    with HDF_LOCK:
        put(file, "/", {"Conventions": "ODIM_H5/V2_4"})
        put(
            file,
            "what",
            {"object": kind, "version": "H5rad 2.4", "source": correction.odim_source} | _moment("", volume.start_s),
        )
        put(
            file,
            "where",
            {
                "lat": float(site.latitude_deg),
                "lon": float(wrap(np.asarray(site.longitude_deg))),
                "height": float(site.altitude_m),
            },
        )
        put(
            file,
            "how",
            {"software": "qcstage", "sw_version": __version__, "simulated": "False", "scan_count": len(volume.sweeps)}
            | _instrument(volume.instrument),
        )

    def pack(item: tuple[Scan, Sweep]) -> dict[str, tuple[dict[str, float], Packed]]:
        return {name: _moment_of(opened, item[0], name, _ray_order(item[1])) for name in item[0].moments}

    written, pairs = list[Written](), list(zip(opened.scans.scans, volume.sweeps, strict=True))
    for (scan, sweep), moments in zip(pairs, in_threads(pack, pairs), strict=True):
        with HDF_LOCK:
            group, places = next_group(file, "dataset"), {}
            _describe_sweep(group, scan, sweep)
            put(group, "how", {"scan_index": len(written) + 1} | _instrument(sweep.instrument))
            for name, (coding, packed) in moments.items():
                data = next_group(group, "data")
                put(data, "what", {"quantity": quantities[name], **coding})
                if quantities[name] != name:
                    put(data, "how", {OWN_NAME: name})
                packed.write(data)
                places[name] = data.name
            written.append(Written(group.name, places, _ray_order(sweep)))
    return written


def _check(opened: Converted, correction: Correction) -> None:
    label, sweeps = opened.volume.label, opened.volume.sweeps
    if not correction.site.is_known:
        raise ProfileError(
            f"{label}: ODIM needs the radar's position; set site.latitude, site.longitude and site.altitude_m"
        )
    faults = {
        "it holds both RHIs and other sweeps": len({sweep.is_rhi for sweep in sweeps}) > 1,
        "its gates are not evenly spaced": any(
            np.abs(np.diff(sweep.range_m) / spacing_m(sweep) - 1).max(initial=0) > 0.02
            for sweep in sweeps
            if sweep.shape[1] > 1
        ),
        "the radar moves": correction.site.mobile,
    }
    for fault in (each for each, holds in faults.items() if holds):
        raise ProfileError(f'{label}: can\'t be written as ODIM, because {fault}; set output.format = "cfradial"')


def _quantities(opened: Converted, roles: Mapping[Role, str]) -> dict[str, str]:
    """ODIM's name for each field that plays a role. Other fields keep theirs."""
    names = {name: name for name in opened.volume.fields}
    for role, name in roles.items():
        quantity = _QUANTITIES["dbz_unfiltered" if role_of(name) == "dbz_unfiltered" else role]
        if name not in _ALREADY_ODIM and quantity not in names:
            names[name] = quantity
    if "specific_differential_phase" in names and "KDP" not in names:
        names["specific_differential_phase"] = "KDP"
    return names


def _is_sector(sweep: Sweep) -> bool:
    return not sweep.is_rhi and sweep.shape[0] * sweep.ray_step_deg < 340


def _ray_order(sweep: Sweep) -> IntArray:
    """A full circle starts at north. Other sweeps stay in the order in which they were scanned."""
    return np.argsort(sweep.time_s if sweep.is_rhi or _is_sector(sweep) else sweep.azimuth_deg, kind="stable")


def _moment(prefix: str, time_s: float) -> dict[str, str]:
    when = time.gmtime(time_s)
    return {f"{prefix}date": time.strftime("%Y%m%d", when), f"{prefix}time": time.strftime("%H%M%S", when)}


def _instrument(known: Instrument) -> dict[str, float | None]:
    """In SI units, as version 2.4 has them."""
    return {
        "frequency": known.wavelength_cm and 100 * SPEED_OF_LIGHT_M_PER_S / known.wavelength_cm,
        "beamwH": known.beamwidth_h_deg,
        "beamwV": known.beamwidth_v_deg,
        "radconstH": known.radar_constant_h_db,
        "radconstV": known.radar_constant_v_db,
        "RXbandwidth": known.bandwidth_mhz and 1e6 * known.bandwidth_mhz,
        "RXlossH": known.receive_loss_db,
        "antgainH": known.antenna_gain_db,
        "gasattn": known.gas_attenuation_db_per_km and 2e-3 * known.gas_attenuation_db_per_km,
        "pulsewidth": known.pulse_width_us and 1e-6 * known.pulse_width_us,
    }


def _describe_sweep(group: Any, scan: Scan, sweep: Sweep) -> None:
    rays, gate_m = _ray_order(sweep), float(spacing_m(sweep) or 1)
    azimuth_deg, elevation_deg, time_s = sweep.azimuth_deg[rays], sweep.elevation_deg[rays], sweep.time_s[rays]
    half_deg, half_s = (0 if sweep.is_rhi else sweep.ray_step_deg / 2), np.ptp(time_s) / (2 * rays.size)
    product = "RHI" if sweep.is_rhi else "AZIM" if _is_sector(sweep) else "SCAN"
    put(group, "what", {"product": product} | _moment("start", time_s.min()) | _moment("end", math.ceil(time_s.max())))
    fixed_deg = float(
        np.median(azimuth_deg if sweep.is_rhi else elevation_deg) if scan.fixed_deg is None else scan.fixed_deg
    )
    where: dict[str, Any] = {
        "nrays": rays.size,
        "nbins": sweep.shape[1],
        "rscale": gate_m,
        "a1gate": int(time_s.argmin()),
    }
    where["rstart"] = round(float(sweep.range_m[0]) - gate_m / 2, 3)
    if sweep.is_rhi:
        where |= {
            "az_angle": fixed_deg,
            "angles": elevation_deg,
            "range": (where["rstart"] + gate_m * sweep.shape[1]) / 1000,
        }
    else:
        where["elangle"] = fixed_deg
    if product == "AZIM":
        turn = 1 if np.median(wrap(np.diff(azimuth_deg, append=azimuth_deg[-1]))) >= 0 else -1
        where |= {
            "startaz": (azimuth_deg[0] - turn * half_deg) % 360,
            "stopaz": (azimuth_deg[-1] + turn * half_deg) % 360,
        }
    put(group, "where", where)
    nyquist = scan.per_ray.get("nyquist_velocity")
    how = {
        "startazA": (azimuth_deg - half_deg) % 360,
        "stopazA": (azimuth_deg + half_deg) % 360,
        "elangles": elevation_deg,
    }
    # Version 2.4 renamed the ray times, but xradar and Py-ART know only the older names.
    how |= dict.fromkeys(("startT", "startazT"), time_s - half_s) | dict.fromkeys(("stopT", "stopazT"), time_s + half_s)
    put(group, "how", how | {"NI": None if nyquist is None else float(np.median(nyquist))})


def _moment_of(opened: Converted, scan: Scan, name: str, rays: IntArray) -> tuple[dict[str, float], Packed]:
    """The format's own codes if it has one for "no data" and one for "no echo", and otherwise floats."""
    stored, packing = opened.load(scan, name)[rays], scan.moments[name].packing
    if packing.undetect is not None and len(set(packing.codes)) == 2 and not packing.unsigned:
        nodata = next(each for each in packing.codes if each != packing.undetect)
        return _coding(packing.scale, packing.offset, nodata, packing.undetect), Packed.of(stored)
    values = packing.decode(stored)
    # A gate that the radar scanned and left empty is one without an echo.
    values = np.where(np.isnan(values), np.float32(_UNDETECT), values)
    return _coding(1, 0, _NODATA, _UNDETECT), Packed.of(values)


def _coding(*numbers: float) -> dict[str, float]:
    return dict(zip(("gain", "offset", "nodata", "undetect"), map(float, numbers), strict=True))
