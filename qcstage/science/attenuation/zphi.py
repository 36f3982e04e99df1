"""Two-way attenuation from the propagation phase and Z."""

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, cumsum_in_runs, run_lengths, to_db, to_linear
from qcstage.science.gates import Gates

# A ray is cut at each gap of this length, and after each such rise of the phase.
# Judgement: the drops' number concentration is constant only within one cell, and not all through a strong one.
_CELL_GAP_KM, _SEGMENT_DEG = 2.0, 20.0

# The trial values of α are weighted by this power of their misfits' ratio.
# Judgement: the best trial then nearly decides alone, but α does not jump from one trial to the next.
_ALPHA_TRIALS, _MISFIT_POWER = 14, 30

# The standard deviations over which rays share their ratios.
# Judgement: one ray alone draws a streak, and the shape of the phase shows α less well than ZDR shows β.
_ALPHA_SMOOTHING_RAYS, _BETA_SMOOTHING_RAYS = 8.0, 2.0

# Judgement: the whole sweep counts for α as a few smoothing widths of rays, and the default as half a cell.
_SWEEP_WIDTHS, _DEFAULT_ALPHA_CELLS = 4, 0.5

# The rain that shows β, and the rain in front of the cells that sets its level.
# Judgement: weaker echoes are noisy, stronger ones may hold hail, and a few degrees take next to nothing from ZDR.
_BETA_LOWEST_DBZ, _BETA_HIGHEST_DBZ = 10, 42
_FRONT_LOWEST_DBZ, _FRONT_DEG, _FEWEST_FRONT_GATES = 20, 5, 200

# A ray counts for β as at most this many gates, and the sweep's β as this many beside it. In the sweep's β, the
# default has this multiple of that weight.
# Judgement: a ray's many gates share one error in drop size, so they count as a few.
_GATES_A_RAY, _SWEEP_BETA_GATES, _DEFAULT_BETA_FACTOR = 10, 10, 10


def one_way_db(two_way_db: FloatArray) -> FloatArray:
    """Return the loss of a signal that crosses the rain once, as the sun's does.

    The radar measures the phase out and back, so half of the loss applies (Chu et al. 2019, eq. 1).
    """
    return 0.5 * two_way_db


def cell_starts(gates: Gates, spacing_km: float) -> BoolArray:
    """Return True at the first gate of each stretch of rain. A gap of more than 2 km ends a stretch."""
    begins = np.ones(gates.size, bool)
    begins[1:] = np.diff(gates.index) * spacing_km > _CELL_GAP_KM + spacing_km
    begins[gates.starts] = True
    return begins


class Segments:
    """Stretches of rain gates, each with its own rise in phase, for ZPHI (Testud et al. 2000)."""

    def __init__(self, gates: Gates, dbz: FloatArray, delta_phidp_deg: FloatArray, begins: BoolArray, b: float) -> None:
        self.starts: IntArray = np.flatnonzero(begins)
        self.sizes = run_lengths(self.starts, gates.size)
        self.b = b
        self.before_deg = (delta_phidp_deg - gates.steps(delta_phidp_deg))[self.starts]
        ends = self.starts + self.sizes - 1
        self.span_deg = np.maximum(delta_phidp_deg[ends] - self.before_deg, 0)
        integral = cumsum_in_runs(to_linear(b * dbz), self.starts)
        self.remaining = np.clip(1 - integral / self.per_gate(integral[ends]), 0, 1).astype(np.float32)
        """I(r) / I(r0)."""

    def per_gate(self, values: FloatArray) -> FloatArray:
        """Return each segment's value at each of its gates."""
        return np.repeat(values, self.sizes)

    def rebuilt_phidp_deg(self, alpha_db_per_deg: FloatArray | float) -> FloatArray:
        """The phase that ZPHI's attenuation stands for, so that PIA is α times it.

        This is the integral of A(r) = Z^b C / (I(r0) + C I(r)) in closed form, exact for any gate size.
        """
        scale = (self.b * alpha_db_per_deg * np.ones_like(self.span_deg)).astype(np.float32)
        c = to_linear(np.minimum(scale * self.span_deg, 300)) - 1
        to_come_deg = to_db(1 + self.per_gate(c) * self.remaining) / self.per_gate(scale)
        return np.asarray(self.per_gate(self.before_deg + self.span_deg) - to_come_deg)


def zphi_phidp_deg(
    gates: Gates, dbz: FloatArray, delta_phidp_deg: FloatArray, alpha_by_ray: FloatArray, *, spacing_km: float, b: float
) -> FloatArray:
    """Return the two-way phase, shared out along the ray by ZPHI (Testud et al. 2000). PIA is α times it.

    The method takes the drops' number concentration as constant, so a ray is cut at each gap and after each 20°
    of phase.

    Args:
        gates: The rain gates of one sweep.
        dbz: Z as measured, not corrected for attenuation.
        delta_phidp_deg: The two-way propagation phase.
        alpha_by_ray: α for each ray of the sweep, in dB per degree.
        spacing_km: The length of a gate.
        b: The exponent in A = a Z^b.
    """
    begins = cell_starts(gates, spacing_km)
    begins[1:] |= np.diff((delta_phidp_deg * (1 / _SEGMENT_DEG)).astype(np.int32)) != 0
    segments = Segments(gates, dbz, delta_phidp_deg, begins, b)
    return np.maximum(segments.rebuilt_phidp_deg(alpha_by_ray[gates.ray[segments.starts]]), 0)


def smooth_across_rays(values: FloatArray, sigma_rays: float, *, circular: bool) -> FloatArray:
    """Return a Gaussian-weighted sum along the first axis. The centre has weight one.

    Args:
        values: One row for each ray.
        sigma_rays: The standard deviation of the Gaussian, in rays.
        circular: Whether the last ray lies beside the first.
    """
    reach = int(3 * sigma_rays)
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), mode="wrap" if circular else "constant")
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_rays) ** 2)
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, kernel.size, axis=0) @ kernel)


def fit_alpha(
    gates: Gates,
    dbz: FloatArray,
    delta_phidp_deg: FloatArray,
    *,
    spacing_km: float,
    b: float,
    default_db_per_deg: float,
    limits_db_per_deg: tuple[float, float],
    min_rise_deg: float,
    circular: bool,
) -> FloatArray:
    """Return for each ray the α, in dB per degree, whose ZPHI phase best fits the measured phase.

    This follows Bringi et al. 2001. Neighbouring rays share their misfits, and the sweep's own best α anchors
    them, which keeps streaks out.

    Args:
        gates: The rain gates of one sweep.
        dbz: Z as measured, not corrected for attenuation.
        delta_phidp_deg: The two-way propagation phase.
        spacing_km: The length of a gate.
        b: The exponent in A = a Z^b.
        default_db_per_deg: The α of rays that are far from any cell with enough phase.
        limits_db_per_deg: The range of α that is tried.
        min_rise_deg: A cell is fitted only if its phase rises by this much.
        circular: Whether the last ray lies beside the first.
    """
    segments = Segments(gates, dbz, delta_phidp_deg, cell_starts(gates, spacing_km), b)
    fitted = segments.span_deg >= min_rise_deg
    n_rays, ray = gates.shape[0], gates.ray[segments.starts][fitted]
    if not ray.size:
        return np.full(n_rays, default_db_per_deg)
    trials = np.geomspace(*limits_db_per_deg, _ALPHA_TRIALS)
    # Misfit is counted per degree of rise, so that long tails of drizzle don't outvote the core.
    weight = np.maximum(gates.steps(delta_phidp_deg), 0)
    misfit = np.zeros((n_rays, trials.size))
    for column, alpha in enumerate(trials):
        error = np.add.reduceat(weight * np.abs(segments.rebuilt_phidp_deg(alpha) - delta_phidp_deg), segments.starts)
        misfit[:, column] = np.bincount(ray, error[fitted], n_rays)
    shared = smooth_across_rays(misfit, _ALPHA_SMOOTHING_RAYS, circular=circular)
    shared += misfit.sum(axis=0) * min(1.0, _SWEEP_WIDTHS * _ALPHA_SMOOTHING_RAYS / ray.size)
    likelihood = (shared.min(axis=1, keepdims=True) / np.maximum(shared, 1e-9)) ** _MISFIT_POWER + 1e-300
    best = likelihood @ trials / likelihood.sum(axis=1)
    support = smooth_across_rays(np.bincount(ray, minlength=n_rays), _ALPHA_SMOOTHING_RAYS, circular=circular)
    return np.asarray((support * best + _DEFAULT_ALPHA_CELLS * default_db_per_deg) / (support + _DEFAULT_ALPHA_CELLS))


def typical_zdr_db(dbz: FloatArray) -> FloatArray:
    """Return the mean ZDR of rain of this Z, 0.048 Z − 0.774 dB and at least 0.186 dB (Bringi et al. 2001)."""
    return np.maximum(0.048 * dbz - 0.774, 0.186)


def fit_beta(
    gates: Gates,
    corrected_dbz: FloatArray,
    zdr_db: FloatArray,
    delta_phidp_deg: FloatArray,
    *,
    default_db_per_deg: float,
    limits_db_per_deg: tuple[float, float],
    min_rise_deg: float,
    circular: bool,
) -> FloatArray:
    """Return for each ray the β, in dB per degree, that brings ZDR behind the cell to what its Z implies.

    This follows Bringi et al. 2001. What Z implies is tied to the rain in front, so that neither the climate nor
    an offset in ZDR is taken for attenuation.

    Args:
        gates: The rain gates of one sweep.
        corrected_dbz: Z corrected for attenuation.
        zdr_db: ZDR as measured, with NaN where it is missing.
        delta_phidp_deg: The two-way propagation phase.
        default_db_per_deg: The β that a sweep with little evidence keeps.
        limits_db_per_deg: The range that the result is clipped to.
        min_rise_deg: Gates behind about this much phase begin to count.
        circular: Whether the last ray lies beside the first.
    """
    excess_db = zdr_db - typical_zdr_db(corrected_dbz)
    moderate = (corrected_dbz > _BETA_LOWEST_DBZ) & (corrected_dbz < _BETA_HIGHEST_DBZ) & np.isfinite(excess_db)
    front = moderate & (delta_phidp_deg < _FRONT_DEG) & (corrected_dbz > _FRONT_LOWEST_DBZ)
    level_db = (
        np.median((excess_db + default_db_per_deg * delta_phidp_deg)[front])
        if front.sum() >= _FEWEST_FRONT_GATES
        else 0.0
    )
    # The weight fades in, so that β has no edge where rays begin to count.
    weight = moderate * np.clip(delta_phidp_deg / min_rise_deg - 0.5, 0, 1) * delta_phidp_deg
    deficit_db = np.where(moderate, level_db - excess_db, 0)
    product, square = gates.sum_by_ray(weight * deficit_db), gates.sum_by_ray(weight * delta_phidp_deg)
    share = 1 / (1 + gates.sum_by_ray(weight > 0) / _GATES_A_RAY)
    product, square = (
        smooth_across_rays(share * sums, _BETA_SMOOTHING_RAYS, circular=circular) for sums in (product, square)
    )
    prior = _SWEEP_BETA_GATES * min_rise_deg**2
    sweep_db_per_deg = (product.sum() + _DEFAULT_BETA_FACTOR * prior * default_db_per_deg) / (
        square.sum() + _DEFAULT_BETA_FACTOR * prior
    )
    return np.asarray(np.clip((product + prior * sweep_db_per_deg) / (square + prior), *limits_db_per_deg))
