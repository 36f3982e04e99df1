"""The Z offset that `qcstage network` has found for this radar among its neighbours."""

from collections.abc import Iterator
from statistics import median
from typing import Annotated, Any

from qcstage.common.quantities import Z_OFFSET
from qcstage.profile.table import OneOf, Table, key
from qcstage.registry import STATIC, sources_for
from qcstage.science.pairing.difference import pooled
from qcstage.sources.base import LooksBack, Past, Source
from qcstage.sources.evidence import Estimate, Evidence

SOLUTION = "solution"
"""The key of a day's result. Every other row is of one volume, and holds its cells with each neighbour."""
DIFFERENCE = "difference_db"
_ANCHORS = [each for each in sources_for("z_offset", derived=False) if each != "network"]


class NetworkTable(Table):
    """The Z offset from all neighbours, which `qcstage network` finds."""

    anchor: Annotated[str, OneOf(*_ANCHORS, STATIC)] | None = key(
        None, "Another source of this radar's Z offset, which fixes the network's level."
    )


class Network(Source[NetworkTable], LooksBack):
    name = "network"
    waits_for = "run of qcstage network with a neighbour in rain"
    title = "the network of neighbouring radars"
    samples = "pairs of gates"
    table_type = NetworkTable
    gives = (Z_OFFSET,)

    def obstacle(self, analysis: Any) -> str:
        return "it is filled by qcstage network, and not by single volumes"

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        return past.summary(self, day)

    def single_values(self, past: Past, daily: Estimate, span_s: tuple[float, float]) -> list[tuple[float, float]]:
        """A volume's offset is the day's, and how far the volume's differences lie from the day's."""
        days = {
            each.source: each.number
            for each in past.summary(self, daily.day)
            if each.quantity == DIFFERENCE and daily.source in (self.name, each.source)
        }
        found = []
        for volume in (
            each for each in past.evidence(self, *span_s) if each.key != SOLUTION and daily.value is not None
        ):
            own = ((days.get(f"network:{name}"), pooled([(0, cells)])) for name, cells in volume.data["cells"].items())
            if off_db := [
                each.value_db - day_db for day_db, each in own if day_db is not None and each and not each.shortfall
            ]:
                found.append((volume.time_s, daily.number + median(off_db)))
        return found

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        solved = [Estimate(Z_OFFSET, **each.data) for each in evidence if each.key == SOLUTION]
        return [*solved[-1:], *_differences([each for each in evidence if each.key != SOLUTION])]


def _differences(volumes: list[Evidence]) -> Iterator[Estimate]:
    """This radar's Z less each neighbour's, as measured."""
    for name in sorted({name for each in volumes for name in each.data["cells"]}):
        if found := pooled((each.time_s, each.data["cells"].get(name, [])) for each in volumes):
            yield Estimate(
                DIFFERENCE,
                found.value_db,
                found.stderr_db,
                found.n,
                found.shortfall,
                source=f"network:{name}",
                systematic=found.systematic_db,
            )
