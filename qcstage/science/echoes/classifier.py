"""The class of each cell, from two small neural networks. `benchmarks/echo_fit` fits them.

The first gives the odds that a cell holds precipitation. The second names the class of all other echo.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, run_lengths, run_starts
from qcstage.science.echoes.cells import Cells
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.features import Features, Reflectivity

# Design: a feature counts up to this many standard deviations, so that a strange radar can't push the odds far.
MOST_SIGMAS = 4.0

# A cell's log odds are mixed with those of its 3 km and 9 km patches. Those of one cell count up to this size there.
# Judgement: precipitation comes in patches, but a cell that is surely something else stays so inside rain.
_PATCH_SHARE, _SURE_LOG_ODDS = 0.3, 5.0

# The probabilities of a cell's classes get this share of their means over its 9 km and its 27 km patch.
# Judgement: one kind of echo fills an area, but a cell that is sure of its class keeps it, as a spoke among birds must.
_NEIGHBOUR_SHARE = 0.45

# Between these Z, an echo gains the benefit of the doubt. Below them, an echo with ρhv must show that it is
# precipitation, by up to this many times that doubt.
# Data: the clear air near KLBB and KLOT (benchmarks/censor.py). So weak an echo holds no water to speak of.
_DOUBT_DBZ, _MOST_BURDEN = (-3.0, 5.0), 1.0

# A weak patch is noise at any height if this feature says that nearly all of it has a ρhv below 0.4.
# Judgement: even precipitation at the noise has more. Flocks of birds are no brighter than the last limit.
_NOISE_IMPURITY, _NOISE_DBZ, _BRIGHTEST_BIRDS_DBZ = np.log(0.6), 14.0, 45.0

# A cell is noise below this SNR. It must lie this near to the weakest Z too, since a file's SNR may be wrong.
# Data: the noise of ARM's Ka-band radar at Houston, which is left in its files, has an SNR of −22 dB.
_LEAST_SNR_DB, _NEAR_FLOOR_DB = -18.0, 15.0

# A ray holds no precipitation if it is filled to this share, over ranges of this ratio, with a power that spreads by
# less than 2 dB.
# Judgement: the power of even rain would spread by 3 dB and more there.
_EVEN_FILL, _EVEN_RANGE_RATIO, _EVEN_SPREAD = 0.85, 8.0, np.log(0.5 + 2.0)

# Without ρhv, a sweep above this elevation keeps what looks like birds above this Z.
# Data: at Montancy, such a sweep sees snow only near the radar, where it has as little structure as birds have.
_STEEP_DEG, _SNOW_DBZ = 2.8, 10.0

# It also keeps what looks like clutter, if it fills this share of its patch and Z steps by less than 5 dB a gate.
# Data: at Goa, two PRFs give rain a Z that jumps from ray to ray. The ground is rough along the ray too.
_SMOOTH_FILL, _SMOOTH_STEP = 0.85, np.log(0.5 + 5.0)

# A cell above this Z is not clutter if this feature says that its ρhv is above 0.97. With fewer gates than this, that
# of its 3 km patch must be so too.
# Judgement: the ground is seldom so pure.
_PURE_DBZ, _PURE_IMPURITY, _FEWEST_PURE_GATES = 20.0, np.log(0.01 + 0.03), 3

# Design: so many cells at a time fit into the processor's cache.
_BLOCK_CELLS = 8192


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron with rectified linear units. A feature that is missing has its mean value."""

    scales: Mapping[str, Sequence[float]]
    """The mean and the standard deviation of each feature, in the order of the first layer's rows."""
    layers: Sequence[tuple[FloatArray, FloatArray]]
    """The weights and the biases of each."""

    def outputs(self, features: Features, cells: Cells, chosen: IntArray) -> FloatArray:
        """Return a row for each of the chosen cells, whose numbers must rise."""
        outputs = [np.zeros((0, self.layers[-1][1].size), np.float32)]
        for first in range(0, chosen.size, _BLOCK_CELLS):
            block = chosen[first : first + _BLOCK_CELLS]
            starts = run_starts(tiles := cells.tile[block])
            of_tiles = self._weighted(features.by_tile, tiles[starts]) + self.layers[0][1]
            values = self._weighted(features.by_cell, block)
            values += of_tiles.repeat(run_lengths(starts, block.size), axis=0)
            for weights, biases in self.layers[1:]:
                values = np.maximum(values, 0, out=values) @ weights + biases
            outputs.append(values)
        return np.concatenate(outputs)

    def _weighted(self, features: Mapping[str, FloatArray], chosen: IntArray) -> FloatArray:
        rows = {name: row for row, name in enumerate(self.scales) if name in features}
        values = np.array([features[name].take(chosen) for name in rows], np.float32)
        means, sigmas = np.array([self.scales[name] for name in rows], np.float32).T[:, :, None]
        values -= means
        values /= sigmas
        values[np.isnan(values)] = 0
        return np.asarray(values.clip(-MOST_SIGMAS, MOST_SIGMAS, out=values).T @ self.layers[0][0][list(rows.values())])


@dataclass(frozen=True, eq=False)
class Classifier:
    precipitation: Network
    kinds: Network
    classes: Sequence[int]
    """Those of the outputs of ``kinds``."""
    doubt: Mapping[str, float]
    """The log odds against precipitation up to which an echo is kept, "with_rhohv" and "without_rhohv"."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Classifier":
        """Return the classifier that a file of weights holds."""

        def network(name: str) -> Network:
            layers = [(np.array(weights, np.float32), np.array(biases, np.float32)) for weights, biases in stored[name]]
            return Network(stored["scales"], layers)

        return cls(network("precipitation"), network("kinds"), stored["classes"], stored["doubt"])

    def log_odds(self, own: Reflectivity, features: Features) -> FloatArray:
        """Return for each cell the natural logarithm of the odds that it holds precipitation."""
        log_odds = self.precipitation.outputs(features, own.cells, np.arange(own.dbz.size))[:, 0]
        around = own.means(log_odds.clip(-_SURE_LOG_ODDS, _SURE_LOG_ODDS), 2)
        mixed = (1 - 2 * _PATCH_SHARE) * log_odds + _PATCH_SHARE * own.cells.at_cells(around[0] + around[1])
        mixed = np.where(log_odds < -_SURE_LOG_ODDS, log_odds, mixed)
        mixed[own.cells.at_cells(_is_even_ray(own.cells, features))] = -_SURE_LOG_ODDS
        if "rhohv_3" in features.by_tile:
            is_noise = own.cells.at_cells(features.by_tile["rhohv_3"] > _NOISE_IMPURITY) & (own.dbz < _NOISE_DBZ)
            mixed[is_noise] = -_SURE_LOG_ODDS
        return mixed

    def classes_of(self, own: Reflectivity, features: Features) -> IntArray:
        """Return the ``EchoClass`` of each cell."""
        log_odds = self.log_odds(own, features)
        other = np.flatnonzero(log_odds < -doubt_of(own, features, **self.doubt))
        scores = _with_neighbours(own, other, self.kinds.outputs(features, own.cells, other))
        is_bright = (own.dbz + features.by_cell["peak"])[other] > _BRIGHTEST_BIRDS_DBZ
        scores[is_bright, self.classes.index(EchoClass.BIOLOGICAL)] = -np.inf
        classes = np.full(own.dbz.size, EchoClass.PRECIPITATION, np.int8)
        classes[other] = np.take(self.classes, scores.argmax(axis=1))
        if "rhohv" not in features.by_cell and own.elevation_deg > _STEEP_DEG:
            is_smooth = (features.by_tile["dbz_step_3"] < _SMOOTH_STEP) & (features.by_tile["fill_3"] > _SMOOTH_FILL)
            is_alike = (classes == EchoClass.BIOLOGICAL) | (classes == EchoClass.CLUTTER) & is_smooth[own.cells.tile]
            classes[is_alike & (own.dbz > _SNOW_DBZ)] = EchoClass.PRECIPITATION
        if "rhohv" in features.by_cell:
            classes[(classes == EchoClass.CLUTTER) & _is_pure(own, features)] = EchoClass.PRECIPITATION
        return classes


def is_receiver_noise(own: Reflectivity, snr_db: FloatArray) -> BoolArray:
    """Return for each cell whether the SNR of its gates, and its Z, show that it holds nothing but noise."""
    is_faint = own.cells.total(snr_db) < _LEAST_SNR_DB * own.n_gates
    return np.asarray(is_faint & (own.above_floor_db < _NEAR_FLOOR_DB))


def _is_pure(own: Reflectivity, features: Features) -> BoolArray:
    is_sure = (own.n_gates >= _FEWEST_PURE_GATES) | own.cells.at_cells(features.by_tile["rhohv_3"] < _PURE_IMPURITY)
    return np.asarray(is_sure & (features.by_cell["rhohv"] < _PURE_IMPURITY) & (own.dbz > _PURE_DBZ))


def _with_neighbours(own: Reflectivity, chosen: IntArray, outputs: FloatArray) -> FloatArray:
    """The probability of each class at the chosen cells, plus a share of its mean over those around them."""
    odds = np.exp(outputs.T - outputs.max(axis=1))
    probabilities, by_cell = odds / odds.sum(axis=0), np.zeros(own.dbz.size, np.float32)
    tile_of, sums = own.cells.tile[chosen], []
    for row in probabilities:
        by_cell[chosen] = row
        sums.append([own.cells.at_tiles(patch)[tile_of] for patch in own.cells.patches(own.cells.grid(by_cell))[1:]])
    return np.asarray(probabilities + _NEIGHBOUR_SHARE * (sums / np.sum(sums, axis=0)).sum(axis=1)).T


def _is_even_ray(cells: Cells, features: Features) -> BoolArray:
    """By tile. This finds a wedge that is too wide and too even to stand out from the rays beside it."""
    seen_km = cells.tile_range_km[cells.seen[0] > 0]
    is_filled = (features.by_tile["ray_fill_all"] > _EVEN_FILL) & (seen_km[-1] > _EVEN_RANGE_RATIO * seen_km[0])
    return np.asarray(is_filled & (features.by_tile["ray_spread_all"] < _EVEN_SPREAD))


def doubt_of(own: Reflectivity, features: Features, *, with_rhohv: float, without_rhohv: float) -> FloatArray:
    """Return for each cell the log odds against precipitation up to which it is kept."""
    has_rhohv = "rhohv_9" in features.by_tile and own.cells.at_cells(np.isfinite(features.by_tile["rhohv_9"]))
    share = ((own.dbz - _DOUBT_DBZ[0]) / (_DOUBT_DBZ[1] - _DOUBT_DBZ[0])).clip(-_MOST_BURDEN, 1)
    return np.asarray(np.where(has_rhohv, share * with_rhohv, np.maximum(share, 0) * without_rhohv))


@cache
def fitted_classifier() -> Classifier:
    """Return the classifier that comes with qcstage."""
    return Classifier.of(json.loads(files(__package__).joinpath("weights.json").read_text(encoding="utf-8")))
