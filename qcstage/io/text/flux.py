"""The solar flux at 10.7 cm, from DRAO's table or NOAA SWPC's daily indices."""

import marshal
import re
import zlib
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path
from statistics import median

from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.plain import decode, read_bytes, version_of

# Design: a flux table of many decades is far smaller.
MAX_FLUX_BYTES = 64 << 20


_GAP, _NUMBER = r'"?[ \t,;]+"?', r"(\d+(?:[.,]\d+)?)"
_DRAO = re.compile(
    rf'^[ \t"]*(\d{{8}}){_GAP}(\d{{1,6}})(?:{_GAP}\d+(?:[.,]\d+)?){{2}}{_GAP}{_NUMBER}{_GAP}{_NUMBER}{_GAP}\d', re.M
)
_SWPC = re.compile(r"^[ \t]*(\d{4})[ \t]+(\d\d?)[ \t]+(\d\d?)[ \t]+(\d+(?:\.\d+)?)[ \t]+-?\d", re.M)

# Judgement: without a flare, the flux stays within these limits through the whole solar cycle.
_QUIET_SFU = (50.0, 500.0)

# Judgement: the quiet sun changes by less than these factors within a day, and from the days around it.
_FLARE_IN_A_DAY = 1.15
_FLARE_AMONG_DAYS, _DAYS_AROUND = 1.4, (-2, -1, 1, 2)

# Standard: DRAO takes its noon reading at 20:00:00 UTC.
_LOCAL_NOON_HHMMSS = 200000


@dataclass(frozen=True)
class FluxReadings:
    name: str
    rows: dict[str, list[tuple[int, float, float | None]]]
    """By date as 20240531: the time of day, and the observed and adjusted flux."""

    def _readings(self, day: date) -> list[tuple[int, float, float | None]]:
        """Of rows with one time, the lowest counts."""
        low, high = _QUIET_SFU
        rows = sorted(self.rows.get(f"{day:%Y%m%d}", []), reverse=True, key=lambda row: row[1])
        return list({row[0]: row for row in rows if low <= row[1] <= high}.values())

    def _quiet(self, day: date) -> list[tuple[int, float, float | None]]:
        """Without flares, which read high, and dropouts of the telescope, which read low."""
        rows = self._readings(day)
        around = [row[1] for shift in _DAYS_AROUND for row in self._readings(day + timedelta(shift))]
        if not rows:
            return []
        usual_sfu = median(around or [row[1] for row in rows])
        # A reading that the day's others agree with is no dropout, however fast the flux is falling.
        floor_sfu = max(min(usual_sfu, median(row[1] for row in rows)) / _FLARE_IN_A_DAY, usual_sfu / _FLARE_AMONG_DAYS)
        rows = [row for row in rows if floor_sfu <= row[1] <= _FLARE_AMONG_DAYS * usual_sfu]
        return [row for row in rows if row[1] <= _FLARE_IN_A_DAY * min(other[1] for other in rows)]

    def stamp(self, last: date) -> int:
        """Changes with any reading that ``on`` goes by up to a day."""
        days, sums = self._running_sums
        return sums[bisect_right(days, f"{last + timedelta(max(_DAYS_AROUND)):%Y%m%d}")]

    @cached_property
    def _running_sums(self) -> tuple[list[str], list[int]]:
        """The dates, and a checksum of the readings before each."""
        days = sorted(self.rows)
        readings = (marshal.dumps((day, self.rows[day]), 2) for day in days)
        return days, list(accumulate(readings, lambda before, own: zlib.crc32(own, before), initial=0))

    def on(self, day: date, *, adjusted: bool = False) -> float:
        """The reading nearest to Penticton's noon that is neither a flare nor a dropout."""
        rows = self._quiet(day)
        if not rows:
            raise NoEvidenceError(f"no solar flux for {day} in {self.name}; run qcstage flux")
        _, observed_sfu, adjusted_sfu = min(rows, key=lambda row: abs(row[0] - _LOCAL_NOON_HHMMSS))
        if not adjusted:
            return observed_sfu
        if adjusted_sfu is None:
            raise NoEvidenceError(f"{self.name} has no adjusted flux; unset sun.flux.adjusted")
        return adjusted_sfu


def parse_flux(data: bytes, name: str) -> FluxReadings:
    text = decode(data).content
    rows: dict[str, list[tuple[int, float, float | None]]] = defaultdict(list)
    for day, clock, observed, adjusted in _DRAO.findall(text):
        rows[day].append((int(clock), float(observed.replace(",", ".")), float(adjusted.replace(",", "."))))
    for year, month, day, observed in [] if rows else _SWPC.findall(text):
        rows[f"{year}{month:0>2}{day:0>2}"].append((_LOCAL_NOON_HHMMSS, float(observed), None))
    if not rows:
        raise FileError(f"{name}: holds no solar flux; it should be DRAO's fluxtable.txt or SWPC's daily solar indices")
    return FluxReadings(name, dict(rows))


def read_flux(path: Path) -> FluxReadings:
    return _read_flux(path, version_of(path))


@lru_cache(maxsize=2)
def _read_flux(path: Path, _version: object) -> FluxReadings:
    return parse_flux(read_bytes(path, MAX_FLUX_BYTES), str(path))
