"""The table `[blockage]`, a site's maps, and the map that a volume got, as the store and the provenance hold them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qcstage.common.quantities import pack_integers, unpack_integers
from qcstage.errors import FileError
from qcstage.profile import Profile
from qcstage.profile.table import Idle, NonEmptyStr, OneOf, Sources, Table, key
from qcstage.registry import sources_for
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.beam import RING_RANGES_M, Horizon
from qcstage.science.gates import Gates
from qcstage.volume.blockage import SweepBlockage
from qcstage.volume.model import Site, Sweep, same_elevation

# Design: a map is stored in hundredths of its units, with this code for a loss that is not sure.
_PER_UNIT, _UNSURE = 100, -1.0

HIGHEST_HORIZON = "terrain_highest"
"""Among a site's maps, the horizon with hills where the terrain is unknown."""

# Judgement: a radar that is blind in this share of the directions is of no use, even in a valley.
NEARLY_ALL = 0.95
ALTITUDE_CURE = (
    "check that site.altitude_m is the antenna's altitude with its mast, and that the terrain's heights are in metres "
    "above sea level, without tall trees"
)


class SectorTable(Table):
    """A blocked sector that an engineer knows."""

    azimuth_deg: Annotated[list[Annotated[float, Field(ge=-360, le=720)]], Field(min_length=2, max_length=2)] = key(
        ..., "Start and end of the sector, clockwise."
    )
    below_deg: float = key(90.0, "Highest elevation that is blocked.", -5, 90)
    from_km: float = key(0.0, "Range of the obstacle.", 0, 1000)
    loss_db: float = key(..., "Two-way loss of Z. Zero declares the sector clear.", 0, 100)


class BlockageTable(Table):
    """Correction behind hills, trees and buildings."""

    sources: Sources[Annotated[str, OneOf(*sources_for("blockage"))]] = key(
        ["learned", "terrain"], "Maps to use. Each ray takes the first that is sure of it."
    )
    terrain: NonEmptyStr | None = key(None, "Glob of SRTM tiles or GeoTIFF files.")
    max_loss_db: float = key(10.0, "Largest loss that is corrected. A larger one is flagged.", 0, 50)
    sectors: list[SectorTable] = Field(default_factory=list, description="Blocked sectors that an engineer knows.")

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "terrain" not in self.sources:
            yield ("terrain",), 'blockage.sources lacks "terrain"'


Place = tuple[float, float, float]
"""Latitude, longitude and the antenna's altitude."""


def place_of(profile: Profile, measured: Site | None) -> Place | None:
    """The profile wins over the file. None if neither says."""
    site = profile.site
    given = {"latitude_deg": site.latitude, "longitude_deg": site.longitude, "altitude_m": site.altitude_m}
    place = [getattr(measured, name, math.nan) if own is None else own for name, own in given.items()]
    if math.isnan(sum(place)):
        return None
    # A parked radar's GPS wanders by a few metres, which must not make a new map each time.
    return round(place[0], 4), round((place[1] + 180) % 360 - 180, 4), round(place[2], 0)


@dataclass(frozen=True, eq=False)
class LearnedSweep:
    """For each degree of azimuth."""

    loss_db: FloatArray
    """Zero where the ray is surely clear, and NaN where nothing is sure."""
    stderr_db: FloatArray
    start_km: FloatArray
    zdr_bias_db: FloatArray
    zdr_stderr_db: FloatArray
    new_on: FloatArray
    """The day on which the loss appeared or grew, or zero."""

    def packed(self) -> str:
        return pack_integers(np.rint(np.nan_to_num(astuple(self), nan=_UNSURE) * _PER_UNIT))

    @classmethod
    def unpacked(cls, text: str) -> "LearnedSweep":
        loss_db, *rest = unpack_integers(text).reshape(-1, 360) / _PER_UNIT
        return cls(np.where(loss_db == _UNSURE, np.nan, loss_db), *rest)


@dataclass(frozen=True, eq=False)
class SiteMaps:
    horizon: Horizon | None
    learned: Mapping[float, LearnedSweep]
    """By elevation."""
    pointing_deg: tuple[float, float]
    """The antenna's reading less the true direction, in azimuth and in elevation."""
    packed_highest: str | None = None
    """Only `output.quality` needs it unpacked."""

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "SiteMaps":
        """From the `map` of a planned step."""
        return cls(
            unpacked_horizon(packed["terrain"]) if packed.get("terrain") else None,
            {float(angle): LearnedSweep.unpacked(text) for angle, text in packed.get("learned", {}).items()},
            tuple(packed.get("pointing_deg", (0.0, 0.0))),
            packed.get(HIGHEST_HORIZON),
        )

    def learned_at(self, elevation_deg: float) -> LearnedSweep | None:
        angle_deg = same_elevation(self.learned, elevation_deg)
        return None if angle_deg is None else self.learned[angle_deg]


def packed_horizon(horizon: Horizon) -> str:
    return pack_integers(np.diff(horizon.steps, axis=1, prepend=0))


@lru_cache(maxsize=2)
def unpacked_horizon(text: str) -> Horizon:
    return Horizon(np.cumsum(unpack_integers(text).reshape(-1, RING_RANGES_M.size), axis=1, dtype=np.int16))


def packed_sweeps(blockages: Sequence[SweepBlockage]) -> list[str]:
    """For each sweep, in hundredths of a dB: three values for each ray, then each step's distance and size."""

    def numbers(blockage: SweepBlockage) -> FloatArray:
        rays = np.rint(np.concatenate([blockage.stderr_db, blockage.zdr_bias_db, blockage.zdr_stderr_db]) * _PER_UNIT)
        sizes = blockage.steps.steps(np.rint(blockage.loss_db * _PER_UNIT))
        return np.concatenate([rays, np.diff(blockage.steps.index, prepend=0), sizes])

    return [pack_integers(integers) if (integers := numbers(blockage)).any() else "" for blockage in blockages]


def unpacked_sweeps(texts: Sequence[str], sweeps: Sequence[Sweep]) -> list[SweepBlockage]:
    def of_sweep(text: str, sweep: Sweep) -> SweepBlockage:
        n_values = 3 * sweep.shape[0]
        numbers = unpack_integers(text) if text else np.zeros(n_values, np.int32)
        distances, sizes = numbers[n_values:].reshape(2, -1)
        steps = Gates(sweep.shape, np.cumsum(distances, dtype=np.intp))
        rays = (numbers[:n_values].reshape(3, sweep.shape[0]) / _PER_UNIT).astype(np.float32)
        return SweepBlockage(steps, steps.accumulate(sizes) / np.float32(_PER_UNIT), *rays)

    try:
        return [of_sweep(*pair) for pair in zip(texts, sweeps, strict=True)]
    except (ValueError, TypeError) as error:
        raise FileError(
            "the record's map of blockage is damaged, or is of other sweeps; give the provenance as qcstage wrote it"
        ) from error
