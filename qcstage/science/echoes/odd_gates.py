"""Gates that are plainly no weather. They are set aside first, so that they don't spoil the texture around them."""

import numpy as np

from qcstage.science.arrays import BoolArray, IntArray
from qcstage.science.echoes.cells import SweepEcho, ratio
from qcstage.science.echoes.classes import EchoClass

# A speck stands this far above the gates before and behind it, and farther if they are longer than 1 km.
# Judgement: the steepest side of a storm rises by less, and even giant hail stays below the second limit.
_SPECK_DB, _BRIGHTEST_HAIL_DBZ = 20.0, 80.0

# The lowest Z of a sweep is a code for "no echo" if it is below this and fills this share of all gates.
# Judgement: a measured Z that low changes with the range.
_HIGHEST_CODE_DBZ, _CODE_SHARE = -5.0, 0.05

# A ring is the radar's own signal if it fills this share of the rays, spreads by less than this from ray to ray, and
# stands this far above the ranges that lie this far before and behind it. A steeper sweep sees thin layers as rings.
# Judgement: the Z of weather scatters by about 1 dB. S-Pol's test pulse has no spread, and Wüstebach's leak 0.3 dB.
_RING_FILL, _RING_SPREAD_DB, _RING_DB, _RING_KM, _STEEPEST_RING_DEG = 0.9, 0.5, 15.0, 3.0, 45.0

# Judgement: a ring's edges jitter by up to this distance. A gate there belongs to it if it is at most this much weaker.
_EDGE_KM, _EDGE_DB = 0.5, 10.0


def odd_gates(echo: SweepEcho) -> IntArray:
    """Return for each gate the class of a speck, a ring or a code for "no echo", and else ``NO_ECHO``."""
    dbz, gates = echo.moments["dbz"], echo.gates
    classes = np.zeros(dbz.size, np.int8)
    steps_db, limit_db = np.diff(dbz), _SPECK_DB * max(echo.geometry.spacing_km, 1)
    peaks = 1 + np.flatnonzero((steps_db[:-1] > limit_db) & (steps_db[1:] < -limit_db))
    peaks = peaks[gates.gate[peaks + 1] - gates.gate[peaks - 1] == 2]
    lowest_dbz = dbz.min(initial=np.inf)
    if lowest_dbz < _HIGHEST_CODE_DBZ and (is_code := dbz == lowest_dbz).sum() > _CODE_SHARE * dbz.size:
        classes[is_code] = EchoClass.NOISE
        peaks = peaks[~(is_code[peaks - 1] | is_code[peaks + 1])]
    classes[peaks[gates.ray[peaks + 1] == gates.ray[peaks - 1]]] = EchoClass.CLUTTER
    classes[dbz > _BRIGHTEST_HAIL_DBZ] = EchoClass.CLUTTER
    # Half a turn is enough, and a turn may run over its start.
    is_turn = not echo.geometry.is_rhi and gates.shape[0] * echo.geometry.ray_step_deg >= 180
    if is_turn and np.median(echo.geometry.elevation_deg) < _STEEPEST_RING_DEG:
        classes[_is_in_ring(echo)] = EchoClass.INTERFERENCE
    return classes


def _is_in_ring(echo: SweepEcho) -> BoolArray:
    """A test pulse, or a leak from the transmitter, has the same Z at the same range on every ray."""
    dbz, gate, (n_rays, n_gates) = echo.moments["dbz"], echo.gates.gate, echo.gates.shape
    count, total, square = (np.bincount(gate, weights, n_gates) for weights in (None, dbz, dbz**2))
    mean_dbz = np.where(2 * count > n_rays, ratio(total, count), -np.inf)
    is_even = (count > _RING_FILL * n_rays) & (ratio(square, count) - mean_dbz**2 < _RING_SPREAD_DB**2)
    reach, edge = (int(np.ceil(km / echo.geometry.spacing_km)) for km in (_RING_KM, _EDGE_KM))
    padded_dbz, least_dbz = np.pad(mean_dbz, reach, constant_values=-np.inf), np.full(n_gates, np.inf, np.float32)
    around_dbz = np.maximum(padded_dbz[:n_gates], padded_dbz[-n_gates:])
    for ring in np.flatnonzero(is_even & (mean_dbz > around_dbz + _RING_DB)):
        near = least_dbz[max(ring - edge, 0) : ring + edge + 1]
        np.minimum(near, mean_dbz[ring] - _EDGE_DB, out=near)
    return np.asarray(dbz > least_dbz.take(gate))
