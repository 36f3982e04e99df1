"""The attributes of ODIM's `how` groups, whose units changed with version 2.4."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from qcstage.io.readers.hdf5 import Attributes

# From the units of version 2.3 to those of 2.4.
_TO_SI = {"pulsewidth": 1e-6, "RXbandwidth": 1e6, "gasattn": 1e-3, "minrange": 1e3, "maxrange": 1e3, "radhoriz": 1e3}
# In kW before version 2.4, and in dBm since.
_POWERS = ("nomTXpower", "TXpower", "peakpwr", "avgpwr")


def how_of(parent: Any, in_si_units: bool) -> dict[str, Any]:
    """In the units of version 2.3. An attribute of a subgroup is named with its path, as in `radar_system/name`."""
    if "how" not in parent:
        return {}
    found = dict(Attributes.of(parent, "how"))
    for name, child in parent["how"].items():
        if isinstance(child, h5py.Group):
            found |= {f"{name}/{key}": value for key, value in Attributes.of(child).items()}
    found = {name: value for name, value in found.items() if not name.startswith("qcstage")}
    return _converted(found, -1) if in_si_units else found


def in_si_units(how: Mapping[str, Any]) -> dict[str, Any]:
    return _converted(how, 1)


def _converted(how: Mapping[str, Any], direction: int) -> dict[str, Any]:
    found = dict(how)
    for name, value in how.items():
        if np.asarray(value).dtype.kind not in "iuf":
            continue
        if name in _TO_SI:
            found[name] = value * _TO_SI[name] ** direction
        elif name in _POWERS and direction < 0:
            found[name] = 10 ** (np.minimum(value, 1000) / 10 - 6)
        elif name in _POWERS:
            found[name] = 10 * np.log10(np.maximum(value, 1e-12)) + 60
    return found
