"""One page for all radars of a service, which leads to each radar's own report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from qcstage.common.days import date_of
from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET
from qcstage.errors import QcstageError
from qcstage.estimation.estimates import list_estimates, open_history
from qcstage.estimation.history import History
from qcstage.io.writers.atomic import write_text
from qcstage.profile import load_profile
from qcstage.report.advice import last_volume
from qcstage.report.diagnosis import Health, health_of, unknown_health
from qcstage.report.figures import BLUE, ORANGE, embedded
from qcstage.report.findings import WORST_FIRST
from qcstage.report.network_map import Node, network_map, node_of
from qcstage.report.page import in_force, render, render_report

_DAYS = 30
# The least span of each axis, so that noise does not look like a fault.
_PLOTTED = {ZDR_OFFSET: ("ZDR (dB)", BLUE, 0.5), Z_OFFSET: ("Z (dB)", ORANGE, 3.0)}


@dataclass(frozen=True)
class _Radar:
    health: Health
    link: str = ""
    offsets: Sequence[tuple[str, str, str]] = ()
    last_volume: str = "not known"
    picture: str = ""
    node: Node | None = None


def write_network_report(profile_paths: Sequence[str], first: int | None, last: int | None, output: Path) -> list[str]:
    """Return what went wrong with single radars. They are listed as unknown."""
    radars, faults = list[_Radar](), []
    for path in profile_paths:
        try:
            with open_history(load_profile(path)) as history:
                health, page = health_of(history, last), render_report(history, first, last)
                link = _free_name(output, health.site, [each.link for each in radars])
                radars.append(
                    _Radar(
                        health,
                        link,
                        list(in_force(history, health.day)),
                        last_volume(history),
                        _small_plot(history, health.day),
                        node_of(history, health.day),
                    )
                )
        except QcstageError as error:
            radars.append(_Radar(unknown_health(path, error)))
            faults.append(str(error))
        else:
            write_text(output.with_name(link), page)
    radars.sort(key=lambda each: (WORST_FIRST.index(each.health.status), each.health.site))
    write_text(
        output, render("network.html", radars=radars, map=network_map([each.node for each in radars if each.node]))
    )
    return faults


def _free_name(output: Path, site: str, taken: Sequence[str]) -> str:
    stem = output.stem + "-" + re.sub(r"\W+", "_", site.lower())[:40]
    return next(
        name for count in range(len(taken) + 1) if (name := stem + f"-{count + 1}" * (count > 0) + ".html") not in taken
    )


def _small_plot(history: History, day: int | None) -> str:
    estimates = [] if day is None else [each for each in list_estimates(history, day - _DAYS + 1, day) if each.usable]
    series = {name: own for name in _PLOTTED if (own := [each for each in estimates if each.quantity == name])}
    if day is None or not series:
        return ""
    figure = Figure(figsize=(4.5, 0.5 + 0.7 * len(series)), dpi=110, layout="constrained")
    for axes, (name, own) in zip(
        figure.subplots(len(series), squeeze=False, sharex=True).flat, series.items(), strict=True
    ):
        (label, colour, span_db), values_db = _PLOTTED[name], [each.number for each in own]
        middle_db, half_db = (max(values_db) + min(values_db)) / 2, 0.6 * max(max(values_db) - min(values_db), span_db)
        axes.plot([each.day - day for each in own], values_db, ".", color=colour)
        axes.set(ylabel=label, xlim=(-_DAYS, 3), ylim=(middle_db - half_db, middle_db + half_db))
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xticks([-28, -14, 0], [date_of(day + before).isoformat() for before in (-28, -14, 0)])
    return embedded(figure)
