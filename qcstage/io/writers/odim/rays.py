"""The order of a sweep's rays in ODIM, whose readers may place a ray by its row alone (ODIM 2.4, section 5.1)."""

from dataclasses import dataclass

import numpy as np

from qcstage.io.readers.coordinates import FULL_CIRCLE_DEG
from qcstage.science.arrays import FloatArray, IntArray, wrap
from qcstage.volume.model import Sweep

# Judgement: a wider sector is better stored as a circle with a gap. With a smaller step, the antenna stands still.
_WIDEST_SECTOR_DEG, _FIXED_DEG = 180.0, 0.02

# Judgement: this lies halfway between the usual step and that over one lost ray.
_GAP_STEPS = 1.5


@dataclass(frozen=True, eq=False)
class Rows:
    product: str
    """`RHI`, `AZIM` for a sector, or `SCAN` for a circle."""
    rays: IntArray
    """The sweep's ray in each row, or -1 where the radar did not scan."""
    azimuth_deg: FloatArray

    @property
    def has_gaps(self) -> bool:
        return bool((self.rays < 0).any())

    def of_gates(self, codes: IntArray, nodata: float) -> IntArray:
        rows = codes[self.rays]
        rows[self.rays < 0] = nodata
        return rows

    def to_sweep(self, rows: IntArray) -> IntArray:
        """The inverse of ``of_gates``."""
        return np.asarray(rows[np.argsort(self.rays)[np.count_nonzero(self.rays < 0) :]])

    def of_rays(self, values: FloatArray) -> FloatArray:
        """In a gap, they run from one side's value to the other's."""
        if not self.has_gaps:
            return np.asarray(values[self.rays])
        scanned = np.flatnonzero(self.rays >= 0)
        return np.interp(np.arange(self.rays.size), scanned, values[self.rays[scanned]], period=self.rays.size)


def rows_of(sweep: Sweep) -> Rows:
    """A circle starts at north. RHIs and sectors stay in the order in which they were scanned."""
    if sweep.is_rhi or _is_sector(sweep):
        rays = np.argsort(sweep.time_s, kind="stable")
        return Rows("RHI" if sweep.is_rhi else "AZIM", rays, sweep.azimuth_deg[rays])
    azimuth_deg = np.append(sweep.azimuth_deg, _unscanned_deg(np.sort(sweep.azimuth_deg), sweep.ray_step_deg))
    rays = np.argsort(azimuth_deg, kind="stable")
    return Rows("SCAN", np.where(rays < sweep.shape[0], rays, -1), azimuth_deg[rays])


def _is_sector(sweep: Sweep) -> bool:
    """Readers spread a sector's rays evenly from its start to its stop, and some can't cross north."""
    azimuth_deg, step_deg = sweep.azimuth_deg[np.argsort(sweep.time_s, kind="stable")], sweep.ray_step_deg
    if step_deg < _FIXED_DEG or np.ptp(wrap(azimuth_deg - azimuth_deg[0])) < step_deg:
        return True
    off_deg = np.abs(azimuth_deg - np.linspace(azimuth_deg[0], azimuth_deg[-1], azimuth_deg.size)).max()
    return bool(np.ptp(azimuth_deg) <= _WIDEST_SECTOR_DEG and off_deg <= step_deg)


def _unscanned_deg(azimuth_deg: FloatArray, step_deg: float) -> FloatArray:
    """Rays that fill the gaps. None if every ray lies near its row as it is."""
    by_row_deg = (np.arange(azimuth_deg.size) + 0.5) * 360 / azimuth_deg.size
    gaps_deg = np.diff(azimuth_deg, append=azimuth_deg[0] + 360)
    is_near = np.abs(azimuth_deg - by_row_deg).max() <= _GAP_STEPS * step_deg
    if is_near and azimuth_deg.size * step_deg >= FULL_CIRCLE_DEG:
        return np.empty(0)
    fillers = [
        first_deg + np.linspace(0, gap_deg, round(gap_deg / step_deg) + 1)[1:-1]
        for first_deg, gap_deg in zip(azimuth_deg, gaps_deg, strict=True)
        if gap_deg > _GAP_STEPS * step_deg
    ]
    return np.concatenate([np.empty(0), *fillers]) % 360
