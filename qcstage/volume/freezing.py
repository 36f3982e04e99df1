"""Where rain is liquid."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.series import Column, read_series
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.gates import Gates
from qcstage.science.geometry import beam_height_m, ranges_below_m
from qcstage.volume.model import ALL_RAYS, Sweep, Volume

DEFAULT_LEVEL_M = 4000.0
FREEZING_LEVEL = Column("freezing_level_m", "freez|level|height|iso|zero", (-1000, 20_000))

_LAPSE_C_PER_M = 0.0065
_KELVIN = 273.15


@dataclass(frozen=True)
class FreezingLevel:
    level_m: float
    """Above sea level."""
    field: str | None = None
    """A temperature field, which decides wherever it has a value."""
    why_assumed: str | None = None
    """Why the level is only assumed."""

    def liquid(self, sweep: Sweep, gates: Gates) -> BoolArray:
        near_m, far_m = ranges_below_m(self.level_m - sweep.altitude_m, sweep.elevation_deg)
        first, last = (np.searchsorted(sweep.range_m, each) for each in (near_m, far_m))
        below = gates.gate < gates.per_gate(last)
        if first.any():
            below &= gates.gate >= gates.per_gate(first)
        celsius = _celsius(sweep, self.field) if self.field else None
        if celsius is None:
            return np.asarray(below)
        celsius = gates.take(celsius)
        return np.where(np.isnan(celsius), below, celsius > 0)


def names_series(setting: str) -> bool:
    return any(mark in setting for mark in "./\\")


def find_freezing(volume: Volume, profile: Profile) -> FreezingLevel:
    setting = profile.environment.freezing_level_m
    try:
        if setting is None:
            raise NoEvidenceError("environment.freezing_level_m is not set")
        if isinstance(setting, list):
            return FreezingLevel(setting[datetime.fromtimestamp(volume.start_s, UTC).month - 1])
        if not isinstance(setting, str):
            return FreezingLevel(setting)
        if setting in volume.fields or not names_series(setting):
            return FreezingLevel(_level_in_field_m(volume, setting), setting)
        series = read_series(profile.locate(setting), FREEZING_LEVEL)
        return FreezingLevel(round(series.at(volume.start_s, max_gap_s=3600 * profile.environment.max_gap_hours), 1))
    except (NoEvidenceError, FileError) as reason:
        return FreezingLevel(
            DEFAULT_LEVEL_M, why_assumed=f"assuming a freezing level of {DEFAULT_LEVEL_M:.0f} m: {reason}"
        )


def _celsius(sweep: Sweep, field: str) -> FloatArray | None:
    values = sweep.read(field, ALL_RAYS)
    return None if values is None else np.where(values > 150, values - _KELVIN, values)


def _level_in_field_m(volume: Volume, field: str) -> float:
    """From the gates nearest to 0 °C, by the standard lapse rate."""
    best = (np.inf, 0.0)
    for sweep in volume.sweeps:
        celsius = _celsius(sweep, field)
        if celsius is not None and np.isfinite(celsius).any():
            nearest_c = float(np.nanmin(np.abs(celsius)))
            ray, gate = np.nonzero(np.abs(celsius) <= nearest_c + 1)
            height_m = sweep.altitude_m[ray] + beam_height_m(sweep.range_m[gate], sweep.elevation_deg[ray])
            best = min(best, (nearest_c, float(np.median(height_m + celsius[ray, gate] / _LAPSE_C_PER_M))))
    if np.isinf(best[0]):
        raise NoEvidenceError(f"no temperature field {field} with values among {', '.join(volume.fields)}")
    return round(best[1], 1)
