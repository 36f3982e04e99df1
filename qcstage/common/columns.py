"""Many JSON values of one shape, turned into columns of numbers that unpack to equal values. That takes far less space.

This is part of the store's format, so what was packed must unpack in every later release.
"""

from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from qcstage.common.quantities import pack_long_integers, unpack_long_integers

# Design: fewer values stay as they are. Lists up to this length are records, with a column for each place.
_FEWEST_VALUES, _LONGEST_RECORD = 24, 12

# Design: numbers with more decimals stay as they are.
_MOST_DECIMALS = 6

# Standard: up to this, a double holds every whole number.
_MOST_EXACT = 2**53


def pack_column(values: Sequence[Any]) -> dict[str, Any]:
    """``values`` are as ``json.loads`` gives them. A zero may lose its sign."""
    if len(values) < _FEWEST_VALUES:
        return {"values": values}
    types = set(map(type, values))
    if len(types) > 1 or (types == {dict} and len(set(map(tuple, values))) > 1):
        return _pack_mixed(values)
    if types == {dict} and values[0]:
        return {"keys": {key: pack_column([value[key] for value in values]) for key in values[0]}}
    if types == {list}:
        return _pack_lists(values)
    return (types <= {int, float} and _pack_numbers(values)) or {"values": values}


def _pack_mixed(values: Sequence[Any]) -> dict[str, Any]:
    numbers: dict[Any, int] = {}
    kinds = [numbers.setdefault(tuple(value) if type(value) is dict else type(value), len(numbers)) for value in values]
    parts: list[list[Any]] = [[] for _ in numbers]
    for kind, value in zip(kinds, values, strict=True):
        parts[kind].append(value)
    return {"kinds": pack_long_integers(kinds), "parts": list(map(pack_column, parts))}


def _pack_lists(values: Sequence[list[Any]]) -> dict[str, Any]:
    lengths = list(map(len, values))
    if 0 < min(lengths) == max(lengths) <= _LONGEST_RECORD:
        return {"places": list(map(pack_column, zip(*values, strict=True)))}
    return {"lengths": pack_long_integers(lengths), "items": pack_column(list(chain.from_iterable(values)))}


def _pack_numbers(values: Sequence[float]) -> dict[str, Any] | None:
    if not max(map(abs, values)) < _MOST_EXACT:
        return None
    numbers = np.array(values, float)
    for decimals in range(_MOST_DECIMALS + 1):
        whole = np.rint(numbers * 10**decimals)
        if (np.abs(whole) < _MOST_EXACT).all() and (whole / 10**decimals == numbers).all():
            scale = {"decimals": decimals} if type(values[0]) is float else {}
            return {
                "least": int(whole.min()),
                "numbers": pack_long_integers(whole.astype(int) - int(whole.min())),
            } | scale
    return None


def unpack_column(column: dict[str, Any]) -> list[Any]:
    if "numbers" in column:
        whole = unpack_long_integers(column["numbers"]) + column["least"]
        return list((whole / 10 ** column["decimals"] if "decimals" in column else whole).tolist())
    if "keys" in column:
        keys = list(column["keys"])
        rows = zip(*map(unpack_column, column["keys"].values()), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]
    if "places" in column:
        return list(map(list, zip(*map(unpack_column, column["places"]), strict=True)))
    if "lengths" in column:
        items = iter(unpack_column(column["items"]))
        return [list(islice(items, length)) for length in unpack_long_integers(column["lengths"]).tolist()]
    if "kinds" in column:
        parts = [iter(unpack_column(part)) for part in column["parts"]]
        return [next(parts[kind]) for kind in unpack_long_integers(column["kinds"]).tolist()]
    return list(column["values"])
