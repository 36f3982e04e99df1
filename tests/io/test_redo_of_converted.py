"""`--redo` of a volume that was converted to another format gives the values of the first run."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from qcstage.io.readers.formats import open_volume
from tests.helpers import apply
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import write_cfradial

EVERYTHING = (
    "[environment]\nfreezing_level_m = 4100\n[attenuation]\n[censor]\n"
    '[output]\nkdp = true\nquality = true\nformat = "{}"\n'
)
ODIM = ALL_STEPS + '[output]\nformat = "odim"\n'


def uneven_range_m(n_gates):
    return (249.999 + 499.998 * np.arange(n_gates)).astype("f4")


def write_uneven(path="in.nc", n_gates=160, **variables):
    return write_cfradial(path, {"DBZH": np.full((36, n_gates), 20.0)}, range=uneven_range_m(n_gates), **variables)


def measured_ranges_m():
    with open_volume([Path("out.nc")]) as opened:
        return [sweep.range_m for sweep in opened.volume.sweeps]


@pytest.mark.parametrize(
    ("pattern", "output_format"),
    [
        ("monte_lema_hail.nc", "odim"),
        ("monte_lema_volume/*U.00[138].nc", "odim"),
        ("monte_lema_volume/*U.00[138].nc", "cfradial"),
    ],
)
def test_redo_of_a_real_storm_changes_no_value(cli, data, pattern, output_format):
    profile = write_profile(EVERYTHING.format(output_format))
    cli("apply", "--profile", profile, *sorted((data / "rain").glob(pattern)), "first")
    cli("apply", "--profile", profile, "--redo", "first", "again")
    cli("compare", "--tolerance", "0", "--tolerance", "values=0", "first", "again")


# The longer axis does not fit into one HDF5 attribute.
@pytest.mark.parametrize("n_gates", [160, 9000])
def test_odim_keeps_ranges_that_float32_made_uneven(cli, n_gates):
    apply(cli, ODIM, write_uneven(n_gates=n_gates))
    np.testing.assert_array_equal(measured_ranges_m()[0], uneven_range_m(n_gates))


def test_cfradial_keeps_the_ranges_of_a_padded_sweep(cli):
    later = {"elevations": (1.5,), "time": 20 + 0.1 * np.arange(36)}
    apply(cli, ALL_STEPS, write_uneven("long.nc"), write_uneven("short.nc", 100, **later))
    for range_m, n_gates in zip(measured_ranges_m(), (160, 100), strict=True):
        np.testing.assert_array_equal(range_m, uneven_range_m(n_gates))


def test_gates_that_another_program_has_moved_are_believed(cli):
    apply(cli, ODIM, write_uneven())
    with h5py.File("out.nc", "r+") as file:
        file["dataset1/where"].attrs.update({"rstart": 0.0, "rscale": 300.0})
    np.testing.assert_array_equal(measured_ranges_m()[0], 150 + 300 * np.arange(160))
