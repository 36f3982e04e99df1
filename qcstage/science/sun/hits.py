"""The sun's power on one ray. Power here is Z less the range term: dBm plus the radar constant."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma, window_sum

_FEWEST_GATES = 10
_FLAT_DB = 2.0
_STRETCHES = 8
_TEXTURE_DB = 0.15
_HOLE_DB, _HOLE_SHARE = 3.0, 0.25
_QUIET_SHARE, _QUIET_FILL, _FEWEST_QUIET_GATES = 0.6, 0.9, 100
_ECHO_MARGIN_GATES = 4
_ECHO_DB = 3.0
_RAIN_RHOHV_EXCESS = 0.35


@dataclass(frozen=True)
class Reading:
    power_db: float
    spread_db: float
    n_gates: int
    zdr_db: float | None
    zdr_spread_db: float | None


def far_gates(height_m: FloatArray, above_m: float) -> BoolArray:
    """Return which gates of a ray lie above the weather, or in the ray's far quarter (after Huuskonen et al. 2016)."""
    return np.asarray((height_m > above_m) | (np.arange(height_m.size) >= 0.75 * height_m.size))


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
        power_db[: length * _STRETCHES].reshape(_STRETCHES, length).clip(*np.percentile(power_db, [3, 97])).mean(axis=1)
    )
    # A slope is only the processor's gas loss, which may differ from ours.
    place = np.arange(_STRETCHES) - (_STRETCHES - 1) / 2
    texture_db = np.std(means_db - place * (means_db @ place) / (place @ place), ddof=2)
    gate_noise_db = np.mean(np.abs(power_db[2:] - power_db[:-2])) * np.sqrt(np.pi) / 2
    return bool(texture_db <= _TEXTURE_DB + 2 * gate_noise_db / np.sqrt(length))


def _has_no_hole(power_db: FloatArray, level_db: float) -> bool:
    """The sun is at every range, and an echo can only add to it. Near the radar, filters may remove both."""
    stretches = np.array_split(power_db >= level_db - _HOLE_DB, _STRETCHES)[_STRETCHES // 4 :]
    return all(each.mean() >= _HOLE_SHARE for each in stretches)


def free_of_echo(
    power_db: FloatArray, rhohv: FloatArray, far: BoolArray, level_db: float, window_db: float
) -> BoolArray:
    """Return the gates within ``window_db`` of the sun's level (Huuskonen et al. 2016, section 4.1).

    Gates beside rain or clutter are left out, because the edge of an echo passes through that level too.
    """
    echo = power_db > level_db + window_db + _ECHO_DB
    if np.isfinite(rhohv[far]).any():
        echo |= rhohv > max(np.nanmedian(rhohv[far]) + _RAIN_RHOHV_EXCESS, 0.7)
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
    centre_db, reach_db = np.median(zdr_db), max(5 * robust_sigma(zdr_db), 0.5)
    zdr_db = zdr_db[np.abs(zdr_db - centre_db) <= reach_db]
    return Reading(level_db, spread_db, count, float(zdr_db.mean()), float(zdr_db.std()))
