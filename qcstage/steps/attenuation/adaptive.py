"""The method `adaptive` on a volume: all sweeps are solved together, and each then gets its own gates' losses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray, IntArray, cumsum_in_runs, run_lengths
from qcstage.science.attenuation.adaptive import PRIORS, BandPriors, Solution, solve
from qcstage.science.attenuation.cells import Cells, cell_starts, joined, make_cells
from qcstage.science.attenuation.relations import rain_relations
from qcstage.science.bands import RAIN_RATIOS
from qcstage.science.echo_limits import LOWEST_RAIN_RHOHV
from qcstage.science.geometry import beam_height_m
from qcstage.steps.attenuation.kdp import RainGates, kdp_at_echo, shaped_phase
from qcstage.steps.attenuation.loss import Loss, no_loss
from qcstage.volume.analysis import Analysis
from qcstage.volume.correction import SweepCorrection, no_corrections

# The gates whose ZDR is used.
# Judgement: a weaker signal biases ZDR.
_LEAST_ZDR_SNR_DB = 5.0
# Drops look rounder from below, and the relations are for a view from the side.
_LEAST_ZENITH_ANGLE_DEG = 75

# Below this, backscatter phase and the shape of a core are worth less than the phase's noise. From twice this on,
# they count in full.
# Data: the moved storms of KLBB and KLOT were in view (benchmarks/moved_storms.py).
_WORTH_SHARPENING_DB = 0.4

# The errors that the volume's own fit of α cannot see: the relations' scatter, as shares, and the phase's zero.
# Data: the real errors of the moved storms of KLBB and KLOT (python -m benchmarks.moved_storms quality).
_ALPHA_SCATTER, _BETA_SCATTER, _PHASE_ERROR_DEG = 0.035, 0.07, 1.3

# Judgement: without ZDR, large drops go unseen, and at C band they take up to twice the usual loss.
_ALPHA_SCATTER_WITHOUT_ZDR = 0.25

# The share by which the loss in a hail core is uncertain.
# Judgement: hail has no fixed ratios, and we have no real storm with hail whose loss is known.
_HAIL_ERROR = 0.25

# The error of the loss in the melting layer, as a multiple of the loss that was applied in it.
# Judgement: the layer is corrected as rain, but takes 3 to 5 times as much (Bellon et al. 1997). Two errors cover that.
_MELTING_ERROR = 2.0
# A cell counts as melting in full below the first ρhv, and not at all above the second.
_MELTING_RHOHV = (0.92, 0.96)
# It does not count from this Z on, and counts in full this far below it.
_CONVECTIVE_DBZ, _CONVECTIVE_RAMP_DB = 50.0, 10


@dataclass(frozen=True, eq=False)
class _SweepRain:
    rain: RainGates
    sizes: IntArray
    """The number of gates in each cell."""
    cells: Cells


@dataclass(frozen=True, eq=False)
class AdaptiveLosses:
    losses: list[Loss | None]
    """In the order of the sweeps, and None for one without a phase."""
    largest_stderr_db: tuple[float, float]
    """The standard errors of the largest loss of Z, and of the largest loss of ZDR."""


def adaptive_losses(
    analysis: Analysis,
    before: Sequence[SweepCorrection] | None = None,
    given: tuple[float | None, float | None] = (None, None),
    *,
    with_errors: bool = False,
    with_kdp: bool = False,
) -> AdaptiveLosses:
    """``given`` holds α and β. A ratio that is given stays fixed."""
    band, sweeps = analysis.radar.band or "", analysis.sweeps
    if (relations := rain_relations(band)) is None:
        raise NoEvidenceError(
            "the adaptive method needs S, C or X band; set radar.wavelength_cm, or another attenuation.method"
        )
    analysis.require_phase()
    parts = in_threads(lambda sweep: _cells(analysis, sweep), before or no_corrections(analysis))
    if not any(parts):
        return AdaptiveLosses([no_loss(analysed) for analysed in sweeps], (0.0, 0.0))
    cells = joined([part.cells for part in parts if part])
    solution = solve(cells, relations, PRIORS[band], alpha_db_per_deg=given[0], beta_db_per_deg=given[1])
    bounds = np.cumsum([0, *(part.sizes.size if part else 0 for part in parts)])

    errors_db, largest_db = _stderr_db(analysis, cells, solution, PRIORS[band])

    def of_sweep(number: int) -> Loss | None:
        analysed, part, rows = sweeps[number], parts[number], slice(bounds[number], bounds[number + 1])
        if analysed.delta_phidp_deg is None or part is None:
            return no_loss(analysed)
        rain, sizes = part.rain, part.sizes
        ratios = [np.repeat(ratio[rows], sizes) for ratio in (solution.alpha_db_per_deg, solution.beta_db_per_deg)]

        def losses_db(phase_deg: FloatArray) -> list[FloatArray]:
            steps_deg = rain.gates.steps(phase_deg).clip(0)
            return [rain.gates.accumulate(steps_deg * ratio) for ratio in ratios]

        rain_db = losses_db(phase_deg := analysed.delta_phidp_deg[rain.chosen])
        share = np.float32(np.clip(rain_db[0].max() / _WORTH_SHARPENING_DB - 1, 0, 1) * (band != "S"))
        shaped = shaped_phase(analysed, rain, rain_db, band, solution.climate) if share or with_kdp else None
        if share and shaped:
            rain_db = losses_db(phase_deg := phase_deg + share * (shaped.delta_phidp_deg()[shaped.liquid] - phase_deg))
        carried = analysed.echo.gates().carrier(rain.chosen)
        own_db = [carried(np.repeat(error_db[rows], sizes)) for error_db in errors_db] if with_errors else None
        stderr_db = (own_db[0], own_db[1]) if own_db else None
        kdp = kdp_at_echo(analysed, shaped) if with_kdp else None
        return Loss(carried(phase_deg), carried(rain_db[0]), carried(rain_db[1]), stderr_db, kdp)

    losses = in_threads(of_sweep, range(len(sweeps)))
    return AdaptiveLosses(losses, largest_db)


def _cells(analysis: Analysis, before: SweepCorrection) -> _SweepRain | None:
    analysed = before.analysed
    if analysed.delta_phidp_deg is None or not (rain := RainGates.of(before)).gates.size:
        return None
    sweep, echo, gates = analysed.sweep, analysed.echo, rain.gates
    pure = echo.at_least("rhohv", LOWEST_RAIN_RHOHV) & echo.at_least("snr", _LEAST_ZDR_SNR_DB)
    pure = pure[rain.chosen] & gates.per_gate(np.abs(90 - sweep.elevation_deg) > _LEAST_ZENITH_ANGLE_DEG)
    starts, usual = cell_starts(gates, sweep.spacing_km), RAIN_RATIOS[analysis.radar.band or ""]
    sizes = run_lengths(starts, gates.size)
    ray, gate = gates.ray[starts], gates.gate[starts + sizes // 2]
    height_m = sweep.altitude_m[ray] + beam_height_m(sweep.range_m[gate], sweep.elevation_deg[ray])
    cells = make_cells(
        gates,
        starts,
        delta_phidp_deg=analysed.delta_phidp_deg[rain.chosen],
        dbz=rain.dbz,
        zdr_db=np.where(pure, rain.zdr_db, np.float32(np.nan)),
        rhohv=echo.get("rhohv")[rain.chosen],
        celsius=analysis.freezing.celsius_at(height_m),
        usual_ratios=(usual.alpha_db_per_deg, usual.beta_db_per_deg),
        spacing_km=sweep.spacing_km,
        ray_step_deg=sweep.ray_step_deg,
        is_circle=sweep.is_full_circle,
    )
    return _SweepRain(rain, sizes, cells)


def _stderr_db(
    analysis: Analysis, cells: Cells, solution: Solution, priors: BandPriors
) -> tuple[FloatArray, tuple[float, float]]:
    """Of the loss of Z and of ZDR up to the end of each cell, and of the largest of each."""
    steps_db = [ratio * cells.phidp_deg for ratio in (solution.alpha_db_per_deg, solution.beta_db_per_deg)]
    losses_db = [cumsum_in_runs(step_db, cells.starts) for step_db in steps_db]
    by_phase_db = _PHASE_ERROR_DEG * np.sum(steps_db, axis=1) / max(cells.phidp_deg.sum(), 1)
    # A convective core has no melting layer.
    melting = np.clip(analysis.freezing.celsius_at(np.array(analysis.layer_bottom_m)) - cells.celsius + 0.5, 0, 1)
    melting *= np.clip((_CONVECTIVE_DBZ - cells.dbz - losses_db[0]) / _CONVECTIVE_RAMP_DB, 0, 1)
    # Nor has rain that is as pure as rain below it.
    melting *= np.clip((_MELTING_RHOHV[1] - cells.rhohv) / np.diff(_MELTING_RHOHV)[0], 0, 1)
    scatter = _ALPHA_SCATTER if cells.pure.any() else _ALPHA_SCATTER_WITHOUT_ZDR
    shares, per_pida = (math.hypot(solution.alpha_error, scatter), _BETA_SCATTER), priors.errors_per_smoothed
    errors_db = np.sqrt(
        [
            by_phase_db[at] ** 2
            + (_MELTING_ERROR * cumsum_in_runs(steps_db[at] * melting, cells.starts)) ** 2
            + (_HAIL_ERROR * cumsum_in_runs(steps_db[at] * solution.hail, cells.starts)) ** 2
            + (shares[at] * losses_db[at]) ** 2
            + (per_pida[at] * solution.pida_stderr_db) ** 2
            for at in (0, 1)
        ],
        dtype=np.float32,
    )
    return errors_db, (float(errors_db[0, losses_db[0].argmax()]), float(errors_db[1, losses_db[1].argmax()]))
