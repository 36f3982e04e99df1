"""Rain on the radar itself."""

from collections.abc import Sequence

import numpy as np

from qcstage.profile import Profile
from qcstage.science.echo_limits import LOWEST_RAIN_RHOHV
from qcstage.volume.echo import Echo
from qcstage.volume.facts import Facts

# A gate without rain counts as this Z.
# Judgement: it is the lowest value that many radars store, and far below any rain.
NO_ECHO_DBZ = -32.0

# Judgement: the lowest sweeps see the rain that reaches the ground, and their median withstands one with clutter.
_LOWEST_SWEEPS = 4

# Rain in the ring around the site counts if this percentile of its gates reaches this Z.
# Judgement: patchy or lighter rain around the site may not be falling on it, and would hardly wet the radome.
_ALL_ROUND_PERCENTILE, _RING_RAIN_DBZ = 30, 25.0


def is_wet(overhead_dbz: float | None, profile: Profile) -> bool:
    """Whether the radome counts as wet under this rain."""
    return overhead_dbz is not None and overhead_dbz >= profile.environment.wet_dbz


def rain_overhead_dbz(facts: Facts, echoes: Sequence[Echo], near_km: float) -> float | None:
    """The Z of the rain at the site, in which clutter and empty gates count as none. None if no gate is near.

    It is the median within ``near_km``. Many radars suppress Z that near, so rain that lies all round in the ring out
    to twice that range counts too.
    """
    names = facts.fields.names
    # In an unfiltered Z without ρhv, the ground looks like rain.
    if "dbz" not in names or (names["dbz"] == names.get("dbz_unfiltered") and "rhohv" not in names):
        return None
    levels_dbz, pairs = [], zip(facts.volume.sweeps, echoes, strict=True)
    for sweep, echo in sorted(pairs, key=lambda pair: (pair[0].median_elevation_deg, pair[0].start_s))[:_LOWEST_SWEEPS]:
        n_near, n_ring = np.searchsorted(sweep.range_m, [1000 * near_km, 2000 * near_km], side="right").tolist()
        rain_dbz = [_percentile_dbz(echo, 0, n_near, 50)] if n_near else []
        if n_ring > n_near:
            ring_dbz = _percentile_dbz(echo, n_near, n_ring, _ALL_ROUND_PERCENTILE)
            rain_dbz += [ring_dbz] if ring_dbz >= _RING_RAIN_DBZ or not n_near else []
        levels_dbz += [max(rain_dbz)] if rain_dbz else []
    return round(float(np.median(levels_dbz)), 2) if levels_dbz else None


def _percentile_dbz(echo: Echo, first_gate: int, end_gate: int, percentile: float) -> float:
    gates = echo.gates()
    near = np.flatnonzero(gates.nearer_than(np.asarray(end_gate)) & ~gates.nearer_than(np.asarray(first_gate)))
    dbz = np.fmax(echo.get("dbz")[near], NO_ECHO_DBZ)[
        ~(echo.get("rhohv")[near] < LOWEST_RAIN_RHOHV) & (echo.flags[near] == 0)
    ]
    # Processors blank the first gates, which says nothing of the rain.
    count = echo.shape[0] * max(np.unique(echo.index[near] % echo.shape[1]).size, 1)
    return float(np.percentile(np.append(dbz, np.full(count - dbz.size, NO_ECHO_DBZ)), percentile))
