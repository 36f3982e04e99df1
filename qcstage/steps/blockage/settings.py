"""The table `[blockage]`."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from qcstage.profile.table import Idle, NonEmptyStr, Sources, Table, key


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

    sources: Sources[Literal["learned", "terrain"]] = key(
        ["learned", "terrain"], "Maps to use. Each ray takes the first that is sure of it."
    )
    terrain: NonEmptyStr | None = key(None, "Glob of SRTM tiles or GeoTIFF files.")
    max_loss_db: float = key(10.0, "Largest loss that is corrected. A larger one is flagged.", 0, 50)
    sectors: list[SectorTable] = Field(default_factory=list, description="Blocked sectors that an engineer knows.")

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if "terrain" not in self.sources:
            yield ("terrain",), 'blockage.sources lacks "terrain"'
