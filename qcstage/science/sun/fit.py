"""The sun's image as a paraboloid in dB, for H and V apart (Huuskonen et al. 2016, eq. 2 to 8)."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma
from qcstage.science.sun.power import flat_top_db

# Paper: Huuskonen et al. 2016, eq. 5. The image's curvature is this, over the square of its width.
_CURVATURE_DB = -40 * np.log10(2)

# Judgement: a fit needs one hit more than its three parameters, and about twice its five if the widths are free.
FEWEST_HITS, _FEWEST_HITS_FOR_WIDTHS = 4, 12

# The least spread of the hits, in widths: for a centre, for the widths, and of their squares beside their places.
# Judgement: hits along a line fix no centre, and two rows of hits can't tell a width from an offset.
_LEAST_TILT_SPREAD, _LEAST_SPREAD, _LEAST_CURVE_SPREAD = 0.05, 0.15, 0.02

# The robust start tries this many planes, each with these multiples of the expected widths.
# Judgement: even if half of the hits are outliers, some of the planes pass through none.
_STARTS, _WIDTH_TRIALS = 150, (0.6, 0.8, 1.0, 1.25, 1.6)
# It keeps the hits within these multiples of the largest residual, or of the median one.
_START_PER_LIMIT, _START_PER_MEDIAN = 1.5, 3

# Judgement: the choice of hits, and the flat top, settle within these rounds.
_ROUNDS, _FLATTENING_ROUNDS = 4, 2

# Judgement: farther below the peak, a real beam is no Gaussian, and the noise shows.
_MAIN_LOBE_DB = 12.0

# Judgement: an image whose width is off by this factor is not the sun's.
_MOST_WIDTH_RATIO = 2.2

# Judgement: a hit that a radio link has lifted a little must not decide the shape, so its residual is limited.
_MOST_RESIDUAL_SIGMAS = 2.5


@dataclass(frozen=True, eq=False)
class Image:
    """Each array holds the peak, the centre across and up, and the width across and up."""

    best: FloatArray
    left_out: FloatArray
    """With each hit left out in turn."""


@dataclass(frozen=True, eq=False)
class SunFit:
    channels: list[Image]
    kept: BoolArray
    widths_fitted: bool
    mean_drop_db: float
    """How far the hits lie below the peak."""
    residual_db: FloatArray
    """Of the first channel, at every hit."""


def fit_images(
    x_deg: FloatArray,
    y_deg: FloatArray,
    power_db: FloatArray,
    widths_deg: FloatArray,
    *,
    max_residual_db: float,
    start: BoolArray | None = None,
) -> SunFit | None:
    """Return the peak, centre and widths of the sun's image in each channel (Huuskonen et al. 2016, eq. 2 to 8).

    The model is P = ax x² + ay y² + bx x + by y + c. With few hits the widths are fixed. The result is None if
    the hits are too few, or lie along one line.

    Args:
        x_deg: For each hit, the azimuth reading minus the sun's azimuth, times the cosine of the elevation.
        y_deg: For each hit, the elevation reading minus the sun's refracted elevation.
        power_db: The power of each hit with its losses added back, with a row for each channel.
        widths_deg: The expected widths of the image in azimuth and elevation, with a row for each channel.
        max_residual_db: A hit that is farther than this from one channel's fit is dropped from all.
        start: The hits of the first fit. By default a search that outliers cannot capture chooses them.
    """
    if x_deg.size < FEWEST_HITS:
        return None
    terms = np.stack([x_deg**2, y_deg**2, x_deg, y_deg, np.ones_like(x_deg)], axis=1)
    if start is None:
        start = _robust_start(terms, power_db[0], widths_deg[0], max_residual_db)
    for free in (True, False):
        fit = _refine(terms, power_db, widths_deg, start, max_residual_db, free=free)
        if fit and all(
            np.abs(np.log(image.best[3:] / widths)).max() < np.log(_MOST_WIDTH_RATIO)
            for image, widths in zip(fit.channels, widths_deg, strict=True)
        ):
            return fit
    return None


@dataclass(frozen=True, eq=False)
class SweptFits:
    """An antenna that turns during a ray has an image with a flat top, which a paraboloid overshoots.

    How flat it is depends on the processor's window, so it is fitted both as it is and with the top taken out.
    """

    plain: SunFit
    flattened: SunFit | None
    improvement: float
    """Of the misfit by flattening, in variances of one hit."""

    @property
    def best(self) -> SunFit:
        """The fit with the smaller misfit."""
        return self.flattened if self.flattened and self.improvement > 0 else self.plain


def fit_swept_images(
    x_deg: FloatArray,
    y_deg: FloatArray,
    power_db: FloatArray,
    widths_deg: FloatArray,
    *,
    swept_deg: float,
    max_residual_db: float,
) -> SweptFits | None:
    """Return ``fit_images`` both as it is, and with the flat top of a turning antenna taken out.

    Args:
        x_deg: For each hit, the azimuth reading minus the sun's azimuth, times the cosine of the elevation.
        y_deg: For each hit, the elevation reading minus the sun's refracted elevation.
        power_db: The power of each hit with its losses added back, with a row for each channel.
        widths_deg: The expected widths of the image in azimuth and elevation, with a row for each channel.
        swept_deg: How far the beam moves across the sky during one ray.
        max_residual_db: A hit that is farther than this from the fit is dropped.
    """
    plain = flattened = fit_images(x_deg, y_deg, power_db, widths_deg, max_residual_db=max_residual_db)
    for _ in range(_FLATTENING_ROUNDS):
        if flattened:
            excess_db = np.array(
                [flat_top_db(x_deg - image.best[1], image.best[3], swept_deg) for image in flattened.channels]
            )
            flattened = fit_images(
                x_deg, y_deg, power_db - excess_db, widths_deg, max_residual_db=max_residual_db, start=flattened.kept
            )
    if plain is None or flattened is None:
        return SweptFits(plain, None, 0.0) if plain else None
    residuals_db = [fit.residual_db[plain.kept] for fit in (plain, flattened)]
    before, after = np.minimum(
        np.square(residuals_db), (_MOST_RESIDUAL_SIGMAS * min(map(robust_sigma, residuals_db))) ** 2
    )
    return SweptFits(plain, flattened, float((before - after).sum() / (after.mean() + 1e-4)))


def _robust_start(terms: FloatArray, power_db: FloatArray, widths_deg: FloatArray, max_residual_db: float) -> BoolArray:
    """Of planes through three hits, the one with the least median residual. Outliers can't capture it."""
    picks = np.random.default_rng(0).integers(0, power_db.size, (_STARTS, 3))
    picks = picks[np.abs(np.linalg.det(terms[picks, 2:])) > 1e-4]
    if not picks.size:
        return np.ones(power_db.size, bool)
    flat_db = power_db - np.outer(np.array(_WIDTH_TRIALS) ** -2.0, terms[:, :2] @ (_CURVATURE_DB / widths_deg**2))
    planes = np.linalg.solve(terms[picks, 2:], flat_db.T[picks])
    residual_db = np.abs(flat_db.T - terms[:, 2:] @ planes).swapaxes(1, 2).reshape(-1, power_db.size)
    rank = min((power_db.size + 4) // 2, power_db.size - 1)
    typical_db = np.partition(residual_db, rank, axis=1)[:, rank]
    return np.asarray(
        residual_db[typical_db.argmin()]
        <= max(_START_PER_LIMIT * max_residual_db, _START_PER_MEDIAN * typical_db.min())
    )


def _refine(
    terms: FloatArray,
    power_db: FloatArray,
    widths_deg: FloatArray,
    kept: BoolArray,
    max_residual_db: float,
    *,
    free: bool,
) -> SunFit | None:
    curvature = np.zeros((len(widths_deg), 2)) if free else _CURVATURE_DB / widths_deg**2
    design, target_db = terms if free else terms[:, 2:], (power_db - curvature @ terms[:, :2].T).T
    for last in range(_ROUNDS, -1, -1):
        if not _well_spread(terms[kept], widths_deg[0], free=free):
            return None
        solver = np.linalg.pinv(design[kept])
        fitted = solver @ target_db[kept]
        residual_db = target_db - design @ fitted
        now = np.abs(residual_db).max(axis=1) <= max_residual_db
        now &= power_db[0] >= np.sort(power_db[0, kept])[-2] - _MAIN_LOBE_DB
        if not last or (now == kept).all():
            break
        kept = now
    leverage = np.minimum((design[kept] * solver.T).sum(axis=1), 0.999)
    images = []
    for channel, fixed in enumerate(curvature):
        without = fitted[:, channel] - solver.T * (residual_db[kept, channel] / (1 - leverage))[:, None]
        rows = np.vstack([fitted[:, channel], without])
        rows = rows if free else np.hstack([np.tile(fixed, (len(rows), 1)), rows])
        if (rows[:, :2] >= 0).any():
            return None
        shapes = _shape(rows)
        images.append(Image(shapes[0], shapes[1:]))
    return SunFit(images, kept, free, float(images[0].best[0] - power_db[0, kept].mean()), residual_db[:, 0])


def _well_spread(terms: FloatArray, widths_deg: FloatArray, *, free: bool) -> bool:
    if len(terms) < (_FEWEST_HITS_FOR_WIDTHS if free else FEWEST_HITS):
        return False
    places = terms[:, 2:4] / widths_deg
    if not free:
        return bool(np.linalg.eigvalsh(np.cov(places.T))[0] > _LEAST_TILT_SPREAD**2)
    return bool(
        places.std(axis=0).min() > _LEAST_SPREAD
        and np.linalg.eigvalsh(np.cov(np.hstack([places, places**2]).T))[0] > _LEAST_CURVE_SPREAD**2
    )


def _shape(coefficients: FloatArray) -> FloatArray:
    curvature, slope, constant = coefficients[:, :2], coefficients[:, 2:4], coefficients[:, 4]
    peak_db = constant - (slope**2 / (4 * curvature)).sum(axis=1)
    return np.column_stack([peak_db, -slope / (2 * curvature), np.sqrt(_CURVATURE_DB / curvature)])
