"""KDP, and a phase without its backscatter part, from a first estimate of a sweep's loss."""

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.attenuation.climate import Climate
from qcstage.science.attenuation.relations import rain_relations
from qcstage.science.phase.kdp import ShapedPhase, shape_phase
from qcstage.steps.attenuation.loss import Added, Loss
from qcstage.volume.analysis import AnalysedSweep

_HAIL_DBZ = 55.0


def kdp_deg_km(found: AnalysedSweep, loss: Loss | None, added: Added, band: str | None, climate: Climate) -> FloatArray:
    """One-way, at the echo gates. It is NaN outside the weather, and in a sweep without a phase."""
    kdp = np.full(found.weather.size, np.nan, np.float32)
    if loss and found.knots is not None:
        shaped = _shaped(found, loss, added, band, climate)
        kdp[found.weather] = shaped.kdp_deg_km() if shaped else 0
    return kdp


def sharp_phase(found: AnalysedSweep, loss: Loss, added: Added, band: str | None, climate: Climate) -> FloatArray:
    """The propagation phase at the echo gates."""
    shaped = _shaped(found, loss, added, band, climate)
    return found.echo.gates().carry(found.weather, shaped.delta_phidp_deg()) if shaped else loss.delta_phidp_deg


def _shaped(found: AnalysedSweep, loss: Loss, added: Added, band: str | None, climate: Climate) -> ShapedPhase | None:
    """By Z and ZDR as corrected by ``loss``."""
    sweep, echo, weather, relations = found.sweep, found.echo, found.weather, rain_relations(band)
    if found.knots is None or not found.knots.ray.size:
        return None
    # In another band, C band's relations still give the rain's shape, and the fit finds the factor.
    gates, shaped_as = echo.gates(weather), relations or rain_relations("C")
    assert shaped_as
    dbz = (np.fmax(echo.get("dbz") + loss.pia_db, np.float32(-30)) + added.dbz_db)[weather]
    zdr_db = (echo.get("zdr") + loss.pida_db + (added.zdr_db - climate.zdr_offset_db))[weather]
    expected_db = climate.expected_zdr_db(shaped_as, dbz)
    zdr_db = np.where(np.isfinite(zdr_db) & found.below_melting_layer[weather], zdr_db, expected_db)
    half_width = max(1, round(0.25 / sweep.spacing_km))
    dbz, zdr_db = (gates.running_mean(each, half_width) for each in (dbz, zdr_db))
    # Hail is bright and round, but adds little phase.
    implied = shaped_as.kdp_deg_km(
        np.minimum(dbz, _HAIL_DBZ), np.maximum(zdr_db, expected_db - 2 * shaped_as.zdr_spread_db(dbz))
    )
    bump_deg = relations.backscatter_deg(zdr_db) if relations else np.zeros_like(zdr_db)
    return shape_phase(gates, implied, bump_deg, found.liquid[weather], found.knots, spacing_km=sweep.spacing_km)
