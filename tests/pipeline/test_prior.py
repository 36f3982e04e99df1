"""The analysis sees calibrated Z, whenever the offset becomes known, and no estimate feeds on itself."""

from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import qcstage
from qcstage.pipeline import stages
from qcstage.pipeline.routes import ObserveRoute
from qcstage.pipeline.stages import run_stages
from qcstage.simulate import Radar, Storm, simulate_volume
from tests.helpers import apply, step
from validation.evidence import one_day
from validation.pairing import PAIRED, X_BAND, event, run
from validation.profiles import STORE, profile_of, write_profile
from validation.runs import corrected, provenance, read
from validation.times import DAY_1_S

DAY_S = 86_400
RADAR = Radar(ray_deg=3, n_gates=300)
STORM = Storm(2, cells=30, start_s=DAY_1_S, overhead_dbz=-30, drift_km_per_h=0)
LEVEL = "[environment]\nfreezing_level_m = 4000\n"
STEPS = "[radar]\nradome_diameter_m = 6\n[wet_radome]\n[attenuation]\n[censor]\n[output]\nkdp = true\nquality = true\n"
RESULTS = ("DBZH", "ZDR", "qc_pia", "qc_kdp", "qc_flags")
SELF_CONSISTENCY = STORE + LEVEL + "[self_consistency]\nmin_events = 2\n[zdr_offset]\nstatic_db = 0\n"
SELF_CONSISTENCY += '[z_offset]\nsources = ["self_consistency"]\n'
VISIT = """
[apply]
period = "same_day"
[z_offset]
sources = ["blend"]
[[external]]
name = "visit"
quantity = "z_offset_db"
file = "visit.csv"
"""


def volume(offset_db, day=0, storm=STORM, elevations_deg=(0.5, 2, 6), hour=1):
    start_s = DAY_1_S + day * DAY_S
    radar = replace(RADAR, transmitter_db=offset_db)
    return simulate_volume(radar, replace(storm, start_s=start_s), start_s + 3600 * hour, elevations_deg)


def measured_today(offset_db):
    """The blend of a day is known only after observing, and no earlier day has one. So the prior lacks it."""
    Path("visit.csv").write_text(f"time,z_offset_db\n2024-05-01T00:30:00Z,{offset_db}\n")
    Path("in").mkdir()
    return volume(offset_db, storm=replace(STORM, overhead_dbz=30)).write(Path("in/a.nc"))


@pytest.mark.parametrize("offset_db", [-8, 0.2])
def test_an_offset_that_is_known_only_after_observing_gives_what_a_static_one_gives(cli, offset_db):
    path = measured_today(offset_db)
    apply(cli, STEPS + f"[z_offset]\nstatic_db = {offset_db}", path)
    expected, its_record = {name: read(name) for name in RESULTS}, provenance()
    apply(cli, STEPS + VISIT, path)
    assert step("z_offset")["source"] == "blend"
    assert provenance()["freezing_level_m"] == its_record["freezing_level_m"]
    assert step("wet_radome")["values"] == its_record["steps"][1]["values"] != {"loss_db": 0}
    for name in RESULTS:
        np.testing.assert_array_equal(read(name), expected[name], name)


@pytest.mark.parametrize("store", ["", STORE])
def test_batch_and_a_replay_analyse_with_the_offset_that_apply_does(cli, store):
    apply(cli, store + STEPS + VISIT, path := measured_today(-8))
    assert provenance()["analysis_offsets"]["z_db"] == -8
    cli(*(batch := ("batch", "--profile", "p.toml", "--out", "out", "in")))
    assert provenance("out/a.nc")["results_digest"] == provenance()["results_digest"]
    assert cli(*batch).out.startswith("0 written, 1 already current")
    assert "differ" not in cli("apply", "--replay", "out.nc", path, "again.nc").err


def test_the_offset_of_the_day_before_is_taken_out_before_the_analysis(cli, monkeypatch):
    text = SELF_CONSISTENCY + "[attenuation]"
    cli(
        "observe",
        "--profile",
        write_profile(text),
        *(volume(-6, hour=hour).write(Path(f"{hour}.nc")) for hour in (1, 3)),
    )
    analyse = Mock(wraps=stages.analyse)
    monkeypatch.setattr(stages, "analyse", analyse)
    apply(cli, text, volume(-6, day=1).write(Path("in.nc")))
    assert analyse.call_count == 1
    assert provenance()["analysis_offsets"]["z_db"] == step("z_offset")["values"]["offset_db"]
    assert step("z_offset")["values"]["offset_db"] == pytest.approx(-6, abs=1.3)


@pytest.mark.parametrize("offset_db", [-8, 6])
def test_an_estimate_of_the_z_offset_does_not_drift_by_choosing_its_own_gates(offset_db):
    """The same storm comes every day, and each day's analysis takes out the estimate of the day before."""
    text = SELF_CONSISTENCY
    volumes = (volume(offset_db, day, elevations_deg=(0.5,), hour=hour) for day in range(6) for hour in (1, 3))
    records = [corrected(simulated.volume, text)[1] for simulated in volumes][::2]
    rows = qcstage.estimate(write_profile(text))
    days_db = [row["value"] for row in rows if (row["source"], row["quantity"]) == ("self_consistency", "z_offset_db")]
    assert days_db == pytest.approx([offset_db] * 6, abs=1.3)
    assert [record["analysis_offsets"]["z_db"] for record in records] == [0, *days_db[:-1]], records[-1]["warnings"]
    assert np.ptp(days_db) < 0.3


def test_a_known_z_offset_does_not_move_the_zdr_of_light_rain():
    def estimate_db(true_db, known_db):
        text = f"{LEVEL}[light_rain]\n[z_offset]\nstatic_db = {known_db}"
        return one_day([volume(true_db)], text, "light_rain")["zdr_offset_db"].value

    assert estimate_db(-8, -8) == pytest.approx(estimate_db(0, 0), abs=0.02)
    assert estimate_db(-8, 0) > estimate_db(0, 0) + 0.1


def test_a_series_of_the_volumes_own_day_is_known_before_the_analysis():
    Path("visit.csv").write_text("time,z_offset_db\n2024-05-01T00:30:00Z,-8\n")
    text, low = LEVEL + '[zdr_offset]\nsources = ["light_rain"]\n', volume(-8).volume
    static, series = (
        corrected(low, text + z_offset)[1]["steps"][0]["values"]
        for z_offset in ("[z_offset]\nstatic_db = -8", VISIT.replace('"blend"', '"external:visit"'))
    )
    assert series == static


def test_pairing_models_the_radome_with_calibrated_z():
    def loss_db(offset_db):
        happening = event(radar=replace(X_BAND, receiver_db=offset_db))
        steps, _ = run(happening, 1500, PAIRED.replace("static_db = -1.0", f"static_db = {offset_db}"))
        assert "no dry value yet" in steps["wet_radome"]["evidence"]["radome_from"]
        return steps["wet_radome"]["values"]["loss_db"]

    assert loss_db(-8) == pytest.approx(loss_db(0), abs=0.02)


def test_the_prior_has_the_offset_that_pairing_found_the_day_before():
    text = STORE + PAIRED.replace('"pairing", "static"]\nstatic_db = -1.0', '"pairing"]')
    run(event(), 0, text)
    ours, _ = event().volumes(DAY_S)
    assert run_stages(ours.volume, ObserveRoute(profile_of(text))).analysis.prior.offsets.z_db == pytest.approx(
        -2.4, abs=0.5
    )
