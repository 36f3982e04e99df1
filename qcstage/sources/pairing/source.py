"""Each volume's pairs as sums, the fit by mode, and the split of its offset."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import asdict, replace
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from qcstage.common.days import DAY_S, whole_s
from qcstage.common.quantities import ALPHA, POINTING, RADOME_LOSS, Z_OFFSET, rounded
from qcstage.errors import NoEvidenceError
from qcstage.io.text.dates import format_time
from qcstage.science.arrays import FloatArray
from qcstage.science.attenuation.radome import rain_rate_mm_per_h
from qcstage.science.pairing import regression
from qcstage.science.pairing.alignment import Alignment
from qcstage.science.pairing.difference import SAMPLING_ERROR_DB
from qcstage.science.pairing.selection import comparable_pairs
from qcstage.science.statistics import weighted_mean
from qcstage.sources.base import LooksBack, Past, PerVolume, Single, Source, VolumeContext
from qcstage.sources.evidence import REFERENCE_SITE, Estimate, Evidence
from qcstage.sources.pairing.fit import DELTA_Z0, Fit, checked_fit, fit_of_cells, packed, sums_in
from qcstage.sources.pairing.gate_pairs import NO_CLEAR_PATH, compare, match
from qcstage.sources.pairing.reference import is_wet, open_reference
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import Side, has_phase
from qcstage.sources.radome_model import modelled_loss
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume import overhead
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import WET_SETTINGS, blockage_settings, pure_rain_settings, radar_settings
from qcstage.volume.facts import Facts, facts_of, radar_record

# Standard: the SI.
_HOUR_S = 3600.0

# Judgement: rain seldom lasts longer, and the search through the store needs an end.
_LONGEST_EVENT_S = 7 * DAY_S

# Judgement: the sums need a pair in each of their sectors.
_FEWEST_PAIRS = 2 * regression.GROUPS

# Judgement: an azimuth offset that is uncertain by half a beam is of no use.
_MOST_AZIMUTH_ERROR_DEG = 0.5

# Judgement: the model of the radome's loss is rough, so its error is half of that loss, and at least this.
_LEAST_RADOME_ERROR_DB = 0.5

# The backscatter phase of rain on the site passes for system phase. The loss that is missed passes for the radome's.
# Data: in simulated rain at X band, the system phase is 0.7° too high at 10 mm/h, and 3.7° at 28 mm/h.
_START_DEG_PER_MM_PER_H = 0.12

_AZIMUTH = POINTING[0]


class _Hours:
    """Names each volume, going back in time, by the volume that ends its hour."""

    end_s = math.inf

    def __call__(self, volume: Evidence) -> float:
        if self.end_s - volume.time_s >= _HOUR_S:
            self.end_s = volume.time_s
        return self.end_s


_PRIOR_DB = "prior_z_offset_db"
"""In the evidence: the offset with which the radome was judged wet or dry."""

_LEFT_OUT = "left_out_of_reference"
"""In the evidence: what is wrong with the reference's moments other than Z."""


class Pairing(Source[PairingTable], LooksBack, PerVolume):
    name = "pairing"
    title = "pairing with a neighbouring radar"
    samples = "pairs"
    waits_for = "rain that the reference saw too"
    table_type = PairingTable
    anchor_rank: ClassVar = {Z_OFFSET: 10}
    needs = ("dbz",)
    gives = (Z_OFFSET,)

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        with open_reference(self.profile, self.table, analysis) as (reference, name):
            data, alignment = (self._regression if has_phase(analysis) else self._difference)(analysis, reference)
        site = reference.volume.site
        measured_dbz = None if analysis.overhead_dbz is None else analysis.overhead_dbz + analysis.prior.offsets.z_db
        data |= {"wet": analysis.is_wet, "overhead_dbz": rounded(measured_dbz, 2), "reference": name}
        data |= {_PRIOR_DB: analysis.prior.offsets.z_db} if analysis.prior.offsets.z_db else {}
        data |= {
            REFERENCE_SITE: site.name or f"the radar at {site.latitude_deg:.2f}, {site.longitude_deg:.2f}",
            "radar": radar_record(analysis.volume),
        }
        if faults := [reason.partition(", but ")[2] for reason in reference.fields.unused.values()]:
            data[_LEFT_OUT] = "; ".join(faults)
        data["alignment"] = {name: rounded(value, 2) for name, value in asdict(alignment).items()}
        # The position keeps its evidence apart from another reference's.
        yield Evidence(analysis.volume.start_s, f"{site.latitude_deg:.2f} {site.longitude_deg:.2f}", data)

    def _regression(self, analysis: Analysis, reference: Facts) -> tuple[dict[str, Any], Alignment]:
        table, sides = self.table, (Side(analysis, "fitted"), Side(reference, "reference"))
        pairs, alignment = match(*sides, table, analysis.rain_top_m(), aligned=table.align)
        if pairs.dbz.size < _FEWEST_PAIRS:
            raise NoEvidenceError("no rain where the two radars overlap")
        fair = comparable_pairs(
            pairs,
            rain_ratios(self.profile, analysis.radar)[0] or 0.0,
            dbz=(table.dbz[0], table.dbz[1]),
            small_rise_deg=table.small_rise_deg,
            max_difference_db=table.max_difference_db,
        )
        if fair.sum() < _FEWEST_PAIRS:
            raise NoEvidenceError(f"no rain of {table.dbz[0]:g} dBZ or more where the two radars overlap")
        sums = regression.sums_of(pairs.path[fair], pairs.dbz[fair], pairs.reference_dbz[fair], pairs.azimuth_deg[fair])
        bins = regression.binned(pairs.path[fair], (pairs.reference_dbz - pairs.dbz)[fair])
        sample = regression.sampled(pairs.path[fair], pairs.dbz[fair], pairs.reference_dbz[fair])
        return {"sums": packed(sums), "bins": bins, "sample": sample}, alignment

    def _difference(self, analysis: Analysis, reference: Facts) -> tuple[dict[str, Any], Alignment]:
        compared = compare(Side(analysis, "equal"), Side(reference, "equal"), self.table, aligned=self.table.align)
        if not compared.cells:
            raise NoEvidenceError(NO_CLEAR_PATH)
        return {
            "cells": compared.cells,
            "matched": compared.n_matched,
            "reference_wet": is_wet(reference),
        }, compared.alignment

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        keys = ("reference", "max_time_difference_s", "reference_field", "reference_site")
        own = PairingTable.measuring_keys("pairing") | {f"pairing.{key}" for key in keys}
        alpha = radar_settings("band") | {"attenuation.alpha_db_per_deg"}
        rain = WET_SETTINGS | pure_rain_settings(analysis.freezing) | blockage_settings(analysis, self.profile)
        return own | alpha | rain

    def _fit(self, volumes: list[Evidence]) -> Fit:
        """Of volumes that are alike, the latest first."""
        if "cells" in volumes[0].data:
            return fit_of_cells(self.table, volumes)
        return checked_fit(self.profile, self.table, sums_in(volumes, self.table), volumes[0])

    def _earlier(self, past: Past, now: Evidence, reach_s: float) -> Iterator[Evidence]:
        """Of the same reference, latest first, from ``now`` itself back. Read by the hour, as they are needed."""
        end_s, oldest_s = now.time_s + 1, max(now.time_s - reach_s + 1, past.span_s[0])
        while (latest_s := past.latest_evidence_s(self, min(oldest_s, now.time_s), end_s)) is not None:
            start_s = max(latest_s - _HOUR_S, min(oldest_s, now.time_s))
            yield from (volume for volume in reversed(past.evidence(self, start_s, end_s)) if _alike(volume, now))
            end_s = start_s

    def _window(self, past: Past, now: Evidence) -> tuple[list[Evidence], Fit]:
        """Wet and dry volumes are never pooled."""
        table, volumes, latest_s = self.table, [], now.time_s
        reach_s = {"dynamic": _HOUR_S * table.max_hours, "hourly": _HOUR_S, "event": _LONGEST_EVENT_S}[table.mode]
        for volume in self._earlier(past, now, reach_s):
            if table.mode == "event" and latest_s - volume.time_s > _HOUR_S * table.event_gap_hours:
                break
            latest_s = volume.time_s
            if volume.data["wet"] == now.data["wet"]:
                volumes.append(volume)
                if table.mode == "dynamic" and self._correlates(fit := self._fit(volumes)):
                    return volumes, fit
        fit = self._fit(volumes)
        if table.mode == "dynamic" and fit.alpha.usable:
            reason = f"the fit's correlation is {fit.quality['correlation']:.2f}, {table.min_correlation:g} needed"
            fit = replace(fit, alpha=replace(fit.alpha, reason=reason))
        return volumes, fit

    def _correlates(self, fit: Fit) -> bool:
        return fit.alpha.usable and (fit.quality["correlation"] or 0) > self.table.min_correlation

    def _dry(self, past: Past, now: Evidence) -> Estimate | None:
        """ΔZ0 in the last dry hour that gives one."""
        reach_s = DAY_S * (self.profile.apply.max_age_days + 1)
        dry = (volume for volume in self._earlier(past, now, reach_s) if not volume.data["wet"])
        for _, in_hour in groupby(dry, key=_Hours()):
            hour = list(in_hour)
            if (delta_z0 := self._fit(hour).delta_z0).usable:
                return replace(delta_z0, details={"dry_until": format_time(hour[0].time_s)})
        return None

    def _split(
        self, past: Past, total: Estimate, now: Evidence, dry: Estimate | None = None
    ) -> tuple[Estimate, Estimate]:
        """The Z offset and the radome's loss, which together take out ΔZ0."""
        loss_db, errors_db, details = 0.0, (total.stderr, 0.0), dict[str, object]()
        if now.data["wet"] and (dry := dry or self._dry(past, now)):
            loss_db, details = (max(total.number - dry.number, 0.0), dry.details | {"radome_from": "wet less dry"})
            errors_db = dry.stderr, math.hypot(total.stderr or 0, dry.stderr or 0, self._start_error_db(now, dry))
        elif now.data["wet"]:
            try:
                loss_db = self._modelled_loss(now, now.data["overhead_dbz"] - now.data.get(_PRIOR_DB, 0)).number
                details = {"radome_from": "the model, as there is no dry value yet"}
            except NoEvidenceError as reason:
                details = {"radome_from": f"nothing, so the offset holds it: there is no dry value yet, and {reason}"}
            errors_db = (math.hypot(total.stderr or 0, max(loss_db / 2, _LEAST_RADOME_ERROR_DB)),) * 2
        return (
            Estimate(
                Z_OFFSET,
                loss_db - total.number,
                math.hypot(errors_db[0] or 0, SAMPLING_ERROR_DB),
                total.n,
                total.reason,
                details,
                systematic=SAMPLING_ERROR_DB,
            ),
            Estimate(RADOME_LOSS, loss_db, errors_db[1], total.n, total.reason, details),
        )

    def _start_error_db(self, volume: Evidence, dry: Estimate) -> float:
        alpha = rain_ratios(self.profile, facts_of(self.profile, volume.data["radar"]))[0] or 0.0
        return alpha * _START_DEG_PER_MM_PER_H * rain_rate_mm_per_h(volume.data["overhead_dbz"] + dry.number)

    def _modelled_loss(self, volume: Evidence, overhead_dbz: float) -> Estimate:
        wavelength_cm = facts_of(self.profile, volume.data["radar"]).wavelength_cm
        return modelled_loss(self.profile, volume.time_s, overhead_dbz, wavelength_cm)

    def radome_losses(self, past: Past, evidence: list[Evidence]) -> FloatArray:
        """For the wet ones of a day's volumes, in three rows: the rain rate, the measured loss, and the model's.

        Without a dry value nothing is measured. Where the model can't run, its loss is NaN.
        """
        # Each goes by the dry hour before it, as its applied loss does. One look serves a whole shower.
        dry, rows, before = None, [], None
        for volume in (volume for volume in evidence if _alike(volume, evidence[-1])):
            is_start, before = before is None or not before.data["wet"], volume
            if not volume.data["wet"]:
                continue
            dry = self._dry(past, volume) if is_start else dry
            if dry and (total := self._fit([volume]).delta_z0).usable:
                # The rain at the site is judged by the calibrated Z.
                overhead_dbz = volume.data["overhead_dbz"] + dry.number
                try:
                    model = self._modelled_loss(volume, overhead_dbz)
                    rows.append((model.details["rain_mm_per_h"], total.number - dry.number, model.number))
                except NoEvidenceError:
                    rows.append((rain_rate_mm_per_h(overhead_dbz), total.number - dry.number, math.nan))
        return np.reshape(rows, (-1, 3)).T

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        """By its own mode. A volume without pairs, as when its reference is missing, gets the latest fit."""
        now_s, wet = (whole_s(context.time_s), overhead.is_wet(context.overhead_dbz, self.profile))
        reach_s = (
            _HOUR_S
            * {"dynamic": min(self.table.max_hours, 1), "hourly": 1, "event": self.table.event_gap_hours}[
                self.table.mode
            ]
        )
        recent = past.evidence(self, now_s - reach_s + 1, now_s + 1)[::-1]
        own = [volume for volume in recent if volume.time_s == now_s or volume.data["wet"] == wet] or recent
        if not own:
            raise NoEvidenceError("this volume has no pairs")
        alike = own[0].time_s == now_s or own[0].data["wet"] == wet
        if quantity == RADOME_LOSS and not alike:
            raise NoEvidenceError(
                "this volume has no pairs, and the radome has " + ("become wet" if wet else "dried") + " since the last"
            )
        volumes, fit = self._window(past, own[0])
        estimate = fit.alpha if quantity == ALPHA else self._split(past, fit.delta_z0, own[0])[quantity == RADOME_LOSS]
        details = {
            "mode": self.table.mode,
            "volumes": len(volumes),
            "from": format_time(volumes[-1].time_s),
            "reference": own[0].data["reference"],
            REFERENCE_SITE: own[0].data.get(REFERENCE_SITE),
            "wet": own[0].data["wet"],
            _AZIMUTH: own[0].data.get("alignment", {}).get(_AZIMUTH),
        } | ({DELTA_Z0: rounded(fit.delta_z0.value)} if alike else {})
        warning = fit.delta_z0.warning
        if faults := own[0].data.get(_LEFT_OUT):
            details[_LEFT_OUT] = faults
            warning = warning or f"pairing does without a moment of the reference, since {faults}; tell its operator"
        return replace(estimate, warning=warning, details=details | estimate.details | fit.quality)

    def single_values(self, past: Past, day: int, evidence: list[Evidence], daily: list[Estimate]) -> Iterator[Single]:
        """The offset of a volume under a wet radome holds that loss too."""
        for volume in evidence:
            fit = self._fit([volume])
            yield self.name, ALPHA, volume.time_s, fit.alpha.value if fit.alpha.usable else None
            yield self.name, Z_OFFSET, volume.time_s, -fit.delta_z0.number if fit.delta_z0.usable else None

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        """One slope for the day, and an offset each for its dry and its wet volumes."""
        volumes = [volume for volume in reversed(evidence) if _alike(volume, evidence[-1])]
        states = {
            wet: part for wet in (False, True) if (part := [volume for volume in volumes if volume.data["wet"] == wet])
        }
        offsets = {wet: self._fit(part).delta_z0 for wet, part in states.items()}
        shown = max(offsets, key=lambda wet: (offsets[wet].usable, wet))
        last, spread_deg = states[shown][0], None
        if "cells" in last.data:
            fit = self._fit(states[shown])
        else:
            levelled = [
                regression.less_offset(sums_in(part, self.table), own_db=offsets[shown].number - offsets[wet].number)
                for wet, part in states.items()
            ]
            sums = np.sum(levelled, axis=0)
            fit, spread_deg = checked_fit(self.profile, self.table, sums, volumes[0]), regression.phidp_spread_deg(sums)
        scores = [Estimate(name, value, None, fit.alpha.n) for name, value in fit.quality.items() if value is not None]
        facts = {
            name: None if name in ("sums", "cells") else value
            for name, value in last.data.items()
            if name not in ("bins", "sample", "alignment")
        }
        details = {"last": [last.time_s, last.key, facts], "rise_spread_deg": rounded(spread_deg)}
        estimates = [fit.alpha, replace(offsets[shown], details=details), *scores]
        estimates += _azimuth_offset(volumes)
        if shown and False in offsets:
            estimates.append(replace(offsets[False], quantity="dry_delta_z0_db"))
        return estimates

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        estimates = past.summary(self, day)
        if not estimates or wanted not in (None, Z_OFFSET, RADOME_LOSS):
            return estimates
        dry = next(
            (estimate for estimate in estimates if estimate.quantity == "dry_delta_z0_db" and estimate.usable), None
        )
        last = Evidence(*estimates[1].details["last"])
        named = {REFERENCE_SITE: last.data.get(REFERENCE_SITE) or f"the radar at {last.key}"}
        return [
            *estimates,
            *(
                replace(estimate, details=estimate.details | named)
                for estimate in self._split(past, estimates[1], last, dry)
            ),
        ]


def _alike(one: Evidence, other: Evidence) -> bool:
    """Of one reference, and both with a phase or both without."""
    return one.key == other.key and ("sums" in one.data) == ("sums" in other.data)


def _azimuth_offset(volumes: list[Evidence]) -> list[Estimate]:
    fitted = [
        alignment
        for volume in volumes
        if (alignment := volume.data.get("alignment")) and alignment["azimuth_stderr_deg"]
    ]
    if not fitted:
        return []
    offsets_deg, errors_deg = np.array(
        [(alignment[_AZIMUTH], alignment["azimuth_stderr_deg"]) for alignment in fitted]
    ).T
    # Volumes of one storm share their errors, so the day is no surer than its best volume.
    offset_deg, stderr_deg = weighted_mean(offsets_deg, errors_deg)[0], float(errors_deg.min())
    reason = (
        f"its error of {stderr_deg:.2f}° exceeds {_MOST_AZIMUTH_ERROR_DEG:g}°"
        if stderr_deg > _MOST_AZIMUTH_ERROR_DEG
        else None
    )
    return [Estimate(_AZIMUTH, offset_deg, stderr_deg, len(fitted), reason)]
