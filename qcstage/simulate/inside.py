"""An X-band radar set down in the rain that a real radar measured, which then serves as its reference."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.hardware import Radar
from qcstage.simulate.pairs import moved
from qcstage.simulate.storm import NO_ECHO_DBZ, Storm
from qcstage.simulate.volumes import SimulatedVolume, simulate_volume
from qcstage.volume.model import ALL_RAYS, Sweep, Volume

_HAIL_DBZ = 55.0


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
        rain_dbz = np.nan_to_num(dbz[ray, gate], nan=NO_ECHO_DBZ).clip(max=_HAIL_DBZ)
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
        simulated, rays=[replace(each, azimuth_deg=(each.azimuth_deg + turn_deg) % 360) for each in simulated.rays]
    )
