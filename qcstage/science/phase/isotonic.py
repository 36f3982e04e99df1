"""Isotonic regression of many rays at once."""

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray, run_lengths


def isotonic_by_ray(values: FloatArray, weights: FloatArray, ray: IntArray) -> FloatArray:
    """The weighted least-squares curve that never falls within a ray (pool adjacent violators).

    Equal to ``scipy.optimize.isotonic_regression`` ray by ray. Importing that takes longer than
    correcting a volume, so all rays are pooled together here.
    """
    weight = weights.astype(np.float64)
    total, first = values * weight, np.arange(values.size)
    while True:
        mean = total / weight
        begins = np.ones(mean.size, bool)
        begins[1:] = (mean[1:] > mean[:-1]) | (ray[1:] != ray[:-1])
        if begins.all():
            return np.repeat(mean, run_lengths(first, values.size))
        pools = np.flatnonzero(begins)
        total, weight = np.add.reduceat(total, pools), np.add.reduceat(weight, pools)
        first, ray = first[pools], ray[pools]
