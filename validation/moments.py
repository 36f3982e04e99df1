"""Days of a radar whose ρhv, system phase and sensitivity are known, in weather that changes from day to day."""

import numpy as np

from qcstage.estimation import estimates
from qcstage.pipeline.stages import observe_only
from qcstage.report.diagnosis import health_of
from qcstage.volume.model import FieldInfo, Instrument, Site, Sweep, Volume
from validation.profiles import STORE, profile_of
from validation.times import DAY_1, DAY_1_S, DAY_S

RHOHV, SYSTEM_DEG, WEAKEST_DBZ = 0.99, 172.0, 2.0
PROFILE = "[environment]\nfreezing_level_m = 3500\n[moments]\n"
_KM, _AZIMUTH_DEG = 0.25 + 0.5 * np.arange(200), 4.0 * np.arange(90)


def _moments(random, weather, *, rhohv_fall=0.0, phase_jump_deg=0.0, lost_db=0.0, spokes=0, noise_share=0.0):
    shape = _AZIMUTH_DEG.size, _KM.size
    x, y = (np.outer(along(np.radians(_AZIMUTH_DEG)), _KM) for along in (np.sin, np.cos))

    def noise(size):
        return random.normal(0, 1, shape) * size

    cells = zip(*random.uniform(-60, 60, (2, 6)), random.uniform(28, 45, 6), strict=True)
    rain_dbz = (
        np.max([peak - np.hypot(x - east, y - north) for east, north, peak in cells], axis=0) - 99 * weather["dry"]
    )
    insects_dbz = weather["insects_dbz"] - 0.5 * _KM + noise(4)
    is_rain = rain_dbz > insects_dbz
    dbz = np.where(is_rain, rain_dbz + noise(1.5), insects_dbz)
    floor_dbz = WEAKEST_DBZ + weather["noise_db"] + lost_db + 20 * np.log10(_KM / 100) + 0.016 * (_KM - 100)
    # The threshold lies 3 dB above the noise, which decorrelates a weak signal.
    pure = (RHOHV + weather["rhohv"] - rhohv_fall + noise(0.003)) / (1 + 0.5 * 10 ** ((floor_dbz - dbz) / 10))
    rise_deg = np.cumsum(1e-4 * 10 ** (0.093 * rain_dbz), axis=1)
    phase_deg = SYSTEM_DEG + weather["phase_deg"] + phase_jump_deg + np.where(is_rain, rise_deg + noise(2.5), noise(40))
    moments = {
        "DBZH": dbz,
        "ZDR": np.where(is_rain, 0.02 * rain_dbz + noise(0.3), 4 + noise(2)),
        "RHOHV": np.where(is_rain, pure, 0.6 + noise(0.12)),
        "PHIDP": (phase_deg + 180) % 360 - 180,
    }
    disturbed = random.random(shape) < noise_share
    disturbed[5 : 5 + 7 * (spokes + weather["spokes"]) : 7] = True
    disturbed &= dbz < floor_dbz + 12
    for name, values in {
        "DBZH": floor_dbz + 12 + noise(0.7),
        "RHOHV": 0.2,
        "PHIDP": noise(90),
        "ZDR": noise(3),
    }.items():
        moments[name] = np.where(disturbed, values, moments[name])
    return {
        name: np.where(moments["DBZH"] > floor_dbz, values, np.nan).astype("f4") for name, values in moments.items()
    }


def volume_at(time_s, moments):
    ones = np.ones(_AZIMUTH_DEG.size)
    sweep = Sweep(
        _AZIMUTH_DEG,
        0.5 * ones,
        time_s + 0.2 * np.arange(ones.size),
        100 * ones,
        1000 * _KM,
        lambda name, rays: moments[name][rays],
        instrument=Instrument(5.3),
    )
    return Volume("simulated", Site("", 48.0, 11.0, 100.0), {name: FieldInfo({}) for name in moments}, [sweep])


def day_of_evidence(profile, day, seed=0, *, n_volumes=2, rain=False, from_volume=0, **fault):
    """It rains on a third of the days, and on those that are asked for. The phase follows the season's temperature."""
    random = np.random.default_rng([seed, day])
    weather = {
        "dry": random.random() > 1 / 3 and not rain,
        "rhohv": random.normal(0, 0.0025),
        "phase_deg": 8 * np.sin(day / 58) + random.normal(0, 1.5),
        "noise_db": random.normal(0, 0.3),
        "insects_dbz": 2 + 8 * np.sin(day / 58) + random.normal(0, 2),
        "spokes": int(random.random() < 0.2),
    }
    times_s = DAY_1_S + day * DAY_S + 600 * np.arange(n_volumes)
    volumes = (
        volume_at(time_s, _moments(random, weather, **(fault if number >= from_volume else {})))
        for number, time_s in enumerate(times_s)
    )
    return [row for volume in volumes for row in observe_only(volume, profile).records]


def observed(days, **keywords):
    profile = profile_of(STORE + PROFILE)
    estimates.record(profile, [row for day in days for row in day_of_evidence(profile, day, **keywords)])


def alarms_on(*days):
    with estimates.open_history(profile_of(STORE + PROFILE)) as history:
        healths = [health_of(history, None if day is None else DAY_1 + day) for day in days]
    return [{(check.quantity, check.test) for check in health.checks if check.is_alarm} for health in healths]
