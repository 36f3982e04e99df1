"""Which gates lie near a convective core. Size sorting and graupel there give ZDR values that no climate predicts."""

import numpy as np

from qcstage.science.arrays import BoolArray, ring_sum, window_sum
from qcstage.science.gates import Gates

_CELL_KM = 2.0
_REACH_CELLS, _REACH_DEG = 2, 3.0


def near_core(gates: Gates, core: BoolArray, *, spacing_km: float, ray_step_deg: float, circular: bool) -> BoolArray:
    """Return for each gate whether a core lies within about 5 km along its ray, or on a ray within 3°.

    Args:
        gates: The echo gates of a sweep.
        core: Which of them belong to a core.
        spacing_km: The length of a gate.
        ray_step_deg: The angle between neighbouring rays.
        circular: Whether the last ray lies beside the first.
    """
    cell = gates.gate // max(round(_CELL_KM / spacing_km), 1)
    grid = np.zeros((gates.shape[0], int(cell.max(initial=0)) + 1), np.int16)
    grid[gates.ray[core], cell[core]] = 1
    reach = min(round(_REACH_DEG / max(ray_step_deg, 0.01)), 20)
    grid = ring_sum(grid, reach) if circular and reach else window_sum(grid, reach)
    return np.asarray(window_sum(grid.T, _REACH_CELLS).T[gates.ray, cell] > 0)
