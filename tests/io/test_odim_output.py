"""ODIM output, against the standard's own rules and two other readers."""

from pathlib import Path

import h5py
import numpy as np
import pyart
import pytest
import xradar

from tests.helpers import apply, write_odim
from tests.io.file_contents import contents
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import shower, write_cfradial
from validation.runs import provenance, read

ODIM = '[output]\nformat = "odim"\n'
TEXT = ALL_STEPS + ODIM


def with_gaps():
    fields = shower()
    fields["DBZH"][1], fields["DBZH"][2] = np.nan, -np.inf
    with h5py.File(write_odim(sweeps=[(fields, {}), (shower(), {"starttime": "230100"})]), "r+") as file:
        file["dataset1/data1/quality1/data"] = np.ones((36, 160), "u1")
        file["dataset1/data1"].create_group("how").attrs["task"] = "their.filter"
    return "in.h5"


def test_odim_passes_through_and_holds_the_computed_values(cli):
    cli("apply", "--profile", write_profile(ALL_STEPS, "cf.toml"), with_gaps(), "cf.nc")
    apply(cli, TEXT, "in.h5")
    before, after = contents("in.h5"), contents("out.nc")
    changed = {key for key in before if before[key] != after[key]}
    assert {key.split("/")[1] for key in changed} == {"data1", "data2"}
    assert not any("quality" in key for key in changed)
    with h5py.File("out.nc") as file:
        what, codes = file["dataset1/data1/what"].attrs, file["dataset1/data1/data"][()]
        assert (set(codes[1]), set(codes[2])) == ({what["nodata"]}, {what["undetect"]})
        assert file["dataset1/data1/how"].attrs["task"] == b"their.filter,qcstage.dbz"
        assert b"qcstage.flags" in [file[f"dataset1/quality{at}/how"].attrs["task"] for at in (1, 2, 3)]
    sweep = xradar.io.open_odim_datatree("out.nc")["sweep_1"]
    for name, in_cfradial in (("DBZH", "DBZH"), ("ZDR", "ZDR"), ("PIA", "qc_pia"), ("DBZH_raw", "DBZH_raw")):
        np.testing.assert_allclose(sweep[name], read(in_cfradial, "cf.nc")[36:], atol=0.01)


@pytest.mark.parametrize("make", [with_gaps, write_cfradial])
@pytest.mark.parametrize("more", ["", 'fields = "add"'])
def test_explain_redo_replay_compare_and_undo(cli, make, more):
    apply(cli, TEXT + more, source := make())
    Path("out.nc.provenance.json").rename("record.json")
    assert "adaptive" in cli("explain", "out.nc").out
    assert "already corrected" in cli("apply", "--profile", "p.toml", "out.nc", "again.h5", status=None).err
    cli("apply", "--profile", "p.toml", "--redo", "out.nc", "redone.h5")
    cli("apply", "--replay", "record.json", source, "replayed.h5")
    for name in ("redone.h5", "replayed.h5"):
        cli("compare", "out.nc", name)
    cli("undo", "redone.h5", "back.h5")
    cli("compare", "--tolerance", "0", source, "back.h5")
    if make is with_gaps:
        assert contents("back.h5") == contents("in.h5")


def test_without_raw_fields_there_is_no_undo(cli):
    apply(cli, TEXT + "keep_raw = false", write_odim())
    assert "DBZH_raw" not in xradar.io.open_odim_datatree("out.nc")["sweep_0"]
    assert "were not kept" in cli("undo", "out.nc", "back.h5", status=None).err


def test_another_format_becomes_valid_odim_2_4(cli):
    names = {"DBZH": "reflectivity", "ZDR": "differential_reflectivity", "PHIDP": "differential_phase", "RHOHV": "RHO"}
    write_cfradial(
        fields={names[name]: each for name, each in shower().items()}, azimuth=(95.0 + 10 * np.arange(36)) % 360
    )
    assert "set output.odim_source" in apply(cli, TEXT, "in.nc").err
    assert apply(cli, TEXT + 'odim_source = "NOD:xxtst"', "in.nc").err == ""
    integers = {"nrays", "nbins", "a1gate", "scan_index", "scan_count"}

    def check_types(_name, item):
        for key in item.attrs:
            kind = item.attrs.get_id(key).get_type()
            if isinstance(kind, h5py.h5t.TypeStringID):
                assert (kind.is_variable_str(), kind.get_strpad()) == (False, h5py.h5t.STR_NULLTERM)
            else:
                assert kind.dtype == ("i8" if key in integers else "f8"), key

    with h5py.File("out.nc") as file:
        file.visititems(check_types)
        assert (file.attrs["Conventions"], file["what"].attrs["source"]) == (b"ODIM_H5/V2_4", b"NOD:xxtst")
        assert (file["dataset1/where"].attrs["a1gate"], file["dataset1/how"].attrs["startazA"][0]) == (9, 0)
    assert set(names) <= set(xradar.io.open_odim_datatree("out.nc")["sweep_0"])
    assert pyart.aux_io.read_odim_h5("out.nc").fields["reflectivity_horizontal"]["data"][
        :, 0
    ].tolist() == pytest.approx([24] * 36, abs=0.1)


def test_odim_needs_a_position(cli):
    done = apply(cli, TEXT, write_cfradial(latitude=0.0, longitude=0.0), status=2)
    assert ("set site.latitude" in done.err, list(Path().glob("*out.nc*"))) == (True, [])


def test_batch_and_regress(cli):
    Path("in").mkdir()
    write_cfradial("in/a.nc")
    write_odim("in/b.hdf", time="231000")
    for words in ("2 written", "2 already current"):
        assert words in cli("batch", "--profile", write_profile(TEXT), "--out", "out", "in").out
    assert [provenance(f"out/{name}")["profile"]["output"]["format"] for name in ("a.h5", "b.hdf")] == ["odim"] * 2
    Path("suite.toml").write_text(
        '[[cases]]\nname = "b"\ninputs = ["in/b.hdf"]\nprofile = "p.toml"\nreference = "b.h5"'
    )
    cli("regress", "suite.toml", "--update")
    assert "passed" in cli("regress", "suite.toml").out
