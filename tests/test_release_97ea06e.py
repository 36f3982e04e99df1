"""What release 97ea06e stored still opens whole. It made the files in `fixtures/v2_maps`, which are never made again.

`fixtures/v2_maps/make.py` tells how. The radar reads 2 dB too much Z and 0.4 dB too much ZDR. A wood takes 5 dB from
200° to 208°, and a ridge stands in the east. The terrain file is not among the fixtures, so only the store knows it.
"""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.helpers import assert_rows_hold, saved, step
from tests.user_path.record import assert_output_holds_its_record
from validation.network import profiles_of
from validation.paths import ROOT
from validation.runs import provenance, read

OUTPUTS = [("out.nc", "site.toml"), ("out.h5", "odim.toml")]
MOMENTS = ("DBZH", "ZDR", "PHIDP", "RHOHV")
STEPS = ["zdr_offset", "z_offset", "blockage", "attenuation", "censor"]


@pytest.fixture(autouse=True)
def _fixtures():
    shutil.copytree(ROOT / "tests/fixtures/v2_maps", ".", dirs_exist_ok=True)


@pytest.fixture(params=["as stored", "from the evidence alone"])
def _with_and_without_cache(request, _fixtures):
    """The store caches each day's estimates and the learned map. A cache could hide evidence that no longer opens."""
    if request.param == "from the evidence alone":
        with closing(sqlite3.connect("site.sqlite")) as store, store:
            assert store.execute("DELETE FROM summaries WHERE name NOT IN ('terrain', 'low angles')").rowcount


def field(name, path):
    """All sweeps of a moment, or of a field such as `qc_pia`, in either format. ODIM is read with h5py alone."""
    with h5py.File(path) as file:
        if "dataset1" not in file:
            return read(name, path)
        return np.concatenate([odim_field(file[each], name) for each in sorted(file) if each.startswith("dataset")])


def odim_field(sweep, name):
    def is_named(group):
        task = group["how"].attrs.get("task") if "how" in group else None
        return name.encode() == group["what"].attrs.get("quantity") or task == name.replace("qc_", "qcstage.").encode()

    (group,) = (sweep[each] for each in sweep if each.startswith(("data", "quality")) and is_named(sweep[each]))
    what, codes = group["what"].attrs, group["data"][...]
    missing = np.isin(codes, [what[each] for each in ("nodata", "undetect") if each in what])
    return np.where(missing, np.nan, codes * what["gain"] + what["offset"])


def assert_has_the_numbers_of(path, output):
    """The offsets and the blockage are the release's, both in the record and in the fields."""
    assert [(each["name"], each["status"]) for each in provenance(path)["steps"]] == [
        (each, "applied") for each in STEPS
    ]
    for name in ("zdr_offset", "z_offset"):
        now, then = step(name, path), step(name, output)
        assert (now["source"], now["values"]) == (then["source"], then["values"])
    now, then = step("attenuation", path), step("attenuation", output)
    assert now["method"] == "adaptive"
    for name in ("start_alpha_db_per_deg", "start_beta_db_per_deg", "freezing_level_m"):
        assert now["values"][name] == then["values"][name]
    for name in ("qc_blockage", "qc_blockage_zdr"):
        np.testing.assert_allclose(field(name, path), field(name, output), atol=0.01)
    for name in ("DBZH", "ZDR"):
        np.testing.assert_array_equal(field(f"{name}_raw", path), field(f"{name}_raw", output))
        # The loss in rain is fitted anew, so it may differ. Near the radar there is next to none.
        assert np.nanmedian(np.abs(field(name, path) - field(name, output))[:, :15]) < 0.02
    for name in ("qc_kdp", "qc_dbz_stderr"):
        assert np.nanmedian(np.abs(field(name, path) - field(name, output))) < 0.02


@pytest.mark.usefixtures("_with_and_without_cache")
def test_the_store_gives_all_its_estimates(cli):
    expected = saved("estimates.json")
    sources = {each["source"] for each in expected if each["usable"]}
    assert sources >= {"birdbath", "light_rain", "self_consistency", "learned", "network", "network:east"}
    assert_rows_hold(json.loads(cli("estimate", "--profile", "site.toml", "--json").out), expected)


@pytest.mark.usefixtures("_with_and_without_cache")
def test_check_comes_to_the_same_verdicts(cli):
    def verdicts(health):
        return [{key: value for key, value in each.items() if key != "message"} for each in health["checks"]]

    now = json.loads(cli("check", "--profile", "site.toml", "--json", "--date", "2024-05-04", status=1).out)
    assert now["status"] == saved("check.json")["status"]
    assert_rows_hold(verdicts(now), verdicts(saved("check.json")))


@pytest.mark.usefixtures("_with_and_without_cache")
def test_the_report_shows_the_maps_and_what_was_applied(cli):
    cli("report", "--profile", "site.toml", "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    for words in ("Blockage at 0.5°", "applied, from birdbath", "applied, from network"):
        assert words in page


@pytest.mark.usefixtures("_with_and_without_cache")
@pytest.mark.parametrize(("source", "wood_db"), [("learned", 5), ("terrain", 0)])
def test_a_later_volume_gets_the_stored_map_and_offsets(cli, source, wood_db):
    text = Path("site.toml").read_text().replace("[blockage]", f'[blockage]\nsources = ["{source}"]')
    Path("site.toml").write_text(text)
    cli("apply", "--profile", "site.toml", "--strict", "later.nc", "new.nc")
    expected = saved("later.json")[source]
    assert step("blockage", "new.nc")["source"] == source
    for name in ("qc_blockage", "qc_blockage_zdr"):
        np.testing.assert_allclose(read(name, "new.nc")[:, -1], expected[name], atol=0.01)
    loss_db = read("qc_blockage", "new.nc")[:, -1]
    assert np.median(loss_db[200:208]) == pytest.approx(wood_db, abs=0.5)
    assert np.median(loss_db[92:108]) == pytest.approx(3, abs=1)
    for name, offset_db in expected["offsets_db"].items():
        assert step(name, "new.nc")["values"]["offset_db"] == pytest.approx(offset_db, abs=2e-4)
    assert_output_holds_its_record("new.nc")


def test_the_network_is_solved_again_from_the_stored_pairs(cli):
    """The two volumes were compared before, and none of `site` is given. So all pairs come from the stores."""
    done = cli("network", *profiles_of(("site", "east", "north")), "--json", "--jobs", 1, "east.nc", "north.nc")
    now, then = json.loads(done.out), saved("network.json")
    assert_rows_hold(now["sites"], then["sites"])
    assert_rows_hold(now["pairs"], then["pairs"])
    assert [each["value"] for each in now["sites"]] == pytest.approx([2, -1, 0], abs=0.1)


@pytest.mark.parametrize("output", ["out.nc", "out.h5"])
def test_an_output_is_explained_with_the_same_numbers(cli, output):
    def numbers(text):
        return set(re.findall(r"\d+(?:\.\d+)?", text))

    told = cli("explain", output, "--plot", "out.png").out
    assert "qcstage 0.5.0 (commit 97ea06e)" in told
    assert [name for name in STEPS if f"{name}:" not in told] == []
    assert numbers(told) >= numbers(Path(f"{output}.explained.txt").read_text(encoding="utf-8"))
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("output", ["out.nc", "out.h5"])
def test_undo_brings_back_every_measured_gate(cli, output):
    assert np.isnan(field("DBZH", output)).sum() > np.isnan(read("DBZH", "in.nc")).sum()
    cli("undo", output, "back")
    for name in MOMENTS:
        np.testing.assert_array_equal(field(name, "back"), read(name, "in.nc"))


@pytest.mark.parametrize(("output", "profile"), OUTPUTS)
def test_redo_takes_the_same_numbers_from_the_store(cli, output, profile):
    cli("apply", "--profile", profile, "--no-record", "--strict", "--redo", output, "redone")
    assert_has_the_numbers_of("redone", output)


@pytest.mark.parametrize("record", ["{}", "{}.provenance.json"])
@pytest.mark.parametrize("output", ["out.nc", "out.h5"])
def test_a_replay_applies_the_recorded_numbers_without_the_store(cli, output, record):
    Path("site.sqlite").unlink()
    cli("apply", "--replay", record.format(output), "in.nc", "replayed")
    assert_has_the_numbers_of("replayed", output)
    if output == "out.nc":
        assert_output_holds_its_record("replayed")
