"""What a simulated radar measures in one sweep."""

from functools import lru_cache

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.beam import Rays, Truth, ranges_km
from qcstage.simulate.hardware import Radar
from qcstage.simulate.storm import NO_ECHO_DBZ
from qcstage.simulate.sun import solar_power_mw

# Judgement: in a real sweep too, a few gates have a random phase, and a few are missing.
_OUTLIER_SHARE = 0.002
_DROPPED_SHARE = 0.005


@lru_cache(maxsize=4)
def _land(n_gates: int) -> FloatArray:
    return np.random.default_rng(7).normal(0, 1, (2, 360, n_gates))


def _ground_dbz(radar: Radar, rays: Rays, random: np.random.Generator) -> tuple[FloatArray, FloatArray, FloatArray]:
    """H and V, and the ρhv of a tower's gates, which is zero elsewhere. The ground is the same in every scan."""
    range_km, shape = ranges_km(radar), (rays.time_s.size, radar.n_gates)
    land = _land(radar.n_gates)[:, rays.azimuth_deg.astype(int) % 360]
    lifted_db = 15 * np.maximum(rays.elevation_deg - 0.5, 0)[:, None]
    present = (land[0] > 0.3) & (range_km < radar.clutter_km)
    h = np.where(present, 42 + 9 * land[1] - lifted_db + random.normal(0, 3, shape), NO_ECHO_DBZ)
    v, tower = h + random.normal(0, 3, shape), np.zeros(shape)
    for target in radar.targets:
        ray = np.abs((rays.azimuth_deg - target.azimuth_deg + 180) % 360 - 180) < radar.ray_deg / 2
        here = ray[:, None] & (np.abs(range_km - target.range_km) <= radar.gate_m / 2000)
        h = np.where(here, target.dbz_h - lifted_db + random.normal(0, target.spread_db), h)
        v = np.where(here, target.dbz_v - lifted_db + random.normal(0, 1.3 * target.spread_db), v)
        tower[here] = target.rhohv
    return h, v, tower


def _emitted_mw(radar: Radar, rays: Rays, truth: Truth) -> FloatArray:
    """The sun and radio links, for H and V. The sun's signal crosses the rain once."""
    lost_db = np.array([truth.pia_db[:, -1], (truth.pia_db - truth.pida_db)[:, -1]]) / 2
    power_mw = solar_power_mw(radar, rays.azimuth_deg, rays.elevation_deg, rays.time_s, rays.swept_deg)
    power_mw *= 10 ** (-(lost_db + radar.radome_loss_db / 2) / 10)
    for link in radar.links:
        off_deg = (rays.azimuth_deg - link.azimuth_deg + 180) % 360 - 180
        level_dbm = link.power_dbm - 12 * off_deg**2 - rays.elevation_deg
        power_mw += 10 ** (np.array([level_dbm, level_dbm - link.zdr_db]) / 10)
    return power_mw


def blocked_db(radar: Radar, rays: Rays) -> FloatArray:
    loss_db = np.zeros((rays.time_s.size, radar.n_gates))
    for obstacle in radar.obstacles:
        start_deg, end_deg = obstacle.azimuth_deg
        behind = ((rays.azimuth_deg - start_deg) % 360 < (end_deg - start_deg) % 360) & (
            rays.elevation_deg < obstacle.below_deg
        )
        loss_db += obstacle.loss_db * np.outer(behind, ranges_km(radar) > obstacle.range_km)
    return loss_db


def measure(radar: Radar, rays: Rays, truth: Truth, random: np.random.Generator) -> dict[str, FloatArray]:
    """The moments by their ODIM names, with NaN where the processor censors them."""
    range_km, shape = ranges_km(radar), truth.dbz.shape
    per_mw = 10 ** ((radar.constant_db + 20 * np.log10(range_km) + 2 * radar.gas_db_per_km * range_km) / 10)
    path_db = radar.transmitter_db - radar.radome_loss_db - truth.pia_db - blocked_db(radar, rays)
    ripple_db = radar.seams[1] * np.cos(radar.seams[0] * np.radians(rays.azimuth_deg))[:, None]
    path_v_db = path_db + truth.pida_db - radar.transmitter_zdr_db - ripple_db
    ground_h, ground_v, tower_rhohv = _ground_dbz(radar, rays, random)
    tower = tower_rhohv > 0
    rain, ground = 10 ** ((truth.dbz + path_db) / 10), 10 ** ((ground_h + path_db) / 10)
    emitted, emitted_v = _emitted_mw(radar, rays, truth)[..., None] * per_mw
    total = rain + ground + emitted
    total_v = 10 ** ((truth.dbz - truth.zdr_db + path_v_db) / 10) + 10 ** ((ground_v + path_v_db) / 10) + emitted_v
    snr = total / (per_mw * 10 ** (radar.noise_dbm / 10))

    def noise(sigma: FloatArray | float) -> FloatArray:
        return np.asarray(random.standard_normal(shape, np.float32) * sigma * ~tower / radar.samples_factor**0.5)

    turned = np.radians(radar.system_phase_deg + truth.delta_phidp_deg + truth.backscatter_deg)
    covariance = rain * truth.rhohv * np.exp(1j * turned)
    covariance += ground * np.where(tower, tower_rhohv, random.uniform(0.5, 1, shape)) * np.exp(1j * noise(1.5))
    rhohv = np.abs(covariance) / total
    seen = np.maximum(rhohv / (1 + 1 / snr), 0.01)
    phase_deg = np.degrees(np.angle(covariance)) + noise(np.hypot(1.5, 14 * np.sqrt(1 / seen**2 - 1)))
    outlier = (random.random(shape) < _OUTLIER_SHARE) & ~tower
    phase_deg = np.where(outlier, random.uniform(-180, 180, shape), phase_deg)
    unfiltered_dbz = 10 * np.log10(total) + radar.receiver_db + noise(0.7 * np.sqrt(1 + 1 / snr))
    zdr_db = 10 * np.log10(total / total_v) + radar.receiver_zdr_db + noise(0.2 + 0.8 * np.sqrt(1 - seen**2))
    if recovery_km := radar.limiter[0]:
        zdr_db += radar.limiter[1] * np.exp(-4 * (range_km / recovery_km) ** 2)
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
