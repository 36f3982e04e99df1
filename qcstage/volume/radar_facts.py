"""What is known of the radar. The profile wins over the file."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from qcstage.common.quantities import rounded
from qcstage.errors import ProfileError
from qcstage.profile import Profile
from qcstage.profile.site import Beamwidths, Constants
from qcstage.science.arrays import within
from qcstage.science.bands import band_of
from qcstage.science.geometry import SAME_SITE_M, distance_m
from qcstage.volume.model import Instrument, Sweep, Volume

KM_CONSTANT_DB = (55.0, 100.0)
"""A file's radar constant in this range is for range in km, as ours is."""

SAME_PULSE = 0.15
_DEFAULT_GAS_DB_PER_KM = 0.008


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
    pulse = next((each for each in table.pulses if abs(each.width_us - width_us) <= SAME_PULSE * each.width_us), None)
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


def check_belongs(volume: Volume, profile: Profile) -> None:
    """Another radar's offsets would be a wrong correction in silence."""
    site, cure = profile.site, f"use that radar's profile, or correct {profile.origin.label}"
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
