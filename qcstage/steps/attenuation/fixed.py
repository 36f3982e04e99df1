"""The methods that have one α and one β for each ray: `linear`, `zphi` and `self_consistent`."""

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.zphi import fit_alpha, fit_beta, zphi_phidp_deg
from qcstage.science.gates import Gates
from qcstage.steps.attenuation.loss import Loss
from qcstage.steps.attenuation.settings import attenuation_table, fit_limits
from qcstage.volume.model import Sweep
from qcstage.volume.scene import Scene


class FixedRatios:
    def __init__(self, scene: Scene, method: str, alpha: float, beta: float) -> None:
        self.scene, self.table, self.method = scene, attenuation_table(scene.profile), method
        self.alpha, self.beta = alpha, beta
        self._limits = fit_limits(scene.profile, scene.radar) if method == "self_consistent" else None

    def __call__(self, sweep: Sweep, delta_phidp_deg: FloatArray) -> Loss:
        if self.method == "linear" or not delta_phidp_deg.any():
            return Loss(delta_phidp_deg, self.alpha * delta_phidp_deg, self.beta * delta_phidp_deg)
        gates = self.scene.echo(sweep).gates()
        # Rays whose phase never rises have nothing to share out.
        rain = self.scene.weather(sweep) & self.scene.liquid(sweep) & gates.per_gate(gates.last(delta_phidp_deg) > 0)
        pia_db, pida_db = self._zphi_db(sweep, gates.subset(rain), rain, delta_phidp_deg[rain])
        return Loss(delta_phidp_deg, gates.carry(rain, pia_db), gates.carry(rain, pida_db))

    def _zphi_db(
        self, sweep: Sweep, gates: Gates, rain: BoolArray, delta_phidp_deg: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        echo, table = self.scene.echo(sweep), self.table
        dbz = np.fmax(echo.get("dbz")[rain], np.float32(-30))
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
                echo.get("zdr")[rain],
                rebuilt_deg,
                default_db_per_deg=self.beta,
                limits_db_per_deg=self._limits[1],
                min_rise_deg=table.min_fit_rise_deg,
                circular=sweep.is_full_circle,
            )
        return pia_db, gates.per_gate(beta.astype(np.float32)) * rebuilt_deg
