"""The stage that settles the facts: what the file and the profile together say of a volume."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import beam_height_m
from qcstage.volume.fields import Fields, choose_fields
from qcstage.volume.freezing import FreezingLevel, level_in_profile
from qcstage.volume.model import Volume
from qcstage.volume.radar_facts import RadarFacts, check_belongs, radar_facts


@dataclass(frozen=True, eq=False)
class Facts:
    """Later stages ask these, and never the file or the profile's `[site]`, `[radar]` and `[fields]`."""

    volume: Volume
    """At the profile's altitude."""
    file_altitude_m: float
    radar: RadarFacts
    fields: Fields
    freezing: FreezingLevel
    """The profile's level, or else the assumed one, which the analysis replaces if it can."""
    warnings: tuple[str, ...]

    def under(self, level: FreezingLevel) -> Self:
        """The same facts under a freezing level that was settled before, as in an earlier run."""
        return replace(self, freezing=replace(level, field=self.freezing.field))

    @property
    def half_beam_deg(self) -> float:
        return self.radar.beamwidths_deg.h_el / 2 if self.radar.beamwidths_deg else 0.5

    def beam_top_m(self, altitude_m: FloatArray | float, range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
        """Above sea level."""
        return np.asarray(altitude_m + beam_height_m(range_m, elevation_deg + self.half_beam_deg))


def settle_facts(measured: Volume, profile: Profile) -> Facts:
    """The profile wins over the file. Raises ``ProfileError`` for a volume of another radar."""
    check_belongs(measured, profile)
    volume, warnings = _placed(measured, profile)
    return Facts(
        volume,
        measured.site.altitude_m,
        radar_facts(profile, volume.instrument),
        choose_fields(volume, profile),
        level_in_profile(volume, profile),
        (*volume.warnings, *warnings),
    )


def _placed(volume: Volume, profile: Profile) -> tuple[Volume, list[str]]:
    """The volume at the profile's altitude, and at its position if the file has none. And what is still unknown."""
    site, has_place = profile.site, math.isfinite(volume.site.latitude_deg)
    volume = volume.at(None if has_place else site.latitude, None if has_place else site.longitude, site.altitude_m)
    warnings = []
    if math.isnan(volume.site.latitude_deg):
        warnings.append(
            "the volume does not say where the radar stands, so the sun and neighbours can't be found; set "
            "site.latitude and site.longitude"
        )
    if math.isnan(volume.site.altitude_m):
        volume = volume.at(None, None, 0.0)
        warnings.append(
            "the volume does not say how high the radar stands, so sea level is assumed; set site.altitude_m"
        )
    return volume, warnings
