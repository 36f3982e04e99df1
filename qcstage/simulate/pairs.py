"""A rain event that an X-band radar and its S-band neighbour both see."""

import math
from dataclasses import dataclass, replace

from qcstage.simulate.hardware import Radar
from qcstage.simulate.storm import Storm
from qcstage.simulate.volumes import SimulatedVolume, simulate_volume

_KM_PER_DEG = 111.195
_RAIN_ON_SITE_DBZ = 30.0


def moved(radar: Radar, east_km: float, north_km: float) -> Radar:
    """From the origin of the storm's frame."""
    latitude_deg = radar.latitude_deg + north_km / _KM_PER_DEG
    azimuth_offset_deg = east_km / _KM_PER_DEG / math.cos(math.radians((latitude_deg + radar.latitude_deg) / 2))
    return replace(
        radar,
        latitude_deg=latitude_deg,
        longitude_deg=radar.longitude_deg + azimuth_offset_deg,
        east_km=east_km,
        north_km=north_km,
    )


def neighbour(radar: Radar, apart_km: float, bearing_deg: float = 90.0) -> Radar:
    """An S-band radar with long gates and no faults."""
    place = radar.latitude_deg, radar.longitude_deg, radar.altitude_m + 60
    s_band = Radar(*place, wavelength_cm=10.7, n_gates=120, gate_m=1000, alpha_db_per_deg=0, beta_db_per_deg=0)
    return moved(s_band, apart_km * math.sin(math.radians(bearing_deg)), apart_km * math.cos(math.radians(bearing_deg)))


@dataclass(frozen=True)
class Event:
    """α drifts through the event, and a shower passes over the site in its middle third."""

    radar: Radar
    reference: Radar
    storm: Storm
    duration_s: float = 4 * 3600.0
    alpha_swing_db_per_deg: float = 0.03
    radome_loss_db: float = 1.5

    def radar_at(self, elapsed_s: float) -> Radar:
        part = elapsed_s / self.duration_s
        alpha = (self.radar.alpha_db_per_deg or 0) + self.alpha_swing_db_per_deg * math.sin(2 * math.pi * part)
        return replace(self.radar, alpha_db_per_deg=alpha, radome_loss_db=self.radome_loss_db * (1 / 3 <= part < 2 / 3))

    def volumes(
        self, elapsed_s: float, elevations_deg: tuple[float, ...] = (0.5, 1.5)
    ) -> tuple[SimulatedVolume, SimulatedVolume]:
        """Ours, and the reference's, which starts a little later and has only Z."""
        radar, time_s = self.radar_at(elapsed_s), self.storm.start_s + elapsed_s
        storm = replace(self.storm, overhead_dbz=_RAIN_ON_SITE_DBZ if radar.radome_loss_db else -30.0)
        theirs = simulate_volume(self.reference, storm, time_s + 20, elevations_deg, seed=1)
        only_z = [{"DBZH": each["DBZH"]} for each in theirs.moments]
        return simulate_volume(radar, storm, time_s, elevations_deg), replace(theirs, moments=only_z)
