"""How rain's ratios depend on the size of its drops, for which ZDR stands.

The tables come from T-matrix scattering of measured drop spectra, as means over two drop shapes, at 10 and 20 °C.
``benchmarks/fit_rain_relations.py`` derives them.
"""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from qcstage.science.arrays import FloatArray, to_linear

# Judgement: with this many steps, the nearest entry is as good as an interpolation.
_LOOK_UP_STEPS = 8192

# Fit: benchmarks/fit_rain_relations.py makes the tables at 10 and 20 °C, and states them for the middle.
_MIDDLE_C = 15.0

# Judgement: the tables are trusted for 5 °C beyond the two temperatures that they were made at.
_REACH_C = 10.0

# Judgement: rain seldom lies more than this many spreads below its expected ZDR, but hail does.
_CREDIBLE_SPREADS = 2

_BY_DBZ = ("dbz", "typical_zdr_db", "zdr_spread_db")


@dataclass(frozen=True, eq=False)
class RainRelations:
    """For one band. Every function takes values that are calibrated and corrected for attenuation."""

    table: dict[str, FloatArray]

    @cached_property
    def _fine(self) -> dict[str, tuple[float, float, FloatArray]]:
        """Each column's ends on its axis, and its values at even steps between them, so that no search is needed."""
        fine = {}
        for name, column in self.table.items():
            axis = self.table["dbz" if name in _BY_DBZ else "zdr_db"]
            even = np.interp(np.linspace(axis[0], axis[-1], _LOOK_UP_STEPS + 1), axis, column)
            fine[name] = float(axis[0]), float(axis[-1]), np.append(even, np.nan).astype(np.float32)
        return fine

    def _look_up(self, name: str, values: FloatArray) -> FloatArray:
        """Beyond the table's ends, the end value holds. NaN takes the extra last entry, and stays NaN."""
        low, high, column = self._fine[name]
        place = np.clip((values - low) * (_LOOK_UP_STEPS / (high - low)) + 0.5, 0, _LOOK_UP_STEPS)
        return np.asarray(column.take(np.fmin(place, _LOOK_UP_STEPS + 1).astype(np.intp)))

    def _ratio(self, name: str, zdr_db: FloatArray, celsius: FloatArray) -> FloatArray:
        warmer_c = np.clip(celsius - _MIDDLE_C, -_REACH_C, _REACH_C)
        growth = np.exp(self._look_up(f"{name}_growth_per_c", zdr_db) * warmer_c)
        return np.asarray(self._look_up(f"{name}_db_per_deg", zdr_db) * growth)

    def alpha_db_per_deg(self, zdr_db: FloatArray, celsius: FloatArray) -> FloatArray:
        """Return the loss of Z for each degree of propagation phase."""
        return self._ratio("alpha", zdr_db, celsius)

    def beta_db_per_deg(self, zdr_db: FloatArray, celsius: FloatArray) -> FloatArray:
        """Return the loss of ZDR for each degree of propagation phase."""
        return self._ratio("beta", zdr_db, celsius)

    def backscatter_deg(self, zdr_db: FloatArray) -> FloatArray:
        """Return δ, by which the measured phase exceeds the propagation phase."""
        return self._look_up("backscatter_deg", zdr_db)

    def kdp_deg_km(self, dbz: FloatArray, zdr_db: FloatArray) -> FloatArray:
        """Return the one-way KDP that Z and ZDR imply."""
        return to_linear(dbz + self._look_up("kdp_per_z_db", zdr_db))

    def typical_zdr_db(self, dbz: FloatArray) -> FloatArray:
        """Return the mean ZDR of rain of this Z."""
        return self._look_up("typical_zdr_db", dbz)

    def credible_zdr_db(self, dbz: FloatArray, zdr_db: FloatArray, expected_db: FloatArray | None = None) -> FloatArray:
        """Return ZDR, but no less than two spreads below what is expected. Hail is bright and round, but adds no phase.

        Where ZDR is missing, the expected one stands for it. By default, that is the typical one.
        """
        expected_db = self.typical_zdr_db(dbz) if expected_db is None else expected_db
        return np.where(
            np.isnan(zdr_db), expected_db, np.maximum(zdr_db, expected_db - _CREDIBLE_SPREADS * self.zdr_spread_db(dbz))
        )

    def zdr_spread_db(self, dbz: FloatArray) -> FloatArray:
        """Return the standard deviation of ZDR among rain of this Z."""
        return self._look_up("zdr_spread_db", dbz)


@cache
def rain_relations(band: str | None) -> RainRelations | None:
    """Return the relations of S, C or X band, and None for any other."""
    tables = json.loads(Path(__file__).with_name("rain_relations.json").read_bytes())
    return RainRelations({name: np.array(column) for name, column in tables[band].items()}) if band in tables else None
