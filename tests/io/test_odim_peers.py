"""ODIM output means the same in Py-ART and xradar as in our own reader."""

from pathlib import Path

import h5py
import numpy as np
import pyart
import pytest

from tests.helpers import apply, write_odim
from tests.io.file_contents import contents
from validation.peer_readers import disagreements
from validation.profiles import ALL_STEPS
from validation.radar_files import shower, write_cfradial

TEXT = ALL_STEPS + '[output]\nformat = "odim"\nodim_source = "NOD:test"\n'


def quantities(sweep):
    return {each["what"].attrs["quantity"]: each for name, each in sweep.items() if name.startswith("data")}


def split_cut():
    """The second sweep has other moments, in another order."""
    fields = shower()
    doppler = {"VRADH": np.full((36, 160), -7.0), "ZDR": fields["ZDR"], "DBZH": fields["DBZH"]}
    return write_odim(sweeps=[(fields, {}), (doppler, {"starttime": "230100"})])


@pytest.mark.parametrize(
    ("pattern", "version"),
    [("formats/khtx_ragged.nc", "2.3"), ("network/LMI/*160[0-2]*", "2.4"), ("rain/mxpol_rhi.nc", "2.3")],
)
def test_real_volumes(cli, data, pattern, version):
    apply(cli, TEXT + f'odim_version = "{version}"', *data.glob(pattern))
    assert disagreements("out.nc") == []


def test_a_copy_numbers_its_groups_alike_and_undo_numbers_them_back(cli):
    assert "Py-ART, dataset2: DBZH" in str(disagreements(split_cut()))
    apply(cli, TEXT, "in.h5")
    assert disagreements("out.nc") == []
    cli("apply", "--profile", "p.toml", "--redo", "out.nc", "again.h5")
    cli("compare", "out.nc", "again.h5")
    cli("undo", "again.h5", "back.h5")
    assert contents("back.h5") == contents("in.h5")


@pytest.mark.parametrize(
    ("scanned", "kind", "n_rows"),
    [(np.r_[100:200, 240:460], b"SCAN", 360), (np.r_[330:400], b"SCAN", 360), (np.r_[130:60:-1], b"AZIM", 70)],
    ids=["blanked", "across north", "sector"],
)
def test_rays_lie_where_any_reader_puts_them(cli, scanned, kind, n_rows):
    azimuth_deg = scanned % 360 + 0.5
    write_cfradial(fields={"DBZH": np.tile(azimuth_deg[:, None] / 10, 40)}, azimuth=azimuth_deg)
    apply(cli, '[z_offset]\nstatic_db = 0.0\n[output]\nformat = "odim"', "in.nc")
    radar = pyart.aux_io.read_odim_h5("out.nc")
    told_deg = 10 * radar.fields["reflectivity_horizontal"]["data"][:, 5]
    assert (told_deg.count(), np.abs(radar.azimuth["data"] % 360 - told_deg).max() < 0.6) == (scanned.size, True)
    assert disagreements("out.nc") == []
    with h5py.File("out.nc") as file:
        assert (file["what"].attrs["object"], radar.nrays) == (kind, n_rows)
        if kind == b"SCAN":
            assert np.abs(np.arange(360) + 0.5 - told_deg).max() < 0.1
            assert set(file["dataset1/data1/data"][told_deg.mask, 0]) == {file["dataset1/data1/what"].attrs["nodata"]}


def test_the_loss_is_zero_before_the_first_echo(cli):
    fields = shower()
    for each in fields.values():
        each[:, :20] = np.nan
    apply(cli, TEXT, write_cfradial(fields=fields))
    with h5py.File("out.nc") as file:
        pia = quantities(file["dataset1"])[b"PIA"]
        assert not (pia["data"][:, :20] * pia["what"].attrs["gain"] + pia["what"].attrs["offset"]).any()


@pytest.mark.parametrize(("version", "start", "pulse"), [("2.3", 1.5, 0.8), ("2.4", 1500, 0.8e-6)])
def test_parts_keep_their_how_groups_in_the_units_of_the_version(cli, version, start, pulse):
    root = {"wavelength": 5.3, "polmode": "simultaneous-dual", "software": "IRIS", "RXloss": 1.5, "radomeloss": 0.2}
    own = {"highprf": 1200.0, "lowprf": 900.0, "pulsewidth": 0.8, "Vsamples": 48, "noise": np.arange(36.0)}
    for name, values in shower().items():
        with h5py.File(
            write_odim(f"{name}.h5", [({name: values}, {"how": own, "rstart": 1.5})], how=root), "r+"
        ) as file:
            file["dataset1/data1"].create_group("how").attrs["CSR"] = float(len(name))
    apply(cli, TEXT + f'odim_version = "{version}"', *Path().glob("*.h5"))
    with h5py.File("out.nc") as file:
        how = dict(file["how"].attrs) | dict(file["dataset1/how"].attrs)
        assert (how["polmode"], how["software"], "RXlossH" in how) == (b"simultaneous-dual", b"IRIS", False)
        assert [how[name] for name in ("highprf", "lowprf", "Vsamples", "RXloss")] == [1200, 900, 48, 1.5]
        assert (how["pulsewidth"], file["dataset1/where"].attrs["rstart"]) == pytest.approx((pulse, start))
        assert how["noise"].tolist() == list(range(36))
        assert quantities(file["dataset1"])[b"PHIDP"]["how"].attrs["CSR"] == 5
        assert file["what"].attrs["version"] == f"H5rad {version}".encode()
    assert disagreements("out.nc") == []


def test_a_copy_keeps_its_version_and_says_so(cli):
    assert "odim_version has no effect" in apply(cli, TEXT + 'odim_version = "2.3"', write_odim()).err
