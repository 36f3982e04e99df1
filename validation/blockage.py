"""Simulated obstacles, and the blockage that is learned behind them."""

from dataclasses import replace

import numpy as np

from qcstage.pipeline import stages
from qcstage.simulate import Obstacle, Storm, simulate_volume
from qcstage.sources.base import sources_of
from qcstage.steps.blockage.maps import SiteMaps
from validation.moved_storms import Reader
from validation.profiles import profile_of
from validation.times import DAY_1_S, DAY_S

LEVEL = "[environment]\nfreezing_level_m = 4000\n[blockage]\n"
OBSTACLES = (Obstacle((40, 46), 3), Obstacle((150, 156), 5, 20), Obstacle((357, 3), 7, 2, below_deg=2))
DEGREES = np.arange(360) + 0.5


def volumes_of(radar, days, a_day, *, seed=0, apart_s=1800, elevations_deg=(0.5, 1.5)):
    """Each day has one storm, which drifts across the radar."""
    for day in days:
        start_s = DAY_1_S + day * DAY_S + 3600
        storm = Storm(
            1000 * seed + day, cells=30, start_s=start_s, drift_km_per_h=30, drop_size=0.4 * np.sin(day + seed)
        )
        for number in range(a_day):
            yield simulate_volume(radar, storm, start_s + number * apart_s, elevations_deg)


def only_z(simulated):
    return replace(simulated, moments=[{"DBZH": each["DBZH"]} for each in simulated.moments])


def evidence_of(volumes):
    profile = profile_of(LEVEL)
    return [
        row for each in volumes for row in stages.observe_only(each.volume, profile).evidence if row.source == "learned"
    ]


def learned(evidence):
    return SiteMaps.unpacked(sources_of(profile_of(LEVEL))["learned"].learn(evidence))


def true_loss_db(obstacles):
    return sum(each.loss_db * ((DEGREES - each.azimuth_deg[0]) % 360 < 6) for each in obstacles)


def weakened(volume, loss_db):
    (sweep,) = volume.sweeps
    moments = {name: sweep.read_or_missing(name) for name in volume.fields}
    moments["DBZH"] = (moments["DBZH"] - loss_db).astype(np.float32)
    return replace(volume, sweeps=[sweep.with_reader(Reader(moments))])
