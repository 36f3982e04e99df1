"""The echo of a sweep in cells of one ray by about 1 km, and sums over windows of such cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, run_lengths, run_starts
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.science.gates import Gates
from qcstage.science.quality import Sensitivity

# Judgement: the weakest Z changes slowly with range, so every n-th gate shows it.
_SAMPLE_STEP = 7

# Judgement: 3 by 3 such cells have enough gates for a texture, and are smaller than a shower.
_CELL_KM, _MOST_RAYS_A_DEGREE = 1.0, 4

# Design: a window grows threefold from one size to the next, and the widest column of a grid has so many cells.
_GROWTH, _LONGEST = 3, 27


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of one sweep."""

    range_km: FloatArray
    spacing_km: float
    azimuth_deg: FloatArray
    elevation_deg: FloatArray
    ray_step_deg: float
    is_circle: bool
    is_rhi: bool
    start_s: float = 0.0


@dataclass(frozen=True, eq=False)
class SweepEcho:
    """The gates of one sweep that have a Z, and what was measured there."""

    gates: Gates
    moments: Mapping[str, FloatArray]
    """By role, with the phase in degrees. Only "dbz" must be there, and any other may have NaN."""
    geometry: Geometry
    period_deg: float

    def subset(self, chosen: BoolArray) -> "SweepEcho":
        """Return the same sweep with only some of its gates."""
        if chosen.all():
            return self
        moments = {role: values.compress(chosen) for role, values in self.moments.items()}
        return replace(self, gates=self.gates.subset(chosen), moments=moments)

    def sensitivity(self) -> Sensitivity:
        """Return the weakest echo that the sweep shows."""
        sample = self.gates.gate % _SAMPLE_STEP == 0
        range_m = 1000 * self.geometry.range_km[self.gates.gate[sample]]
        far = range_m > NEAREST_RANGE_M
        return Sensitivity.of(self.moments["dbz"][sample][far], range_m[far])


class Cells:
    """Values "by cell" and "by tile" are lists of those that hold an echo. A tile is three cells along a ray.

    A grid has a row for each ray, and a column for each tile, or for every 3 or 9 tiles.
    """

    def __init__(self, gates: Gates, geometry: Geometry) -> None:
        self.geometry = geometry
        self.gates_a_cell = max(1, round(_CELL_KM / geometry.spacing_km))
        column = gates.gate // self.gates_a_cell
        self._used = (int(column.min()), int(column.max()) + 1) if column.size else (0, 1)
        n_columns = -(-self._used[1] // _LONGEST) * _LONGEST
        self.shape = gates.shape[0], n_columns // _GROWTH
        place = gates.per_gate(np.arange(gates.shape[0]) * n_columns) + column
        self._cell_starts = run_starts(place)
        self.n_gates = run_lengths(self._cell_starts, place.size)
        self.cells = Gates((gates.shape[0], n_columns), place[self._cell_starts])
        self._tile_starts = run_starts(self.cells.index // _GROWTH)
        self._n_cells = run_lengths(self._tile_starts, self.cells.size)
        self.tiles = Gates(self.shape, self.cells.index[self._tile_starts] // _GROWTH)
        self._places = {self.shape[1]: self.tiles.index}
        self._rays_a_degree = int(np.clip(round(1 / max(geometry.ray_step_deg, 0.01)), 1, _MOST_RAYS_A_DEGREE))

    @cached_property
    def range_km(self) -> FloatArray:
        """Of the middle of each column of cells."""
        middle = (np.arange(self.cells.shape[1]) + 0.5) * self.gates_a_cell - 0.5
        return np.asarray(np.maximum(self.geometry.range_km[0] + middle * self.geometry.spacing_km, 0.1), np.float32)

    @cached_property
    def tile(self) -> IntArray:
        """The number of each cell's tile."""
        return np.repeat(np.arange(self.tiles.size), self._n_cells)

    @property
    def tile_range_km(self) -> FloatArray:
        """Of the middle of each column of tiles."""
        return self.range_km[1::_GROWTH]

    @cached_property
    def seen(self) -> FloatArray:
        """A grid of one row: the gates from the nearest to the farthest echo. Others may be blanked, or padding."""
        row = np.zeros(self.cells.shape[1], np.float32)
        row[slice(*self._used)] = self.gates_a_cell
        return np.asarray(row.reshape(1, -1, _GROWTH).sum(axis=2))

    @property
    def whole(self) -> FloatArray:
        """A grid of one row: the gates of a full tile."""
        return np.full((1, self.shape[1]), _GROWTH * self.gates_a_cell, np.float32)

    def total(self, by_gate: FloatArray) -> FloatArray:
        """Return the sum over the gates of each cell."""
        values = by_gate.astype(np.float32, copy=False)
        return values if values.size == self.cells.size else np.add.reduceat(values, self._cell_starts)

    def largest(self, by_gate: FloatArray) -> FloatArray:
        """Return the largest value of each cell."""
        return np.asarray(np.maximum.reduceat(by_gate, self._cell_starts))

    def grid(self, values: FloatArray) -> FloatArray:
        """Return the sum over each tile, of values by gate, by cell or by tile."""
        values = values.astype(np.float32, copy=False)
        if values.size != self.tiles.size:
            starts = self._tile_starts if values.size == self.cells.size else self._cell_starts[self._tile_starts]
            values = np.add.reduceat(values, starts)
        return self.tiles.scatter(values, 0)

    def at_tiles(self, grid: FloatArray) -> FloatArray:
        """Return a grid's values by tile. A grid of one row holds for every ray."""
        width = self.shape[1] // grid.shape[1]
        if len(grid) == 1:
            return np.asarray(np.repeat(grid[0], width).take(self.tiles.gate))
        if grid.shape[1] not in self._places:
            self._places[grid.shape[1]] = self.tiles.index // width
        return np.asarray(grid.take(self._places[grid.shape[1]]))

    def at_cells(self, by_tile: FloatArray) -> FloatArray:
        """Return each tile's value, or its row of values, at its cells."""
        return np.repeat(by_tile, self._n_cells, axis=0)

    def at_gates(self, by_cell: IntArray) -> IntArray:
        """Return each cell's value at its gates."""
        return np.repeat(by_cell, self.n_gates)

    def beside(self, grid: FloatArray, degrees: int) -> FloatArray:
        """Return the grid as it is so many degrees further on. Beyond the ends of a sector, its last ray repeats."""
        rays = np.arange(len(grid)) + degrees * self._rays_a_degree
        return np.asarray(grid.take(rays, axis=0, mode="wrap" if self.geometry.is_circle else "clip"))

    def across(self, grid: FloatArray, degrees: int = 1) -> FloatArray:
        """Return the sum over a ray and the two that lie so many degrees to either side."""
        total = self.beside(grid, degrees)
        total += self.beside(grid, -degrees)
        return np.asarray(np.add(total, grid, out=total))

    def patches(self, grid: FloatArray, n_sizes: int = 3) -> list[FloatArray]:
        """Return the sums over 3 km by 3°, over 9 km by 9° and over 27 km by 27°."""
        sums = [self.across(grid)]
        for size in range(1, n_sizes):
            sums.append(self.across(_along(sums[-1] if size == 1 else _thinned(sums[-1])), _GROWTH**size))
        return sums

    def means(self, total: FloatArray, count: FloatArray) -> list[FloatArray]:
        """Return by tile the mean over each of its patches, from two grids. It is NaN where nothing was counted."""
        pairs = zip(self.patches(total), self.patches(count), strict=True)
        return [ratio(self.at_tiles(totals), self.at_tiles(counts)) for totals, counts in pairs]


def ratio(total: FloatArray, count: FloatArray) -> FloatArray:
    """Return the quotient, and NaN for 0 over 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(total / count)


def strips(grid: FloatArray) -> list[FloatArray]:
    """Return the sums along the ray over 9, 27 and 81 km."""
    short = _along(grid)
    middle = _along(_thinned(short))
    return [short, middle, _along(_thinned(middle))]


def _along(grid: FloatArray) -> FloatArray:
    total = grid.copy()
    total[:, 1:] += grid[:, :-1]
    total[:, :-1] += grid[:, 1:]
    return total


def _thinned(sums: FloatArray) -> FloatArray:
    """Every third of these sums lies beside the next, without a gap and without an overlap."""
    return np.ascontiguousarray(sums[:, 1::_GROWTH])
