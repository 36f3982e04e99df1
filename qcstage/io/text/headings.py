"""What the headings of a series say: which column holds the value, and in which unit."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

_OTHER_UNIT = re.compile(r"[(\[]\s*([^\d\s)\]][^)\]]{0,11})[)\]]")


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


def value_column(headings: Sequence[str], numeric: Collection[int], column: Column) -> int:
    """The place of the column that holds the value, among those that hold numbers."""
    words = {place: headings[place] if place < len(headings) else "" for place in sorted(numeric)}
    free = [place for place, heading in words.items() if not re.search(column.never, heading, re.IGNORECASE)]
    named = [place for place in free if re.search(column.heading, words[place], re.IGNORECASE)]
    exact = [place for place in named if words[place].lower().replace(" ", "_") == column.name]
    chosen = exact or named or free
    if len(chosen) != 1:
        raise ValueError(f"{len(chosen)} columns could hold the value; head the right one {column.name}")
    return chosen[0]


def unit_of(heading: str, column: Column) -> Unit | None:
    """None if the heading names no unit."""
    # A heading may be in camel case, as in tempF.
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    unit = next((each for each in column.units if each.is_in(spaced)), None)
    if unit is None and column.units and (other := _OTHER_UNIT.search(heading)):
        raise ValueError(f"the unit {other[1]!r} is not known; convert the column, and head it {column.name}")
    return unit
