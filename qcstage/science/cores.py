"""Which gates lie near a convective core."""

import numpy as np

from qcstage.science.arrays import BoolArray, ring_sum, window_sum
from qcstage.science.gates import Gates

# The surroundings of a core.
# Judgement: a core sorts the drops by size for about 5 km around it.
_CORE_CELL_KM, _CORE_REACH_CELLS = 2.0, 2
_CORE_REACH_DEG, _MOST_CORE_REACH_RAYS = 3.0, 20


def near_core(gates: Gates, core: BoolArray, *, spacing_km: float, ray_step_deg: float, circular: bool) -> BoolArray:
    """Return for each gate whether a core lies within about 5 km along its ray, or on a ray within 3°.

    Args:
        gates: The echo gates of a sweep.
        core: Which of them belong to a core.
        spacing_km: The length of a gate.
        ray_step_deg: The angle between neighbouring rays.
        circular: Whether the last ray lies beside the first.
    """
    cell = gates.gate // max(round(_CORE_CELL_KM / spacing_km), 1)
    grid = np.zeros((gates.shape[0], int(cell.max(initial=0)) + 1), np.int16)
    grid[gates.ray[core], cell[core]] = 1
    reach = min(round(_CORE_REACH_DEG / max(ray_step_deg, 0.01)), _MOST_CORE_REACH_RAYS)
    grid = ring_sum(grid, reach) if circular and reach else window_sum(grid, reach)
    return np.asarray(window_sum(grid.T, _CORE_REACH_CELLS).T[gates.ray, cell] > 0)
