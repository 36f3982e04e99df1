"""Pictures that Matplotlib draws. Users' own text stays out of them: fonts may lack it."""

import io

from matplotlib.figure import Figure

from qcstage.report.drawing import WIDTH, as_link

# Design: this gives letters of about the page's size.
_DPI = 110


def blank_figure(height_in: float) -> Figure:
    return Figure(figsize=(WIDTH / _DPI, height_in), dpi=_DPI, layout="constrained")


def embedded(figure: Figure) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", pil_kwargs={"compress_level": 4})
    return as_link("png", picture.getvalue())
