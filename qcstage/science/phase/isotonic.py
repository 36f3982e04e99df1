"""Isotonic regression of many rays at once."""

import numpy as np

from qcstage.science.arrays import FloatArray, IntArray


def isotonic_by_ray(values: FloatArray, weights: FloatArray, ray: IntArray) -> FloatArray:
    """The weighted least-squares curve that never falls within a ray (pool adjacent violators).

    Equal to ``scipy.optimize.isotonic_regression`` ray by ray. Importing that takes longer than
    correcting a volume, so all rays are pooled together here.
    """
    # Running sums give any pool's mean from its two edges.
    weight, total = (
        np.append(0, np.cumsum(each, dtype=np.float64)) for each in (weights, values * weights.astype(np.float64))
    )
    edges, parts_rays = np.arange(values.size + 1), np.ones(values.size + 1, bool)
    parts_rays[1:-1] = ray[1:] != ray[:-1]
    while True:
        mean = np.diff(total) / np.diff(weight)
        stays = parts_rays.copy()
        stays[1:-1] |= mean[1:] > mean[:-1]
        if stays.all():
            return np.repeat(mean, np.diff(edges))
        kept = np.flatnonzero(stays)
        edges, weight, total, parts_rays = edges[kept], weight[kept], total[kept], parts_rays[kept]
