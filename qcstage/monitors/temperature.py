"""Offsets that follow the antenna's temperature (Chu et al. 2019; Frech and Hubbert 2020)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from qcstage.errors import FileError, NoEvidenceError
from qcstage.evidence import Estimate, too_few
from qcstage.monitors.monitor import Z_OFFSET, ZDR_OFFSET, History, Monitor, Occasion
from qcstage.profile.monitors import TemperatureTable
from qcstage.scene import Scene
from qcstage.science.arrays import FloatArray, robust_sigma
from qcstage.text.dates import parse_time_s
from qcstage.text.series import Column, Series, read_series

TEMPERATURE = Column("temperature_c", "temp|°c|deg ?c|温度|^t$", (-90, 90))

_FITTED_TO = {ZDR_OFFSET: ("birdbath", "sun"), Z_OFFSET: ("sun", "tower", "clutter")}
_LEAST_SPAN_C = 2.0


@dataclass(frozen=True)
class Curve:
    coefficients_db: list[float]
    """The constant first."""
    valid_c: tuple[float, float]
    scatter_db: float | None = None
    n: int = 0
    fitted_to: str | None = None

    def at(self, quantity: str, celsius: float) -> Estimate:
        low, high = self.valid_c
        reason = None if low <= celsius <= high else f"{celsius:.1f} °C is outside {low:.1f} to {high:.1f} °C"
        details = {
            "temperature_c": round(celsius, 2),
            "coefficients_db": self.coefficients_db,
            "fitted_to": self.fitted_to,
        }
        return Estimate(
            quantity, float(polynomial.polyval(celsius, self.coefficients_db)), self.scatter_db, self.n, reason, details
        )


class Temperature(Monitor[TemperatureTable]):
    name = "temperature"

    def obstacle(self, scene: Scene) -> str | None:
        try:
            self.series().at(scene.volume.start_s, max_gap_s=3600 * self.table.max_gap_hours)
        except NoEvidenceError as reason:
            return str(reason)
        return None

    def series(self) -> Series:
        if self.table.file is None:
            raise NoEvidenceError("temperature.file is not set")
        try:
            return read_series(self.profile.locate(self.table.file), TEMPERATURE)
        except FileError as error:
            raise NoEvidenceError(str(error)) from error

    def mean_c(self, history: History, start_s: float, end_s: float) -> float:
        series: Series = history.remembered(("temperature series",), self.series)
        values_c = series.between(start_s, end_s)
        return (
            float(values_c.mean())
            if values_c.size > 1
            else series.at((start_s + end_s) / 2, max_gap_s=3600 * self.table.max_gap_hours)
        )

    def during(self, history: History, estimate: Estimate) -> float:
        """While the evidence of an estimate was gathered, or NaN."""

        def look_up() -> float:
            seen = [parse_time_s(estimate.details[edge]) for edge in ("from", "to") if edge in estimate.details]
            try:
                return self.mean_c(history, *(seen or history.span_of(estimate.day, estimate.day)))
            except NoEvidenceError:
                return math.nan

        return float(history.remembered(("temperature during", estimate.source, estimate.day), look_up))

    def days(self, history: History, first: int, last: int) -> Iterator[int]:
        return history.days_in_store(first, last)

    def estimates(self, history: History, day: int, wanted: str | None) -> list[Estimate]:
        found = []
        for quantity in (ZDR_OFFSET, Z_OFFSET):
            if wanted == quantity or (wanted is None and self._is_used_for(quantity)):
                try:
                    found.append(
                        self.curve(history, quantity, day).at(
                            quantity, self.mean_c(history, *history.span_of(day, day))
                        )
                    )
                except NoEvidenceError as reason:
                    found.append(Estimate(quantity, None, reason=str(reason)))
        return found

    def _is_used_for(self, quantity: str) -> bool:
        step = self.profile.z_offset
        return quantity == ZDR_OFFSET or bool(self.table.z_coefficients_db or (step and self.name in step.sources))

    def offer(self, history: History, quantity: str, occasion: Occasion) -> Estimate:
        """At the volume's own temperature. Only the curve comes from earlier days."""
        celsius = self.series().at(occasion.time_s, max_gap_s=3600 * self.table.max_gap_hours)
        curve = self.curve(history, quantity, history.last_day_for(occasion))
        estimate = history.usable(curve.at(quantity, celsius), self.name, occasion)
        return history.monitors[curve.fitted_to].as_applied(estimate) if curve.fitted_to else estimate

    def curve(self, history: History, quantity: str, last_day: int) -> Curve:
        table = self.table
        if given := table.zdr_coefficients_db if quantity == ZDR_OFFSET else table.z_coefficients_db:
            low, high = table.valid_c or TEMPERATURE.limits
            return Curve(given, (low, high))
        sources = [name for name in _FITTED_TO[quantity] if name in history.monitors]
        counts = [0]
        for source in [table.fit_to] if table.fit_to in sources else sources:
            points = np.array(
                [
                    self._point(history, source, quantity, day)
                    for day in range(last_day - table.fit_days + 1, last_day + 1)
                ]
            )
            points = points[np.isfinite(points).all(axis=1)]
            counts.append(len(points))
            if len(points) >= table.min_days:
                return replace(self._fit(*points.T), fitted_to=source)
        raise NoEvidenceError(too_few(max(counts), table.min_days, "days with an estimate and a temperature"))

    def _point(self, history: History, source: str, quantity: str, day: int) -> tuple[float, float]:
        def look_up() -> tuple[float, float]:
            estimate = history.estimate(source, quantity, day)
            return (
                (self.during(history, estimate), estimate.number)
                if estimate and estimate.usable
                else (math.nan, math.nan)
            )

        return history.remembered(("temperature point", source, quantity, day), look_up)

    def _fit(self, celsius: FloatArray, offset_db: FloatArray) -> Curve:
        if np.ptp(celsius) < _LEAST_SPAN_C:
            raise NoEvidenceError(f"the days' temperatures span only {np.ptp(celsius):.1f} °C")
        terms = polynomial.polyvander(celsius, self.table.degree)
        residual_db = offset_db - terms @ np.linalg.lstsq(terms, offset_db)[0]
        kept = np.abs(residual_db - np.median(residual_db)) <= max(4 * robust_sigma(residual_db), 0.01)
        coefficients = np.linalg.lstsq(terms[kept], offset_db[kept])[0]
        squares = float(np.square(offset_db - terms @ coefficients)[kept].sum())
        scatter_db, margin_c = (
            math.sqrt(squares / max(kept.sum() - coefficients.size, 1)),
            self.table.max_extrapolation_c,
        )
        valid_c = (float(celsius[kept].min()) - margin_c, float(celsius[kept].max()) + margin_c)
        return Curve([round(float(each), 7) for each in coefficients], valid_c, scatter_db, int(kept.sum()))
