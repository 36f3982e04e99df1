"""The ZDR offset of one vertical scan. Seen from below, over a full turn, precipitation has no ZDR."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class ScanOffset:
    offset_db: float
    stderr_db: float
    n_gates: int
    largest_gap_deg: float
    """Between the azimuths that count."""


def _scan_offset(offset_db: float, zdr_db: FloatArray, used: BoolArray, azimuth_deg: FloatArray) -> ScanOffset:
    rays = used.any(axis=1)
    ray_means_db = _means(zdr_db, used, axis=1)[rays]
    ordered_deg = np.sort(azimuth_deg[rays] % 360)
    gap_deg = np.diff(ordered_deg, append=ordered_deg[0] + 360).max()
    return ScanOffset(offset_db, float(ray_means_db.std()) / math.sqrt(rays.sum()), int(used.sum()), float(gap_deg))


def _means(values: FloatArray, used: BoolArray, axis: int) -> FloatArray:
    return np.asarray(np.where(used, values, 0).sum(axis=axis, dtype=np.float64) / np.maximum(used.sum(axis=axis), 1))


def median_of_rays(
    zdr_db: FloatArray, good: BoolArray, azimuth_deg: FloatArray, *, min_ray_gates: int
) -> ScanOffset | None:
    """Return a vertical scan's ZDR offset as the median of the rays' means, or None if no ray counts.

    This is DWD's method (Frech and Hubbert 2020). The offset is measured minus true, in dB.

    Args:
        zdr_db: Measured ZDR, by ray and gate.
        good: The gates that pass the method's filters, by ray and gate.
        azimuth_deg: The azimuth of each ray.
        min_ray_gates: A ray with fewer good gates is left out.
    """
    rays = good.sum(axis=1) >= min_ray_gates
    if not rays.any():
        return None
    return _scan_offset(float(np.median(_means(zdr_db, good, axis=1)[rays])), zdr_db, good & rays[:, None], azimuth_deg)


def mean_of_levels(
    zdr_db: FloatArray, good: BoolArray, azimuth_deg: FloatArray, *, max_sigmas: float, min_level_share: float
) -> ScanOffset | None:
    """Return a vertical scan's ZDR offset as the mean of the means at each height, or None if no height counts.

    This is FMI's method (Huuskonen et al. 2016). The offset is measured minus true, in dB.

    Args:
        zdr_db: Measured ZDR, by ray and gate.
        good: The gates that pass the method's filters, by ray and gate.
        azimuth_deg: The azimuth of each ray.
        max_sigmas: A gate farther from the mean at its height, in standard deviations, is left out.
        min_level_share: A height counts if more than this share of the rays has a gate there.
    """
    off_db = zdr_db - _means(zdr_db, good, axis=0)
    used = good & (np.abs(off_db) <= max_sigmas * np.sqrt(_means(off_db**2, good, axis=0)) + 1e-6)
    levels = used.mean(axis=0) > min_level_share
    if not levels.any():
        return None
    return _scan_offset(float(_means(zdr_db, used, axis=0)[levels].mean()), zdr_db, used & levels, azimuth_deg)


def mean_of_gates(zdr_db: FloatArray, good: BoolArray, azimuth_deg: FloatArray) -> ScanOffset | None:
    """Return a vertical scan's ZDR offset as the mean of all good gates, or None if there are none.

    This is NUIST's method (Chu et al. 2019). The offset is measured minus true, in dB.

    Args:
        zdr_db: Measured ZDR, by ray and gate.
        good: The gates that pass the method's filters, by ray and gate.
        azimuth_deg: The azimuth of each ray.
    """
    return _scan_offset(float(zdr_db[good].mean(dtype=np.float64)), zdr_db, good, azimuth_deg) if good.any() else None
