"""One `dataN` for each quantity in all sweeps. Py-ART takes a group's quantity from the first sweep alone."""

from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from qcstage.io.readers.hdf5 import Attributes, numbered
from qcstage.io.readers.odim import FILLER
from qcstage.io.writers.odim.items import Packed, put, remove

_MOVES = "qcstage_renumbered"
_NODATA = 255

_Quantity = tuple[str, int]
"""A name, and how often it has come before in its sweep."""


def number_alike(file: Any) -> None:
    """A sweep that lacks a quantity gets it with `nodata` at every gate."""
    sweeps = [(sweep, groups) for sweep in numbered(file, "dataset") if (groups := _groups(sweep))]
    if all(groups == sweeps[0][1] for _, groups in sweeps):
        return
    quantities = dict.fromkeys(quantity for _, groups in sweeps for quantity in groups)
    names = {quantity: f"data{number}" for number, quantity in enumerate(quantities, 1)}
    empty = cache(lambda shape: Packed.of(np.full(shape, _NODATA, np.uint8)))
    for sweep, groups in sweeps:
        shape = sweep[next(iter(groups.values()))]["data"].shape
        if moves := {name: names[quantity] for quantity, name in groups.items() if name != names[quantity]}:
            _move(sweep, moves)
            put(sweep, "how", {_MOVES: ",".join(f"{old}:{new}" for old, new in moves.items())})
        for quantity in (each for each in names if each not in groups):
            filler = sweep.create_group(names[quantity])
            coding = {"gain": 1.0, "offset": 0.0, "nodata": float(_NODATA), "undetect": 0.0}
            put(filler, "what", {"quantity": quantity[0]} | coding)
            put(filler, "how", {FILLER: "True"})
            empty(shape).write(filler)


def number_as_before(sweep: Any) -> None:
    """The inverse of ``number_alike``."""
    for group in numbered(sweep, "data"):
        if FILLER in Attributes.of(group, "how"):
            del sweep[group.name]
    if moves := Attributes.of(sweep, "how").get(_MOVES):
        _move(sweep, {new: old for old, _, new in (each.partition(":") for each in str(moves).split(","))})
        remove(sweep, "how", [_MOVES])


def _groups(sweep: Any) -> dict[_Quantity, str]:
    groups, seen, shared = {}, Counter[str](), Attributes.of(sweep, "what")
    for group in numbered(sweep, "data"):
        quantity = str(Attributes.of(group, "what").over(shared).get("quantity"))
        groups[quantity, seen[quantity]] = group.name.rpartition("/")[2]
        seen[quantity] += 1
    return groups


def _move(sweep: Any, moves: Mapping[str, str]) -> None:
    for old in moves:
        sweep.move(old, f"moving_{old}")
    for old, new in moves.items():
        sweep.move(f"moving_{old}", new)
