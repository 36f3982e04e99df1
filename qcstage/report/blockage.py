"""Blockage for `check` and the report: new obstacles, and the map of each low sweep."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from qcstage.common.days import date_of
from qcstage.estimation.choice import known_maps
from qcstage.estimation.history import History
from qcstage.report.findings import Check, Status
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.learned_map import sectors_of
from qcstage.sources.base import VolumeContext
from qcstage.sources.blockage.learned import Learned
from qcstage.sources.blockage.terrain import LOW_ANGLES
from qcstage.sources.evidence import Estimate
from qcstage.steps.blockage.maps import SAME_ELEVATION_DEG, BlockageTable, SiteMaps
from qcstage.steps.blockage.rays import blockage_of
from qcstage.volume.facts import facts_of
from qcstage.volume.model import Sweep

_QUANTITY = "blockage_db"

# Design: the grid on which a map is drawn, and the number of low sweeps that the report shows.
_AZIMUTH_DEG, _RANGE_KM = np.arange(360) + 0.5, np.arange(100) + 0.5
_MOST_SWEEPS = 6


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
        angles_deg += [angle_deg] * all(abs(angle_deg - each) > SAME_ELEVATION_DEG for each in angles_deg)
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
            caption = "Two-way loss of Z out to 100 km, with north at the top. Grey marks where a source is not sure."
            yield f"Blockage at {angle_deg:.1f}°", caption, _draw(losses_db, bias_db, table.max_loss_db)


def _draw(losses_db: dict[str, FloatArray], bias_db: FloatArray | None, most_db: float) -> str:
    from matplotlib import colormaps

    from qcstage.report.figures import BLUE, blank_figure, embedded

    figure, rows = (
        blank_figure(4.2 + 1.3 * (bias_db is not None)),
        [list(losses_db), ["zdr", "zdr"]][: 1 + (bias_db is not None)],
    )
    polar = {name: {"projection": "polar", "theta_offset": np.pi / 2, "theta_direction": -1} for name in losses_db}
    axes = figure.subplot_mosaic(rows, per_subplot_kw=polar, height_ratios=[3, 1][: len(rows)])  # type: ignore[arg-type]
    colours = colormaps["magma_r"].with_extremes(bad="#cccccc", under="white")
    for name, loss_db in losses_db.items():
        edges = np.radians(np.arange(361)), np.arange(_RANGE_KM.size + 1)
        mesh = axes[name].pcolormesh(*edges, loss_db.T, cmap=colours, vmin=0.05, vmax=max(most_db, 1))
        axes[name].set(title="learned from the rain" if name == "learned" else "from the terrain", yticks=[50, 100])
    figure.colorbar(mesh, ax=[axes[name] for name in losses_db], label="dB", extend="max", shrink=0.8)
    if bias_db is not None:
        axes["zdr"].plot(_AZIMUTH_DEG, bias_db, color=BLUE)
        axes["zdr"].set(xlabel="azimuth (°)", ylabel="ZDR bias (dB)", xlim=(0, 360), xticks=range(0, 361, 45))
    return embedded(figure)
