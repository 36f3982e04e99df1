"""The objects that the Python interface corrects in place: a Radar, an xradar tree, and Py-ART's wrapper of one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qcstage.errors import UnreadableError
from qcstage.io.limits import reading
from qcstage.io.netcdf import marks
from qcstage.io.readers.pyart_object import volume_of
from qcstage.io.readers.scans import Converted
from qcstage.io.readers.xradar_tree import field_attributes, gate_dimensions, read_tree, sweeps_of
from qcstage.io.writers.products import CorrectedSweep, Correction
from qcstage.science.arrays import IntArray
from qcstage.volume.model import Volume

_FILL = -9999.0


def correct_in_place(radar: Any, volume: Volume, correction: Correction) -> None:
    """The Radar is not touched until every sweep is done."""
    shape = (sum(sweep.shape[0] for sweep in volume.sweeps), volume.sweeps[0].shape[1])
    arrays = {
        each.name: np.empty(shape, np.float32 if each.packing.missing else each.packing.dtype)
        for each in correction.products
    }
    start = 0
    for sweep, values in zip(volume.sweeps, map(CorrectedSweep.fields, correction.sweeps), strict=True):
        for product in correction.products:
            field = values[product.quantity]
            arrays[product.name][start : start + sweep.shape[0]] = field.sweep(np.nan if product.packing.missing else 0)
        start += sweep.shape[0]

    fields = {
        name: radar.fields[now] if now == name else marks.as_measured(radar.fields[now])
        for name, now in marks.measured_names(radar.fields).items()
    }
    for name, new_name in correction.new_names(fields).items():
        fields[new_name] = marks.set_aside(name, fields[name])
    for product in correction.products:
        added = product.attributes(volume.fields[product.name].attributes if product.replaces else {})
        data = arrays[product.name]
        if product.packing.missing:
            missing = np.isnan(data)
            data[missing] = _FILL
            added |= {"_FillValue": _FILL, "data": np.ma.MaskedArray(data, missing, fill_value=_FILL)}
        fields[product.name] = {"data": data} | marks.COORDINATES | added
    metadata = recorded(radar.metadata, correction, fields)
    radar.fields.clear()
    radar.fields.update(fields)
    radar.metadata.update(metadata)


def recorded(attributes: Mapping[str, Any], correction: Correction, fields: Iterable[str]) -> dict[str, Any]:
    """A volume's global attributes after this run."""
    before = marks.without_record(attributes)
    record = marks.with_record(before, correction.provenance, correction.created, correction.summary)
    return before | record | marks.with_field_names(before, fields)


def corrected_sweeps(sweeps: Mapping[str, Any], opened: Converted, correction: Correction) -> dict[str, Any]:
    """New datasets, which share the arrays that do not change."""
    done = {}
    for scan, values in zip(opened.scans.scans, map(CorrectedSweep.fields, correction.sweeps), strict=True):
        before = sweeps[scan.group]
        attributes = field_attributes(before)
        fields = {
            name: before.variables[now].copy(deep=False) for name, now in marks.measured_names(attributes).items()
        }
        for field in fields.values():
            field.attrs = marks.as_measured(field.attrs)
        for name, new_name in correction.new_names(fields).items():
            fields[new_name] = fields[name].copy(deep=False)
            fields[new_name].attrs = marks.set_aside(name, fields[name].attrs)
        for product in correction.products:
            if product.name in scan.moments or not product.replaces:
                field, is_float = values[product.quantity], bool(product.packing.missing)
                data = field.sweep(np.nan if is_float else 0).astype(np.float32 if is_float else product.packing.dtype)
                inherited = scan.moments[product.name].attributes if product.replaces else {}
                fields[product.name] = gate_dimensions(before), data, product.attributes(inherited)
                if product.replaces and before[product.name].dims != gate_dimensions(before):
                    fields[product.name] = before[product.name].dims, data.T, product.attributes(inherited)
        done[scan.group] = before.drop_vars(list(attributes)).assign(fields)
    return done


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
