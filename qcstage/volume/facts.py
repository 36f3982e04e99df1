"""The stage that settles the facts: what the file and the profile together say of a volume."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from qcstage.common.quantities import rounded
from qcstage.errors import ProfileError
from qcstage.profile import Profile
from qcstage.profile.site import Beamwidths, Constants
from qcstage.science.arrays import FloatArray, within
from qcstage.science.bands import band_of
from qcstage.science.geometry import SAME_SITE_M, USUAL_BEAM_DEG, beam_height_m, distance_m
from qcstage.volume.fields import Fields, choose_fields
from qcstage.volume.freezing import FreezingLevel, level_in_profile
from qcstage.volume.model import Instrument, Site, Sweep, Volume

# A file's radar constant within these limits is for range in km, as ours is.
# Judgement: such constants lie near 70 dB. One for range in m is 60 dB lower, and some files negate theirs.
KM_CONSTANT_DB = (55.0, 100.0)

# Pulse widths that differ by less than this share are the same.
# Judgement: a file may give the measured width and a profile the nominal one, and a radar's pulses differ by more.
SAME_PULSE = 0.15

# Paper: Frech and Hubbert 2020, for the one-way loss to gas at C band.
_DEFAULT_GAS_DB_PER_KM = 0.008

# Design: some radars list every fault code in their message.
_MOST_MESSAGE_LENGTH = 200


@dataclass(frozen=True)
class RadarFacts:
    wavelength_cm: float | None
    beamwidths_deg: Beamwidths | None
    constant_h_db: float | None
    constant_v_db: float | None
    gas_db_per_km: float
    bandwidth_mhz: float | None
    antenna_gain_db: float | None
    receive_loss_db: float = 0.0

    @property
    def band(self) -> str | None:
        return band_of(self.wavelength_cm) if self.wavelength_cm else None


def radar_facts(profile: Profile, file: Instrument) -> RadarFacts:
    table = profile.radar
    beam = table.beamwidth_deg or file.beamwidth_h_deg
    if isinstance(beam, int | float):
        beam = Beamwidths(h_az=beam, h_el=beam, v_az=beam, v_el=beam)
    width_us = file.pulse_width_us or math.inf
    pulse = next(
        (pulse for pulse in table.pulses if abs(pulse.width_us - width_us) <= SAME_PULSE * pulse.width_us), None
    )
    constant = (pulse and pulse.radar_constant_db) or table.radar_constant_db
    if isinstance(constant, Constants):
        constant_h, constant_v = constant.h, constant.v
    else:
        constant_h = constant or within(file.radar_constant_h_db, *KM_CONSTANT_DB)  # type: ignore[assignment]
        constant_v = constant or within(file.radar_constant_v_db, *KM_CONSTANT_DB) or constant_h
    gases = (table.gas_attenuation_db_per_km, file.gas_attenuation_db_per_km, _DEFAULT_GAS_DB_PER_KM)
    return RadarFacts(
        table.wavelength_cm or file.wavelength_cm,
        beam,
        constant_h,
        constant_v,
        next(gas for gas in gases if gas is not None),
        (pulse.bandwidth_mhz if pulse else None) or table.bandwidth_mhz or file.bandwidth_mhz,
        table.antenna_gain_db or file.antenna_gain_db,
        (file.receive_loss_db or 0.0) if table.receive_loss_db is None else table.receive_loss_db,
    )


def instrument_in(profile: Profile, volume: Volume) -> Instrument:
    """What the profile alone says of the radar, as far as it is the same in all sweeps."""
    table, beam = profile.radar, profile.radar.beamwidth_deg
    facts = [
        radar_facts(profile, Instrument(pulse_width_us=sweep.instrument.pulse_width_us)) for sweep in volume.sweeps
    ]
    by_pulse = {(own.constant_h_db, own.constant_v_db, own.bandwidth_mhz) for own in facts}
    constant_h_db, constant_v_db, bandwidth_mhz = by_pulse.pop() if len(by_pulse) == 1 else (None, None, None)
    # One number is what `init` drafts from the file's H width, and says nothing against its V width.
    tall_deg = beam.h_el if isinstance(beam, Beamwidths) else None if volume.instrument.beamwidth_v_deg else beam
    return Instrument(
        wavelength_cm=table.wavelength_cm,
        beamwidth_h_deg=beam.h_az if isinstance(beam, Beamwidths) else beam,
        beamwidth_v_deg=tall_deg,
        radar_constant_h_db=constant_h_db,
        radar_constant_v_db=constant_v_db,
        bandwidth_mhz=bandwidth_mhz,
        antenna_gain_db=table.antenna_gain_db,
        gas_attenuation_db_per_km=table.gas_attenuation_db_per_km,
        receive_loss_db=table.receive_loss_db,
    )


def site_in(profile: Profile) -> Site:
    table = profile.site
    latitude_deg, longitude_deg, altitude_m = np.array(
        [table.latitude, table.longitude, table.altitude_m], float
    ).tolist()
    return Site(table.name, latitude_deg, longitude_deg, altitude_m)


def check_belongs(volume: Volume, profile: Profile) -> None:
    """Another radar's offsets would be a wrong correction in silence."""
    site, cure = profile.site, f"use that radar's profile, or correct {profile.origin.label}"
    if profile.origin.is_example:
        cure = (
            f"{profile.origin.label} is the example of another radar, so draft a profile for this one with: "
            "qcstage init VOLUME > site.toml"
        )
    if site.latitude is not None and site.longitude is not None:
        apart_m = distance_m(site.latitude, site.longitude, volume.site.latitude_deg, volume.site.longitude_deg)
        if apart_m > SAME_SITE_M:
            raise ProfileError(
                f"{volume.label}: measured at {volume.site.latitude_deg:.4f}, {volume.site.longitude_deg:.4f}, "
                f"{apart_m / 1000:.1f} km from the site {site.name}; {cure}"
            )
    ours_cm, its_cm = profile.radar.wavelength_cm, volume.instrument.wavelength_cm
    if ours_cm and its_cm and band_of(ours_cm) != band_of(its_cm):
        raise ProfileError(
            f"{volume.label}: is of {band_of(its_cm)} band ({its_cm:.2f} cm), "
            f"but radar.wavelength_cm is of {band_of(ours_cm)} band; {cure}"
        )


def radar_record(volume: Volume, sweep: Sweep | None = None) -> dict[str, Any]:
    """What the file says of its radar, for the evidence. The profile is laid over it when estimates are made."""
    return {name: rounded(value) for name, value in asdict((sweep or volume).instrument).items() if value is not None}


def facts_of(profile: Profile, recorded: dict[str, Any]) -> RadarFacts:
    return radar_facts(profile, Instrument(**recorded))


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
        return self.radar.beamwidths_deg.h_el / 2 if self.radar.beamwidths_deg else USUAL_BEAM_DEG / 2

    def beam_top_m(self, altitude_m: FloatArray | float, range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
        """Above sea level."""
        return np.asarray(altitude_m + beam_height_m(range_m, elevation_deg + self.half_beam_deg))


def settle_facts(measured: Volume, profile: Profile) -> Facts:
    """The profile wins over the file. Raises ``ProfileError`` for a volume of another radar."""
    check_belongs(measured, profile)
    volume, warnings = _placed(measured, profile)
    if volume.malfunction:
        warnings.append(
            f"the radar marks this volume as faulty (how/malfunc: {volume.malfunction[:_MOST_MESSAGE_LENGTH]}), so "
            "it is no evidence, and its correction may be wrong"
        )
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
