"""Checks and repairs of times, angles and positions, for every format alike."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcstage.common.days import DAY_S, is_believable
from qcstage.io.limits import MalformedError
from qcstage.io.text.dates import format_time, parse_time_s
from qcstage.science.arrays import FloatArray, wrap
from qcstage.volume.model import Site

# Standard: the units of time in CF, by their first letters.
_UNIT_S = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "ms": 1e-3, "mil": 1e-3, "mic": 1e-6, "n": 1e-9}

# Judgement: a time after the year 2191 is a code for a missing value.
LATEST_S = 7e9

# Judgement: no sweep and no volume lasts so long, so times that lie farther apart contradict each other.
_SAME_SWEEP_S, _SAME_VOLUME_S = 600.0, 3600.0

# Judgement: a GPS fix wanders by far less than these 500 m, so a larger spread is a moving radar.
_MOVING_DEG = 0.005

# Judgement: no radar stands below or above these heights. A larger angle is a placeholder, such as 999.
_LOWEST_SITE_M, _HIGHEST_SITE_M = -600.0, 1e5
_PLACEHOLDER_DEG = 888.0

# Judgement: no coordinate or parameter is so large, so such a number is a fill value.
FILL_VALUES_FROM = 1e12

# Judgement: no weather radar has a farther or a shorter gate.
_FARTHEST_GATE_M, _SHORTEST_GATE_M = 1e7, 0.1

# Standard: 2π, rounded up.
_FULL_TURN_RAD = 6.3

# Judgement: a circle may lack a few rays, and a vertical scan may lean a little.
FULL_CIRCLE_DEG = 340.0
VERTICAL_DEG = 88


def epoch_of(units: str) -> tuple[float, float]:
    """The origin and the step of CF time units, in seconds. Takes ARM's trailing `` 0:00``."""
    parts = re.fullmatch(r"\s*(min|mil|mic|ms|[shdn])\w*\s+since\s+(.+)", units, re.IGNORECASE)
    if not parts:
        raise MalformedError(f"its time units {units!r} are not like 'seconds since 2024-05-31T12:00:00Z'")
    return parse_time_s(parts[2].strip("\0 ")), _UNIT_S[parts[1].lower()]


def times_s(values: FloatArray, units: str) -> FloatArray:
    origin_s, step_s = epoch_of(units)
    return checked_times_s(origin_s + step_s * values)


def checked_times_s(time_s: FloatArray) -> FloatArray:
    return filled(np.where((time_s >= 0) & (time_s < LATEST_S), time_s, np.nan), "ray time")


def agreed_times_s(
    time_s: FloatArray, nominal_s: FloatArray | None, *, is_own: bool = True
) -> tuple[FloatArray, str | None]:
    """One sweep's ray times, and a warning if the file contradicts itself about them.

    Args:
        time_s: What the rays say.
        nominal_s: What follows from a time that the file gives besides.
        is_own: Whether that is the sweep's own time, which wins. The time in a volume's title often goes stale when a
            program copies the file, so it serves only where the rays' times can't be right.
    """
    middle_s = float(np.median(time_s))
    if (
        nominal_s is not None
        and is_believable(nominal_s.min())
        and abs(middle_s - np.median(nominal_s)) > (_SAME_SWEEP_S if is_own else _SAME_VOLUME_S)
    ):
        said = f"its rays say {format_time(middle_s)}, but its own time is {format_time(nominal_s.min())}"
        if is_own or not is_believable(middle_s):
            return nominal_s, f"{said}; its own time was used"
        return time_s, f"{said}; the rays' times were used"
    if (strays := np.abs(time_s - middle_s) > DAY_S).any() and not strays.all():
        fault = "the times of some rays lie more than a day from the others; they got those of the rays before them"
        return filled(np.where(strays, np.nan, time_s), "ray time"), fault
    return time_s, None


def times_under_title_s(time_s: FloatArray, attributes: Mapping[str, Any]) -> tuple[FloatArray, str | None]:
    """``agreed_times_s`` for all rays of a CF/Radial volume, whose `time_coverage_start` is the other time."""
    time_s, strays = agreed_times_s(time_s, None)
    try:
        start_s = parse_time_s(str(attributes["time_coverage_start"]))
    except (KeyError, ValueError):
        return time_s, strays
    time_s, contradiction = agreed_times_s(time_s, time_s - time_s.min() + start_s, is_own=False)
    return time_s, contradiction or strays


def metres(values: FloatArray, attributes: Mapping[str, Any]) -> FloatArray:
    """A range or an altitude, by its `units`."""
    units = str(attributes.get("units", "")).strip().lower()
    return values * (1000 if units.startswith(("km", "kilo")) else 0.3048 if units in ("ft", "feet") else 1)


def degrees(values: FloatArray, attributes: Mapping[str, Any]) -> FloatArray:
    """An angle, by its `units`. Values beyond a full turn show that "radians" is a mistake."""
    says_radians = str(attributes.get("units", "")).strip().lower().startswith("rad")
    return np.degrees(values) if says_radians and not (np.abs(values) > _FULL_TURN_RAD).any() else values


def filled(values: FloatArray, what: str) -> FloatArray:
    """A ray with no reading takes the one before it."""
    known = np.abs(values) < FILL_VALUES_FROM
    if not known.any():
        raise MalformedError(f"it has no valid {what}")
    return np.asarray(values[np.maximum.accumulate(np.where(known, np.arange(values.size), known.argmax()))])


def elevations_deg(readings_deg: FloatArray) -> FloatArray:
    """Some radars write -0.2° as 359.8°."""
    return wrap(filled(readings_deg, "elevation") - 90) + 90


def checked_range_m(range_m: FloatArray) -> FloatArray:
    if not (np.abs(range_m) < _FARTHEST_GATE_M).all() or (np.diff(range_m) < _SHORTEST_GATE_M).any():
        raise MalformedError("its ranges do not rise from gate to gate")
    return range_m


def altitudes_m(readings_m: FloatArray) -> FloatArray:
    """NaN if the file has only a placeholder, such as -9999."""
    readings_m = np.where(readings_m > _LOWEST_SITE_M, readings_m, np.nan)
    return (
        filled(readings_m, "altitude")
        if (np.abs(readings_m) < FILL_VALUES_FROM).any()
        else np.full(max(readings_m.size, 1), np.nan)
    )


def site_of(name: str, latitude_deg: FloatArray, longitude_deg: FloatArray, altitude_m: FloatArray) -> Site:
    """From one position, or one a ray. What is missing, or is a placeholder such as 0, 0, becomes NaN."""
    name, altitude = name.strip("\0 "), float(np.median(altitudes_m(altitude_m)))
    latitude_deg, longitude_deg = np.broadcast_arrays(latitude_deg, longitude_deg)
    known = (
        (np.abs(latitude_deg) < _PLACEHOLDER_DEG)
        & (np.abs(longitude_deg) < _PLACEHOLDER_DEG)
        & ((latitude_deg != 0) | (longitude_deg != 0))
    )
    if not known.any():
        return Site(name, math.nan, math.nan, altitude or math.nan)
    latitude, longitude = (float(np.median(readings_deg[known])) for readings_deg in (latitude_deg, longitude_deg))
    if abs(latitude) > 90 or abs(longitude) > 360 or abs(altitude) > _HIGHEST_SITE_M:
        raise MalformedError(f"its position ({latitude:g}, {longitude:g}, {altitude:g} m) is not on earth")
    return Site(
        name,
        latitude,
        longitude,
        altitude,
        bool(max(np.ptp(latitude_deg[known]), np.ptp(longitude_deg[known])) > _MOVING_DEG),
    )
