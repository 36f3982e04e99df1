"""Offsets that were measured outside qcstage: with a test signal, at a site visit, or by another program."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator

from qcstage.common.days import DAY_S, EARLIEST_BELIEVABLE_S, latest_believable_s
from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET
from qcstage.errors import FileError
from qcstage.io.text.columns import Column
from qcstage.io.text.dates import format_time
from qcstage.io.text.series import Series, read_series
from qcstage.profile.table import NonEmptyStr, Table, key, named_once
from qcstage.science.arrays import FloatArray, run_starts
from qcstage.science.statistics import centre_and_error
from qcstage.sources.base import Input, LooksBack, Past, Single, Source, last_level
from qcstage.sources.evidence import Estimate, Evidence

_HEADINGS = {ZDR_OFFSET: "zdr|differential.reflectivity", Z_OFFSET: r"^(db)?zh?($|[_ ])|(?<!differential.)reflectivity"}

# Judgement: a value beyond these is a code for missing data, and no offset.
_LIMITS_DB = (-50.0, 50.0)

# Judgement: a series ranks behind a birdbath and a neighbour, and before the weather. One that sees only the receiver
# comes after the sun.
_ANCHOR_RANK = {"whole": 15, "receiver": 45}


class ExternalTable(Table):
    """A series of offsets from outside, such as a test signal or site visits."""

    name: NonEmptyStr = key(..., "Name in the source `external:<name>`.")
    quantity: Literal["zdr_offset_db", "z_offset_db"] = key(
        ..., "Offset that the series holds, as measured minus true."
    )
    file: NonEmptyStr = key(..., "CSV series with a time and a value in each row.")
    uncertainty_db: float = key(0.1, "Systematic uncertainty of the values.", 0)
    sees: Literal["whole", "receiver"] = key("whole", "Part of the radar that the series measures.")

    @property
    def label(self) -> str:
        return f"external:{self.name}"

    @property
    def column(self) -> Column:
        return Column(self.quantity, _HEADINGS[self.quantity], _LIMITS_DB)


class External(Source[list[ExternalTable]], LooksBack):
    name = "external"
    waits_for = "row in its series"
    title = "a series from outside"
    samples = "values"
    table_type = Annotated[list[ExternalTable], AfterValidator(named_once)]
    gives = (ZDR_OFFSET, Z_OFFSET)

    @cached_property
    def _series(self) -> dict[str, Series | FileError]:
        by_label: dict[str, Series | FileError] = {}
        for table in self.table:
            try:
                by_label[table.label] = read_series(self.profile.locate(table.file), table.column)
            except FileError as error:
                by_label[table.label] = error
        return by_label

    def fault(self) -> str | None:
        return next((str(series) for series in self._series.values() if isinstance(series, FileError)), None)

    def series_files(self) -> Iterator[tuple[str, str, Column]]:
        return ((table.label, table.file, table.column) for table in self.table)

    def labels(self) -> list[str]:
        return [table.label for table in self.table]

    def inputs(self, quantity: str) -> list[Input]:
        return [
            Input(table.label, _ANCHOR_RANK[table.sees], table.sees == "whole")
            for table in self.table
            if table.quantity == quantity
        ]

    def _rows(self, table: ExternalTable, start_s: float, end_s: float) -> tuple[FloatArray, FloatArray]:
        series = self._series[table.label]
        if isinstance(series, FileError):
            return np.zeros(0), np.zeros(0)
        rows = slice(
            *np.searchsorted(series.time_s, [max(start_s, EARLIEST_BELIEVABLE_S), min(end_s, latest_believable_s())])
        )
        return series.time_s[rows], series.values[rows]

    def days(self, past: Past, first: int, last: int) -> Iterator[int]:
        times_s = np.concatenate([self._rows(table, *past.span_of(first, last))[0] for table in self.table])
        return map(int, np.unique((times_s - past.calendar.start_offset_s) // DAY_S)[::-1])

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        rows = (
            (table, *self._rows(table, *past.span_of(day, day)))
            for table in self.table
            if wanted in (None, table.quantity)
        )
        return [self._of_day(table, times_s, values_db) for table, times_s, values_db in rows if times_s.size]

    def single_values(self, past: Past, day: int, evidence: list[Evidence], daily: list[Estimate]) -> Iterator[Single]:
        for table in self.table:
            rows = np.transpose(self._rows(table, *past.span_of(day, day))).tolist()
            yield from ((table.label, table.quantity, time_s, value_db) for time_s, value_db in rows)

    def _of_day(self, table: ExternalTable, times_s: FloatArray, values_db: FloatArray) -> Estimate:
        reasons = (
            [self.profile.rejection(table.label, time_s) for time_s in times_s.tolist()]
            if self.profile.rejections
            else [None] * times_s.size
        )
        if all(reasons):
            return Estimate(table.quantity, None, reason=reasons[-1], source=table.label)
        times_s, values_db = (column[[not reason for reason in reasons]] for column in (times_s, values_db))
        later, step = last_level(times_s.tolist(), values_db, table.quantity)
        times_s, values_db = times_s[later], values_db[later]
        # Values that follow each other within minutes share their errors, so the hours are the samples.
        hours = np.split(values_db, run_starts(times_s // 3600)[1:])
        _, stderr_db = centre_and_error(
            np.array([np.median(hour_db) for hour_db in hours]) if len(hours) > 2 else values_db, median=True
        )
        details = {"from": format_time(times_s[0]), "to": format_time(times_s[-1])} | step
        value_db, stderr_db = float(np.median(values_db)), math.hypot(stderr_db, table.uncertainty_db)
        return Estimate(
            table.quantity,
            value_db,
            stderr_db,
            values_db.size,
            None,
            details,
            table.label,
            systematic=table.uncertainty_db,
        )
