"""A step in a series of measurements of one offset."""

import numpy as np

from qcstage.science.arrays import FloatArray, robust_sigma

_FEWEST = 3
_CLEAR_SIGMAS = 5.0


def last_step(values: FloatArray, *, min_step: float) -> tuple[int, float] | None:
    """Return the index at which the series' last level begins, and the size of the step, or None if it has one level.

    A step is the split with the least squares around two means, after a running median has taken single outliers out.
    It must exceed five times the scatter within the levels, which a slow drift does not.

    Args:
        values: In the order of time. Each level needs three of them.
        min_step: Smaller steps are ignored.
    """
    if values.size < 2 * _FEWEST:
        return None
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, mode="reflect"), 3), axis=1)
    count = np.arange(_FEWEST, values.size - _FEWEST + 1)
    gained = np.cumsum(smooth - smooth.mean())[count - 1] ** 2 / (count * (values.size - count))
    at = int(count[gained.argmax()])
    if later := last_step(values[at:], min_step=min_step):
        return at + later[0], later[1]
    before, after = float(np.median(values[:at])), float(np.median(values[at:]))
    scatter = robust_sigma(np.concatenate([values[:at] - before, values[at:] - after]))
    # All of the first few and the last few must be at the new level, or they are outliers that came together.
    ends = np.concatenate([values[at : at + _FEWEST], smooth[-2:]])
    half = abs(after - before) / 2
    settled = bool(
        (np.abs(ends - after) < half).all() and np.count_nonzero(np.abs(values[:at] - before) < half) >= _FEWEST
    )
    return (at, after - before) if settled and abs(after - before) > max(min_step, _CLEAR_SIGMAS * scatter) else None
