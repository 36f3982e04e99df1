import json
from pathlib import Path

import numpy as np
import pytest

import qcstage
from qcstage.estimation import estimates
from qcstage.pipeline.stages import observe_only
from validation.moments import PROFILE, RHOHV, SYSTEM_DEG, WEAKEST_DBZ, alarms_on, observed, volume_at
from validation.profiles import STORE, profile_of, write_profile
from validation.times import DAY_1_S


def values():
    return {row["quantity"]: row for row in qcstage.estimate("p.toml") if row["source"] == "moments"}


def test_a_day_gives_the_radars_own_values():
    observed([0], rain=True, spokes=4)
    write_profile(STORE + PROFILE)
    day = values()
    assert day["rhohv_in_rain"]["value"] == pytest.approx(RHOHV, abs=0.006)
    assert day["system_phase_deg"]["value"] == pytest.approx(SYSTEM_DEG, abs=4)
    assert day["sensitivity_dbz"]["value"] == pytest.approx(WEAKEST_DBZ, abs=0.8)
    assert day["interference_share"]["value"] == pytest.approx(4 / 90, abs=1.5 / 90)


@pytest.mark.parametrize(
    ("fault", "quantity"),
    [
        ({"rhohv_fall": 0.02}, "rhohv_in_rain"),
        ({"lost_db": 3}, "sensitivity_dbz"),
        # This one crosses the fold at 180°.
        ({"phase_jump_deg": 20}, "system_phase_deg"),
        ({"spokes": 8}, "interference_share"),
    ],
)
def test_a_fault_raises_its_own_alarm_on_its_day(fault, quantity):
    observed(range(8), rain=True)
    observed([8], rain=True, **fault)
    assert alarms_on(7, 8) == [set(), {(quantity, "jump")}]


def test_a_fault_late_in_the_day_raises_an_alarm_on_that_day_with_its_time(cli):
    observed([0], rain=True, n_volumes=12, from_volume=9, lost_db=3)
    health = json.loads(cli("check", "--profile", write_profile(STORE + PROFILE), "--json", status=None).out)
    (alarm,) = (check for check in health["checks"] if check["status"] != "ok")
    assert (alarm["quantity"], "at 2024-05-01T01:30" in alarm["message"]) == ("sensitivity_dbz", True)
    assert health["causes"][0].startswith("sensitivity: ")


def test_noise_that_floods_the_sweep_raises_the_alarm_for_censored_echo(cli):
    observed(range(5))
    observed([5], noise_share=0.6)
    assert ("censored_share", "jump") in alarms_on(5)[0]
    cli("report", "--profile", write_profile(STORE + PROFILE), "r.html")
    page = Path("r.html").read_text()
    assert all(words in page for words in ("The moments", "weakest Z at 100 km", "check the clutter filter"))


def test_a_rhohv_that_is_broken_from_the_first_day_is_an_alarm():
    observed([0], rain=True, rhohv_fall=0.3)
    assert ("rhohv_in_rain", "limit") in alarms_on(0)[0]


def test_the_alarm_for_a_broken_moment_outlasts_a_dry_night_and_ends_after_a_day():
    observed([0], rain=True, n_volumes=4, rhohv_fall=0.3)
    profile = profile_of(STORE + PROFILE)
    for hours, has_alarm in ((23, True), (24.2, True), (26, False)):
        dry = volume_at(DAY_1_S + 3600 * hours, {"DBZH": np.full((90, 200), np.nan, "f4")})
        estimates.record(profile, observe_only(dry, profile).records)
        assert (("", "fault") in alarms_on(int(hours // 24))[0]) == has_alarm


def test_a_radar_that_keeps_its_noise_shows_it_as_its_sensitivity():
    random, km = np.random.default_rng(0), 0.25 + 0.5 * np.arange(200)
    power = random.gamma(64, 1 / 64, (90, 200))
    dbz = 4 + 10 * np.log10(power) + 20 * np.log10(km / 100) + 0.016 * (km - 100)
    dbz[:2] = np.nan
    (row,) = observe_only(volume_at(DAY_1_S, {"DBZH": dbz.astype("f4")}), profile_of(PROFILE)).evidence
    assert row.data["sensitivity_dbz"] == pytest.approx(4, abs=1.2)


def test_a_healthy_year_raises_at_most_two_alarms():
    observed(range(365), n_volumes=1)
    assert sum(map(bool, alarms_on(*range(365)))) <= 2


def test_two_real_days_of_a_sound_radar_raise_no_alarm(cli, data):
    text = STORE + "[moments]\n"
    cli("observe", "--profile", write_profile(text), *sorted(data.glob("gauges/protzel/*00.h5")))
    for date in ("2018-07-11", "2018-07-12"):
        health = json.loads(cli("check", "--profile", "p.toml", "--json", "--date", date).out)
    assert "jump" in {check["test"] for check in health["checks"]}


@pytest.mark.parametrize(
    ("pattern", "system_deg"), [("rain/boxpol.mvol", -78), ("rain/surgavere.RAW", 135), ("rain/jma_okinawa_*", 2)]
)
def test_real_radars_show_their_known_system_phase_and_a_sound_rhohv(cli, data, pattern, system_deg):
    text = STORE + "[input]\njoin_parts = true\n[moments]\n"
    cli("observe", "--profile", write_profile(text), *sorted(data.glob(pattern)))
    assert values()["system_phase_deg"]["value"] == pytest.approx(system_deg, abs=5)
    assert values()["rhohv_in_rain"]["value"] > 0.98
    cli("check", "--profile", "p.toml")
