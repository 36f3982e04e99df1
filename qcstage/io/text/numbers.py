"""Numbers as spreadsheets and loggers spell them, with or without a unit."""

import re
from functools import cache

import numpy as np

from qcstage.io.text.headings import Column, Unit, unit_of
from qcstage.science.arrays import FloatArray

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
        own = next((each for each in column.units or [Unit("db")] if each.is_in(word)), None)
        if own is None or named not in (None, own):
            raise ValueError(f"its cells are in {word}, which does not fit {heading if own else column.name}")
        return own

    (low, high), unit, values = column.limits, unit_for(next(iter(tidy.values()))[1]), []
    limits = ((each - unit.offset) / unit.scale for each in column.limits)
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
