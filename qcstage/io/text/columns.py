"""Which column of a series holds the value, in which unit, and how its numbers are spelled."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from qcstage.science.arrays import FloatArray

_OTHER_UNIT = re.compile(r"[(\[]\s*([^\d\s)\]][^)\]]{0,11})[)\]]")
# A column whose heading says nothing, such as `value`, may hold anything. These say that it holds something else.
_OTHER_QUANTITY = re.compile(
    r"temp|°[cf]|温度|freez|height|altitude|rain|precip|regen|pluie|雨|snow|wind|gust|humid|pressure|hpa|visib|radiat"
    r"|flux|zdr|dbz|reflectiv|phidp|rhohv|noise|power|^zh?[_ ]|^rh\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unit:
    spellings: str
    """A pattern for the unit as a word of a heading, in lower case."""
    scale: float = 1.0
    offset: float = 0.0

    def is_in(self, heading: str) -> bool:
        return bool(re.search(rf"(?<![a-z])({self.spellings})(?![a-z/])", heading.lower()))


@dataclass(frozen=True)
class Column:
    """What a series holds."""

    name: str
    heading: str
    """A pattern that finds the column among several."""
    limits: tuple[float, float]
    units: tuple[Unit, ...] = ()
    """The first that a heading names counts."""
    never: str = r"(?!)"
    """A pattern for the headings of other quantities, which `heading` would find too."""
    least_largest: float = 0.0
    """Without a unit, some value must be this large. Otherwise the series is in a larger unit."""

    @property
    def is_freezing_level(self) -> bool:
        return self.name == "freezing_level_m"


def value_column(headings: Sequence[str], numeric: Collection[int], column: Column) -> int:
    """The place of the column that holds the value, among those that hold numbers."""
    words = {place: headings[place] if place < len(headings) else "" for place in sorted(numeric)}
    free = [place for place, heading in words.items() if not re.search(column.never, heading, re.IGNORECASE)]
    named = [place for place in free if re.search(column.heading, words[place], re.IGNORECASE)]
    exact = [place for place in named if words[place].lower().replace(" ", "_") == column.name]
    chosen = exact or named or [place for place in free if not _OTHER_QUANTITY.search(words[place])]
    if not chosen and words:
        listed = ", ".join(map(repr, words.values()))
        raise ValueError(f"it holds only other quantities ({listed}); if not, head the right one {column.name}")
    if len(chosen) != 1:
        raise ValueError(f"{len(chosen)} columns could hold the value; head the right one {column.name}")
    return chosen[0]


def unit_of(heading: str, column: Column) -> Unit | None:
    """None if the heading names no unit."""
    # A heading may be in camel case, as in tempF.
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    unit = next((unit for unit in column.units if unit.is_in(spaced)), None)
    if unit is None and column.units and (other := _OTHER_UNIT.search(heading)):
        raise ValueError(f"the unit {other[1]!r} is not known; convert the column, and head it {column.name}")
    return unit


# Standard: the definitions of these units.
HEIGHT_UNITS = (
    Unit("km|kilomet(er|re)s?", 1000),
    Unit("kft", 304.8),
    Unit("ft|feet", 0.3048),
    Unit("gpm|m(a?m?sl)?|met(er|re)s?|a?m?sl"),
)

# Standard: the scales of temperature. No air at the ground has been measured outside these limits.
TEMPERATURE = Column(
    "temperature_c",
    r"temp|°[cf]|deg ?[cf]|温度|^t($|[\W_]|a|2m)|^tmp[cf]",
    (-90, 90),
    (Unit("(deg|tmp|temp)?f|fahrenheit", 5 / 9, -160 / 9), Unit("k|kelvin", 1, -273.15), Unit("(deg)?c|celsius")),
    never=r"dew|^td|wet|taupunkt|ros[ée]e|露点|humid|^rh|pressure",
)


UNIT = r"((deg ?|° ?)?[cf]|k|k?m|gpm|m ?a?m?sl|k?ft|feet|(mm|in)/hr?|mm|db|hpa)"

_WITH_UNIT = re.compile(rf"(?<=[\d.,)]) ?{UNIT}$")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans("−", "-", " '’")
# Spreadsheets may write -4.5 as (4.5) or as 4.5-.
_LEDGER_MINUS = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[.,]?(e[-+]?\d+)?")


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_tidy(cell)[0]))


def numbers_of(cells: dict[int, str], heading: str, column: Column) -> FloatArray:
    """In the column's own unit. ``cells`` are by line number."""
    if not cells:
        raise ValueError("it holds no value")
    named, tidy = unit_of(heading, column), {line: _tidy(cell) for line, cell in cells.items()}

    @cache
    def unit_for(word: str) -> Unit:
        if not word:
            return named or Unit("")
        own = next((unit for unit in column.units or [Unit("db")] if unit.is_in(word)), None)
        if own is None or named not in (None, own):
            raise ValueError(f"its cells are in {word}, which does not fit {heading if own else column.name}")
        return own

    (low, high), unit, values = column.limits, unit_for(next(iter(tidy.values()))[1]), []
    limits = ((limit - unit.offset) / unit.scale for limit in column.limits)
    mark = _grouping_mark([cell for cell, _ in tidy.values()], *limits)
    grouping = re.compile(rf"(?<=\d){re.escape(mark)}(?=\d{{3}}(?!\d))")
    for line, (cell, word) in tidy.items():
        plain = grouping.sub("", cell) if mark and mark in cell else cell
        if not _NUMBER.fullmatch(plain):
            raise ValueError(f"line {line}: {cells[line]!r} is not a number")
        values.append(unit_for(word).scale * float(plain.replace(",", ".")) + unit_for(word).offset)
        if not low <= values[-1] <= high:
            raise ValueError(f"line {line}: {cell} is outside {low:g} to {high:g}, the range of {column.name}")
    if unit.scale == 1 and 0 < max(map(abs, values)) < column.least_largest:
        raise ValueError(
            f"no value exceeds {max(values):g}, which is too small for {column.name}; name the true unit in the heading"
        )
    return np.array(values)


def _tidy(cell: str) -> tuple[str, str]:
    """The number, and its unit."""
    plain, word = cell.lower(), ""
    if plain[-1:].isalpha() and (unit := _WITH_UNIT.search(plain)):
        plain, word = plain[: unit.start()], unit[1]
    plain = plain.translate(_TYPOGRAPHY)
    return _LEDGER_MINUS.sub(r"-\1\2", plain) if plain.endswith((")", "-")) else plain, word


def _grouping_mark(cells: list[str], low: float, high: float) -> str:
    """The mark between thousands, if any. One number that settles it does so for the file."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if decisive := next((cell for cell in marked if not _THOUSANDS.fullmatch(cell)), None):
        return "," if decisive.rfind(".") > decisive.rfind(",") else "."
    if marked and all(low <= float(re.sub("[.,]", "", cell)) <= high for cell in marked):
        raise ValueError(f"{marked[0]} could be thousands or a decimal; write numbers without grouping")
    return ""
