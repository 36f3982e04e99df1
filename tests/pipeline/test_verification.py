"""A run must fail rather than write a record that its file belies, and the store hears only of what was written."""

import json
import os
import re
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pyart
import pytest
import xradar

import qcstage
from qcstage.estimation.store import StoreUnavailableError
from qcstage.io.netcdf import chunks
from qcstage.science.gates import GateValues
from qcstage.sources.evidence import APPLIED
from qcstage.steps import quality
from qcstage.steps.attenuation import step as attenuation_step
from qcstage.steps.attenuation.loss import no_loss
from qcstage.steps.base import StepResult
from qcstage.steps.offsets import ZOffset
from qcstage.volume.correction import SweepCorrection
from qcstage.volume.packing import Packing
from tests.helpers import LINEAR_STEPS, apply, step
from validation.paths import ROOT
from validation.profiles import ALL_STEPS, STORE, write_profile
from validation.radar_files import RANGE_M, shower, write_cfradial
from validation.runs import provenance, read

KDP = "[output]\nkdp = true\n"


FAULTS = {
    "an offset that is not added": (ZOffset, "correct", lambda self, before: StepResult(before, self.record)),
    "a loss that is only recorded": (SweepCorrection, "plus", lambda self, dbz_db=0, zdr_db=0: self),
    "a sweep without its loss": (attenuation_step.FixedRatios, "loss", lambda _, sweep: no_loss(sweep.analysed)),
    "an empty KDP": (attenuation_step, "kdp_deg_km", lambda sweep, *_: np.full(sweep.flags.size, np.nan)),
    "lost gates": (SweepCorrection, "plus", lambda self, dbz_db=0, zdr_db=0: replace(self, dbz_db=np.nan)),
}


def changed_result(owner, name, change):
    """A fault that changes what a function returns. ``change`` also gets the function's arguments."""
    original = getattr(owner, name)
    return owner, name, lambda *arguments: change(original(*arguments), *arguments)


def doubled(loss, *_):
    return replace(loss, pia_db=2 * loss.pia_db)


def plus_3_db(codes, packing, _values):
    return codes + codes.dtype.type(3 / packing.scale)


FAULTS |= {
    "a packing that adds 3 dB": changed_result(Packing, "encode", plus_3_db),
    "a writer that adds 3 dB": changed_result(
        GateValues, "sweep", lambda sweep, *_: sweep + sweep.dtype.type(3 * 128 * (sweep.dtype == np.int16))
    ),
    "a writer that reverses the gates": changed_result(GateValues, "sweep", lambda sweep, *_: sweep[:, ::-1].copy()),
    "linear with twice its recorded α": changed_result(attenuation_step.FixedRatios, "loss", doubled),
    "a quality of 5": (quality, "quality_of_echo", lambda is_weather: np.full(is_weather.size, 5, np.float32)),
    "no quality between the echoes": (quality, "quality_of_empty_gate", lambda loss_db, _: loss_db * np.nan),
    "a quality of 5 between the echoes": (quality, "quality_of_empty_gate", lambda loss_db, _: loss_db + 5),
}
WITH_GAPS = {name: np.where(RANGE_M < 39_000, values, np.nan) for name, values in shower().items()}


@pytest.mark.parametrize("form", ["cfradial", "odim"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_the_run_and_nothing_is_published(cli, monkeypatch, fault, form):
    monkeypatch.setattr(*FAULTS[fault])
    text = f'{STORE}{LINEAR_STEPS}{KDP}quality = true\nformat = "{form}"'
    assert "would not hold what its record says" in apply(cli, text, write_cfradial(fields=WITH_GAPS), status=3).err
    assert not [name for name in os.listdir() if "out" in name]
    assert applied_rows() == []


@pytest.mark.parametrize("method", ["linear", "zphi"])
def test_twice_the_recorded_alpha_fails_the_run_of_a_batch_too(cli, monkeypatch, method):
    monkeypatch.setattr(*FAULTS["linear with twice its recorded α"])
    Path("in").mkdir()
    write_cfradial("in/a.nc")
    profile = write_profile(f'{STORE}{ALL_STEPS}method = "{method}"')
    assert "from the recorded α" in cli("batch", "--profile", profile, "--out", "out", "in", status=1).err
    assert (os.listdir("out"), applied_rows()) == ([], [])


@pytest.mark.parametrize("spared", [0, 1])
def test_a_fault_in_any_one_sweep_fails_the_run(cli, monkeypatch, spared):
    def without_one(result, _step, before):
        return replace(result, sweeps=[*result.sweeps[:spared], before[spared], *result.sweeps[spared + 1 :]])

    monkeypatch.setattr(*changed_result(ZOffset, "correct", without_one))
    volume = write_cfradial(fields=shower(72), elevations=(0.5, 1.5))
    assert "differs from it by up to 2.00 dB" in apply(cli, ALL_STEPS, volume, status=3).err


def test_an_empty_kdp_fails_the_run_without_attenuation_too(cli, monkeypatch):
    monkeypatch.setattr("qcstage.steps.kdp.kdp_deg_km", FAULTS["an empty KDP"][2])
    assert "qc_kdp is empty" in apply(cli, KDP, status=3).err


def test_the_api_warns_if_the_store_fails_after_the_radar_is_corrected(monkeypatch):
    monkeypatch.setattr(
        "qcstage.pipeline.routes.record_volume", Mock(side_effect=StoreUnavailableError("it is locked"))
    )
    radar = pyart.io.read(str(write_cfradial()))
    with pytest.warns(qcstage.QcstageWarning, match="it is locked"):
        qcstage.apply(radar, write_profile(STORE + ALL_STEPS))
    assert "qc_pia" in radar.fields


def test_a_fault_in_the_bytes_of_the_file_is_found(cli, monkeypatch):
    """It lies below all that knows of fields, so only reading the file can show it."""
    monkeypatch.setattr(*changed_result(chunks, "pack_chunk", lambda _, chunk, pack=chunks.pack_chunk: pack(~chunk)))
    assert "would not hold what its record says" in apply(cli, ALL_STEPS, status=3).err


@pytest.mark.parametrize("fault", ["a writer that reverses the gates", "a quality of 5"])
@pytest.mark.parametrize("open_it", [pyart.io.read, xradar.io.open_cfradial1_datatree])
def test_a_fault_leaves_an_object_as_it_was(monkeypatch, fault, open_it):
    radar = open_it(str(write_cfradial()))
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(qcstage.QcstageError, match="would not hold what its record says"):
        qcstage.apply(radar, write_profile(ALL_STEPS + "[output]\nquality = true"))
    fields = radar.fields if hasattr(radar, "fields") else radar["sweep_0"]
    assert "qc_flags" not in fields


def applied_rows():
    with closing(sqlite3.connect("site.sqlite")) as store:
        return [json.loads(data) for (data,) in store.execute("SELECT data FROM evidence WHERE source = ?", [APPLIED])]


def in_force(cli):
    cli("report", "--profile", "p.toml", "report.html")
    return " ".join(re.sub("<[^>]*>", " ", Path("report.html").read_text()).split())


@pytest.mark.parametrize("command", ["apply", "batch"])
def test_a_step_that_lacks_its_field_is_not_stored_as_applied(cli, command):
    Path("in").mkdir()
    write_cfradial("in/a.nc", {"DBZH": shower()["DBZH"]})
    where = ("in/a.nc", "out.nc") if command == "apply" else ("--out", "out", "in")
    cli(command, "--profile", write_profile(STORE + LINEAR_STEPS), *where)
    assert applied_rows() == [{"z_offset": ["static", -2]}]
    assert in_force(cli).count("applied, from static") == 1


def test_a_volume_that_strict_refuses_is_not_stored_as_applied(cli):
    volume = write_cfradial(fields={"DBZH": shower()["DBZH"]})
    cli("apply", "--profile", write_profile(STORE + ALL_STEPS), "--strict", volume, "out.nc", status=4)
    assert applied_rows() == []


def test_a_volume_that_cannot_be_written_is_not_stored_as_applied(cli):
    cli("apply", "--profile", write_profile(STORE + ALL_STEPS), write_cfradial(), "absent/out.nc", status=3)
    assert applied_rows() == []


def test_the_report_shows_the_ratio_that_adaptive_applied_and_its_method(cli):
    apply(cli, STORE + ALL_STEPS)
    alpha = read("qc_pia")[:, -1].sum() / read("qc_phidp")[:, -1].sum()
    assert abs(alpha - 0.08) > 0.002
    assert f"{alpha:.3f} dB/° applied by the adaptive method, from this volume" in in_force(cli)


def replayed(cli, change=None):
    record = provenance()
    Path("record.json").write_text(json.dumps(change(record) if change else record))
    return cli("apply", "--replay", "record.json", "in.nc", "again.nc").err


EVERYTHING = ALL_STEPS + "[censor]\n" + KDP + "quality = true"


def test_a_replay_with_the_same_result_is_quiet(cli):
    apply(cli, EVERYTHING)
    assert replayed(cli) == ""


@pytest.mark.parametrize(
    ("owner", "name", "field"),
    [(attenuation_step, "kdp_deg_km", "qc_kdp"), (quality, "quality_of_empty_gate", "qc_quality")],
)
def test_a_replay_warns_of_any_field_that_has_changed(cli, monkeypatch, owner, name, field):
    apply(cli, EVERYTHING, write_cfradial(fields=WITH_GAPS))
    monkeypatch.setattr(*changed_result(owner, name, lambda values, *_: values * np.float32(0.9)))
    assert f"the values of {field} are not the same" in replayed(cli)
    assert "the result differs" in provenance("again.nc")["warnings"][0]


def without_digest(record):
    return {key: value for key, value in record.items() if key != "results_digest"}


def test_a_replay_of_a_record_without_a_digest_names_the_figures_that_differ(cli):
    def with_other_error(record):
        record["steps"][2]["findings"]["max_pia_stderr_db"] = 9.5
        return without_digest(record)

    apply(cli, ALL_STEPS)
    assert "max_pia_stderr_db of attenuation was 9.5, and is now" in replayed(cli, with_other_error)
    assert "has no digest of its results" in replayed(cli, without_digest)
    cli("compare", "--tolerance", "0", "out.nc", "again.nc")


@pytest.mark.parametrize("keys", ["max_pia_db = 2\nmax_pida_db = 0.25", "gas_db_per_km = 0.05"])
def test_the_largest_corrections_are_those_of_the_file(cli, keys):
    apply(cli, ALL_STEPS + keys)
    found = step("attenuation")["findings"]
    assert (found["max_pia_db"], found["max_pida_db"]) == pytest.approx(
        (read("qc_pia").max(), read("qc_pida").max()), abs=0.0051
    )


def test_the_record_names_the_version_and_the_commit(cli):
    apply(cli, ALL_STEPS)
    assert provenance()["versions"]["qcstage"] == qcstage.__version__
    if not (ROOT / ".git").exists():
        pytest.skip("this is no checkout")
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert provenance()["versions"]["commit"].startswith(head.strip())
