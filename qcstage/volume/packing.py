"""How a file stores a field's numbers. Most gates are empty, so only those that are asked for are decoded."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray

# Judgement: fill values that a file forgot to declare are this large, and no moment is.
_HUGE = 1e15


@dataclass(frozen=True)
class Packing:
    dtype: np.dtype[Any]
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    """Stored values that mean no data. The first is the one to write."""
    valid: tuple[float, float] = (-np.inf, np.inf)
    unsigned: bool = False
    undetect: float | None = None
    """The one of the missing values that means "measured, and no echo", where the format tells that from "no data"."""

    @classmethod
    def of(cls, dtype: np.dtype[Any], attributes: Mapping[str, Any], default_fill: float | None) -> "Packing":
        """From CF attributes."""
        numbers = {name: _numbers(value) for name, value in attributes.items()}
        missing = numbers.get("_FillValue") or ([] if default_fill is None else [default_fill])
        valid = numbers.get("valid_range", [])
        if len(valid) != 2:
            valid = [(numbers.get("valid_min") or [-np.inf])[0], (numbers.get("valid_max") or [np.inf])[0]]
        scale, offset = (numbers.get("scale_factor") or [1.0])[0], (numbers.get("add_offset") or [0.0])[0]
        if dtype.kind != "f" and not _limits_are_stored_values(dtype, attributes):
            valid = [-np.inf, np.inf]
        unsigned = str(attributes.get("_Unsigned", "")).lower() == "true" and dtype.kind == "i"
        undetect = numbers.get("_Undetect", [])[:1]
        missing = [*missing, *numbers.get("missing_value", []), *undetect]
        return cls(dtype, scale, offset, tuple(missing), (valid[0], valid[1]), unsigned, next(iter(undetect), None))

    def decode(self, stored: IntArray) -> FloatArray:
        """Float32, with NaN where there is no data."""
        if self.dtype.kind in "iu" and self.dtype.itemsize <= 2:
            # `take` would first copy the codes into integers of eight bytes.
            return np.asarray(self._table[stored.astype(self.dtype.newbyteorder("="), copy=False).view(self._code)])
        return self._decode(stored)

    def unmeasured(self, stored: IntArray) -> BoolArray | None:
        """Where the codes say "no data" and not "no echo". None if the format does not tell them apart."""
        if self.undetect is None:
            return None
        found = np.zeros(stored.shape, bool) if np.isnan(self.undetect) else stored != stored
        for code in self.codes:
            if code != self.undetect:
                found |= stored == code
        return np.asarray(found)

    def encode(self, values: FloatArray) -> IntArray:
        """For integer types. Never wraps, and never turns a value into the fill."""
        steps = self._steps(values)
        return np.asarray(np.fmax(steps, self.missing[0], out=steps).astype(self.dtype))

    def rounded(self, values: FloatArray) -> FloatArray:
        """The values as they come back after ``encode`` and ``decode``. Bits and floats are stored as they are."""
        return self._steps(values) * self.scale + self.offset if self.missing and self.dtype.kind != "f" else values

    def _steps(self, values: FloatArray) -> FloatArray:
        limits, steps = np.iinfo(self.dtype), values - self.offset
        steps *= 1 / self.scale
        return np.asarray(np.rint(steps, out=steps).clip(limits.min + 1, limits.max, out=steps))

    @cached_property
    def codes(self) -> tuple[Any, ...]:
        """Those of the missing values that the type can hold, in that type."""
        with np.errstate(all="ignore"):
            held = np.array(self.missing).astype(self.dtype)
        return tuple(
            code for code, wanted in zip(held, self.missing, strict=True) if self.dtype.kind == "f" or code == wanted
        )

    @property
    def _code(self) -> str:
        return f"u{self.dtype.itemsize}"

    @cached_property
    def _table(self) -> FloatArray:
        return self._decode(
            np.arange(1 << 8 * self.dtype.itemsize, dtype=self._code).view(self.dtype.newbyteorder("="))
        )

    def _decode(self, stored: IntArray) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore"):
            number = stored.astype(self._code) if self.unsigned else stored
            low, high = (self._as_stored(limit) for limit in self.valid)
            present = (number >= max(low, -_HUGE)) & (number <= min(high, _HUGE))
            for code in self.codes:
                present &= stored != code
            if (self.scale, self.offset) != (1, 0):
                number = number * self.scale + self.offset
            return np.where(present, number.astype(np.float32, copy=False), np.float32(np.nan))

    def _as_stored(self, limit: float) -> float:
        return limit + (1 << 8 * self.dtype.itemsize) if self.unsigned and -np.inf < limit < 0 else limit


# Design: each field is stored in 16 bits, in steps far below its noise.
DECIBELS = Packing(np.dtype(np.int16), 1 / 128, missing=(-32768,))
"""How we store dB. Steps that are powers of two unpack exactly. These span ±256 dB, and err by 0.004 dB at most."""
_OTHER_PACKINGS = {
    "phidp": Packing(np.dtype(np.int16), 1 / 32, missing=(-32768,)),
    "kdp": Packing(np.dtype(np.int16), 1 / 256, missing=(-32768,)),
    # ODIM holds these steps in 8 bits, and still has two codes to spare.
    "quality": Packing(np.dtype(np.int16), 1 / 250, missing=(-32768,)),
}


def output_packing(quantity: str) -> Packing:
    """How we store a corrected moment or a diagnostic."""
    return _OTHER_PACKINGS.get(quantity, DECIBELS)


def _numbers(value: Any) -> list[float]:
    array = np.atleast_1d(value)
    return array.astype(float).tolist() if array.dtype.kind in "iuf" else []


def _limits_are_stored_values(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> bool:
    """CF gives a packed field's valid range in stored values. Many writers give it unpacked."""
    limits = [np.asarray(attributes[name]) for name in ("valid_min", "valid_max", "valid_range") if name in attributes]
    return all(limit.dtype.kind in "iu" for limit in limits)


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
