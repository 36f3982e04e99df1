"""The Z offset that `qcstage network` has found for this radar among its neighbours."""

from collections.abc import Iterator
from statistics import median
from typing import Annotated, Any

from qcstage.common.quantities import Z_OFFSET
from qcstage.profile.table import OneOf, Table, key
from qcstage.registry import STATIC, sources_for
from qcstage.science.pairing.difference import pooled, volume_difference_db
from qcstage.sources.base import Past, Single, Source
from qcstage.sources.evidence import Estimate, Evidence

SOLUTION = "solution"
"""The key of a day's result. Every other row is of one volume, and holds its cells with each neighbour."""
DIFFERENCE = "difference_db"
AGAINST = "against"
"""In a volume's row, by neighbour: the digest of that one's settings. In a difference's details: all of the day's."""
_ANCHORS = [name for name in sources_for("z_offset", derived=False) if name != "network"]


class NetworkTable(Table):
    """The Z offset from all neighbours, which `qcstage network` finds."""

    anchor: Annotated[str, OneOf(*_ANCHORS, STATIC)] | None = key(
        None, "Another source of this radar's Z offset, which fixes the network's level."
    )


class Network(Source[NetworkTable]):
    name = "network"
    waits_for = "run of qcstage network with a neighbour in rain"
    title = "the network of neighbouring radars"
    samples = "pairs of gates"
    table_type = NetworkTable
    gives = (Z_OFFSET,)
    gathered_by = "qcstage network"

    def obstacle(self, analysis: Any) -> str:
        return "it is filled by qcstage network, and not by single volumes"

    def single_values(self, past: Past, day: int, evidence: list[Evidence], daily: list[Estimate]) -> Iterator[Single]:
        """A volume's offset is the day's, and how far the volume's differences lie from the day's."""
        days_db = {estimate.source: estimate.number for estimate in daily}
        for volume in (row for row in evidence if row.key != SOLUTION):
            own_db = {f"network:{name}": volume_difference_db(cells) for name, cells in volume.data["cells"].items()}
            yield from ((label, DIFFERENCE, volume.time_s, value_db) for label, value_db in own_db.items())
            off_db = [value_db - days_db[label] for label, value_db in own_db.items() if value_db is not None]
            if off_db and self.name in days_db:
                yield self.name, Z_OFFSET, volume.time_s, days_db[self.name] + median(off_db)

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        volumes = [row for row in evidence if row.key != SOLUTION]
        # A later one is left from a reset that was taken back.
        solved = [Estimate(Z_OFFSET, **row.data) for row in evidence if row.key == SOLUTION][:1]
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
                {AGAINST: sorted({volume.data.get(AGAINST, {}).get(name, "") for volume in volumes} - {""})},
                source=f"network:{name}",
                systematic=difference.systematic_db,
            )
