"""NEXRAD Level II, IRIS/Sigmet, and whatever else Py-ART reads."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.readers.pyart_object import numbers, text, volume_of
from qcstage.io.readers.scans import Scan, Scans, scans_of
from qcstage.science.arrays import FloatArray

os.environ.setdefault("PYART_QUIET", "1")

import pyart

_PER_RAY = ("nyquist_velocity", "prt", "pulse_width", "unambiguous_range")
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
    return replace(
        whole, scans=[_with_parameters(radar, scan, end) for scan, end in zip(whole.scans, ends, strict=True)]
    )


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
