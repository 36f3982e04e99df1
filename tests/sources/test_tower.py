"""Gabella 2018, with the bundled profile of Monte Lema."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tomli

from qcstage import load_profile
from qcstage.estimation import estimates
from qcstage.io.readers.formats import open_volume
from qcstage.simulate import Radar, Target, simulate_volume
from qcstage.simulate.days import in_one_file
from tests.helpers import apply, step
from tests.report.monitored_site import TOWER_KEY
from validation.evidence import estimates_from, evidence_in, tower_evidence
from validation.paths import ROOT
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import write_cfradial
from validation.runs import provenance
from validation.times import DAY_1, DAY_1_S

CIMETTA = "[[towers]]" + (ROOT / "configs/monte_lema.toml").read_text().partition("[[towers]]")[2]
APPLIED = STORE + '[z_offset]\nsources = ["tower", "static"]\nstatic_db = 0.0\n' + CIMETTA
STEP_M_PER_S = 8.25 / 127


def paper_day(day, dbz=81.5, key=TOWER_KEY, **fixed):
    """The velocity has the codes 127 and 128, and the width the code 1."""
    samples = tower_evidence(DAY_1 + day, np.random.default_rng(day), key, dbz)
    for number, sample in enumerate(samples):
        sample.data.update({"velocity": round(-STEP_M_PER_S * (number % 2), 4), "width": 0.065, "gate_m": 83.3} | fixed)
    return samples


def offset_on(cli, day, text=APPLIED):
    apply(
        cli, text, write_cfradial(time=(("time",), np.arange(36.0), {"units": f"seconds since 2024-05-{day + 1:02}"}))
    )
    return step("z_offset")["source"], step("z_offset")["values"]["offset_db"]


def alarms(cli, text=CIMETTA):
    checks = json.loads(cli("check", "--profile", write_profile(STORE + text), "--json", status=None).out)["checks"]
    return {check["quantity"]: check["status"] for check in checks if check["status"] != "ok"}


def test_monte_lemas_published_files_get_no_offset_from_a_reference_for_shorter_gates(cli, data):
    profile = load_profile("monte_lema.toml")
    with open_volume([data / "rain/monte_lema_volume/MLL2217907250U.001.nc"]) as source:
        (sample,) = evidence_in([source], profile)
    estimates.record(profile, [replace(sample, time_s=sample.time_s - 86_400 + 300 * each) for each in range(50)])
    cli("apply", "--profile", "monte_lema.toml", data / "rain/monte_lema_volume/MLL2217907250U.001.nc", "out.nc")
    assert step("z_offset")["source"] == "static"
    assert "are for gates of 83 m, and these volumes have 500 m" in " ".join(provenance()["warnings"])
    assert "qcstage towers" in cli("check", "--profile", "monte_lema.toml", status=3).out


def test_samples_that_do_not_know_their_gates_give_no_large_offset():
    samples = [
        row
        for day in range(2)
        for row in tower_evidence(DAY_1 + day, np.random.default_rng(0), TOWER_KEY, 71 + 9 * day)
    ]
    offsets = estimates_from(samples, profile_of(CIMETTA))["tower:cimetta", "z_offset_db"]
    assert [each.usable for each in offsets] == [False, True]


@pytest.mark.parametrize(
    "text", [CIMETTA, CIMETTA.replace("[-0.097, 0.032]", "[-0.06, 0]").replace("[0.032, 0.097]", "[0.06, 0.06]")]
)
def test_the_papers_good_days_raise_no_alarm_and_one_stray_sample_a_warning(cli, text):
    for day, dbz in enumerate((81.5, 81.5, 82.0, 81.0, 81.0)):
        estimates.record(profile_of(STORE), paper_day(day, dbz))
        assert not alarms(cli, text)
    samples = paper_day(5)
    samples[20].data["velocity"] = round(STEP_M_PER_S, 4)
    estimates.record(profile_of(STORE), samples)
    assert alarms(cli, text) == {"velocity_most_m_per_s": "warning"}


def test_p90_over_the_mean_is_in_db():
    samples = paper_day(0)
    for number, sample in enumerate(samples):
        sample.data.update(h=80.0 if number % 5 else 90.0)
    (estimate,) = estimates_from(samples, profile_of(CIMETTA))["tower:cimetta", "dbz_h_p90_over_mean_db"]
    assert estimate.value == pytest.approx(10 * np.log10(10 / 2.8))


@pytest.mark.parametrize(("spread_db", "rhohv", "quantity"), [(1.3, 0.997, "dbz_h_cov"), (0, 0.9872, "rhohv_median")])
def test_an_unsteady_target_gives_a_warning_and_no_offset(cli, spread_db, rhohv, quantity):
    samples = paper_day(0, 80.5, rhohv=rhohv)
    for number, sample in enumerate(samples):
        sample.data["h"] += spread_db * (-1) ** number
    estimates.record(profile_of(STORE), samples)
    assert alarms(cli) == {quantity: "warning"}
    assert offset_on(cli, 1) == ("static", 0)
    assert "unsteady" in step("z_offset")["passed_over"][0]["reason"]


@pytest.mark.parametrize("good_days", [0, 3, 9])
def test_a_change_too_large_for_a_drift_waits_for_a_second_day(cli, good_days):
    estimates.record(profile_of(STORE), [row for day in range(good_days) for row in paper_day(day)])
    estimates.record(profile_of(STORE), paper_day(good_days, 73.5))
    assert offset_on(cli, good_days + 1) == ("tower" if good_days else "static", pytest.approx(0, abs=0.3))
    assert "has confirmed that" in " ".join(provenance()["warnings"])
    estimates.record(profile_of(STORE), paper_day(good_days + 1, 73.5))
    assert offset_on(cli, good_days + 2) == ("tower", pytest.approx(-8, abs=0.3))
    assert "more than a radar drifts" in " ".join(provenance()["warnings"])


@pytest.mark.parametrize(("others", "expected"), [(1, ("static", 0)), (2, ("tower", pytest.approx(-1, abs=0.3)))])
def test_a_tower_that_was_rebuilt_is_not_averaged_with_the_others(cli, others, expected):
    text = APPLIED
    estimates.record(profile_of(STORE), paper_day(0, 75.5))
    for number in range(others):
        text += f'[[towers]]\nname = "t{number}"\nazimuth_deg = {number}\nrange_km = 90\nreference_dbz = 70\n'
        estimates.record(profile_of(STORE), paper_day(0, 69, f"{number} 90 None"))
    assert offset_on(cli, 1, text) == expected
    assert "tower:cimetta" in " ".join(provenance()["warnings"])


def test_the_blend_waits_for_a_large_change_too_and_passes_on_the_warning(cli):
    text = APPLIED.replace('"tower"', '"blend"')
    estimates.record(profile_of(STORE), paper_day(0, 73.5))
    assert offset_on(cli, 1, text) == ("static", 0)
    estimates.record(profile_of(STORE), paper_day(1, 73.5))
    assert offset_on(cli, 2, text) == ("blend", pytest.approx(-8, abs=0.3))
    assert "more than a radar drifts" in " ".join(provenance()["warnings"])


def test_check_warns_of_a_tower_that_is_too_unsteady_for_an_offset_although_it_has_no_limits(cli):
    samples = paper_day(0)
    for number, sample in enumerate(samples):
        sample.data["h"] += 2.7 * (-1) ** number
    estimates.record(profile_of(STORE), samples)
    assert alarms(cli, CIMETTA.partition("dbz_h_median")[0]) == {"z_offset_db": "warning"}


def test_of_two_sweeps_at_one_elevation_the_one_with_the_references_gates_is_sampled():
    long, short = (
        simulate_volume(Radar(n_gates=240, gate_m=gate_m), None, DAY_1_S + start_s, (-0.2,), sector_deg=(345, 355))
        for gate_m, start_s in ((500, 0), (83.33, 30))
    )
    both = replace(long.volume, sweeps=[*long.volume.sweeps, *short.volume.sweeps])
    assert [row.data["gate_m"] for row in evidence_in([both], profile_of(CIMETTA))] == [83.3]


@pytest.mark.parametrize("has_velocity", [True, False])
def test_real_ground_in_an_unfiltered_z_is_no_rain_but_rain_over_it_is(data, has_velocity):
    text = '[[towers]]\nname = "t"\nazimuth_deg = 133.25\nrange_km = 10.5\n'
    path, rain_dbz = shutil.copyfile(data / "clutter/montancy_202101141015.nc", "in.nc"), []
    with netCDF4.Dataset(path, "a") as file:
        ground_dbz = np.ma.masked_where(~(np.abs(file["VRAD"][:]) <= 0.5).filled(False), file["TH"][:])
        if not has_velocity:
            file["VRAD"][:] = np.ma.masked
    for dbz in (ground_dbz, 10 * np.log10(10 ** (ground_dbz.filled(-30) / 10) + 10**3.8)):
        with netCDF4.Dataset(path, "a") as file:
            file["TH"][:] = dbz
        with open_volume([Path(path)]) as source:
            rain_dbz += [row.data["rain"] for row in evidence_in([source], profile_of(text))]
    assert rain_dbz[0] < 20 < rain_dbz[1]


def test_the_finder_judges_a_target_on_all_sweeps_that_see_it(cli):
    """One target is steady only in each volume's first sweep, and another stands on a hill above the lowest."""
    steady, hill = Target(10.5, 9.1, 70, 70, 0.3), Target(30.5, 12.1, 90, 90, 0.3)
    radar = Radar(n_gates=60, clutter_km=0)
    for hour in range(8):
        parts = (
            (0.5, (steady, replace(hill, dbz_h=60, spread_db=4))),
            (1.5, (hill,)),
            (0.5, (replace(steady, spread_db=5), replace(hill, dbz_h=60, spread_db=4))),
        )
        in_one_file(
            simulate_volume(
                replace(radar, targets=targets), None, DAY_1_S + 3600 * hour + 30 * number, (deg,), sector_deg=(0, 40)
            )
            for number, (deg, targets) in enumerate(parts)
        ).write(Path(f"{hour}.nc"))
    (tower,) = tomli.loads(cli("towers", "--profile", write_profile(), *Path().glob("*.nc")).out)["towers"]
    assert (tower["azimuth_deg"], tower["elevation_deg"], tower["reference_gate_m"]) == (30.5, 1.5, 250)
    assert tower["reference_dbz"] == pytest.approx(75, abs=0.6)


def test_a_second_odd_day_at_another_level_confirms_nothing(cli):
    estimates.record(
        profile_of(STORE), [row for day, dbz in enumerate((81.5, 81.5, 75.5, 70)) for row in paper_day(day, dbz)]
    )
    assert offset_on(cli, 4) == ("tower", pytest.approx(0, abs=0.3))
