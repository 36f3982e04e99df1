"""The reference's volume for one of ours, found among any number of files with few of them opened."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from qcstage.common.days import DAY_S
from qcstage.common.workers import side_file
from qcstage.errors import FileError, NoEvidenceError, QcstageError
from qcstage.io.globs import files_around
from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Part, read_part
from qcstage.io.readers.formats import open_volume
from qcstage.io.readers.parts import LONGEST_VOLUME_S
from qcstage.io.text.dates import format_time
from qcstage.io.text.plain import version_of
from qcstage.profile import Profile
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import has_phase
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.facts import Facts, settle_facts
from qcstage.volume.model import Volume
from qcstage.volume.plan import Prior

# Judgement: a name may give a volume's start, its end, or its slot in the schedule, which lie within this time.
_NAME_REACH_S = 900

# Judgement: a file with several moments that took this long to scan is no part.
_WHOLE_VOLUME_S = 200

# The most files that are opened: by their names, as parts of one volume, and if they follow no order.
# Judgement: these cover usual archives, and bound the time that a search takes.
_FEW_FILES, _MOST_PARTS, _MOST_UNORDERED_FILES = 6, 120, 300

_NAME_TIME = re.compile(r"((?:19|20)\d\d)\D?([01]\d)\D?([0-3]\d)\D?([0-2]\d)\D?([0-5]\d)(?:\D?([0-5]\d))?")


def find_reference(folder: Path, pattern: str, time_s: float, tolerance_s: float) -> tuple[Path, ...]:
    """The files of the volume that starts nearest. Raises ``NoEvidenceError`` if no readable one starts near enough."""
    search = _Search(time_s, tolerance_s)
    paths = files_around(folder, pattern, time_s, tolerance_s + _NAME_REACH_S)
    if not paths:
        raise NoEvidenceError(f"no reference volume matches {pattern} near {format_time(time_s)}")
    if not search.by_name_times(paths):
        search.by_order(paths)
    if best := search.best():
        starts_s = search.volumes_around(best, paths)
        nearest = min(starts_s, key=lambda files: (abs(starts_s[files] - time_s), files))
        if (away_s := abs(starts_s[nearest] - time_s)) <= tolerance_s:
            return nearest
    else:
        away_s = min((abs(part.start_s - time_s) for part in search.parts.values()), default=math.inf)
    away = f" (the nearest is {away_s:.0f} s away)" * math.isfinite(away_s)
    raise NoEvidenceError("; ".join([f"no reference volume within {tolerance_s:g} s{away}", *search.faults[:1]]))


@lru_cache(maxsize=4096)
def _part_at(path: str, _version: object) -> Part:
    with side_file(Path(path)):
        return read_part(Path(path))


def _name_time_s(path: str) -> float | None:
    with suppress(ValueError):
        if match := _NAME_TIME.search(path, path.rfind("/")) or _NAME_TIME.search(path):
            year, month, day, hour, minute, second = (int(digits or 0) for digits in match.groups())
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    return None


def _of_days_around(time_s: float, paths: list[str]) -> Iterator[str]:
    """Far quicker than reading the time of every name."""
    dates = {f"{datetime.fromtimestamp(time_s + shift_s, UTC):%Y %m %d}" for shift_s in (-DAY_S, 0, DAY_S)}
    return filter(re.compile("|".join(date.replace(" ", r"\D?") for date in dates)).search, paths)


class _Search:
    def __init__(self, time_s: float, tolerance_s: float) -> None:
        self._time_s, self._tolerance_s = time_s, tolerance_s
        self.parts: dict[str, Part] = {}
        self.faults: list[str] = []
        self._order: list[str] = []

    def _open(self, path: str) -> float | None:
        try:
            self.parts[path] = _part_at(path, version_of(Path(path)))
        except FileError as error:
            self.faults.append(str(error))
        return self.parts[path].start_s if path in self.parts else None

    def best(self) -> str | None:
        near = {
            path: off_s
            for path, part in self.parts.items()
            if (off_s := abs(part.start_s - self._time_s)) <= self._tolerance_s
        }
        return min(near, key=lambda path: (near[path], path), default=None)

    def volumes_around(self, best: str, paths: list[str]) -> dict[tuple[Path, ...], float]:
        """Each volume's files and its start. The files before and after one are opened until its scan comes again."""
        own = self.parts[best]
        if own.end_s - own.start_s >= _WHOLE_VOLUME_S and len(own.fields) > 2:
            return {(own.path,): own.start_s}
        parts, named_s = {own.path: own}, _name_time_s(best)
        if named_s is None:
            ordered = self._order or next(_orders(paths))
        else:
            near = {path: _name_time_s(path) or math.inf for path in _of_days_around(named_s, paths)}
            ordered = sorted(
                (path for path in near if abs(near[path] - named_s) <= LONGEST_VOLUME_S), key=near.__getitem__
            )
        place = ordered.index(best)
        for onward in (ordered[:place][::-1], ordered[place + 1 :]):
            for path in onward[:_MOST_PARTS]:
                if (start_s := self._open(path)) is None or not self.parts[path].is_of_radar(own):
                    continue
                parts[self.parts[path].path] = self.parts[path]
                if self.parts[path].is_like(own) or abs(start_s - own.start_s) > LONGEST_VOLUME_S:
                    break
        return {group.paths: parts[group.paths[0]].start_s for group in group_parts(parts.values())}

    def by_name_times(self, paths: list[str]) -> bool:
        """Whether the times in the names settle it. They only say which files to open."""
        named = {
            path: time_s for path in _of_days_around(self._time_s, paths) if (time_s := _name_time_s(path)) is not None
        }
        agree = False
        for path in sorted(named, key=lambda path: abs(named[path] - self._time_s))[:_FEW_FILES] or paths[-1:]:
            start_s, named_s = self._open(path), _name_time_s(path)
            if start_s is not None and named_s is not None:
                agree = abs(start_s - named_s) <= _NAME_REACH_S
                if abs(start_s - self._time_s) <= self._tolerance_s / 2:
                    break
        return (bool(self.best()) and bool(named)) or agree

    def by_order(self, paths: list[str]) -> None:
        """Bisection, by name and then by age, since one of them nearly always follows the time."""
        for ordered in _orders(paths):
            low, high, self._order = 0, len(ordered), ordered
            while high - low > _FEW_FILES:
                middle = (low + high) // 2
                start_s = next(
                    (first_s for path in ordered[middle : middle + 3] if (first_s := self._open(path)) is not None),
                    None,
                )
                low, high = (middle, high) if start_s is None or start_s < self._time_s else (low, middle + 1)
            for path in ordered[low : high + 1]:
                self._open(path)
            opened_s = [self.parts[path].start_s for path in ordered if path in self.parts]
            if self.best() or (len(opened_s) > _FEW_FILES and opened_s == sorted(opened_s)):
                return
        for path in paths if len(paths) <= _MOST_UNORDERED_FILES else ():
            self._open(path)


def _orders(paths: list[str]) -> Iterator[list[str]]:
    yield sorted(paths, key=len)
    yield sorted(paths, key=lambda path: version_of(Path(path)) or (0, 0))


@contextmanager
def open_reference(profile: Profile, table: PairingTable, ours: Analysis) -> Iterator[tuple[Facts, str]]:
    """With the name of its first file. Every fault of the reference is a ``NoEvidenceError``."""
    if table.reference is None:
        raise NoEvidenceError("pairing.reference is not set")
    if has_phase(ours):
        ours.rain_top_m()
    if not ours.volume.site.is_known:
        raise NoEvidenceError("the radar's position is unknown; set site.latitude and site.longitude")
    paths = find_reference(profile.origin.folder, table.reference, ours.volume.start_s, table.max_time_difference_s)
    if Path(ours.volume.label).resolve() in map(Path.resolve, paths):
        raise NoEvidenceError("pairing.reference matches this volume itself")
    tables = {"site": {"name": "reference"}, "fields": {"dbz": table.reference_field}}
    level = {} if ours.freezing.source == "assumed" else {"freezing_level_m": ours.freezing.level_m}
    theirs = Profile.model_validate(tables | {"environment": level})
    try:
        with side_file(paths[0]), open_volume(paths) as opened:
            reference = settle_facts(_placed(opened.volume, table), theirs)
            if lack := reference.fields.lack("dbz"):
                raise NoEvidenceError(f"{paths[0].name}: {lack}")
            yield _analysed(reference, theirs, ours), paths[0].name
    except QcstageError as error:
        raise NoEvidenceError(str(error)) from error


def _analysed(reference: Facts, theirs: Profile, ours: Analysis) -> Facts:
    # At S band, rain and a wet radome take next to nothing, so the analysis isn't worth its time.
    if reference.radar.band in ("S", None) and has_phase(ours):
        return reference
    analysis = analyse(reference, theirs, Prior())
    if is_wet(analysis) and has_phase(ours):
        raise NoEvidenceError("the reference's radome is wet")
    return analysis


def is_wet(reference: Facts) -> bool:
    return isinstance(reference, Analysis) and reference.is_wet and reference.radar.band != "S"


def _placed(volume: Volume, table: PairingTable) -> Volume:
    if given := table.reference_site:
        return volume.at(given.latitude, given.longitude, given.altitude_m)
    if not volume.site.is_known:
        raise NoEvidenceError(f"{volume.label} does not say where its radar stands; set pairing.reference_site")
    return volume
