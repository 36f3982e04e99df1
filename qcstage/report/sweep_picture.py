"""One sweep as measured and as corrected, and their difference."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure

from qcstage.errors import FileError, ProfileError
from qcstage.io.netcdf import marks
from qcstage.io.readers.formats import open_volume
from qcstage.io.writers.atomic import replacing
from qcstage.io.writers.products import ADDED_NAMES
from qcstage.pipeline.provenance import Provenance, require_measured_fields
from qcstage.science.arrays import FloatArray, wrap
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.geometry import beam_height_m
from qcstage.volume.echo import Flag
from qcstage.volume.model import ALL_RAYS, Sweep, Volume

# Design: each moment's title, unit, limits and colours.
_MOMENTS = {"dbz": ("Z", "dBZ", 0, 60, "viridis"), "zdr": ("ZDR", "dB", -4, 5, "magma")}

# Design: the colour of each ``EchoClass``. They differ in lightness too.
_CLASS_COLOURS = ListedColormap(["none", "#8fc7ef", "#7a4a1e", "#009e73", "#d5320a", "#f0e442", "#222222", "#cc79a7"])

_Panel = tuple[str, FloatArray, str, tuple[float, float], Colormap | str]
"""The heading, the values, their unit and limits, and the colours."""
_FORMATS = ("png", "svg", "pdf", "jpg")


def draw_correction(path: Path, provenance: Provenance, target: Path, number: int | None) -> None:
    with open_volume([path], as_measured=False) as opened, open_volume([path]) as measured:
        volume = opened.volume
        require_measured_fields(measured.volume)
        names = {role: _names(volume, provenance, role) for role in _MOMENTS if role in provenance["fields"]}
        if not names:
            raise FileError(f"{path}: has neither Z nor ZDR to draw")
        if number is None:
            number = max(
                range(len(volume.sweeps)), key=lambda place: _change(volume.sweeps[place], list(names.values()))
            )
        if number >= len(volume.sweeps):
            raise ProfileError(f"{path}: has {len(volume.sweeps)} sweeps; give --sweep 0 to {len(volume.sweeps) - 1}")
        sweep = volume.sweeps[number]
        figure = _figure(
            sweep, {role: _pair(sweep, pair) for role, pair in names.items()}, _quality_panels(sweep, names)
        )
    angle = (
        f"azimuth {np.median(sweep.azimuth_deg):.1f}°"
        if sweep.is_rhi
        else f"elevation {sweep.median_elevation_deg:.1f}°"
    )
    figure.suptitle(f"{provenance['volume_time']}, sweep {number}, {angle}", parse_math=False)
    ending = target.suffix[1:].lower()
    with replacing(target) as part:
        figure.savefig(part, format=ending if ending in _FORMATS else "png")


def _names(volume: Volume, provenance: Provenance, role: str) -> tuple[str, str]:
    """Of the measured and the corrected field."""
    name = provenance["fields"][role]
    measured = f"{name}_raw" if volume.fields.get(f"{name}_raw") and _is_ours(volume, name) else name
    return measured, ADDED_NAMES[role][0] if _is_ours(volume, ADDED_NAMES[role][0]) else name


def _is_ours(volume: Volume, name: str) -> bool:
    return name in volume.fields and marks.ADDED in volume.fields[name].attributes


def _pair(sweep: Sweep, names: tuple[str, str]) -> list[FloatArray]:
    return [sweep.read_or_missing(name) for name in names]


def _quality_panels(sweep: Sweep, names: dict[str, tuple[str, str]]) -> list[_Panel]:
    """What `censor` removed, the classes, and the fields of `output.quality`, as far as the file has them."""
    panels, flags = list[_Panel](), np.nan_to_num(sweep.read_or_missing("qc_flags")).astype(int)
    if (censored := Flag.CENSORED.set_in(flags)).any() and "dbz" in names:
        removed_dbz = np.where(censored, sweep.read_or_missing(names["dbz"][0]), np.nan)
        panels.append(("Z that censor removed", removed_dbz, "dBZ", (-10, 60), "viridis"))
    if (classes := sweep.read("qc_echo_class", ALL_RAYS)) is not None:
        panels.append(("class of the echo", classes, "", (-0.5, len(EchoClass) - 0.5), _CLASS_COLOURS))
    if (stderr_db := sweep.read("qc_dbz_stderr", ALL_RAYS)) is not None:
        panels.append(
            (
                "error of Z's correction",
                stderr_db,
                "dB",
                (0, float(np.nan_to_num(stderr_db).max(initial=0.5).clip(max=5))),
                "magma_r",
            )
        )
    quality = sweep.read("qc_quality", ALL_RAYS)
    quality = sweep.read("QIND", ALL_RAYS) if quality is None else quality
    return panels + ([] if quality is None else [("quality index", quality, "", (0, 1), "cividis")])


def _change(sweep: Sweep, names: list[tuple[str, str]]) -> tuple[float, int]:
    """Of sweeps that changed alike, the one with the most echo is drawn."""
    pairs = [_pair(sweep, pair) for pair in names]
    # A removed gate has lost all its Z above 0 dBZ.
    lost_db = float(np.nansum(pairs[0][0].clip(0) * np.isnan(pairs[0][1])))
    change_db = lost_db + sum(float(np.nansum(np.abs(after - before))) for before, after in pairs)
    return change_db, int(np.isfinite(pairs[0][0]).sum())


def _corners_km(sweep: Sweep) -> tuple[FloatArray, FloatArray, tuple[str, str]]:
    """Each ray gets both its edges, so that rays in any order, and gaps between them, are drawn truly."""
    range_m = np.append(sweep.range_m - 500 * sweep.spacing_km, sweep.range_m[-1] + 500 * sweep.spacing_km).clip(0)
    half_deg = np.array([-0.55, 0.55]) * max(sweep.ray_step_deg, 0.1)
    if sweep.is_rhi:
        elevation_deg = (sweep.elevation_deg[:, None] + half_deg).reshape(-1, 1)
        ground_m, height_m = (range_m * np.cos(np.radians(elevation_deg)), beam_height_m(range_m, elevation_deg))
        return ground_m / 1000, height_m / 1000, ("distance (km)", "height above the radar (km)")
    azimuth_deg = (sweep.azimuth_deg[:, None] + half_deg).reshape(-1, 1)
    if sweep.median_elevation_deg > 80:
        x, y = np.broadcast_arrays(wrap(azimuth_deg - 180) + 180, range_m / 1000)
        return x, y, ("azimuth (°)", "range (km)")
    ground_km = range_m / 1000 * np.cos(np.radians(sweep.median_elevation_deg))
    return (
        ground_km * np.sin(np.radians(azimuth_deg)),
        ground_km * np.cos(np.radians(azimuth_deg)),
        ("east (km)", "north (km)"),
    )


def _figure(sweep: Sweep, pairs: dict[str, list[FloatArray]], quality_panels: list[_Panel]) -> Figure:
    shown: list[_Panel] = []
    for role, (before, after) in pairs.items():
        title, unit, low, high, colours = _MOMENTS[role]
        most_db = max(float(np.nan_to_num(np.abs(after - before)).max()), 0.1)
        shown += [
            (f"{title} measured", before, unit, (low, high), colours),
            (f"{title} corrected", after, unit, (low, high), colours),
            ("corrected less measured", after - before, "dB", (-most_db, most_db), "RdBu_r"),
        ]
    n_rows, (x_km, y_km, labels) = len(pairs) + math.ceil(len(quality_panels) / 3), _corners_km(sweep)
    figure = Figure(figsize=(13, 0.4 + 3.5 * n_rows), dpi=90, layout="constrained")
    grid: Any = figure.subplots(n_rows, 3, squeeze=False, sharex=True, sharey=True)
    for axes, (heading, values, label, (bottom, top), colour_map) in zip(
        grid.flat, shown + quality_panels, strict=False
    ):
        spaced = np.full((2 * len(values) - 1, values.shape[1]), np.nan, np.float32)
        spaced[::2] = values
        mesh = axes.pcolormesh(x_km, y_km, spaced, vmin=bottom, vmax=top, cmap=colour_map, rasterized=True)
        bar = figure.colorbar(mesh, ax=axes, label=label)
        if colour_map is _CLASS_COLOURS:
            bar.set_ticks(list(EchoClass), labels=[own.name.lower().replace("_", " ") for own in EchoClass])
        axes.set(title=heading, xlabel=labels[0], ylabel=labels[1], facecolor="#e8e8e8")
        axes.set_aspect("equal" if labels[0].startswith("east") else "auto")
    for axes in grid.flat[len(shown + quality_panels) :]:
        axes.set_visible(False)
    ray, gate = np.nonzero(np.isfinite(next(iter(pairs.values()))[0]))
    if ray.size > 1:
        for limit, corners_km in ((grid[0, 0].set_xlim, x_km), (grid[0, 0].set_ylim, y_km)):
            near_km, far_km = np.percentile(corners_km[2 * ray, gate], [0.2, 99.8])
            limit(near_km - 1, far_km + 1)
    return figure
