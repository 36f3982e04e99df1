"""The objects that the Python interface corrects in place: a Radar, an xradar tree, and Py-ART's wrapper of one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcstage.errors import UnreadableError
from qcstage.io.limits import reading
from qcstage.io.netcdf import marks
from qcstage.io.readers.converted import Converted
from qcstage.io.readers.pyart_object import volume_of
from qcstage.io.readers.xradar_tree import field_attributes, gate_dimensions, read_tree, sweeps_of
from qcstage.io.writers.in_place import correct_in_place, corrected_sweeps, recorded
from qcstage.io.writers.products import Correction
from qcstage.science.arrays import IntArray

_TREE = "the DataTree"


class RadarObject:
    def __init__(self, radar: Any, as_measured: bool) -> None:
        self._radar, self.volume = radar, volume_of(radar, as_measured=as_measured)

    def correct(self, correction: Correction) -> None:
        correct_in_place(self._radar, self.volume, correction)


class TreeObject:
    def __init__(self, tree: Any, sweeps: Mapping[str, Any], as_measured: bool) -> None:
        self._tree, self.sweeps = tree, sweeps
        with reading(_TREE):
            self._opened = Converted(
                read_tree(tree, sweeps, as_measured=as_measured), _TREE, tree.attrs.get(marks.PROVENANCE)
            )
        self.volume = self._opened.volume

    def correct(self, correction: Correction) -> None:
        """The tree is not touched until every sweep is done."""
        self.sweeps = corrected_sweeps(self.sweeps, self._opened, correction)
        for name, sweep in self.sweeps.items():
            self._tree[name].dataset = sweep
        self._tree.attrs = recorded(
            self._tree.attrs,
            correction,
            dict.fromkeys(name for each in self.sweeps.values() for name in field_attributes(each)),
        )


class WrappedTree(TreeObject):
    """Py-ART's wrapper holds each field three times: in its tree, in `combined_sweeps` and in `fields`.

    The tree has each sweep's own gates, so it is corrected. It first takes any change that was made to `fields`.
    """

    def __init__(self, wrapper: Any, as_measured: bool) -> None:
        self._wrapper, sweeps = wrapper, sweeps_of(wrapper.xradar)
        with reading(_TREE):
            self._places = {name: self._place_of(sweep) for name, sweep in sweeps.items()}
            for name, sweep in sweeps.items():
                rays, rows, columns = self._places[name]
                for field in field_attributes(sweep).keys() & wrapper.fields.keys():
                    values = sweep[field].values.astype(np.result_type(sweep[field].dtype, np.float32))
                    values[rays] = np.ma.filled(
                        wrapper.fields[field]["data"][np.ix_(rows, columns)].astype(values.dtype), np.nan
                    )
                    sweep[field] = sweep[field].copy(data=values)
        super().__init__(wrapper.xradar, sweeps, as_measured)

    def _place_of(self, sweep: Any) -> tuple[IntArray, IntArray, IntArray]:
        """The rays of a sweep that the wrapper kept, and the rows and columns that it gave to their gates."""
        wrapper = self._wrapper
        angle = "elevation" if wrapper.scan_type == "rhi" else "azimuth"
        rows = np.flatnonzero(wrapper.combined_sweeps["sweep_number"].values == sweep["sweep_number"].values)
        _, rays, kept = np.intersect1d(sweep[angle].values, getattr(wrapper, angle)["data"][rows], return_indices=True)
        return rays, rows[kept], np.searchsorted(wrapper.range["data"], sweep["range"].values)

    def correct(self, correction: Correction) -> None:
        wrapper = self._wrapper
        stale = {
            name for sweep in self.sweeps.values() for name, each in field_attributes(sweep).items() if _is_ours(each)
        }
        super().correct(correction)
        fields: dict[str, dict[str, Any]] = {}
        for node, sweep in self.sweeps.items():
            rays, rows, columns = self._places[node]
            for name, attributes in field_attributes(sweep).items():
                if _is_ours(attributes) or name in stale:
                    if name not in fields:
                        fields[name] = attributes | {
                            "data": np.full((wrapper.nrays, wrapper.ngates), np.nan, np.float32)
                        }
                    fields[name]["data"][np.ix_(rows, columns)] = (
                        sweep[name].transpose(*gate_dimensions(sweep)).values[rays]
                    )
        for name in stale - fields.keys():
            del wrapper.fields[name], wrapper.combined_sweeps[name]
        for name, field in fields.items():
            data = field.pop("data")
            wrapper.combined_sweeps[name] = (("gates", "range"), data, field)
            wrapper.fields[name] = field | {"data": np.ma.masked_invalid(data)}
        wrapper.metadata.update(recorded(wrapper.metadata, correction, wrapper.fields))


def _is_ours(attributes: Mapping[str, Any]) -> bool:
    return marks.ADDED in attributes or marks.MEASURED_NAME in attributes


def open_object(given: Any, *, as_measured: bool = True) -> RadarObject | TreeObject:
    """Unless ``as_measured``, a corrected volume shows as it stands."""
    if hasattr(type(given), "subtree"):
        return TreeObject(given, sweeps_of(given), as_measured)
    if "combined_sweeps" in getattr(given, "__dict__", ()):
        return WrappedTree(given, as_measured)
    if not hasattr(given, "fields"):
        raise UnreadableError(f"a {type(given).__name__} is no radar volume; give a Py-ART Radar or an xradar DataTree")
    return RadarObject(given, as_measured)
