"""What the ODIM and GAMIC readers share."""

import re
from typing import Any

import h5py
import numpy as np

from qcstage.common.threads import HDF_LOCK
from qcstage.io.limits import MAX_SWEEPS, MalformedError, check_limit, check_shape
from qcstage.io.netcdf.marks import ABSENT
from qcstage.io.text.plain import name_in
from qcstage.science.arrays import FloatArray, IntArray, wrap

INPUT = "qcstage_input_"
"""In a `how` group, with an attribute's name behind it: what that held before it got the profile's value."""


class Attributes(dict[str, Any]):
    """Plain strings, numbers and arrays. Old writers store every scalar as an array of one."""

    @classmethod
    def of(cls, group: Any, *children: str) -> "Attributes":
        items = [group[name] for name in children if name in group] if children else [group]
        return cls({name: _plain(value) for item in items for name, value in item.attrs.items()})

    def as_in_input(self) -> "Attributes":
        """Without what an earlier run has written into them from its profile."""
        saved = {name.removeprefix(INPUT): value for name, value in self.items() if name.startswith(INPUT)}
        restored = {name: saved.get(name, value) for name, value in self.items() if not name.startswith(INPUT)}
        return Attributes(
            {name: value for name, value in restored.items() if not (name in saved and str(value) == ABSENT)}
        )

    def over(self, defaults: "Attributes") -> "Attributes":
        return Attributes(defaults | self)

    def number(self, *names: str) -> float | None:
        for name in names:
            try:
                value = float(self[name])
            except (KeyError, TypeError, ValueError):
                continue
            if np.isfinite(value):
                return value
        return None

    def per_ray(self, name: str, n_rays: int) -> FloatArray | None:
        value = self.get(name)
        return (
            value.astype(np.float64)
            if isinstance(value, np.ndarray) and value.shape == (n_rays,) and value.dtype.kind in "iuf"
            else None
        )

    def scalars(self, prefix: str) -> dict[str, Any]:
        return {prefix + safe_name(name): value for name, value in self.items() if isinstance(value, str | int | float)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return name_in(value).strip("\0")
    if isinstance(value, str):
        return name_in(value.encode(errors="surrogateescape"))
    return int(value) if isinstance(value, bool) else value


def safe_name(name: str) -> str:
    """As NetCDF allows."""
    return re.sub(r"^\W|[^\w.+-]", "_", name.strip(), flags=re.ASCII)[:200] or "unnamed"


def numbered(group: Any, prefix: str) -> list[Any]:
    """Children such as dataset1, dataset2, dataset10, in that order."""
    names = [name for name in group if re.fullmatch(prefix + r"\d+", str(name))]
    check_limit(len(names), MAX_SWEEPS, f"{prefix} groups")
    return [group[name] for name in sorted(names, key=lambda name: int(name.removeprefix(prefix)))]


def checked_gates(dataset: Any) -> Any:
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 2 or dataset.dtype.kind not in "iufb":
        raise MalformedError(f"{dataset.name} is not an array of rays and gates")
    check_shape(*dataset.shape)
    return dataset


def stored_type(dataset: Any) -> np.dtype[Any]:
    return np.dtype(np.uint8 if dataset.dtype.kind == "b" else dataset.dtype.str).newbyteorder("=")


def load(dataset: Any) -> IntArray:
    with HDF_LOCK:
        return np.asarray(dataset[()], stored_type(dataset))


def middle_deg(start_deg: FloatArray, stop_deg: FloatArray) -> FloatArray:
    """Also across north, and for an antenna that turns anticlockwise."""
    with np.errstate(all="ignore"):
        return np.asarray(start_deg + wrap(stop_deg - start_deg) / 2)
