"""The corrected volume as ODIM: the measured one, with our quantities added.

A corrected moment stays in its own `dataN` group, with that group's quality fields. The measured array and its
attributes move to a new group, from which `copy_measured` can move them back.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qcstage.common.threads import HDF_LOCK, in_threads
from qcstage.io.netcdf import marks
from qcstage.io.readers.formats import OpenVolume
from qcstage.io.readers.hdf5 import Attributes, numbered
from qcstage.io.readers.odim import OWN_NAME, provenance_in, read_odim
from qcstage.io.readers.scans import Converted
from qcstage.io.writers.odim.groups import Packed, next_group, number_alike, number_as_before, put, remove
from qcstage.io.writers.odim.instrument import add_from_profile, remove_from_profile
from qcstage.io.writers.odim.new_file import SweepGroups, convert
from qcstage.io.writers.products import ADDED_NAMES, CorrectedVolume, OutputRecord, Product, ReadBack
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import GateValues
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.moments import CORRECTED_ROLES
from qcstage.volume.packing import Packing

_HOME = "qcstage_measured_group"
_NAMED = "qcstage_named_conventions"
_CHILDREN = ("data", "what", "how")

# Design: the codes of a 16-bit field for "no echo", for "no data" and for a value of zero.
_UNDETECT, _NODATA, _MIDDLE = 0, 65535, 32768

# Design: the provenance is stored in pieces of this many characters, since an HDF5 attribute holds at most 64 KiB.
_PIECE = 15_000


@contextmanager
def write_odim(opened: OpenVolume, corrected: CorrectedVolume, record: OutputRecord, path: Path) -> Iterator[ReadBack]:
    source = (
        opened if isinstance(opened, Converted) else Converted(opened.scans, opened.volume.label, in_time_order=False)
    )
    if source.odim_path:
        copy_measured(source.odim_path, path)
    with HDF_LOCK:
        file = h5py.File(path, "r+" if source.odim_path else "w")
    try:
        places = _in_copy(file, source) if source.odim_path else convert(source, corrected, file)
        items = list(zip(corrected.sweeps, places, strict=True))
        for (sweep, place), arrays in zip(
            items, in_threads(lambda item: _packed(*item, corrected), items), strict=True
        ):
            with HDF_LOCK:
                for product, packed in arrays:
                    _add(file, place, product, packed, corrected)
                _mask_copies(file, place, sweep, corrected.products)
        with HDF_LOCK:
            if corrected.odim_empty_groups:
                number_alike(file)
            add_from_profile(file, source, corrected)
            _name_conventions(file)
            pieces = [record.provenance[at : at + _PIECE] for at in range(0, len(record.provenance), _PIECE)]
            put(file, "how", {marks.PROVENANCE + f"_{at:03}" * (at > 0): each for at, each in enumerate(pieces)})
    finally:
        with HDF_LOCK:
            file.close()
    with HDF_LOCK, h5py.File(path, "r") as file:
        text = provenance_in(file)
    shapes = [sweep.analysed.sweep.shape for sweep in corrected.sweeps]
    yield ReadBack(text, lambda number, product: _read_back(path, places[number], shapes[number], product))


def _read_back(path: Path, place: SweepGroups, shape: tuple[int, int], product: Product) -> FloatArray:
    """By the file's own attributes. A sweep may lack a moment that others have."""
    with HDF_LOCK, h5py.File(path, "r") as file:
        groups = (group for prefix in ("data", "quality") for group in numbered(file[place.group], prefix))
        group = next((group for group in groups if Attributes.of(group, "how").get(marks.ADDED) == product.name), None)
        if group is None:
            return np.full(shape, np.nan, np.float32)
        codes, what = group["data"][...], Attributes.of(group, "what").over(Attributes.of(group.parent, "what"))
    codes = place.rows.to_sweep(codes) if place.rows else codes
    if product.is_code:
        return np.asarray(codes, product.packing.dtype)
    missing = tuple(what[code] for code in ("nodata", "undetect") if code in what)
    return Packing(codes.dtype, what.get("gain", 1.0), what.get("offset", 0.0), missing).decode(codes)


def copy_measured(source: Path, path: Path) -> None:
    """A copy of an ODIM file without what qcstage added to it."""
    shutil.copyfile(source, path)
    with HDF_LOCK, h5py.File(path, "r+") as file:
        record = [name for name in Attributes.of(file, "how") if name.startswith(marks.PROVENANCE)]
        for sweep in numbered(file, "dataset") if record else ():
            number_as_before(sweep)
            groups = {
                group.name: Attributes.of(group, "how")
                for prefix in ("data", "quality")
                for group in numbered(sweep, prefix)
            }
            homes = {how[_HOME]: name for name, how in groups.items() if _HOME in how}
            for name in (name for name, how in groups.items() if marks.ADDED in how):
                if name in homes:
                    _restore(file, file[homes[name]], file[name])
                else:
                    del file[name]
        remove_from_profile(file)
        if _NAMED in Attributes.of(file, "how"):
            del file.attrs["Conventions"]
            record.append(_NAMED)
        remove(file, "how", record)


def _name_conventions(file: Any) -> None:
    """Py-ART reads no file without them, and some writers leave them out."""
    if "Conventions" not in file.attrs:
        version = str(Attributes.of(file, "what").get("version", "2.2"))[-3:]
        put(file, "/", {"Conventions": f"ODIM_H5/V{version.replace('.', '_')}"})
        put(file, "how", {_NAMED: "True"})


def _restore(file: Any, raw: Any, home: Any) -> None:
    how = Attributes.of(raw, "how")
    put(raw, "what", {"quantity": str(how["qcstage_measured_quantity"])})
    remove(raw, "how", [key for key in how if key.startswith("qcstage_measured_")])
    if how.get(OWN_NAME):
        put(raw, "how", {OWN_NAME: str(how[marks.MEASURED_NAME])})
    for child in _CHILDREN:
        del home[child]
        if child in raw:
            home.move(raw[child].name, child)
    del file[raw.name]


def _in_copy(file: Any, source: Converted) -> list[SweepGroups]:
    """If the input was corrected before, its measured moments have moved back to their first groups."""
    with HDF_LOCK:
        scans = {scan.group: scan for scan in (read_odim(file) if source.volume.provenance else source.scans).scans}
    return [
        SweepGroups(scan.group, {name: each.group for name, each in scans[scan.group].moments.items()})
        for scan in source.scans.scans
    ]


def _packed(sweep: SweepCorrection, place: SweepGroups, corrected: CorrectedVolume) -> list[tuple[Product, Packed]]:
    """The computed fields that this sweep gets."""
    names, blind, arrays = {str(role): name for role, name in corrected.roles.items()}, _blind(sweep), []
    for product in (product for product in corrected.products if not product.is_masked_copy):
        is_moment = product.quantity in CORRECTED_ROLES
        if is_moment and names[product.quantity] not in place.moments:
            continue
        codes = _codes(sweep.field(product.quantity), product)
        if is_moment:
            _mark(codes, blind)
            # The quality has judged Z's own codes already.
            if product.quantity != "dbz" or "quality" not in sweep.diagnostics:
                _mark(codes, sweep.analysed.sweep.unmeasured(names[product.quantity]))
        if (is_moment or product.quantity == "kdp") and sweep.is_censored:
            codes.reshape(-1)[sweep.analysed.echo.index[Flag.CENSORED.set_in(sweep.flags)]] = _NODATA
        unscanned = 0 if product.quantity == "quality" else np.iinfo(codes.dtype).max
        arrays.append((product, Packed.of(place.rows.of_gates(codes, unscanned) if place.rows else codes)))
    return arrays


def _mark(codes: IntArray, nodata: BoolArray | None) -> None:
    if nodata is not None:
        codes[nodata & (codes == _UNDETECT)] = _NODATA


def _blind(sweep: SweepCorrection) -> BoolArray | None:
    """Where the lack of an echo says nothing about rain. Compositors read `undetect` as "no rain"."""
    if "quality" in sweep.diagnostics:
        return ~sweep.field("quality").sweep(0, lambda quality: quality > 0)
    return sweep.field("flags").sweep(0, Flag.BLOCKED.set_in) if "flags" in sweep.between else None


def _starts_at_zero(product: Product) -> bool:
    """BALTRAD's compositor compares the codes of a quality index, and gives 0 to a radar without one."""
    return product.is_code or product.quantity == "quality"


def _codes(field: GateValues, product: Product) -> IntArray:
    if _starts_at_zero(product):
        return field.sweep(0, product.encode).astype(f"u{product.packing.dtype.itemsize if product.is_code else 1}")
    signed = field.sweep(_UNDETECT - _MIDDLE, lambda values: np.minimum(product.packing.encode(values), _MIDDLE - 2))
    return np.asarray(signed.view(np.uint16) ^ np.uint16(_MIDDLE))


def _add(file: Any, place: SweepGroups, product: Product, packed: Packed, corrected: CorrectedVolume) -> None:
    sweep, how = file[place.group], {"task": f"qcstage.{product.quantity}", marks.ADDED: product.name}
    scale, top = product.packing.scale, float(np.iinfo(packed.dtype).max)
    what: dict[str, Any] = (
        {"gain": scale, "offset": 0.0, "nodata": top, "undetect": top - 1}
        if _starts_at_zero(product)
        else {"gain": scale, "offset": -_MIDDLE * scale, "nodata": float(_NODATA), "undetect": float(_UNDETECT)}
    )
    if product.replaces:
        group = file[place.moments[product.name]]
        if earlier := Attributes.of(group, "how").get("task"):
            how["task"] = f"{earlier},{how['task']}"
        _set_aside(sweep, group, product.name, keep=corrected.keep_raw)
    elif product.quantity in ADDED_NAMES:
        group, what["quantity"] = next_group(sweep, "data"), product.name
    elif product.quantity == "pia" and "PIA" not in place.moments:
        group, what["quantity"] = next_group(sweep, "data"), "PIA"
    else:
        group, what["quantity"] = (
            next_group(sweep, "quality"),
            "QIND" if product.quantity == "quality" else product.name,
        )
        how["task_args"] = _described(product.attributes({}))
    put(group, "what", what)
    put(group, "how", how)
    packed.write(group)


def _mask_copies(file: Any, place: SweepGroups, sweep: SweepCorrection, products: Sequence[Product]) -> None:
    """Each keeps its own codes, with `nodata` at the censored gates."""
    for product in (product for product in products if product.is_masked_copy and product.name in place.moments):
        group, dataset = file[place.moments[product.name]], file[place.group]
        codes, censored = group["data"][...], sweep.analysed.echo.gates().scatter(Flag.CENSORED.set_in(sweep.flags), 0)
        nodata = Attributes.of(group, "what").over(Attributes.of(dataset, "what")).get("nodata")
        earlier = Attributes.of(group, "how").get("task")
        _set_aside(dataset, group, product.name, keep=True)
        if nodata is None or (
            codes.dtype.kind != "f" and not np.iinfo(codes.dtype).min <= nodata <= np.iinfo(codes.dtype).max
        ):
            nodata = np.nan if codes.dtype.kind == "f" else np.iinfo(codes.dtype).max
            put(group, "what", {"nodata": float(nodata)})
        codes[place.rows.of_gates(censored, False) if place.rows else censored] = nodata
        put(group, "how", {"task": ",".join(filter(None, [earlier, "qcstage.censor"])), marks.ADDED: product.name})
        Packed.of(codes.astype(codes.dtype.newbyteorder("="))).write(group)


def _described(attributes: Mapping[str, Any]) -> str:
    if "flag_meanings" in attributes:
        codes = attributes.get("flag_masks", attributes.get("flag_values"))
        return ",".join(f"{name}={code}" for name, code in zip(attributes["flag_meanings"].split(), codes, strict=True))
    return f"{attributes['long_name']} in {attributes['units']}".removesuffix(" in 1")


def _set_aside(sweep: Any, group: Any, name: str, *, keep: bool) -> None:
    if not keep:
        del group["data"]
        return
    raw, quantity = (
        next_group(sweep, "data"),
        str(Attributes.of(group, "what").over(Attributes.of(sweep, "what"))["quantity"]),
    )
    group.move("data", f"{raw.name}/data")
    for child in ("what", "how"):
        if child in group:
            group.copy(child, raw)
    put(raw, "what", {"quantity": f"{quantity}_raw"})
    renamed = {OWN_NAME: f"{name}_raw"} if quantity != name else {}
    put(raw, "how", {marks.MEASURED_NAME: name, "qcstage_measured_quantity": quantity, _HOME: group.name} | renamed)
