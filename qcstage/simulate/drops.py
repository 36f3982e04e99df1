"""What rain and melting hail do to a radar's wave, from T-matrix scattering of their size spectra.

The simulator has spectra of its own, which follow gamma distributions. Measured minutes can take their place.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import special

from qcstage.science.arrays import FloatArray, IntArray

# Judgement: each dB of rain has a choice of drop sizes, from enough spectra of nearly that Z.
_LEVELS_DBZ = np.arange(0.0, 61)
_RANKS = 101
_NEARBY_DB, _NEARBY_AT_LEAST = 1.5, 25
_GAMMA_SPECTRA = 4000

# Standard: the lapse rate of the standard atmosphere.
_LAPSE_C_PER_M = 0.0065

# Judgement: rain is seldom warmer.
_WARMEST_C = 30.0


@dataclass(frozen=True, eq=False)
class Scattering:
    """Of some spectra, or at some places. KDP and the two attenuations are one-way."""

    zh_dbz: FloatArray
    zdr_db: FloatArray
    kdp_deg_km: FloatArray
    ah_db_km: FloatArray
    adp_db_km: FloatArray
    delta_deg: FloatArray
    rhohv: FloatArray

    def scaled(self, rows: IntArray, dbz: FloatArray) -> "Scattering":
        """These spectra, each with as many particles as give this Z."""
        more = 10 ** ((dbz - self.zh_dbz[rows]) / 10)
        summed = (more * values[rows] for values in (self.kdp_deg_km, self.ah_db_km, self.adp_db_km))
        return Scattering(dbz, self.zdr_db[rows], *summed, self.delta_deg[rows], self.rhohv[rows])  # type: ignore[call-arg]

    def rows_of(self, dbz: FloatArray, size_rank: FloatArray) -> IntArray:
        """Of the spectra with about this Z, rank 0 takes the one with the smallest drops and rank 1 the largest."""
        level = np.clip(np.rint(dbz), 0, _LEVELS_DBZ[-1]).astype(np.intp)
        return np.asarray(self._by_level_and_rank[level, np.rint(size_rank * (_RANKS - 1)).astype(np.intp)])

    def rain(self, dbz: FloatArray, size_rank: FloatArray) -> "Scattering":
        return self.scaled(self.rows_of(dbz, size_rank), dbz)

    @cached_property
    def _by_level_and_rank(self) -> IntArray:
        table = []
        for level_dbz in _LEVELS_DBZ:
            off_db = np.abs(self.zh_dbz - level_dbz)
            nearby = np.flatnonzero(off_db <= max(_NEARBY_DB, np.sort(off_db)[_NEARBY_AT_LEAST]))
            ordered = nearby[np.argsort(self.zdr_db[nearby])]
            table.append(ordered[np.linspace(0, ordered.size - 1, _RANKS).round().astype(int)])
        return np.array(table)


@dataclass(frozen=True)
class Drops:
    """Where a storm's rain comes from."""

    shapes: Literal["thurai", "brandes"] = "thurai"
    """Those of Thurai et al. 2007 with 7° of canting, or of Brandes et al. 2002 with 10°."""
    celsius: Literal[10, 20] | None = None
    """Without it, the rain is warmer the farther it is below the freezing level."""
    minutes: Path | None = None
    """A CSV table of measured minutes, with the columns of ``Scattering`` and band, shapes, temp_c and minute."""
    part: Literal["fit", "score"] = "score"
    """Of the measured minutes. Each half hour belongs to one part, so that the two share no shower."""

    def spectra(self, wavelength_cm: float) -> Scattering:
        """At 10 °C, unless the drops have a temperature of their own."""
        return _spectra(replace(self, celsius=self.celsius or 10), _nearest_band(wavelength_cm))

    def rain(self, wavelength_cm: float, dbz: FloatArray, size_rank: FloatArray, depth_m: FloatArray) -> Scattering:
        """``depth_m`` is how far each place lies below the freezing level."""
        rows = (spectra := self.spectra(wavelength_cm)).rows_of(dbz, size_rank)
        cold = spectra.scaled(rows, dbz)
        if self.celsius:
            return cold
        warm = replace(self, celsius=20).spectra(wavelength_cm).scaled(rows, dbz)
        warmth = np.clip(_LAPSE_C_PER_M * depth_m, 0, _WARMEST_C) / 10 - 1
        # The water's absorption falls by the same share with each degree.
        ah, adp = (
            cold_db_km * (np.maximum(other, 1e-12) / np.maximum(cold_db_km, 1e-12)).clip(0.5, 2) ** warmth
            for cold_db_km, other in ((cold.ah_db_km, warm.ah_db_km), (cold.adp_db_km, warm.adp_db_km))
        )
        zdr_db, kdp, delta_deg = (
            getattr(cold, name) + warmth * (getattr(warm, name) - getattr(cold, name))
            for name in ("zdr_db", "kdp_deg_km", "delta_deg")
        )
        return Scattering(dbz, zdr_db, kdp, ah, adp, delta_deg, cold.rhohv)


def _nearest_band(wavelength_cm: float) -> str:
    return "S" if wavelength_cm > 8 else "C" if wavelength_cm > 4.2 else "X"


@cache
def _table(path: Path) -> Any:
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="ascii")


def _rows(path: Path, band: str, shapes: str, celsius: int) -> Any:
    table = _table(path)
    return table[(table["band"] == band) & (table["shapes"] == shapes) & (table["temp_c"] == celsius)]


def _summed(band: str, shapes: str, celsius: int, counts: Callable[[FloatArray], FloatArray]) -> Scattering:
    """``counts`` gives the particles of each diameter in a cubic metre, with a row for each spectrum."""
    rows = _rows(Path(__file__).with_name("scattering.csv"), band, shapes, celsius)
    number = counts(rows["diameter_mm"])
    zh, zv, real, imaginary, kdp, ah, av = (number @ rows[name] for name in rows.dtype.names[4:])
    delta_deg, rhohv = np.degrees(np.arctan2(imaginary, real)), np.hypot(real, imaginary) / np.sqrt(zh * zv)
    return Scattering(10 * np.log10(zh), 10 * np.log10(zh / zv), kdp, ah, ah - av, delta_deg, np.minimum(rhohv, 1))


def _gamma_counts(diameter_mm: FloatArray) -> FloatArray:
    """Normalized gamma spectra (Testud et al. 2001). Those of large drops hold fewer."""
    random, shape = np.random.default_rng(0), (_GAMMA_SPECTRA, 1)
    mean_mm, mu = np.exp(random.uniform(np.log(0.5), np.log(3.2), shape)), random.uniform(1, 8, shape)
    concentration = 10 ** random.normal(3.85 - 0.08 * mean_mm, 0.35)
    norm = 6 / 4**4 * (4 + mu) ** (mu + 4) / special.gamma(mu + 4)
    size = diameter_mm / mean_mm
    return np.asarray(0.2 * concentration * norm * size**mu * np.exp(-(4 + mu) * size) * (size < 2.6))


@cache
def _spectra(drops: Drops, band: str) -> Scattering:
    if drops.minutes is None:
        return _summed(band, drops.shapes, drops.celsius or 10, _gamma_counts)
    rows = _rows(drops.minutes, band, drops.shapes, drops.celsius or 10)
    rows = rows[rows["minute"] // 30 % 2 == (drops.part == "score")]
    return Scattering(*(rows[field.name] for field in fields(Scattering)))


@cache
def _hail(band: str) -> Scattering:
    return _summed(band, "hail", 0, lambda diameter_mm: np.exp(-0.35 * diameter_mm)[None])


def melting_hail(dbz: FloatArray, wavelength_cm: float) -> Scattering:
    """An exponential spectrum of wet stones from 8 to 30 mm."""
    return _hail(_nearest_band(wavelength_cm)).scaled(np.zeros(dbz.shape, np.intp), dbz)
