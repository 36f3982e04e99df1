"""The methods that have one α and one β for each ray: `linear`, `zphi` and `self_consistent`."""

import numpy as np

from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.zphi import fit_alpha, fit_beta, zphi_phidp_deg
from qcstage.science.gates import Gates
from qcstage.steps.attenuation.kdp import WEAKEST_DBZ
from qcstage.steps.attenuation.loss import Loss
from qcstage.steps.attenuation.settings import attenuation_table, fit_limits
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.facts import RadarFacts


class FixedRatios:
    def __init__(self, profile: Profile, radar: RadarFacts, method: str, alpha: float, beta: float) -> None:
        self.table, self.method, self.alpha, self.beta = attenuation_table(profile), method, alpha, beta
        self._limits = fit_limits(profile, radar) if method == "self_consistent" else None

    def loss(self, before: SweepCorrection) -> Loss | None:
        """None for a sweep without a phase."""
        analysed = before.analysed
        if (delta_phidp_deg := analysed.delta_phidp_deg) is None:
            return None
        if self.method == "linear" or not delta_phidp_deg.any():
            return Loss(delta_phidp_deg, self.alpha * delta_phidp_deg, self.beta * delta_phidp_deg)
        gates = analysed.echo.gates()
        # Rays whose phase never rises have nothing to share out.
        rain = analysed.weather & analysed.liquid & gates.per_gate(gates.last(delta_phidp_deg) > 0)
        dbz = np.fmax(before.best_estimate("dbz", rain), WEAKEST_DBZ)
        pia_db, pida_db = self._zphi_db(before, gates.subset(rain), rain, dbz, delta_phidp_deg[rain])
        return Loss(delta_phidp_deg, gates.carry(rain, pia_db), gates.carry(rain, pida_db))

    def _zphi_db(
        self, before: SweepCorrection, gates: Gates, rain: BoolArray, dbz: FloatArray, delta_phidp_deg: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        sweep, table = before.analysed.sweep, self.table
        alpha, beta = np.full(sweep.shape[0], self.alpha), np.full(sweep.shape[0], self.beta)
        if self._limits:
            alpha = fit_alpha(
                gates,
                dbz,
                delta_phidp_deg,
                spacing_km=sweep.spacing_km,
                b=table.zphi_exponent,
                default_db_per_deg=self.alpha,
                limits_db_per_deg=self._limits[0],
                min_rise_deg=table.min_fit_rise_deg,
                circular=sweep.is_full_circle,
            )
        rebuilt_deg = zphi_phidp_deg(
            gates, dbz, delta_phidp_deg, alpha, spacing_km=sweep.spacing_km, b=table.zphi_exponent
        )
        pia_db = gates.per_gate(alpha.astype(np.float32)) * rebuilt_deg
        if self._limits:
            beta = fit_beta(
                gates,
                dbz + pia_db,
                before.best_estimate("zdr", rain),
                rebuilt_deg,
                default_db_per_deg=self.beta,
                limits_db_per_deg=self._limits[1],
                min_rise_deg=table.min_fit_rise_deg,
                circular=sweep.is_full_circle,
            )
        return pia_db, gates.per_gate(beta.astype(np.float32)) * rebuilt_deg
