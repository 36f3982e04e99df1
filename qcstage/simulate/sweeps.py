"""What a simulated radar measures in one sweep."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.drops import rain_moments
from qcstage.simulate.hardware import Radar
from qcstage.simulate.storm import NO_ECHO_DBZ, Storm
from qcstage.simulate.sun import solar_power_mw

_EARTH_KM = 8495.0
_SNOW_ZDR_DB = 0.15
_CANTING_DB = 0.15
_OUTLIER_SHARE = 0.002
_DROPPED_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Rays:
    azimuth_deg: FloatArray
    elevation_deg: FloatArray
    time_s: FloatArray
    swept_deg: float
    """How far the antenna turns during one ray."""


@dataclass(frozen=True, eq=False)
class Truth:
    dbz: FloatArray
    zdr_db: FloatArray
    rhohv: FloatArray
    delta_phidp_deg: FloatArray
    """Two-way, up to the middle of each gate."""


def ranges_km(radar: Radar) -> FloatArray:
    return (np.arange(radar.n_gates) + 0.5) * radar.gate_m / 1000


def true_weather(radar: Radar, storm: Storm | None, rays: Rays) -> Truth:
    range_km, elevation = ranges_km(radar), np.radians(rays.elevation_deg)[:, None]
    if storm is None:
        none = np.zeros((rays.time_s.size, radar.n_gates))
        return Truth(none + NO_ECHO_DBZ, none, none + 1, none)
    out_km, up_km = range_km * np.cos(elevation), _EARTH_KM + range_km * np.sin(elevation)
    ground_km, azimuth = _EARTH_KM * np.arctan2(out_km, up_km), np.radians(rays.azimuth_deg)[:, None]
    height_m = 1000 * (np.hypot(out_km, up_km) - _EARTH_KM) + radar.altitude_m
    east_km, north_km = (radar.east_km + ground_km * np.sin(azimuth), radar.north_km + ground_km * np.cos(azimuth))
    dbz, log_nw = storm.at(east_km, north_km, height_m, float(rays.time_s[0]))
    liquid, melting = height_m < storm.freezing_level_m, storm.melting(height_m)
    zdr_db, kdp_deg_per_km = rain_moments(dbz - 5 * melting, log_nw, radar.wavelength_cm)
    # Drops look round from below.
    side_on = np.cos(elevation) ** 2
    zdr_db = (np.where(liquid, zdr_db, _SNOW_ZDR_DB) + 0.8 * melting) * side_on
    # Wind cants them, which only a full turn averages out.
    zdr_db += _CANTING_DB * (1 - side_on) * np.sin(2 * azimuth + storm.seed)
    step_deg = 2 * kdp_deg_per_km * liquid * side_on * radar.gate_m / 1000
    return Truth(dbz, zdr_db, 0.992 - 0.06 * melting - 0.004 * zdr_db, np.cumsum(step_deg, axis=1) - step_deg / 2)


def _ground_dbz(radar: Radar, rays: Rays, random: np.random.Generator) -> tuple[FloatArray, FloatArray, FloatArray]:
    """H and V, and which gates are towers. The ground is the same in every scan."""
    range_km, shape = ranges_km(radar), (rays.time_s.size, radar.n_gates)
    land = np.random.default_rng(7).normal(0, 1, (2, 360, radar.n_gates))[:, rays.azimuth_deg.astype(int) % 360]
    lifted_db = 15 * np.maximum(rays.elevation_deg - 0.5, 0)[:, None]
    present = (land[0] > 0.3) & (range_km < radar.clutter_km)
    h = np.where(present, 42 + 9 * land[1] - lifted_db + random.normal(0, 3, shape), NO_ECHO_DBZ)
    v, tower = h + random.normal(0, 3, shape), np.zeros(shape, bool)
    for target in radar.targets:
        ray = np.abs((rays.azimuth_deg - target.azimuth_deg + 180) % 360 - 180) < radar.ray_deg / 2
        here = ray[:, None] & (np.abs(range_km - target.range_km) <= radar.gate_m / 2000)
        h = np.where(here, target.dbz_h - lifted_db + random.normal(0, target.spread_db), h)
        v = np.where(here, target.dbz_v - lifted_db + random.normal(0, 1.3 * target.spread_db), v)
        tower |= here
    return h, v, tower


def _emitted_mw(radar: Radar, rays: Rays, truth: Truth) -> FloatArray:
    """The sun and radio links, for H and V. The sun's signal crosses the rain once."""
    crossed_deg = truth.delta_phidp_deg[:, -1] / 2
    lost_db = np.outer([radar.alpha_db_per_deg, radar.alpha_db_per_deg - radar.beta_db_per_deg], crossed_deg)
    power_mw = solar_power_mw(radar, rays.azimuth_deg, rays.elevation_deg, rays.time_s, rays.swept_deg)
    power_mw *= 10 ** (-(lost_db + radar.radome_loss_db / 2) / 10)
    for link in radar.links:
        off_deg = (rays.azimuth_deg - link.azimuth_deg + 180) % 360 - 180
        level_dbm = link.power_dbm - 12 * off_deg**2 - rays.elevation_deg
        power_mw += 10 ** (np.array([level_dbm, level_dbm - link.zdr_db]) / 10)
    return power_mw


def measure(radar: Radar, rays: Rays, truth: Truth, random: np.random.Generator) -> dict[str, FloatArray]:
    """The moments by their ODIM names, with NaN where the processor censors them."""
    range_km, shape = ranges_km(radar), truth.dbz.shape
    per_mw = 10 ** ((radar.constant_db + 20 * np.log10(range_km) + 2 * radar.gas_db_per_km * range_km) / 10)
    path_db = radar.transmitter_db - radar.radome_loss_db - radar.alpha_db_per_deg * truth.delta_phidp_deg
    path_v_db = path_db + radar.beta_db_per_deg * truth.delta_phidp_deg - radar.transmitter_zdr_db
    ground_h, ground_v, tower = _ground_dbz(radar, rays, random)
    rain, ground = 10 ** ((truth.dbz + path_db) / 10), 10 ** ((ground_h + path_db) / 10)
    emitted, emitted_v = _emitted_mw(radar, rays, truth)[..., None] * per_mw
    total = rain + ground + emitted
    total_v = 10 ** ((truth.dbz - truth.zdr_db + path_v_db) / 10) + 10 ** ((ground_v + path_v_db) / 10) + emitted_v
    snr = total / (per_mw * 10 ** (radar.noise_dbm / 10))

    def noise(sigma: FloatArray | float) -> FloatArray:
        return np.asarray(random.standard_normal(shape, np.float32) * sigma * ~tower)

    # Big drops turn the phase on scattering, the more so the shorter the wave.
    bump_deg = np.maximum(truth.zdr_db - 0.4 * radar.wavelength_cm + 0.3, 0) * 3
    turned = np.radians(radar.system_phase_deg + truth.delta_phidp_deg + bump_deg)
    covariance = rain * truth.rhohv * np.exp(1j * turned)
    covariance += ground * np.where(tower, 0.9972, random.uniform(0.5, 1, shape)) * np.exp(1j * noise(1.5))
    rhohv = np.abs(covariance) / total
    seen = np.maximum(rhohv / (1 + 1 / snr), 0.01)
    phase_deg = np.degrees(np.angle(covariance)) + noise(np.hypot(1.5, 14 * np.sqrt(1 / seen**2 - 1)))
    outlier = (random.random(shape) < _OUTLIER_SHARE) & ~tower
    phase_deg = np.where(outlier, random.uniform(-180, 180, shape), phase_deg)
    unfiltered_dbz = 10 * np.log10(total) + radar.receiver_db + noise(0.7 * np.sqrt(1 + 1 / snr))
    zdr_db = 10 * np.log10(total / total_v) + radar.receiver_zdr_db + noise(0.2 + 0.8 * np.sqrt(1 - seen**2))
    moving = rain > ground
    moments = {
        # The clutter filter leaves a hundredth.
        "DBZH": unfiltered_dbz + 10 * np.log10(1 - 0.99 * ground / total),
        "TH": unfiltered_dbz,
        "ZDR": zdr_db,
        "PHIDP": (phase_deg + 180) % 360 - 180,
        "RHOHV": np.clip(rhohv + noise(0.002 + 0.15 * (1 - seen**2)), 0, 1),
        "SNRH": 10 * np.log10(snr),
        "VRADH": np.where(
            emitted > rain + ground, np.nan, moving * (5 * np.cos(np.radians(rays.azimuth_deg))[:, None] + noise(0.5))
        ),
    }
    censored = (snr < 0.5) | ((random.random(shape) < _DROPPED_SHARE) & ~tower)
    return {name: np.where(censored, np.nan, values).astype(np.float32) for name, values in moments.items()}
