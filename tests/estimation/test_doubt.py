"""An operator is told of every doubtful number, and can overrule it."""

import json
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcstage
from qcstage.common.days import day_number
from qcstage.estimation import estimates
from qcstage.io.readers.formats import open_volume
from qcstage.science.statistics import last_step
from tests.helpers import apply, step
from validation import spol
from validation.evidence import birdbath_evidence, estimates_from, evidence_in, sun_evidence
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import write_birdbath
from validation.runs import provenance
from validation.scores import rms
from validation.times import DAY_1

LOOP = STORE + '[zdr_offset]\nsources = ["birdbath", "static"]\nstatic_db = 0.1\n[birdbath]\n'
CONFIRM = "[apply]\nconfirm_jumps = true\n"
ICE = '[[external]]\nname = "ice"\nquantity = "zdr_offset_db"\nfile = "ice.csv"\nuncertainty_db = 0.05\n'


def fill(offsets_db, sun_db=()):
    random = np.random.default_rng(0)
    evidence = [scan for day, each in enumerate(offsets_db, DAY_1) for scan in birdbath_evidence(day, each, random)]
    evidence += [hit for day, each in enumerate(sun_db, DAY_1) for hit in sun_evidence(day, random, each)]
    estimates.record(profile_of(STORE), evidence)


def applied(cli, text, day):
    """The offset, and all warnings."""
    apply(cli, text, write_birdbath("in.nc", f"2024-05-{day:02}T12:00:00Z", 0), "--no-record")
    return pytest.approx(step("zdr_offset")["values"]["offset_db"], abs=0.05), " ".join(provenance()["warnings"])


def checked(cli, text, *flags):
    return json.loads(cli("check", "--profile", write_profile(text), "--json", *flags, status=None).out)


def test_a_jump_is_told_held_back_and_can_be_rejected(cli):
    fill([0.24] * 8 + [3.24])
    assert applied(cli, LOOP, 9) == (0.24, "")
    for text, expected_db, words in (
        (LOOP, 3.24, "but it was applied"),
        (LOOP + CONFIRM, 0.24, "earlier level was kept"),
    ):
        for day in (10, 20):
            offset_db, warnings = applied(cli, text, day)
            assert (offset_db, words in warnings) == (expected_db, True)
    (lines,) = checked(cli, LOOP)["rejections"]
    assert lines in cli("check", "--profile", "p.toml", status=2).out
    cli("report", "--profile", "p.toml", "report.html")
    assert "[[rejections]]" in Path("report.html").read_text(encoding="utf-8")
    assert applied(cli, LOOP + lines, 10) == (0.24, "")
    assert checked(cli, LOOP + lines)["status"] == "ok"
    assert qcstage.estimate("p.toml")[-1]["reason"] == "rejected in the profile"


@pytest.mark.parametrize("source", ["birdbath", "blend"])
@pytest.mark.parametrize(
    ("birdbath_db", "sun_db", "more", "expected_db"),
    [
        ([0.7], [], "", 0.24),
        ([0.7, 0.7], [], "", 0.7),
        ([0.7], [0.1] * 8 + [0.56], "[sun]", 0.7),
        ([0.7], [0.1] * 9, "[sun]", 0.24),
        ([0.7], [], "[[resets]]\ntime = 2024-05-09", 0.7),
    ],
    ids=["alone", "second day", "second source", "other source steady", "reset"],
)
def test_what_confirms_a_jump(cli, source, birdbath_db, sun_db, more, expected_db):
    fill([0.24] * 8 + birdbath_db, sun_db)
    offset_db, warnings = applied(cli, LOOP.replace('"birdbath"', f'"{source}"') + CONFIRM + more, 12)
    assert offset_db == expected_db
    assert expected_db == 0.24 or not warnings


@pytest.mark.parametrize(("more", "day"), [("", 17), ("[[resets]]\ntime = 2024-05-03", 4)])
def test_falling_back_to_static_is_told(cli, more, day):
    fill([0.24])
    offset_db, warnings = applied(cli, LOOP + more, day)
    assert (offset_db, "the static value was applied" in warnings) == (0.1, True)


def scans_with_a_step(count, after):
    random = np.random.default_rng(1)
    old, new = (birdbath_evidence(DAY_1 + 3, each, random, scans=count) for each in (0.2, 1.2))
    return old[: count - after] + new[count - after :]


def test_a_step_late_in_a_day_raises_an_alarm_and_gives_the_new_level(cli):
    fill([0.2] * 3)
    estimates.record(profile_of(STORE), scans_with_a_step(48, 8))
    health = checked(cli, LOOP)
    assert (health["status"], "at 2024-05-04T20:01:00Z" in str(health["checks"])) == ("critical", True)
    assert applied(cli, LOOP, 5)[0] == 1.2


def test_under_same_day_a_step_is_applied_within_six_scans():
    found = [estimates_from(scans_with_a_step(200, after), profile_of("[birdbath]")) for after in (1, 2, 3, 6)]
    assert [each["birdbath", "zdr_offset_db"][0].value for each in found] == pytest.approx(
        [0.2, 0.2, 1.2, 1.2], abs=0.06
    )


@given(seed=st.integers(0, 1000), count=st.integers(24, 300))
def test_noise_outliers_and_a_daily_cycle_are_no_step(seed, count):
    random = np.random.default_rng(seed)
    values = random.normal(0, 0.04, count) + 0.12 * np.sin(np.linspace(0, 2 * np.pi, count) + seed)
    values[random.integers(0, count, 2)] += 1.5
    assert last_step(values, min_step=0.2) is None


@pytest.mark.parametrize("year", [2144, 1970])
def test_a_volume_with_a_wrong_clock_is_no_evidence(cli, year):
    fill([0.24] * 8 + [3.24])
    assert "check the radar's clock" in apply(cli, LOOP, write_birdbath("in.nc", f"{year}-05-01", 0.2)).err
    # An earlier release may have stored one.
    estimates.record(profile_of(STORE), birdbath_evidence(day_number(date(year, 6, 1)), 0.2, np.random.default_rng(0)))
    assert {"date": "2024-05-09", "status": "critical"}.items() <= checked(cli, LOOP).items()
    assert {each["date"][:4] for each in qcstage.estimate("p.toml")} == {"2024"}


def test_a_silent_radar_is_not_ok(cli):
    fill([0.24] * 8)
    assert [checked(cli, LOOP, "--date", day)["status"] for day in ("2024-05-08", "2024-05-22")] == ["ok", "warning"]
    limited = LOOP + "[check]\nmax_silence_hours = 4"
    assert [checked(cli, limited, *flags)["status"] for flags in (("--date", "2024-05-08"), ())] == ["ok", "critical"]


@pytest.mark.parametrize(
    ("keys", "words"), [("", "set temperature.valid_c"), ("valid_c = [30, 42]", "is outside 30.0 to 42.0")]
)
def test_a_temperature_curve_is_not_extrapolated_in_silence(cli, keys, words):
    Path("t.csv").write_text("2024-05-01T23:00,-10\n")
    text = '[zdr_offset]\nsources = ["temperature"]\n[temperature]\nfile = "t.csv"\n'
    text += "zdr_coefficients_db = [1.86, -0.132, 0.00208]\n"
    assert words in apply(cli, text + keys).err


def test_an_external_series_is_listed_blended_checked_and_applied_without_any_volume(cli):
    Path("ice.csv").write_text(
        "time,zdr_offset_db\n" + "".join(f"2024-05-{day:02} {hour}:00,0.3\n" for day in (1, 2) for hour in (10, 11))
    )
    text = STORE + ICE + '[blend]\nzdr_anchor = "external:ice"\n[zdr_offset]\nsources = ["external:ice"]\n'
    found = qcstage.estimate(write_profile(text))
    assert [(each["source"], each["value"]) for each in found] == [("external:ice", 0.3), ("blend", 0.3)] * 2
    assert min(each["stderr"] for each in found) >= 0.05
    assert checked(cli, text)["status"] == "ok"
    assert applied(cli, text, 3) == (0.3, "")
    assert "external:ice" in cli("explain", "out.nc").out
    Path("ice.csv").unlink()
    assert "ice.csv: can't be read" in apply(cli, text, "in.nc").err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[zdr_offset]\nsources = ["external:ise"]', "no [[external]] has the name 'ise'"),
        ('[z_offset]\nsources = ["external:ice"]', "gives zdr_offset_db, not z_offset_db"),
        ("[[rejections]]\nstart = 2024-05-02\nend = 2024-05-01", "end is not after start"),
    ],
)
def test_a_wrong_name_or_period_is_refused(cli, text, words):
    assert words in apply(cli, ICE + text, status=2).err


def test_the_blend_predicts_spols_withheld_days(data):
    errors, stderrs = spol.predictions()
    assert rms(errors) <= 0.06
    assert np.mean(np.abs(errors) < 2 * stderrs) >= 0.9


@pytest.mark.parametrize("pattern", ["rain/albert_head.h5", "rain/nuist_rhi.nc", "pair/armor.nc"])
def test_light_rain_and_dry_snow_agree_within_their_errors_on_real_volumes(data, pattern):
    profile = profile_of("[light_rain]\nmin_gates = 500\n[dry_snow]")
    with open_volume([data / pattern]) as opened:
        found = estimates_from(evidence_in([opened], profile), profile)
    (rain,), (snow,) = (found[name, "zdr_offset_db"] for name in ("light_rain", "dry_snow"))
    assert abs(rain.value - snow.value) < np.hypot(rain.stderr, snow.stderr) < 0.3


def test_many_scans_do_not_hide_that_the_choice_of_gates_matters():
    scans = birdbath_evidence(DAY_1, 0.2, np.random.default_rng(0), scans=288)

    def stderr_db(apart_db):
        shifted = [
            replace(
                each,
                data=each.data | {"fmi": each.data["fmi"] | {"offset_db": each.data["fmi"]["offset_db"] + apart_db}},
            )
            for each in scans
        ]
        (day,) = estimates_from(shifted, profile_of("[birdbath]"))["birdbath", "zdr_offset_db"]
        return day.stderr

    assert stderr_db(0) < 0.01
    # Two errors must reach the other method's value, which may as well be the true one.
    assert 2 * stderr_db(0.1) >= 0.1
