"""The `how` groups of a new ODIM file: what the input said of the radar, in the units of the file's version."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcstage.io.readers.hdf5 import middle_deg
from qcstage.io.readers.odim_how import in_si_units
from qcstage.io.writers.odim.items import put
from qcstage.io.writers.odim.rays import Rows
from qcstage.science.arrays import FloatArray, wrap
from qcstage.science.bands import SPEED_OF_LIGHT_M_PER_S
from qcstage.volume.model import Instrument, Sweep

_SAME_DEG, _SAME_S = 0.01, 0.01


def put_how(parent: Any, how: Mapping[str, Any], version: str) -> None:
    """``how`` is in the units of version 2.3, and may name an attribute of a subgroup by its path."""
    for path, value in (in_si_units(how) if version == "2.4" else how).items():
        if value is not None and not path.startswith("_"):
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


def in_rows(how: Mapping[str, Any], sweep: Sweep, rows: Rows) -> dict[str, Any]:
    """Attributes that hold a number for each ray follow their rays."""
    return {
        name: rows.of_rays(value) if np.shape(value) == sweep.shape[:1] and value.dtype.kind in "iuf" else value
        for name, value in how.items()
    }


def of_rays(sweep: Sweep, rows: Rows, stated: Mapping[str, Any], version: str) -> dict[str, FloatArray]:
    """The angles and times of the rows. Those that were ``stated`` stay, unless the reader did not believe them."""
    time_s = rows.of_rays(sweep.time_s)
    half_deg, half_s = (0 if sweep.is_rhi else sweep.ray_step_deg / 2), np.ptp(time_s) / (2 * sweep.shape[0])
    edges_deg: list[Any] = [stated.get(name) for name in ("startazA", "stopazA")]
    if not _fit(edges_deg, rows) or np.abs(wrap(middle_deg(*edges_deg) - rows.azimuth_deg)).max() > _SAME_DEG:
        edges_deg = [(rows.azimuth_deg + each) % 360 for each in (-half_deg, half_deg)]
    edges_s: list[Any] = [stated.get(f"{name}azT", stated.get(f"{name}T")) for name in ("start", "stop")]
    if not _fit(edges_s, rows) or np.abs(np.mean(edges_s, axis=0) - time_s).max() > _SAME_S:
        edges_s = [time_s - half_s, time_s + half_s]
    # Version 2.4 renamed the ray times, but xradar and Py-ART know only the older names.
    names = ("startazA", "stopazA", "startazT", "stopazT", *(("startT", "stopT") if version == "2.4" else ()))
    return dict(zip(names, [*edges_deg, *edges_s, *edges_s], strict=False)) | {
        "elangles": rows.of_rays(sweep.elevation_deg)
    }


def _fit(edges: list[Any], rows: Rows) -> bool:
    return all(np.shape(each) == rows.rays.shape for each in edges)
