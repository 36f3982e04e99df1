import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli
from prometheus_client.parser import text_string_to_metric_families

from qcstage.estimation import estimates
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.io.readers.formats import open_volume
from qcstage.report.diagnosis import health_of
from qcstage.report.health import Status
from qcstage.simulate import Radar, Storm, Target, simulate_volume
from tests.helpers import apply, step
from tests.report.monitored_site import ALL, CIMETTA, SUN, TOWER_KEY, site_evidence, write_temperatures
from validation.evidence import birdbath_evidence, estimates_from, evidence_in, sun_evidence, tower_evidence
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import write_cfradial
from validation.times import DAY_1, DAY_1_S, DAY_S

RADAR = Radar(n_gates=260, gate_m=83.33, clutter_km=20, targets=(Target(349.5, 18.14),))
SUN += "[sun.flux]\nf107_sfu = 100\n"


def tower_day(day, radar=RADAR, storm=None):
    volumes = (
        simulate_volume(radar, storm, DAY_1_S + day * DAY_S + 1500 * each, (-0.2,), sector_deg=(343, 356))
        for each in range(55)
    )
    profile = profile_of(STORE + CIMETTA)
    estimates.record(profile, evidence_in(volumes, profile))


def checked(cli, text, status):
    return json.loads(cli("check", "--profile", write_profile(STORE + text), "--json", status=status).out)


def test_cimetta_healthy_then_in_heavy_rain_then_3_db_low(cli):
    tower_day(0)
    assert len(checked(cli, CIMETTA, 0)["checks"]) == 9
    tower_day(1, replace(RADAR, targets=(Target(349.5, 18.14, 77.5, 75.0),)), Storm(cells=0, sheet_dbz=40, cover=2))
    assert "55 were set apart for rain" in checked(cli, CIMETTA, 0)["checks"][0]["message"]
    tower_day(2, replace(RADAR, transmitter_db=-3))
    alarms = {
        (each["quantity"], each["test"]): each for each in checked(cli, CIMETTA, 2)["checks"] if each["status"] != "ok"
    }
    assert alarms["z_offset_db", "jump"]["value"] == pytest.approx(-3, abs=0.3)
    assert ("dbz_h_median", "limit") in alarms
    volume = write_cfradial(time=(("time",), np.arange(36.0), {"units": "seconds since 2024-05-04"}))
    apply(cli, STORE + CIMETTA + '[z_offset]\nsources = ["tower"]', volume)
    assert step("z_offset")["values"]["offset_db"] == pytest.approx(-3, abs=0.3)


def test_gabellas_statistics_are_of_linear_z():
    samples = tower_evidence(DAY_1, np.random.default_rng(0), TOWER_KEY, samples=50)
    for number, sample in enumerate(samples):
        sample.data.update(h=80.0 if number % 5 else 90.0, phidp=179.0 if number % 2 else -179.0)
    day = {quantity: each[0].value for (_, quantity), each in estimates_from(samples, profile_of(CIMETTA)).items()}
    names = ("dbz_h_median", "dbz_h_mean", "dbz_h_linear_mean", "dbz_h_p90_over_mean", "dbz_h_cov", "phidp_spread_deg")
    assert [day[name] for name in names] == pytest.approx([80, 82, 80 + 10 * np.log10(2.8), 10 / 2.8, 3.6 / 2.8, 1])


def test_the_finder_picks_the_tower_out_of_clutter(cli):
    paths = [
        simulate_volume(RADAR, None, DAY_1_S + 3600 * hour, (-0.2,), sector_deg=(300, 360)).write(Path(f"{hour}.nc"))
        for hour in range(16)
    ]
    text = cli("towers", "--profile", write_profile(), *paths).out
    (tower,) = tomli.loads(text)["towers"]
    assert (tower["azimuth_deg"], tower["range_km"], tower["reference_dbz"]) == (
        349.5,
        pytest.approx(18.14, abs=0.05),
        pytest.approx(81.5, abs=0.5),
    )
    assert profile_of(text).towers


def test_clutter_measures_a_change_against_its_baseline(cli):
    text = STORE + '[clutter]\nbaseline = [2024-05-01, 2024-05-01]\n[z_offset]\nsources = ["clutter"]'
    for day, change_db in enumerate((0, -2.5, -2.5)):
        for hour in range(4):
            volume = simulate_volume(
                replace(RADAR, gate_m=250, n_gates=80, transmitter_db=change_db),
                None,
                DAY_1_S + day * DAY_S + 3600 * hour,
                (0.5,),
            )
            apply(cli, text, volume.write(Path("in.nc")))
    assert step("z_offset")["values"]["offset_db"] == pytest.approx(-2.5, abs=0.3)


def health_by_day(evidence, days):
    profile = profile_of(STORE + ALL)
    estimates.record(profile, evidence)
    with estimates.open_history(profile) as history:
        return [health_of(history, DAY_1 + day) for day in days]


def test_a_healthy_year_raises_at_most_three_alarms_and_its_report_is_under_5_mb(cli):
    days = health_by_day(site_evidence(365, seed=0), range(365))
    assert sum(each.status != Status.OK for each in days) <= 3
    cli("report", "--profile", write_profile(STORE + ALL), "--from", "2024-05-01", "report.html")
    assert Path("report.html").stat().st_size < 5e6


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"receiver_zdr_db": 0.3}, "ZDR: the sun and birdbath both moved, which points to the receiver"),
        ({"transmitter_zdr_db": -0.3}, "ZDR: birdbath moved but the sun did not, which points to the transmit path"),
        ({"receiver_db": -2}, "Z: the sun and tower:cimetta both moved, which points to the receiver"),
        (
            {"transmitter_db": -2},
            "Z: tower:cimetta moved but the sun did not, which points to the transmitter or the radome",
        ),
        ({"pointing_deg": 0.3}, "pointing: "),
    ],
)
def test_a_step_is_reported_within_two_days_with_its_cause(fault, cause):
    before, *after = health_by_day(site_evidence(22, 1, 20, **fault), (19, 20, 21))
    assert (before.status, before.causes) == (Status.OK, [])
    assert after[-1].status in (Status.WARNING, Status.CRITICAL)
    assert [each[: len(cause)] for each in after[-1].causes] == [cause]


def test_no_evidence_is_unknown_and_old_evidence_is_stale(cli):
    assert checked(cli, "[birdbath]", 3)["status"] == checked(cli, "", 3)["status"] == "unknown"
    estimates.record(profile_of(STORE), birdbath_evidence(DAY_1, 0.2, np.random.default_rng(0)))
    checked(cli, "[birdbath]", 0)
    assert "stale for 20 days" in cli("check", "--profile", "p.toml", "--date", "2024-05-21", status=1).out
    checked(cli, "[birdbath]\n[sun]", 3)
    cli("check", "--profile", "absent.toml", status=3)
    cli("check", "--no-such-flag", status=3)


def test_sources_of_one_step_that_disagree(cli):
    random = np.random.default_rng(0)
    estimates.record(profile_of(STORE), birdbath_evidence(DAY_1, 0.6, random) + sun_evidence(DAY_1, random, 0.1))
    text = '[zdr_offset]\nsources = ["birdbath", "sun"]\n'
    assert [each["test"] for each in checked(cli, text, 1)["checks"] if each["status"] != "ok"] == ["agreement"]
    checked(cli, text + "[sun]\ntransmit_offset_db = 0.5", 0)


def test_users_text_stays_text_in_prometheus_and_csv(cli):
    name = '=a "b"\\\nc'
    text = CIMETTA.replace('"cimetta"', json.dumps(name)).replace("reference_dbz", "#")
    estimates.record(profile_of(STORE), tower_evidence(DAY_1, np.random.default_rng(0), TOWER_KEY))
    metrics = cli("check", "--profile", write_profile(STORE + text), "--prometheus").out
    samples = {
        (each.name, each.labels.get("source"), each.labels.get("quantity")): each.value
        for family in text_string_to_metric_families(metrics)
        for each in family.samples
    }
    assert samples["qcstage_status", None, None] == 0
    assert samples["qcstage_estimate", f"tower:{name}", "dbz_h_median"] == pytest.approx(81.5, abs=0.3)
    rows = list(csv.DictReader(io.StringIO(cli("estimate", "--profile", "p.toml", "--csv").out)))
    assert {row["source"] for row in rows} == {f"tower:{name}"}
    assert estimates.to_csv([{"reason": "=1+1", "value": -1.0}]).endswith(",-1.0,,,,'=1+1\n")


@pytest.mark.parametrize(("celsius", "offset_db"), [(30, -0.228), (42, -0.015)])
def test_frechs_temperature_curves(cli, celsius, offset_db):
    text = (
        write_temperatures([celsius] * 2)
        + "zdr_coefficients_db = [1.86, -0.132, 0.00208]\nz_coefficients_db = [1.8, -0.06]\n"
    )
    apply(cli, text + '[zdr_offset]\nsources = ["temperature"]\n[z_offset]\nsources = ["temperature"]')
    assert [step(name)["values"]["offset_db"] for name in ("zdr_offset", "z_offset")] == pytest.approx(
        [offset_db, 1.8 - 0.06 * celsius], abs=0.001
    )


def test_a_fitted_temperature_curve_is_never_carried_far():
    random, celsius = np.random.default_rng(0), [*np.linspace(10, 20, 12), 21.0, 30.0]
    evidence = [scan for day in range(12) for scan in birdbath_evidence(DAY_1 + day, 0.5 - 0.02 * celsius[day], random)]
    history = history_of(profile_of(write_temperatures(celsius) + "[birdbath]"), Ledger(None, evidence))
    early, near, far = (history.estimate("temperature", "zdr_offset_db", DAY_1 + day) for day in (3, 12, 13))
    assert early.reason == "4 days with an estimate and a temperature, 7 needed"
    assert (near.value, near.usable) == (pytest.approx(0.08, abs=0.02), True)
    assert far.reason == "30.0 °C is outside 7.0 to 23.0 °C"


def test_a_towers_v_is_the_unfiltered_one():
    ones = np.ones((36, 160))
    volume = write_cfradial(fields={"DBZH": 30 * ones, "DBZV": 20 * ones, "TH": 81 * ones, "TV": 79 * ones})
    with open_volume([volume]) as source:
        (sample,) = evidence_in([source], profile_of('[[towers]]\nname = "t"\nazimuth_deg = 20\nrange_km = 9'))
    assert (sample.data["h"], sample.data["v"]) == (81, 79)
