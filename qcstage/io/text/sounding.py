"""A balloon's ascents, or a model's profiles, in a file that was given as a series."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qcstage.io.text.columns import HEIGHT_UNITS, TEMPERATURE, Column, is_number, numbers_of, value_column
from qcstage.io.text.table import Table, times_of
from qcstage.science.arrays import FloatArray
from qcstage.science.geometry import LAPSE_C_PER_M

# Judgement: no balloon meets heights or temperatures outside these limits. Heights that all lie below 20 are in km.
_HEIGHT = Column(
    "height_m",
    r"height|hght|alt|geopot|gph|h(ö|oe)he|高度|^z($|[\W_])",
    (-1000, 60_000),
    HEIGHT_UNITS,
    never=r"freez|fr?zl|iso|zero|station|site|antenna|cloud|(?<![a-z])agl",
    least_largest=20,
)
_ALOFT = replace(TEMPERATURE, limits=(-120, 90), never=rf"{TEMPERATURE.never}|potential|virtual")

# Judgement: a balloon climbs through kilometres within hours, as no freezing level does.
_FEWEST_LEVELS, _LEAST_DEPTH_M, _LONGEST_ASCENT_S = 4, 2000.0, 3 * 3600.0

# Judgement: a level below the ground only says that all air is frozen, and warm air above 10 km melts no snow.
_LOWEST_LEVEL_M, _HIGHEST_LEVEL_M = -1000, 10_000


def columns_in(table: Table) -> dict[int, Column] | None:
    """The places of the height and the temperature. None unless the heights are those of an ascent."""
    with suppress(ValueError):
        places = {value_column(table.headings, table.value_columns, column): column for column in (_HEIGHT, _ALOFT)}
        if len(places) == 2 and all(
            re.search(column.heading, table.heading(at), re.I) for at, column in places.items()
        ):
            at = next(iter(places))
            rows = {
                line: table.rows[line]
                for line, cell in table.cells(at).items()
                if is_number(cell) and "-999" not in cell
            }
            table = replace(table, rows=rows)
            height_m = numbers_of(table.cells(at), table.heading(at), _HEIGHT)
            return places if is_ascent(times_of(table)[0], height_m) else None
    return None


def is_ascent(time_s: FloatArray, height_m: FloatArray) -> bool:
    """Whether most rows belong to runs that climb, or sink, through kilometres in a short time."""
    return 2 * sum(rows.size for rows in _ascents(time_s, height_m)) > time_s.size


def freezing_levels(
    time_s: FloatArray, height_m: FloatArray, temperature_c: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each ascent: the time of its start, and the greatest height at which the air cools through 0 °C."""
    levels = []
    for rows in _ascents(time_s, height_m):
        rising = rows[np.argsort(height_m[rows], kind="stable")]
        up_m, celsius = height_m[rising], temperature_c[rising]
        # High in the stratosphere, the air may be warm again.
        warm = np.flatnonzero((celsius >= 0) & (up_m < _HIGHEST_LEVEL_M))
        if not warm.size:
            levels.append((time_s[rows].min(), max(up_m[0] + celsius[0] / LAPSE_C_PER_M, _LOWEST_LEVEL_M)))
        elif warm[-1] + 1 < rising.size:
            around = [warm[-1] + 1, warm[-1]]
            levels.append((time_s[rows].min(), np.interp(0, celsius[around], up_m[around])))
    if not levels:
        raise ValueError("it is a sounding that never reaches 0 °C")
    starts_s, levels_m = np.array(levels).T
    return starts_s, levels_m


def _ascents(time_s: FloatArray, height_m: FloatArray) -> list[FloatArray]:
    """The rows of each."""
    steps_m = np.diff(height_m)
    way = 1 if np.sum(steps_m > 0) >= np.sum(steps_m < 0) else -1
    ends = (way * steps_m < -_LEAST_DEPTH_M / 2) | (np.abs(np.diff(time_s)) > _LONGEST_ASCENT_S / 3)
    return [
        rows
        for rows in np.split(np.arange(time_s.size), np.flatnonzero(ends) + 1)
        if rows.size >= _FEWEST_LEVELS
        and np.ptp(height_m[rows]) >= _LEAST_DEPTH_M
        and np.ptp(time_s[rows]) <= _LONGEST_ASCENT_S
    ]
