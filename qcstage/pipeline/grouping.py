"""Which files are the parts of one volume. What they hold decides, never their names."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.opening import OpenVolume, open_volume
from qcstage.io.readers.parts import LONGEST_VOLUME_S, SAME_PLACE_M, SAME_RAY_S
from qcstage.science.bands import band_of
from qcstage.science.geometry import distance_m
from qcstage.volume.model import Instrument, Site

HINT = (
    "some files look like the parts of one volume, and each was taken alone; to join them, set input.join_parts = true"
)

_SAME_ANGLE_DEG = 0.1
_NEIGHBOURS = 6
_IDLE_S_PER_DEG = 10.0
_CLEARLY_LARGER = 1.5


@dataclass(frozen=True)
class Part:
    """What one file holds."""

    path: Path
    site: Site
    instrument: Instrument
    is_cfradial: bool
    start_s: float
    end_s: float
    angles_deg: tuple[float, ...]
    """The fixed angle of each sweep, in rising order."""
    fields: frozenset[str]

    @classmethod
    def of(cls, path: Path, opened: OpenVolume) -> "Part":
        volume = opened.volume
        angles_deg = sorted(
            float(np.median(each.azimuth_deg if each.is_rhi else each.elevation_deg)) for each in volume.sweeps
        )
        end_s = max(float(each.time_s.max()) for each in volume.sweeps)
        return cls(
            path,
            volume.site,
            volume.instrument,
            isinstance(opened, CfRadial),
            volume.start_s,
            end_s,
            tuple(angles_deg),
            frozenset(volume.fields),
        )

    @property
    def band(self) -> str | None:
        return band_of(cm) if (cm := self.instrument.wavelength_cm) else None

    def has_angles_of(self, other: "Part") -> bool:
        return len(self.angles_deg) == len(other.angles_deg) and all(
            abs(one - two) <= _SAME_ANGLE_DEG for one, two in zip(self.angles_deg, other.angles_deg, strict=True)
        )

    def is_like(self, other: "Part") -> bool:
        """Whether the two take the same place, each in its own volume."""
        return self.fields == other.fields and self.has_angles_of(other)

    def is_of_radar(self, other: "Part") -> bool:
        apart_m = distance_m(
            self.site.latitude_deg, self.site.longitude_deg, other.site.latitude_deg, other.site.longitude_deg
        )
        return not apart_m > SAME_PLACE_M and len({self.band, other.band} - {None}) < 2


@dataclass(frozen=True)
class Group:
    """The files of one volume."""

    paths: tuple[Path, ...]
    n_missing: int = 0
    """How many more parts the volumes around it have."""
    is_complete: bool = False
    """Whether it has just the parts that a whole earlier volume had."""

    def __str__(self) -> str:
        return str(self.paths[0])

    @property
    def warnings(self) -> list[str]:
        usual = len(self.paths) + self.n_missing
        return [f"the volume has only {len(self.paths)} of the {usual} parts that other volumes have"] * (
            self.n_missing > 0
        )


def read_part(path: Path) -> Part:
    with open_volume([path]) as opened:
        return Part.of(path, opened)


def group_parts(parts: Iterable[Part]) -> list[Group]:
    """In the order of time, for each radar."""
    groups = []
    for volumes in map(_volumes, _by_radar(parts)):
        for place, volume in enumerate(volumes):
            earlier = volumes[max(place - _NEIGHBOURS, 0) : place]
            fuller = [len(each) for each in earlier + volumes[place + 1 : place + _NEIGHBOURS] if _holds(each, volume)]
            n_missing = max([len(volume), *fuller]) - len(volume)
            is_complete = not n_missing and any(_holds(each, volume) for each in earlier)
            groups.append(Group(tuple(each.path for each in volume), n_missing, is_complete))
    return groups


def look_like_parts(parts: Iterable[Part]) -> bool:
    """The same sweeps with other moments do, and so do three single sweeps in a row."""
    return any(
        any(one.has_angles_of(other) for one, other in pairwise(volume))
        or sum(len(each.angles_deg) == 1 for each in volume) > 2
        for radar in _by_radar(parts)
        for volume in _volumes(radar)
    )


def _holds(volume: Sequence[Part], other: Sequence[Part]) -> bool:
    return all(any(part.is_like(each) for each in volume) for part in other)


def _by_radar(parts: Iterable[Part]) -> Iterator[list[Part]]:
    left = sorted(parts, key=lambda each: (each.start_s, each.angles_deg, each.path))
    while left:
        yield [each for each in left if each.is_of_radar(left[0])]
        left = [each for each in left if not each.is_of_radar(left[0])]


def _volumes(parts: Sequence[Part]) -> list[list[Part]]:
    """A volume ends before a sweep comes again."""
    volumes: list[list[Part]] = [[]]
    for part in parts:
        current = volumes[-1]
        twins = [place for place, each in enumerate(current) if _repeats(part, each)]
        # A volume that lacks its first sweep must not take the next one's.
        opens = len(volumes) > 1 and _opens(part, max(volumes[-_NEIGHBOURS:-1], key=len), current)
        if opens or (current and part.start_s - current[0].start_s > LONGEST_VOLUME_S):
            volumes.append([part])
        elif twins:
            cut = _likeliest_start([*current, part], twins[-1] + 1)
            volumes[-1:] = current[:cut], [*current[cut:], part]
        else:
            current.append(part)
    return volumes if parts else []


def _repeats(part: Part, earlier: Part) -> bool:
    if not part.has_angles_of(earlier):
        return False
    # The second turn of a split cut follows the first at once, and holds other moments.
    follows = part.start_s <= earlier.end_s + SAME_RAY_S and len(part.angles_deg) == 1
    return part.fields == earlier.fields or not (follows or part.start_s - earlier.start_s <= SAME_RAY_S)


def _opens(part: Part, usual: Sequence[Part], current: Sequence[Part]) -> bool:
    return (
        part.has_angles_of(usual[0])
        and not part.has_angles_of(current[-1])
        and part.start_s > current[0].start_s + SAME_RAY_S
        and _holds(usual, current)
    )


def _likeliest_start(parts: Sequence[Part], first: int) -> int:
    """The last part, unless the antenna made a far larger jump or pause before another."""
    breaks = {
        place: abs(parts[place].angles_deg[0] - parts[place - 1].angles_deg[0])
        + max(parts[place].start_s - parts[place - 1].end_s, 0) / _IDLE_S_PER_DEG
        for place in range(first, len(parts))
    }
    largest, last = max(breaks, key=breaks.__getitem__), len(parts) - 1
    return largest if breaks[largest] > _CLEARLY_LARGER * breaks[last] else last
