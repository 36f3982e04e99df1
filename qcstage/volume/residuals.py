"""What one volume shows to be left of the offsets of ZDR and Z, after some corrections.

These are rough, and far less sure than a source's estimate. They need no freezing level, no store and no calibration,
so they find an offset of several dB in the first volume with precipitation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma, to_db
from qcstage.science.attenuation.relations import RainRelations, rain_relations
from qcstage.science.bands import specific_loss_db_per_km, usual_ratios
from qcstage.science.echo_limits import HAIL_DBZ, PURE_RAIN_RHOHV
from qcstage.science.statistics import middle_mean
from qcstage.volume.analysis import Analysis
from qcstage.volume.correction import SweepCorrection

# Stretches count if the drops' size and the loss in front leave less doubt than this, or if they are this best share.
# Judgement: rain of 27 dBZ leaves so much, and a typhoon has no lighter rain on a clear path.
_CLEAR_DOUBT_DB, _BEST_PERCENTILE = 0.2, 10

# The least length of such precipitation, and its least share of the even echo.
# Judgement: a few stretches of insects or of clutter pass for precipitation by chance.
_LEAST_KM, _LEAST_SHARE, _FEWEST_STRETCHES = 10.0, 0.2, 10

# The errors of the expected ZDR of rain and of snow, and the length of path over which a volume's ZDR stays alike.
# Data: the real volumes of benchmarks/sick_moments.py.
_RAIN_ERROR_DB, _SNOW_ERROR_DB, _ALIKE_KM = 0.3, 0.45, 30.0

# Judgement: the ZDR of insects and birds changes with the direction of view by more than this.
_MOST_SPREAD_DB = 1.0

# Judgement: the drops of these two kinds of rain differ clearly, and so much of each is more than one odd shower.
_LIGHT_AND_HEAVY_DBZ, _GROWTH_KM = ((15.0, 30.0), (35.0, 47.0)), 50.0

# The limits of ZDR's growth with Z, as shares of the usual one, and of its steps from gate to gate, for each dB of Z's.
# Data: the real volumes of benchmarks/sick_moments.py, and all of them pass.
_FLAT_GROWTH_SHARE, _MOST_GROWTH_SHARE, _LEAST_ZDR_PER_Z_STEP = 0.25, 7.0, 0.03

# The rays that show Z against the phase: how many of the lowest sweeps, how steep, with how much phase, and how many.
# Judgement: less phase is lost in its noise and its backscatter part, and fewer rays may all be blocked.
_LOW_SWEEPS, _MAX_ELEVATION_DEG, _LEAST_RISE_DEG, _FEWEST_RAYS = 3, 10.0, 15.0, 12
_PHASE_NOISE_DEG, _HAIL_RHOHV = 1.0, 0.95

# Data: the relation of KDP to Z and ZDR, and the drops of a real storm, leave about this much, with ZDR and without.
_RELATION_ERRORS_DB = {True: 1.5, False: 2.0}

# Judgement: from this offset on, Z is judged again without it.
_SECOND_LOOK_DB = 2.0

# An offset is plain from this size on, if it is also this many of its errors.
# Design: the size for ZDR. Judgement: the rest.
_PLAIN_ZDR_DB, _PLAIN_Z_DB, _PLAIN_ERRORS = 1.0, 5.0, 2.0


@dataclass(frozen=True)
class Residual:
    """Measured minus true."""

    value_db: float
    stderr_db: float
    least_plain_db: float

    @property
    def is_plain(self) -> bool:
        return abs(self.value_db) > max(self.least_plain_db, _PLAIN_ERRORS * self.stderr_db)

    @property
    def error_db(self) -> float:
        """The rms error of values from which it is not taken out."""
        return math.hypot(self.value_db, self.stderr_db)


def precipitation_of(analysis: Analysis) -> BoolArray:
    """Which stretches hold it, by all the moments that can be used, other than ZDR."""
    sample, names = analysis.stretches, analysis.fields.names
    chosen = sample.is_even & (sample.is_smooth | ~sample.has_phase | ("phidp" not in names))
    return np.asarray(chosen & (sample.is_pure | ("rhohv" not in names)))


def _corrected(analysis: Analysis, corrections: Sequence[SweepCorrection]) -> tuple[FloatArray, FloatArray]:
    """The mean Z and ZDR of each stretch."""
    sample, known = analysis.stretches, analysis.prior.offsets
    return (
        sample.mean("dbz") + known.z_db + sample.gather(lambda number: corrections[number].dbz_db),
        sample.mean("zdr") + known.zdr_db + sample.gather(lambda number: corrections[number].zdr_db),
    )


def phase_in_front_deg(analysis: Analysis) -> FloatArray:
    """Of each stretch. Without a phase, it is what Z implies."""

    def of_sweep(number: int) -> FloatArray | float:
        analysed = analysis.sweeps[number]
        if analysed.delta_phidp_deg is not None or "zdr" not in analysed.echo.values:
            return 0.0 if analysed.delta_phidp_deg is None else analysed.delta_phidp_deg
        dbz = np.where(analysed.weather & analysed.liquid, analysis.calibrated_dbz(analysed.echo.get("dbz")), np.nan)
        steps_db = 2 * analysed.sweep.spacing_km * specific_loss_db_per_km(dbz, analysis.radar.band)
        return analysed.echo.gates().accumulate(steps_db) / usual_ratios(analysis.radar.band).alpha_db_per_deg

    return analysis.stretches.gather(of_sweep)


def zdr_residual(analysis: Analysis, corrections: Sequence[SweepCorrection]) -> Residual | None:
    """The ZDR of light rain, or else of snow, less what it should be. None if there is too little of either."""
    sample = analysis.stretches
    if analysis.fields.lack("zdr") or "dbz" in analysis.broken:
        return None
    dbz, zdr_db = _corrected(analysis, corrections)
    wet, even = precipitation_of(analysis) & np.isfinite(zdr_db), sample.is_even & np.isfinite(zdr_db)
    if sample.km(wet) <= _LEAST_SHARE * sample.km(even):
        return None
    if "rhohv" in analysis.fields.names:
        # Melting snow has a high ZDR.
        wet &= sample.mean("rhohv") >= min(PURE_RAIN_RHOHV, float(np.median(sample.mean("rhohv")[wet])))
    relations = _relations(analysis)
    lost_db = usual_ratios(analysis.radar.band).beta_db_per_deg * phase_in_front_deg(analysis)
    doubt_db = np.hypot(relations.zdr_spread_db(dbz), lost_db)
    light = wet & (doubt_db <= max(_CLEAR_DOUBT_DB, float(np.percentile(doubt_db[wet], _BEST_PERCENTILE))))
    rain = light & sample.gather(lambda number: analysis.sweeps[number].below_melting_layer)
    # Seen from below, every particle is round.
    excess_db = zdr_db - relations.typical_zdr_db(dbz) * np.cos(np.radians(sample.elevation_deg)) ** 2

    def residual_of(chosen: BoolArray, error_db: float) -> Residual | None:
        if sample.km(chosen) < _LEAST_KM or np.count_nonzero(chosen) < _FEWEST_STRETCHES:
            return None
        if (spread_db := robust_sigma(excess_db[chosen])) > _MOST_SPREAD_DB:
            return None
        by_chance_db = spread_db * min(math.sqrt(_ALIKE_KM / sample.km(chosen)), 1)
        stderr_db = math.hypot(error_db, by_chance_db, float(doubt_db[chosen].mean()))
        return Residual(middle_mean(excess_db[chosen]), stderr_db, _PLAIN_ZDR_DB)

    both = residual_of(rain, _RAIN_ERROR_DB), residual_of(light, _SNOW_ERROR_DB)
    return min(filter(None, both), key=lambda residual: residual.stderr_db, default=None)


def odd_zdr_growth(analysis: Analysis, corrections: Sequence[SweepCorrection]) -> tuple[float, float] | None:
    """By how much the ZDR of heavier rain exceeds that of light rain, and by how much it usually does.

    None unless that shows a wrong sign or a wrong scale.
    """
    sample = analysis.stretches
    if analysis.fields.lack("zdr") or "dbz" in analysis.broken:
        return None
    dbz, zdr_db = _corrected(analysis, corrections)
    rain = precipitation_of(analysis) & np.isfinite(zdr_db) & (sample.elevation_deg < _MAX_ELEVATION_DEG)
    rain &= sample.gather(lambda number: analysis.sweeps[number].below_melting_layer)
    rain &= phase_in_front_deg(analysis) < _LEAST_RISE_DEG
    groups = [rain & (dbz > low) & (dbz < high) for low, high in _LIGHT_AND_HEAVY_DBZ]
    if min(map(sample.km, groups)) < _GROWTH_KM or min(map(np.count_nonzero, groups)) < _FEWEST_STRETCHES:
        return None
    seen_db, usual_db = (
        middle_mean(values_db[groups[1]]) - middle_mean(values_db[groups[0]])
        for values_db in (zdr_db, _relations(analysis).typical_zdr_db(dbz))
    )
    # Small drops may keep ZDR level, but then it still has the noise of a measurement.
    is_flat = np.median(sample.step("zdr")[rain]) < _LEAST_ZDR_PER_Z_STEP * np.median(sample.step("dbz")[rain])
    least = _FLAT_GROWTH_SHARE if is_flat else -_FLAT_GROWTH_SHARE
    return None if least < seen_db / usual_db < _MOST_GROWTH_SHARE else (seen_db, usual_db)


def _relations(analysis: Analysis) -> RainRelations:
    """The ZDR of light rain is the same at every band."""
    relations = rain_relations(analysis.radar.band) or rain_relations("C")
    assert relations
    return relations


def z_residual(
    analysis: Analysis, corrections: Sequence[SweepCorrection], zdr_left: Residual | None
) -> Residual | None:
    """The phase that Z and ZDR imply, over the measured phase, in dB. None if too few rays have enough of either."""
    if not rain_relations(analysis.radar.band) or "dbz" in analysis.broken:
        return None
    low = sorted(
        (own for own in corrections if own.analysed.knots is not None),
        key=lambda own: (round(float(own.analysed.sweep.elevation_deg.min()), 1), own.analysed.sweep.start_s),
    )
    first = _z_residual(analysis, low[:_LOW_SWEEPS], zdr_left)
    if first is None or first.value_db < _SECOND_LOOK_DB:
        return first
    # A Z that is too high passes for hail, which hides a part of its offset.
    second = _z_residual(analysis, [own.plus(-first.value_db) for own in low[:_LOW_SWEEPS]], zdr_left)
    return replace(second, value_db=first.value_db + second.value_db) if second else first


def _z_residual(analysis: Analysis, low: Sequence[SweepCorrection], zdr_left: Residual | None) -> Residual | None:
    parts = [_rises_deg(analysis, own, zdr_left) for own in low]
    rises_deg = np.concatenate([np.zeros((2, 0)), *parts], axis=1)
    if (n_rays := np.count_nonzero(rises_deg.max(axis=0) > _LEAST_RISE_DEG)) < _FEWEST_RAYS:
        return None
    implied_deg, measured_deg = rises_deg.clip(_PHASE_NOISE_DEG)
    # Clutter stands out among the rays with the most implied phase, and blockage among those with the most measured.
    groups = (np.lexsort(keys)[-n_rays:] for keys in ((measured_deg, implied_deg), (implied_deg, measured_deg)))
    ratios_db = min((to_db(implied_deg / measured_deg)[rays] for rays in groups), key=lambda own: abs(np.median(own)))
    error_db = math.hypot(_RELATION_ERRORS_DB[zdr_left is not None], robust_sigma(ratios_db) / 2)
    return Residual(float(np.median(ratios_db)), error_db, _PLAIN_Z_DB)


def _rises_deg(analysis: Analysis, correction: SweepCorrection, zdr_left: Residual | None) -> FloatArray:
    """The implied and the measured phase of each low ray, up to where hail may begin."""
    analysed, relations = correction.analysed, _relations(analysis)
    assert analysed.delta_phidp_deg is not None
    rain = analysed.weather & analysed.below_melting_layer
    gates, phase_deg = analysed.echo.gates(rain), analysed.delta_phidp_deg[rain]
    dbz, zdr_db = correction.best_estimate("dbz", rain), correction.best_estimate("zdr", rain)
    if "pia" not in correction.diagnostics:
        usual = usual_ratios(analysis.radar.band)
        dbz, zdr_db = dbz + usual.alpha_db_per_deg * phase_deg, zdr_db + usual.beta_db_per_deg * phase_deg
    zdr_db = gates.running_mean(zdr_db - zdr_left.value_db, 2) if zdr_left else np.full(dbz.size, np.nan, np.float32)
    # Pure rain of this Z is no hail, but a sign that Z is too high.
    used = gates.count_up((dbz > HAIL_DBZ) & ~(analysed.echo.get("rhohv")[rain] > _HAIL_RHOHV)) == 0
    dbz = np.minimum(dbz, np.float32(HAIL_DBZ))
    kdp_deg_km = np.nan_to_num(relations.kdp_deg_km(dbz, relations.credible_zdr_db(dbz, zdr_db)))
    implied_deg = 2 * analysed.sweep.spacing_km * gates.sum_by_ray(kdp_deg_km * used)
    measured_deg = gates.sum_by_ray(gates.steps(phase_deg) * used)
    return np.array([implied_deg, measured_deg])[:, analysed.sweep.elevation_deg < _MAX_ELEVATION_DEG]
