"""How far a gate can be trusted, from 0 to 1."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray

# An empty gate loses its quality as the loss on its path, and the weakest rain that could be seen, cross these ranges.
# Judgement: a loss of 1 dB hides little, and an empty gate misleads only if it could hide more than drizzle.
CLEAR_PATH_DB, _LOSSY_PATH_DB = 1.0, 3.0
_FAINT_DBZ, _VISIBLE_RAIN_DBZ = 8.0, 18.0

# Judgement: an error of 3 dB is a factor of two in Z, and an echo that is not weather is of little use.
_HALF_QUALITY_DB, _NOT_WEATHER_QUALITY = 3.0, 0.1

# These percentiles of a sample show the radar's noise at 1 km and its fixed threshold.
# Judgement: the very lowest value may be a stray one.
_NOISE_PERCENTILE, _THRESHOLD_PERCENTILE = 0.5, 0.1
_FEWEST_SAMPLES = 100


@dataclass(frozen=True)
class Sensitivity:
    """The weakest echo that a radar reports. The defaults are the least that any weather radar sees."""

    at_1_km_dbz: float = -25.0
    threshold_dbz: float = 10.0
    """Some processors drop all Z below a fixed value."""

    @classmethod
    def of(cls, dbz: FloatArray, range_m: FloatArray) -> "Sensitivity":
        """Return what a sample of measured Z shows. NaN is no echo."""
        seen = np.isfinite(dbz)
        if np.count_nonzero(seen) <= _FEWEST_SAMPLES:
            return cls()
        at_1_km_dbz = dbz - 20 * np.log10(range_m / 1000, dtype=np.float32)
        return cls(
            float(np.percentile(at_1_km_dbz[seen], _NOISE_PERCENTILE)),
            float(np.percentile(dbz[seen], _THRESHOLD_PERCENTILE)),
        )

    @classmethod
    def best(cls, samples: Iterable["Sensitivity"]) -> "Sensitivity":
        """Return the best of several. One that seems worse only lacks weak echoes to show it."""
        samples = [cls(), *samples]
        return cls(min(sample.at_1_km_dbz for sample in samples), min(sample.threshold_dbz for sample in samples))

    def weakest_dbz(self, range_m: FloatArray) -> FloatArray:
        """Return the weakest Z that is reported at each range."""
        return np.asarray(
            np.maximum(self.at_1_km_dbz + 20 * np.log10(np.maximum(range_m, 1) / 1000), self.threshold_dbz)
        )


def quality_of_echo(is_weather: BoolArray, dbz_stderr_db: FloatArray) -> FloatArray:
    """Return 1 / (1 + (σ / 3 dB)²), and a tenth of that where the echo is not weather."""
    return np.asarray(
        np.where(is_weather, np.float32(1), np.float32(_NOT_WEATHER_QUALITY))
        / (1 + (dbz_stderr_db / _HALF_QUALITY_DB) ** 2)
    )


def quality_of_empty_gate(loss_db: FloatArray, weakest_dbz: FloatArray) -> FloatArray:
    """Return how sure it is that a gate without an echo holds no moderate rain.

    It is 1 − a b. Here a rises from 0 to 1 as the loss goes from 1 to 3 dB, and b as the weakest rain that could be
    seen through that loss goes from 8 to 18 dBZ. The loss is known only up to the last echo, and may have grown since.

    Args:
        loss_db: The two-way loss in rain, behind obstacles and in the radome.
        weakest_dbz: The weakest true Z that the radar would report on a clear path.
    """
    lossy = (loss_db - CLEAR_PATH_DB) / (_LOSSY_PATH_DB - CLEAR_PATH_DB)
    hidden = (weakest_dbz + loss_db - _FAINT_DBZ) / (_VISIBLE_RAIN_DBZ - _FAINT_DBZ)
    return np.asarray(1 - lossy.clip(0, 1) * hidden.clip(0, 1), np.float32)
