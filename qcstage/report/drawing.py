"""The pictures that most reports have, as SVG. Matplotlib would take a third of a second for each."""

import base64
import html
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"

# Design: a picture fills the width of the report's page. Sizes are in pixels.
WIDTH, _TEXT, _BAR, _LETTER = 990, 15, 16, 8

Limits = tuple[float, float]
Box = tuple[float, float, float, float]
"""Left, top, width and height."""


def limits_of(values: ArrayLike, least_span: float = 0.01) -> Limits:
    """With a margin."""
    finite = np.ravel(values)[np.isfinite(np.ravel(values))]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    half = 0.56 * max(high - low, least_span)
    return (low + high) / 2 - half, (low + high) / 2 + half


def round_numbers(low: float, high: float, most: int = 5) -> list[float]:
    """For the ticks of an axis."""
    power = 10 ** math.floor(math.log10((high - low) / (most - 1)))
    step = next(factor * power for factor in (1, 2, 5, 10) if (high - low) / (factor * power) <= most)
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def colours_of(values: ArrayLike, limits: Limits, scale: str) -> Any:
    """Red, green, blue and opacity from 0 to 255, on one of Matplotlib's scales."""
    from matplotlib import colormaps

    return colormaps[scale]((np.asarray(values) - limits[0]) / (limits[1] - limits[0]), bytes=True)


class Drawing:
    def __init__(self, height: float, width: float = WIDTH) -> None:
        self._size, self.parts = (width, height), list[str]()

    def text(self, x: float, y: float, words: str, anchor: str = "middle", *, upright: bool = False) -> None:
        """``y`` is that of the letters' middle. Users' text may hold characters that XML forbids."""
        turn, shown = " rotate(-90)" * upright, html.escape("".join(filter(str.isprintable, words)))
        self.parts.append(
            f'<text transform="translate({x:.0f} {y:.0f}){turn}" y="5" text-anchor="{anchor}">{shown}</text>'
        )

    def path(self, steps: str, colour: str = "black", width: float = 1, opacity: float = 1) -> None:
        self.parts.append(
            f'<path d="{steps}" stroke="{colour}" stroke-width="{width}" opacity="{opacity}" fill="none"/>'
        )

    def image(self, box: Box, pixels: Any) -> None:
        from matplotlib.image import imsave

        imsave(png := io.BytesIO(), pixels, format="png", pil_kwargs={"compress_level": 3})
        place = 'x="{:.0f}" y="{:.0f}" width="{:.0f}" height="{:.0f}"'.format(*box)
        self.parts.append(f'<image {place} preserveAspectRatio="none" href="{as_link("png", png.getvalue())}"/>')

    def colour_bar(self, left: float, top: float, height: float, limits: Limits, scale: str, label: str) -> None:
        self.image((left, top, _BAR, height), colours_of(np.linspace(*limits, 64)[::-1, None], limits, scale))
        for value in round_numbers(*limits):
            self.text(
                left + _BAR + 5, top + height * (limits[1] - value) / (limits[1] - limits[0]), f"{value:g}", "start"
            )
        self.text(left + _BAR + 62, top + height / 2, label, upright=True)

    def legend(self, left: float, y: float, entries: Iterable[tuple[str, str, str]]) -> None:
        """Each entry is a sign, its colour and its meaning. They stand in one row."""
        for sign, colour, words in entries:
            self.parts.append(f'<text x="{left:.0f}" y="{y + 5:.0f}" fill="{colour}">{sign}</text>')
            self.text(left + 20, y, words, "start")
            left += 40 + _LETTER * len(words)

    def embedded(self) -> str:
        style = f'font-family="sans-serif" font-size="{_TEXT}" stroke-linecap="round" style="background:white"'
        start = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {0} {1}" width="{0}" height="{1}"'.format(
            *self._size
        )
        return as_link("svg+xml", f"{start} {style}>{''.join(self.parts)}</svg>".encode())


def as_link(kind: str, picture: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


@dataclass(frozen=True)
class Axes:
    """Points are given in two rows, x and y."""

    drawing: Drawing
    box: Box
    x_limits: Limits
    y_limits: Limits

    def frame(
        self, x_label: str, y_label: str, x_ticks: Sequence[tuple[float, str]] | None = None, *, has_y_axis: bool = True
    ) -> None:
        drawing, (left, top, width, height) = self.drawing, self.box
        drawing.path(f"M{left} {top}v{height}h{width}")
        if x_ticks is None:
            x_ticks = [(value, f"{value:g}") for value in round_numbers(*self.x_limits, max(int(width // 70), 3))]
        for value, words in x_ticks:
            x = self._places((value, 0))[0][0]
            drawing.path(f"M{x} {top + height}v5")
            drawing.text(x, top + height + 16, words)
        drawing.text(left + width / 2, top + height + 38, x_label)
        if not has_y_axis:
            return
        for value in round_numbers(*self.y_limits, max(int(height // 45), 3)):
            y = self._places((0, value))[0][1]
            drawing.path(f"M{left} {y}h-5")
            drawing.text(left - 8, y, f"{value:g}", "end")
        drawing.text(left - 60, top + height / 2, y_label, upright=True)

    def _places(self, points: ArrayLike) -> list[list[float]]:
        (left, top, width, height), (x_low, x_high), (y_low, y_high) = self.box, self.x_limits, self.y_limits
        x, y = np.reshape(points, (2, -1))
        across, down = (x - x_low) / (x_high - x_low), (y_high - y) / (y_high - y_low)
        places = np.column_stack([left + width * across, top + height * down]).round(1)
        return list(places[np.isfinite(places).all(axis=1)].tolist())

    def marks(self, points: ArrayLike, colour: str, size: float = 7, shape: str = "h0") -> None:
        """Dots, unless ``shape`` gives the steps of a path from each place. ``size`` is the width of its line."""
        self.drawing.path(
            "".join(f"M{across} {down}{shape}" for across, down in self._places(points)), colour, size, 0.8
        )

    def line(self, points: ArrayLike, colour: str, width: float = 2) -> None:
        self.drawing.path("M" + "L".join(f"{across} {down}" for across, down in self._places(points)), colour, width)
