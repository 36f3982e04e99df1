"""KDP, and a phase without its backscatter part, from a first estimate of a sweep's loss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.rain import Climate
from qcstage.science.attenuation.relations import rain_relations
from qcstage.science.echo_limits import HAIL_DBZ
from qcstage.science.gates import Gates
from qcstage.science.phase.kdp import ShapedPhase, shape_phase
from qcstage.steps.attenuation.loss import Loss
from qcstage.volume.analysis import AnalysedSweep
from qcstage.volume.correction import SweepCorrection

# A weather gate with a lower Z, or with none, counts as this.
# Judgement: so weak an echo implies no phase and no loss.
WEAKEST_DBZ = np.float32(-30)

# Z and ZDR are averaged over this length before they shape KDP.
# Judgement: it lowers the noise of short gates, and is far shorter than a core.
_SMOOTHING_KM = 0.25


@dataclass(frozen=True, eq=False)
class RainGates:
    """A sweep's weather below the freezing level, with what the steps before have added to Z and ZDR."""

    chosen: BoolArray
    """Among the echo gates."""
    gates: Gates
    dbz: FloatArray
    zdr_db: FloatArray
    """NaN in the melting layer."""

    @classmethod
    def of(cls, before: SweepCorrection) -> "RainGates":
        analysed = before.analysed
        chosen = analysed.weather & analysed.liquid
        dbz = np.fmax(before.best_estimate("dbz", chosen), WEAKEST_DBZ)
        zdr_db = np.where(analysed.below_melting_layer[chosen], before.best_estimate("zdr", chosen), np.float32(np.nan))
        return cls(chosen, analysed.echo.gates(chosen), dbz, zdr_db)


def kdp_deg_km(before: SweepCorrection, loss: Loss | None, band: str | None) -> FloatArray:
    """One-way, at the echo gates. It is NaN outside the weather, and in a sweep without a phase."""
    if loss and loss.kdp_deg_km is not None:
        return loss.kdp_deg_km
    shaped = None
    if loss and before.analysed.knots is not None:
        rain = RainGates.of(before)
        losses_db = loss.pia_db[rain.chosen], loss.pida_db[rain.chosen]
        shaped = shaped_phase(before.analysed, rain, losses_db, band, Climate())
    return kdp_at_echo(before.analysed, shaped)


def kdp_at_echo(analysed: AnalysedSweep, shaped: ShapedPhase | None) -> FloatArray:
    kdp = np.full(analysed.weather.size, np.nan, np.float32)
    if analysed.knots is not None:
        kdp[analysed.weather] = shaped.kdp_deg_km() if shaped else 0
    return kdp


def shaped_phase(
    analysed: AnalysedSweep, rain: RainGates, losses_db: Sequence[FloatArray], band: str | None, climate: Climate
) -> ShapedPhase | None:
    """By Z and ZDR as corrected for a PIA and a PIDA at the rain gates. None if the sweep has no phase to fit."""
    if analysed.knots is None or not analysed.knots.ray.size:
        return None
    gates, liquid, spacing_km = (
        analysed.echo.gates(analysed.weather),
        analysed.liquid[analysed.weather],
        analysed.sweep.spacing_km,
    )
    implied, bump_deg = np.zeros((2, gates.size), np.float32)
    if rain.gates.size:
        # In another band, C band's relations still give the rain's shape, and the fit finds the factor.
        relations = rain_relations(band) or rain_relations("C")
        assert relations
        dbz, zdr_db = rain.dbz + losses_db[0], rain.zdr_db + (losses_db[1] - np.float32(climate.zdr_offset_db))
        expected_db = climate.expected_zdr_db(relations, dbz)
        zdr_db = np.where(np.isfinite(zdr_db), zdr_db, expected_db)
        dbz, zdr_db = (
            rain.gates.running_mean(moment, max(1, round(_SMOOTHING_KM / spacing_km))) for moment in (dbz, zdr_db)
        )
        implied[liquid] = relations.kdp_deg_km(
            np.minimum(dbz, HAIL_DBZ), relations.credible_zdr_db(dbz, zdr_db, expected_db)
        )
        bump_deg[liquid] = relations.backscatter_deg(zdr_db) if rain_relations(band) else 0
    return shape_phase(gates, implied, bump_deg, liquid, analysed.knots, spacing_km=spacing_km)
