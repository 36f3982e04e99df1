"""Pictures of the evidence behind an estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Ellipse

from qcstage.report.figures import BLUE, GREEN, GREY, ORANGE, RED, embedded, panels
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.sources.sun.box_scan import PATTERN_EDGES_DEG
from qcstage.sources.sun.day import usable_hits
from qcstage.sources.sun.source import Sun

_SKY = {"xlabel": "azimuth from the sun (°)", "ylabel": "elevation from the sun (°)", "aspect": "equal"}
_STYLES = ((BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (RED, "v"))


def draw_sun_hits(sun: Sun, evidence: list[Evidence]) -> str:
    hits = usable_hits(sun.profile, sun.table, evidence)
    fits, has_zdr = sun.estimator.fit(hits, paired=False), bool(np.isfinite(hits.zdr_db).any())
    fit = fits.best if fits else None
    figure, all_axes = panels(1 + has_zdr, row_in=3.3)
    for axes, values, label in zip(
        all_axes, (hits.power_db, hits.zdr_db), ("relative power, H (dB)", "ZDR (dB)"), strict=False
    ):
        figure.colorbar(
            axes.scatter(hits.azimuth_offset_deg, hits.elevation_offset_deg, c=values, cmap="viridis", s=30),
            ax=axes,
            label=label,
        )
        axes.set(**_SKY)
        if fit:
            _, azimuth_offset_deg, elevation_offset_deg, wide_deg, tall_deg = fit.channels[0].best
            axes.add_patch(
                Ellipse(
                    (azimuth_offset_deg, elevation_offset_deg),
                    wide_deg,
                    tall_deg,
                    fill=False,
                    color=RED,
                    label="half power of the fit",
                )
            )
            axes.plot(azimuth_offset_deg, elevation_offset_deg, "+", color=RED, markersize=12, label="its centre")
            axes.plot(
                hits.azimuth_offset_deg[~fit.kept],
                hits.elevation_offset_deg[~fit.kept],
                "x",
                color="black",
                label="dropped",
            )
    if fit:
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return embedded(figure)


def draw_patterns(scan: Evidence) -> str:
    patterns = scan.data["patterns"]
    rhohv = scan.data.get("rhohv_pattern")
    figure, all_axes = panels(len(patterns) + bool(rhohv), row_in=2.6)
    if rhohv:
        axes = all_axes.pop()
        mesh = axes.pcolormesh(*PATTERN_EDGES_DEG, np.array(rhohv, float), vmin=0, cmap="magma")
        axes.set(title="correlation of H and V", facecolor="#e8e8e8", **_SKY)
        figure.colorbar(mesh, ax=axes, label="ρhv", location="bottom")
    for axes, (channel, rows) in zip(all_axes, patterns.items(), strict=True):
        mesh = axes.pcolormesh(*PATTERN_EDGES_DEG, np.array(rows, float), vmin=-20, vmax=0, cmap="viridis")
        axes.set(title=channel.upper(), facecolor="#e8e8e8", **_SKY)
    figure.colorbar(mesh, ax=all_axes, label="power below the peak (dB)", location="bottom")
    return embedded(figure)


def draw_against_temperature(points: dict[str, list[tuple[float, float]]], curve: Estimate | None) -> str:
    figure, (axes,) = panels(1, row_in=3)
    for (source, pairs), (colour, marker) in zip(points.items(), _STYLES, strict=False):
        axes.plot(*np.array(pairs).T, marker, color=colour, markersize=4, alpha=0.7, label=source)
    if curve:
        celsius = np.linspace(axes.get_xlim()[0], axes.get_xlim()[1])
        axes.plot(
            celsius, np.polyval(curve.details["coefficients_db"][::-1], celsius), color="black", label="latest curve"
        )
    axes.set(xlabel="temperature (°C)", ylabel="ZDR offset (dB)")
    axes.legend(frameon=False)
    return embedded(figure)


def draw_regression(volumes: Sequence[Evidence], alpha: Estimate | None) -> str:
    figure, (axes,) = panels(1, row_in=3)
    for wet, (colour, marker) in zip((False, True), _STYLES, strict=False):
        if rows := [row for volume in volumes if volume.data["wet"] == wet for row in volume.data["bins"]]:
            _draw_bins(axes, np.array(rows).T, alpha, colour, marker, "wet radome" if wet else "dry radome")
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.set(xlabel="ΔΦ (°)", ylabel="reference less measured Z (dB)")
    axes.legend(frameon=False)
    return embedded(figure)


def _draw_bins(axes: Any, bins: Any, alpha: Estimate | None, colour: str, marker: str, label: str) -> None:
    count, delta_phidp_deg, difference_db = bins
    axes.plot(
        delta_phidp_deg,
        difference_db,
        marker,
        color=colour,
        markersize=4,
        alpha=0.6,
        label=f"{label}, by volume and 10° of ΔΦ",
    )
    if alpha and alpha.usable:
        offset_db, ends_deg = (
            np.average(difference_db - alpha.number * delta_phidp_deg, weights=count),
            np.array([0, delta_phidp_deg.max()]),
        )
        axes.plot(
            ends_deg,
            offset_db + alpha.number * ends_deg,
            color=colour,
            label=f"{alpha.number:.3f} ΔΦ {offset_db:+.2f} dB",
        )
