"""Rays that look at the sun or at a radio link, and the sun's power on one ray.

Power here is Z less the range term: dBm plus the radar constant. That of a transmitter is the same at every range.
"""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma, row_medians, window_sum
from qcstage.science.gates import Gates

# For `emitter_levels_db`, the far half of a ray must be this full, and this many of its blocks must lie near its level.
# Judgement: uniform rain would fall by 6 dB along it. Nearer to the radar, clutter hides that.
_EMITTER_FILLED_SHARE, _SHORTEST_RAY_KM = 0.4, 20.0
_BLOCKS, _SAMPLES_A_BLOCK = 8, 16
_FLAT_BLOCKS, _EMITTER_FLAT_DB = 6, 1.5

# Of the four rays at these angles to either side, this many must be weaker by this much.
# Judgement: a transmitter fills a few rays, and noise that was not censored fills all.
_NEIGHBOURS_DEG, _FEWEST_WEAKER_RAYS, _CONTRAST_DB = (3.0, 8.0), 2, 2.5

# Judgement: where a ray never rises above the weather, the part beyond this share of it holds the least.
_FAR_FROM_SHARE = 0.75

# A part of the far gates may stand for all, if it has this share of them, is this full, and has this many gates.
# Judgement: a part passes for flat by chance more easily than the whole does, so it must meet stricter limits.
_QUIET_SHARE, _QUIET_FILL, _FEWEST_QUIET_GATES = 0.6, 0.9, 100

# The thirds of the far gates agree within the first limit, and their stretches within the second and their noise.
# Judgement: a transmitter's noise is flat and averages out, while thin rain and snow have a texture.
_FLAT_DB, _TEXTURE_DB = 2.0, 0.15
_STRETCHES, _TEXTURE_SIGMAS, _CLIP_PERCENTILES = 8, 2, (3, 97)
_FEWEST_GATES = 10

# Judgement: the sun is at every range, so each stretch has this share of gates with at least half of its power.
_HOLE_DB, _HOLE_SHARE = 3.0, 0.25

# An echo is this far above the window, or its ρhv exceeds both the sun's by this much and this least value.
# Judgement: the sun's H and V hardly correlate, and the edge of an echo reaches a few gates further.
_ECHO_DB, _ECHO_RHOHV_EXCESS, _LEAST_ECHO_RHOHV = 3.0, 0.35, 0.7
_ECHO_MARGIN_GATES = 4

# Judgement: a ZDR this far from the ray's median is no noise, even where ZDR is stored in coarse steps.
_ZDR_OUTLIER_SIGMAS, _LEAST_ZDR_OUTLIER_DB = 5, 0.5


def range_term_db(range_km: FloatArray, gas_db_per_km: float) -> FloatArray:
    """Return 20 log10(r) + 2 a r, which the signal processor added to the received power (Huuskonen et al. 2016).

    Args:
        range_km: The range r.
        gas_db_per_km: The one-way gas attenuation a that the processor assumes.
    """
    return np.asarray(20 * np.log10(np.maximum(range_km, 1e-3)) + 2 * gas_db_per_km * range_km, np.float32)


def emitter_levels_db(
    gates: Gates, dbz: FloatArray, range_km: FloatArray, *, gas_db_per_km: float, ray_step_deg: float
) -> FloatArray:
    """Z less the range term on rays where that is flat and stands out from the neighbours; else NaN.

    The far half of the rays is judged. Uniform rain would fall by 6 dB along it.
    """
    n_rays, n_gates = gates.shape[0], range_km.size
    far_counts = gates.bounds[1:] - np.searchsorted(gates.index, np.arange(n_rays) * gates.shape[1] + n_gates // 2)
    filled = np.flatnonzero(far_counts >= _EMITTER_FILLED_SHARE * n_gates / 2)
    if not filled.size or n_gates < 2 * _BLOCKS or range_km[-1] < _SHORTEST_RAY_KM:
        return np.full(n_rays, np.nan)
    sampled = np.linspace(n_gates // 2, n_gates - 1, _BLOCKS * _SAMPLES_A_BLOCK).astype(int)
    power_db = gates.scatter(dbz, np.nan)[filled[:, None], sampled] - range_term_db(range_km[sampled], gas_db_per_km)
    blocks_db = row_medians(power_db.reshape(filled.size, _BLOCKS, _SAMPLES_A_BLOCK))
    level_db = np.full(n_rays, -np.inf)
    level_db[filled] = row_medians(blocks_db)
    flat = filled[(np.abs(blocks_db - level_db[filled, None]) < _EMITTER_FLAT_DB).sum(axis=1) >= _FLAT_BLOCKS]
    reach = np.maximum(np.rint(np.array(_NEIGHBOURS_DEG) / max(ray_step_deg, 0.01)), 1).astype(int)
    beside_db = level_db[(flat[:, None] + np.concatenate([reach, -reach])) % n_rays]
    emitters = flat[(beside_db < level_db[flat, None] - _CONTRAST_DB).sum(axis=1) >= _FEWEST_WEAKER_RAYS]
    emitter_db = np.full(n_rays, np.nan)
    emitter_db[emitters] = level_db[emitters]
    return emitter_db


@dataclass(frozen=True)
class Reading:
    power_db: float
    spread_db: float
    n_gates: int
    zdr_db: float | None
    zdr_spread_db: float | None


def far_gates(height_m: FloatArray, above_m: float) -> BoolArray:
    """Return which gates of a ray lie above the weather, or in the ray's far quarter (after Huuskonen et al. 2016)."""
    return np.asarray((height_m > above_m) | (np.arange(height_m.size) >= _FAR_FROM_SHARE * height_m.size))


def quiet_far_gates(
    power_db: FloatArray, far: BoolArray, min_fill: float
) -> tuple[BoolArray, tuple[float, float]] | None:
    """Return the far gates that hold only a transmitter's noise, and their ``flat_level_db``. None if there are none.

    Those are all far gates, or else their nearer or their farther part. An echo can only add to the sun, as that of
    a second trip does at the far end of a sweep that is scanned with a high PRF.
    """
    if level := flat_level_db(power_db, far, min_fill):
        return far, level
    place = np.cumsum(far) / max(far.sum(), 1)
    for part in (far & (place <= _QUIET_SHARE), far & (place > 1 - _QUIET_SHARE)):
        rest_db = power_db[far & ~part]
        level = flat_level_db(power_db, part, _QUIET_FILL) if part.sum() >= _FEWEST_QUIET_GATES else None
        # The rest must hold the sun too, and something more.
        if level and np.mean(rest_db > level[0] - _HOLE_DB) >= _QUIET_FILL and np.nanmedian(rest_db) > level[0]:
            return part, level
    return None


def flat_level_db(power_db: FloatArray, far: BoolArray, min_fill: float) -> tuple[float, float] | None:
    """Return the median and the robust spread of the far gates' power, or None if they hold weather.

    A transmitter's noise is flat with range and has no texture. Thin rain or snow has one.

    Args:
        power_db: The power along one ray, with NaN where it is missing.
        far: From ``far_gates``.
        min_fill: The share of the far gates that must have a value.
    """
    present_db = power_db[far & np.isfinite(power_db)]
    if present_db.size < max(_FEWEST_GATES, min_fill * far.sum()):
        return None
    if np.ptp([np.median(part) for part in np.array_split(present_db, 3)]) > _FLAT_DB:
        return None
    level_db = float(np.median(present_db))
    return (level_db, robust_sigma(present_db)) if _is_noise(present_db) and _has_no_hole(power_db, level_db) else None


def _is_noise(power_db: FloatArray) -> bool:
    """Noise averages out over a stretch of gates. Weather has a texture, which doesn't."""
    length = power_db.size // _STRETCHES
    means_db = (
        power_db[: length * _STRETCHES]
        .reshape(_STRETCHES, length)
        .clip(*np.percentile(power_db, _CLIP_PERCENTILES))
        .mean(axis=1)
    )
    # A slope is only the processor's gas loss, which may differ from ours.
    place = np.arange(_STRETCHES) - (_STRETCHES - 1) / 2
    texture_db = np.std(means_db - place * (means_db @ place) / (place @ place), ddof=2)
    gate_noise_db = np.mean(np.abs(power_db[2:] - power_db[:-2])) * np.sqrt(np.pi) / 2
    return bool(texture_db <= _TEXTURE_DB + _TEXTURE_SIGMAS * gate_noise_db / np.sqrt(length))


def _has_no_hole(power_db: FloatArray, level_db: float) -> bool:
    """The sun is at every range, and an echo can only add to it. Near the radar, filters may remove both."""
    stretches = np.array_split(power_db >= level_db - _HOLE_DB, _STRETCHES)[_STRETCHES // 4 :]
    return all(stretch.mean() >= _HOLE_SHARE for stretch in stretches)


def free_of_echo(
    power_db: FloatArray, rhohv: FloatArray, far: BoolArray, level_db: float, window_db: float
) -> BoolArray:
    """Return the gates within ``window_db`` of the sun's level (Huuskonen et al. 2016, section 4.1).

    Gates beside rain or clutter are left out, because the edge of an echo passes through that level too.
    """
    echo = power_db > level_db + window_db + _ECHO_DB
    if np.isfinite(rhohv[far]).any():
        echo |= rhohv > max(np.nanmedian(rhohv[far]) + _ECHO_RHOHV_EXCESS, _LEAST_ECHO_RHOHV)
    beside_echo = window_sum(echo.astype(np.int8), _ECHO_MARGIN_GATES) > 1
    return np.asarray((np.abs(power_db - level_db) <= window_db) & ~echo & ~beside_echo)


def reading_of(power_db: FloatArray, zdr_db: FloatArray, used: BoolArray, spread_db: float) -> Reading | None:
    """Return the mean power and ZDR of the used gates, or None if they are fewer than ten.

    The same gates give both (Huuskonen et al. 2016). Where ZDR is censored, the power still counts.
    """
    count = int(used.sum())
    if count < _FEWEST_GATES:
        return None
    level_db, zdr_db = float(power_db[used].mean()), zdr_db[used & np.isfinite(zdr_db)]
    if zdr_db.size < max(_FEWEST_GATES, count / 2):
        return Reading(level_db, spread_db, count, None, None)
    centre_db, reach_db = np.median(zdr_db), max(_ZDR_OUTLIER_SIGMAS * robust_sigma(zdr_db), _LEAST_ZDR_OUTLIER_DB)
    zdr_db = zdr_db[np.abs(zdr_db - centre_db) <= reach_db]
    return Reading(level_db, spread_db, count, float(zdr_db.mean()), float(zdr_db.std()))
