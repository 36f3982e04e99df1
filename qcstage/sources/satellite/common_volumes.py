"""The volumes that both radars see: where a ray of the satellite crosses a sweep (Warren et al. 2018)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray, IntArray, to_db, to_linear
from qcstage.science.echo_limits import LOWEST_RAIN_RHOHV
from qcstage.science.geometry import EFFECTIVE_RADIUS_M, east_north_m
from qcstage.science.pairing.selection import unblocked_beams
from qcstage.science.statistics import jackknife_error, small_sample_factor
from qcstage.sources.satellite.gpm import Overpass, SatelliteTable
from qcstage.steps.attenuation.adaptive import adaptive_losses
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Sweep

# Standard: GPM's Ku-band radar has bins of this length, and a footprint of this radius.
_BIN_M, _FOOTPRINT_M = 125.0, 2500.0

# Judgement: a weaker echo lies too near to the satellite's noise.
_KU_DETECTS_DBZ = 15.0

# Judgement: a steeper sweep has left the stratiform precipitation at the ranges that are compared.
_MAX_ELEVATION_DEG = 25.0

# Judgement: behind more loss, the error of its correction is as large as that of an overpass.
_MOST_LOSS_DB = 5.0

# Judgement: samples within a sector this wide share their errors. The choice of samples settles within these rounds.
_SECTOR_DEG, _ROUNDS = 15, 20

# What to add to Ku dBZ in rain, as a cubic from 15 dBZ up to this limit, and in snow.
# Fit: benchmarks/make_ku_conversion.py.
_FITTED_DBZ = 45.0
FROM_KU = {
    "S": (np.array([3.0487e-06, -0.0026311, 0.094131, -0.72348]), 0.64),
    "C": (np.array([1.7014e-05, -0.0040284, 0.12841, -1.0438]), 0.40),
    "X": (np.array([8.2433e-05, -0.0078183, 0.19714, -1.537]), -0.17),
}


@dataclass(frozen=True, eq=False)
class Samples:
    east_m: FloatArray
    north_m: FloatArray
    sweep: IntArray
    satellite_dbz: FloatArray
    """In the radar's band."""
    radar_dbz: FloatArray

    @property
    def sector(self) -> IntArray:
        return np.asarray(np.degrees(np.arctan2(self.east_m, self.north_m)) % 360 // _SECTOR_DEG, int)


def match(analysis: Analysis, overpass: Overpass, profile: Profile) -> Samples:
    table = profile.table_or_defaults(SatelliteTable)
    site, (in_rain, in_snow_db) = analysis.volume.site, FROM_KU[analysis.radar.band or ""]
    foot_m, nadir_m = (
        east_north_m(place_deg, site.latitude_deg, site.longitude_deg)
        for place_deg in (overpass.place_deg, overpass.nadir_deg)
    )
    up_ray_m = overpass.last_bin_m[:, None] + _BIN_M * np.arange(overpass.dbz.shape[1])[::-1]
    zenith = np.radians(overpass.zenith_deg)[:, None]
    # Parallax: a slanted ray leans toward the point below the satellite.
    toward = (nadir_m - foot_m) / np.maximum(np.hypot(*(nadir_m - foot_m)), 1)
    place_m, height_m = foot_m[..., None] + toward[..., None] * up_ray_m * np.sin(zenith), up_ray_m * np.cos(zenith)
    ground_m = np.hypot(*place_m)
    elevation_deg = np.degrees(np.arctan2(height_m - site.altitude_m, ground_m) - ground_m / (2 * EFFECTIVE_RADIUS_M))
    rain, snow = height_m < overpass.melting_m[0], height_m > overpass.melting_m[1]
    echo = overpass.dbz >= _KU_DETECTS_DBZ
    ku_dbz = np.where(echo, overpass.dbz, 0)
    linear = echo * to_linear(ku_dbz + np.where(rain, np.polyval(in_rain, ku_dbz.clip(None, _FITTED_DBZ)), in_snow_db))
    dbz_of, parts = _corrected_dbz(analysis, overpass, profile), [np.zeros((5, 0))]
    for number, sweep in enumerate(analysis.volume.sweeps):
        late_s = abs(float(sweep.time_s.mean()) - overpass.time_s)
        if sweep.is_rhi or sweep.median_elevation_deg > _MAX_ELEVATION_DEG or late_s > table.max_time_difference_s:
            continue
        inside = np.abs(elevation_deg - sweep.median_elevation_deg) <= analysis.half_beam_deg
        count, filled = inside.sum(axis=1), (inside & echo).sum(axis=1)
        good = (filled >= np.maximum(table.min_fill * count, 1)) & ~(inside & np.isnan(overpass.dbz)).any(axis=1)
        good &= ~(inside & ~rain).any(axis=1) | ~(inside & ~snow).any(axis=1)
        centre_m = (place_m * inside).sum(axis=2) / np.maximum(count, 1)
        good &= (np.hypot(*centre_m) >= 1000 * table.range_km[0]) & (np.hypot(*centre_m) <= 1000 * table.range_km[1])
        if good.any():
            radar_dbz = _across_footprints(sweep, dbz_of(number), centre_m[:, good], table.min_fill)
            satellite_dbz = to_db((linear * inside)[good].sum(axis=1) / filled[good])
            parts.append(
                np.array([*centre_m[:, good], np.full(good.sum(), number), satellite_dbz, radar_dbz])[
                    :, np.isfinite(radar_dbz)
                ]
            )
    return Samples(*np.concatenate(parts, axis=1))


def _corrected_dbz(analysis: Analysis, overpass: Overpass, profile: Profile) -> Callable[[int], FloatArray]:
    """Gives the Z of the sweep with a number, with NaN where there is no weather or too much attenuation."""
    read, sweeps = analysis.fields.read_or_missing, analysis.volume.sweeps
    blockages = [analysed.blockage for analysed in analysis.sweeps]

    def unblocked(number: int, dbz: FloatArray) -> FloatArray:
        return blockage.undone(dbz) if (blockage := blockages[number]) else dbz

    if analysis.radar.band == "S":
        return lambda number: unblocked(
            number, np.where(read(sweeps[number], "rhohv") < LOWEST_RAIN_RHOHV, np.nan, read(sweeps[number], "dbz"))
        )
    if analysis.freezing.source == "assumed":
        level = FreezingLevel(overpass.melting_m[1], "volume", bottom_m=overpass.melting_m[0])
        analysis = analyse(analysis.under(level), profile, analysis.prior)
        pairs = zip(analysis.sweeps, blockages, strict=True)
        analysis = replace(
            analysis, sweeps=tuple(analysed.behind(blockage) if blockage else analysed for analysed, blockage in pairs)
        )
    try:
        losses = adaptive_losses(analysis).losses
    except NoEvidenceError as reason:
        raise NoEvidenceError(
            f"at {analysis.radar.band} band, Z must be corrected for attenuation, but there is {reason}"
        ) from None

    def of(number: int) -> FloatArray:
        analysed = analysis.sweeps[number]
        if (loss := losses[number]) is None:
            return analysed.sweep.missing()
        usable = analysed.clear_weather() & (loss.pia_db < _MOST_LOSS_DB)
        return analysed.echo.gates().scatter(np.where(usable, analysed.echo.get("dbz") + loss.pia_db, np.nan), np.nan)

    return of


def _across_footprints(sweep: Sweep, dbz: FloatArray, centres_m: FloatArray, min_fill: float) -> FloatArray:
    """The linear mean of the gates in each footprint, weighted by their area and the satellite's beam."""
    ground_m = sweep.range_m * math.cos(math.radians(sweep.median_elevation_deg))
    reach_m = np.hypot(*centres_m)
    columns = (ground_m > reach_m.min() - _FOOTPRINT_M) & (ground_m < reach_m.max() + _FOOTPRINT_M)
    azimuth, ground_m = np.broadcast_arrays(np.radians(sweep.azimuth_deg)[:, None], ground_m[columns])
    gates_m = np.column_stack([(ground_m * np.sin(azimuth)).ravel(), (ground_m * np.cos(azimuth)).ravel()])
    pairs = KDTree(centres_m.T).sparse_distance_matrix(
        KDTree(gates_m, balanced_tree=False), _FOOTPRINT_M, output_type="ndarray"
    )
    values, weight = (
        dbz[:, columns].ravel()[pairs["j"]],
        ground_m.ravel()[pairs["j"]] * 0.5 ** (2 * (pairs["v"] / _FOOTPRINT_M) ** 2),
    )
    whole, filled, power = (
        np.bincount(pairs["i"], weight * term, reach_m.size)
        for term in (1, np.isfinite(values), np.nan_to_num(to_linear(values)))
    )
    known = (filled > 0) & (filled >= min_fill * whole)
    return to_db(np.where(known, power, np.nan) / np.where(known, filled, 1))


def offset_db(samples: Samples, dbz: Sequence[float]) -> tuple[float, float, BoolArray]:
    """The radar less the satellite, its standard error, and the samples that count.

    Both radars must lie within the limits once the offset is taken out, so the choice is repeated until it settles.
    """
    difference_db = samples.radar_dbz - samples.satellite_dbz
    in_limits = (samples.satellite_dbz >= dbz[0]) & (samples.satellite_dbz <= dbz[1])
    if not in_limits.any():
        return math.nan, math.nan, in_limits
    mean_db = float(np.median(difference_db[in_limits]))
    # Blockage shows in one sweep of one sector.
    clear = in_limits & unblocked_beams(samples.sweep.astype(int) * 360 + samples.sector, difference_db, in_limits)
    for _ in range(_ROUNDS):
        used = clear & (samples.radar_dbz - mean_db >= dbz[0]) & (samples.radar_dbz - mean_db <= dbz[1])
        mean_db = float(difference_db[used].mean()) if used.any() else math.nan
    sectors = np.unique(samples.sector[used])
    if sectors.size < 2:
        return mean_db, float(difference_db[used].std()) if used.any() else math.nan, used
    left_out = np.array([difference_db[used & (samples.sector != sector)].mean() for sector in sectors])
    return mean_db, small_sample_factor(sectors.size - 1) * float(jackknife_error(left_out)), used
