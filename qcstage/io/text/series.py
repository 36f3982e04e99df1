"""The one reader of CSV series: freezing level, temperature and rain rate."""

import csv
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text import sounding
from qcstage.io.text.columns import Column, is_number, numbers_of, value_column
from qcstage.io.text.dates import format_time
from qcstage.io.text.plain import decode, read_bytes, version_of
from qcstage.io.text.table import Table, table_of, times_of
from qcstage.science.arrays import FloatArray

# Design: a larger file is no series, and would fill the memory.
MAX_SERIES_BYTES = 256 << 20

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "-999", "-9999", "-999.0", "-9999.0"}

# Judgement: corrections repeat a few of the times. If over a third have two values, the file mixes two stations.
_MOST_CORRECTED_SHARE = 0.34

# Design: titles and headings end within these lines. So many more rows are the sample of a long series.
_HEAD_LINES, _SAMPLED_ROWS = 200, 100
_PLAIN_ROW = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?Z?[,;]-?\d+(?:\.\d+)?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Series:
    path: Path
    time_s: FloatArray
    values: FloatArray
    warning: str | None = None
    """Says which rows were left out."""

    def at(self, time_s: float, *, max_gap_s: float) -> float:
        """Interpolated between the rows within reach."""
        first, last = np.searchsorted(self.time_s, [time_s - max_gap_s, time_s + max_gap_s + 1e-3])
        if first == last:
            raise NoEvidenceError(f"{self.path.name} has no row within {max_gap_s / 3600:g} h of {format_time(time_s)}")
        return float(np.interp(time_s, self.time_s[first:last], self.values[first:last]))

    def between(self, start_s: float, end_s: float) -> FloatArray:
        first, last = np.searchsorted(self.time_s, [start_s, end_s])
        return self.values[first:last]


def read_series(path: Path, column: Column) -> Series:
    return _read_series(path, column, version_of(path))


@lru_cache(maxsize=8)
def _read_series(path: Path, column: Column, _version: object) -> Series:
    # Full-width digits and commas, as an East Asian keyboard types them, become plain ones.
    lines = unicodedata.normalize("NFKC", decode(read_bytes(path, MAX_SERIES_BYTES)).content).split("\n")
    try:
        time_s, values, doubts = _read_long_and_plain(lines, column) or _read_lines(lines, column)
    except (ValueError, csv.Error) as error:
        raise FileError(f"{path}: {error}; rows should read like 2024-05-31T12:00:00Z,12.5") from error
    # Of rows with one time the last counts, as a correction appended to the file would.
    unique_s, last = np.unique(time_s[::-1], return_index=True)
    return Series(path, unique_s, values[::-1][last], f"{path}: {'; '.join(doubts)}" if doubts else None)


def _read_lines(lines: list[str], column: Column) -> tuple[FloatArray, FloatArray, list[str]]:
    table = table_of(lines)
    if places := sounding.columns_in(table):
        return _from_soundings(table, places, column)
    place = value_column(table.headings, table.value_columns, column)
    time_s, (values,), doubts = _read_columns(table, {place: column})
    _check_one_time_series(time_s, values, column)
    return time_s, values, doubts


def _read_long_and_plain(lines: list[str], column: Column) -> tuple[FloatArray, FloatArray, list[str]] | None:
    """A series grows for years, and every run reads it. So rows of an ISO time and a number are converted all at once.

    None unless ``_read_lines`` takes a sample of them, with both extremes, at face value too. That rules out other
    zones and units, and codes for missing values.
    """
    head, rows = lines[:_HEAD_LINES], list(filter(None, map(str.strip, lines[_HEAD_LINES:])))
    is_one_delimiter = len({";" in row for row in rows}) == 1
    if not (is_one_delimiter and all(map(_PLAIN_ROW.fullmatch, rows))):
        return None
    cells = ",".join(rows).replace("Z", "").replace(";", ",").split(",")
    with suppress(ValueError, csv.Error):
        time_s, values = np.array(cells[::2], "datetime64[s]").astype(float), np.array(cells[1::2], float)
        sample = np.unique([*np.linspace(0, len(rows) - 1, _SAMPLED_ROWS, dtype=int), values.argmin(), values.argmax()])
        sampled_s, sampled, doubts = _read_lines([*head, *(rows[place] for place in sample)], column)
        is_same = np.array_equal([sampled_s[-sample.size :], sampled[-sample.size :]], [time_s[sample], values[sample]])
        if is_same and not doubts:
            time_s, values = np.r_[sampled_s[: -sample.size], time_s], np.r_[sampled[: -sample.size], values]
            _check_one_time_series(time_s, values, column)
            return time_s, values, []
    return None


def _read_columns(table: Table, columns: dict[int, Column]) -> tuple[FloatArray, list[FloatArray], list[str]]:
    """The times and the values of the rows that hold all these columns, and what was doubtful."""
    rows = {
        line: row
        for line, row in table.rows.items()
        if all(len(row) > place and row[place].lower() not in _MISSING for place in columns)
    }
    spoilt = {line: row[place] for line, row in rows.items() for place in columns if not is_number(row[place])}
    if 2 * len(spoilt) > len(rows):
        raise ValueError("line {}: {!r} is not a number".format(*next(iter(spoilt.items()))))
    table = replace(table, rows={line: row for line, row in rows.items() if line not in spoilt})
    values = [numbers_of(table.cells(place), table.heading(place), column) for place, column in columns.items()]
    time_s, doubt = times_of(table)
    for place in table.station_columns:
        if len(names := sorted(set(table.cells(place).values()) - {""})) > 1:
            raise ValueError(f"it holds several stations ({', '.join(names[:3])}); keep the rows of one")
    return time_s, values, list(filter(None, [_left_out(spoilt), doubt]))


def _from_soundings(
    table: Table, places: dict[int, Column], column: Column
) -> tuple[FloatArray, FloatArray, list[str]]:
    if not column.is_freezing_level:
        raise ValueError(f"it is a sounding, which holds many heights; give a series of {column.name} at the radar")
    time_s, (height_m, temperature_c), doubts = _read_columns(table, places)
    return *sounding.freezing_levels(time_s, height_m, temperature_c), doubts


def _check_one_time_series(time_s: FloatArray, values: FloatArray, column: Column) -> None:
    if column.is_freezing_level and sounding.is_ascent(time_s, values):
        raise ValueError("its heights climb as a balloon's do; head its columns height_m and temperature_c")
    n_times = np.unique(time_s).size
    n_conflicts = np.unique(time_s + 1j * values).size - n_times
    if n_conflicts > max(1, _MOST_CORRECTED_SHARE * n_times):
        raise ValueError("many times have two different values, as two stations in one file give; keep the rows of one")


def _left_out(spoilt: dict[int, str]) -> str | None:
    if not spoilt:
        return None
    line, cell = next(iter(spoilt.items()))
    others = f", and so are {len(spoilt) - 1} more" * (len(spoilt) > 1)
    return f"line {line} is left out because {cell[:40]!r} is not a number{others}"
