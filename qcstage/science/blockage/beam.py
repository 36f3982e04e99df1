"""The part of a beam that the terrain hides (Bech et al. 2003, with a Gaussian beam in place of a disc)."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, run_starts, to_db
from qcstage.science.geometry import EFFECTIVE_RADIUS_M

# The grid of a horizon in azimuth and in elevation. It is known out to each ring, from 200 m to 250 km.
# Judgement: the grid is much finer than a beam, and it reaches below the lowest sweep of a mountain radar.
AZIMUTH_STEP_DEG, STEP_DEG = 0.25, 0.01
_RING_RATIO = 1.03
RING_RANGES_M = 200.0 * _RING_RATIO ** np.arange(242)
LOWEST_DEG = -3.0

# Judgement: a beam that is hidden wholly gets this finite loss, which no echo survives.
MOST_LOSS_DB = 60.0

# Standard: the standard deviation of a Gaussian beam's two-way pattern, in one-way widths at half power.
_SIGMA_PER_BEAMWIDTH = 1 / math.sqrt(16 * math.log(2))

# The pattern is followed this far in elevation and in azimuth.
# Judgement: beyond that, it holds less power than the largest loss leaves, and less than 1 % in azimuth.
_REACH_SIGMAS, _AZIMUTH_REACH_SIGMAS = 5.0, 3
# A ray is clear if its horizon lies within this share of the reach from the pattern's bottom.
_CLEAR_REACH_SHARE = 0.4

# The error of a beam whose blockage is unknown, at two elevations.
# Judgement: most rays are clear, but one in twenty of a lowest sweep may lose 5 to 10 dB.
_UNKNOWN_AT_DEG, _UNKNOWN_DB = (0.5, 3.0), (1.5, 0.0)

# Standard: a table of the normal distribution.
_SIGMAS = np.linspace(-_REACH_SIGMAS, _REACH_SIGMAS, 1001)
_NORMAL_SHARE = np.array([(1 + math.erf(sigmas / math.sqrt(2))) / 2 for sigmas in _SIGMAS])


@dataclass(frozen=True, eq=False)
class Horizon:
    """The highest elevation of the ground so far. It holds for every scan of a site."""

    steps: IntArray
    """In units of ``STEP_DEG``, by azimuth from north and by ring."""


def horizon_of(height_m: FloatArray, ground_m: FloatArray) -> Horizon:
    """Return the horizon on an earth of 4/3 its radius.

    Args:
        height_m: Of the ground above the antenna, by azimuth and distance. NaN is no obstacle.
        ground_m: The rising distances along the ground.
    """
    tangent = np.nan_to_num(height_m / ground_m - ground_m / (2 * EFFECTIVE_RADIUS_M), nan=-1)
    # A ring holds the ground out to halfway to the next one, so that a loss starts no later than early on average.
    ring = np.searchsorted(RING_RANGES_M * math.sqrt(_RING_RATIO), ground_m).clip(max=RING_RANGES_M.size - 1)
    starts, highest = run_starts(ring), np.full((len(height_m), RING_RANGES_M.size), -1.0)
    highest[:, ring[starts]] = np.maximum.reduceat(tangent, starts, axis=1)
    elevation_deg = np.degrees(np.arctan(np.maximum.accumulate(highest, axis=1))).clip(LOWEST_DEG)
    return Horizon(np.rint(elevation_deg / STEP_DEG).astype(np.int16))


def blocked_share(
    horizon_steps: IntArray,
    azimuth_deg: FloatArray,
    elevation_deg: FloatArray,
    *,
    beamwidths_deg: tuple[float, float],
    swept_deg: tuple[float, float],
) -> FloatArray:
    """Return the share of the two-way power pattern that lies below the horizon, by ray and ring.

    Args:
        horizon_steps: Some or all rings of a ``Horizon``.
        azimuth_deg: The true azimuth of each ray.
        elevation_deg: The true elevation of each ray.
        beamwidths_deg: The one-way widths at half power, in azimuth and in elevation.
        swept_deg: How far the antenna turns during one ray, in azimuth and in elevation.
    """
    azimuth_sigma_deg, elevation_sigma_deg = (_SIGMA_PER_BEAMWIDTH * width_deg for width_deg in beamwidths_deg)
    elevation_sigma_deg, half_deg = (
        math.hypot(elevation_sigma_deg, swept_deg[1] / math.sqrt(12)),
        max(swept_deg[0], AZIMUTH_STEP_DEG) / 2,
    )
    reach = math.ceil((_AZIMUTH_REACH_SIGMAS * azimuth_sigma_deg + half_deg) / AZIMUTH_STEP_DEG)
    columns = np.rint(azimuth_deg / AZIMUTH_STEP_DEG).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    aside_deg = columns * AZIMUTH_STEP_DEG - azimuth_deg[:, None]
    weight = _below((aside_deg + half_deg) / azimuth_sigma_deg) - _below((aside_deg - half_deg) / azimuth_sigma_deg)
    weight = (weight / weight.sum(axis=1, keepdims=True)).astype(np.float32)

    span = math.ceil(_REACH_SIGMAS * elevation_sigma_deg / STEP_DEG)
    hidden = _below(np.arange(-span, span + 1) * STEP_DEG / elevation_sigma_deg).astype(np.float32)
    # An RHI may go over the top.
    columns = (columns + (elevation_deg > 90)[:, None] * (len(horizon_steps) // 2)) % len(horizon_steps)
    bottom = np.rint((90 - np.abs(90 - elevation_deg)) / STEP_DEG).astype(np.int16) - np.int16(span)
    rays = np.flatnonzero(horizon_steps[:, -1][columns].max(axis=1) > bottom + _CLEAR_REACH_SHARE * span)
    share = np.zeros((azimuth_deg.size, horizon_steps.shape[1]), np.float32)
    above = horizon_steps[columns[rays]] - bottom[rays, None, None]
    share[rays] = np.einsum("rck,rc->rk", hidden.take(above, mode="clip"), weight[rays])
    return share


def loss_of_share_db(share: FloatArray) -> FloatArray:
    """Return the two-way loss −10 log10(1 − share) of rain that fills the beam."""
    return -to_db(np.maximum(1 - share, 10 ** (-MOST_LOSS_DB / 10)))


def _below(sigmas: FloatArray) -> FloatArray:
    return np.asarray(np.interp(sigmas, _SIGMAS, _NORMAL_SHARE, left=0, right=1))


def unknown_blockage_db(elevation_deg: FloatArray) -> FloatArray:
    """Return the standard error of Z on rays of whose obstacles nothing is known. It ends at 3° above the horizon."""
    return np.asarray(np.interp(90 - np.abs(90 - elevation_deg), _UNKNOWN_AT_DEG, _UNKNOWN_DB), np.float32)
