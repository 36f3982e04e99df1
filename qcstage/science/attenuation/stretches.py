"""The rain of each ray, cut into stretches that are short enough to have one size of drops."""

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
from qcstage.science.attenuation.zphi import smooth_across_rays
from qcstage.science.gates import Gates

_STRETCH_DEG = 6.0
_STRETCH_KM = 4.0
_NEIGHBOUR_KM = 2.0


@dataclass(frozen=True, eq=False)
class Stretches:
    """In order along each ray, ray after ray. Means are weighted toward the gates that cause the loss."""

    first: BoolArray
    """Whether it is the first of its ray."""
    phidp_deg: FloatArray
    """The two-way phase that it adds."""
    length_km: FloatArray
    dbz: FloatArray
    """As measured. Its linear value times the length is the path integral of Z."""
    zdr_db: FloatArray
    """As measured, in pure rain. NaN elsewhere."""
    rhohv: FloatArray

    @cached_property
    def starts(self) -> IntArray:
        """The first stretch of each ray."""
        return np.flatnonzero(self.first)

    def up_to_middle(self, steps: FloatArray) -> FloatArray:
        """Return the sum of some steps along the ray, up to the middle of each stretch."""
        return cumsum_in_runs(steps, self.starts) - steps / 2


def joined(parts: Sequence[Stretches]) -> Stretches:
    """Return the stretches of several sweeps as one set."""
    return Stretches(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Stretches)))


def stretch_starts(gates: Gates, delta_phidp_deg: FloatArray, spacing_km: float) -> IntArray:
    """Return the first gate of each stretch. One ends after 4 km or 6° of phase, or a mixture of the two."""
    progress = (delta_phidp_deg * (1 / _STRETCH_DEG) + gates.gate * np.float32(spacing_km / _STRETCH_KM)).astype(
        np.int32
    )
    return run_starts(progress + gates.ray * (int(progress.max(initial=0)) + 1))


def make_stretches(
    gates: Gates,
    delta_phidp_deg: FloatArray,
    dbz: FloatArray,
    zdr_db: FloatArray,
    rhohv: FloatArray,
    *,
    spacing_km: float,
) -> Stretches:
    """Return the stretches of one sweep.

    Args:
        gates: The rain gates.
        delta_phidp_deg: The two-way propagation phase.
        dbz: Z as measured.
        zdr_db: ZDR as measured, and NaN where it is missing or the gate may hold more than rain.
        rhohv: ρhv, and NaN where it is missing.
        spacing_km: The length of a gate.
    """
    starts = stretch_starts(gates, delta_phidp_deg, spacing_km)
    count, power = run_lengths(starts, gates.size), to_linear(dbz)
    total = np.add.reduceat(power, starts)

    def mean(values: FloatArray) -> FloatArray:
        weight = np.add.reduceat(power * np.isfinite(values), starts)
        return np.asarray(
            np.add.reduceat(power * np.nan_to_num(values), starts) / np.where(weight > total / 2, weight, np.nan)
        )

    first = np.diff(gates.ray[starts], prepend=-1) != 0
    phidp_deg = np.add.reduceat(gates.steps(delta_phidp_deg), starts).clip(0)
    return Stretches(
        first, phidp_deg, (count * spacing_km).astype(np.float32), to_db(total / count), mean(zdr_db), mean(rhohv)
    )


def shared_across_rays(
    values: FloatArray, ray: IntArray, range_km: FloatArray, n_rays: int, *, sigma_rays: float, circular: bool
) -> FloatArray:
    """Return for each stretch the sum of some values over itself and the stretches beside it on neighbouring rays.

    Args:
        values: A row for each stretch of one sweep.
        ray: The ray of each stretch.
        range_km: The range of its middle.
        n_rays: The number of rays in the sweep.
        sigma_rays: The width of the Gaussian weights. The stretch itself has weight one.
        circular: Whether the last ray lies beside the first.
    """
    cell = (range_km / _NEIGHBOUR_KM).astype(np.intp)
    cell, size = ray * (cell.max() + 1) + cell, n_rays * (cell.max() + 1)
    grid = np.stack([np.bincount(cell, column, size) for column in values.T], axis=-1).reshape(n_rays, -1)
    beside = smooth_across_rays(grid, sigma_rays, circular=circular) - grid
    return np.asarray(values + beside.reshape(size, -1)[cell])
