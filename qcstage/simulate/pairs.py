"""Rain that an X-band radar and its neighbour both see: a simulated event, or the rain that a real radar measured."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.hardware import Radar
from qcstage.simulate.storm import NO_ECHO_DBZ, Storm
from qcstage.simulate.volumes import SimulatedVolume, simulate_volume
from qcstage.volume.model import ALL_RAYS, Sweep, Volume

# Standard: a degree on a sphere with a radius of 6371 km.
_KM_PER_DEG = 111.195

# Judgement: such rain surely wets a radome.
_RAIN_ON_SITE_DBZ = 30.0

# Judgement: a brighter measured echo holds hail, so the simulated rain stops here.
_BRIGHTEST_RAIN_DBZ = 55.0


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
        only_z = [{"DBZH": moments["DBZH"]} for moments in theirs.moments]
        return simulate_volume(radar, storm, time_s, elevations_deg), replace(theirs, moments=only_z)


@dataclass(frozen=True)
class _MeasuredStorm(Storm):
    """The same at every height as in one real sweep, whose radar is at the origin."""

    sweep: Sweep | None = None
    field: str = ""

    def at(
        self, east_km: FloatArray, north_km: FloatArray, height_m: FloatArray, time_s: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        sweep = self.sweep
        if sweep is None or (dbz := sweep.read(self.field, ALL_RAYS)) is None:
            raise ValueError(f"the reference has no {self.field}")
        order = np.argsort(sweep.azimuth_deg)
        turned_deg = (np.degrees(np.arctan2(east_km, north_km)) - sweep.ray_step_deg / 2) % 360
        ray = order[np.searchsorted(sweep.azimuth_deg[order], turned_deg) % order.size]
        gate = np.searchsorted(sweep.range_m, 1000 * (np.hypot(east_km, north_km) - sweep.spacing_km / 2)).clip(
            max=sweep.shape[1] - 1
        )
        rain_dbz = np.nan_to_num(dbz[ray, gate], nan=NO_ECHO_DBZ).clip(max=_BRIGHTEST_RAIN_DBZ)
        return rain_dbz, np.full(ray.shape, 0.5), np.full(ray.shape, NO_ECHO_DBZ)


def x_band_inside(
    reference: Volume, radar: Radar, *, east_km: float, north_km: float, field: str = "reflectivity"
) -> SimulatedVolume:
    site, lowest = reference.site, reference.sweeps[0]
    placed = moved(
        replace(radar, latitude_deg=site.latitude_deg, longitude_deg=site.longitude_deg, altitude_m=site.altitude_m),
        east_km,
        north_km,
    )
    # North here is not north at the reference.
    turn_deg = (placed.longitude_deg - site.longitude_deg) * math.sin(math.radians(site.latitude_deg))
    simulated = simulate_volume(
        placed, _MeasuredStorm(sweep=lowest, field=field), reference.start_s, (lowest.median_elevation_deg,)
    )
    return replace(
        simulated, rays=[replace(rays, azimuth_deg=(rays.azimuth_deg + turn_deg) % 360) for rays in simulated.rays]
    )
