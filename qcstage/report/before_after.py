"""The picture of a recent volume as measured and as corrected, from what the store keeps of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcstage.common.days import date_of
from qcstage.estimation.history import History
from qcstage.estimation.tally import DESCRIBED, OUTPUTS, VOLUMES, Tally
from qcstage.estimation.thumbnails import Raster
from qcstage.io.text.dates import format_time
from qcstage.report.drawing import Axes, Drawing, Limits, colours_of, round_numbers
from qcstage.report.section import Section
from qcstage.science.arrays import FloatArray

# Judgement: of this many latest pictures, the latest is shown that has this share of the echo of the best.
_RECENT_PICTURES, _ENOUGH_SHARE = 7, 0.25

# Design: each moment's title, unit, limits and colours, and the least change in dB that fills its scale.
_MOMENTS = {"dbz": ("Z", "dBZ", (-10, 60), "turbo", 1.0), "zdr": ("ZDR", "dB", (-4, 6), "turbo", 0.5)}
# The layout in pixels: the side of a panel, the left edges of the three, and the room above and below a row.
_SIDE, _LEFTS, _ABOVE, _BELOW = 240, (70, 332, 660), 30, 56
# The scale of a change reaches this factor beyond the largest, since its ends can't be told from black.
_SCALE_MARGIN = 1.4
# The colours of a pixel without an echo, and of one whose echo was removed.
_NO_ECHO, _REMOVED = (212, 212, 212, 255), (0, 0, 0, 255)

_AXES = {
    "ppi": ("east (km)", "north (km)"),
    "rhi": ("distance (km)", "height above the radar (km)"),
    "vertical": ("azimuth (°)", "height above the radar (km)"),
}
_EXPLAIN = "qcstage explain OUT.nc --plot OUT.png draws any output."


def before_and_after(history: History, tally: Tally, days: range) -> Section | str:
    """The picture, or else why there is none. That is empty for a period without a volume, which the page tells."""
    store = history.ledger.store
    stored = store.thumbnail_scores() if store else {}
    scores = {time_s: score for time_s, score in stored.items() if history.calendar.day_of(time_s) in days}
    if not (store and scores):
        return _why_none(tally, sorted(map(history.calendar.day_of, stored)), days)
    time_s = _recent_with_echo(scores)
    try:
        raster = Raster.unpacked(store.thumbnail(time_s) or b"")
    except (ValueError, TypeError):
        return f"There is no picture of a volume, because the one in the store can't be read. {_EXPLAIN}"
    return Section("A volume before and after", _caption(raster, time_s), _drawn(raster))


def _recent_with_echo(scores: Mapping[int, int]) -> int:
    recent_s = sorted(scores)[-_RECENT_PICTURES:]
    least = _ENOUGH_SHARE * max(scores[time_s] for time_s in recent_s)
    return max(time_s for time_s in recent_s if scores[time_s] >= least)


def _why_none(tally: Tally, days_with_picture: list[int], days: range) -> str:
    if not days:
        return ""
    if not tally.counts[VOLUMES]:
        why = "the store has only evidence of these days, and no record of an output."
    elif not tally.counts[OUTPUTS]:
        why = "no output was written in this period. Its volumes were only observed, or their outputs were refused."
    elif not tally.counts[DESCRIBED]:
        why = "an earlier release corrected these volumes, and kept none. Run batch on some of them again."
    elif days_with_picture:
        nearest = min(days_with_picture, key=lambda day: abs(day - days[-1]))
        why = f"the store keeps only a few of earlier days. The nearest is of {date_of(nearest)}. {_EXPLAIN}"
    else:
        why = f"the outputs were already there when this store was filled. {_EXPLAIN}"
    return f"There is no picture of a volume before and after, because {why}"


def _caption(raster: Raster, time_s: int) -> str:
    sweep = {
        "ppi": f"the sweep at {raster.angle_deg:.1f}° elevation",
        "rhi": f"the RHI at {raster.angle_deg:.1f}° azimuth",
        "vertical": "the vertical scan",
    }[raster.scan]
    caption = f"This is {sweep} of the volume of {format_time(time_s)}, which had the most echo of its day."
    if not any(np.isfinite(values).any() for values in raster.measured.values()):
        return f"{caption} It has no echo."
    if any(_removed(raster, role).any() for role in raster.measured):
        return f"{caption} Grey has no echo, and black marks the echo that was removed."
    is_changed = any(np.nan_to_num(change_db).any() for change_db in raster.change_db.values())
    return f"{caption} Grey has no echo." + " No step changed this sweep." * (not is_changed)


def _removed(raster: Raster, role: str) -> Any:
    return np.isfinite(raster.measured[role]) & np.isnan(raster.change_db[role])


def _pixels(values: FloatArray, limits: Limits, scale: str) -> Any:
    pixels = colours_of(values, limits, scale)
    pixels[np.isnan(values)] = _NO_ECHO
    return pixels


def _drawn(raster: Raster) -> str:
    drawing = Drawing(len(raster.measured) * (_ABOVE + _SIDE + _BELOW))
    # A label at the right edge would run into the first one of the next panel.
    x_ticks = [(value, f"{value:g}") for value in round_numbers(*raster.x_limits) if value < raster.x_limits[1]]
    for row, (role, measured) in enumerate(raster.measured.items()):
        (title, unit, limits, scale, least_db), change_db = _MOMENTS[role], raster.change_db[role]
        most_db = max(_SCALE_MARGIN * np.abs(np.nan_to_num(change_db)).max(), least_db)
        top = _ABOVE + row * (_ABOVE + _SIDE + _BELOW)
        change = _pixels(change_db, (-most_db, most_db), "RdBu_r")
        change[_removed(raster, role)] = _REMOVED
        panels = {
            f"{title} as measured ({unit})": _pixels(measured, limits, scale),
            f"{title} as corrected ({unit})": _pixels(measured + change_db, limits, scale),
            "corrected less measured (dB)": change,
        }
        for left, (heading, pixels) in zip(_LEFTS, panels.items(), strict=True):
            drawing.image((left, top, _SIDE, _SIDE), pixels)
            drawing.text(left + _SIDE / 2, top - 14, heading)
            axes = Axes(drawing, (left, top, _SIDE, _SIDE), raster.x_limits, raster.y_limits)
            axes.frame(*_AXES[raster.scan], x_ticks, has_y_axis=left == _LEFTS[0])
        drawing.colour_bar(_LEFTS[1] + _SIDE + 8, top, _SIDE, limits, scale, "")
        drawing.colour_bar(_LEFTS[2] + _SIDE + 8, top, _SIDE, (-most_db, most_db), "RdBu_r", "")
    return drawing.embedded()
