"""The headings, the cells and the times of a series, among title rows and whatever the delimiter."""

import csv
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import islice

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.io.text.columns import UNIT, is_number
from qcstage.io.text.dates import (
    AmbiguousDateError,
    UnclearZoneError,
    parse_time_s,
    serial_time_s,
    split_zone,
    summer_doubt,
    zone_in,
)
from qcstage.science.arrays import FloatArray

_HOUR = re.compile(
    r"(hours?|hr|hh|hhmm|stunde|heure|hora|时|小时)([ _(\[]+(utc|gmt|\w{1,3}t|\w+/\w+).{0,7})?", re.IGNORECASE
)
_MINUTE = re.compile(r"min(ute)?s?|mi|分", re.IGNORECASE)
_STATION = re.compile(
    r"(station|stations|stn|site|wmo|location)([ _]?(id|name|no|number|code))?|id|站号", re.IGNORECASE
)
_TIME_HEADING = re.compile(r"time|date|datum|zeit|utc|fecha|时间|日期", re.IGNORECASE)
_CLOCK_CELL = re.compile(r"\d{1,2}:\d\d.*")
_UNIT_CELL = re.compile(rf"[(\[]?{UNIT}[)\]]?", re.IGNORECASE)
SERIAL_DATE = re.compile(r"[3-5]\d{4}([.,]\d+)?")
"""A spreadsheet's count of days, for 1982 to 2064."""

# Judgement: the data start within this many lines, and this many rows show which columns hold numbers.
_MOST_TITLE_LINES, _SAMPLED_ROWS = 200, 200


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: dict[int, list[str]]
    """By line number."""
    time_column: int

    def heading(self, place: int) -> str:
        return "".join(self.headings[place : place + 1])

    def cells(self, place: int) -> dict[int, str]:
        return {line: "".join(row[place : place + 1]) for line, row in self.rows.items()}

    @property
    def station_columns(self) -> list[int]:
        return [place for place, heading in enumerate(self.headings) if _STATION.fullmatch(heading)]

    @property
    def clock_columns(self) -> dict[str, int]:
        """The places of an hour and a minute that stand apart from the date."""
        places = {
            name: place
            for place, heading in enumerate(self.headings)
            for name, pattern in {"hour": _HOUR, "minute": _MINUTE}.items()
            if pattern.fullmatch(heading)
        }
        return places if "hour" in places else {}

    @property
    def value_columns(self) -> set[int]:
        numeric = {
            place
            for row in islice(self.rows.values(), _SAMPLED_ROWS)
            for place, cell in enumerate(row)
            if is_number(cell)
        }
        return numeric - {self.time_column, *self.clock_columns.values(), *self.station_columns}


def table_of(lines: list[str]) -> Table:
    if table := _find(lines, _is_time):
        return table
    # A count of days is a number like any other, so it counts only as the first column, or by its heading.
    table = _find(lines, lambda cell: bool(SERIAL_DATE.fullmatch(cell)))
    if table and (_TIME_HEADING.search(table.heading(table.time_column)) or not (table.headings or table.time_column)):
        return table
    raise ValueError("no row holds both a time and a number")


def _find(lines: list[str], is_time: Callable[[str], bool]) -> Table | None:
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in ";\t,| " if not line.startswith("#") else "":
            row = _split([line], delimiter)[0]
            time_column = next((place for place, cell in enumerate(row) if is_time(cell)), None)
            if time_column is not None and any(map(is_number, row[:time_column] + row[time_column + 1 :])):
                cells = _split(lines, delimiter)
                # Rows just before it are data too, though their number is missing or spoilt.
                alike = (
                    at
                    for at, above in enumerate(cells[: start + 1])
                    if len(above) == len(row) and is_time(above[time_column])
                )
                return _table(cells, next(alike), time_column)
    return None


def _is_time(cell: str) -> bool:
    try:
        parse_time_s(split_zone(cell)[0])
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


def _table(cells: list[list[str]], start: int, time_column: int) -> Table:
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
    has_clock = _CLOCK_CELL.fullmatch("".join(cells[start][time_column + 1 : time_column + 2]))
    for row in rows.values():
        if has_clock:
            row[time_column : time_column + 2] = [" ".join(row[time_column : time_column + 2]), ""]
        _join_words(row, time_column)
    if not has_clock and headings and (long := [line for line, row in rows.items() if any(row[len(headings) :])]):
        raise ValueError(f"line {long[0]} has more cells than headings, as a decimal comma between commas gives")
    return Table(headings, rows, time_column)


def _join_words(row: list[str], time_column: int) -> None:
    """A zone or a unit in a cell of its own belongs to the time or the number before it."""
    for place in range(time_column + 1, len(row)):
        if not (word := row[place]) or word[-1].isdigit():
            continue
        if not any(row[time_column + 1 : place]) and split_zone(f"0 {word}")[1] == word:
            row[time_column], row[place] = f"{row[time_column]} {word}", ""
        # A capital M alone is the mark of a missing value.
        elif word != "M" and _UNIT_CELL.fullmatch(word) and place > time_column + 1 and is_number(row[place - 1]):
            row[place - 1], row[place] = f"{row[place - 1]} {word.strip('()[]')}", ""


_ENDS_IN_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(UTC|GMT)?[-+]\d[\d:]*$")


def times_of(table: Table) -> tuple[FloatArray, str | None]:
    """With a doubt about their zone, if there is one."""
    cells, clock = table.cells(table.time_column), table.clock_columns
    as_utc_s = _times_s(cells, UTC)
    # The time of day may stand in the next column, under a heading of its own.
    places = [table.time_column, *clock.values(), *{table.time_column + 1} - table.value_columns]
    zone = UTC if _name_their_zone(cells) else zone_in(" ".join(map(table.heading, places))) or UTC
    if clock and not (as_utc_s % DAY_S).any():
        on_the_clock_s = as_utc_s + _time_of_day_s(table)
        time_s = np.array(
            [datetime.fromtimestamp(clock_s, UTC).replace(tzinfo=zone).timestamp() for clock_s in on_the_clock_s]
        )
    else:
        time_s = as_utc_s if zone is UTC else _times_s(cells, zone)
    return time_s, summer_doubt(zone, time_s.tolist())


def _name_their_zone(cells: dict[int, str]) -> bool:
    return all(split_zone(cell)[1] or _ENDS_IN_OFFSET.search(cell) for cell in cells.values())


def _time_of_day_s(table: Table) -> FloatArray:
    clock = table.clock_columns

    def numbers(name: str) -> FloatArray:
        try:
            # Both 6:30 and 630 stand for half past six.
            return np.array(
                [re.sub(r":(\d\d)(:\d\d)?", r"\1", cell) for cell in table.cells(clock[name]).values()], float
            )
        except ValueError:
            raise ValueError(f"the column of the {name} must hold a number in every row") from None

    hours = numbers("hour")
    hours, minutes = (
        np.divmod(hours, 100) if hours.max() > 24 else (hours, numbers("minute") if "minute" in clock else 0 * hours)
    )
    if not ((hours >= 0) & (hours <= 24) & (minutes < 60)).all():
        raise ValueError("the column of the hour must hold numbers from 0 to 24")
    return np.asarray(3600 * hours + 60 * minutes)


def _times_s(cells: dict[int, str], zone: tzinfo) -> FloatArray:
    try:
        return _times_in_order_s(cells, None, zone)
    except AmbiguousDateError as ambiguous:
        readings = []
        for day_first in (True, False):
            with suppress(ValueError):
                readings.append(_times_in_order_s(cells, day_first, zone))
        if len(readings) != 1:
            raise ValueError(f"{ambiguous} could be day/month or month/day") from None
        return readings[0]


def _times_in_order_s(cells: dict[int, str], day_first: bool | None, zone: tzinfo) -> FloatArray:
    times_s = []
    for line, cell in cells.items():
        try:
            if SERIAL_DATE.fullmatch(cell):
                times_s.append(serial_time_s(float(cell.replace(",", ".")), zone))
            else:
                times_s.append(parse_time_s(cell, day_first=day_first, zone=zone))
        except (AmbiguousDateError, UnclearZoneError):
            raise
        except ValueError:
            raise ValueError(f"line {line}: {cell!r} is not a time") from None
    return np.array(times_s)
