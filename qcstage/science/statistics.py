"""Daily values with standard errors that hold for few samples, and a step in a series of measurements."""

import math
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma

# Standard: the error of a median over that of a mean, for normal noise.
_MEDIAN_INEFFICIENCY = math.sqrt(math.pi / 2)

# Judgement: an outlier does not move a median, so beyond this it must not widen the median's error either.
_MEDIAN_CLIP_SIGMAS = 5

# For `last_step`: the fewest values of a level, and the least step in units of the scatter.
# Judgement: one or two odd values are outliers, and a slow drift gives a smaller step than this.
_FEWEST_IN_LEVEL = 3
_CLEAR_STEP_SIGMAS = 5.0

# For `fit_around_steps`. A step is sought only while the fit has more degrees of freedom than the least.
# Judgement: faults are few, and a step is tried at every place, so it must be very clear.
_MOST_STEPS, _STEP_ERRORS = 3, 5.0
_SHORTEST_FITTED_LEVEL, _LEAST_FREEDOM = 2, 3

# Judgement: normal noise hardly ever lies this far out, and a residual this small is never an outlier.
_OUTLIER_SIGMAS, _LEAST_OUTLIER = 4, 0.01


def small_sample_factor(degrees_of_freedom: int) -> float:
    """Return the factor on a standard error that lets two errors cover 19 cases of 20.

    It is half of the 97.5 % point of Student's t, as a series in 1/ν that is within 1 % from ν = 3 on.
    """
    inverse = 1 / max(degrees_of_freedom, 1)
    return (1.96 + 2.37 * inverse + 2.8 * inverse**2 + 3.5 * inverse**3) / 2


def centre_and_error(values: FloatArray, own_errors: FloatArray | float = 0.0, *, median: bool) -> tuple[float, float]:
    """Return the mean or the median of some values, and its standard error in the same unit.

    The error comes from the scatter, widened for few samples. A median's is √(π/2) times a mean's.

    Args:
        values: Independent measurements of one quantity.
        own_errors: Their own standard errors. The result's error is never less than these allow.
        median: Whether to take the median.
    """
    centre = float(np.median(values) if median else values.mean())
    least = float(np.sqrt(np.mean(np.square(own_errors)) / values.size))
    if values.size < 2:
        return centre, least
    if median and (reach := _MEDIAN_CLIP_SIGMAS * robust_sigma(values)):
        values = np.clip(values, centre - reach, centre + reach)
    error = small_sample_factor(values.size - 1) * float(values.std(ddof=1)) / math.sqrt(values.size)
    return centre, max(error * (_MEDIAN_INEFFICIENCY if median else 1), least)


def weighted_mean(values: FloatArray, errors: FloatArray) -> tuple[float, float]:
    """Return Σ(x/σ²) / Σ(1/σ²) and its standard error, 1 / √Σ(1/σ²) (Chu et al. 2019, eq. 5 and 6)."""
    weights = 1 / np.square(errors)
    return float(values @ weights / weights.sum()), float(weights.sum() ** -0.5)


def jackknife_error(left_out: FloatArray) -> FloatArray:
    """Return the jackknife's standard error of a result, √((n − 1) · variance).

    Args:
        left_out: Along the first axis, the result with each of the n samples or groups left out in turn.
    """
    return np.asarray(np.sqrt((len(left_out) - 1) * left_out.var(axis=0)))


def middle_mean(values: FloatArray, trim: float = 0.25) -> float:
    """Return the mean without the share ``trim`` at either end.

    It is robust, and finer than the steps of stored values.
    """
    count = int(trim * values.size)
    return float(np.sort(values)[count : values.size - count].mean(dtype=np.float64))


def last_step(values: FloatArray, *, min_step: float) -> tuple[int, float] | None:
    """Return the index at which the series' last level begins, and the size of the step, or None if it has one level.

    A step is the split with the least squares around two means, after a running median has taken single outliers out.
    It must exceed five times the scatter within the levels, which a slow drift does not.

    Args:
        values: In the order of time. Each level needs three of them.
        min_step: Smaller steps are ignored.
    """
    if values.size < 2 * _FEWEST_IN_LEVEL:
        return None
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, mode="reflect"), 3), axis=1)
    count = np.arange(_FEWEST_IN_LEVEL, values.size - _FEWEST_IN_LEVEL + 1)
    gained = np.cumsum(smooth - smooth.mean())[count - 1] ** 2 / (count * (values.size - count))
    at = int(count[gained.argmax()])
    if later := last_step(values[at:], min_step=min_step):
        return at + later[0], later[1]
    before, after = float(np.median(values[:at])), float(np.median(values[at:]))
    scatter = robust_sigma(np.concatenate([values[:at] - before, values[at:] - after]))
    # All of the first few and the last few must be at the new level, or they are outliers that came together.
    ends = np.concatenate([values[at : at + _FEWEST_IN_LEVEL], smooth[-2:]])
    half = abs(after - before) / 2
    settled = bool(
        (np.abs(ends - after) < half).all()
        and np.count_nonzero(np.abs(values[:at] - before) < half) >= _FEWEST_IN_LEVEL
    )
    return (
        (at, after - before) if settled and abs(after - before) > max(min_step, _CLEAR_STEP_SIGMAS * scatter) else None
    )


@dataclass(frozen=True, eq=False)
class SteppedFit:
    coefficients: list[float]
    """Of the terms, at the latest level."""
    steps: dict[int, float]
    """The size of each step, by the place of its first value."""
    kept: BoolArray
    scatter: float


def fit_around_steps(terms: FloatArray, values: FloatArray, errors: FloatArray, *, min_step: float) -> SteppedFit:
    """Return the least-squares fit of a series whose level may step, as after a fault or a repair.

    A plain fit would take a step for an effect of whatever changed with it. So up to three steps are added, each where
    it lowers the misfit most, if it is large and clear. A level lasts two values at least. Outliers are dropped.

    Args:
        terms: A row for each value, in the order of time. One column is constant.
        values: The series.
        errors: Their random errors. A value whose error is above the median counts less.
        min_step: The smallest step that counts, in the unit of the values.
    """
    typical = max(float(np.median(errors)), 1e-6)
    scale = typical / np.maximum(errors, typical)
    terms, values = terms * scale[:, None], values * scale
    places, fit = np.arange(values.size), _robust_fit(terms, values, scale, [])
    while len(fit.steps) < _MOST_STEPS and values.size - terms.shape[1] - len(fit.steps) > _LEAST_FREEDOM:
        edges = np.array([0, *fit.steps, values.size])
        free = places[np.abs(places[:, None] - edges).min(axis=1) >= _SHORTEST_FITTED_LEVEL]
        if not free.size:
            break
        # What a step at each place would explain, beyond the terms and the steps so far.
        design = _design(terms, scale, list(fit.steps))[fit.kept]
        before = (scale[:, None] * (places[:, None] < free))[fit.kept]
        before -= design @ np.linalg.lstsq(design, before)[0]
        gain = (values[fit.kept] @ before) ** 2 / np.maximum((before**2).sum(axis=0), 1e-9)
        place = int(free[gain.argmax()])
        trial = _robust_fit(terms, values, scale, sorted([*fit.steps, place]))
        if abs(trial.steps[place]) < min_step or gain.max() < (_STEP_ERRORS * trial.scatter) ** 2:
            break
        fit = trial
    return fit


def _design(terms: FloatArray, scale: FloatArray, steps: list[int]) -> FloatArray:
    return np.column_stack([terms, -scale[:, None] * (np.arange(len(terms))[:, None] < np.array(steps, int))])


def _robust_fit(terms: FloatArray, values: FloatArray, scale: FloatArray, steps: list[int]) -> SteppedFit:
    design = _design(terms, scale, steps)
    residual = values - design @ np.linalg.lstsq(design, values)[0]
    kept = np.abs(residual - np.median(residual)) <= max(_OUTLIER_SIGMAS * robust_sigma(residual), _LEAST_OUTLIER)
    solution = np.linalg.lstsq(design[kept], values[kept])[0]
    scatter = math.sqrt(float(np.square(values - design @ solution)[kept].sum()) / max(kept.sum() - solution.size, 1))
    return SteppedFit(
        solution[: terms.shape[1]].tolist(),
        dict(zip(steps, solution[terms.shape[1] :].tolist(), strict=True)),
        kept,
        scatter,
    )
