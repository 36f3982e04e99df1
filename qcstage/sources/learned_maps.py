"""What the sources share that learn a map of their site from the volumes of many days."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from qcstage.common.quantities import rounded
from qcstage.profile.table import Table
from qcstage.science.geometry import distance_m
from qcstage.sources.base import GivesMap, Merges, Source
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.volume.model import Angle, Site, same_elevation

_Table = TypeVar("_Table", bound=Table)
_Part = TypeVar("_Part")

# Judgement: a parked radar's GPS wanders by less, and a radar that has moved farther has other obstacles and clutter.
_SAME_PLACE_M = 100.0


class LearnsMap(Source[_Table], GivesMap, Merges):
    """Each row of its evidence holds the radar's "place"."""

    samples = "volumes"
    needs = ("dbz",)

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        count = len({time_s for row in evidence for time_s in row.times_s})
        return [Estimate(self.main_quantity, count, None, count)]


def is_same_place(one: Sequence[Any], other: Sequence[Any]) -> bool:
    return None in (*one, *other) or not distance_m(*one, *other) > _SAME_PLACE_M


def place_in_evidence(site: Site) -> list[float | None]:
    return [rounded(angle_deg) for angle_deg in (site.latitude_deg, site.longitude_deg)]


def without_jitter(
    by_angle: Mapping[Angle, list[_Part]], weight: Callable[[list[_Part]], int]
) -> dict[Angle, list[_Part]]:
    """An antenna's reading jitters, so angles that lie close to one of more weight count as that."""
    joined: dict[Angle, list[_Part]] = {}
    for angle in sorted(by_angle, key=lambda angle: (-weight(by_angle[angle]), angle)):
        usual = same_elevation(joined, float(angle))
        joined.setdefault(angle if usual is None else usual, []).extend(by_angle[angle])
    return joined
