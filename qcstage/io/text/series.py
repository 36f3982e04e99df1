"""The one reader of CSV series: freezing level, temperature and rain rate."""

import csv
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.dates import AmbiguousDateError, format_time, parse_time_s
from qcstage.io.text.decoding import decode, read_bytes, version_of
from qcstage.io.text.headings import Column, Unit, unit_of, value_column
from qcstage.science.arrays import FloatArray

MAX_SERIES_BYTES = 256 << 20

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "-999", "-9999", "-999.0", "-9999.0"}
_HOUR = re.compile(r"(hours?|hr|hh|hhmm|stunde|heure|hora|时|小时)([ _(\[]+utc\W?)?", re.IGNORECASE)
_MINUTE = re.compile(r"min(ute)?s?|mi|分", re.IGNORECASE)
_STATION = re.compile(
    r"(station|stations|stn|site|wmo|location)([ _]?(id|name|no|number|code))?|id|站号", re.IGNORECASE
)
_MOST_CORRECTED_SHARE = 0.34
_CLOCK_CELL = re.compile(r"\d{1,2}:\d\d.*")
_UNIT_CELL = re.compile(r"[(\[]?((deg ?|°)?[cf]|k|k?m|ft|feet|(mm|in)/hr?|db)[)\]]?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans("−", "-", " '’")
# Spreadsheets may write -4.5 as (4.5) or as 4.5-.
_LEDGER_MINUS = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[.,]?(e[-+]?\d+)?")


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
        headings, rows, time_column = _table(lines)
        clock = _clock_columns(headings)
        place = value_column(
            headings, _numeric_columns(rows) - {time_column, *clock.values(), *_station_columns(headings)}, column
        )
        rows = {line: row for line, row in rows.items() if len(row) > place and row[place].lower() not in _MISSING}
        spoilt = {line: row[place] for line, row in rows.items() if not _NUMERIC.fullmatch(_tidy(row[place]))}
        if 2 * len(spoilt) > len(rows):
            raise ValueError("line {}: {!r} is not a number".format(*next(iter(spoilt.items()))))
        rows = {line: row for line, row in rows.items() if line not in spoilt}
        values = _numbers(
            {line: row[place] for line, row in rows.items()}, "".join(headings[place : place + 1]), column
        )
        time_s = _times({line: row[time_column] for line, row in rows.items()})
        time_s = time_s + _time_of_day_s(rows, clock) if clock and not (time_s % DAY_S).any() else time_s
        _check_one_station(headings, list(rows.values()), time_s, values)
    except (ValueError, csv.Error) as error:
        raise FileError(f"{path}: {error}; rows should read like 2024-05-31T12:00:00Z,12.5") from error
    # Of rows with one time the last counts, as a correction appended to the file would.
    unique_s, last = np.unique(time_s[::-1], return_index=True)
    return Series(path, unique_s, values[::-1][last], _left_out(path, spoilt))


def _left_out(path: Path, spoilt: dict[int, str]) -> str | None:
    if not spoilt:
        return None
    line, cell = next(iter(spoilt.items()))
    others = f", and so are {len(spoilt) - 1} more" * (len(spoilt) > 1)
    return f"{path}: line {line} is left out because {cell[:40]!r} is not a number{others}"


def _numeric_columns(rows: dict[int, list[str]]) -> set[int]:
    return {
        place for row in islice(rows.values(), 200) for place, cell in enumerate(row) if _NUMERIC.fullmatch(_tidy(cell))
    }


def _station_columns(headings: list[str]) -> list[int]:
    return [place for place, heading in enumerate(headings) if _STATION.fullmatch(heading)]


def _clock_columns(headings: list[str]) -> dict[str, int]:
    """The places of an hour and a minute that stand apart from the date."""
    patterns = {"hour": _HOUR, "minute": _MINUTE}
    found = {
        name: place
        for place, heading in enumerate(headings)
        for name, each in patterns.items()
        if each.fullmatch(heading)
    }
    return found if "hour" in found else {}


def _time_of_day_s(rows: dict[int, list[str]], clock: dict[str, int]) -> FloatArray:
    def cells(name: str) -> FloatArray:
        try:
            # Both 6:30 and 630 stand for half past six.
            return np.array([re.sub(r":(\d\d)(:\d\d)?", r"\1", row[clock[name]]) for row in rows.values()], float)
        except (ValueError, IndexError):
            raise ValueError(f"the column of the {name} must hold a number in every row") from None

    hours = cells("hour")
    hours, minutes = (
        np.divmod(hours, 100) if hours.max() > 24 else (hours, cells("minute") if "minute" in clock else 0 * hours)
    )
    if not ((hours >= 0) & (hours <= 24) & (minutes < 60)).all():
        raise ValueError("the column of the hour must hold numbers from 0 to 24")
    return np.asarray(3600 * hours + 60 * minutes)


def _check_one_station(headings: list[str], rows: list[list[str]], time_s: FloatArray, values: FloatArray) -> None:
    for place in _station_columns(headings):
        if len(names := sorted({row[place] for row in rows if len(row) > place and row[place]})) > 1:
            raise ValueError(f"it holds several stations ({', '.join(names[:3])}); keep the rows of one")
    n_times = np.unique(time_s).size
    n_conflicts = len(set(zip(time_s.tolist(), values.tolist(), strict=True))) - n_times
    if n_conflicts > max(1, _MOST_CORRECTED_SHARE * n_times):
        raise ValueError("many times have two different values, as two stations in one file give; keep the rows of one")


def _is_time(cell: str) -> bool:
    try:
        parse_time_s(cell)
    except ValueError as error:
        return isinstance(error, AmbiguousDateError)
    return True


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        return [line.split() for line in lines]
    return [
        [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        if '"' in line
        else [cell.strip() for cell in line.split(delimiter)]
        for line in lines
    ]


def _table(lines: list[str]) -> tuple[list[str], dict[int, list[str]], int]:
    """The headings, the rows of data by line number, and the column of the time."""
    for start, line in enumerate(lines[:200]):
        for delimiter in ";\t,| ":
            row = _split([line], delimiter)[0]
            times = [place for place, cell in enumerate(row) if _is_time(cell)]
            if times and not line.startswith("#") and any(_NUMERIC.fullmatch(_tidy(cell)) for cell in row):
                cells = _split(lines, delimiter)
                # Rows just before it are data too, though their number is missing or spoilt.
                alike = (
                    at
                    for at, each in enumerate(cells[: start + 1])
                    if len(each) == len(row) and _is_time(each[times[0]])
                )
                return _rows(cells, next(alike), times[0])
    raise ValueError("no row holds both a time and a number")


def _rows(cells: list[list[str]], start: int, time_column: int) -> tuple[list[str], dict[int, list[str]], int]:
    above = [row for row in cells[:start] if sum(map(bool, row)) > 1 and not any(map(_is_time, row))]
    headings = above[-1] if above else []
    if len(above) > 1 and len(above[-2]) == len(headings) and any(map(_UNIT_CELL.fullmatch, headings)):
        # Loggers put the units in a row of their own, below the names.
        headings = [f"{name} {unit}".strip() for name, unit in zip(above[-2], headings, strict=True)]
    rows = {
        line: row
        for line, row in enumerate(cells[start:], start + 1)
        if len(row) > time_column and not row[0].startswith("#") and any(map(str.isdigit, row[time_column][:12]))
    }
    if _CLOCK_CELL.fullmatch("".join(cells[start][time_column + 1 : time_column + 2])):
        for row in rows.values():
            row[time_column : time_column + 2] = [" ".join(row[time_column : time_column + 2]), ""]
    elif headings and (long := [line for line, row in rows.items() if any(row[len(headings) :])]):
        raise ValueError(f"line {long[0]} has more cells than headings, as a decimal comma between commas gives")
    return headings, rows, time_column


def _tidy(cell: str) -> str:
    plain = cell.lower().translate(_TYPOGRAPHY)
    return _LEDGER_MINUS.sub(r"-\1\2", plain) if plain.endswith((")", "-")) else plain


def _grouping_mark(cells: list[str], low: float, high: float) -> str:
    """The mark between thousands, if any. One number that settles it does so for the file."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if decisive := next((cell for cell in marked if not _THOUSANDS.fullmatch(cell)), None):
        return "," if decisive.rfind(".") > decisive.rfind(",") else "."
    if marked and all(low <= float(re.sub("[.,]", "", cell)) <= high for cell in marked):
        raise ValueError(f"{marked[0]} could be thousands or a decimal; write numbers without grouping")
    return ""


def _numbers(cells: dict[int, str], heading: str, column: Column) -> FloatArray:
    """In the column's own unit."""
    if not cells:
        raise ValueError("it holds no value")
    named = unit_of(heading, column)
    (low, high), unit, values = column.limits, named or Unit(""), []
    tidy = {line: _tidy(cell) for line, cell in cells.items()}
    mark = _grouping_mark(list(tidy.values()), (low - unit.offset) / unit.scale, (high - unit.offset) / unit.scale)
    grouping = re.compile(rf"(?<=\d){re.escape(mark)}(?=\d{{3}}(?!\d))")
    for line, cell in tidy.items():
        plain = grouping.sub("", cell) if mark and mark in cell else cell
        if not _NUMBER.fullmatch(plain):
            raise ValueError(f"line {line}: {cells[line]!r} is not a number")
        values.append(unit.scale * float(plain.replace(",", ".")) + unit.offset)
        if not low <= values[-1] <= high:
            raise ValueError(f"line {line}: {cell} is outside {low:g} to {high:g}, the range of {column.name}")
    if unit.scale == 1 and 0 < max(map(abs, values)) < column.least_largest:
        raise ValueError(
            f"no value exceeds {max(values):g}, which is too small for {column.name}; name the true unit in the heading"
        )
    return np.array(values)


def _times(cells: dict[int, str]) -> FloatArray:
    try:
        return _times_in_order(cells, None)
    except AmbiguousDateError as ambiguous:
        readings = []
        for day_first in (True, False):
            with suppress(ValueError):
                readings.append(_times_in_order(cells, day_first))
        if len(readings) != 1:
            raise ValueError(f"{ambiguous} could be day/month or month/day") from None
        return readings[0]


def _times_in_order(cells: dict[int, str], day_first: bool | None) -> FloatArray:
    times = []
    for line, cell in cells.items():
        try:
            times.append(parse_time_s(cell, day_first=day_first))
        except AmbiguousDateError:
            raise
        except ValueError:
            raise ValueError(f"line {line}: {cell!r} is not a time") from None
    return np.array(times)
