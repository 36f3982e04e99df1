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

from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.echoes.cells import Cells
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.features import Features, Reflectivity

# Design: a feature counts up to this many standard deviations, so that a strange radar can't push the odds far.
MOST_SIGMAS = 4.0

# A cell's log odds are mixed with those of its 3 km and 9 km patches. Those of one cell count up to this size there.
# Judgement: precipitation comes in patches, but a cell that is surely something else stays so inside rain.
_PATCH_SHARE, _SURE_LOG_ODDS = 0.3, 5.0

# Between these Z, an echo gains the benefit of the doubt.
# Judgement: a weaker echo holds no water to speak of, and is mostly clear air.
_DOUBT_DBZ = (-3.0, 5.0)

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
        outputs, tile_of = (
            [np.zeros((0, self.layers[-1][1].size), np.float32)],
            cells.at_cells(np.arange(cells.tiles.size)),
        )
        for first in range(0, chosen.size, _BLOCK_CELLS):
            block = chosen[first : first + _BLOCK_CELLS]
            tiles, place = np.unique(tile_of[block], return_inverse=True)
            values = self._weighted(features.by_cell, block)
            values += self._weighted(features.by_tile, tiles).take(place, axis=0)
            values += self.layers[0][1]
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
        return np.where(log_odds < -_SURE_LOG_ODDS, log_odds, mixed)

    def classes_of(self, own: Reflectivity, features: Features) -> IntArray:
        """Return the ``EchoClass`` of each cell."""
        doubt = self.doubt["with_rhohv" if "rhohv" in features.by_cell else "without_rhohv"]
        other = np.flatnonzero(self.log_odds(own, features) < -doubt * benefit_of_doubt(own.dbz))
        classes = np.full(own.dbz.size, EchoClass.PRECIPITATION, np.int8)
        classes[other] = np.take(self.classes, self.kinds.outputs(features, own.cells, other).argmax(axis=1))
        return classes


def benefit_of_doubt(dbz: FloatArray) -> FloatArray:
    """Return the share of the doubt that an echo of this Z gets, from 0 to 1."""
    return np.asarray(((dbz - _DOUBT_DBZ[0]) / (_DOUBT_DBZ[1] - _DOUBT_DBZ[0])).clip(0, 1))


@cache
def fitted_classifier() -> Classifier:
    """Return the classifier that comes with qcstage."""
    return Classifier.of(json.loads(files(__package__).joinpath("weights.json").read_text(encoding="utf-8")))
