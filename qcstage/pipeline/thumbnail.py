"""One sweep of a published volume, before and after, sampled on a grid that is small enough for the store."""

from collections.abc import Sequence

import numpy as np

from qcstage.common.days import is_believable, whole_s
from qcstage.estimation.thumbnails import Raster, Scan, Thumbnail
from qcstage.io.readers.coordinates import VERTICAL_DEG
from qcstage.io.writers.products import CorrectedVolume
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.geometry import EFFECTIVE_RADIUS_M, RAY_REACH_STEPS, beam_height_m, nearest_ray
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.model import Sweep
from qcstage.volume.moments import Role

_ROLES: tuple[Role, ...] = ("dbz", "zdr")

# Design: three pictures of this many pixels a side fill the report's width. Rays are found in this many directions.
_PIXELS, _DIRECTIONS = 240, 3600
# The picture ends where this percentage of the echo lies within it, as a sample of this many gates shows.
_SHOWN_PERCENT, _SAMPLE_GATES = 99.5, 4000
# A ray is drawn at least this wide, so that one of an antenna that stands still can be seen.
_LEAST_STEP_DEG = 0.5
# An RHI is shown up to this height at most, since noise and radio links reach far above any weather.
_HIGHEST_KM = 20.0

# Judgement: precipitation mostly exceeds this Z. A weaker echo counts for this share, and so does a vertical scan.
_STRONG_DBZ, _DULL_SHARE = 15.0, 0.01
# A sweep with this share of the best one's echo shows the weather as well, and engineers look at the lowest.
_ENOUGH_SHARE = 0.5

Limits = tuple[float, float]


def thumbnails_of(corrected: CorrectedVolume, time_s: float) -> list[Thumbnail]:
    """One, or none for a volume with a wrong clock, which would take the place of a true one."""
    if not is_believable(time_s):
        return []
    scores = [_score(sweep) for sweep in corrected.sweeps]
    rich = (
        sweep for sweep, score in zip(corrected.sweeps, scores, strict=True) if score >= _ENOUGH_SHARE * max(scores)
    )
    shown = min(
        rich, key=lambda sweep: ("zdr" not in sweep.analysed.echo.values, sweep.analysed.sweep.median_elevation_deg)
    )
    return [Thumbnail(whole_s(time_s), round(max(scores)), _raster_of(shown).packed())]


def _scan_of(sweep: Sweep) -> Scan:
    return "rhi" if sweep.is_rhi else "vertical" if sweep.median_elevation_deg >= VERTICAL_DEG else "ppi"


def _step_deg(sweep: Sweep) -> float:
    return max(sweep.ray_step_deg, _LEAST_STEP_DEG)


def _score(correction: SweepCorrection) -> float:
    """The extent of the echo, in m of range times degrees."""
    sweep, echo = correction.analysed.sweep, correction.analysed.echo
    n_gates = np.count_nonzero(echo.get("dbz") >= _STRONG_DBZ) + _DULL_SHARE * echo.index.size
    extent = float(n_gates * 1000 * sweep.spacing_km * (sweep.ray_step_deg or _LEAST_STEP_DEG))
    return extent * (_DULL_SHARE if _scan_of(sweep) == "vertical" else 1)


def _raster_of(correction: SweepCorrection) -> Raster:
    sweep, echo = correction.analysed.sweep, correction.analysed.echo
    scan = _scan_of(sweep)
    x_limits, y_limits = _limits_of(sweep, scan, echo.index)
    # With an entry after the last, for the pixels that have no echo.
    entries = np.full(sweep.shape[0] * sweep.shape[1] + 1, echo.index.size, np.int32)
    entries[echo.index] = np.arange(echo.index.size, dtype=np.int32)
    entries = entries[_gate_at_pixels(sweep, scan, x_limits, y_limits)]
    measured, change_db = dict[str, FloatArray](), dict[str, FloatArray]()
    for role in [role for role in _ROLES if role in echo.values] or _ROLES[:1]:
        before, after = (
            np.append(values, np.float32(np.nan))[entries] for values in (echo.get(role), correction.values(role))
        )
        measured[role], change_db[role] = before, after - before
    angle_deg = sweep.fixed_deg
    return Raster(scan, round(angle_deg, 1), x_limits, y_limits, measured, change_db)


def _limits_of(sweep: Sweep, scan: Scan, index: IntArray) -> tuple[Limits, Limits]:
    """Around the echo, or else around the whole sweep."""
    index = index if index.size else np.arange(1, sweep.shape[0] + 1) * sweep.shape[1] - 1
    ray, gate = np.divmod(index[:: 1 + index.size // _SAMPLE_GATES], sweep.shape[1])
    range_m, elevation_deg = sweep.range_m[gate] + 500 * sweep.spacing_km, sweep.elevation_deg[ray]
    ground_m = range_m * np.cos(np.radians(elevation_deg))

    def reach_km(lengths_m: FloatArray) -> float:
        return max(float(np.ceil(np.percentile(lengths_m, _SHOWN_PERCENT) / 1000)), 0.0)

    if scan == "ppi":
        far_km = reach_km(ground_m) or 1.0
        return (-far_km, far_km), (-far_km, far_km)
    heights_km = 0.0, min(reach_km(beam_height_m(range_m, elevation_deg)) + 1, _HIGHEST_KM)
    return (-reach_km(-ground_m) + 0.0, reach_km(ground_m) or 1.0) if scan == "rhi" else (0.0, 360.0), heights_km


def _centres(limits: Sequence[float]) -> FloatArray:
    return np.asarray(limits[0] + (np.arange(_PIXELS) + 0.5) * (limits[1] - limits[0]) / _PIXELS, np.float32)


def _gate_at_pixels(sweep: Sweep, scan: Scan, x_limits: Limits, y_limits: Limits) -> IntArray:
    """The place of the nearest gate in the flattened sweep, or -1 where the radar did not look."""
    x, y = np.meshgrid(_centres(x_limits), _centres(y_limits[::-1]))
    if scan == "ppi":
        angle_deg = np.degrees(np.arctan2(x, y))
        range_km = np.hypot(x, y) / abs(np.cos(np.radians(sweep.median_elevation_deg)))
    elif scan == "rhi":
        rise_km = y - x**2 / (2 * EFFECTIVE_RADIUS_M / 1000)
        angle_deg, range_km = np.degrees(np.arctan2(rise_km, x)), np.hypot(x, rise_km)
    else:
        angle_deg, range_km = x, y
    rays_deg = sweep.elevation_deg if scan == "rhi" else sweep.azimuth_deg
    ray, apart_deg = nearest_ray(rays_deg, np.arange(_DIRECTIONS) * 360 / _DIRECTIONS)
    direction = np.rint(angle_deg * _DIRECTIONS / 360).astype(np.intp) % _DIRECTIONS
    gate = sweep.nearest_gate(1000 * range_km)
    is_seen = (apart_deg <= RAY_REACH_STEPS * _step_deg(sweep))[direction]
    is_seen &= np.abs(sweep.range_m[gate] / 1000 - range_km) <= RAY_REACH_STEPS * sweep.spacing_km
    return np.where(is_seen, ray[direction] * sweep.shape[1] + gate, -1)
