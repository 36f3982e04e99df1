"""The reference volume for a time, among any number of files, with few of them opened."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from qcstage.common.workers import side_file
from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.globbing import files_around
from qcstage.io.readers.opening import open_volume
from qcstage.io.text.dates import format_time
from qcstage.io.text.decoding import version_of

# A name may give a volume's start, its end, or its slot in the schedule.
_NAME_REACH_S = 900
_FEW_FILES = 6
_ALL_IF_UNORDERED = 300
_NAME_TIME = re.compile(r"((?:19|20)\d\d)\D?([01]\d)\D?([0-3]\d)\D?([0-2]\d)\D?([0-5]\d)(?:\D?([0-5]\d))?")


def find_reference(folder: Path, pattern: str, time_s: float, tolerance_s: float) -> Path:
    """Raises ``NoEvidenceError`` if no readable volume starts near enough."""
    search = _Search(time_s, tolerance_s)
    paths = files_around(folder, pattern, time_s, tolerance_s + _NAME_REACH_S)
    if not paths:
        raise NoEvidenceError(f"no reference volume matches {pattern} near {format_time(time_s)}")
    if not search.by_name_times(paths):
        search.by_order(paths)
    if best := search.best():
        return Path(best)
    nearest_s = min((abs(each - time_s) for each in search.times_s.values()), default=None)
    nearest = "" if nearest_s is None else f" (the nearest is {nearest_s:.0f} s away)"
    raise NoEvidenceError("; ".join([f"no reference volume within {tolerance_s:g} s{nearest}", *search.faults[:1]]))


@lru_cache(maxsize=4096)
def _start_s(path: str, _version: object) -> float:
    with side_file(Path(path)), open_volume([Path(path)]) as opened:
        return opened.volume.start_s


def _name_time_s(path: str) -> float | None:
    with suppress(ValueError):
        if found := _NAME_TIME.search(path, path.rfind("/")) or _NAME_TIME.search(path):
            year, month, day, hour, minute, second = (int(each or 0) for each in found.groups())
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    return None


class _Search:
    def __init__(self, time_s: float, tolerance_s: float) -> None:
        self._time_s, self._tolerance_s = time_s, tolerance_s
        self.times_s: dict[str, float] = {}
        self.faults: list[str] = []

    def _open(self, path: str) -> float | None:
        try:
            self.times_s[path] = _start_s(path, version_of(Path(path)))
        except FileError as error:
            self.faults.append(str(error))
        return self.times_s.get(path)

    def best(self) -> str | None:
        near = {
            path: off_s
            for path, each in self.times_s.items()
            if (off_s := abs(each - self._time_s)) <= self._tolerance_s
        }
        return min(near, key=lambda path: (near[path], path), default=None)

    def by_name_times(self, paths: list[str]) -> bool:
        """Whether the times in the names settle it. They only say which files to open."""
        dates = {f"{datetime.fromtimestamp(self._time_s + shift_s, UTC):%Y %m %d}" for shift_s in (-86_400, 0, 86_400)}
        of_those_days = re.compile("|".join(each.replace(" ", r"\D?") for each in dates)).search
        named = {path: time_s for path in filter(of_those_days, paths) if (time_s := _name_time_s(path)) is not None}
        agree = False
        for path in sorted(named, key=lambda each: abs(named[each] - self._time_s))[:_FEW_FILES] or paths[-1:]:
            start_s, named_s = self._open(path), _name_time_s(path)
            if start_s is not None and named_s is not None:
                agree = abs(start_s - named_s) <= _NAME_REACH_S
                if abs(start_s - self._time_s) <= self._tolerance_s / 2:
                    break
        return (bool(self.best()) and bool(named)) or agree

    def by_order(self, paths: list[str]) -> None:
        """Bisection, by name and then by age, since one of them nearly always follows the time."""
        for ordered in _orders(paths):
            low, high = 0, len(ordered)
            while high - low > _FEW_FILES:
                middle = (low + high) // 2
                start_s = next(
                    (each for path in ordered[middle : middle + 3] if (each := self._open(path)) is not None), None
                )
                low, high = (middle, high) if start_s is None or start_s < self._time_s else (low, middle + 1)
            for path in ordered[low : high + 1]:
                self._open(path)
            opened_s = [self.times_s[path] for path in ordered if path in self.times_s]
            if self.best() or (len(opened_s) > _FEW_FILES and opened_s == sorted(opened_s)):
                return
        for path in paths if len(paths) <= _ALL_IF_UNORDERED else ():
            self._open(path)


def _orders(paths: list[str]) -> Iterator[list[str]]:
    yield sorted(paths, key=len)
    yield sorted(paths, key=lambda path: version_of(Path(path)) or (0, 0))
