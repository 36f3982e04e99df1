"""The times of a series' rows."""

import re
from contextlib import suppress
from datetime import UTC, datetime, tzinfo

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.io.text.dates import AmbiguousDateError, parse_time_s, serial_time_s
from qcstage.io.text.table import SERIAL_DATE, Table
from qcstage.io.text.zones import UnclearZoneError, split_zone, summer_doubt, zone_in
from qcstage.science.arrays import FloatArray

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
            [datetime.fromtimestamp(each, UTC).replace(tzinfo=zone).timestamp() for each in on_the_clock_s]
        )
    else:
        time_s = as_utc_s if zone is UTC else _times_s(cells, zone)
    return time_s, summer_doubt(zone, time_s.tolist())


def _name_their_zone(cells: dict[int, str]) -> bool:
    return all(split_zone(each)[1] or _ENDS_IN_OFFSET.search(each) for each in cells.values())


def _time_of_day_s(table: Table) -> FloatArray:
    clock = table.clock_columns

    def numbers(name: str) -> FloatArray:
        try:
            # Both 6:30 and 630 stand for half past six.
            return np.array(
                [re.sub(r":(\d\d)(:\d\d)?", r"\1", each) for each in table.cells(clock[name]).values()], float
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
