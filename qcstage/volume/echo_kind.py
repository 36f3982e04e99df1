"""What each gate's echo is: weather, or one of the things that `censor` can remove."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.science.arrays import BoolArray, IntArray
from qcstage.science.gates import Gates
from qcstage.science.geometry import nearest_ray
from qcstage.science.precipitation import (
    MIXED,
    MODERATE_DBZ,
    NOISY,
    PURE,
    SPARSE,
    Moments,
    Patches,
    clear_air_dbz,
    polarimetric_precipitation,
    precipitation_by_z,
    purity_of,
    spike_rays,
)
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.correction import SweepCorrection, no_corrections
from qcstage.volume.echo import Flag, shifted
from qcstage.volume.model import twin_of
from qcstage.volume.residuals import zdr_residual

# Data: the model-labelled regions of validation/labelled_regions.py were in view (benchmarks/censor.py).
# A weak gate that is not weather counts as noise below this ρhv or this SNR.
_NOISE_RHOHV, _NOISE_SNR_DB = 0.3, 0.0
# Behind this much phase, a core may have made rain weak and impure.
_BEHIND_CORE_DEG = 20.0


class EchoKind(IntEnum):
    WEATHER = 0
    CLUTTER = 1
    """Every other true echo: the ground, the sea, insects, birds and clear air."""
    NOISE = 2
    SUN = 3
    INTERFERENCE = 4


@dataclass(frozen=True, eq=False)
class _Verdict:
    kinds: IntArray
    """At the echo gates."""
    near_weather: BoolArray
    """By ray and cell."""
    gates_a_cell: int


def echo_kinds(analysis: Analysis, corrections: Sequence[SweepCorrection]) -> list[IntArray]:
    """For each sweep, the ``EchoKind`` of its echo gates, by Z and ZDR as they are corrected so far."""
    sweeps, polarimetric = analysis.sweeps, [is_polarimetric(analysed) for analysed in analysis.sweeps]
    judges = [analysed.sweep if own else None for analysed, own in zip(sweeps, polarimetric, strict=True)]
    twins = [
        None if own else twin_of(analysed.sweep, judges) for analysed, own in zip(sweeps, polarimetric, strict=True)
    ]
    offset_db = _zdr_left_db(analysis, corrections)

    def own_verdict(number: int) -> _Verdict | None:
        return None if twins[number] is not None else _judged(analysis, corrections[number].plus(zdr_db=-offset_db))

    verdicts = in_threads(own_verdict, range(len(sweeps)))

    def kinds_of(number: int) -> IntArray:
        if verdict := verdicts[number]:
            return verdict.kinds
        twin = twins[number] or 0
        return _borrowed(sweeps[number], sweeps[twin], verdicts[twin])

    return in_threads(kinds_of, range(len(sweeps)))


def kinds_of_sweep(analysis: Analysis, analysed: AnalysedSweep) -> IntArray:
    """Of one sweep, before any step but the offsets that were known."""
    known = analysis.prior.offsets
    zdr_db = -_zdr_left_db(analysis, [each.plus(dbz_db=-known.z_db) for each in no_corrections(analysis)])
    return _judged(analysis, SweepCorrection(analysed, analysed.echo.flags, -known.z_db, zdr_db)).kinds


def _zdr_left_db(analysis: Analysis, corrections: Sequence[SweepCorrection]) -> float:
    """An uncalibrated radar's rain must not pass for insects."""
    return left.value_db if (left := zdr_residual(analysis, corrections)) else 0.0


def is_polarimetric(analysed: AnalysedSweep) -> bool:
    return "rhohv" in analysed.echo.values


def _judged(analysis: Analysis, correction: SweepCorrection) -> _Verdict:
    analysed = correction.analysed
    sweep, echo = analysed.sweep, analysed.echo
    patches = Patches(echo.gates(), sweep.spacing_km, sweep.ray_step_deg, sweep.is_full_circle)
    if not echo.index.size:
        return _Verdict(np.zeros(0, np.int8), np.zeros((sweep.shape[0], 1), bool), patches.gates_a_cell)
    dbz, emitted = shifted(echo.get("dbz"), correction.dbz_db), echo.flags != 0
    if is_polarimetric(analysed):
        zdr_db = echo.get("zdr") + correction.zdr_db
        purity = purity_of(echo.get("rhohv"), zdr_db)
        sheltered = ~analysed.liquid | (
            analysed.delta_phidp_deg is not None and analysed.delta_phidp_deg > _BEHIND_CORE_DEG
        )
        moments = Moments(dbz, zdr_db, purity, analysed.weather, sheltered)
        inside, near = polarimetric_precipitation(patches, moments, analysis.radar.band)
        # At the edge, a gate must speak for itself.
        weather = patches.at_gates(inside) | patches.at_gates(near) & (~(purity < NOISY) | (dbz > MODERATE_DBZ))
        weather &= sheltered | (purity > MIXED) | ~(dbz < clear_air_dbz(analysis.radar.band))
        weather &= ~emitted | (purity > PURE) & (dbz > MODERATE_DBZ)
    else:
        velocity = analysis.fields.undecoded(sweep, "velocity")
        near = precipitation_by_z(patches, dbz, velocity.at(patches.gates.index) if velocity else echo.get("velocity"))
        weather = patches.at_gates(near) & ~emitted
    noise = (
        patches.at_gates(patches.fill < SPARSE) | (echo.get("rhohv") < _NOISE_RHOHV) | (echo.get("snr") < _NOISE_SNR_DB)
    )
    kinds = _kinds(weather, noise & ~(dbz > MODERATE_DBZ), echo.flags)
    if (spikes := spike_rays(patches.gates, ~weather, sweep.spacing_km, sweep.ray_step_deg)).any():
        kinds[patches.gates.per_gate(spikes) & ~weather & ~emitted] = EchoKind.INTERFERENCE
    return _Verdict(kinds, near, patches.gates_a_cell)


def _kinds(weather: BoolArray, noise: BoolArray, flags: IntArray) -> IntArray:
    kinds = noise.view(np.int8) + np.int8(EchoKind.CLUTTER)
    if flags.any():
        kinds[Flag.SUN.set_in(flags)], kinds[Flag.INTERFERENCE.set_in(flags)] = EchoKind.SUN, EchoKind.INTERFERENCE
    return np.asarray(kinds * ~weather)


def _borrowed(analysed: AnalysedSweep, twin: AnalysedSweep, verdict: _Verdict | None) -> IntArray:
    """The verdict of the twin's gate at the same place. Where that is empty, its patch decides."""
    assert verdict
    sweep, gates = analysed.sweep, analysed.echo.gates()
    ray = gates.per_gate(nearest_ray(twin.sweep.azimuth_deg, sweep.azimuth_deg)[0])
    gate = twin.sweep.nearest_gate(sweep.range_m)[gates.gate]
    kinds = Gates(twin.sweep.shape, twin.echo.index).scatter(verdict.kinds, -1)[ray, gate]
    near = np.pad(verdict.near_weather, ((0, 0), (0, 1)))[
        ray, np.minimum(gate // verdict.gates_a_cell, verdict.near_weather.shape[1])
    ]
    # The sun has moved on, and a radio link comes and goes, between the two turns.
    weather = np.where((kinds < 0) | (kinds >= EchoKind.SUN), near, kinds == EchoKind.WEATHER) & (
        analysed.echo.flags == 0
    )
    return _kinds(weather, kinds != EchoKind.CLUTTER, analysed.echo.flags)
