import json
import shutil
from pathlib import Path

import junitparser
import netCDF4
import numpy as np
import pyart
import pytest

import qcstage
from qcstage.steps.attenuation import step as attenuation_step
from qcstage.steps.attenuation.step import Attenuation
from qcstage.steps.offsets import ZdrOffset, ZOffset
from qcstage.steps.wet_radome import WetRadome
from qcstage.testing import assert_volumes_close
from tests.helpers import apply, step, write_odim
from validation.paths import ROOT
from validation.profiles import ALL_STEPS, STORE, write_profile
from validation.radar_files import write_birdbath, write_cfradial
from validation.runs import provenance, read

SUITE = ROOT / "tests/regression"


def test_our_suite_passes_and_is_small(cli):
    assert cli("regress", SUITE / "suite.toml").out.count("passed: ") == 5
    assert sum(path.stat().st_size for path in SUITE.rglob("*.nc")) < 2_000_000
    assert not list(SUITE.rglob("*.sqlite"))


def changed(step_class, name, factor):
    def number(self, wanted):
        return self.record["values"][wanted] * (factor if wanted == name else 1)

    return step_class, "number", number


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (changed(ZdrOffset, "offset_db", -1), "would not hold what its record says"),
        (changed(ZOffset, "offset_db", -1), "would not hold what its record says"),
        (changed(Attenuation, "alpha_db_per_deg", 1.05), "from the recorded α"),
        (changed(WetRadome, "loss_db", 2), "would not hold what its record says"),
        ((attenuation_step, "one_way_db", lambda loss_db: loss_db), "gates differ"),
    ],
    ids=["zdr_sign", "z_sign", "alpha", "radome_twice", "two_way_sun"],
)
def test_our_suite_catches(cli, monkeypatch, fault, message):
    monkeypatch.setattr(*fault)
    assert message in cli("regress", SUITE / "suite.toml", status=1).out


def edited(change):
    with netCDF4.Dataset(shutil.copy("out.nc", "other.nc"), "a") as dataset:
        change(dataset)
    return "other.nc"


def setting(name, place, value):
    return lambda dataset: dataset[name].__setitem__(place, value)


def test_two_runs_agree_whatever_their_paths(cli):
    apply(cli, ALL_STEPS)
    cli(
        "apply",
        "--profile",
        write_profile(ALL_STEPS + "# edited", "q.toml"),
        shutil.copy("in.nc", "copy.nc"),
        "other.nc",
    )
    assert json.loads(cli("compare", "--json", "--tolerance", "0", "out.nc", "other.nc").out)["equal"]


@pytest.mark.parametrize(
    ("change", "name", "kind"),
    [
        (setting("DBZH", (3, 5), 0), "DBZH", "value"),
        (setting("DBZH", (3, 5), np.ma.masked), "DBZH", "mask"),
        (setting("RHOHV", (3, 5), np.nan), "RHOHV", "mask"),
        (setting("qc_flags", (3, 5), 1), "qc_flags", "value"),
        (setting("azimuth", 3, 30.1), "azimuth_deg", "geometry"),
        (setting("time", 3, 9), "time_s", "geometry"),
        (lambda dataset: dataset.renameVariable("ZDR", "other"), "ZDR", "missing"),
        (
            lambda dataset: dataset.setncattr(
                "qcstage_provenance", dataset.qcstage_provenance.replace('"offset_db": 0.3', '"offset_db": 0.4')
            ),
            "zdr_offset.offset_db",
            "applied",
        ),
    ],
)
def test_one_change_is_a_difference(cli, change, name, kind):
    apply(cli, ALL_STEPS)
    found = json.loads(cli("compare", "--json", "out.nc", edited(change), status=1).out)["differences"]
    assert (found[0]["name"], found[0]["kind"]) == (name, kind)
    assert name in cli("compare", "out.nc", "other.nc", status=1).out


def test_a_difference_says_how_much_and_where(cli):
    apply(cli, ALL_STEPS, write_cfradial(elevations=(1, 2)))
    edited(setting("ZDR_raw", (20, slice(4, 6)), [1.0, 2.0]))
    (found,) = json.loads(cli("compare", "--json", "out.nc", "other.nc", status=1).out)["differences"]
    assert [found[key] for key in ("count", "largest", "mean")] == [2, 1.5, 1.0]
    assert found["worst"] == {"sweep": 1, "azimuth_deg": 40, "elevation_deg": 2, "range_m": 1375}
    cli("compare", "--tolerance", "ZDR_raw=1.5", "out.nc", "other.nc")
    assert "ZDRR" in cli("compare", "--tolerance", "ZDRR=1.5", "out.nc", "other.nc", status=2).err


def test_assert_volumes_close_takes_paths_and_radars(cli):
    apply(cli, ALL_STEPS)
    radar = pyart.io.read("in.nc")
    qcstage.apply(radar, "p.toml")
    assert_volumes_close(radar, "out.nc")
    radar.fields["DBZH"]["data"][0, 0] += 1
    with pytest.raises(AssertionError, match="DBZH: 1 gates differ"):
        assert_volumes_close(radar, Path("out.nc"))
    assert_volumes_close(radar, pyart.io.read("out.nc"), {"DBZH": 1.1})


def test_a_suite_from_missing_reference_to_update_to_failure(cli):
    name = "a <b> & 南京"
    write_cfradial()
    write_profile(STORE + ALL_STEPS)
    Path("suite.toml").write_text(
        f'[[cases]]\nname = "{name}"\ninputs = "in.nc"\nprofile = "p.toml"\nreference = "r/ref.nc"', encoding="utf-8"
    )
    assert "is missing" in cli("regress", "suite.toml", status=1).out
    assert "is new" in cli("regress", "suite.toml", "--update").out
    cli("regress", "suite.toml")
    write_profile(STORE + ALL_STEPS.replace("0.3", "0.5"))
    cli("regress", "suite.toml", "--junit", "junit.xml", status=1)
    ((case,),) = junitparser.JUnitXml.fromfile("junit.xml")
    assert (case.name, case.is_passed, "ZDR: 5760 gates differ" in case.result[0].text) == (name, False, True)
    assert "zdr_offset.offset_db: 0.3 and 0.5" in cli("regress", "suite.toml", "--update").out
    cli("regress", "suite.toml")
    assert not Path("site.sqlite").exists()


def test_a_suite_without_cases_fails(cli):
    Path("suite.toml").write_text("")
    assert "no cases" in cli("regress", "suite.toml", status=1).err


def replayed(cli, *inputs):
    Path("site.sqlite").unlink(missing_ok=True)
    write_profile("[z_offset]\nstatic_db = 9")
    for record in ("out.nc.provenance.json", "out.nc"):
        cli("apply", "--replay", record, *inputs, "again.nc")
        cli("compare", "--tolerance", "0", "out.nc", "again.nc")
    assert provenance("again.nc")["steps"] == provenance()["steps"]
    assert not Path("site.sqlite").exists()


def test_replay_of_a_birdbath_run_needs_neither_store_nor_profile_nor_series(cli):
    Path("zero.csv").write_text("2024-05-01T23:00,250")
    text = (
        STORE
        + '[environment]\nfreezing_level_m = "zero.csv"\n'
        + '[zdr_offset]\nsources = ["birdbath"]\n[birdbath]\nmin_scans = 1\n[attenuation]'
    )
    cli("observe", "--profile", write_profile(text), write_birdbath("b.nc", "2024-04-30", 0.37))
    apply(cli, text)
    assert step("zdr_offset")["values"] == {"offset_db": 0.37}
    Path("zero.csv").unlink()
    replayed(cli, "in.nc")
    assert "checksum differs" in cli("apply", "--replay", "out.nc", "b.nc", "again.nc", status=3).err
    told = cli("explain", "out.nc").out
    assert "0.37 dB was subtracted" in told
    assert "1 scans of 2024-04-30" in told


def test_replay_of_a_pairing_run_needs_no_reference(cli):
    shutil.copytree(SUITE / "s_band", "s_band")
    cli("apply", "--profile", "beijing_x.toml", SUITE / "inputs/beijing_x.nc", "out.nc")
    assert {each["source"] for each in provenance()["steps"]} == {"pairing"}
    shutil.rmtree("s_band")
    replayed(cli, SUITE / "inputs/beijing_x.nc")


@pytest.mark.parametrize("text", ["{}", "{", '{"schema_version": 2}', '{"schema_version": 1, "steps": 3}'])
def test_a_broken_record_is_not_replayed(cli, text):
    Path("r.json").write_text(text)
    assert cli("apply", "--replay", "r.json", write_cfradial(), "out.nc", status=3).err.startswith("error: r.json: ")


def test_undo_in_place_and_where_it_cannot(cli):
    apply(cli, ALL_STEPS, write_odim())
    cli("undo", "out.nc", "out.nc")
    cli("compare", "--tolerance", "0", "in.h5", "out.nc")
    assert not Path("out.nc.provenance.json").exists()
    assert "nothing to undo" in cli("undo", "out.nc", "back.nc", status=3).err
    apply(cli, ALL_STEPS + "[output]\nkeep_raw = false")
    assert "keep_raw = false" in cli("undo", "out.nc", "back.nc", status=3).err


def test_explain_tells_what_was_skipped(cli):
    apply(cli, '[z_offset]\nsources = ["sun"]')
    assert "z_offset was skipped: sun: no estimate" in cli("explain", "out.nc").out


def test_files_of_format_version_1_still_open(cli):
    """These fixtures are never made again."""
    shutil.copytree(ROOT / "tests/fixtures/v1", ".", dirs_exist_ok=True)
    expected = json.loads(Path("estimates.json").read_text())
    found = {(each["date"], each["source"], each["quantity"]): each["value"] for each in qcstage.estimate("site.toml")}
    for each in expected:
        # Version 1 had another relation between KDP, Z and ZDR.
        tolerance = 0.1 if each["source"] == "self_consistency" else 0.02
        assert found[each["date"], each["source"], each["quantity"]] == pytest.approx(each["value"], abs=tolerance)
    assert "birdbath" in cli("explain", "out.nc").out
    cli("undo", "out.nc", "back.nc")
    cli("compare", "--tolerance", "0", "in.nc", "back.nc")
    cli("apply", "--replay", "out.nc.provenance.json", "in.nc", "replayed.nc")
    cli("apply", "--profile", "site.toml", "--redo", "out.nc", "redone.nc")
    for name in ("replayed.nc", "redone.nc"):
        np.testing.assert_allclose(read("ZDR", name) - read("qc_pida", name), read("ZDR") - read("qc_pida"), atol=0.02)
