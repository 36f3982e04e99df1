"""The reference's volume for one of ours, found among any number of files with few of them opened."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from pathlib import Path

from qcstage.common.days import DAY_S
from qcstage.common.workers import side_file
from qcstage.errors import FileError, NoEvidenceError, QcstageError
from qcstage.io.globs import Files, files_around
from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Part, read_part
from qcstage.io.readers.formats import open_volume
from qcstage.io.readers.parts import LONGEST_VOLUME_S
from qcstage.io.text.dates import format_time
from qcstage.io.text.plain import version_of
from qcstage.profile import Profile
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import has_phase
from qcstage.volume.analysis import Analysis, analyse, screened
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
_DATES = re.compile(r"(?=((?:19|20)\d\d)\D?([01]\d)\D?([0-3]\d))")

# Judgement: the lowest sweeps hold enough of the rain to show a broken moment, also where the first is a split cut.
_SCREENED_SWEEPS = 3


def find_reference(folder: Path, pattern: str, time_s: float, tolerance_s: float) -> tuple[Path, ...]:
    """The files of the volume that starts nearest. Raises ``NoEvidenceError`` if no readable one starts near enough."""
    archive = _archive_of(files_around(folder, pattern, time_s, tolerance_s + _NAME_REACH_S))
    if not archive.paths:
        raise NoEvidenceError(f"no reference volume matches {pattern} near {format_time(time_s)}")
    search = _Search(archive, time_s, tolerance_s)
    if not search.by_name_times():
        search.by_order()
    if best := search.best():
        starts_s = search.volumes_around(best)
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


class _Order:
    def __init__(self, paths: list[str]) -> None:
        self.paths, self.places = paths, {path: place for place, path in enumerate(paths)}


class _Archive:
    """The files that match, in the orders that a search needs. Each order is made once for all volumes."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.paths = paths
        self._by_date: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for path in paths:
            for date in _DATES.findall(path):
                self._by_date[date].append(path)

    def of_days_around(self, time_s: float) -> list[str]:
        dates = (f"{datetime.fromtimestamp(time_s + shift_s, UTC):%Y %m %d}" for shift_s in (-DAY_S, 0, DAY_S))
        return sorted({path for date in dates for path in self._by_date.get(tuple(date.split()), ())})

    @cached_property
    def by_name(self) -> _Order:
        return _Order(sorted(self.paths, key=len))

    @cached_property
    def by_age(self) -> _Order:
        return _Order(sorted(self.paths, key=lambda path: version_of(Path(path)) or (0, 0)))

    def orders(self) -> Iterator[_Order]:
        yield self.by_name
        yield self.by_age


@lru_cache(maxsize=1)
def _archive_of(files: Files) -> _Archive:
    return _Archive(files.paths)


class _Search:
    def __init__(self, archive: _Archive, time_s: float, tolerance_s: float) -> None:
        self._archive, self._time_s, self._tolerance_s = archive, time_s, tolerance_s
        self.parts: dict[str, Part] = {}
        self.faults: list[str] = []
        self._order: _Order | None = None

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

    def volumes_around(self, best: str) -> dict[tuple[Path, ...], float]:
        """Each volume's files and its start. The files before and after one are opened until its scan comes again."""
        own = self.parts[best]
        if own.end_s - own.start_s >= _WHOLE_VOLUME_S and len(own.fields) > 2:
            return {(own.path,): own.start_s}
        parts, named_s = {own.path: own}, _name_time_s(best)
        if named_s is None:
            order = self._order or self._archive.by_name
        else:
            near = {path: _name_time_s(path) or math.inf for path in self._archive.of_days_around(named_s)}
            order = _Order(
                sorted((path for path in near if abs(near[path] - named_s) <= LONGEST_VOLUME_S), key=near.__getitem__)
            )
        place = order.places[best]
        before = order.paths[max(place - _MOST_PARTS, 0) : place]
        for onward in (before[::-1], order.paths[place + 1 : place + 1 + _MOST_PARTS]):
            for path in onward:
                if (start_s := self._open(path)) is None or not self.parts[path].is_of_radar(own):
                    continue
                parts[self.parts[path].path] = self.parts[path]
                if self.parts[path].is_like(own) or abs(start_s - own.start_s) > LONGEST_VOLUME_S:
                    break
        return {group.paths: parts[group.paths[0]].start_s for group in group_parts(parts.values())}

    def by_name_times(self) -> bool:
        """Whether the times in the names settle it. They only say which files to open."""
        paths, around = self._archive.paths, self._archive.of_days_around(self._time_s)
        named = {path: time_s for path in around if (time_s := _name_time_s(path)) is not None}
        agree = False
        for path in sorted(named, key=lambda path: abs(named[path] - self._time_s))[:_FEW_FILES] or paths[-1:]:
            start_s, named_s = self._open(path), _name_time_s(path)
            if start_s is not None and named_s is not None:
                agree = abs(start_s - named_s) <= _NAME_REACH_S
                if abs(start_s - self._time_s) <= self._tolerance_s / 2:
                    break
        return (bool(self.best()) and bool(named)) or agree

    def by_order(self) -> None:
        """Bisection, by name and then by age, since one of them nearly always follows the time."""
        paths = self._archive.paths
        for order in self._archive.orders():
            ordered, low, high, self._order = order.paths, 0, len(paths), order
            while high - low > _FEW_FILES:
                middle = (low + high) // 2
                start_s = next(
                    (first_s for path in ordered[middle : middle + 3] if (first_s := self._open(path)) is not None),
                    None,
                )
                low, high = (middle, high) if start_s is None or start_s < self._time_s else (low, middle + 1)
            for path in ordered[low : high + 1]:
                self._open(path)
            opened_s = [self.parts[path].start_s for path in sorted(self.parts, key=order.places.__getitem__)]
            if self.best() or (len(opened_s) > _FEW_FILES and opened_s == sorted(opened_s)):
                return
        for path in paths if len(paths) <= _MOST_UNORDERED_FILES else ():
            self._open(path)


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
            if reference.volume.malfunction:
                raise NoEvidenceError(
                    f"{paths[0].name}: the reference radar marks it as faulty: {reference.volume.malfunction}"
                )
            yield _analysed(reference, theirs, ours), paths[0].name
    except QcstageError as error:
        raise NoEvidenceError(str(error)) from error


def _analysed(reference: Facts, theirs: Profile, ours: Analysis) -> Facts:
    # At S band, rain and a wet radome take next to nothing, so the analysis isn't worth its time.
    if reference.radar.band in ("S", None) and has_phase(ours):
        lowest = sorted(reference.volume.sweeps, key=lambda sweep: sweep.median_elevation_deg)[:_SCREENED_SWEEPS]
        reference, broken = screened(reference, theirs, lowest)
    else:
        reference = analyse(reference, theirs, Prior())
        broken = reference.broken
    if "dbz" in broken:
        raise NoEvidenceError(f"the reference has echo, but {broken['dbz']}")
    if is_wet(reference) and has_phase(ours):
        raise NoEvidenceError("the reference's radome is wet")
    return reference


def is_wet(reference: Facts) -> bool:
    return isinstance(reference, Analysis) and reference.is_wet and reference.radar.band != "S"


def _placed(volume: Volume, table: PairingTable) -> Volume:
    if given := table.reference_site:
        return volume.at(given.latitude, given.longitude, given.altitude_m)
    if not volume.site.is_known:
        raise NoEvidenceError(f"{volume.label} does not say where its radar stands; set pairing.reference_site")
    return volume
