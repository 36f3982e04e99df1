"""The weather as the beam sees it: summed over the beam's width, and weakened along the way."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.simulate.drops import Scattering, melting_hail
from qcstage.simulate.hardware import Radar
from qcstage.simulate.storm import NO_ECHO_DBZ, Storm

# Standard: four thirds of the earth's radius, for normal refraction.
_EFFECTIVE_EARTH_KM = 8495.0

# Judgement: dry snow looks nearly round, and drops that the wind cants show a little ZDR from below.
_SNOW_ZDR_DB = 0.15
_CANTING_DB = 0.15


@dataclass(frozen=True, eq=False)
class Rays:
    azimuth_deg: FloatArray
    elevation_deg: FloatArray
    time_s: FloatArray
    swept_deg: float
    """How far the antenna turns during one ray."""


def ranges_km(radar: Radar) -> FloatArray:
    return (np.arange(radar.n_gates) + 0.5) * radar.gate_m / 1000


@dataclass(frozen=True, eq=False)
class Truth:
    """By ray and gate. Sums along the ray are two-way, up to the middle of each gate."""

    dbz: FloatArray
    zdr_db: FloatArray
    rhohv: FloatArray
    kdp_deg_km: FloatArray
    delta_phidp_deg: FloatArray
    backscatter_deg: FloatArray
    pia_db: FloatArray
    pida_db: FloatArray


def true_weather(radar: Radar, storm: Storm | None, rays: Rays) -> Truth:
    if storm is None:
        none = np.zeros((rays.time_s.size, radar.n_gates))
        return Truth(none + NO_ECHO_DBZ, none, none + 1, none, none, none, none, none)
    points = []
    for count, width_deg, swept_deg in zip(radar.beam_points, radar.beam_deg, (rays.swept_deg, 0), strict=False):
        # Gauss-Hermite points of the two-way pattern.
        places, weights = np.polynomial.hermite_e.hermegauss(count)
        sigma_deg = np.sqrt(width_deg**2 / (16 * np.log(2)) + swept_deg**2 / 12)
        points.append(list(zip(places * sigma_deg, weights / weights.sum(), strict=True)))
    lines = [
        (weight * share, _along_line(radar, storm, rays, azimuth_offset_deg, elevation_offset_deg))
        for (azimuth_offset_deg, weight), (elevation_offset_deg, share) in product(*points)
    ]
    return lines[0][1] if len(lines) == 1 else _summed(lines)


def _summed(lines: list[tuple[float, Truth]]) -> Truth:
    """Powers and covariances add up, so an unevenly filled beam lowers ρhv and shifts the phase."""
    zh = zv = seen_h = seen_v = covariance = kdp = phase = np.zeros(lines[0][1].dbz.shape)
    for weight, line in lines:
        h, v = (weight * 10 ** (dbz / 10) for dbz in (line.dbz, line.dbz - line.zdr_db))
        left_h, left_v = h * 10 ** (-line.pia_db / 10), v * 10 ** ((line.pida_db - line.pia_db) / 10)
        turned = np.exp(1j * np.radians(line.delta_phidp_deg + line.backscatter_deg))
        zh, zv, seen_h, seen_v = zh + h, zv + v, seen_h + left_h, seen_v + left_v
        covariance = covariance + np.sqrt(left_h * left_v) * line.rhohv * turned
        kdp, phase = kdp + weight * line.kdp_deg_km, phase + weight * line.delta_phidp_deg
    dbz, zdr_db, pia_db, pida_db = (
        10 * np.log10(ratio) for ratio in (zh, zh / zv, zh / seen_h, zh / zv * seen_v / seen_h)
    )
    beyond_deg = np.degrees(np.angle(covariance * np.exp(-1j * np.radians(phase))))
    return Truth(dbz, zdr_db, np.abs(covariance) / np.sqrt(seen_h * seen_v), kdp, phase, beyond_deg, pia_db, pida_db)


def _along_line(
    radar: Radar, storm: Storm, rays: Rays, azimuth_offset_deg: float, elevation_offset_deg: float
) -> Truth:
    range_km, elevation = (
        ranges_km(radar),
        np.radians(rays.elevation_deg + elevation_offset_deg - radar.pointing_deg[1])[:, None],
    )
    azimuth = np.radians(rays.azimuth_deg + azimuth_offset_deg - radar.pointing_deg[0])[:, None]
    out_km, up_km = range_km * np.cos(elevation), _EFFECTIVE_EARTH_KM + range_km * np.sin(elevation)
    ground_km = _EFFECTIVE_EARTH_KM * np.arctan2(out_km, up_km)
    height_m = 1000 * (np.hypot(out_km, up_km) - _EFFECTIVE_EARTH_KM) + radar.altitude_m
    east_km, north_km = radar.east_km + ground_km * np.sin(azimuth), radar.north_km + ground_km * np.cos(azimuth)
    dbz, size_rank, hail_dbz = storm.at(east_km, north_km, height_m, float(rays.time_s[0]))
    liquid, melting = height_m < storm.freezing_level_m, storm.melting(height_m)
    rain = storm.drops.rain(radar.wavelength_cm, dbz - 5 * melting, size_rank, storm.freezing_level_m - height_m)
    if storm.hail_cells:
        rain = _mixed(rain, melting_hail(hail_dbz, radar.wavelength_cm))
    # Drops look round from below.
    side_on = np.cos(elevation) ** 2
    zdr_db = (np.where(liquid, rain.zdr_db, _SNOW_ZDR_DB) + 0.8 * melting) * side_on
    # Wind cants them, which only a full turn averages out.
    zdr_db += _CANTING_DB * (1 - side_on) * np.sin(2 * azimuth + storm.seed)

    def along(one_way_per_km: FloatArray) -> FloatArray:
        step = 2 * one_way_per_km * liquid * radar.gate_m / 1000
        return np.asarray(np.cumsum(step, axis=1) - step / 2)

    phase_deg = along(rain.kdp_deg_km * side_on)
    return Truth(
        rain.zh_dbz + 5 * melting,
        zdr_db,
        0.992 * np.where(liquid, rain.rhohv, 1) - 0.06 * melting,
        rain.kdp_deg_km * side_on * liquid,
        phase_deg,
        rain.delta_deg * side_on * liquid,
        along(rain.ah_db_km) if radar.alpha_db_per_deg is None else radar.alpha_db_per_deg * phase_deg,
        along(rain.adp_db_km * side_on) if radar.beta_db_per_deg is None else radar.beta_db_per_deg * phase_deg,
    )


def _mixed(*parts: Scattering) -> Scattering:
    zh = np.array([10 ** (part.zh_dbz / 10) for part in parts])
    zv = zh * [10 ** (-part.zdr_db / 10) for part in parts]
    covariance = (np.sqrt(zh * zv) * [part.rhohv * np.exp(1j * np.radians(part.delta_deg)) for part in parts]).sum(
        axis=0
    )
    zh, zv = zh.sum(axis=0), zv.sum(axis=0)
    kdp, ah, adp = np.sum([(part.kdp_deg_km, part.ah_db_km, part.adp_db_km) for part in parts], axis=0)
    delta_deg, rhohv = np.degrees(np.angle(covariance)), np.abs(covariance) / np.sqrt(zh * zv)
    return Scattering(10 * np.log10(zh), 10 * np.log10(zh / zv), kdp, ah, adp, delta_deg, rhohv)
