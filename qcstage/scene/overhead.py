"""Rain on the radar itself."""

import numpy as np

from qcstage.scene.scene import Scene

NO_ECHO_DBZ = -32.0
_RAIN_RHOHV = 0.8
_LOWEST_SWEEPS = 4


def overhead_dbz(scene: Scene) -> float | None:
    """The median Z near the site, in which clutter and empty gates count as none. None if no gate is near."""
    levels_dbz = []
    for sweep in sorted(scene.volume.sweeps, key=lambda each: each.median_elevation_deg)[:_LOWEST_SWEEPS]:
        n_near = int(np.searchsorted(sweep.range_m, 1000 * scene.profile.environment.overhead_km, side="right"))
        if n_near and "dbz" in scene.fields.names:
            echo = scene.echo(sweep)
            gates = echo.gates()
            near = gates.gate < n_near
            dbz = np.fmax(echo.get("dbz")[near], NO_ECHO_DBZ)[~(echo.get("rhohv")[near] < _RAIN_RHOHV)]
            # Processors blank the first gates, which says nothing of the rain.
            count = sweep.shape[0] * max(np.unique(gates.gate[near]).size, 1)
            levels_dbz.append(np.median(np.append(dbz, np.full(count - dbz.size, NO_ECHO_DBZ))))
    return round(float(np.median(levels_dbz)), 2) if levels_dbz else None


def is_wet(scene: Scene) -> bool:
    return (overhead_dbz(scene) or NO_ECHO_DBZ) >= scene.profile.environment.wet_dbz
