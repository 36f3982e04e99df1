"""The radars of a network, and which files are their volumes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from typing import TypeVar

import numpy as np

from qcstage.common.days import is_believable
from qcstage.common.workers import Workers
from qcstage.errors import ProfileError, QcstageError
from qcstage.estimation.estimates import require_store
from qcstage.estimation.history import History, history_of
from qcstage.estimation.ledger import open_ledger
from qcstage.io.parts.groups import HINT, group_parts, look_like_parts
from qcstage.io.parts.part import Group, Part, read_part
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.paths import expand, may_be_volume
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.geometry import SAME_SITE_M, distance_m
from qcstage.volume.model import Site

# Judgement: farther apart, two radars share no air that is low enough.
_MOST_APART_M = 300_000.0

# Volumes that start within this time of each other are compared.
# Judgement: radars with a cycle of ten minutes then always have a partner.
_MOST_APART_S = 300.0


_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Scanned:
    """One volume of one radar."""

    radar: int
    group: Group
    part: Part

    def __str__(self) -> str:
        return str(self.group)


class Radars:
    """The profiles of a network, and which radars are out of this run. One radar's trouble stops no other."""

    def __init__(self, tell: Callable[[str, str], None]) -> None:
        self.profiles: list[Profile] = []
        self.faults: list[QcstageError] = []
        """Also of anchors, and of profiles that could not be loaded."""
        self.out: dict[int, str] = {}
        """By a radar's number, why it is out."""
        self._tell = tell

    def add(self, load: Callable[[], Profile]) -> None:
        """With the source `network` switched on. Raises ``ProfileError`` for two that can't be told apart."""
        try:
            require_store(profile := load())
            if profile.site.latitude is None:
                raise ProfileError(
                    f"{profile.origin.label}: has no position, by which its volumes are known; "
                    "set site.latitude and site.longitude"
                )
        except QcstageError as error:
            self.note(error)
            return
        for other in self.profiles:
            _require_distinct(other, profile)
        self.profiles.append(profile.model_copy(update={"network": profile.table_or_defaults("network")}))

    def with_store(self, radar: int, work: Callable[[History], _Result]) -> _Result | None:
        """None for a radar that is out, or whose store fails now."""
        if radar in self.out:
            return None
        try:
            with open_ledger(self.profiles[radar], writable=True) as ledger:
                result = work(history_of(self.profiles[radar], ledger))
                ledger.keep_summaries()
                return result
        except QcstageError as error:
            self.out[radar] = str(error)
            self.note(error)
            return None

    def try_stores(self) -> None:
        """Before any work is done."""
        for radar in range(len(self.profiles)):
            self.with_store(radar, lambda _history: None)

    def note(self, error: QcstageError, what: str = "radar") -> None:
        self.faults.append(error)
        self._tell("error", f"{error}; that {what} is left out")


def _require_distinct(one: Profile, other: Profile) -> None:
    faults = {
        "have one site.name; give each its own": one.site.name == other.site.name,
        "have one store; give each its own store.path": one.store_path == other.store_path,
        "stand at one position, so their volumes can't be told apart; leave one out": _apart_m(one, other)
        <= SAME_SITE_M,
        "start their days at other times; give both one apply.day_starts_utc": one.apply.calendar
        != other.apply.calendar,
    }
    if fault := next((words for words, holds in faults.items() if holds), None):
        raise ProfileError(f"{one.origin.label} and {other.origin.label}: {fault}")


def _apart_m(one: Profile, other: Profile) -> float:
    return distance_m(
        *(
            float(angle_deg or 0)
            for profile in (one, other)
            for angle_deg in (profile.site.latitude, profile.site.longitude)
        )
    )


def survey(
    profiles: Sequence[Profile], paths: Sequence[Path], workers: Workers, tell: Callable[[str, str], None]
) -> list[list[Scanned]]:
    """Each radar's volumes in the order of time. ``tell`` gets a level and a message for each file that is left out."""
    named = {path.absolute() for path in paths}
    files = [
        path
        for path in expand(paths)
        if path.absolute() in named or any(may_be_volume(path, own.input.pattern) for own in profiles)
    ]
    by_radar, strangers, owner_of = defaultdict(list), list[Part](), cache(partial(_owner, profiles))
    for path, part in workers.map(read_part, files):
        if isinstance(part, QcstageError):
            tell("error", str(part))
        elif not is_believable(part.start_s):
            tell("error", f"{path}: its time can't be right; check the radar's clock")
        elif part.chunk:
            by_radar[-1].append(part)
        elif (radar := owner_of(part.site)) is None:
            strangers.append(part)
        elif path.absolute() in named or may_be_volume(path, profiles[radar].input.pattern):
            by_radar[radar].append(part)
    for message in _of_strangers(strangers):
        tell("error", message)
    volumes = [list(_joined(number, profile, by_radar[number], tell)) for number, profile in enumerate(profiles)]
    for scanned in _of_chunks(profiles, by_radar[-1], workers, tell):
        volumes[scanned.radar].append(scanned)
    return [sorted(own, key=lambda volume: volume.part.start_s) for own in volumes]


def _owner(profiles: Sequence[Profile], site: Site) -> int | None:
    apart_m = [
        distance_m(profile.site.latitude or 0, profile.site.longitude or 0, site.latitude_deg, site.longitude_deg)
        for profile in profiles
    ]
    return int(np.argmin(apart_m)) if min(apart_m) <= SAME_SITE_M else None


def _of_strangers(parts: Sequence[Part]) -> Iterator[str]:
    """One message for each position."""
    by_place = defaultdict(list)
    for part in parts:
        site = part.site
        where = (
            f"was measured at {site.latitude_deg:.4f}, {site.longitude_deg:.4f}" if site.is_known else "has no position"
        )
        by_place[where].append(part.path)
    for where, paths in by_place.items():
        more = f" ({len(paths)} files in all)" * (len(paths) > 1)
        yield f"{min(paths)}: {where}, so it belongs to no profile{more}; give its radar's profile too, or leave it out"


def _joined(radar: int, profile: Profile, parts: list[Part], tell: Callable[[str, str], None]) -> Iterator[Scanned]:
    by_path = {part.path: part for part in parts}
    if profile.input.join_parts:
        yield from (Scanned(radar, group, by_path[group.paths[0]]) for group in group_parts(parts))
        return
    if look_like_parts(parts):
        tell("warning", f"{profile.origin.label}: {HINT}")
    # A volume that has come twice counts once.
    once = {round(part.start_s): part for part in sorted(parts, key=lambda part: part.path, reverse=True)}
    yield from (Scanned(radar, Group((part.path,)), part) for part in once.values())


def _of_chunks(
    profiles: Sequence[Profile], chunks: list[Part], workers: Workers, tell: Callable[[str, str], None]
) -> Iterator[Scanned]:
    """NEXRAD's chunks tell their position only once they are joined."""
    for group, part in workers.map(_whole_part, group_parts(chunks)):
        if isinstance(part, QcstageError):
            tell("error", str(part))
        elif (radar := _owner(profiles, part.site)) is None:
            tell("error", *_of_strangers([part]))
        else:
            yield Scanned(radar, group, part)


def _whole_part(group: Group) -> Part:
    with open_volume(group.paths) as opened:
        return Part.of(group.paths[0], opened)


def simultaneous(profiles: Sequence[Profile], volumes: Sequence[Sequence[Scanned]]) -> list[tuple[Scanned, Scanned]]:
    """The volumes of overlapping radars that are each other's nearest in time, in the order of time."""
    starts_s, pairs = [np.array([volume.part.start_s for volume in own]) for own in volumes], []
    for one, other in combinations([number for number, own in enumerate(volumes) if own], 2):
        if _apart_m(profiles[one], profiles[other]) <= _MOST_APART_M:
            there, back = _nearest(starts_s[other], starts_s[one]), _nearest(starts_s[one], starts_s[other])
            fits = (back[there] == np.arange(there.size)) & (
                np.abs(starts_s[other][there] - starts_s[one]) <= _MOST_APART_S
            )
            pairs += [(volumes[one][place], volumes[other][there[place]]) for place in np.flatnonzero(fits).tolist()]
    return sorted(pairs, key=lambda pair: (pair[0].part.start_s, pair[0].radar, pair[1].radar))


def _nearest(starts_s: FloatArray, wanted_s: FloatArray) -> IntArray:
    return np.searchsorted((starts_s[1:] + starts_s[:-1]) / 2, wanted_s)
