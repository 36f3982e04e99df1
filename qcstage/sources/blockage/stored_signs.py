"""Signs of blockage as the store holds them: rounded for one volume, and as exact sums of those for a day.

The sums are whole numbers, so a day comes out the same in whatever order and portions its volumes are added.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qcstage.common.quantities import pack_integers, pack_long_integers, unpack_integers, unpack_long_integers
from qcstage.science.arrays import IntArray
from qcstage.science.blockage.signs import Sums
from qcstage.sources.blockage.signs import SweepSigns

Packed = dict[str, dict[str, Any]]
"""By elevation: a text for each sign, and under `above_deg` the elevation that the sign "above" compares with."""

ROUNDED, EXACT, ABOVE_DEG = "sweeps", "sums", "above_deg"
"""A row's data has one of the first two. Before format 3 of the store, the row of a whole day was rounded too."""

# Design: the store keeps a weight as a power of two, and a value in steps well below its error.
_LEAST_WEIGHT, _STEP_DB, _ZDR_STEP_DB, _ZERO = 2.0**-7, 0.5, 0.04, 128
_WEIGHTS = np.r_[0, _LEAST_WEIGHT * 2.0 ** np.arange(1, 64)].astype(np.float32)


def _step_db(name: str) -> float:
    return _ZDR_STEP_DB if name == "zdr" else _STEP_DB


def rounded_signs(sweeps: Mapping[float, SweepSigns]) -> Packed:
    return {
        f"{angle_deg:.2f}": {
            name: _rounded(sums.weight.T / _LEAST_WEIGHT, sums.mean_db.T / _step_db(name))
            for name, sums in signs.sums.items()
        }
        | {ABOVE_DEG: signs.above_deg}
        for angle_deg, signs in sweeps.items()
    }


def _rounded(weight: Any, steps: Any) -> str:
    power = np.rint(np.log2(np.maximum(weight, 1)))
    return pack_integers([power, (np.rint(steps) + _ZERO) * (power > 0)])


def _whole_numbers(text: str) -> IntArray:
    """Of a rounded sign: its weights, and those times its values."""
    numbers = unpack_integers(text).reshape(2, -1).astype(np.int64)
    numbers[0] = (numbers[0] > 0) << numbers[0]
    numbers[1] = (numbers[1] - _ZERO) * numbers[0]
    return numbers


def sums_of(name: str, texts: Sequence[str]) -> Sums:
    """Of rounded signs: by text, azimuth and zone."""
    power, steps = np.stack([unpack_integers(text).reshape(2, -1, 360) for text in texts], axis=1)
    weight, weighted_db = _WEIGHTS.take(power), np.subtract(steps, _ZERO, dtype=np.float32)
    weighted_db *= weight
    weighted_db *= _step_db(name)
    return Sums(weight.swapaxes(1, 2), weighted_db.swapaxes(1, 2))


def _added(rows: Iterable[Mapping[str, Any]]) -> Packed:
    """With an array of whole numbers in place of each text."""
    total: Packed = {}
    for data in rows:
        for angle, signs in data.get(EXACT, data.get(ROUNDED, {})).items():
            own = total.setdefault(angle, {ABOVE_DEG: None})
            own[ABOVE_DEG] = max(filter(None, (own[ABOVE_DEG], signs[ABOVE_DEG])), default=None)
            for name in signs.keys() - {ABOVE_DEG}:
                text = signs[name]
                numbers = unpack_long_integers(text).reshape(2, -1) if EXACT in data else _whole_numbers(text)
                own[name] = own.get(name, 0) + numbers
    return total


def exact_sum(rows: Iterable[Mapping[str, Any]]) -> Packed:
    """Of the data of rows that share no volume."""
    return {
        angle: {name: own if name == ABOVE_DEG else pack_long_integers(own) for name, own in signs.items()}
        for angle, signs in _added(rows).items()
    }


def rounded_sum(rows: Iterable[Mapping[str, Any]]) -> Packed:
    """The same, rounded as the signs of one volume are. That is enough for a map, and much quicker to read."""
    return {
        angle: {
            name: own if name == ABOVE_DEG else _rounded(own[0], own[1] / np.maximum(own[0], 1))
            for name, own in signs.items()
        }
        for angle, signs in _added(rows).items()
    }
