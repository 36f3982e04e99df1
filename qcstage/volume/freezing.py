"""Where rain is liquid."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.columns import HEIGHT_UNITS, Column
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.climate import usual_freezing_level_m
from qcstage.science.gates import Gates
from qcstage.science.geometry import LAPSE_C_PER_M, beam_height_m, ranges_below_m
from qcstage.volume.model import ALL_RAYS, Sweep, Volume

# Judgement: no freezing level lies outside these limits. Levels that all lie below 20 are in km.
_MOST_LEVEL_KM = 20
FREEZING_LEVEL = Column(
    "freezing_level_m",
    "freez|fr?zl|level|height|iso|zero",
    (-1000, 20_000),
    HEIGHT_UNITS,
    never=r"station|site|antenna|cloud|snow|water|river|noise|hpa|mbar|pressure|(?<![a-z])agl",
    least_largest=_MOST_LEVEL_KM,
)

# Standard: the Celsius scale.
_ZERO_CELSIUS_K = 273.15

# Judgement: no air is this warm in °C, or this cold in K, so the value tells the unit of a temperature field.
_COLDEST_AIR_K = 150

# A temperature field gives the level from the gates that are at most this much farther from 0 °C than the nearest.
# Judgement: over so short a way, the true lapse rate hardly matters.
_NEAR_FREEZING_C = 1


@dataclass(frozen=True)
class FreezingLevel:
    level_m: float
    """Above sea level."""
    source: Literal["profile", "volume", "store", "assumed"] = "profile"
    field: str | None = None
    """A temperature field, which decides wherever it has a value."""
    why_assumed: str | None = None
    bottom_m: float | None = None
    """Of a melting layer that was measured."""
    all_snow: bool = False
    """Then the level is that of the radar, and the true one may be lower."""
    measured_at: str | None = None
    stderr_m: float = 0.0
    """Of an assumed level. The error of any other is lost in the depth of the melting layer."""

    def celsius_at(self, height_m: FloatArray) -> FloatArray:
        """In the standard atmosphere, from a height above sea level."""
        return LAPSE_C_PER_M * (self.level_m - height_m)

    def liquid(self, sweep: Sweep, gates: Gates) -> BoolArray:
        near_m, far_m = ranges_below_m(self.level_m - sweep.altitude_m, sweep.elevation_deg)
        first, last = (np.searchsorted(sweep.range_m, edge_m) for edge_m in (near_m, far_m))
        below = gates.nearer_than(last)
        if first.any():
            below &= ~gates.nearer_than(first)
        celsius = _celsius(sweep, self.field) if self.field else None
        if celsius is None:
            return np.asarray(below)
        celsius = gates.take(celsius)
        return np.where(np.isnan(celsius), below, celsius > 0)


def names_series(setting: str) -> bool:
    return any(mark in setting for mark in "./\\")


def level_in_profile(volume: Volume, profile: Profile) -> FreezingLevel:
    """The level that the profile gives for this volume, or else the assumed one."""
    setting = profile.environment.freezing_level_m
    try:
        if setting is None:
            raise NoEvidenceError("environment.freezing_level_m is not set")
        if isinstance(setting, list):
            return FreezingLevel(setting[datetime.fromtimestamp(volume.start_s, UTC).month - 1])
        if not isinstance(setting, str):
            return FreezingLevel(setting)
        if setting in volume.fields or not names_series(setting):
            return FreezingLevel(_level_in_field_m(volume, setting), field=setting)
        series = read_series(profile.locate(setting), FREEZING_LEVEL)
        return FreezingLevel(round(series.at(volume.start_s, max_gap_s=3600 * profile.environment.max_gap_hours), 1))
    except (NoEvidenceError, FileError) as reason:
        day_of_year = datetime.fromtimestamp(volume.start_s, UTC).timetuple().tm_yday
        level_m, stderr_m = usual_freezing_level_m(volume.site.latitude_deg, day_of_year)
        basis = "as is usual for the latitude and the season" if volume.site.is_known else "for an unknown latitude"
        why = (
            f"assuming a freezing level of {level_m:.0f} m ± {stderr_m:.0f} m, {basis}: {reason}, and no melting layer "
            "was seen"
        )
        return FreezingLevel(level_m, "assumed", why_assumed=why, stderr_m=stderr_m)


def contradiction(given: FreezingLevel, measured: FreezingLevel | None, max_difference_m: float) -> str | None:
    """A warning, if the profile's level is clearly wrong."""
    if given.source == "profile" and not given.field and 0 < given.level_m < _MOST_LEVEL_KM:
        return (
            f"the profile's freezing level of {given.level_m:g} m was used, but it looks like a height in km; give "
            "environment.freezing_level_m in m, or 0 for frost at the ground"
        )
    if given.source != "profile" or measured is None:
        return None
    excess_m = given.level_m - measured.level_m
    if (excess_m if measured.all_snow else abs(excess_m)) <= max_difference_m:
        return None
    shown = (
        "snow down to the radar" if measured.all_snow else f"the top of the melting layer at {measured.level_m:.0f} m"
    )
    return (
        f"the profile's freezing level of {given.level_m:.0f} m was used, but this volume shows {shown}; "
        "correct environment.freezing_level_m, or leave it out to have it measured"
    )


def _celsius(sweep: Sweep, field: str) -> FloatArray | None:
    values = sweep.read(field, ALL_RAYS)
    return None if values is None else np.where(values > _COLDEST_AIR_K, values - _ZERO_CELSIUS_K, values)


def _level_in_field_m(volume: Volume, field: str) -> float:
    """From the gates nearest to 0 °C, by the standard lapse rate."""
    best = (np.inf, 0.0)
    for sweep in volume.sweeps:
        celsius = _celsius(sweep, field)
        if celsius is not None and np.isfinite(celsius).any():
            nearest_c = float(np.nanmin(np.abs(celsius)))
            ray, gate = np.nonzero(np.abs(celsius) <= nearest_c + _NEAR_FREEZING_C)
            height_m = sweep.altitude_m[ray] + beam_height_m(sweep.range_m[gate], sweep.elevation_deg[ray])
            best = min(best, (nearest_c, float(np.median(height_m + celsius[ray, gate] / LAPSE_C_PER_M))))
    if np.isinf(best[0]):
        raise NoEvidenceError(f"no temperature field {field} with values among {', '.join(volume.fields)}")
    return round(best[1], 1)
