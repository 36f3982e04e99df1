"""The objects that the Python interface corrects in place: a Radar, an xradar tree, and Py-ART's wrapper of one."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qcstage.errors import UnreadableError
from qcstage.io.limits import reading
from qcstage.io.netcdf import marks
from qcstage.io.readers.pyart_object import volume_of
from qcstage.io.readers.scans import Converted
from qcstage.io.readers.xradar_tree import field_attributes, gate_dimensions, read_tree, sweeps_of
from qcstage.io.writers.cfradial_instrument import radar_variables
from qcstage.io.writers.products import CorrectedVolume, OutputRecord, Product, ReadBack, whole_sweep
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import Volume

# Standard: Py-ART's default fill value.
_FILL = -9999.0


def corrected_fields(radar: Any, volume: Volume, corrected: CorrectedVolume) -> dict[str, Any]:
    """All fields of the corrected Radar, which share the arrays that do not change."""
    fields = {
        name: radar.fields[now] if now == name else marks.as_measured(radar.fields[now])
        for name, now in marks.measured_names(radar.fields).items()
    }
    for name, new_name in corrected.new_names(fields).items():
        fields[new_name] = marks.set_aside(name, fields[name])
    for product in corrected.products:
        added = product.attributes(volume.fields[product.name].attributes if product.replaces else {})
        data = np.concatenate([whole_sweep(sweep, product) for sweep in corrected.sweeps])
        if not product.is_code:
            missing = np.isnan(data)
            data[missing] = _FILL
            added |= {"_FillValue": _FILL, "data": np.ma.MaskedArray(data, missing, fill_value=_FILL)}
        fields[product.name] = {"data": data} | marks.COORDINATES | added
    return fields


def _parameters(before: Mapping[str, Any] | None, volume: Volume, corrected: CorrectedVolume) -> Any:
    """With what only the profile says of the radar. Without a frequency, Py-ART assumes C band."""
    given = replace(corrected.given_for(volume.instrument, overrides=False), gas_attenuation_db_per_km=None)
    added = {
        name: {**attributes, marks.ADDED: "true", "data": np.array([value])}
        for name, (value, attributes) in radar_variables(given).items()
    }
    measured = {name: variable for name, variable in (before or {}).items() if marks.ADDED not in variable}
    return (measured | added or None) if added or len(measured) < len(before or {}) else before


def recorded(attributes: Mapping[str, Any], record: OutputRecord, fields: Iterable[str]) -> dict[str, Any]:
    """A volume's global attributes after this run."""
    before = marks.without_record(attributes)
    added = marks.with_record(before, record.provenance, record.created, record.summary)
    return before | added | marks.with_field_names(before, fields)


def corrected_sweeps(sweeps: Mapping[str, Any], opened: Converted, corrected: CorrectedVolume) -> dict[str, Any]:
    """New datasets, which share the arrays that do not change."""
    done = {}
    for scan, sweep in zip(opened.scans.scans, corrected.sweeps, strict=True):
        before = sweeps[scan.group]
        attributes = field_attributes(before)
        fields = {
            name: before.variables[now].copy(deep=False) for name, now in marks.measured_names(attributes).items()
        }
        for field in fields.values():
            field.attrs = marks.as_measured(field.attrs)
        for name, new_name in corrected.new_names(fields).items():
            fields[new_name] = fields[name].copy(deep=False)
            fields[new_name].attrs = marks.set_aside(name, fields[name].attrs)
        for product in corrected.products:
            if product.name in scan.moments or not product.replaces:
                data = whole_sweep(sweep, product)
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

    @contextmanager
    def correct(self, corrected: CorrectedVolume, record: OutputRecord) -> Iterator[ReadBack]:
        """A ``Target``. The Radar is not touched until its new fields are verified."""
        fields = corrected_fields(self._radar, self.volume, corrected)
        metadata = recorded(self._radar.metadata, record, fields)
        starts = np.cumsum([0, *(sweep.shape[0] for sweep in self.volume.sweeps)])

        def read_back(number: int, product: Product) -> FloatArray:
            return np.asarray(np.ma.filled(fields[product.name]["data"][starts[number] : starts[number + 1]], np.nan))

        yield ReadBack(metadata.get(marks.PROVENANCE), read_back)
        self._radar.fields.clear()
        self._radar.fields.update(fields)
        self._radar.metadata.update(metadata)
        self._radar.instrument_parameters = _parameters(self._radar.instrument_parameters, self.volume, corrected)


class TreeObject:
    def __init__(self, tree: Any, sweeps: Mapping[str, Any], as_measured: bool) -> None:
        self._tree, self.sweeps = tree, sweeps
        with reading(_TREE):
            self._opened = Converted(
                read_tree(tree, sweeps, as_measured=as_measured), _TREE, tree.attrs.get(marks.PROVENANCE)
            )
        self.volume = self._opened.volume

    @contextmanager
    def correct(self, corrected: CorrectedVolume, record: OutputRecord) -> Iterator[ReadBack]:
        """A ``Target``. The tree is not touched until its new sweeps are verified."""
        sweeps = corrected_sweeps(self.sweeps, self._opened, corrected)
        names = dict.fromkeys(name for sweep in sweeps.values() for name in field_attributes(sweep))
        attributes = recorded(self._tree.attrs, record, names)

        def read_back(number: int, product: Product) -> FloatArray:
            sweep = sweeps[self._opened.scans.scans[number].group]
            if product.name not in sweep:
                return np.full(self.volume.sweeps[number].shape, np.nan, np.float32)
            return np.asarray(sweep[product.name].transpose(*gate_dimensions(sweep)).values)

        yield ReadBack(attributes.get(marks.PROVENANCE), read_back)
        self.sweeps, self._tree.attrs = sweeps, attributes
        for name, sweep in sweeps.items():
            self._tree[name].dataset = sweep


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

    @contextmanager
    def correct(self, corrected: CorrectedVolume, record: OutputRecord) -> Iterator[ReadBack]:
        wrapper = self._wrapper
        stale = {
            name for sweep in self.sweeps.values() for name, each in field_attributes(sweep).items() if _is_ours(each)
        }
        with super().correct(corrected, record) as read_back:
            yield read_back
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
        wrapper.metadata.update(recorded(wrapper.metadata, record, wrapper.fields))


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
