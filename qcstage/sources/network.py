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
_ANCHORS = [name for name in sources_for("z_offset", derived=False) if name != "network"]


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
    gathered_by = "qcstage network"

    def obstacle(self, analysis: Any) -> str:
        return "it is filled by qcstage network, and not by single volumes"

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        return past.summary(self, day)

    def single_values(self, past: Past, daily: Estimate, span_s: tuple[float, float]) -> list[tuple[float, float]]:
        """A volume's offset is the day's, and how far the volume's differences lie from the day's."""
        days = {
            estimate.source: estimate.number
            for estimate in past.summary(self, daily.day)
            if estimate.quantity == DIFFERENCE and daily.source in (self.name, estimate.source)
        }
        values = []
        for volume in (row for row in past.evidence(self, *span_s) if row.key != SOLUTION and daily.value is not None):
            own = ((days.get(f"network:{name}"), pooled([(0, cells)])) for name, cells in volume.data["cells"].items())
            if off_db := [
                difference.value_db - day_db
                for day_db, difference in own
                if day_db is not None and difference and not difference.shortfall
            ]:
                values.append((volume.time_s, daily.number + median(off_db)))
        return values

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        volumes = [row for row in evidence if row.key != SOLUTION]
        solved = [Estimate(Z_OFFSET, **row.data) for row in evidence if row.key == SOLUTION][-1:]
        if solved and solved[0].usable and not volumes:
            solved = [Estimate(Z_OFFSET, None, reason="the comparisons that it rests on are set aside or rejected")]
        return [*solved, *_differences(volumes)]


def _differences(volumes: list[Evidence]) -> Iterator[Estimate]:
    """This radar's Z less each neighbour's, as measured."""
    for name in sorted({name for volume in volumes for name in volume.data["cells"]}):
        if difference := pooled((volume.time_s, volume.data["cells"].get(name, [])) for volume in volumes):
            yield Estimate(
                DIFFERENCE,
                difference.value_db,
                difference.stderr_db,
                difference.n,
                difference.shortfall,
                source=f"network:{name}",
                systematic=difference.systematic_db,
            )
