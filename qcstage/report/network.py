"""One page for all radars of a service, with a map, which leads to each radar's own report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from qcstage.common.days import date_of
from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET
from qcstage.common.workers import Workers, attempt
from qcstage.errors import QcstageError
from qcstage.estimation.estimates import list_estimates, open_history
from qcstage.estimation.history import History
from qcstage.io.writers.atomic import write_text
from qcstage.profile import Profile, load_profile
from qcstage.report.advice import last_volume
from qcstage.report.diagnosis import Health, unknown_health
from qcstage.report.drawing import BLUE, ORANGE, RED, Axes, Drawing, limits_of
from qcstage.report.findings import WORST_FIRST
from qcstage.report.page import in_force, render, render_report
from qcstage.report.period import health_of_period
from qcstage.science.geometry import east_north_m
from qcstage.sources.evidence import Estimate

# Design: the map's size, and the lengths that its scale bar may have.
_WIDTH_PX, _MARGIN_PX = 480, 70
_SCALES_KM = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)

Point = tuple[float, float]

# Design: each radar's small plot shows a month.
_PLOTTED_DAYS = 30

# Design: each axis has a least span in dB, so that noise does not look like a fault.
_PLOTTED = {ZDR_OFFSET: ("ZDR (dB)", BLUE, 0.5), Z_OFFSET: ("Z (dB)", ORANGE, 3.0)}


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
            latest = {
                estimate.source: estimate for estimate in history.estimates("network", past) if estimate.usable
            } | latest
    offset = latest.pop("network", None)
    is_off = offset and offset.quantity == Z_OFFSET and abs(offset.number) > profile.check.max_z_offset_db
    differences = {label.removeprefix("network:"): estimate for label, estimate in latest.items()}
    return Node(
        site.name, (site.latitude, site.longitude), offset, differences, RED if is_off else BLUE if offset else "white"
    )


def network_map(nodes: Sequence[Node]) -> NetworkMap | None:
    """None unless `qcstage network` has compared some of them."""
    if len(nodes) < 2 or not any(node.offset or node.differences for node in nodes):
        return None
    east_km, north_km = east_north_m(np.transpose([node.place_deg for node in nodes]), *nodes[0].place_deg) / 1000
    # A large network gets a finer drawing, so that its labels stay apart.
    width = round(_WIDTH_PX * max(1, len(nodes) / 12) ** 0.5)
    per_km = (width - 2 * _MARGIN_PX) / max(np.ptp(east_km), np.ptp(north_km), 1)
    x = (width / 2 + per_km * (east_km - (east_km.min() + east_km.max()) / 2)).round(1).tolist()
    y = (_MARGIN_PX / 2 + per_km * (north_km.max() - north_km)).round(1).tolist()
    places = {node.name: point for node, *point in zip(nodes, x, y, strict=True)}
    links = {}
    for node in nodes:
        for name, difference in node.differences.items():
            if name in places:
                names = (node.name, name) if difference.number >= 0 else (name, node.name)
                start, end = (tuple(places[own]) for own in names)
                links[frozenset(names)] = Link(names, start, end, replace(difference, value=abs(difference.number)))
    bar_km = max(scale_km for scale_km in _SCALES_KM if scale_km == 1 or scale_km * per_km <= width / 3)
    return NetworkMap(
        width,
        round(max(y)) + _MARGIN_PX,
        list(zip(nodes, x, y, strict=True)),
        list(links.values()),
        (round(bar_km * per_km, 1), bar_km),
    )


@dataclass(frozen=True)
class _Radar:
    health: Health
    link: str = ""
    offsets: Sequence[tuple[str, str, str]] = ()
    last_volume: str = "not known"
    picture: str = ""
    node: Node | None = None


@dataclass(frozen=True)
class _Page:
    profile: Profile
    path: Path

    def __str__(self) -> str:
        return self.profile.origin.label


def write_network_report(
    profile_paths: Sequence[str], first: int | None, last: int | None, output: Path, workers: Workers
) -> list[str]:
    """Return what went wrong with single radars. They are listed as unknown."""
    pages, radars, faults = list[_Page](), list[_Radar](), []

    def note(name: str, error: QcstageError) -> None:
        radars.append(_Radar(unknown_health(name, error)))
        faults.append(str(error))

    for path in profile_paths:
        if isinstance(profile := attempt(load_profile, path), QcstageError):
            note(path, profile)
        else:
            name = _free_name(output, profile.site.name, [page.path.name for page in pages])
            pages.append(_Page(profile, output.with_name(name)))
    for page, radar in workers.map(partial(_write_page, first, last), pages):
        if isinstance(radar, QcstageError):
            note(page.profile.site.name, radar)
        else:
            radars.append(radar)
    radars.sort(key=lambda radar: (WORST_FIRST.index(radar.health.status), radar.health.site, radar.link))
    write_text(
        output, render("network.html", radars=radars, map=network_map([radar.node for radar in radars if radar.node]))
    )
    return faults


def _write_page(first: int | None, last: int | None, page: _Page) -> _Radar:
    with open_history(page.profile) as history:
        health = health_of_period(history, first, last)
        write_text(page.path, render_report(history, health, first, last))
        offsets, picture = list(in_force(history, health.day)), _small_plot(history, health.day)
        return _Radar(health, page.path.name, offsets, last_volume(history), picture, node_of(history, health.day))


def _free_name(output: Path, site: str, taken: Sequence[str]) -> str:
    stem = output.stem + "-" + re.sub(r"\W+", "_", site.lower())[:40]
    return next(
        name for count in range(len(taken) + 1) if (name := stem + f"-{count + 1}" * (count > 0) + ".html") not in taken
    )


def _small_plot(history: History, day: int | None) -> str:
    estimates = (
        []
        if day is None
        else [estimate for estimate in list_estimates(history, day - _PLOTTED_DAYS + 1, day) if estimate.usable]
    )
    series = {
        name: own for name in _PLOTTED if (own := [estimate for estimate in estimates if estimate.quantity == name])
    }
    if day is None or not series:
        return ""
    drawing, dates = (
        Drawing(85 * len(series) + 25, 495),
        [(before, str(date_of(day + before))) for before in (-28, -14, 0)],
    )
    for place, (name, own) in enumerate(series.items()):
        (label, colour, span_db), values_db = _PLOTTED[name], [estimate.number for estimate in own]
        axes = Axes(drawing, (75, 10 + 85 * place, 405, 70), (-_PLOTTED_DAYS, 3), limits_of(values_db, span_db))
        axes.frame("", label, dates * (place == len(series) - 1))
        axes.marks(np.array([[estimate.day - day for estimate in own], values_db]), colour, 5)
    return drawing.embedded()
