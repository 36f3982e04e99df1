"""Offsets that follow the antenna's temperature (Chu et al. 2019; Frech and Hubbert 2020)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Annotated, Any, Literal

import numpy as np
from numpy.polynomial import polynomial
from pydantic import Field

from qcstage.common.days import date_of
from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET
from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.columns import TEMPERATURE, Column
from qcstage.io.text.series import Series, read_series
from qcstage.profile.table import Idle, Limits, NonEmptyStr, OneOf, Table, key
from qcstage.registry import SOURCES
from qcstage.science.arrays import FloatArray
from qcstage.science.statistics import fit_around_steps
from qcstage.sources.base import LooksBack, Past, PerVolume, Source, VolumeContext
from qcstage.sources.evidence import Estimate, too_few
from qcstage.sources.external import ExternalTable
from qcstage.volume.analysis import Analysis

_FITTED_TO = {ZDR_OFFSET: ("birdbath", "sun"), Z_OFFSET: ("sun", "tower", "clutter")}

# Judgement: over a smaller span of temperature, a slope is mostly noise.
_LEAST_SPAN_C = 2.0

# Judgement: smaller steps can't be told from the offsets' changes from day to day.
_LEAST_STEP_DB = {ZDR_OFFSET: 0.12, Z_OFFSET: 0.8}


Coefficients = Annotated[list[float], Field(min_length=1, max_length=3)]


class TemperatureTable(Table):
    """Offsets that follow the antenna's temperature."""

    file: NonEmptyStr | None = key(None, "CSV series of the temperature.")
    max_gap_hours: float = key(3.0, "Longest time from a volume to a row of the series.", 0)
    zdr_coefficients_db: Coefficients | None = key(
        None, "`[c0, c1, c2]` of the ZDR offset c0 + c1 T + c2 T². If unset, they are fitted."
    )
    z_coefficients_db: Coefficients | None = key(None, "`[c0, c1, c2]` of the Z offset. If unset, they are fitted.")
    valid_c: Limits | None = key(None, "Temperatures between which the given coefficients hold.")
    fit_to: Annotated[str, OneOf("birdbath", "sun", "tower", "clutter", "external:")] | None = key(
        None, "Source to fit to. By default, the first with enough days."
    )
    degree: Literal[1, 2] = key(1, "Degree of the fitted polynomial.")
    fit_days: int = key(60, "Number of past days in the fit.", 3, 3660)
    min_days: int = key(7, "Fewest days with an estimate and a temperature.", 3)
    max_extrapolation_c: float = key(3.0, "Reach of a fitted curve beyond its temperatures.", 0)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if not (self.zdr_coefficients_db or self.z_coefficients_db):
            yield ("valid_c",), "it belongs to given coefficients, and none are given"
        fits_z = "temperature" in profile.step_sources("z_offset") and not self.z_coefficients_db
        if self.zdr_coefficients_db and not fits_z:
            keys = ("fit_to", "degree", "fit_days", "min_days", "max_extrapolation_c")
            yield keys, "the coefficients are given, so no curve is fitted"
        elif self.fit_to and ":" not in self.fit_to and not profile.table(SOURCES[self.fit_to].table):
            yield ("fit_to",), f"the profile has no table for {self.fit_to}"


@dataclass(frozen=True)
class Curve:
    coefficients_db: list[float]
    """The constant first."""
    valid_c: tuple[float, float]
    scatter_db: float | None = None
    n: int = 0
    fitted_to: str | None = None
    known_c: tuple[float, float] | None = None
    """The temperatures that the curve was measured at."""
    steps_db: dict[str, float] = field(default_factory=dict)
    """By the first day of each new level. The curve is that of the latest."""

    def _warning(self, celsius: float) -> str | None:
        if self.known_c is None:
            return (
                f"the temperature curve was used at {celsius:.1f} °C, but the range that it holds for is unknown; "
                "set temperature.valid_c"
            )
        low, high = self.known_c
        if low <= celsius <= high:
            return None
        return (
            f"the temperature curve was used at {celsius:.1f} °C, outside the {low:.1f} to {high:.1f} °C that it "
            "was fitted to"
        )

    def at(self, quantity: str, celsius: float) -> Estimate:
        low, high = self.valid_c
        reason = None if low <= celsius <= high else f"{celsius:.1f} °C is outside {low:.1f} to {high:.1f} °C"
        details = {
            "temperature_c": round(celsius, 2),
            "coefficients_db": self.coefficients_db,
            "fitted_to": self.fitted_to,
        } | ({"steps_db": self.steps_db} if self.steps_db else {})
        return Estimate(
            quantity,
            float(polynomial.polyval(celsius, self.coefficients_db)),
            self.scatter_db,
            self.n,
            reason,
            details,
            warning=self._warning(celsius),
        )


class Temperature(Source[TemperatureTable], LooksBack, PerVolume):
    name = "temperature"
    title = "the antenna's temperature"
    samples = "days"
    table_type = TemperatureTable
    can_jump = False

    def obstacle(self, analysis: Analysis) -> str | None:
        try:
            self.series().at(analysis.volume.start_s, max_gap_s=3600 * self.table.max_gap_hours)
        except NoEvidenceError as reason:
            return str(reason)
        return None

    def fault(self) -> str | None:
        try:
            if self.table.file:
                self.series()
        except NoEvidenceError as reason:
            return str(reason)
        return None

    def series_files(self) -> Iterator[tuple[str, str, Column]]:
        if self.table.file:
            yield "temperature.file", self.table.file, TEMPERATURE

    def series(self) -> Series:
        if self.table.file is None:
            raise NoEvidenceError("temperature.file is not set")
        try:
            return read_series(self.profile.locate(self.table.file), TEMPERATURE)
        except FileError as error:
            raise NoEvidenceError(str(error)) from error

    def mean_c(self, past: Past, start_s: float, end_s: float) -> float:
        series: Series = past.remembered(("temperature series",), self.series)
        values_c = series.between(start_s, end_s)
        return (
            float(values_c.mean())
            if values_c.size > 1
            else series.at((start_s + end_s) / 2, max_gap_s=3600 * self.table.max_gap_hours)
        )

    def during(self, past: Past, estimate: Estimate) -> float:
        """While the evidence of an estimate was gathered, or NaN."""

        def look_up() -> float:
            edges = (estimate.details[edge] for edge in ("from", "to") if edge in estimate.details)
            seen = [datetime.fromisoformat(edge).timestamp() for edge in edges]
            try:
                return self.mean_c(past, *(seen or past.span_of(estimate.day, estimate.day)))
            except NoEvidenceError:
                return math.nan

        return float(past.remembered(("temperature during", estimate.source, estimate.day), look_up))

    def days(self, past: Past, first: int, last: int) -> Iterator[int]:
        return past.days_in_store(first, last)

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        estimates = []
        for quantity in (ZDR_OFFSET, Z_OFFSET):
            if wanted == quantity or (wanted is None and self._is_used_for(quantity)):
                try:
                    estimates.append(
                        self.curve(past, quantity, day).at(quantity, self.mean_c(past, *past.span_of(day, day)))
                    )
                except NoEvidenceError as reason:
                    estimates.append(Estimate(quantity, None, reason=str(reason)))
        return estimates

    def _is_used_for(self, quantity: str) -> bool:
        is_listed = self.name in self.profile.step_sources("z_offset")
        return quantity == ZDR_OFFSET or bool(self.table.z_coefficients_db) or is_listed

    def _given_db(self, quantity: str) -> list[float] | None:
        return self.table.zdr_coefficients_db if quantity == ZDR_OFFSET else self.table.z_coefficients_db

    def rests_on(self, quantity: str) -> list[tuple[str, str]]:
        return [] if self._given_db(quantity) else [(name, quantity) for name in self._fitted_to(quantity)]

    def _fitted_to(self, quantity: str) -> list[str]:
        """The sources that a curve may be fitted to, best first."""
        externals = [
            f"external:{table.name}" for table in self.profile.tables(ExternalTable) if table.quantity == quantity
        ]
        names = [name for name in _FITTED_TO[quantity] if self.profile.table(SOURCES[name].table)] + externals
        return [self.table.fit_to] if self.table.fit_to in names else names

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        """At the volume's own temperature. Only the curve comes from earlier days."""
        celsius = self.series().at(context.time_s, max_gap_s=3600 * self.table.max_gap_hours)
        curve = self.curve(past, quantity, past.last_day_for(context))
        estimate = curve.at(quantity, celsius)
        return past.as_applied(estimate, curve.fitted_to) if curve.fitted_to else estimate

    def curve(self, past: Past, quantity: str, last_day: int) -> Curve:
        table = self.table
        if given := self._given_db(quantity):
            low, high = table.valid_c or TEMPERATURE.limits
            return Curve(given, (low, high), known_c=(low, high) if table.valid_c else None)
        counts = [0]
        for source in self._fitted_to(quantity):
            points = np.array(
                [
                    (day, *self._point(past, source, quantity, day))
                    for day in range(last_day - table.fit_days + 1, last_day + 1)
                ]
            )
            points = points[np.isfinite(points).all(axis=1)]
            counts.append(len(points))
            if len(points) >= table.min_days:
                return replace(self._fit(quantity, *points.T), fitted_to=source)
        raise NoEvidenceError(too_few(max(counts), table.min_days, "days with an estimate and a temperature"))

    def _point(self, past: Past, source: str, quantity: str, day: int) -> tuple[float, float, float]:
        """The day's temperature, its offset and that offset's random error."""

        def look_up() -> tuple[float, float, float]:
            estimate = past.estimate(source, quantity, day)
            if not (estimate and estimate.usable):
                return math.nan, math.nan, math.nan
            return self.during(past, estimate), estimate.number, estimate.random_error

        return past.remembered(("temperature point", source, quantity, day), look_up)

    def _fit(
        self, quantity: str, days: FloatArray, celsius: FloatArray, offset_db: FloatArray, error_db: FloatArray
    ) -> Curve:
        if np.ptp(celsius) < _LEAST_SPAN_C:
            raise NoEvidenceError(f"the days' temperatures span only {np.ptp(celsius):.1f} °C")
        fit = fit_around_steps(
            polynomial.polyvander(celsius, self.table.degree), offset_db, error_db, min_step=_LEAST_STEP_DB[quantity]
        )
        known_c, margin_c = (
            (float(celsius[fit.kept].min()), float(celsius[fit.kept].max())),
            self.table.max_extrapolation_c,
        )
        return Curve(
            [round(coefficient, 7) for coefficient in fit.coefficients],
            (known_c[0] - margin_c, known_c[1] + margin_c),
            fit.scatter,
            int(fit.kept.sum()),
            known_c=known_c,
            steps_db={date_of(int(days[place])).isoformat(): round(size, 3) for place, size in fit.steps.items()},
        )
