"""The formats that only Py-ART reads: MDV, CHILL, NEXRAD Level III, and Level II from before 2008 or as NetCDF."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.readers.pyart_object import numbers, text, volume_of
from qcstage.io.readers.scans import Scan, Scans, scans_of
from qcstage.science.arrays import FloatArray

os.environ.setdefault("PYART_QUIET", "1")

import pyart

__all__ = ["pyart", "quietly", "read_through_pyart", "scans_of_radar"]

_PER_RAY = ("nyquist_velocity", "prt", "unambiguous_range")
# Python's filters for warnings belong to the whole process, and a Dask worker has several threads.
_FILTERS = threading.Lock()


@contextmanager
def quietly() -> Iterator[None]:
    """Py-ART warns of its own future on every call."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def read_through_pyart(path: Path, label: str) -> Scans:
    with quietly():
        return scans_of_radar(pyart.io.read(str(path)), label)


def scans_of_radar(radar: Any, label: str) -> Scans:
    for field in radar.fields.values():
        # These limits are Py-ART's defaults for a name, and not the file's.
        for key in ("valid_min", "valid_max"):
            field.pop(key, None)
    volume = volume_of(radar, label)
    whole = scans_of(volume, {key: text(value) for key, value in radar.metadata.items()})
    ends = np.cumsum([scan.shape[0] for scan in whole.scans])
    scans = [_with_parameters(radar, scan, end) for scan, end in zip(whole.scans, ends, strict=True)]
    return replace(whole, scans=scans, warnings=[warning.removeprefix(f"{label}: ") for warning in volume.warnings])


def _with_parameters(radar: Any, scan: Scan, end: int) -> Scan:
    rays, parameters = slice(end - scan.shape[0], end), radar.instrument_parameters or {}
    per_ray: dict[str, FloatArray] = {
        name: values[rays]
        for name in _PER_RAY
        if name in parameters and (values := numbers(parameters[name])).size == radar.nrays
    }
    number = int(np.abs(numbers(radar.sweep_start_ray_index) - rays.start).argmin())
    return replace(scan, fixed_deg=float(numbers(radar.fixed_angle)[number]), per_ray=per_ray)
