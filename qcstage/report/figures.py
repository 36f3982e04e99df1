"""What all pictures share. Users' own text stays out of them: fonts may lack it."""

import base64
import io
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"

# Design: a picture fills the width of the report's page.
_WIDTH_IN = 9.0
_DPI = 110


def blank_figure(height_in: float) -> Figure:
    return Figure(figsize=(_WIDTH_IN, height_in), dpi=_DPI, layout="constrained")


def panels(columns: int, *, row_in: float) -> tuple[Figure, list[Any]]:
    figure = blank_figure(0.5 + row_in)
    axes = list(figure.subplots(1, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", pil_kwargs={"compress_level": 4})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
