"""Blockage for `check` and the report: new obstacles, and the map of each low sweep."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from qcstage.common.days import date_of
from qcstage.estimation.choice import known_maps
from qcstage.estimation.history import History
from qcstage.report.drawing import BLUE, GREY, Axes, Drawing, colours_of, limits_of
from qcstage.report.findings import Check, Status
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.learned_map import sectors_of
from qcstage.science.geometry import degree_of
from qcstage.sources.base import VolumeContext
from qcstage.sources.blockage.learned import Learned
from qcstage.sources.blockage.terrain import LOW_ANGLES
from qcstage.sources.evidence import Estimate
from qcstage.steps.blockage.maps import BlockageTable, SiteMaps
from qcstage.steps.blockage.rays import blockage_of
from qcstage.volume.facts import facts_of
from qcstage.volume.model import Sweep, same_elevation

_QUANTITY = "blockage_db"

# Design: the grid on which a map is drawn, and the number of low sweeps that the report shows.
_AZIMUTH_DEG, _RANGE_KM = np.arange(360) + 0.5, np.arange(100) + 0.5
_MOST_SWEEPS = 6
# A map is this many pixels wide, and leaves a smaller loss white.
_DISC, _LEAST_SHOWN_DB = 340, 0.05


def new_obstacles(history: History, day: int) -> Iterator[Check]:
    """One finding for all sweeps. An obstacle is new for `apply.max_age_days`."""
    found = cast(Learned, history.source("learned")).map_up_to(history, day, None, is_today=True)
    if not found["n"]:
        return
    sectors, oldest = [], day - history.profile.apply.max_age_days
    for angle_deg, sweep in sorted(SiteMaps.unpacked(found).learned.items()):
        for sector in sectors_of(sweep.new_on >= oldest):
            loss_db, since = float(np.median(sweep.loss_db[sector])), int(sweep.new_on[sector].min())
            where = f"from {sector[0]}° to {sector[-1] + 1}° at an elevation of {angle_deg:.1f}°"
            sectors.append((loss_db, since, f"a loss of {loss_db:.1f} dB {where}, since {date_of(since)}"))
    if not sectors:
        yield Check("learned", _QUANTITY, "obstacle", Status.OK, f"no new blockage in {found['n']} volumes with rain")
        return
    estimate = Estimate(_QUANTITY, max(sectors)[0], source="learned", day=min(each[1] for each in sectors))
    message = "new blockage: " + "; ".join(each[2] for each in sectors)
    yield Check("learned", _QUANTITY, "obstacle", Status.WARNING, message, estimate)


def map_pictures(history: History, day: int) -> Iterator[tuple[str, str, str]]:
    """The title, the caption and the picture of the lowest sweep, and of each other low sweep that has a loss."""
    history = history.at_end_of(day)
    radar, table = facts_of(history.profile, {}), history.profile.table_or_defaults(BlockageTable)
    packed = known_maps(history, VolumeContext(history.calendar.start_s(day), radar, last_day=day))
    maps, angles_deg = SiteMaps.unpacked(packed), list[float]()
    for angle_deg in (*maps.learned, *(history.kept(LOW_ANGLES, "") or ())):
        angles_deg += [angle_deg] * (same_elevation(angles_deg, angle_deg) is None)
    for place, angle_deg in enumerate(sorted(angles_deg)[:_MOST_SWEEPS] if maps.learned or maps.horizon else ()):
        ones = np.ones(_AZIMUTH_DEG.size)
        sweep = Sweep(_AZIMUTH_DEG, angle_deg * ones, ones, ones, 1000 * _RANGE_KM, lambda _name, _rays: None)
        losses_db = {}
        for source in ("learned", "terrain"):
            found = blockage_of(sweep, maps, table.model_copy(update={"sources": [source], "sectors": []}), radar)[0]
            losses_db[source] = found.steps.hold(found.loss_db)
        learned = maps.learned_at(angle_deg)
        losses_db["learned"][np.isnan(learned.loss_db) if learned else ones > 0] = np.nan
        losses_db["terrain"][:] *= 1 if maps.horizon else np.nan
        bias_db = learned.zdr_bias_db if learned and learned.zdr_bias_db.any() else None
        if not place or bias_db is not None or any((each > 0).any() for each in losses_db.values()):
            caption = "Two-way loss of Z out to 100 km, with a ring at 50 km. Grey marks where a source is not sure."
            yield f"Blockage at {angle_deg:.1f}°", caption, _draw(losses_db, bias_db, table.max_loss_db)


def _draw(losses_db: dict[str, FloatArray], bias_db: FloatArray | None, most_db: float) -> str:
    drawing, limits_db = Drawing(_DISC + 90 + 150 * (bias_db is not None)), (0.0, max(most_db, 1))
    east_km, north_km = np.meshgrid(*(np.linspace(-end, end, _DISC) for end in (_RANGE_KM.size, -_RANGE_KM.size)))
    ray, gate = degree_of(np.degrees(np.arctan2(east_km, north_km))), np.hypot(east_km, north_km).astype(int)
    for left, (name, loss_db) in zip((50, 490), losses_db.items(), strict=True):
        colours = colours_of(loss_db, limits_db, "magma_r")
        colours[loss_db < _LEAST_SHOWN_DB], colours[np.isnan(loss_db)] = 255, (204, 204, 204, 255)
        pixels = np.pad(colours, ((0, 0), (0, 1), (0, 0)))[ray, gate.clip(max=_RANGE_KM.size)]
        drawing.image((left, 60, _DISC, _DISC), pixels)
        drawing.text(left + _DISC / 2, 14, "learned from the rain" if name == "learned" else "from the terrain")
        _draw_compass(Axes(drawing, (left, 60, _DISC, _DISC), (-1, 1), (-1, 1)))
    drawing.colour_bar(900, 80, _DISC - 40, limits_db, "magma_r", "dB")
    if bias_db is not None:
        axes = Axes(drawing, (80, _DISC + 100, 880, 90), (0, 360), limits_of(bias_db))
        axes.frame("azimuth (°)", "ZDR bias (dB)", [(angle_deg, str(angle_deg)) for angle_deg in range(0, 361, 45)])
        axes.line([_AZIMUTH_DEG, bias_db], BLUE)
    return drawing.embedded()


def _draw_compass(axes: Axes) -> None:
    """Rings at half the range and at its end, and a spoke every 45°."""
    (left, top, size, _), turn = axes.box, np.radians(np.arange(0, 361, 3))
    for share in (0.5, 1):
        axes.line([share * np.sin(turn), share * np.cos(turn)], GREY, 0.7)
    for angle_deg in range(0, 360, 45):
        east, north = np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))
        axes.line([(0, east), (0, north)], GREY, 0.4)
        axes.drawing.text(
            left + size / 2 + (size / 2 + 22) * east, top + size / 2 - (size / 2 + 14) * north, f"{angle_deg}°"
        )
