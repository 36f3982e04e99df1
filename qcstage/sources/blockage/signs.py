"""The signs of blockage in one volume."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.relations import RainRelations, rain_relations
from qcstage.science.bands import RAIN_RATIOS, loss_from_z_db
from qcstage.science.blockage.signs import (
    ZONE_EDGES_KM,
    Sums,
    clear_level_db,
    loss_by_phase,
    loss_by_rays_beside,
    loss_by_sweep_above,
    zdr_bias,
)
from qcstage.science.echo_limits import PURE_RAIN_RHOHV
from qcstage.science.geometry import nearest_ray, ranges_below_m
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.model import same_elevation

# The sweeps that are used for the loss of Z, and for the bias of ZDR.
# Judgement: higher sweeps cross too little rain. They still show the radome's pattern in ZDR.
LOSS_BELOW_DEG, _ZDR_BELOW_DEG = 6.5, 20.0

# The grid has one ray for each degree, which is the sweep's nearest within this many steps or within this angle.
# Judgement: rays mostly lie on whole or half degrees, so these azimuths avoid ties. The reach allows for jitter.
_DEGREES = np.arange(360) + 0.375
_GRID_REACH_STEPS, _LEAST_GRID_REACH_DEG = 0.6, 0.5

# Z is compared out to this range, with a sweep that is higher by an angle between these.
# Judgement: a nearer sweep shares the obstacle. A higher sweep, or a farther gate, does not see the same rain.
_COMPARED_KM, _ABOVE_DEG = 100, (0.85, 4.0)

# Where a ray's Z is no longer trusted.
# Judgement: behind more loss than this, Z rests too much on its correction: by the phase, and by Z alone.
_MOST_LOSS_DB, _MOST_GUESSED_LOSS_DB = 12.0, 2.0
# A brighter core may hold hail, and ends the ray. A doubt is enough for that, so this limit is below HAIL_DBZ.
_POSSIBLE_HAIL_DBZ = 54.0

# The sign from the phase.
# Judgement: nearer than this, clutter and an error of the system phase make up rises, in the same directions every day.
_CLUTTER_KM = 10
# The cleaned phase is smooth, so that of a core which is left out shows this far in front of it.
_LEAK_KM = 5
# In a weaker echo, the phase is mostly noise.
_PHASE_DBZ = 12.0
# The level of the clear rays needs this many directions, and the offset of ZDR this many samples.
_FEWEST_DIRECTIONS, _FEWEST_SAMPLES = 20, 200

# The bias of ZDR comes from light rain and dry snow.
# Judgement: their ZDR is known, as long as the signal is strong and the path has taken little of it.
_LIGHT_DBZ, _LEAST_SNR_DB, _MOST_ZDR_LOSS_DB = (10.0, 30.0), 10.0, 0.3
# Snow is dry between these heights above the freezing level.
_SNOW_ABOVE_M = (700.0, 3000.0)


@dataclass(frozen=True, eq=False)
class SweepSigns:
    sums: Mapping[str, Sums]
    """Of "phase", "above", "beside" and "zdr", as far as the rain showed them."""
    above_deg: float | None
    """The elevation of the sweep that "above" compares with."""


@dataclass(frozen=True, eq=False)
class _Grid:
    """A sweep's weather at each degree and km, corrected for attenuation with the band's usual ratios."""

    elevation_deg: float
    dbz: FloatArray
    zdr_db: FloatArray
    delta_phidp_deg: FloatArray | None
    is_rain: BoolArray
    """By range."""
    is_light: BoolArray
    """Light rain or dry snow, whose ZDR is known."""
    trusted_km: FloatArray | float = np.inf
    """For each azimuth, where hail or much attenuation begins."""


def signs_in(analysis: Analysis) -> dict[float, SweepSigns]:
    """By elevation. Of the sweeps at one angle, the first with a phase counts."""
    chosen: dict[float, AnalysedSweep] = {}
    for analysed in sorted(
        analysis.sweeps, key=lambda analysed: (analysed.delta_phidp_deg is None, analysed.sweep.start_s)
    ):
        sweep, angle_deg = analysed.sweep, analysed.sweep.median_elevation_deg
        highest_deg = _ZDR_BELOW_DEG if "zdr" in analysed.echo.values else LOSS_BELOW_DEG + _ABOVE_DEG[1]
        if not sweep.is_rhi and angle_deg <= highest_deg and same_elevation(chosen, angle_deg) is None:
            chosen[angle_deg] = analysed
    grids = in_threads(
        lambda angle_deg: _grid_of(chosen[angle_deg], analysis),
        sorted(angle_deg for angle_deg in chosen if chosen[angle_deg].weather.any()),
    )
    relations = rain_relations(analysis.radar.band)
    by_phase = _by_phase(grids, relations) if relations else {}

    def of_grid(grid: _Grid) -> SweepSigns:
        sums, above_deg = {"zdr": zdr_bias(_excess_zdr_db(grid, relations), grid.is_rain)}, None
        if grid.elevation_deg <= LOSS_BELOW_DEG:
            sums["beside"] = loss_by_rays_beside(grid.dbz[:, :_COMPARED_KM])
            higher = [
                other for other in grids if _ABOVE_DEG[0] <= other.elevation_deg - grid.elevation_deg <= _ABOVE_DEG[1]
            ]
            if grid.elevation_deg in by_phase:
                sums["phase"] = by_phase[grid.elevation_deg]
            if higher:
                sums["above"] = loss_by_sweep_above(grid.dbz[:, :_COMPARED_KM], higher[0].dbz)
                above_deg = round(higher[0].elevation_deg, 2)
        return SweepSigns({name: own for name, own in sums.items() if own.weight.any()}, above_deg)

    pairs = zip(grids, in_threads(of_grid, grids), strict=True)
    return {round(20 * grid.elevation_deg) / 20: signs for grid, signs in pairs if signs.sums}


def _grid_of(analysed: AnalysedSweep, analysis: Analysis) -> _Grid:
    offsets = analysis.prior.offsets
    sweep, echo, band = analysed.sweep, analysed.echo.plus(-offsets.z_db, -offsets.zdr_db), analysis.radar.band
    elevation_deg, above_m = np.asarray(sweep.median_elevation_deg), analysis.freezing.level_m - sweep.altitude_m[0]
    snow_m = [ranges_below_m(above_m + height_m, elevation_deg)[1] for height_m in _SNOW_ABOVE_M]
    range_m = 1000 * np.arange(0.5, float(np.clip(min(sweep.range_m[-1], snow_m[1]) / 1000, 1, ZONE_EDGES_KM[-1])))
    ray, off_deg = nearest_ray(sweep.azimuth_deg, _DEGREES)
    gate = np.searchsorted(sweep.range_m, range_m - 500 * sweep.spacing_km).clip(max=sweep.shape[1] - 1)
    wanted = (ray[:, None] * sweep.shape[1] + gate).astype(echo.index.dtype)
    entry = np.searchsorted(echo.index, wanted, side="right") - 1
    place = echo.index.take(entry)
    weather = (
        (place == wanted)
        & analysed.weather.take(entry)
        & (off_deg <= max(_GRID_REACH_STEPS * sweep.ray_step_deg, _LEAST_GRID_REACH_DEG))[:, None]
    )
    dbz, zdr_db, rhohv, snr_db = (
        np.where(
            weather, echo.values[role].take(entry) if role in echo.values else np.float32(np.nan), np.float32(np.nan)
        )
        for role in ("dbz", "zdr", "rhohv", "snr")
    )
    is_rain = analysis.beam_top_m(sweep.altitude_m[0], range_m, elevation_deg) < analysis.layer_bottom_m
    is_light = (dbz > _LIGHT_DBZ[0]) & (dbz < _LIGHT_DBZ[1]) & ~(rhohv < PURE_RAIN_RHOHV) & ~(snr_db < _LEAST_SNR_DB)
    is_light &= is_rain | (range_m > snow_m[0])
    if analysed.delta_phidp_deg is None or band not in RAIN_RATIOS:
        liquid = range_m < ranges_below_m(above_m, elevation_deg)[1]
        loss_db = loss_from_z_db(np.where(liquid, dbz, np.float32(np.nan)), 1.0, band)
        dbz = np.where(loss_db < _MOST_GUESSED_LOSS_DB, dbz + loss_db, np.float32(np.nan))
        return _Grid(float(elevation_deg), dbz, zdr_db, None, is_rain, is_light & (loss_db < _MOST_ZDR_LOSS_DB))
    phase_deg = analysed.delta_phidp_deg.take(entry) * ((entry >= 0) & (place >= wanted - gate))
    pia_db, pida_db = (
        ratio * phase_deg for ratio in (RAIN_RATIOS[band].alpha_db_per_deg, RAIN_RATIOS[band].beta_db_per_deg)
    )
    # Hail takes more than its phase says, which would look like an obstacle.
    trusted = (pia_db < _MOST_LOSS_DB) & ~np.maximum.accumulate(dbz + pia_db > _POSSIBLE_HAIL_DBZ, axis=1)
    dbz = np.where(trusted, dbz + pia_db, np.float32(np.nan))
    return _Grid(
        float(elevation_deg),
        dbz,
        zdr_db + pida_db,
        phase_deg,
        is_rain,
        is_light & trusted & (pida_db < _MOST_ZDR_LOSS_DB),
        np.where(trusted[:, -1], np.inf, trusted.sum(axis=1)),
    )


def _excess_zdr_db(grid: _Grid, relations: RainRelations | None) -> FloatArray:
    usual_db = relations.typical_zdr_db(grid.dbz) * grid.is_rain if relations else 0
    return np.where(grid.is_light, grid.zdr_db - usual_db, np.float32(np.nan))


def _by_phase(grids: list[_Grid], relations: RainRelations) -> dict[float, Sums]:
    """Less the level of the whole volume's clear rays, since the rain of one sweep may lie wholly in a shadow."""
    light_db = np.concatenate(
        [np.zeros(0), *(_excess_zdr_db(grid, relations)[:, grid.is_rain].ravel() for grid in grids)]
    )
    light_db = light_db[np.isfinite(light_db)]
    offset_db = np.float32(np.median(light_db) if light_db.size >= _FEWEST_SAMPLES else 0)
    by_angle = {}
    for grid in grids:
        if grid.delta_phidp_deg is not None and grid.elevation_deg <= LOSS_BELOW_DEG and grid.is_rain.any():
            n_km = np.flatnonzero(grid.is_rain)[-1] + 1
            dbz, zdr_db = grid.dbz[:, :n_km], grid.zdr_db[:, :n_km] - offset_db
            kdp_deg_km = relations.kdp_deg_km(dbz, relations.credible_zdr_db(dbz, zdr_db))
            # Each km lies between two samples, and the phase is two-way.
            implied_deg = kdp_deg_km + np.pad(kdp_deg_km[:, :-1], ((0, 0), (1, 0)))
            km, end_km = np.arange(n_km), np.minimum(grid.trusted_km, n_km + _LEAK_KM * (n_km == grid.is_rain.size))
            used = (
                np.isfinite(implied_deg) & (dbz > _PHASE_DBZ) & (km >= _CLUTTER_KM) & (km < end_km[:, None] - _LEAK_KM)
            )
            measured_deg = np.diff(grid.delta_phidp_deg[:, :n_km], axis=1, prepend=0).clip(0)
            by_angle[grid.elevation_deg] = loss_by_phase(measured_deg * used, np.where(used, implied_deg, 0))
    rays = [sums.total(1) for sums in by_angle.values()]
    if np.count_nonzero(sum(sums.weight for sums in rays)) < _FEWEST_DIRECTIONS:
        return {}
    level_db = clear_level_db(Sums.stacked(rays))
    return {angle_deg: sums.less(level_db) for angle_deg, sums in by_angle.items() if sums.weight.any()}
