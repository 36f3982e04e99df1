"""KDP for a volume whose attenuation is not corrected."""

from collections.abc import Sequence

from qcstage.common.threads import in_threads
from qcstage.science.attenuation.relations import rain_relations
from qcstage.steps.attenuation.adaptive import adaptive_losses
from qcstage.steps.attenuation.kdp import kdp_deg_km
from qcstage.steps.attenuation.loss import no_loss
from qcstage.volume.analysis import Analysis
from qcstage.volume.correction import SweepCorrection


def with_kdp(analysis: Analysis, sweeps: Sequence[SweepCorrection]) -> list[SweepCorrection]:
    """Raises ``NoEvidenceError`` without a phase.

    Z gives KDP its shape, so the loss is still worked out where the band is known, although it is not applied. KDP is
    then the same as under `[attenuation]` with its defaults.
    """
    analysis.require_phase()
    band = analysis.radar.band
    if rain_relations(band):
        losses = adaptive_losses(analysis, sweeps, with_kdp=True).losses
    else:
        losses = [no_loss(sweep) for sweep in analysis.sweeps]
    return in_threads(
        lambda pair: pair[0].with_diagnostics(kdp=kdp_deg_km(*pair, band)), zip(sweeps, losses, strict=True)
    )
