"""The signs of blockage as evidence: of one volume, and of a whole day in one row."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcstage.common.packed_text import pack_integers, unpack_integers
from qcstage.science.blockage.signs import Sums
from qcstage.sources.evidence import Evidence

WHOLE_DAY = "day"
"""The key of a row that holds all volumes of a day."""

# The store keeps a weight as a power of two, and a value in steps well below its error.
_LEAST_WEIGHT, _STEP_DB, _ZDR_STEP_DB, _ZERO = 2.0**-7, 0.5, 0.04, 128


@dataclass(frozen=True, eq=False)
class SweepSigns:
    sums: Mapping[str, Sums]
    """Of "phase", "above", "beside" and "zdr", as far as the rain showed them."""
    above_deg: float | None
    """The elevation of the sweep that "above" compares with."""


def packed(sweeps: Mapping[float, SweepSigns]) -> dict[str, Any]:
    return {
        f"{angle_deg:.2f}": {name: _pack(name, each) for name, each in signs.sums.items()}
        | {"above_deg": signs.above_deg}
        for angle_deg, signs in sweeps.items()
    }


def unpacked(row: Evidence) -> dict[float, SweepSigns]:
    return {
        float(angle): SweepSigns(
            {name: _unpack(name, text) for name, text in signs.items() if name != "above_deg"}, signs["above_deg"]
        )
        for angle, signs in row.data["sweeps"].items()
    }


def _pack(name: str, sums: Sums) -> str:
    power = np.rint(np.log2(np.maximum(sums.weight / _LEAST_WEIGHT, 1)))
    steps = np.rint(sums.mean_db / (_ZDR_STEP_DB if name == "zdr" else _STEP_DB)) + _ZERO
    return pack_integers([power.T, (steps * (power > 0)).T])


def _unpack(name: str, text: str) -> Sums:
    power, steps = unpack_integers(text).reshape(2, -1, 360).swapaxes(1, 2).astype(np.float32)
    weight = _LEAST_WEIGHT * 2**power * (power > 0)
    return Sums(weight, weight * (steps - _ZERO) * (_ZDR_STEP_DB if name == "zdr" else _STEP_DB))


def added(parts: Iterable[SweepSigns]) -> SweepSigns:
    sums, above_deg = dict[str, Sums](), None
    for part in parts:
        sums |= {name: sums[name] + each if name in sums else each for name, each in part.sums.items()}
        above_deg = part.above_deg or above_deg
    return SweepSigns(sums, above_deg)


def whole_day(rows: Sequence[Evidence]) -> Evidence:
    """A volume that an earlier row of the whole day holds counts once."""
    times_s, by_angle, counted = set[int](), defaultdict(list), []
    for row in sorted(rows, key=lambda each: -len(each.data["volumes"])):
        if times_s.isdisjoint(row.data["volumes"]):
            times_s.update(row.data["volumes"])
            counted.append(row)
    if len(counted) == 1:
        return counted[0]
    for angle_deg, signs in (each for row in counted for each in unpacked(row).items()):
        by_angle[angle_deg].append(signs)
    data = {"volumes": sorted(times_s), "sweeps": packed({angle: added(each) for angle, each in by_angle.items()})}
    return Evidence(min(times_s), WHOLE_DAY, rows[-1].data | data, rows[-1].source, rows[-1].settings)
