"""Estimates over time, with their errors, limits, resets and the values that were applied."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import dates

from qcstage.common.days import DAY_S
from qcstage.report.figures import BLUE, GREY, ORANGE, PURPLE, RED, embedded, panels
from qcstage.sources.evidence import Estimate

_MANY_DAYS = 200


@dataclass(frozen=True)
class Row:
    title: str
    unit: str
    estimates: Sequence[Estimate]
    limits: Sequence[float] = ()
    applied: dict[int, float] = field(default_factory=dict)


def draw_series(rows: Sequence[Row], days: range, resets_s: Sequence[float]) -> str:
    """Matplotlib counts days from 1970, as we do."""
    figure, all_axes = panels(len(rows), row_in=1.55, sharex=True)
    for axes, row in zip(all_axes, rows, strict=True):
        _draw_row(axes, row, 2 if len(days) > _MANY_DAYS else 4)
        for time_s in resets_s:
            axes.axvline(time_s / DAY_S, color=PURPLE, linestyle="-.", label="reset")
    locator = dates.AutoDateLocator(minticks=2, maxticks=9)  # type: ignore[no-untyped-call]
    all_axes[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    all_axes[-1].set(xlim=(days.start - 0.5, days.stop + 0.5), xlabel="date (UTC)")
    legend = {
        label: handle for axes in all_axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside upper right", ncols=len(legend), frameon=False)
    return embedded(figure)


def _draw_row(axes: Any, row: Row, size: int) -> None:
    axes.set_title(row.title, loc="left", fontsize=10)
    axes.set_ylabel(row.unit)
    axes.grid(color="#eeeeee")
    if row.applied:
        edges = np.arange(min(row.applied), max(row.applied) + 2)
        values = [row.applied.get(day, np.nan) for day in edges.tolist()]
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(values[:-1], 2), color=ORANGE, linewidth=2, label="applied")
    if usable := [(each.day + 0.5, each.number, each.stderr or 0) for each in row.estimates if each.usable]:
        day, value, stderr = np.array(usable).T
        # One line with breaks draws years of error bars far faster than a line each.
        bars = np.column_stack([value - 2 * stderr, value + 2 * stderr, np.full_like(value, np.nan)]).ravel()
        axes.plot(np.repeat(day, 3), bars, color=BLUE, linewidth=size / 4, alpha=size / 5)
        axes.plot(day, value, "o", color=BLUE, markersize=size, label="estimate ± 2 standard errors")
    for limit in row.limits:
        axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="limit")
    if others := [
        (each.day + 0.5, each.number) for each in row.estimates if not each.usable and each.value is not None
    ]:
        # They may be wild, so they don't set the scale.
        axes.plot(*np.array(others).T, "x", color=GREY, markersize=size, label="not usable", scaley=not usable)
