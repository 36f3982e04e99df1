"""The method `adaptive` on a volume: all sweeps are solved together, and each then gets its own gates' losses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray, IntArray, cumsum_in_runs, run_lengths
from qcstage.science.attenuation.adaptive import PRIORS, BandPriors, Climate, Solution, solve
from qcstage.science.attenuation.relations import rain_relations
from qcstage.science.attenuation.stretches import Stretches, joined, make_stretches, shared_across_rays, stretch_starts
from qcstage.steps.attenuation.loss import Added, Loss
from qcstage.steps.attenuation.sharpening import sharp_phase
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.model import Sweep

_RAIN_RHOHV = 0.8
_RAIN_SNR_DB = 5.0
# Below this, backscatter phase and the shape of a core are worth less than the phase's noise.
_WORTH_SHARPENING_DB = 0.5
# What the volume's own fit of α cannot see: the relation's scatter, and the phase's zero.
_ALPHA_SCATTER, _PHASE_ERROR_DEG = 0.04, 3.0
_SHARED_DEG = 1.5
_SURE_DB = 0.8
_EVEN_DEG = 0.01


@dataclass(frozen=True, eq=False)
class AdaptiveLosses:
    losses: list[Loss | None]
    """In the order of the sweeps, and None for one without a phase."""
    climate: Climate
    largest_stderr_db: tuple[float, float]
    """The standard errors of the largest loss of Z, and of the largest loss of ZDR."""


def adaptive_losses(
    analysis: Analysis,
    added: Sequence[Added] | None = None,
    given: tuple[float | None, float | None] = (None, None),
    *,
    with_kdp: bool = False,
) -> AdaptiveLosses:
    """``given`` holds α and β. A ratio that is given stays fixed."""
    band, sweeps = analysis.radar.band or "", analysis.sweeps
    if (relations := rain_relations(band)) is None:
        raise NoEvidenceError(
            "the adaptive method needs S, C or X band; set radar.wavelength_cm, or another attenuation.method"
        )
    analysis.require_phase()
    earlier = added or [Added()] * len(sweeps)
    parts = in_threads(lambda number: _stretches(sweeps[number], earlier[number]), range(len(sweeps)))
    if not any(parts):
        return AdaptiveLosses([_no_loss(each) for each in sweeps], Climate(), (0.0, 0.0))
    stretches = joined([each for each in parts if each])
    solution = solve(stretches, relations, PRIORS[band], alpha_db_per_deg=given[0], beta_db_per_deg=given[1])
    usual = [
        relation(solution.losses.zdr_db) if fixed is None else np.full(stretches.first.size, fixed, np.float32)
        for relation, fixed in zip((relations.alpha_db_per_deg, relations.beta_db_per_deg), given, strict=True)
    ]
    bounds = np.cumsum([0, *(each.first.size if each else 0 for each in parts)])

    def of_sweep(number: int) -> Loss | None:
        found, rows = sweeps[number], slice(bounds[number], bounds[number + 1])
        if found.delta_phidp_deg is None or parts[number] is None:
            return _no_loss(found)
        rain, ratios = found.weather & found.liquid, [each[rows] for each in usual]
        gates, everywhere, phase_deg = (
            found.echo.gates(rain),
            found.echo.gates().carrier(rain),
            found.delta_phidp_deg[rain],
        )
        starts = stretch_starts(gates, phase_deg, found.sweep.spacing_km)
        sizes, phidp_deg = run_lengths(starts, gates.size), stretches.phidp_deg[rows]
        place = gates.ray[starts], gates.gate[starts + sizes // 2]
        totals_db = _shared_db(found.sweep, *place, solution, rows, phidp_deg, ratios)
        # The loss goes with the phase. Where there is next to none, as in hail, it is spread evenly over the stretch.
        weight = gates.steps(phase_deg).clip(0) + np.repeat((_EVEN_DEG / sizes).astype(np.float32), sizes)
        found_db = [
            gates.accumulate(weight * np.repeat((total / (phidp_deg + _EVEN_DEG)).astype(np.float32), sizes))
            for total in totals_db
        ]
        first = Loss(found.delta_phidp_deg, everywhere(found_db[0]), everywhere(found_db[1]))
        if band == "S" or found_db[0].max() < _WORTH_SHARPENING_DB:
            return first
        sharp = sharp_phase(found, first, earlier[number], band, solution.climate, with_kdp=with_kdp)
        # Backscatter phase moves a loss along the ray, and leaves its total as it is.
        moved_deg = sharp.delta_phidp_deg[rain] - phase_deg
        pia_db, pida_db = (
            everywhere(gates.never_falling(each + np.repeat(ratio, sizes) * moved_deg))
            for each, ratio in zip(found_db, ratios, strict=True)
        )
        return Loss(sharp.delta_phidp_deg, pia_db, pida_db, sharp.kdp_deg_km)

    losses = in_threads(of_sweep, range(len(sweeps)))
    return AdaptiveLosses(losses, solution.climate, _largest_stderr_db(stretches, solution, PRIORS[band]))


def _no_loss(found: AnalysedSweep) -> Loss | None:
    if found.delta_phidp_deg is None:
        return None
    none = np.zeros_like(found.delta_phidp_deg)
    return Loss(found.delta_phidp_deg, none, none)


def _stretches(found: AnalysedSweep, added: Added) -> Stretches | None:
    sweep, echo, rain = found.sweep, found.echo, found.weather & found.liquid
    if found.delta_phidp_deg is None or not rain.any():
        return None
    pure = found.below_melting_layer & echo.at_least("rhohv", _RAIN_RHOHV) & echo.at_least("snr", _RAIN_SNR_DB)
    gates = echo.gates(rain)
    # Drops look rounder from below, and the relations are for a view from the side.
    pure = pure[rain] & gates.per_gate(np.abs(90 - sweep.elevation_deg) > 75)
    return make_stretches(
        gates,
        found.delta_phidp_deg[rain],
        (np.fmax(echo.get("dbz"), np.float32(-30)) + added.dbz_db)[rain],
        np.where(pure, (echo.get("zdr") + added.zdr_db)[rain], np.float32(np.nan)),
        echo.get("rhohv")[rain],
        spacing_km=sweep.spacing_km,
    )


def _shared_db(
    sweep: Sweep,
    ray: IntArray,
    gate: IntArray,
    solution: Solution,
    rows: slice,
    phidp_deg: FloatArray,
    usual: Sequence[FloatArray],
) -> list[FloatArray]:
    """The PIA and PIDA that each stretch of a sweep adds."""
    own_db = solution.losses.pia_db[rows], solution.losses.pida_db[rows]
    # A ray without light rain behind its core has little to go on, so it takes its neighbours' ratios.
    doubt_db = np.zeros(sweep.shape[0])
    doubt_db[ray] = solution.losses.pida_stderr_db[rows]
    trust = 1 / (1 + (doubt_db[ray] / _SURE_DB) ** 2)
    shared_deg, *shared_db = shared_across_rays(
        trust[:, None] * np.column_stack([phidp_deg, *own_db]),
        ray,
        gate * sweep.spacing_km,
        sweep.shape[0],
        sigma_rays=min(_SHARED_DEG / max(sweep.ray_step_deg, 0.01), 4),
        circular=sweep.is_full_circle,
    ).T
    return [
        trust * own + (1 - trust) * phidp_deg * (shared + 0.01 * ratio) / (shared_deg + 0.01)
        for own, shared, ratio in zip(own_db, shared_db, usual, strict=True)
    ]


def _largest_stderr_db(stretches: Stretches, solution: Solution, priors: BandPriors) -> tuple[float, float]:
    losses = solution.losses
    pia_db, pida_db = (cumsum_in_runs(each, stretches.starts) for each in (losses.pia_db, losses.pida_db))
    share = math.hypot(solution.alpha_error, _ALPHA_SCATTER)
    ratios = np.array([losses.pia_db.sum(), losses.pida_db.sum()]) / max(stretches.phidp_deg.sum(), 1)
    by_phase_db = _PHASE_ERROR_DEG * ratios
    return (
        math.hypot(
            by_phase_db[0], share * pia_db.max(), priors.pia_per_excess * losses.pida_stderr_db[pia_db.argmax()]
        ),
        math.hypot(by_phase_db[1], losses.pida_stderr_db[pida_db.argmax()], _ALPHA_SCATTER * pida_db.max()),
    )
