"""NEXRAD Level II, IRIS/Sigmet, and whatever else Py-ART reads."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.readers.pyart_object import numbers, text, volume_of
from qcstage.io.readers.scans import Scan, Scans, scans_of
from qcstage.science.arrays import FloatArray, within
from qcstage.volume.model import Instrument

os.environ.setdefault("PYART_QUIET", "1")

import pyart
from xradar.io.backends.iris import IrisRawFile

_PER_RAY = ("nyquist_velocity", "prt", "unambiguous_range")
_IRIS_NAMES = {"SNR8": "signal_to_noise_ratio", "SNR16": "signal_to_noise_ratio"}


def read_through_pyart(path: Path, kind: str, label: str) -> Scans:
    with warnings.catch_warnings(record=True) as said, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        radar = _read_iris(path) if kind == "IRIS" else pyart.io.read(str(path))
    for warning in said:
        if "truncated" in str(warning.message).lower():
            raise EOFError("it is cut short")
    whole = scans_of(volume_of(radar, label), {key: text(value) for key, value in radar.metadata.items()})
    ends = np.cumsum([scan.shape[0] for scan in whole.scans])
    whole = replace(
        whole, scans=[_with_parameters(radar, scan, end) for scan, end in zip(whole.scans, ends, strict=True)]
    )
    return _with_iris_header(whole, path) if kind == "IRIS" else whole


def _with_parameters(radar: Any, scan: Scan, end: int) -> Scan:
    rays, parameters = slice(end - scan.shape[0], end), radar.instrument_parameters or {}
    per_ray: dict[str, FloatArray] = {
        name: values[rays]
        for name in _PER_RAY
        if name in parameters and (values := numbers(parameters[name])).size == radar.nrays
    }
    number = int(np.abs(numbers(radar.sweep_start_ray_index) - rays.start).argmin())
    return replace(scan, fixed_deg=float(numbers(radar.fixed_angle)[number]), per_ray=per_ray)


def _read_iris(path: Path) -> Any:
    """Py-ART drops the moments that it has no name for, and puts the first gate's centre at its edge."""
    radar = pyart.io.read_sigmet(str(path), file_field_names=True)
    known = pyart.config.get_field_mapping("sigmet") | _IRIS_NAMES
    for native in list(radar.fields):
        field, name = radar.fields.pop(native), known.get(native) or native
        name = native if name in radar.fields else name
        radar.fields[name] = field | pyart.config.get_metadata(name)
    if radar.range["data"][0] == 0 and radar.ngates > 1:
        radar.range["data"] = radar.range["data"] + radar.range["data"][1] / 2
    return radar


def _with_iris_header(whole: Scans, path: Path) -> Scans:
    """Py-ART takes the ground's altitude for the antenna's and local time for UTC, and drops the calibration."""
    try:
        header = IrisRawFile(str(path), loaddata=False).ingest_header
    except EOFError:
        # xradar can't open a file whose last record is short.
        return whole
    ingest, task = header["ingest_configuration"], header["task_configuration"]
    calibration = task["task_calib_info"]
    is_utc = ingest["volume_scan_start_time"].tzinfo is not None
    west_s = 0 if is_utc else 60 * ingest["gmt_offset_minutes_standard"]
    instrument = Instrument(
        radar_constant_h_db=calibration["horizontal_radar_constant"] / 100 or None,
        radar_constant_v_db=calibration["vertical_radar_constant"] / 100 or None,
        bandwidth_mhz=within(calibration["receiver_bandwidth"] / 1000, 0.01, 100),
        # In units of 0.00001 dB per km, both ways. Larger codes have another scale, and are not used in practice.
        gas_attenuation_db_per_km=within(task["task_dsp_info"]["gas_attenuation"] / 2e5, 0, 0.05),
    )
    altitude_m = ingest["altitude_radar"] / 100 or float(ingest["height_site"] + ingest["height_radar"])
    scans = [
        replace(scan, time_s=scan.time_s + west_s, instrument=instrument.filled_from(scan.instrument))
        for scan in whole.scans
    ]
    return replace(whole, site=replace(whole.site, altitude_m=altitude_m), scans=scans)
