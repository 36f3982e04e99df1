"""Gates that are plainly no weather. They are set aside first, so that they don't spoil the texture around them."""

import numpy as np

from qcstage.science.arrays import IntArray
from qcstage.science.echoes.cells import SweepEcho
from qcstage.science.echoes.classes import EchoClass

# A speck stands this far above the gates before and behind it, and farther if they are longer than 1 km.
# Judgement: the steepest side of a storm rises by less, and even giant hail stays below the second limit.
_SPECK_DB, _BRIGHTEST_HAIL_DBZ = 20.0, 80.0

# The lowest Z of a sweep is a code for "no echo" if it is below this and fills this share of all gates.
# Judgement: a measured Z that low changes with the range.
_HIGHEST_CODE_DBZ, _CODE_SHARE = -5.0, 0.05


def odd_gates(echo: SweepEcho) -> IntArray:
    """Return for each gate the class of a speck or of a code for "no echo", and ``NO_ECHO`` for all other gates."""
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
    return classes
