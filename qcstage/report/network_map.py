"""A map of the radars, with their Z offsets and the differences of their pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcstage.common.quantities import Z_OFFSET
from qcstage.estimation.history import History
from qcstage.report.figures import BLUE, RED
from qcstage.science.geometry import east_north_m
from qcstage.sources.evidence import Estimate

_WIDTH, _MARGIN = 480, 70
_SCALES_KM = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)

Point = tuple[float, float]


@dataclass(frozen=True)
class Node:
    name: str
    place_deg: Point
    offset: Estimate | None
    differences: dict[str, Estimate]
    """This radar's Z less each neighbour's, on the latest day that has it."""
    colour: str


@dataclass(frozen=True)
class Link:
    """From the radar that reads higher."""

    names: tuple[str, str]
    start: Point
    end: Point
    difference: Estimate

    @property
    def middle(self) -> Point:
        """A little off the true middle, where the diagonals of four radars cross."""
        return 0.55 * self.start[0] + 0.45 * self.end[0], 0.55 * self.start[1] + 0.45 * self.end[1] + 4


@dataclass(frozen=True)
class NetworkMap:
    width: int
    height: int
    nodes: list[tuple[Node, float, float]]
    links: list[Link]
    scale: tuple[float, int]
    """A bar's length on the map, and in km."""


def node_of(history: History, day: int | None) -> Node | None:
    """None for a radar without a position."""
    profile, site = history.profile, history.profile.site
    if site.latitude is None or site.longitude is None:
        return None
    latest = dict[str, Estimate]()
    if day is not None and history.runs("network"):
        history = history.at_end_of(day)
        for past in history.days(history.source("network"), day - profile.apply.max_age_days, day):
            latest = {each.source: each for each in history.estimates("network", past) if each.usable} | latest
    offset = latest.pop("network", None)
    is_off = offset and offset.quantity == Z_OFFSET and abs(offset.number) > profile.check.max_z_offset_db
    differences = {label.removeprefix("network:"): each for label, each in latest.items()}
    return Node(
        site.name, (site.latitude, site.longitude), offset, differences, RED if is_off else BLUE if offset else "white"
    )


def network_map(nodes: Sequence[Node]) -> NetworkMap | None:
    """None unless `qcstage network` has compared some of them."""
    if len(nodes) < 2 or not any(each.offset or each.differences for each in nodes):
        return None
    east_km, north_km = east_north_m(np.transpose([each.place_deg for each in nodes]), *nodes[0].place_deg) / 1000
    # A large network gets a finer drawing, so that its labels stay apart.
    width = round(_WIDTH * max(1, len(nodes) / 12) ** 0.5)
    per_km = (width - 2 * _MARGIN) / max(np.ptp(east_km), np.ptp(north_km), 1)
    x = (width / 2 + per_km * (east_km - (east_km.min() + east_km.max()) / 2)).round(1).tolist()
    y = (_MARGIN / 2 + per_km * (north_km.max() - north_km)).round(1).tolist()
    places = {node.name: point for node, *point in zip(nodes, x, y, strict=True)}
    links = {}
    for node in nodes:
        for name, each in node.differences.items():
            if name in places:
                names = (node.name, name) if each.number >= 0 else (name, node.name)
                start, end = (tuple(places[own]) for own in names)
                links[frozenset(names)] = Link(names, start, end, replace(each, value=abs(each.number)))
    bar_km = max(each for each in _SCALES_KM if each == 1 or each * per_km <= width / 3)
    return NetworkMap(
        width,
        round(max(y)) + _MARGIN,
        list(zip(nodes, x, y, strict=True)),
        list(links.values()),
        (round(bar_km * per_km, 1), bar_km),
    )
