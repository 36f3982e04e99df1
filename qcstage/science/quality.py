"""How well a gate stands for the precipitation near the ground, from 0 to 1.

The index is a product of factors, one for each cause of doubt.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray

# A beam this high above the antenna, or this wide, has half the quality.
# Judgement: aloft, Z falls by several dB a km, and a shower is a few km wide.
_HALF_QUALITY_M = 6000.0

# Judgement: the bright band and the snow above it are both several dB off the rain below.
_MELTING_QUALITY = 0.6

# Judgement: such an error is nearly a factor of two in the rain rate. Echo that is not weather is of little use.
_HALF_QUALITY_DB, _NOT_WEATHER_QUALITY = 4.0, 0.1

# An empty gate has half the quality of an echo if the beam's top lies this high above the antenna, or at this range.
# Judgement: a higher beam passes over snow and shallow showers. Far out, refraction and hills hide them too.
_OVERSHOOTING_M, _OVERSHOOTING_RANGE_M = 4000.0, 160_000.0

# An empty gate loses its quality as the weakest rain that could be seen there crosses this range.
# Judgement: it misleads only if it could hide more than drizzle, and says nothing if it could hide steady rain.
_FAINT_DBZ, _STEADY_RAIN_DBZ = 10.0, 25.0

# Judgement: the loss is known only up to the last echo, and the rain that hides behind it may take as much again.
_HIDDEN_LOSS_FACTOR = 2

# Design: a gate that was measured has at least this, so that 0 is left for those that say nothing.
LEAST_QUALITY = 0.008

# Standard: a logistic curve with this slope lies within 0.01 of the normal distribution.
_LOGISTIC_SLOPE = 1.702

# Standard: the two-way pattern of a Gaussian beam has this standard deviation, in one-way widths at half power.
_BEAM_SIGMA = 0.3

# A filter has emptied a gate if the unfiltered Z stands this far above the noise, and above this Z.
# Judgement: the noise of a single gate varies by less, and a weaker echo holds less than 0.1 mm of rain an hour.
_ABOVE_NOISE_DB, _LIGHTEST_RAIN_DBZ = 5.0, 7.0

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


def chance_below(depth_m: FloatArray, sigma_m: FloatArray | float) -> FloatArray:
    """Return the chance that a normal error of ``sigma_m`` leaves a point below a level that lies ``depth_m`` above."""
    return np.asarray((1 + np.tanh(_LOGISTIC_SLOPE / 2 * depth_m / sigma_m)) / 2)


@dataclass(frozen=True)
class Melting:
    """The melting layer, by its heights above the antenna."""

    bottom_m: float
    top_m: float
    stderr_m: float


def quality_of_beam(height_m: FloatArray, width_m: FloatArray, layer: Melting) -> FloatArray:
    """Return (1 − 0.4 m) / (1 + (h² + w²) / (6 km)²), where m is the beam's share above the layer's bottom.

    The share counts less as the layer sinks past the antenna, since snow aloft stands for snow at the ground.

    Args:
        height_m: The height h of the beam's axis above the antenna.
        width_m: The beam's width w at half power.
        layer: Its error spreads the share over more heights.
    """
    share = 1 - chance_below(layer.bottom_m - height_m, np.hypot(_BEAM_SIGMA * width_m, max(layer.stderr_m, 1)))
    share *= min(max(layer.top_m / max(layer.top_m - layer.bottom_m, 1), 0), 1)
    far = (np.maximum(height_m, 0) ** 2 + width_m**2) / _HALF_QUALITY_M**2
    return np.asarray((1 - (1 - _MELTING_QUALITY) * share) / (1 + far), np.float32)


def quality_of_correction(variance_db2: FloatArray) -> FloatArray:
    """Return 1 / (1 + (σ / 4 dB)⁴), from the variance σ² of the correction of Z."""
    return np.asarray(_HALF_QUALITY_DB**4 / (_HALF_QUALITY_DB**4 + variance_db2**2), np.float32)


def quality_of_echo(is_weather: BoolArray) -> FloatArray:
    """Return the factor of a gate with an echo: 1 for precipitation, and a tenth for any other."""
    return np.where(is_weather, np.float32(1), np.float32(_NOT_WEATHER_QUALITY))


def quality_of_overshooting(top_m: FloatArray, range_m: FloatArray) -> FloatArray:
    """Return 1 / (1 + (t / 4 km)⁶ + (r / 160 km)⁴), a factor of an empty gate, for the rain that the beam may miss.

    Args:
        top_m: The height t of the beam's top above the antenna.
        range_m: The range r.
    """
    missing = (np.maximum(top_m, 0) / _OVERSHOOTING_M) ** 6 + (range_m / _OVERSHOOTING_RANGE_M) ** 4
    return np.asarray(1 / (1 + missing), np.float32)


def quality_of_empty_gate(loss_db: FloatArray, weakest_dbz: FloatArray) -> FloatArray:
    """Return the other factor of an empty gate. It falls from 1 to 0 as Zmin + 2 L goes from 10 to 25 dBZ.

    Args:
        loss_db: The two-way loss L in rain, behind obstacles and in the radome.
        weakest_dbz: The weakest true Z that the radar would report on a clear path, Zmin.
    """
    margin_db = (_STEADY_RAIN_DBZ - weakest_dbz).astype(np.float32) - _HIDDEN_LOSS_FACTOR * loss_db
    return np.asarray((margin_db / (_STEADY_RAIN_DBZ - _FAINT_DBZ)).clip(0, 1), np.float32)


def least_emptied_dbz(unfiltered_dbz: FloatArray, range_m: FloatArray, weakest_dbz: FloatArray) -> FloatArray:
    """Return the unfiltered Z at each range above which a gate without Z was emptied by a filter.

    Some radars leave the noise in their unfiltered Z. It then fills most of the gates, so its level is their median.

    Args:
        unfiltered_dbz: A sample of rays. It is −∞ where it has no value, and NaN where the filtered Z has one.
        range_m: Of each gate of a ray.
        weakest_dbz: The weakest Z that the radar reports at each range.
    """
    range_db = 20 * np.log10(np.maximum(range_m, 1) / 1000)
    at_1_km_dbz = (unfiltered_dbz - range_db)[~np.isnan(unfiltered_dbz)]
    noise_dbz = range_db + (np.percentile(at_1_km_dbz, 50, method="lower") if at_1_km_dbz.size else -np.inf)
    return np.asarray(np.maximum(np.maximum(noise_dbz, weakest_dbz) + _ABOVE_NOISE_DB, _LIGHTEST_RAIN_DBZ))
