"""What the record says of the correction, from the output's own fields.

One finding is a check against the volume: moderate rain has the same ZDR behind a core as in front of it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.errors import MismatchError
from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import middle_mean
from qcstage.steps.attenuation.settings import AttenuationTable
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.packing import output_packing

# The check of ZDR behind the cores.
# Judgement: rain of this Z and this ρhv has much the same ZDR everywhere. The limit on ρhv is a little below
# PURE_RAIN_RHOHV, since the signal behind a core is weak.
_MODERATE_RAIN_DBZ, _MODERATE_RAIN_RHOHV = (20.0, 32.0), 0.96
# Rain lies in front of the cores below the first phase, and behind them above the second. Each side needs these gates.
_FRONT_DEG, _BEHIND_DEG, _FEWEST_GATES = 5.0, 25.0, 200

# Judgement: drop sizes alone can make the first difference, and a change by the second is more than noise.
_USUAL_DB, _WORSE_DB = 0.4, 0.1
# A correction that does not make ZDR worse may leave this difference without a warning.
_LEFT_DB = 0.5

# The checks of the output against the record.
# Judgement: under any method and any allowed α, this much phase leaves a loss that the output can hold.
_SURE_RISE_DEG = 30.0
# A lower cap on the loss may leave nothing that the output can hold.
_LEAST_CAP_DB = 0.01
# Below this sum over all rays, the ratios would show only the steps in which the losses are stored.
_LEAST_TOTAL_DEG = 10.0

# Design: the record and the file round a loss by less than this, and the stored phase ends at the other.
_ROUNDING_DB, _MOST_STORED_DEG = 0.01, 1023.0


def moderate_rain_db(analysed: AnalysedSweep, fields: FieldsAtEcho) -> tuple[FloatArray, FloatArray]:
    """The ZDR of moderate rain in front of the cores, and behind. Each has a measured row and a corrected one."""
    if "zdr" not in fields or analysed.delta_phidp_deg is None:
        return np.zeros((2, 0), np.float32), np.zeros((2, 0), np.float32)
    dbz, zdr_db = fields["dbz"], fields["zdr"]
    is_rain = (dbz >= _MODERATE_RAIN_DBZ[0]) & (dbz <= _MODERATE_RAIN_DBZ[1]) & np.isfinite(zdr_db)
    rain = np.flatnonzero(
        is_rain
        & analysed.echo.at_least("rhohv", _MODERATE_RAIN_RHOHV)
        & analysed.weather
        & analysed.below_melting_layer
    )
    both_db, phase_deg = np.array([analysed.echo.get("zdr")[rain], zdr_db[rain]]), fields["phidp"][rain]
    return both_db.compress(phase_deg < _FRONT_DEG, axis=1), both_db.compress(phase_deg > _BEHIND_DEG, axis=1)


def zdr_behind_less_front_db(sweeps: Sequence[tuple[FloatArray, FloatArray]]) -> tuple[float, float] | None:
    """As measured and as corrected, from ``moderate_rain_db``. None if the volume has too little such rain."""
    front_db, behind_db = (np.concatenate(side_db, axis=1) for side_db in zip(*sweeps, strict=True))
    if min(front_db.shape[1], behind_db.shape[1]) < _FEWEST_GATES:
        return None
    before_db, after_db = (
        middle_mean(behind) - middle_mean(front) for front, behind in zip(front_db, behind_db, strict=True)
    )
    return before_db, after_db


def with_unexplained_zdr(sweeps: Sequence[SweepCorrection]) -> Sequence[SweepCorrection]:
    """A difference that is left behind the cores, and is large enough for a warning, is an error of ZDR there."""
    if "pia" not in sweeps[0].diagnostics:
        return sweeps
    sides_db = [
        moderate_rain_db(sweep.analysed, {name: sweep.values(name) for name in ("dbz", "zdr", "phidp")})
        for sweep in sweeps
    ]
    if not (differences_db := zdr_behind_less_front_db(sides_db)) or not warning_for(*differences_db):
        return sweeps
    return [
        sweep.uncertain_by(zdr_db=abs(differences_db[1]) * (sweep.values("phidp") / _BEHIND_DEG).clip(max=1))
        for sweep in sweeps
    ]


def warning_for(before_db: float, after_db: float) -> str | None:
    is_worse = abs(after_db) > abs(before_db) + _WORSE_DB
    if abs(after_db) <= (_USUAL_DB if is_worse else _LEFT_DB):
        return None
    cure = (
        "check the radar's ZDR behind rain"
        if before_db > _USUAL_DB
        else 'check attenuation.beta_db_per_deg, or use method = "adaptive"'
    )
    return (
        f"attenuation: the correction {'made ZDR worse' if is_worse else 'left ZDR biased'}: moderate rain behind "
        "the cores differs from that in front by "
        f"{after_db:+.2f} dB, and differed by {before_db:+.2f} dB as measured; {cure}"
    )


@dataclass(frozen=True, eq=False)
class SweepFigures:
    most_db: FloatArray
    """The largest PIA and PIDA."""
    totals: FloatArray
    """The phase, and the rain's PIA and PIDA, summed over the ends of the rays."""
    moderate_rain_db: tuple[FloatArray, FloatArray]


def figures_of(analysed: AnalysedSweep, fields: FieldsAtEcho, gas_db: FloatArray) -> SweepFigures:
    most_db = np.array([fields[name].max(initial=0) for name in ("pia", "pida")])
    ends, gates = (fields["phidp"], fields["pia"] - gas_db, fields["pida"]), analysed.echo.gates()
    totals = np.array([gates.last(values).sum(dtype=np.float64) for values in ends])
    # A sweep that borrows its loss would count the same rain twice.
    return SweepFigures(most_db, totals * (analysed.delta_phidp_deg is not None), moderate_rain_db(analysed, fields))


def require_effect(analysed: AnalysedSweep, fields: FieldsAtEcho, max_pia_db: float) -> None:
    rise_deg = 0.0 if analysed.delta_phidp_deg is None else float(analysed.delta_phidp_deg.max(initial=0))
    if rise_deg > _SURE_RISE_DEG and max_pia_db > _LEAST_CAP_DB and not fields["pia"].any():
        raise MismatchError(f"a sweep's phase rises by {rise_deg:.0f}°, but its qc_pia is zero")


def require_largest(findings: Mapping[str, float | None], fields: FieldsAtEcho) -> None:
    for name in ("pia", "pida"):
        recorded_db, held_db = findings[f"max_{name}_db"] or 0.0, fields[name].max(initial=0)
        if held_db > recorded_db + _ROUNDING_DB:
            raise MismatchError(f"qc_{name} reaches {held_db:.2f} dB, and the record says {recorded_db:.2f} dB")


def require_ratios(
    analysed: AnalysedSweep,
    fields: FieldsAtEcho,
    gas_db: FloatArray,
    ratios: Sequence[float],
    table: AttenuationTable,
    *,
    at_each_gate: bool,
) -> None:
    """The losses must be α and β times `qc_phidp`: at each gate, or else at the end of each ray."""
    # A sweep that borrows its loss may end in the middle of its twin's ray.
    if not at_each_gate and analysed.delta_phidp_deg is None:
        return
    gates, losses_db = analysed.echo.gates(), (fields["pia"] - gas_db, fields["pida"])
    for name, loss_db, ratio, cap_db in zip(
        "αβ", losses_db, ratios, (table.max_pia_db, table.max_pida_db), strict=True
    ):
        off_db = np.abs(loss_db - np.minimum(ratio * fields["phidp"], cap_db)) * (fields["phidp"] < _MOST_STORED_DEG)
        most_db = (off_db if at_each_gate else gates.last(off_db)).max(initial=0)
        if most_db > _ROUNDING_DB + ratio * output_packing("phidp").scale:
            raise MismatchError(f"the loss differs by up to {most_db:.2f} dB from the recorded {name} times qc_phidp")


def mean_ratios(figures: Sequence[SweepFigures]) -> FloatArray | None:
    """α and β as the losses at the ends of the rays, over the phase there. None if there is next to no phase."""
    totals = np.sum([sweep.totals for sweep in figures], axis=0)
    return totals[1:] / totals[0] if totals[0] >= _LEAST_TOTAL_DEG else None
