"""Our rain gates beside the reference's sweeps, for the fit of the azimuth offset and the storm's motion."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.geometry import Baseline, beam_height_m, moved
from qcstage.science.pairing.alignment import Alignment, fit_alignment
from qcstage.sources.pairing.side import Side

# The fit takes one in this many of each sweep's rain gates, and of those at most and at least this many.
# Judgement: a few thousand gates fix three parameters, and more would only cost time.
_THINNING, _MOST_SAMPLES, _FEWEST_SAMPLES = 4, 4000, 300

# Judgement: weaker echoes show each radar's threshold more than the rain's pattern. The reference is raised to a floor.
_LEAST_PATTERN_DBZ, _FLOOR_DBZ = 15.0, 5.0

# Judgement: a gate keeps this far from both radars and from the reference's last gate, since the fit moves it.
_MARGIN_M = 5000.0

# Judgement: beams that lie this many widths apart still see the same pattern.
_BEAMS_APART = 0.7


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some of our gates, and the sweep of the reference that passes nearest to them in height."""

    azimuth_deg: FloatArray
    ground_m: FloatArray
    time_s: FloatArray
    dbz: FloatArray
    path: FloatArray
    reference_sweep: IntArray


def align(ours: Side, reference: Side, top_m: float) -> Alignment:
    """No offset and no motion, where the two share too little rain."""
    here, there = ours.site, reference.site
    baseline = Baseline.between(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
    rows = np.concatenate(
        [_candidates(ours, number, reference, baseline, top_m) for number in range(len(ours.sweeps))], axis=1
    )
    if rows.shape[1] < _FEWEST_SAMPLES:
        return Alignment()
    sample = _Sample(*rows[:, np.random.default_rng(0).permutation(rows.shape[1])[:_MOST_SAMPLES]])
    views = [
        (sample.reference_sweep == number, _View(reference, int(number)))
        for number in np.unique(sample.reference_sweep)
    ]

    def difference_db(trial: FloatArray) -> FloatArray:
        azimuth_deg = sample.azimuth_deg - trial[0]
        other_m = baseline.ground_range_m(azimuth_deg, sample.ground_m)
        seen_deg = baseline.view(azimuth_deg, sample.ground_m, other_m, np.zeros(1))[0]
        reference_dbz = np.zeros(seen_deg.size)
        for chosen, view in views:
            reference_dbz[chosen] = view.dbz_at(seen_deg[chosen], other_m[chosen], sample.time_s[chosen], trial[1:])
        return np.asarray(reference_dbz - sample.dbz)

    return fit_alignment(difference_db, sample.dbz, sample.path, sample.azimuth_deg)


def _candidates(ours: Side, number: int, reference: Side, baseline: Baseline, top_m: float) -> FloatArray:
    sweep = ours.sweeps[number]
    elevation_deg = np.asarray(sweep.median_elevation_deg)
    low = ours.below(sweep, top_m) & (sweep.range_m > _MARGIN_M)
    if not low.any():
        return np.zeros((6, 0))
    field = ours.read(number)
    ray, gate = np.nonzero((field.dbz > _LEAST_PATTERN_DBZ) & low)
    picks = np.random.default_rng(0).permutation(ray.size)[: ray.size // _THINNING]
    ray, gate = ray[picks], gate[picks]
    ground_m = sweep.range_m[gate] * np.cos(np.radians(elevation_deg))
    other_m = baseline.ground_range_m(sweep.azimuth_deg[ray], ground_m)
    height_m = ours.site.altitude_m - reference.site.altitude_m + beam_height_m(sweep.range_m[gate], elevation_deg)
    nearest, off_deg = reference.nearest_sweep(baseline.view(sweep.azimuth_deg[ray], ground_m, other_m, height_m)[2])
    reach_m = np.array([other.range_m[-1] for other in reference.sweeps])[nearest]
    used = (
        (off_deg < 2 * _BEAMS_APART * reference.half_beam_deg) & (other_m > _MARGIN_M) & (other_m < reach_m - _MARGIN_M)
    )
    used &= reference.covers(nearest, baseline.view(sweep.azimuth_deg[ray], ground_m, other_m, height_m)[0])
    path = np.zeros(ray.size) if field.path is None else field.path[ray, gate]
    return np.array([sweep.azimuth_deg[ray], ground_m, sweep.time_s[ray], field.dbz[ray, gate], path, nearest])[:, used]


class _View:
    """One sweep of the reference, to be read between its gates. Where it has no echo, Z is low but not missing."""

    def __init__(self, side: Side, number: int) -> None:
        sweep = side.sweeps[number]
        order = np.argsort(sweep.azimuth_deg)
        self._sweep, self._order = sweep, np.concatenate([order[-1:], order, order[:1]])
        self._azimuth_deg = sweep.azimuth_deg[self._order] + np.r_[-360, np.zeros(order.size), 360]
        self._dbz = np.fmax(side.read(number).dbz, np.float32(_FLOOR_DBZ))[self._order]

    def dbz_at(
        self, azimuth_deg: FloatArray, ground_m: FloatArray, time_s: FloatArray, motion_m_per_s: FloatArray
    ) -> FloatArray:
        """Of the rain that was at these places at these times."""
        sweep, places = self._sweep, np.arange(self._order.size)
        later_s = (
            sweep.time_s[self._order[np.interp(azimuth_deg, self._azimuth_deg, places).round().astype(int)]] - time_s
        )
        azimuth_deg, ground_m = moved(azimuth_deg, ground_m, motion_m_per_s[0] * later_s, motion_m_per_s[1] * later_s)
        range_m = ground_m / np.cos(np.radians(sweep.median_elevation_deg))
        at = np.interp(azimuth_deg, self._azimuth_deg, places), (range_m - sweep.range_m[0]) / (1000 * sweep.spacing_km)
        return np.asarray(ndimage.map_coordinates(self._dbz, at, order=1, mode="nearest"))
