"""What every method gives for a sweep, and the loss of a split cut that has no phase of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import nearest_ray
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.model import twin_of

# A ray borrows the loss of its twin's nearest ray within one step between rays, or within this angle if that is more.
# Judgement: rays that lie within half of a usual beam cross the same rain.
_LEAST_TWIN_REACH_DEG = 0.5


@dataclass(frozen=True, eq=False)
class Loss:
    """Two-way, at a sweep's echo gates."""

    delta_phidp_deg: FloatArray
    pia_db: FloatArray
    pida_db: FloatArray
    stderr_db: tuple[FloatArray, FloatArray] | None = None
    """Of the two losses, where the method gives them and they are wanted."""
    kdp_deg_km: FloatArray | None = None
    """Where the method has fitted the phase anyway, and KDP is wanted."""


def no_loss(analysed: AnalysedSweep) -> Loss | None:
    if analysed.delta_phidp_deg is None:
        return None
    none = np.zeros_like(analysed.delta_phidp_deg)
    return Loss(analysed.delta_phidp_deg, none, none)


def measured_rays(analysed: AnalysedSweep) -> BoolArray:
    """For each ray, whether its loss rests on a phase."""
    return np.asarray(analysed.echo.gates(analysed.weather).counts > 0)


def borrowed_loss(
    analysed: AnalysedSweep, sweeps: Sequence[AnalysedSweep], losses: Sequence[Loss | None]
) -> tuple[Loss, BoolArray]:
    """The twin's loss at this sweep's gates, and ``measured_rays`` for it. Without a twin, the loss is zero."""
    sweep, gates = analysed.sweep, analysed.echo.gates()
    place = twin_of(sweep, [other.sweep if loss else None for other, loss in zip(sweeps, losses, strict=True)])
    if place is None or not (loss := losses[place]) or not gates.size:
        none = np.zeros(gates.size, np.float32)
        return Loss(none, none, none), np.zeros(sweep.shape[0], bool)
    twin = sweeps[place]
    ray, off_deg = nearest_ray(twin.sweep.azimuth_deg, sweep.azimuth_deg)
    near = off_deg <= max(twin.sweep.ray_step_deg, _LEAST_TWIN_REACH_DEG)
    gate = twin.sweep.nearest_gate(sweep.range_m)
    entries = twin.echo.gates().latest(gates.per_gate(ray), gate[gates.gate]) * gates.per_gate(near)

    def borrowed(values: FloatArray) -> FloatArray:
        return np.append(np.float32(0), values).take(entries)

    stderr_db = loss.stderr_db and (borrowed(loss.stderr_db[0]), borrowed(loss.stderr_db[1]))
    own = Loss(borrowed(loss.delta_phidp_deg), borrowed(loss.pia_db), borrowed(loss.pida_db), stderr_db)
    return own, near & measured_rays(twin)[ray]
