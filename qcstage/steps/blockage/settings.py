"""The table `[blockage]`."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from qcstage.profile.table import Idle, NonEmptyStr, Sources, Table, key


class SectorTable(Table):
    """Blocked sectors that an engineer knows. They win over both sources."""

    azimuth_deg: Annotated[list[Annotated[float, Field(ge=-360, le=720)]], Field(min_length=2, max_length=2)] = key(
        ..., "Start and end of the sector, clockwise. It may cross north, as `[350, 10]` does."
    )
    below_deg: float = key(90.0, "Highest elevation that is blocked.", -5, 90)
    from_km: float = key(0.0, "Range of the obstacle from the radar.", 0, 1000)
    loss_db: float = key(..., "Two-way loss of Z. Zero declares the sector clear.", 0, 100)


class BlockageTable(Table):
    """Step that adds back what hills, trees and buildings take from the beam."""

    sources: Sources[Literal["learned", "terrain"]] = key(
        ["learned", "terrain"], "Each ray takes the first of these sources that is sure of it."
    )
    terrain: NonEmptyStr | None = key(
        None, "Glob of SRTM tiles (`.hgt`, `.hgt.zip`) or GeoTIFF files. Without it, that source is left out."
    )
    max_loss_db: float = key(10.0, "A larger loss is flagged, and not corrected.", 0, 50)
    sectors: list[SectorTable] = Field(default_factory=list)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "terrain" not in self.sources:
            yield ("terrain",), 'blockage.sources lacks "terrain"'
