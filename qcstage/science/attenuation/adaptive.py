"""Attenuation with ratios that follow the drops' size and temperature.

α and β depend on the true ZDR, which is the measured one plus the loss that we are after. So the stages of ``solve``
are repeated a few times, each from the losses of the round before:

1. ``rain_of`` corrects each cell's Z and ZDR, and finds the ZDR that best stands for its drops.
2. ``_pida_db`` finds the loss of ZDR along each ray. The light rain behind a core pins that core's loss, much as in
   Bringi et al. 2001. A core with hail may take far more than rain does (Ryzhkov et al. 2007; Gu et al. 2011).
3. ``_pia_db`` finds the loss of Z that goes with those drops.
4. ``_shared_ratio`` turns each loss into a ratio that neighbouring rays share.
5. ``_alpha_scale`` finds one factor on α for the whole volume.

``benchmarks/tune_adaptive.py`` shows how the errors change with each constant that has no other source.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray, hat_sums, to_db, to_linear
from qcstage.science.attenuation.cells import Cells
from qcstage.science.attenuation.rain import Climate, Rain, find_climate, hidden_db, rain_of
from qcstage.science.attenuation.relations import RainRelations
from qcstage.science.attenuation.smoother import RaySmoother

# The rounds of `solve`, and the sharing of ratios across rays.
# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
ROUNDS = 3
SHARING_PASSES = 3
# A ray whose loss of ZDR is this uncertain counts half among its neighbours.
SURE_DB = 0.3

# Data: in the measured drop spectra, the rain that makes most of the phase has about this ZDR.
_USUAL_ZDR_DB = 1.3

# The errors and limits that the smoother assumes.
# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
ZDR_NOISE_DB, PHASE_NOISE_DEG = 0.1, 0.7
# Drop sizes stay alike over about this distance, so nearer cells are no independent evidence.
DROP_SIZE_KM = 12.0
# The relation for β errs by this share, alike over this much phase.
BETA_ERROR, _BETA_ERROR_DEG = 0.2, 30.0
# Behind a loss, a high ZDR may come from our own correction, so it must not be dismissed as unusual.
RUNAWAY = 1.0
# β stays within these multiples of its relation, and below what the largest drops reach at any band.
LEAST_BETA_SHARE, MOST_BETA_SHARE, MOST_BETA_DB_PER_DEG = 0.25, 10.0, 0.14
# What hail may add to that. Without a limit, a clutter cell with no phase would get a β without bound.
HAIL_BETA_DB_PER_DEG = 0.2

# Judgement: size sorting and hail give some rain a ZDR far from the usual, so a cell this far out counts less.
_UNUSUAL_SPREADS = 1.5
# Sure hail adds this many spreads to that of ZDR, and its loss may reach this many standard deviations.
_HAIL_SPREADS, _MOST_HAIL_SIGMAS = 2, 3

# The step in ZDR over which the slope of β is taken, and the phase that keeps the ratio of an empty cell finite.
# Judgement: both are small beside what they are added to.
_SLOPE_STEP_DB, _TINY_DEG = 0.2, 0.01

# The fit of the volume's factor on α: the step between its levels of loss, and its least error.
# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py).
STEP_DB, LEAST_ERROR = 1.5, 0.02
# The first dB of loss lie among insects, clutter and the doubt of the system phase, and say little of α.
NEAR_DB = 2.0

# How well the phase agrees with Z and ZDR at one level of loss: at best, and as it improves with that level's phase.
# Data: on ARMOR's real squall line, the levels scatter by 0.3 to 0.4 dB about their line.
CONSISTENCY_DB, CONSISTENCY_DEG = 0.4, 40.0

# A cell's weight in that fit falls this fast with its chance of hail, and is zero from this ZDR on.
# Judgement: the KDP of hail and of giant drops is erratic.
_HAIL_WEIGHT_LOSS, _GIANT_DROPS_ZDR_DB = 3, 3.5

# Judgement: the factor stays within two of its spreads, and without ZDR that spread is twice as large.
_MOST_SCALE_SPREADS, _SPREADS_WITHOUT_ZDR = 2, 2


def fit_alpha_scale(
    before_db: FloatArray, measured_deg: FloatArray, implied_deg: FloatArray, spread: float
) -> tuple[float, float]:
    """Return the factor on the losses of Z that keeps Z consistent with the phase, and its standard error.

    With the right α, the phase that corrected Z and ZDR imply is the same share of the measured phase behind the cores
    as in front of them. An offset in Z does not change that.

    Args:
        before_db: The loss of Z in front of each cell, before scaling.
        measured_deg: The phase that each cell adds. It is zero in a cell that is not pure rain, as is the next.
        implied_deg: The phase that its Z and ZDR imply, corrected for that loss.
        spread: The standard deviation of the factor before anything is measured.
    """
    place, n_levels = before_db / STEP_DB, int(before_db.max() / STEP_DB) + 2
    implied, measured, moment = (
        hat_sums(place, values, n_levels).clip(1e-6) for values in (implied_deg, measured_deg, implied_deg * before_db)
    )
    ratio_db, loss_db = to_db(measured / implied), moment / implied
    # A level with only a few degrees is noise, and fades out.
    least_deg = np.minimum(measured, implied)
    weight = 1 / (CONSISTENCY_DB**2 + CONSISTENCY_DEG / least_deg * (1 + CONSISTENCY_DEG / least_deg))
    loss_db, ratio_db = (values_db - np.average(values_db, weights=weight) for values_db in (loss_db, ratio_db))
    information = weight @ loss_db**2 + 1e-9
    slope = weight @ (loss_db * ratio_db) / information
    n_seen = float(np.sum(least_deg / (least_deg + CONSISTENCY_DEG)))
    misfit = weight @ (ratio_db - slope * loss_db) ** 2 / max(n_seen - 2, 1)
    variance = max(misfit, 1) / information + LEAST_ERROR**2
    gain = spread**2 / (spread**2 + variance)
    return 1 + float(np.clip(gain * slope, -_MOST_SCALE_SPREADS * spread, _MOST_SCALE_SPREADS * spread)), math.sqrt(
        gain * variance
    )


@dataclass(frozen=True)
class BandPriors:
    alpha_spread: float
    """The share by which α varies from storm to storm, at a known ZDR and freezing level."""
    pia_per_excess: float
    """The loss of Z that goes with each dB of ZDR that a hail core loses beyond what its ZDR implies."""
    hail_db_per_km: float
    """The standard deviation of the two-way loss of ZDR in a hail core."""
    errors_per_smoothed: tuple[float, float]
    """The real errors of the losses of Z and ZDR, for each dB of the smoother's own. It is cautious, and knows nothing
    of the neighbouring rays."""


# Data: the moved storms of KLBB and KLOT, and simulated ones (benchmarks/tune_adaptive.py and moved_storms.py).
PRIORS = {
    "S": BandPriors(0.07, 2.0, 0.01, (1.0, 0.8)),
    "C": BandPriors(0.07, 1.8, 0.3, (0.8, 0.8)),
    "X": BandPriors(0.07, 3.0, 0.4, (0.6, 0.3)),
}


@dataclass(frozen=True, eq=False)
class Solution:
    """By cell."""

    alpha_db_per_deg: FloatArray
    beta_db_per_deg: FloatArray
    pida_stderr_db: FloatArray
    """Of the whole two-way loss of ZDR up to the cell's end."""
    hail: FloatArray
    """From 0 for rain to 1 for a core that surely holds hail."""
    climate: Climate
    alpha_error: float
    """The standard error of the volume's α, as a share of it."""


def solve(
    cells: Cells,
    relations: RainRelations,
    priors: BandPriors,
    *,
    alpha_db_per_deg: float | None = None,
    beta_db_per_deg: float | None = None,
) -> Solution:
    """Return α and β for all cells of a volume.

    Args:
        cells: With the known offsets taken out. What is left of ZDR's offset is found here.
        relations: The band's relations for rain.
        priors: The band's entry in ``PRIORS``.
        alpha_db_per_deg: If this is given, it is used everywhere.
        beta_db_per_deg: If this is given, it is used everywhere.
    """
    climate, smoother = find_climate(cells, relations), RaySmoother(cells.starts, cells.first.size)
    usual = np.full(1, _USUAL_ZDR_DB, np.float32), cells.celsius
    alpha, beta = relations.alpha_db_per_deg(*usual), relations.beta_db_per_deg(*usual)
    # Without ZDR, the size of the drops is unknown too.
    spread = priors.alpha_spread * (1 if cells.pure.any() else _SPREADS_WITHOUT_ZDR)
    scale, error = 1.0, spread
    # The first round trusts no corrected ZDR.
    rain = rain_of(cells, relations, climate, (alpha, beta), blocked_db=0, trust=0)
    for number in range(ROUNDS):
        if number:
            rain = rain_of(cells, relations, climate, (scale * alpha, beta), hidden_db(cells, rain))
        pida_db, stderr_db = _pida_db(cells, rain, relations, priors, smoother, climate)
        weight = 1 / (1 + (cells.at_end(stderr_db) / SURE_DB) ** 2)
        beta = _given(beta_db_per_deg, _shared_ratio(cells, pida_db, weight, beta))
        rain = rain_of(cells, relations, climate, (scale * alpha, beta), rain.blocked_db)
        pia_db = _pia_db(cells, rain, relations, priors.pia_per_excess * (beta_db_per_deg is None))
        alpha = _given(alpha_db_per_deg, _shared_ratio(cells, pia_db, weight, alpha))
        if alpha_db_per_deg is None:
            scale, error = _alpha_scale(cells, rain, relations, alpha, spread)
    return Solution(scale * alpha, beta, stderr_db, rain.hail, climate, error)


def _given(ratio: float | None, fitted: FloatArray) -> FloatArray:
    return fitted if ratio is None else np.full_like(fitted, ratio)


def _pida_db(
    cells: Cells, rain: Rain, relations: RainRelations, priors: BandPriors, smoother: RaySmoother, climate: Climate
) -> tuple[FloatArray, FloatArray]:
    """The loss of ZDR in each cell, and the standard error of the loss behind it.

    Marching outward would feed an error back into itself. So the loss is the state of a Kalman smoother, which also
    hears that rain of a given Z has a known ZDR, within a known spread.
    """
    phidp_deg, step_db = cells.phidp_deg, _SLOPE_STEP_DB
    beta, larger = (
        relations.beta_db_per_deg(rain.drops_zdr_db + larger_db, cells.celsius) for larger_db in (0, step_db)
    )
    feedback = phidp_deg * rain.following * (larger - beta) / step_db
    in_front_db = rain.pida_db - rain.beta_db_per_deg * phidp_deg / 2
    hail_db = rain.hail * priors.hail_db_per_km * cells.length_km
    variance = beta**2 * (BETA_ERROR**2 * _BETA_ERROR_DEG * phidp_deg + PHASE_NOISE_DEG**2 * np.minimum(phidp_deg, 1))
    variance += hail_db**2 + (1 - cells.pure) * (beta * phidp_deg) ** 2 + (feedback * climate.offset_stderr_db) ** 2
    spread_db, off_db = (
        np.hypot(rain.spread_db * (1 + _HAIL_SPREADS * rain.hail), ZDR_NOISE_DB),
        rain.expected_zdr_db - rain.zdr_db,
    )
    unusual = np.maximum((off_db / (_UNUSUAL_SPREADS * spread_db + RUNAWAY * rain.pida_db)) ** 2, 1)
    most_db = np.minimum(MOST_BETA_DB_PER_DEG, MOST_BETA_SHARE * beta) * phidp_deg
    most_db += np.minimum(_MOST_HAIL_SIGMAS * hail_db, HAIL_BETA_DB_PER_DEG * phidp_deg)
    return smoother.bounded_steps(
        gain=1 + feedback,
        shift=phidp_deg * beta - feedback * in_front_db,
        variance=variance,
        reading=in_front_db + off_db,
        noise=unusual * spread_db**2 * DROP_SIZE_KM / (cells.length_km * cells.pure + 1e-9),
        limits=(LEAST_BETA_SHARE * beta * phidp_deg, most_db),
    )


def _pia_db(cells: Cells, rain: Rain, relations: RainRelations, pia_per_excess: float) -> FloatArray:
    """The loss of Z in each cell. Hail that takes more from ZDR than its drops would takes more from Z as well."""
    drops = rain.drops_zdr_db, cells.celsius
    excess = np.maximum(rain.beta_db_per_deg - relations.beta_db_per_deg(*drops), 0)
    return np.asarray((relations.alpha_db_per_deg(*drops) + pia_per_excess * rain.hail * excess) * cells.phidp_deg)


def _shared_ratio(cells: Cells, loss_db: FloatArray, weight: FloatArray, otherwise: FloatArray) -> FloatArray:
    """A loss for each degree, over the cell and its neighbours. One ray alone is noisy, and would draw a stripe."""
    both = loss_db + _TINY_DEG * otherwise, cells.phidp_deg + _TINY_DEG
    shared_db, shared_deg = (cells.across_rays(weight * values, SHARING_PASSES) for values in both)
    return np.asarray(shared_db / shared_deg, np.float32)


def _alpha_scale(
    cells: Cells, rain: Rain, relations: RainRelations, alpha: FloatArray, spread: float
) -> tuple[float, float]:
    """From the cells of pure rain, without hail and without the giant drops whose KDP is erratic."""
    pia_db, zdr_db = cells.up_to_middle(alpha * cells.phidp_deg), rain.drops_zdr_db
    weight = (
        np.clip(1 - _HAIL_WEIGHT_LOSS * rain.hail, 0, 1)
        * np.clip(_GIANT_DROPS_ZDR_DB - zdr_db, 0, 1)
        * np.minimum(pia_db / NEAR_DB, 1)
    )
    weight *= cells.pure if cells.pure.any() else 1
    # The measured phase holds the backscatter phase too.
    measured_deg = cells.phidp_deg - cells.change_across(relations.backscatter_deg(zdr_db))
    implied_deg = rain.implied_deg * to_linear(pia_db - rain.pia_db)
    return fit_alpha_scale(pia_db, weight * measured_deg, weight * implied_deg, spread)
