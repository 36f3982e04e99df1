"""Rain on the radar itself."""

from collections.abc import Callable, Sequence

import numpy as np

from qcstage.volume.echo import Echo
from qcstage.volume.model import Sweep

NO_ECHO_DBZ = -32.0
_RAIN_RHOHV = 0.8
_LOWEST_SWEEPS = 4


def median_near_dbz(sweeps: Sequence[Sweep], echo_of: Callable[[Sweep], Echo], near_km: float) -> float | None:
    """The median Z near the site, in which clutter and empty gates count as none. None if no gate is near."""
    levels_dbz = []
    for sweep in sorted(sweeps, key=lambda each: each.median_elevation_deg)[:_LOWEST_SWEEPS]:
        n_near = int(np.searchsorted(sweep.range_m, 1000 * near_km, side="right"))
        if n_near:
            echo = echo_of(sweep)
            gates = echo.gates()
            near = gates.gate < n_near
            dbz = np.fmax(echo.get("dbz")[near], NO_ECHO_DBZ)[~(echo.get("rhohv")[near] < _RAIN_RHOHV)]
            # Processors blank the first gates, which says nothing of the rain.
            count = sweep.shape[0] * max(np.unique(gates.gate[near]).size, 1)
            levels_dbz.append(np.median(np.append(dbz, np.full(count - dbz.size, NO_ECHO_DBZ))))
    return round(float(np.median(levels_dbz)), 2) if levels_dbz else None
