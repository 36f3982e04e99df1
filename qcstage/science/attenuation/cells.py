"""The rain of a volume in cells: one ray wide, and short enough to have one size of drops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from qcstage.science.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    cumsum_in_runs,
    run_lengths,
    run_starts,
    to_db,
    to_linear,
)
from qcstage.science.gates import Gates

# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
CELL_KM = 2.0

# Judgement: rays that lie farther apart than this see other showers.
_NEIGHBOUR_DEG = 3.0


@dataclass(frozen=True, eq=False)
class Cells:
    """In order along each ray, ray after ray. Means are weighted toward the gates that cause the loss."""

    first: BoolArray
    """Whether it is the first of its ray."""
    phidp_deg: FloatArray
    """The two-way phase that it adds."""
    length_km: FloatArray
    dbz: FloatArray
    """As measured in its middle. Its linear value times the length is the path integral of Z."""
    zdr_db: FloatArray
    """As measured, in pure rain. It is zero where there is none."""
    pure: FloatArray
    """The share of the echo's power that is pure rain with a ZDR."""
    rhohv: FloatArray
    celsius: FloatArray
    to_left: IntArray
    """How many places on the cell at the same range on the ray before it is, or zero if there is none."""
    to_right: IntArray
    kinship: FloatArray
    """From 1 for rays that lie close together, to 0 for rays that say nothing of each other."""

    @cached_property
    def starts(self) -> IntArray:
        """The first cell of each ray."""
        return np.flatnonzero(self.first)

    def up_to_middle(self, steps: FloatArray) -> FloatArray:
        """Return the sum of some steps along the ray, up to the middle of each cell."""
        return np.asarray(cumsum_in_runs(steps, self.starts) - steps / 2, np.float32)

    def per_cell(self, per_ray: FloatArray) -> FloatArray:
        """Return each ray's value in each of its cells."""
        return np.repeat(per_ray, run_lengths(self.starts, self.first.size))

    def at_end(self, values: FloatArray) -> FloatArray:
        """Return for each cell the value in the last cell of its ray."""
        return self.per_cell(values[np.append(self.first[1:], True)])

    @cached_property
    def _neighbours(self) -> list[IntArray]:
        return [np.arange(self.first.size) + shift for shift in (self.to_left, self.to_right)]

    def across_rays(self, values: FloatArray, n_passes: int) -> FloatArray:
        """Return some values after passes of the weights 1, 2, 1 over neighbouring rays. Their sum stays the same."""
        left, right = self._neighbours
        for _ in range(n_passes):
            values = values + self.kinship * ((values.take(left) + values.take(right)) / 4 - values / 2)
        return values

    def change_across(self, values: FloatArray) -> FloatArray:
        """Return how much a smooth quantity changes from the near edge of each cell to its far edge."""
        step = np.diff(values, prepend=values[:1]) * ~self.first
        return np.asarray((step + np.append(step[1:], step[:1])) / 2)


def joined(parts: Sequence[Cells]) -> Cells:
    """Return the cells of several sweeps as one set."""
    return Cells(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Cells)))


def cell_starts(gates: Gates, spacing_km: float) -> IntArray:
    """Return the first gate of each cell. Cells lie at fixed ranges, so no value of the data can move them."""
    return run_starts(gates.index - gates.gate % max(1, round(CELL_KM / spacing_km)))


def make_cells(
    gates: Gates,
    starts: IntArray,
    *,
    delta_phidp_deg: FloatArray,
    dbz: FloatArray,
    zdr_db: FloatArray,
    rhohv: FloatArray,
    celsius: FloatArray,
    usual_ratios: tuple[float, float],
    spacing_km: float,
    ray_step_deg: float,
    is_circle: bool,
) -> Cells:
    """Return the cells of one sweep.

    Args:
        gates: The rain gates.
        starts: From ``cell_starts``.
        delta_phidp_deg: The two-way propagation phase at each gate.
        dbz: Z as measured.
        zdr_db: ZDR as measured, and NaN where it is missing or the gate may hold more than rain.
        rhohv: ρhv, and NaN where it is missing.
        celsius: The temperature of each cell.
        usual_ratios: The band's α and β.
        spacing_km: The length of a gate.
        ray_step_deg: The angle from ray to ray.
        is_circle: Whether the last ray lies beside the first.
    """
    count, has_zdr = run_lengths(starts, gates.size), np.isfinite(zdr_db)
    phidp_deg = np.add.reduceat(gates.steps(delta_phidp_deg), starts).clip(0)
    # A core weakens its own far side by several dB, so each gate is first seen as if it lay in its cell's middle.
    beyond_deg = delta_phidp_deg - np.repeat(delta_phidp_deg[starts + count - 1] - phidp_deg / 2, count)
    power, zdr_db = to_linear(dbz + usual_ratios[0] * beyond_deg), zdr_db + usual_ratios[1] * beyond_deg
    total, pure = np.add.reduceat(power, starts), np.add.reduceat(power * has_zdr, starts)
    ray, place = gates.ray[starts], gates.gate[starts] // max(1, round(CELL_KM / spacing_km))
    numbers = np.full((gates.shape[0] + 2, place.max() + 1), -1, np.int32)
    numbers[ray + 1, place] = own = np.arange(starts.size, dtype=np.int32)
    if is_circle:
        numbers[[0, -1]] = numbers[[-2, 1]]
    left, right = numbers[ray, place], numbers[ray + 2, place]
    return Cells(
        np.diff(ray, prepend=-1) != 0,
        phidp_deg,
        (count * spacing_km).astype(np.float32),
        to_db(total / count).astype(np.float32),
        np.add.reduceat(np.where(has_zdr, power * zdr_db, 0), starts) / np.maximum(pure, 1e-9),
        pure / total,
        np.add.reduceat(power * np.fmin(rhohv, 1), starts) / total,
        celsius.astype(np.float32),
        (left - own) * (left >= 0),
        (right - own) * (right >= 0),
        np.full(starts.size, math.exp(-((ray_step_deg / _NEIGHBOUR_DEG) ** 4)), np.float32),
    )
