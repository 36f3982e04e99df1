"""What the headings of a series say: which column holds the value, and in which unit."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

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
        found = ", ".join(map(repr, words.values()))
        raise ValueError(f"it holds only other quantities ({found}); if not, head the right one {column.name}")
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


HEIGHT_UNITS = (
    Unit("km|kilomet(er|re)s?", 1000),
    Unit("kft", 304.8),
    Unit("ft|feet", 0.3048),
    Unit("gpm|m(a?m?sl)?|met(er|re)s?|a?m?sl"),
)
TEMPERATURE = Column(
    "temperature_c",
    r"temp|°[cf]|deg ?[cf]|温度|^t($|[\W_]|a|2m)|^tmp[cf]",
    (-90, 90),
    (Unit("(deg|tmp|temp)?f|fahrenheit", 5 / 9, -160 / 9), Unit("k|kelvin", 1, -273.15), Unit("(deg)?c|celsius")),
    never=r"dew|^td|wet|taupunkt|ros[ée]e|露点|humid|^rh|pressure",
)
