"""A Kalman smoother along every ray of a volume at once."""

from itertools import accumulate, pairwise

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, run_lengths

# A step that breaks its limit by this much is held there fully.
# Judgement: it is about the noise of ZDR.
_FIRM_DB = 0.1


class RaySmoother:
    """A Kalman filter and smoother (Rauch et al. 1965) for the loss in front of each cell, on all rays at once."""

    def __init__(self, starts: IntArray, n_cells: int) -> None:
        """``starts`` are the first cell of each ray."""
        sizes = run_lengths(starts, n_cells)
        # Longest first, so that the rays that reach a place are always the first few.
        order = np.argsort(-sizes, kind="stable")
        starts, sizes = starts[order], sizes[order]
        places = [starts[sizes > place] + place for place in range(sizes.max(initial=0))]
        # In this order, the cells at one place on all rays are one slice.
        self._order = np.concatenate(places)
        self._places = [slice(*ends) for ends in pairwise(accumulate(map(len, places), initial=0))]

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
        # A step is held the more firmly the farther it went, so that no small change can flip it.
        free = 1 - np.minimum(np.abs(added - bounded) / _FIRM_DB, 1)
        added, _ = self.steps(
            1 + free * (gain - 1), bounded + free * (shift - bounded), variance * free**2, reading, noise
        )
        return np.clip(added, *limits), stderr

    def steps(
        self, gain: FloatArray, shift: FloatArray, variance: FloatArray, reading: FloatArray, noise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the loss that each cell adds, and the standard error of the loss behind it.

        The loss behind a cell is ``gain`` times that in front of it, plus ``shift``, within ``variance``.
        The loss in front of it is ``reading``, within the variance ``noise``.
        """
        gain, shift, variance, reading, noise = (
            values.take(self._order) for values in (gain, shift, variance + 1e-9, reading, noise)
        )
        before, doubt, after, after_doubt = np.empty((4, gain.size))
        loss = spread = np.zeros(self._places[0].stop)
        for now in self._places:
            loss, spread = loss[: now.stop - now.start], spread[: now.stop - now.start]
            share = spread / (spread + noise[now])
            before[now], doubt[now] = loss + share * (reading[now] - loss), spread * (1 - share)
            loss = after[now] = gain[now] * before[now] + shift[now]
            spread = after_doubt[now] = gain[now] ** 2 * doubt[now] + variance[now]
        # Backward, what is known in front of a cell is what is known behind the one before it.
        back = gain * doubt / after_doubt
        loss = spread = np.zeros(0)
        for now in reversed(self._places):
            known = slice(now.start, now.start + loss.size)
            before[known] += back[known] * (loss - after[known])
            doubt[known] += back[known] ** 2 * (spread - after_doubt[known])
            after[known], after_doubt[known] = loss, spread
            loss, spread = before[now], doubt[now]
        added, behind = np.empty((2, gain.size), np.float32)
        added[self._order], behind[self._order] = after - before, after_doubt
        return added, np.sqrt(behind.clip(0))
