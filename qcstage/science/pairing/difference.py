"""The difference of two radars' Z where both see the same precipitation through a clear path.

Neighbouring gates are alike, so their number says little of the error. The gates are summed up in cells of one sector
and one layer, and the error comes from how far sectors, layers and times disagree.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import MAD_TO_SIGMA, BoolArray, FloatArray, IntArray, weighted_quantile
from qcstage.science.pairing.selection import Pairs, unblocked_beams
from qcstage.science.statistics import jackknife_error, middle_mean

# A path with less loss than this is clear. Weaker echoes than these are cut by the radars' thresholds, and stronger
# ones are cores, which are uneven and may hold hail.
# Data: with these limits, the triangles of the four Catalan radars close (benchmarks/network.py).
NEGLIGIBLE_LOSS_DB = 0.5
_COMPARED_DBZ = (15.0, 35.0)

# Judgement: up to this, a loss is known well enough to be added back. Such paths count less than clear ones.
_NEARLY_CLEAR_DB = 1.0

# Judgement: a loss that follows from Z grows as Z^0.8. This is that power, for half of an offset in dB.
_LOSS_DECADES_PER_DB = 0.04

# Judgement: nearer to a radar's threshold, only the echoes that read too high are left. The choice settles quickly.
_DETECTION_MARGIN_DB, _ROUNDS = 4.0, 3

# Two beams never hold the same air.
# Data: on real pairs such as ARMOR and KHTX, the choice of gates alone moves the offset by this much, rms.
SAMPLING_ERROR_DB = 0.4

# Judgement: cells this large see different rain, so their scatter shows the error. That needs a few of them.
N_SECTORS, LAYER_M, _TIME_BLOCKS = 8, 1500.0, 4
_FEWEST_IN_CELL, _FEWEST_GATES, _FEWEST_CELLS = 10, 200, 3
# A cell counts at most as much as this many gates, and is clipped at this many spreads from the median.
_FULL_CELL_GATES, _OUTLIER_SPREADS = 300, 2.5

# Judgement: hills and trees block the sweeps below this at most sites. They count little beside higher ones.
OPEN_SKY_DEG = 1.4
# By the kind of cell: its weight, and the systematic error where it is all that there is.
_KIND_WEIGHTS, _KIND_ERRORS_DB = np.array([1, 0.03, 0.4, 0.01]), np.array([SAMPLING_ERROR_DB, 1.5, 0.5, 1.5])

# The rain moves and changes between the two radars' sweeps, which shifts all cells of a volume alike.
# Data: on real pairs of radars, that is this much, and more for a volume with fewer gates than this.
_VOLUME_ERROR_DB, _USUAL_GATES = 0.6, 1000


@dataclass(frozen=True)
class Difference:
    value_db: float
    """The first radar's Z less the second's."""
    random_db: float
    systematic_db: float
    n: int
    """The number of pairs of gates."""
    n_cells: int

    @property
    def stderr_db(self) -> float:
        """The whole standard error."""
        return math.hypot(self.random_db, self.systematic_db)

    @property
    def shortfall(self) -> str | None:
        """Why there are too few gates, or too few places, to tell the error."""
        if self.n < _FEWEST_GATES:
            return f"{self.n} pairs of gates on a clear path, {_FEWEST_GATES} needed"
        return "the pairs of gates all lie in one or two places" if self.n_cells < _FEWEST_CELLS else None


def clear_pairs(pairs: Pairs, by_z: tuple[bool, bool]) -> tuple[BoolArray, FloatArray, BoolArray]:
    """Return which pairs are fair to compare, our Z less the other's, and which pairs' paths are only nearly clear.

    Args:
        pairs: With the two-way loss in dB as each side's path.
        by_z: For each side, whether its loss follows from Z. A radar that reads low then also sees too little loss.
            So such a loss is scaled as if the radar read like the mean of the two.
    """
    kept, offset_db = np.ones(pairs.dbz.size, bool), 0.0
    for _ in range(_ROUNDS):
        own_db, other_db = (
            pairs.path * 10 ** (-_LOSS_DECADES_PER_DB * offset_db * by_z[0]),
            pairs.reference_path * 10 ** (_LOSS_DECADES_PER_DB * offset_db * by_z[1]),
        )
        difference_db, level_dbz = (
            pairs.dbz + own_db - pairs.reference_dbz - other_db,
            (pairs.dbz + pairs.reference_dbz) / 2,
        )
        floor_dbz = np.maximum(pairs.floor_dbz - offset_db / 2, pairs.reference_floor_dbz + offset_db / 2)
        kept = (np.maximum(own_db, other_db) < _NEARLY_CLEAR_DB) & (level_dbz <= _COMPARED_DBZ[1])
        kept &= level_dbz >= np.maximum(floor_dbz + _DETECTION_MARGIN_DB, _COMPARED_DBZ[0])
        if not kept.any():
            return kept, difference_db, kept
        offset_db = float(np.median(difference_db[kept]))
    kept = (
        kept
        & unblocked_beams(pairs.beam, difference_db, kept)
        & unblocked_beams(pairs.reference_beam, difference_db, kept)
    )
    return kept, difference_db, np.maximum(own_db, other_db) > NEGLIGIBLE_LOSS_DB


def cells_of(
    difference_db: FloatArray, sector: IntArray, layer: IntArray, is_low: BoolArray, is_weakened: BoolArray
) -> list[list[float]]:
    """Return a row for each cell with enough gates: its sector, layer, kind, count and middle mean.

    The kind is 1 for a low sweep, plus 2 for a path that is only nearly clear.
    """
    cell = (layer * N_SECTORS + sector) * 4 + is_low + 2 * is_weakened
    numbers, counts = np.unique(cell, return_counts=True)
    return [
        [
            number // 4 % N_SECTORS,
            number // 4 // N_SECTORS,
            number % 4,
            count,
            round(middle_mean(difference_db[cell == number]), 2),
        ]
        for number, count in zip(numbers.tolist(), counts.tolist(), strict=True)
        if count >= _FEWEST_IN_CELL
    ]


def pooled(volumes: Iterable[tuple[float, list[list[float]]]]) -> Difference | None:
    """Return the difference of some volumes. None without a cell.

    Args:
        volumes: Each volume's time, and its rows from ``cells_of``.
    """
    if not (rows := np.array([[time_s, *cell] for time_s, cells in volumes for cell in cells])).size:
        return None
    time_s, sector, layer, kind, count, value_db = rows.T
    value_db, weight = _clipped_and_weighted(kind, count, value_db)
    systematic_db = float(np.average(_KIND_ERRORS_DB[kind.astype(int)], weights=weight))
    times_s = np.unique(time_s)
    block = np.asarray(np.searchsorted(times_s, time_s) * _TIME_BLOCKS // times_s.size)
    errors_db = [_group_error_db(value_db, weight, group) for group in (sector, layer, block, np.arange(count.size))]
    errors_db.append(_VOLUME_ERROR_DB * math.sqrt(1 / times_s.size + _USUAL_GATES / count.sum()))
    n_cells = np.unique(layer * N_SECTORS + sector).size
    return Difference(
        float(np.average(value_db, weights=weight)), max(errors_db), systematic_db, int(count.sum()), n_cells
    )


def volume_difference_db(cells: list[list[float]]) -> float | None:
    """Return the value that ``pooled`` gives for one volume, or None where that has a shortfall."""
    sector, layer, kind, count, value_db = np.reshape(cells, (-1, 5)).T
    if count.sum() < _FEWEST_GATES or len(set((layer * N_SECTORS + sector).tolist())) < _FEWEST_CELLS:
        return None
    value_db, weight = _clipped_and_weighted(kind, count, value_db)
    return float(value_db @ weight / weight.sum())


def _clipped_and_weighted(kind: FloatArray, count: FloatArray, value_db: FloatArray) -> tuple[FloatArray, FloatArray]:
    weight = _KIND_WEIGHTS[kind.astype(int)] * count / (count + _FULL_CELL_GATES)
    middle_db = weighted_quantile(value_db, weight)
    reach_db = _OUTLIER_SPREADS * max(
        MAD_TO_SIGMA * weighted_quantile(np.abs(value_db - middle_db), weight), SAMPLING_ERROR_DB
    )
    return value_db.clip(middle_db - reach_db, middle_db + reach_db), weight


def _group_error_db(value_db: FloatArray, weight: FloatArray, group: FloatArray) -> float:
    """By leaving out one group at a time. The largest of several such errors is taken, which allows for few groups."""
    groups, member = np.unique(group, return_inverse=True)
    if groups.size < 2:
        return 0.0
    weights, sums_db = np.bincount(member, weight), np.bincount(member, weight * value_db)
    return float(jackknife_error((sums_db.sum() - sums_db) / (weights.sum() - weights)))
