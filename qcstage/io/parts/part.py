"""What one file holds, and the files of one volume."""

import math
from dataclasses import dataclass
from pathlib import Path

from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.formats import OpenVolume, chunk_at, open_volume
from qcstage.io.readers.nexrad_messages import Messages
from qcstage.io.readers.parts import SAME_ANGLE_DEG, SAME_PLACE_M
from qcstage.science.bands import band_of
from qcstage.science.geometry import distance_m
from qcstage.volume.model import Instrument, Site

# Judgement: some formats keep only whole seconds, so two copies of a part may start this far apart.
_SAME_START_S = 1.0

# Judgement: the header bears the time of the first ray, and must come before it.
_HEADER_LEAD_S = 2.0


@dataclass(frozen=True)
class Chunk:
    """Where a real-time chunk of NEXRAD lies in its volume. A ray is its cut and number. The header is (0, 0)."""

    first_ray: tuple[int, int] = (0, 0)
    last_ray: tuple[int, int] = (0, 0)
    ends_cut: bool = True
    ends_volume: bool = False

    @property
    def next_ray(self) -> tuple[int, int]:
        cut, number = self.last_ray
        return (cut + 1, 1) if self.ends_cut else (cut, number + 1)


@dataclass(frozen=True)
class Part:
    path: Path
    site: Site
    instrument: Instrument
    is_cfradial: bool
    start_s: float
    end_s: float
    angles_deg: tuple[float, ...]
    """The fixed angle of each sweep, in rising order."""
    fields: frozenset[str]
    chunk: Chunk | None = None

    @classmethod
    def of(cls, path: Path, opened: OpenVolume) -> "Part":
        volume = opened.volume
        return cls(
            path,
            volume.site,
            volume.instrument,
            isinstance(opened, CfRadial),
            volume.start_s,
            volume.end_s,
            volume.angles_deg,
            frozenset(volume.fields),
        )

    @classmethod
    def of_chunk(cls, path: Path, messages: Messages) -> "Part":
        start_s = end_s = (messages.header_time_s or 0) - _HEADER_LEAD_S
        chunk = Chunk()
        if messages.radials:
            first, last = messages.radials[0], messages.radials[-1]
            start_s, end_s = first.time_s, last.time_s
            chunk = Chunk((first.cut, first.number), (last.cut, last.number), last.ends_cut, last.ends_volume)
        site = Site(messages.station, math.nan, math.nan, math.nan)
        return cls(path, site, Instrument(), False, start_s, end_s, (), frozenset(), chunk)

    @property
    def band(self) -> str | None:
        return band_of(cm) if (cm := self.instrument.wavelength_cm) else None

    def has_angles_of(self, other: "Part") -> bool:
        return len(self.angles_deg) == len(other.angles_deg) and all(
            abs(one - two) <= SAME_ANGLE_DEG for one, two in zip(self.angles_deg, other.angles_deg, strict=True)
        )

    def is_like(self, other: "Part") -> bool:
        """Whether the two take the same place, each in its own volume."""
        return self.fields == other.fields and self.chunk == other.chunk and self.has_angles_of(other)

    def is_copy_of(self, other: "Part") -> bool:
        return abs(self.start_s - other.start_s) < _SAME_START_S and self.is_like(other) and self.is_of_radar(other)

    def is_of_radar(self, other: "Part") -> bool:
        if self.chunk or other.chunk:
            return bool(self.chunk and other.chunk) and self.site.name == other.site.name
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
    """Whether no more parts are to be expected."""
    pause_s: float | None = None
    """The longest time from one part to the next in such a volume. None until other volumes have shown it."""
    is_unchecked: bool = False
    """It goes out before any other volume has shown which parts it should have."""

    def __str__(self) -> str:
        return str(self.paths[0])

    @property
    def warnings(self) -> list[str]:
        if self.n_missing:
            usual = len(self.paths) + self.n_missing
            return [f"the volume has only {len(self.paths)} of the {usual} parts that other volumes have"]
        return [
            "no volume like this one has arrived before, so it is not known whether it is whole"
        ] * self.is_unchecked


def read_part(path: Path) -> Part:
    if messages := chunk_at(path):
        return Part.of_chunk(path, messages)
    with open_volume([path]) as opened:
        return Part.of(path, opened)
