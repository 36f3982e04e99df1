"""The weakest Z that a radar reports, from the lower edge of its echoes."""

import numpy as np

from qcstage.science.arrays import FloatArray, run_starts
from qcstage.science.gates import Gates
from qcstage.science.sun.hits import range_term_db

# The rings of range: where the first begins, and by what factor each is farther than the one before.
# Judgement: nearer gates are desensitised or hold clutter, and the noise rises by 1.6 dB within a ring.
_NEAREST_KM, _RING_FACTOR = 5.0, 1.2

# A ring's floor is this percentile of the gates at the edge of an echo, if it has so many.
# Data: at Prötzel, a lower percentile, or one of all gates, follows the weather by several dB.
_FLOOR_PERCENTILE, _FEWEST_GATES = 5.0, 20

# Judgement: a sweep that is filled beyond this share may hold its noise. That shows in more rings than rain could.
_FILLED_SHARE, _NOISE_RINGS = 0.9, 7

# So many rings must have the lowest floor, within this much.
# Judgement: a fixed threshold on Z gives a floor that falls by 1.6 dB from ring to ring.
_AGREEING_RINGS, _AGREEMENT_DB = 3, 2.0


def weakest_at_100_km_dbz(gates: Gates, dbz: FloatArray, range_m: FloatArray, gas_db_per_km: float) -> float | None:
    """Return the weakest Z that the radar would report at 100 km, or None if the echoes do not show it.

    A threshold on the signal is the same Z − 20 log10 r − 2 a r at every range. So it shows as a floor of that
    quantity on which several rings of range agree. A fixed threshold on Z, which some processors add, is left out.
    The floor is taken at the edges of the echoes, or at all gates of a sweep that is filled with its noise.

    Args:
        gates: The gates of one sweep that have an echo.
        dbz: At those gates, as measured.
        range_m: Of each gate of a ray.
        gas_db_per_km: The one-way loss a that the signal processor has corrected.
    """
    # The lowest value is often a code for "no echo".
    is_echo = dbz > dbz.min(initial=np.inf)
    index, dbz, range_m = gates.index[is_echo], dbz[is_echo], range_m[gates.gate[is_echo]]
    range_km, gaps = np.maximum(range_m, 1) / 1000, np.diff(index, prepend=-1, append=-1) > 1
    at_100_km_dbz = dbz - range_term_db(range_km, gas_db_per_km) + range_term_db(np.array(100.0), gas_db_per_km)
    edge = gaps[1:] | gaps[:-1]
    floor_dbz = _floor_dbz(at_100_km_dbz[edge], range_km[edge], _AGREEING_RINGS)
    if floor_dbz is None and index.size > _FILLED_SHARE * gates.shape[0] * gates.shape[1]:
        return _floor_dbz(at_100_km_dbz, range_km, _NOISE_RINGS)
    return floor_dbz


def _floor_dbz(at_100_km_dbz: FloatArray, range_km: FloatArray, n_rings: int) -> float | None:
    far = range_km > _NEAREST_KM
    ring = (np.log(range_km[far] / _NEAREST_KM) / np.log(_RING_FACTOR)).astype(np.int8)
    order = np.argsort(ring, kind="stable")
    rings = np.split(at_100_km_dbz[far][order], run_starts(ring[order])[1:])
    floors_dbz = np.sort([np.percentile(own, _FLOOR_PERCENTILE) for own in rings if own.size >= _FEWEST_GATES])
    for first in range(min(2, floors_dbz.size - n_rings + 1)):
        agreeing_dbz = floors_dbz[first:][floors_dbz[first:] <= floors_dbz[first] + _AGREEMENT_DB]
        if agreeing_dbz.size >= n_rings:
            return float(np.median(agreeing_dbz))
    return None
