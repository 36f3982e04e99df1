"""What an engineer looks at first: ρhv in rain, the system phase, the sensitivity, interference and censored echo."""

from collections import Counter
from collections.abc import Iterator, Sequence, Set
from typing import Any

import numpy as np

from qcstage.common.quantities import (
    CENSORED,
    INTERFERENCE,
    MOMENT_LEVELS,
    RAIN_RHOHV,
    SENSITIVITY,
    SYSTEM_PHASE,
    rounded,
)
from qcstage.io.text.dates import format_time
from qcstage.profile.table import Table
from qcstage.science.arrays import FloatArray, wrap
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.sensitivity import weakest_at_100_km_dbz
from qcstage.science.statistics import centre_and_error, last_step
from qcstage.sources.base import STEP_AT, Source, angle_key, sweep_key
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.steps.censor import CensorTable
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.assumptions import ECHO_SETTINGS, blockage_settings, pure_rain_settings, static_offset_settings
from qcstage.volume.phase import FEWEST_PHASE_RAYS
from qcstage.volume.residuals import phase_in_front_deg

SCAN, PERIOD, CENSORED_AREA, STEP = "scan", "period_deg", "censored_area", "step"
"""In the details of an estimate. Only days of one scan are compared. The area is a share of all gates."""

# The rain whose ρhv shows the radar: its limits of Z, its least Z at 100 km, and its most phase in front.
# Judgement: noise lowers the ρhv of weaker rain, and large drops or a steep phase that of heavier rain.
_RAIN_DBZ, _LEAST_AT_100_KM_DBZ, _CLEAR_PATH_DEG = (20.0, 38.0), 26.0, 20.0

# Judgement: melting snow, clutter and partial blockage only ever lower ρhv, so the better stretches show the radar.
_RHOHV_PERCENTILE = 70

# Judgement: less rain may be one odd shower, and a smaller share of the even echo may be insects.
_LEAST_RAIN_KM, _LEAST_RAIN_SHARE = 50.0, 0.4

# Judgement: a ray is disturbed if interference fills this much of it. Less may be a stray pulse.
_DISTURBED_KM = 15.0

# For each quantity: the least step within a day, and the error that the weather leaves in a day's value.
# Data: for the sensitivity, Prötzel's two days. Judgement: the rest, since no real series of them was at hand.
_LEAST_STEPS = {RAIN_RHOHV: 0.012, SYSTEM_PHASE: 12.0, SENSITIVITY: 2.0}
_WEATHER_ERRORS = {RAIN_RHOHV: 0.002, SYSTEM_PHASE: 1.5, SENSITIVITY: 0.5, INTERFERENCE: 0.001, CENSORED: 0.01}

_LACKS = {
    RAIN_RHOHV: "no ρhv, or no moderate rain that shows it",
    SYSTEM_PHASE: "no rain that shows the system phase",
    SENSITIVITY: "no echo that fades into the noise",
}


class MomentsTable(Table):
    """A watch on ρhv in rain, the system phase, the sensitivity, interference and censored echo. It has no keys."""


class Moments(Source[MomentsTable]):
    name = "moments"
    title = "the moments themselves"
    samples = "volumes"
    waits_for = "volume that shows it"
    table_type = MomentsTable
    needs = ("dbz",)
    gives = MOMENT_LEVELS

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        data: dict[str, Any] = {RAIN_RHOHV: rounded(_rhohv_in_rain(analysis))}
        if (phase := analysis.phase) and phase.n_rays >= FEWEST_PHASE_RAYS:
            data |= {SYSTEM_PHASE: rounded(phase.measured_deg, 1), PERIOD: phase.coding.period_deg}
        data |= self._of_sweep(analysis, min(analysis.sweeps, key=_lowest_first))
        yield Evidence(analysis.volume.start_s, "", {name: value for name, value in data.items() if value is not None})

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        settings = static_offset_settings(analysis, self.profile) | {"censor.remove", "censor.keep"}
        settings |= blockage_settings(analysis, self.profile)
        is_polarimetric = analysis.fields.names.keys() & {"rhohv", "phidp"}
        return settings | (pure_rain_settings(analysis.freezing) if is_polarimetric else ECHO_SETTINGS)

    def _of_sweep(self, analysis: Analysis, analysed: AnalysedSweep) -> dict[str, Any]:
        """The lowest sweep has the most echo, clutter and interference. One sweep keeps the cost small."""
        sweep, echo = analysed.sweep, analysed.echo
        gates, has_z = echo.gates(), np.isfinite(echo.get("dbz"))
        censored = self.profile.table_or_defaults(CensorTable).is_removed.take(echo.classes)
        weakest_dbz = weakest_at_100_km_dbz(
            gates.subset(has_z), echo.get("dbz")[has_z], sweep.range_m, analysis.radar.gas_db_per_km
        )
        disturbed_km = sweep.spacing_km * gates.subset(echo.classes == EchoClass.INTERFERENCE).counts
        return {
            SCAN: f"{sweep_key(sweep)} {sweep.instrument.pulse_width_us or 0:.1f} {len(analysis.sweeps)}",
            SENSITIVITY: rounded(weakest_dbz, 2),
            INTERFERENCE: rounded(float(np.mean(disturbed_km > _DISTURBED_KM))),
            CENSORED: rounded(censored.sum() / max(has_z.sum(), 1), 3),
            CENSORED_AREA: rounded(censored.sum() / (sweep.shape[0] * sweep.shape[1]), 3),
        }

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        scans = Counter(row.data[SCAN] for row in evidence)
        scan = max(sorted(scans), key=scans.__getitem__)
        usual = [row for row in evidence if row.data[SCAN] == scan]
        estimates = [_daily(quantity, evidence, {}) for quantity in (RAIN_RHOHV, SYSTEM_PHASE)]
        estimates += [_daily(quantity, usual, {SCAN: scan}) for quantity in (SENSITIVITY, INTERFERENCE)]
        area = float(np.median([row.data[CENSORED_AREA] for row in usual]))
        return [*estimates, _daily(CENSORED, usual, {SCAN: scan, CENSORED_AREA: area})]

    def value_of(self, evidence: Evidence, daily: Estimate) -> float | None:
        value = evidence.data.get(daily.quantity)
        if value is None or daily.details.get(SCAN, evidence.data[SCAN]) != evidence.data[SCAN]:
            return None
        return daily.number + change_of(daily, value - daily.number)


def change_of(estimate: Estimate, difference: float) -> float:
    """A difference of two system phases is taken the short way round."""
    return float(wrap(np.asarray(difference), estimate.details[PERIOD])) if PERIOD in estimate.details else difference


def _lowest_first(analysed: AnalysedSweep) -> tuple[bool, bool, float, bool, float]:
    """Of a split cut, the turn with ρhv. An empty sweep may just lack Z, so it comes last."""
    sweep, values = analysed.sweep, analysed.echo.values
    return (
        "dbz" not in values,
        sweep.is_rhi,
        float(angle_key(sweep.median_elevation_deg)),
        "rhohv" not in values,
        sweep.start_s,
    )


def _rhohv_in_rain(analysis: Analysis) -> float | None:
    """The rain is chosen without ρhv, so a ρhv that is broken shows here too."""
    sample = analysis.stretches
    rhohv, dbz = sample.mean("rhohv"), sample.mean("dbz")
    # Without a phase, only ρhv can tell rain from insects.
    rain = sample.is_even & (sample.is_pure if analysis.fields.lack("phidp") else sample.is_smooth)
    if sample.km(rain) < _LEAST_RAIN_SHARE * sample.km(sample.is_even & np.isfinite(rhohv)):
        return None
    rain &= (dbz > _RAIN_DBZ[0]) & (dbz < _RAIN_DBZ[1]) & np.isfinite(rhohv)
    rain &= sample.at_100_km_dbz() > _LEAST_AT_100_KM_DBZ
    rain &= analysis.beam_top_m(analysis.volume.site.altitude_m, sample.range_m, sample.elevation_deg) < (
        analysis.layer_bottom_m
    )
    rain &= phase_in_front_deg(analysis) < _CLEAR_PATH_DEG
    return float(np.percentile(rhohv[rain], _RHOHV_PERCENTILE)) if sample.km(rain) >= _LEAST_RAIN_KM else None


def _daily(quantity: str, evidence: list[Evidence], details: dict[str, Any]) -> Estimate:
    """The level after the day's last clear step."""
    rows = [row for row in evidence if quantity in row.data]
    if not rows:
        return Estimate(quantity, None, reason=_LACKS[quantity])
    values = np.array([row.data[quantity] for row in rows], float)
    if quantity == SYSTEM_PHASE:
        details = {PERIOD: min(row.data[PERIOD] for row in rows)}
        values = _unfolded_deg(values, details[PERIOD])
    if quantity in _LEAST_STEPS and (step := last_step(values, min_step=_LEAST_STEPS[quantity])):
        values, details = (
            values[step[0] :],
            details | {STEP_AT: format_time(rows[step[0]].time_s), STEP: rounded(step[1])},
        )
    value, stderr = centre_and_error(values, median=True)
    return Estimate(quantity, value, float(np.hypot(stderr, _WEATHER_ERRORS[quantity])), values.size, details=details)


def _unfolded_deg(phases_deg: FloatArray, period_deg: float) -> FloatArray:
    """Around their circular mean, which lies in the range that the provenance uses."""
    mean_deg = np.angle(np.exp(2j * np.pi * phases_deg / period_deg).sum()) * period_deg / (2 * np.pi)
    mean_deg = mean_deg % 180 if period_deg == 180 else mean_deg
    return np.asarray(mean_deg + wrap(phases_deg - mean_deg, period_deg))
