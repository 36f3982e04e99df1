"""One range axis for sweeps that differ in gate count, spacing or first gate."""

from collections.abc import Sequence

import numpy as np

from qcstage.errors import FileError
from qcstage.io.limits import MAX_GATES_PER_FIELD, MAX_GATES_PER_RAY, MAX_GATES_PER_SWEEP
from qcstage.io.readers.scans import gate_centres_m
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import Sweep

_FINEST_DIVISION = 25
_TOLERANCE = 0.02
"""How far a gate's edge may move, in gates of the finest sweep."""


def common_axis_m(sweeps: Sequence[Sweep], label: str) -> FloatArray:
    """The coarsest axis on which every gate of every sweep is a whole number of gates."""
    longest_m = max((sweep.range_m for sweep in sweeps), key=len)
    if all(np.allclose(each.range_m, longest_m[: each.shape[1]], rtol=0, atol=1) for each in sweeps):
        return longest_m
    spacings_m = np.array([spacing_m(sweep) for sweep in sweeps])
    near_m = np.array([sweep.range_m[0] for sweep in sweeps]) - spacings_m / 2
    counts = np.array([sweep.shape[1] for sweep in sweeps])
    rays = [sweep.shape[0] for sweep in sweeps]
    most_gates = min(MAX_GATES_PER_RAY, MAX_GATES_PER_SWEEP // max(rays), MAX_GATES_PER_FIELD // sum(rays))
    for division in range(1, _FINEST_DIVISION + 1):
        step_m = spacings_m.min() / division
        lead_m = near_m - near_m.min()
        moved_m = np.abs(lead_m - step_m * np.rint(lead_m / step_m))
        moved_m += counts * np.abs(spacings_m - step_m * np.rint(spacings_m / step_m))
        n_gates = round((lead_m + counts * spacings_m).max() / step_m)
        if moved_m.max() <= _TOLERANCE * spacings_m.min() and n_gates <= most_gates:
            return gate_centres_m(near_m.min(), step_m, n_gates)
    kinds = {
        (near, spacing): f"sweep {number} has {spacing:g} m gates from {near:g} m"
        for number, (near, spacing) in reversed(list(enumerate(zip(near_m, spacings_m, strict=True))))
    }
    raise FileError(
        f"{label}: no one range axis holds these sweeps without loss: {', '.join(sorted(kinds.values()))}; "
        "split the file by sweep, and correct each part"
    )


def spacing_m(sweep: Sweep) -> float:
    return float(np.ptp(sweep.range_m)) / (sweep.shape[1] - 1) if sweep.shape[1] > 1 else 1000 * sweep.spacing_km
