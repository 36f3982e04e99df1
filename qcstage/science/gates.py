"""The gates of a sweep that hold an echo, as flat arrays.

Most of a volume is empty. Working on the echoes alone is what makes the stage fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, cumsum_in_runs, run_lengths, window_sum


@dataclass(frozen=True, eq=False)
class Gates:
    """Some gates of a sweep of ``shape`` (rays, gates), in order along each ray, ray after ray."""

    shape: tuple[int, int]
    index: IntArray

    @classmethod
    def where(cls, chosen: BoolArray) -> "Gates":
        """Return the gates at which a whole sweep's mask is True."""
        return cls((chosen.shape[0], chosen.shape[1]), np.flatnonzero(chosen))

    @classmethod
    def first_of_each_ray(cls, shape: tuple[int, int]) -> "Gates":
        """Return the gates from which a value holds along the whole ray."""
        return cls(shape, np.arange(shape[0]) * shape[1])

    @property
    def size(self) -> int:
        """The number of gates."""
        return self.index.size

    @cached_property
    def bounds(self) -> IntArray:
        """Ray ``i`` has the entries from ``bounds[i]`` up to ``bounds[i + 1]``."""
        return np.searchsorted(self.index, np.arange(self.shape[0] + 1) * self.shape[1])

    @cached_property
    def counts(self) -> IntArray:
        """The number of gates on each ray."""
        return np.diff(self.bounds)

    @cached_property
    def starts(self) -> IntArray:
        """The first entry of each ray that has one."""
        return np.asarray(self.bounds[:-1][self.counts > 0])

    @cached_property
    def ray(self) -> IntArray:
        """Each entry's ray in the sweep."""
        return self.per_gate(np.arange(self.shape[0]))

    @cached_property
    def gate(self) -> IntArray:
        """Each entry's place along its ray."""
        return np.asarray(self.index - self.per_gate(np.arange(self.shape[0]) * self.shape[1]))

    def subset(self, entries: IntArray) -> "Gates":
        """Return some of these gates, chosen by a mask or by their positions."""
        return Gates(self.shape, self.index.compress(entries) if entries.dtype == bool else self.index.take(entries))

    def take(self, sweep: FloatArray) -> FloatArray:
        """Return a whole sweep's values at these gates."""
        return np.asarray(sweep.reshape(-1).take(self.index))

    def per_gate(self, per_ray: FloatArray) -> FloatArray:
        """Return each ray's value at each of its gates."""
        return np.repeat(per_ray, self.counts)

    def accumulate(self, steps: FloatArray) -> FloatArray:
        """The running sum along each ray."""
        return cumsum_in_runs(steps, self.starts).astype(np.float32)

    def steps(self, totals: FloatArray) -> FloatArray:
        """The inverse of ``accumulate``."""
        steps = np.diff(totals, prepend=totals.dtype.type(0))
        steps[self.starts] = totals[self.starts]
        return steps

    def running_mean(self, values: FloatArray, half_width: int) -> FloatArray:
        """Return a mean along the ray, in which the middle gate counts twice. Beside a gap, a value stays as it is."""
        whole, span = np.zeros(self.size, bool), 2 * half_width
        whole[half_width:-half_width] = self.index[span:] - self.index[:-span] == span
        # A ray that is filled to its end does not go on in the next one.
        whole[(self.starts[:, None] + np.arange(-half_width, half_width)).clip(0, self.size - 1)] = False
        return np.where(whole, (window_sum(values, half_width) + values) / (span + 2), values)

    def count_up(self, chosen: BoolArray) -> IntArray:
        """How many gates of its ray are chosen, up to each."""
        count = np.cumsum(chosen, dtype=np.int32)
        return np.asarray(count - self.per_gate(np.append(np.int32(0), count)[self.bounds[:-1]]))

    def carry(self, chosen: BoolArray, values: FloatArray) -> FloatArray:
        """From values at the chosen gates, each gate's latest along its ray, or zero before the first."""
        return self.carrier(chosen)(values)

    def carrier(self, chosen: BoolArray) -> Callable[[FloatArray], FloatArray]:
        """Return ``carry`` as a function of the values alone, which is quicker for several fields."""
        total = np.zeros(self.size + 1, np.intp)
        count = np.cumsum(chosen, out=total[1:])
        count *= count > self.per_gate(total[self.bounds[:-1]])
        return lambda values: np.append(values.dtype.type(0), values).take(count)

    def nearer_than(self, gate: IntArray) -> BoolArray:
        """Return whether each gate lies in front of a place that is given for each ray."""
        rays = np.arange(self.shape[0])
        near = np.searchsorted(self.index, rays * self.shape[1] + np.minimum(gate, self.shape[1])) - self.bounds[:-1]
        return np.repeat(np.tile([True, False], rays.size), np.column_stack([near, self.counts - near]).reshape(-1))

    def latest(self, ray: IntArray, gate: IntArray) -> IntArray:
        """For any gates of the sweep, the latest entry up to each, counted from 1. Zero before a ray's first."""
        count = np.searchsorted(self.index, ray * self.shape[1] + gate, side="right")
        return np.asarray(count * (count > self.bounds[ray]))

    def sum_by_ray(self, values: FloatArray) -> FloatArray:
        """Return the sum over each ray's gates."""
        return np.bincount(self.ray, values, self.shape[0])

    def last(self, values: FloatArray) -> FloatArray:
        """Each ray's last value, or zero."""
        last = np.zeros(self.shape[0], values.dtype)
        last[self.counts > 0] = values[self.bounds[1:][self.counts > 0] - 1]
        return last

    def scatter(self, values: FloatArray, fill: float) -> FloatArray:
        """The whole sweep, with ``fill`` at the other gates."""
        sweep = np.full(self.shape, fill, values.dtype)
        sweep.reshape(-1)[self.index] = values
        return sweep

    def hold(self, values: FloatArray) -> FloatArray:
        """The whole sweep: zero up to a ray's first entry, then each value until the next."""
        return np.repeat(self._with_zeros(values), self._held_lengths).reshape(self.shape)

    def hold_at(self, values: FloatArray, other: "Gates") -> FloatArray:
        """Return what ``hold`` gives at some other gates."""
        return np.repeat(
            self._with_zeros(values), run_lengths(np.searchsorted(other.index, self._held_runs[1]), other.size)
        )

    def _with_zeros(self, values: FloatArray) -> FloatArray:
        padded = np.zeros(self._held_runs[0].size, values.dtype)
        padded[self._held_runs[0]] = values
        return padded

    @cached_property
    def _held_lengths(self) -> IntArray:
        return run_lengths(self._held_runs[1], self.shape[0] * self.shape[1])

    @cached_property
    def _held_runs(self) -> tuple[BoolArray, IntArray]:
        """Each ray starts with a run of zeros. Which runs are entries, and where each run begins."""
        rays = np.arange(self.shape[0])
        from_entries = np.ones(self.size + rays.size, bool)
        from_entries[self.bounds[:-1] + rays] = False
        begins = np.empty(from_entries.size, np.intp)
        begins[from_entries] = self.index
        begins[self.bounds[:-1] + rays] = rays * self.shape[1]
        return from_entries, begins


@dataclass(frozen=True, eq=False)
class GateValues:
    """A field known at some gates. Elsewhere it is missing or, if ``held``, keeps its last value."""

    gates: Gates
    values: FloatArray
    held: bool = False
    between: "GateValues | None" = None
    """A held field that gives the values at all other gates."""

    def sweep(self, fill: float, encode: Callable[[FloatArray], FloatArray] = np.asarray) -> FloatArray:
        """The whole sweep, as a file or a Radar stores it."""
        stored = encode(self.values)
        if self.between is None:
            return self.gates.hold(stored) if self.held else self.gates.scatter(stored, fill)
        whole = self.between.sweep(fill, encode).astype(stored.dtype, copy=False)
        whole.reshape(-1)[self.gates.index] = stored
        return whole
