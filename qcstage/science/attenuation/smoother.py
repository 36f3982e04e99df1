"""A Kalman smoother along every ray of a volume at once."""

import numpy as np

from qcstage.science.arrays import FloatArray, run_lengths
from qcstage.science.attenuation.stretches import Stretches


class RaySmoother:
    """A Kalman filter and smoother (Rauch et al. 1965) for the loss in front of each stretch, on all rays at once."""

    def __init__(self, stretches: Stretches) -> None:
        self._size, sizes = stretches.first.size, run_lengths(stretches.starts, stretches.first.size)
        # Longest first, so that the rays that reach a place are always the first few.
        order = np.argsort(-sizes, kind="stable")
        starts, sizes = stretches.starts[order], sizes[order]
        self._places = [starts[sizes > place] + place for place in range(sizes.max(initial=0))]

    def bounded_steps(
        self,
        *,
        gain: FloatArray,
        shift: FloatArray,
        variance: FloatArray,
        reading: FloatArray,
        noise: FloatArray,
        limits: tuple[FloatArray, FloatArray],
    ) -> tuple[FloatArray, FloatArray]:
        """Return ``steps`` within limits. A step that breaks one is held there, and the others make up for it."""
        added, stderr = self.steps(gain, shift, variance, reading, noise)
        bounded = np.clip(added, *limits)
        if (held := np.abs(added - bounded) > 0.02).any():
            added, _ = self.steps(
                np.where(held, 1, gain), np.where(held, bounded, shift), variance * ~held, reading, noise
            )
        return np.clip(added, *limits), stderr

    def steps(
        self, gain: FloatArray, shift: FloatArray, variance: FloatArray, reading: FloatArray, noise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the loss that each stretch adds, and the standard error of the loss behind it.

        The loss behind a stretch is ``gain`` times that in front of it, plus ``shift``, within ``variance``.
        The loss in front of it is ``reading``, within the variance ``noise``.
        """
        filtered, n_rays = [], self._places[0].size
        loss, spread = np.zeros(n_rays), np.zeros(n_rays)
        for now in self._places:
            before, doubt, factor = loss[: now.size], spread[: now.size], gain[now]
            share = doubt / (doubt + noise[now])
            before, doubt = before + share * (reading[now] - before), doubt * (1 - share)
            loss[: now.size], spread[: now.size] = (
                factor * before + shift[now],
                factor**2 * doubt + variance[now] + 1e-9,
            )
            filtered.append((before, doubt, loss[: now.size].copy(), spread[: now.size].copy()))
        added, behind = np.zeros(self._size), np.zeros(self._size)
        for now, (before, doubt, after, after_doubt) in zip(reversed(self._places), reversed(filtered), strict=True):
            back = gain[now] * doubt / after_doubt
            smoothed = before + back * (loss[: now.size] - after)
            added[now], behind[now] = loss[: now.size] - smoothed, spread[: now.size]
            loss[: now.size], spread[: now.size] = smoothed, doubt + back**2 * (spread[: now.size] - after_doubt)
        return added, np.sqrt(behind.clip(0))
