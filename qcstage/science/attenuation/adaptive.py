"""Attenuation with ratios that follow the drops.

α and β depend on the true ZDR, which is the measured one plus the loss that we are after. Marching outward along the
ray feeds an error in that loss back into itself. So the loss of ZDR is the state of a Kalman smoother, which also
hears that rain of a given Z has a known ZDR, within a known spread. Light rain has little spread, so the light rain
behind a core pins the core's loss, much as in Bringi et al. 2001. A core with hail may take far more than rain does
(Ryzhkov et al. 2007; Gu et al. 2011), and so takes up most of what the rest of the ray cannot explain.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, to_db
from qcstage.science.attenuation.relations import RainRelations
from qcstage.science.attenuation.smoother import RaySmoother
from qcstage.science.attenuation.stretches import Stretches
from qcstage.science.statistics import middle_mean

_ROUNDS = 5
_FRONT_DEG = 8.0
# Drop sizes stay alike over about this distance, so nearer stretches are no independent evidence.
_DROP_SIZE_KM = 35.0
_ZDR_NOISE_DB = 0.1
_MOST_SIZE_DB = 0.5
# The weight of an unexplained loss of ZDR in the loss of Z: 1 in hail, and this in rain.
_EXCESS_IN_RAIN = 0.3
# Behind a loss, a high ZDR may come from our own correction, so it must not be dismissed as unusual.
_RUNAWAY = 1.0
# Larger drops than this, in front, are the size sorting of a leading edge. The rain behind does not share them.
_DROP_SIZES = (-1.5, 1.0)
# The relation for β errs by this share, alike over this much phase.
_BETA_ERROR, _BETA_ERROR_DEG = 0.12, 30.0
_PHASE_NOISE_DEG = 0.7
_HAIL_DBZ, _HAIL_RHOHV = (48.0, 56.0), (0.97, 0.92)
_ALPHA_BIN_DB = 1.0

# How well the phase agrees with Z and ZDR in one bin of the loss: at best, and as it improves with the bin's phase.
_CONSISTENCY_DB, _CONSISTENCY_DEG = 0.15, 40.0
_LEAST_ALPHA_ERROR = 0.02


@dataclass(frozen=True)
class BandPriors:
    alpha_spread: float
    """The share by which temperature and drop shape change α from storm to storm."""
    pia_per_excess: float
    """The loss of Z that goes with each dB of ZDR that a core loses beyond what its ZDR implies."""
    hail_db_per_km: float
    """The standard deviation of the two-way loss of ZDR in a hail core."""
    most_beta_db_per_deg: float


PRIORS = {
    "S": BandPriors(0.15, 2.0, 0.01, 0.02),
    "C": BandPriors(0.11, 1.8, 0.3, 0.14),
    "X": BandPriors(0.09, 3.0, 0.4, 0.14),
}


@dataclass(frozen=True, eq=False)
class Losses:
    """Two-way, by stretch."""

    pia_db: FloatArray
    """What the stretch adds, as is ``pida_db``."""
    pida_db: FloatArray
    dbz: FloatArray
    """Corrected."""
    zdr_db: FloatArray
    """Corrected, less the offset. Where none was measured, it is the ZDR that is usual for this Z."""
    pida_stderr_db: FloatArray
    """Of the whole loss up to the stretch."""


def _size_shape_db(relations: RainRelations, dbz: FloatArray) -> FloatArray:
    """The large drops of a storm's edges say less about its cores."""
    return np.minimum(relations.zdr_spread_db(dbz), _MOST_SIZE_DB)


@dataclass(frozen=True)
class Climate:
    """What the rain in front of the cores shows. It takes up the radar's calibration, too."""

    zdr_offset_db: float = 0.0
    drop_size: float = 0.0
    """How far ZDR lies above the usual, in units of its spread."""
    offset_stderr_db: float = 0.5

    def expected_zdr_db(self, relations: RainRelations, dbz: FloatArray) -> FloatArray:
        """Return the true ZDR that is expected of rain of this Z."""
        return relations.typical_zdr_db(dbz) + np.float32(self.drop_size) * _size_shape_db(relations, dbz)


@dataclass(frozen=True, eq=False)
class Solution:
    losses: Losses
    climate: Climate
    alpha_scale: float
    """This volume's α as a multiple of the relation's."""
    alpha_error: float
    """The standard error of α, as a share of it."""


def solve(
    stretches: Stretches,
    relations: RainRelations,
    priors: BandPriors,
    *,
    alpha_db_per_deg: float | None = None,
    beta_db_per_deg: float | None = None,
) -> Solution:
    """Return the losses of all stretches of a volume.

    Args:
        stretches: With the known offsets taken out. What is left of ZDR's offset is found here.
        relations: The band's relations for rain.
        priors: The band's entry in ``PRIORS``.
        alpha_db_per_deg: If this is given, it is used everywhere.
        beta_db_per_deg: If this is given, it is used everywhere.
    """
    climate, smoother = find_climate(stretches, relations), RaySmoother(stretches)
    phidp_deg, measured_db = stretches.phidp_deg, stretches.zdr_db - climate.zdr_offset_db
    scale, error, seen = 1.0, priors.alpha_spread, np.isfinite(measured_db)
    zdr_db = np.full(phidp_deg.size, 1.3)
    pia_db, pida_db = (phidp_deg * each(zdr_db) for each in (relations.alpha_db_per_deg, relations.beta_db_per_deg))
    for round_ in range(_ROUNDS):
        dbz, before_db = stretches.dbz + stretches.up_to_middle(pia_db), stretches.up_to_middle(pida_db)
        expected_db, spread_db = climate.expected_zdr_db(relations, dbz), relations.zdr_spread_db(dbz)
        # The first round trusts no corrected ZDR far along the ray.
        zdr_db = np.where(seen & (round_ > 0), measured_db + before_db, expected_db)
        beta = relations.beta_db_per_deg(zdr_db)
        slope = seen * (relations.beta_db_per_deg(zdr_db + 0.25) - relations.beta_db_per_deg(zdr_db - 0.25)) / 0.5
        hail = _hail_share(dbz, stretches.rhohv)
        hail_db = hail * priors.hail_db_per_km * stretches.length_km
        variance = beta**2 * (
            _BETA_ERROR**2 * _BETA_ERROR_DEG * phidp_deg + _PHASE_NOISE_DEG**2 * np.minimum(phidp_deg, 1)
        )
        variance += hail_db**2 + ~seen * (beta * phidp_deg) ** 2
        # Size sorting and hail give some rain a ZDR far from the usual.
        spread_db = np.sqrt((spread_db * (1 + 2 * hail)) ** 2 + _ZDR_NOISE_DB**2)
        unusual = np.maximum(((zdr_db - expected_db) / (1.5 * spread_db + _RUNAWAY * before_db)) ** 2, 1)
        noise = np.where(seen, unusual * spread_db**2 * np.maximum(_DROP_SIZE_KM / stretches.length_km, 1), np.inf)
        pida_db, stderr_db = smoother.bounded_steps(
            gain=1 + slope * phidp_deg,
            shift=phidp_deg * (beta + slope * np.nan_to_num(measured_db + pida_db / 2 - zdr_db)),
            variance=variance + (slope * phidp_deg * climate.offset_stderr_db) ** 2,
            reading=np.nan_to_num(expected_db - measured_db - pida_db / 2),
            noise=noise,
            limits=(0.25 * beta * phidp_deg, priors.most_beta_db_per_deg * phidp_deg + 3 * hail_db),
        )
        pida_db = pida_db if beta_db_per_deg is None else beta_db_per_deg * phidp_deg
        zdr_db = np.where(seen, measured_db + stretches.up_to_middle(pida_db), expected_db)
        rain_db = phidp_deg * relations.alpha_db_per_deg(zdr_db)
        excess_db = (
            priors.pia_per_excess
            * np.maximum(hail, _EXCESS_IN_RAIN)
            * (pida_db - phidp_deg * relations.beta_db_per_deg(zdr_db))
        )
        if alpha_db_per_deg is not None:
            pia_db = alpha_db_per_deg * phidp_deg
            continue
        usual_db = np.maximum(rain_db + excess_db * (beta_db_per_deg is None), 0.6 * rain_db)
        if round_ >= _ROUNDS - 2:
            scale, error = fit_alpha_scale(
                stretches, relations, usual_db, zdr_db, (seen | ~seen.any()) & (hail < 0.2), priors.alpha_spread
            )
        pia_db = scale * usual_db
    losses = Losses(pia_db, pida_db, stretches.dbz + stretches.up_to_middle(pia_db), zdr_db, stderr_db)
    return Solution(losses, climate, scale, error)


def _hail_share(dbz: FloatArray, rhohv: FloatArray) -> FloatArray:
    """From 0 for rain to 1 for a core that surely holds hail or giant drops: very bright, or bright and mixed."""
    bright = (dbz - _HAIL_DBZ[0]) / (_HAIL_DBZ[1] - _HAIL_DBZ[0])
    mixed = np.nan_to_num((rhohv - _HAIL_RHOHV[0]) / (_HAIL_RHOHV[1] - _HAIL_RHOHV[0])).clip(0, 1)
    return np.asarray(np.clip(bright + 0.6, 0, 1) * mixed * 0.8 + 0.6 * np.clip(bright - 0.6, 0, 1)).clip(0, 1)


def find_climate(stretches: Stretches, relations: RainRelations) -> Climate:
    """Return the offset of ZDR and the size of the drops, from the rain with under 8° of phase in front of it.

    Light rain has nearly the same ZDR in every climate, so it shows the offset, and heavier rain shows the size.
    """
    before_deg = stretches.up_to_middle(stretches.phidp_deg)
    front = (before_deg < _FRONT_DEG) & np.isfinite(stretches.zdr_db) & (stretches.dbz > 10) & (stretches.dbz < 48)
    if not front.any():
        return Climate()
    usual = np.array(1.0)
    dbz = (stretches.dbz + relations.alpha_db_per_deg(usual) * before_deg)[front]
    excess_db = (stretches.zdr_db + relations.beta_db_per_deg(usual) * before_deg)[front] - relations.typical_zdr_db(
        dbz
    )
    level, length_km = (dbz // 4).astype(int), stretches.length_km[front]
    rows = []
    for each in np.unique(level):
        here = level == each
        spread_db = float(_size_shape_db(relations, dbz[here].mean()))
        # Neighbouring rays see the same drops, and no climate follows the tables exactly.
        error_db = math.hypot(
            math.hypot(spread_db, 0.15) * math.sqrt(100 / length_km[here].sum()), 0.02 + 0.15 * spread_db
        )
        rows.append(np.array([1, spread_db, middle_mean(excess_db[here], trim=0.1)]) / error_db)
    # The priors: an offset of 0 ± 1 dB, and drops of the usual size within one spread.
    system = np.array([*rows, [1, 0, 0], [0, 1, 0]])
    covariance = np.linalg.inv(system[:, :2].T @ system[:, :2])
    offset_db, size = covariance @ system[:, :2].T @ system[:, 2]
    return Climate(float(offset_db), float(np.clip(size, *_DROP_SIZES)), math.sqrt(covariance[0, 0]))


def fit_alpha_scale(
    stretches: Stretches,
    relations: RainRelations,
    pia_db: FloatArray,
    zdr_db: FloatArray,
    used: BoolArray,
    spread: float,
) -> tuple[float, float]:
    """Return the factor on a volume's losses of Z that keeps Z consistent with the phase, and its standard error.

    Temperature changes α, and ZDR does not show it. But with the right α, the phase that corrected Z and ZDR imply is
    the same share of the measured phase behind the cores as in front of them. An offset in Z does not change that.

    Args:
        stretches: The stretches of the volume.
        relations: The band's relations for rain.
        pia_db: The loss of Z that each stretch adds, before scaling.
        zdr_db: The corrected ZDR of each stretch.
        used: The stretches of pure rain.
        spread: The standard deviation of the factor before anything is measured.
    """
    before_db = stretches.up_to_middle(pia_db)
    implied_deg = 2 * stretches.length_km * relations.kdp_deg_km(stretches.dbz + before_db, zdr_db)
    # The measured phase holds the backscatter phase too, and runs a little ahead of it or behind it.
    bump_deg = np.where(stretches.first, 0, np.gradient(relations.backscatter_deg(zdr_db))) if zdr_db.size > 1 else 0
    used = used & (zdr_db < 3) & (zdr_db > 0.4)
    level = (before_db[used] / _ALPHA_BIN_DB).astype(int)
    implied, measured, moment = (
        np.bincount(level, each[used])
        for each in (implied_deg, stretches.phidp_deg - bump_deg, implied_deg * before_db)
    )
    enough = np.minimum(implied, measured) > 30
    if enough.sum() < 3:
        return 1.0, spread
    ratio_db, loss_db = to_db(measured[enough] / implied[enough]), moment[enough] / implied[enough]
    weight = 1 / (_CONSISTENCY_DB**2 + _CONSISTENCY_DEG / measured[enough])
    loss_db -= np.average(loss_db, weights=weight)
    information = weight @ loss_db**2
    slope = weight @ (loss_db * ratio_db) / information
    misfit = weight @ (ratio_db - np.average(ratio_db, weights=weight) - slope * loss_db) ** 2 / (loss_db.size - 2)
    variance = max(misfit, 1) / information + _LEAST_ALPHA_ERROR**2
    gain = spread**2 / (spread**2 + variance)
    return 1 + float(np.clip(gain * slope, -2 * spread, 2 * spread)), math.sqrt(gain * variance)
