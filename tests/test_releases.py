"""What release 8c38406 stored still opens whole. It made the files in `fixtures/v2`, which are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qcstage
from tests.helpers import listed_then
from validation.paths import ROOT
from validation.runs import provenance, read


@pytest.fixture(autouse=True)
def _fixtures():
    shutil.copytree(ROOT / "tests/fixtures/v2", ".", dirs_exist_ok=True)


def test_the_store_gives_all_its_estimates():
    expected = json.loads(Path("estimates.json").read_text())
    assert {"birdbath", "sun", "light_rain", "pairing", "melting_layer"} <= {each["source"] for each in expected}
    for now, then in zip(listed_then(qcstage.estimate("site.toml"), expected), expected, strict=True):
        # That release stated too small errors for these two, and scored the fixed ratio with the bias in it.
        if (then["source"], then["quantity"]) in (("tower:mast", "z_offset_db"), ("pairing", "alpha_db_per_deg")):
            assert now.pop("stderr") > then.pop("stderr")
        elif then["quantity"].startswith("fixed_"):
            assert now.pop("value") == pytest.approx(then.pop("value"), abs=0.1)
        assert now == pytest.approx(then, abs=2e-4)


def test_the_stored_evidence_still_knows_its_settings():
    Path("site.toml").write_text(Path("site.toml").read_text().replace("min_rhohv = 0.95", "min_rhohv = 0.9"))
    reasons = {each["source"]: each["reason"] for each in qcstage.estimate("site.toml") if not each["usable"]}
    assert "birdbath.min_rhohv" in reasons["birdbath"]


@pytest.mark.parametrize("output", ["out.nc", "out.h5"])
def test_an_output_is_explained_undone_and_made_again(cli, output):
    assert "qcstage 0.1.0 corrected it" in cli("explain", output).out
    cli("undo", output, "back")
    cli("apply", "--profile", "site.toml", "--no-record", "back", "from_undone.nc")
    cli("apply", "--profile", "site.toml", "--no-record", "--redo", output, "redone.nc")
    for name in ("from_undone.nc", "redone.nc"):
        np.testing.assert_allclose(read("ZDR_raw", name), read("ZDR", "in.nc"), atol=1e-6)
        assert provenance(name)["steps"][0]["values"] == provenance("out.nc")["steps"][0]["values"]
    cli("apply", "--replay", f"{output}.provenance.json", "in.nc", "replayed")
    # That release took the phase of some gates near the radar, in cells that now count as clutter.
    limits = [f"--tolerance={own}" for own in ("0.5", "qc_phidp=5", "qc_flags=7")]
    assert "gates differ" not in cli("compare", *limits, output, "replayed", status=None).out
    assert "differ" in provenance("replayed")["warnings"][0]
