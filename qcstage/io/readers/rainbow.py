"""Rainbow 5, through xradar. Py-ART scales its values wrongly, and xradar leaves code 0 unmasked."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xradar

from qcstage.io.limits import MAX_GATES_PER_FIELD, MalformedError, check_limit, check_shape
from qcstage.io.readers import coordinates
from qcstage.io.readers.scans import Scan, Scans, Stored
from qcstage.science.arrays import IntArray, within
from qcstage.volume.model import Instrument
from qcstage.volume.moments import describe
from qcstage.volume.packing import Packing

_HEADER_BYTES = 8 << 20
_NAMES = {"uPhiDP": "UPHIDP", "uPhiDPu": "UPHIDPU"}


def read_rainbow(path: Path) -> Scans:
    with path.open("rb") as file:
        text, found, _ = file.read(_HEADER_BYTES).partition(b"<!-- END XML -->")
    if not found:
        raise MalformedError("its XML header has no end")
    header = ElementTree.fromstring(text.decode(errors="replace"))
    shapes = [(int(each.attrib["rays"]), int(each.attrib["bins"])) for each in header.iter("rawdata")]
    for shape in shapes:
        check_shape(*shape)
    check_limit(sum(rays * gates for rays, gates in shapes), MAX_GATES_PER_FIELD, "gates a field")

    tree = xradar.io.open_rainbow_datatree(str(path), mask_and_scale=False, first_dim="time")
    sensor = next((each for tag in ("sensorinfo", "radarinfo") for each in header.iter(tag)), header)
    beamwidth_deg = within(float(sensor.findtext("beamwidth") or 0), 0.05, 10)
    instrument = Instrument(
        within(100 * float(sensor.findtext("wavelen") or 0), 0.3, 30),
        beamwidth_deg,
        beamwidth_deg,
        _constant_db(header, "rspdphradconst"),
        _constant_db(header, "rspdpvradconst"),
    )
    position = (np.atleast_1d(tree.ds[name].values) for name in ("latitude", "longitude", "altitude"))
    scans = [_scan(tree[name].to_dataset()) for name in tree.children if name.startswith("sweep_")]
    return Scans(coordinates.site_of(sensor.get("id", ""), *position), instrument, scans, {"source": "Rainbow 5"})


def _constant_db(header: ElementTree.Element, tag: str) -> float | None:
    """The header lists one for each pulse width."""
    constants, pulse = (header.findtext(f".//{name}", "").split() for name in (tag, "pw_index"))
    return float(constants[int(pulse[0])]) if pulse and int(pulse[0]) < len(constants) else None


def _loader(values: IntArray) -> Callable[[], IntArray]:
    return lambda: values


def _scan(sweep: Any) -> Scan:
    moments = {}
    for native, variable in sweep.data_vars.items():
        if variable.ndim == 2:
            name, values = _NAMES.get(native, native), variable.values
            packing = Packing(
                values.dtype, float(variable.attrs["scale_factor"]), float(variable.attrs["add_offset"]), (0,)
            )
            moments[name] = Stored(packing, describe(name), _loader(values))
    time_s = sweep.time.values.astype("datetime64[us]").astype(np.int64) / 1e6
    azimuth_deg, elevation_deg, range_m = (
        sweep[name].values.astype(float) for name in ("azimuth", "elevation", "range")
    )
    return Scan(azimuth_deg, elevation_deg, time_s, range_m, moments, float(sweep.sweep_fixed_angle))
