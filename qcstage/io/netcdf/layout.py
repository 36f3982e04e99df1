"""Where a sweep's gates lie in a CF/Radial field."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import IntArray


@dataclass(frozen=True, eq=False)
class Placement:
    rows: slice
    """Along the field's first axis: rays, or in a ragged file points."""
    columns: IntArray | None = None
    """The sweep's gate in each column of the file, or -1. None if they are the same."""
    ragged: IntArray | None = None
    """The point of each gate, counted from the sweep's first, or -1."""

    def to_sweep(self, stored: IntArray, fill: float) -> IntArray:
        if self.ragged is not None:
            return np.asarray(np.append(stored, stored.dtype.type(fill))[self.ragged])
        if self.columns is None:
            return stored
        gates, first_columns = np.unique(self.columns, return_index=True)
        return stored[:, first_columns[gates >= 0]]

    def to_file(self, sweep: IntArray, fill: float) -> IntArray:
        if self.ragged is not None:
            points = np.full(self.rows.stop - self.rows.start + 1, fill, sweep.dtype)
            points[self.ragged] = sweep
            return points[:-1]
        if self.columns is None:
            return sweep
        return np.pad(sweep, ((0, 0), (0, 1)), constant_values=fill).take(self.columns, axis=1)


@dataclass(frozen=True, eq=False)
class Layout:
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    placements: list[Placement]


def columns_of(range_m: IntArray, axis_m: IntArray) -> IntArray | None:
    """For each gate of a file's range axis, the gate of a sweep that it lies in, or -1."""
    if range_m.size == axis_m.size and np.allclose(range_m, axis_m, rtol=0, atol=1):
        return None
    spacing_m = (range_m[-1] - range_m[0]) / (range_m.size - 1) if range_m.size > 1 else 1.0
    gate = np.floor((axis_m - range_m[0]) / spacing_m + 0.5).astype(np.intp)
    return np.where((gate >= 0) & (gate < range_m.size), gate, -1)
