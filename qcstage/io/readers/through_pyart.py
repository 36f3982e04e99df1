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

from qcstage.io.readers.parameters import words_or_numbers
from qcstage.io.readers.pyart_object import text, volume_of
from qcstage.io.readers.scans import Scans, scans_of

os.environ.setdefault("PYART_QUIET", "1")

import pyart

__all__ = ["pyart", "quietly", "read_through_pyart", "scans_of_radar"]

_BESIDE_PARAMETERS = ("azimuth", "sweep_start_ray_index", "fixed_angle", "scan_rate", "altitude_agl")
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
    axes = {name: getattr(radar, name) for name in _BESIDE_PARAMETERS}
    variables = {
        name: words_or_numbers(variable["data"])
        for name, variable in (axes | (radar.instrument_parameters or {}) | (radar.radar_calibration or {})).items()
        if variable and variable.get("data") is not None
    }
    whole = scans_of(volume, {key: text(value) for key, value in radar.metadata.items()}, variables)
    return replace(whole, warnings=[warning.removeprefix(f"{label}: ") for warning in volume.warnings])
