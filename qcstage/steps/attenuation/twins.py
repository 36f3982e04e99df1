"""The loss of a sweep without a phase. A Doppler cut has none, but its twin at the same angle saw the same rain."""

from collections.abc import Sequence

import numpy as np

from qcstage.science.arrays import BoolArray
from qcstage.science.geometry import nearest_ray
from qcstage.steps.attenuation.loss import Loss
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.model import Sweep

_TWIN_ELEVATION_DEG = 0.15
_TWIN_TIME_S = 300.0


def measured_rays(found: AnalysedSweep) -> BoolArray:
    """For each ray, whether its loss rests on a phase."""
    return np.asarray(found.echo.gates(found.weather).counts > 0)


def borrowed_loss(
    found: AnalysedSweep, sweeps: Sequence[AnalysedSweep], losses: Sequence[Loss | None]
) -> tuple[Loss, BoolArray]:
    """The twin's loss at this sweep's gates, and ``measured_rays`` for it. Without a twin, the loss is zero."""
    sweep, gates = found.sweep, found.echo.gates()
    twins = [(each, loss) for each, loss in zip(sweeps, losses, strict=True) if loss and _are_twins(each.sweep, sweep)]
    if not (twins and gates.size):
        none = np.zeros(gates.size, np.float32)
        return Loss(none, none, none), np.zeros(sweep.shape[0], bool)
    twin, loss = min(twins, key=lambda each: (abs(each[0].sweep.start_s - sweep.start_s), each[0].sweep.start_s))
    ray, off_deg = nearest_ray(twin.sweep.azimuth_deg, sweep.azimuth_deg)
    near = off_deg <= max(twin.sweep.ray_step_deg, 0.5)
    gate = np.searchsorted(twin.sweep.range_m, sweep.range_m + 500 * twin.sweep.spacing_km).clip(1) - 1
    entries = twin.echo.gates().latest(gates.per_gate(ray), gate[gates.gate]) * gates.per_gate(near)
    delta_phidp_deg, pia_db, pida_db = (
        np.append(np.float32(0), each).take(entries) for each in (loss.delta_phidp_deg, loss.pia_db, loss.pida_db)
    )
    return Loss(delta_phidp_deg, pia_db, pida_db), near & measured_rays(twin)[ray]


def _are_twins(one: Sweep, other: Sweep) -> bool:
    return (
        abs(one.median_elevation_deg - other.median_elevation_deg) < _TWIN_ELEVATION_DEG
        and abs(one.start_s - other.start_s) < _TWIN_TIME_S
        and not (one.is_rhi or other.is_rhi)
    )
