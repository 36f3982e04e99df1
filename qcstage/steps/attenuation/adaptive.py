"""The method `adaptive` on a volume: all sweeps are solved together, and each then gets its own gates' losses."""

import math

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import BoolArray, FloatArray, IntArray, cumsum_in_runs, run_lengths
from qcstage.science.attenuation.adaptive import PRIORS, Climate, Losses, solve
from qcstage.science.attenuation.relations import rain_relations
from qcstage.science.attenuation.stretches import Stretches, joined, make_stretches, shared_across_rays, stretch_starts
from qcstage.science.phase.kdp import SharpPhase, sharpen
from qcstage.steps.attenuation.loss import Loss
from qcstage.volume.echo import Echo
from qcstage.volume.model import Sweep
from qcstage.volume.scene import Scene

_RAIN_RHOHV = 0.8
_RAIN_SNR_DB = 5.0
# Below this, backscatter phase and the shape of a core are worth less than the phase's noise.
_WORTH_SHARPENING_DB = 0.5
# What the volume's own fit of α cannot see: the relation's scatter, and the phase's zero.
_ALPHA_SCATTER, _PHASE_ERROR_DEG = 0.04, 3.0
_HAIL_DBZ = 55.0
_SHARED_DEG = 1.5
_SURE_DB = 0.8
_EVEN_DEG = 0.01


class AdaptiveRatios:
    def __init__(
        self,
        scene: Scene,
        added_db: tuple[float, float],
        alpha: float | None = None,
        beta: float | None = None,
        *,
        with_kdp: bool = False,
    ) -> None:
        """``added_db`` is what earlier steps add to Z and to ZDR. A ratio that is given stays fixed."""
        relations = rain_relations(scene.radar.band)
        if relations is None:
            raise NoEvidenceError(
                "the adaptive method needs S, C or X band; set radar.wavelength_cm, or another attenuation.method"
            )
        self._scene, self._relations, self._added_db = scene, relations, added_db
        self._fixed, self._with_kdp = (alpha, beta), with_kdp
        parts = {sweep: each for sweep, each in scene.for_each(list(scene.phase().sweeps), self._stretches) if each}
        ends = np.cumsum([each.first.size for each in parts.values()]).tolist()
        self._rows = {sweep: slice(end - parts[sweep].first.size, end) for sweep, end in zip(parts, ends, strict=True)}
        self.stretches = joined(list(parts.values())) if parts else None
        self.solution = self.stretches and solve(
            self.stretches, relations, PRIORS[scene.radar.band or ""], alpha_db_per_deg=alpha, beta_db_per_deg=beta
        )

    def _rain(self, sweep: Sweep) -> BoolArray:
        scene = self._scene
        return np.asarray(scene.weather(sweep) & scene.liquid(sweep))

    def _stretches(self, sweep: Sweep) -> Stretches | None:
        scene, echo = self._scene, self._scene.echo(sweep)
        delta_phidp_deg, rain = scene.delta_phidp_deg(sweep), self._rain(sweep)
        if delta_phidp_deg is None or not rain.any():
            return None
        pure = (
            scene.below_melting_layer(sweep) & echo.at_least("rhohv", _RAIN_RHOHV) & echo.at_least("snr", _RAIN_SNR_DB)
        )
        gates = echo.gates(rain)
        # Drops look rounder from below, and the relations are for a view from the side.
        pure = pure[rain] & gates.per_gate(np.abs(90 - sweep.elevation_deg) > 75)
        zdr_db = np.where(pure, echo.get("zdr")[rain] + np.float32(self._added_db[1]), np.float32(np.nan))
        return make_stretches(
            gates,
            delta_phidp_deg[rain],
            self._dbz(echo)[rain],
            zdr_db,
            echo.get("rhohv")[rain],
            spacing_km=sweep.spacing_km,
        )

    def _dbz(self, echo: Echo) -> FloatArray:
        return np.asarray(np.fmax(echo.get("dbz"), np.float32(-30)) + np.float32(self._added_db[0]))

    def __call__(self, sweep: Sweep, delta_phidp_deg: FloatArray) -> Loss:
        scene, none = self._scene, np.zeros_like(delta_phidp_deg)
        if not (self.solution and self.stretches and sweep in self._rows):
            return Loss(delta_phidp_deg, none, none)
        echo, rain = scene.echo(sweep), self._rain(sweep)
        gates, everywhere = echo.gates(rain), echo.gates().carrier(rain)
        starts = stretch_starts(gates, delta_phidp_deg[rain], sweep.spacing_km)
        sizes, phidp_deg = run_lengths(starts, gates.size), self.stretches.phidp_deg[self._rows[sweep]]
        usual, totals_db = self._by_stretch(
            sweep, gates.ray[starts], gates.gate[starts + sizes // 2], self.solution.losses, phidp_deg
        )
        # The loss goes with the phase. Where there is next to none, as in hail, it is spread evenly over the stretch.
        weight = gates.steps(delta_phidp_deg[rain]).clip(0) + np.repeat((_EVEN_DEG / sizes).astype(np.float32), sizes)
        found_db = [
            gates.accumulate(weight * np.repeat((total / (phidp_deg + _EVEN_DEG)).astype(np.float32), sizes))
            for total in totals_db
        ]
        first = Loss(delta_phidp_deg, everywhere(found_db[0]), everywhere(found_db[1]))
        if scene.radar.band == "S" or found_db[0].max() < _WORTH_SHARPENING_DB:
            return first
        sharp = sharp_phase(scene, sweep, first, self._added_db, self.solution.climate, with_kdp=self._with_kdp)
        # Backscatter phase moves a loss along the ray, and leaves its total as it is.
        moved_deg = (sharp.delta_phidp_deg - delta_phidp_deg)[rain]
        pia_db, pida_db = (
            everywhere(gates.never_falling(each + np.repeat(ratio, sizes) * moved_deg))
            for each, ratio in zip(found_db, usual, strict=True)
        )
        return Loss(sharp.delta_phidp_deg, pia_db, pida_db, sharp.kdp_deg_km)

    def _by_stretch(
        self, sweep: Sweep, ray: IntArray, gate: IntArray, losses: Losses, phidp_deg: FloatArray
    ) -> tuple[list[FloatArray], list[FloatArray]]:
        """The α and β of each stretch's rain, and the PIA and PIDA that the stretch adds."""
        rows, relations = self._rows[sweep], (self._relations.alpha_db_per_deg, self._relations.beta_db_per_deg)
        usual = [
            relation(losses.zdr_db[rows]) if fixed is None else np.full(ray.size, fixed, np.float32)
            for relation, fixed in zip(relations, self._fixed, strict=True)
        ]
        own_db = losses.pia_db[rows], losses.pida_db[rows]
        # A ray without light rain behind its core has little to go on, so it takes its neighbours' ratios.
        doubt_db = np.zeros(sweep.shape[0])
        doubt_db[ray] = losses.pida_stderr_db[rows]
        trust = 1 / (1 + (doubt_db[ray] / _SURE_DB) ** 2)
        shared_deg, *shared_db = shared_across_rays(
            trust[:, None] * np.column_stack([phidp_deg, *own_db]),
            ray,
            gate * sweep.spacing_km,
            sweep.shape[0],
            sigma_rays=min(_SHARED_DEG / max(sweep.ray_step_deg, 0.01), 4),
            circular=sweep.is_full_circle,
        ).T
        return usual, [
            trust * own + (1 - trust) * phidp_deg * (shared + 0.01 * ratio) / (shared_deg + 0.01)
            for own, shared, ratio in zip(own_db, shared_db, usual, strict=True)
        ]

    @property
    def climate(self) -> Climate:
        return self.solution.climate if self.solution else Climate()

    def uncertainty_db(self) -> tuple[float, float]:
        """The standard errors of the largest loss of Z, and of the largest loss of ZDR."""
        if not (self.solution and self.stretches):
            return 0.0, 0.0
        losses, starts = self.solution.losses, self.stretches.starts
        pia_db, pida_db = (cumsum_in_runs(each, starts) for each in (losses.pia_db, losses.pida_db))
        priors = PRIORS[self._scene.radar.band or ""]
        share = math.hypot(self.solution.alpha_error, _ALPHA_SCATTER)
        by_phase_db = (
            _PHASE_ERROR_DEG
            * np.array([losses.pia_db.sum(), losses.pida_db.sum()])
            / max(self.stretches.phidp_deg.sum(), 1)
        )
        return (
            math.hypot(
                by_phase_db[0], share * pia_db.max(), priors.pia_per_excess * losses.pida_stderr_db[pia_db.argmax()]
            ),
            math.hypot(by_phase_db[1], losses.pida_stderr_db[pida_db.argmax()], _ALPHA_SCATTER * pida_db.max()),
        )


def sharp_phase(
    scene: Scene, sweep: Sweep, loss: Loss, added_db: tuple[float, float], climate: Climate, *, with_kdp: bool
) -> SharpPhase:
    """The phase at the echo gates, and KDP if ``with_kdp`` is set.

    Both use Z and ZDR as corrected by ``loss``, which is a first estimate.
    """
    echo, weather, relations = scene.echo(sweep), scene.weather(sweep), rain_relations(scene.radar.band)
    gates = echo.gates(weather)
    kdp = np.full(weather.size, np.nan, np.float32) if with_kdp else None
    if scene.phase().system_deg is None or not gates.size:
        return SharpPhase(loss.delta_phidp_deg, kdp)
    # In another band, C band's relations still give the rain's shape, and the fit finds the factor.
    shaped_as = relations or rain_relations("C")
    assert shaped_as
    dbz = np.fmax(echo.get("dbz") + loss.pia_db, np.float32(-30))[weather] + np.float32(added_db[0])
    zdr_db = (echo.get("zdr") + loss.pida_db)[weather] + np.float32(added_db[1] - climate.zdr_offset_db)
    expected_db = climate.expected_zdr_db(shaped_as, dbz)
    zdr_db = np.where(np.isfinite(zdr_db) & scene.below_melting_layer(sweep)[weather], zdr_db, expected_db)
    half_width = max(1, round(0.25 / sweep.spacing_km))
    dbz, zdr_db = (gates.running_mean(each, half_width) for each in (dbz, zdr_db))
    # Hail is bright and round, but adds little phase.
    implied = shaped_as.kdp_deg_km(
        np.minimum(dbz, _HAIL_DBZ), np.maximum(zdr_db, expected_db - 2 * shaped_as.zdr_spread_db(dbz))
    )
    bump_deg = relations.backscatter_deg(zdr_db) if relations else np.zeros_like(zdr_db)
    sharp = sharpen(
        gates,
        implied,
        bump_deg,
        scene.liquid(sweep)[weather],
        scene.unfolded_phase(sweep),
        spacing_km=sweep.spacing_km,
        with_kdp=with_kdp,
    )
    if kdp is not None:
        kdp[weather] = sharp.kdp_deg_km
    return SharpPhase(echo.gates().carry(weather, sharp.delta_phidp_deg), kdp)
