"""What a source of calibration is. It turns a volume into evidence, and a day's evidence into estimates."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

from qcstage.io.text.series import Column
from qcstage.profile import Profile
from qcstage.profile.table import Table
from qcstage.registry import SOURCES
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.version import __version__
from qcstage.volume.model import Sweep
from qcstage.volume.moments import Role
from qcstage.volume.radar_facts import RadarFacts
from qcstage.volume.scene import Scene

_Table = TypeVar("_Table")


@dataclass(frozen=True)
class VolumeContext:
    """What the choice of an estimate needs to know of the volume."""

    time_s: float
    radar: RadarFacts
    overhead_dbz: float | None = None


def angle_key(angle_deg: float) -> str:
    """Rounded off the grid that radars use, so that a copy in float32 gives the same key."""
    return f"{angle_deg + 0.0013:.1f}"


def sweep_key(sweep: Sweep) -> str:
    return f"{angle_key(sweep.median_elevation_deg)} {1000 * sweep.spacing_km:.0f}"


class Source(Generic[_Table]):
    """Most sources need only ``observe`` and ``summarise``, and never see the store."""

    name: ClassVar[str]
    title: ClassVar[str]
    """Completes the sentence "The number comes from ..."."""
    samples: ClassVar[str] = "samples"
    """What the `n` of its estimates counts."""
    table_type: ClassVar[Any]
    needs: ClassVar[tuple[Role, ...]] = ()
    gives: ClassVar[tuple[str, ...]] = ()
    """The quantities that `check` watches."""
    anchor_rank: ClassVar[dict[str, int]] = {}
    """By quantity, its place among the blend's anchors. The lowest is the best, and one without a place comes last."""

    def __init__(self, profile: Profile, table: _Table) -> None:
        self.profile, self.table = profile, table

    @cached_property
    def settings(self) -> str:
        return self.table.measuring_settings() if isinstance(self.table, Table) else ""

    @cached_property
    def recipe(self) -> str:
        """Changes with anything but the evidence that a summary depends on."""
        tables = (self.table, self.profile.radar, self.profile.table("attenuation"))
        return hashlib.sha256(f"{__version__} {tables!r}".encode()).hexdigest()[:16]

    def obstacle(self, scene: Scene) -> str | None:
        """Why this volume, or this profile, gives no estimate."""
        return scene.fields.lack(*self.needs)

    def series_files(self) -> Iterator[tuple[str, str, Column]]:
        """The CSV series that it reads, for `validate`: the profile's key, the path, and what the series holds."""
        return iter(())

    def observe(self, scene: Scene) -> Iterable[Evidence]:
        """Raise ``NoEvidenceError`` for what the volume's provenance should tell."""
        return ()

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        """From one day's evidence and the profile alone, since the result is cached."""
        return []

    def rests_on_freezing_level(self, evidence: Sequence[Evidence]) -> bool:
        """Whether observing a volume, which gave this evidence, made use of the freezing level."""
        return False

    def as_applied(self, estimate: Estimate) -> Estimate:
        """The estimate with whatever must be added before a step applies it."""
        return estimate


def sources_of(profile: Profile) -> dict[str, Source[Any]]:
    """The sources that a profile switches on. No other is imported."""
    return {
        name: entry.load()(profile, table) for name, entry in SOURCES.items() if (table := profile.table(entry.table))
    }
