import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.helpers import apply


@pytest.mark.parametrize("output", ["", 'format = "odim"', 'format = "odim"\nfields = "add"'])
def test_the_picture_shows_the_correction_in_every_kind_of_output(cli, monkeypatch, output):
    apply(cli, f"[z_offset]\nstatic_db = -2\n[output]\n{output}\n")
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, *a, **k: (figures.append(figure), save(figure, *a, **k)))
    cli("explain", "out.nc", "--plot", "out.png")
    difference = next(axes for axes in figures[0].axes if axes.get_title() == "corrected less measured")
    np.testing.assert_allclose(difference.collections[0].get_array().compressed(), 2, atol=0.01)
