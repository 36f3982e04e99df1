"""The Z offset from the phase that Z and ZDR imply, against the phase that was measured.

Evidence keeps Z by bins of ZDR, so that the day's own ZDR offset can be taken out afterwards.
"""

import math
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET, rounded
from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.profile.table import Table, key, measuring
from qcstage.science.arrays import to_db, to_linear
from qcstage.science.attenuation.relations import RainRelations, rain_relations
from qcstage.science.bands import band_of
from qcstage.science.blockage.signs import unblocked
from qcstage.science.phase.knots import bridged
from qcstage.science.statistics import centre_and_error
from qcstage.sources.base import LooksBack, Past, Source, VolumeContext, sweep_key
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.steps.attenuation.adaptive import adaptive_losses
from qcstage.steps.attenuation.loss import Loss
from qcstage.steps.offsets import ZdrOffsetTable
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.assumptions import WET_SETTINGS, blockage_settings, pure_rain_settings, radar_settings
from qcstage.volume.facts import facts_of

# The bins of ZDR in the stored evidence, and how far they reach. Old stores rest on their width.
# Judgement: the relation is nearly straight within a bin, and the bins hold rain's ZDR with any likely offset.
_BIN_DB, _MOST_ZDR_DB = 0.125, 10.0

# Judgement: above this, drops look rounder than the relation assumes.
_MAX_ELEVATION_DEG = 10.0

# Judgement: behind more loss, Z rests too much on its correction, which is known to this share.
_MOST_LOSS_DB, _ALPHA_ERROR_SHARE = 8.0, 0.15

# Judgement: a stretch this bright, this mixed and this long holds hail, while single such gates are noise.
_MIXED_DBZ, _MIXED_RHOHV, _HAIL_KM = 45.0, 0.9, 0.6

# Judgement: ZDR is smoothed this far to either side, which lowers its noise and keeps the cores.
_SMOOTHING_KM = 0.5

# Judgement: sweeps within half an hour see the same drops. A schedule may run early by the slack.
_EVENT_S, _EVENT_SLACK_S = 1800.0, 60

# Judgement: with a larger error from the events' scatter, the offset is of no use.
_MOST_SCATTER_ERROR_DB = 1.5

# The step in ZDR that shows its effect on the Z offset. It also stands for the error of an offset that states none.
# Judgement: a good calibration of ZDR has about this error.
_SENSITIVITY_STEP_DB = 0.1


class SelfConsistencyTable(Table):
    """The Z offset from the phase that Z and ZDR imply."""

    min_rays: int = key(10, "Fewest rays of a day.", 1)

    min_events: int = key(3, "Fewest half hours with rain in a day.", 2)
    max_zdr_db: float = key(3.5, "Maximum ZDR of a gate.", 0.5, 5)
    uncertainty_db: float = key(1.0, "Systematic uncertainty of the relation between KDP, Z and ZDR.", 0)
    min_rise_deg: float = measuring(10.0, "Least rise of a ray's phase below the melting layer.", 1)
    max_dbz: float = measuring(56.0, "Maximum Z of a ray without hail.")
    min_rhohv: float = measuring(0.95, "Minimum ρhv of a ray's rain, weighted by Z.", 0, 1)


class SelfConsistency(Source[SelfConsistencyTable], LooksBack):
    name = "self_consistency"
    waits_for = "rain with enough phase"
    title = "the self-consistency of Z, ZDR and the phase"
    samples = "rays"
    table_type = SelfConsistencyTable
    anchor_rank: ClassVar = {Z_OFFSET: 50}
    needs = ("dbz", "zdr", "phidp")
    gives = (Z_OFFSET,)

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        relations = rain_relations(analysis.radar.band)
        if relations is None:
            raise NoEvidenceError("it needs S, C or X band; set radar.wavelength_cm")
        analysis.require_phase()
        analysis.rain_top_m()
        if analysis.is_wet:
            yield Evidence(analysis.volume.start_s, "wet", {})
            return
        rising = [
            number
            for number, analysed in enumerate(analysis.sweeps)
            if analysed.delta_phidp_deg is not None
            and analysed.delta_phidp_deg.max(initial=0) >= self.table.min_rise_deg
        ]
        # The adaptive method finds the ZDR offset for itself, so the losses need no calibration.
        losses = adaptive_losses(analysis).losses if rising else []
        pairs = [(analysis.sweeps[number], loss) for number in rising if (loss := losses[number])]
        yield from filter(None, in_threads(lambda pair: self._of_sweep(analysis, *pair, relations), pairs))

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        own = self.table.measuring_keys(self.name) | radar_settings("band") | blockage_settings(analysis, self.profile)
        return own | WET_SETTINGS | pure_rain_settings(analysis.freezing)

    def _of_sweep(
        self, analysis: Analysis, analysed: AnalysedSweep, loss: Loss, relations: RainRelations
    ) -> Evidence | None:
        table, sweep, echo, weather = self.table, analysed.sweep, analysed.echo, analysed.weather
        dbz, zdr_db, rhohv = echo.get("dbz") + loss.pia_db, echo.get("zdr") + loss.pida_db, echo.get("rhohv")
        # A ray ends where hail may begin, or where its Z rests too much on the correction.
        may_be_hail = (dbz > table.max_dbz) | ((dbz > _MIXED_DBZ) & (rhohv < _MIXED_RHOHV))
        rain = (
            analysed.clear_weather()
            & analysed.below_melting_layer
            & np.isfinite(dbz + zdr_db)
            & (loss.pia_db < _MOST_LOSS_DB)
        )
        hail_gates = echo.gates().count_up(may_be_hail & weather)
        rain &= (hail_gates * sweep.spacing_km < _HAIL_KM) & ~(dbz > table.max_dbz)
        gates, delta_phidp_deg = echo.gates(rain), loss.delta_phidp_deg[rain]
        # The noise of single gates would bias the relation, which is not linear in ZDR.
        zdr_db = gates.running_mean(zdr_db[rain], max(1, round(_SMOOTHING_KM / sweep.spacing_km)))
        path_z, measured_deg = 2 * sweep.spacing_km * bridged(gates, to_linear(dbz[rain])), gates.last(delta_phidp_deg)
        good = (measured_deg >= table.min_rise_deg) & (sweep.elevation_deg <= _MAX_ELEVATION_DEG)
        good &= gates.sum_by_ray(path_z * np.nan_to_num(rhohv[rain], nan=1)) >= table.min_rhohv * gates.sum_by_ray(
            path_z
        )
        if not good.any():
            return None
        implied_deg = gates.sum_by_ray(path_z * relations.kdp_deg_km(np.zeros(1, np.float32), zdr_db))
        good[good] = unblocked(to_db(implied_deg[good] / measured_deg[good]))
        if not (used := gates.per_gate(good)).any():
            return None
        bins = np.rint(zdr_db[used].clip(-_MOST_ZDR_DB, _MOST_ZDR_DB) / _BIN_DB).astype(int)
        data = {
            "first_bin": int(bins.min()),
            "path_z": np.rint(np.bincount(bins - bins.min(), path_z[used])).tolist(),
            "rise_deg": np.round(np.bincount(bins - bins.min(), gates.steps(delta_phidp_deg)[used]), 1).tolist(),
            "rays": int(good.sum()),
            "loss_db": rounded(np.average(loss.pia_db[rain][used], weights=path_z[used])),
            "corrected_with": {"attenuation": "adaptive"},
            "wavelength_cm": analysis.radar.wavelength_cm,
        }
        return Evidence(sweep.start_s, sweep_key(sweep), data)

    def _zdr_offset(self, past: Past, day: int) -> Estimate:
        """From the profile's sources. The day's own estimate is known by now, and is the best."""
        table = self.profile.table(ZdrOffsetTable)
        if table is None:
            return Estimate(ZDR_OFFSET, 0.0, reason="ZDR is not calibrated: the profile has no [zdr_offset]")
        context = VolumeContext(past.span_of(day, day)[1] - 1, facts_of(self.profile, {}))
        for source in table.sources:
            if source == "static" and table.static_db is not None:
                return Estimate(ZDR_OFFSET, table.static_db, source=source)
            if past.runs(source):
                if (own := past.estimate(source, ZDR_OFFSET, day)) and own.usable and source != "temperature":
                    return past.as_applied(own, source)
                with suppress(NoEvidenceError):
                    return past.for_volume(source, ZDR_OFFSET, context)
        return Estimate(ZDR_OFFSET, 0.0, reason="ZDR is not calibrated: no source of zdr_offset has an estimate")

    def rests_on(self, quantity: str) -> list[tuple[str, str]]:
        return [(name, ZDR_OFFSET) for name in self.profile.step_sources("zdr_offset")]

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        if next(past.days_with_evidence(self, day, day), None) is None:
            return []
        zdr = self._zdr_offset(past, day)
        return past.summary(
            self, day, partial(self._with_zdr, zdr), repr((zdr.value, zdr.stderr, zdr.source, zdr.reason))
        )

    def _with_zdr(self, zdr: Estimate, evidence: list[Evidence]) -> list[Estimate]:
        sweeps = [row for row in evidence if row.data]
        rays, wet = sum(sweep.data["rays"] for sweep in sweeps), len(evidence) - len(sweeps)
        reason = too_few(rays, self.table.min_rays, "rays with enough phase")
        estimate = Estimate(
            Z_OFFSET,
            None,
            None,
            rays,
            f"{reason}; {wet} volumes had a wet radome" if reason and wet else reason or zdr.reason,
        )
        pairs_db = [
            [self._offset_db(event, zdr.number + step_db) for step_db in (0, _SENSITIVITY_STEP_DB)]
            for event in _events(sweeps)
        ]
        events_db = np.array([pair_db for pair_db in pairs_db if math.isfinite(sum(pair_db))])
        if not events_db.size:
            return [replace(estimate, reason=estimate.reason or "no rain with a ZDR that the relation holds for")]
        (offset_db, scatter_db), shifted_db = centre_and_error(events_db[:, 0], median=False), events_db[:, 1].mean()
        from_zdr_db = (shifted_db - offset_db) / _SENSITIVITY_STEP_DB * (zdr.stderr or _SENSITIVITY_STEP_DB)
        from_alpha_db = _ALPHA_ERROR_SHARE * sum(sweep.data["loss_db"] * sweep.data["rays"] for sweep in sweeps) / rays
        stderr_db = math.hypot(self.table.uncertainty_db, from_zdr_db, from_alpha_db, scatter_db, rays**-0.5)
        reason = estimate.reason or too_few(len(events_db), self.table.min_events, "rain events")
        if not reason and scatter_db > _MOST_SCATTER_ERROR_DB:
            reason = f"the rain events disagree: their mean is uncertain by {scatter_db:.1f} dB"
        details = sweeps[-1].data["corrected_with"] | {
            "zdr_offset_db": rounded(zdr.value),
            "zdr_source": zdr.source,
            "events": len(events_db),
        }
        return [
            replace(
                estimate,
                value=offset_db,
                stderr=stderr_db,
                reason=reason,
                details=details,
                systematic=self.table.uncertainty_db,
            )
        ]

    def value_of(self, evidence: Evidence, daily: Estimate) -> float | None:
        zdr_offset_db = daily.details.get("zdr_offset_db")
        return self._offset_db([evidence], zdr_offset_db) if evidence.data and zdr_offset_db is not None else None

    def _offset_db(self, sweeps: list[Evidence], zdr_offset_db: float) -> float:
        implied_deg = measured_deg = 0.0
        for data in (sweep.data for sweep in sweeps):
            zdr_db = _BIN_DB * (data["first_bin"] + np.arange(len(data["path_z"]))) - zdr_offset_db
            held = zdr_db <= self.table.max_zdr_db
            if relations := rain_relations(band_of(data["wavelength_cm"])):
                implied_deg += float(held * relations.kdp_deg_km(np.zeros(1), zdr_db) @ data["path_z"])
            measured_deg += float(held @ np.array(data["rise_deg"]))
        return 10 * math.log10(implied_deg / measured_deg) if min(implied_deg, measured_deg) > 0 else math.nan


def _events(sweeps: list[Evidence]) -> list[list[Evidence]]:
    """Sweeps that follow each other within half an hour see the same drops, so they count as one."""
    events: list[list[Evidence]] = []
    for sweep in sweeps:
        if not events or sweep.time_s - events[-1][0].time_s >= _EVENT_S - _EVENT_SLACK_S:
            events.append([])
        events[-1].append(sweep)
    return events
