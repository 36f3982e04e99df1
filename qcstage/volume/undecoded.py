"""A sweep of a field as it is stored. Most gates are empty, so only those that are asked for are decoded."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.volume.packing import Packing


@dataclass(frozen=True, eq=False)
class StoredGates:
    stored: IntArray
    packing: Packing

    def maybe_valid(self) -> BoolArray:
        present = ~np.isnan(self.stored) if self.stored.dtype.kind == "f" else np.ones(self.stored.shape, bool)
        for code in self.packing.codes:
            present &= self.stored != code
        return present

    def at(self, index: IntArray) -> FloatArray:
        return self.packing.decode(self.stored.reshape(-1).take(index))


@dataclass(frozen=True, eq=False)
class ShuffledGates:
    """HDF5's shuffle keeps the first bytes of a chunk's values together, then the second, and so on."""

    planes: IntArray
    """By chunk, byte and value."""
    skipped: int
    """Values of the first chunk that belong to the sweep before."""
    shape: tuple[int, int]
    dtype: np.dtype[np.generic]
    packing: Packing

    def maybe_valid(self) -> BoolArray:
        if not self.packing.codes:
            return np.ones(self.shape, bool)
        fill = np.array(self.packing.codes[:1], self.dtype).view(np.uint8)
        differs = self.planes[:, 0] != fill[0]
        for byte in range(1, fill.size):
            differs |= self.planes[:, byte] != fill[byte]
        return np.asarray(differs.reshape(-1)[self.skipped :][: self.shape[0] * self.shape[1]].reshape(self.shape))

    def at(self, index: IntArray) -> FloatArray:
        _, n_bytes, n_values = self.planes.shape
        place = index + self.skipped
        place += place // n_values * ((n_bytes - 1) * n_values)
        stored, flat = np.empty((index.size, n_bytes), np.uint8), self.planes.reshape(-1)
        for byte in range(n_bytes):
            stored[:, byte] = flat[byte * n_values :].take(place)
        return self.packing.decode(stored.view(self.dtype)[:, 0])
