import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qcstage
from qcstage.io.parts.part import Part
from qcstage.io.readers.formats import open_volume
from qcstage.science.attenuation.radome import film_loss_db, water_loss_factor
from qcstage.simulate import Storm
from qcstage.simulate.pairs import neighbour, x_band_inside
from qcstage.sources.pairing import reference
from qcstage.volume.model import Instrument, Site
from tests.helpers import apply, step
from validation.attenuation import shifted
from validation.pairing import PAIRED, X_BAND, event, numbers, outcome, run, write_reference
from validation.profiles import STORE
from validation.radar_files import shower, write_cfradial
from validation.runs import read
from validation.times import DAY_1_S

DRY_S, WET_S = 0, 1500


@pytest.mark.parametrize(("apart_km", "mode"), [(20, "dynamic"), (40, "hourly"), (60, "event")])
def test_alpha_bias_and_radome_are_separated_dry_wet_and_dry_again(cli, apart_km, mode):
    happening = event(apart_km, seed=apart_km // 20)
    for elapsed_s, loss_db in ((0, 0), (600, 0), (1200, 1.5), (1800, 1.5), (2400, 0)):
        steps, error_db = run(happening, elapsed_s, STORE + PAIRED + f'mode = "{mode}"')
        assert {each["source"] for each in steps.values()} == {"pairing"}
        assert numbers(steps) == (
            pytest.approx(0.29, abs=0.015),
            pytest.approx(-2.4, abs=0.5),
            pytest.approx(loss_db, abs=0.5),
        )
        assert abs(error_db) < 0.3
    evidence = steps["attenuation"]["evidence"]
    assert evidence["volumes"] == {"dynamic": 1, "hourly": 3, "event": 3}[mode]
    assert (
        evidence["uncorrected_mean_difference_db"]
        > 2
        > evidence["fixed_mean_difference_db"]
        > 0.2
        > abs(evidence["fitted_mean_difference_db"])
    )
    Path("p.toml").write_text('[site]\nname = "test"\n' + STORE + PAIRED)
    day = {each["quantity"]: each["value"] for each in qcstage.estimate("p.toml")}
    assert [
        day[name] for name in ("alpha_db_per_deg", "z_offset_db", "radome_loss_db", "delta_z0_db")
    ] == pytest.approx([0.29, -2.4, 1.5, 3.9], rel=0.15)
    cli("report", "--profile", "p.toml", "report.html")
    losses = re.search(
        r"measured (\S+) dB on average, and the model gives (\S+) dB", Path("report.html").read_text("utf-8")
    )
    # Wang et al. 2020 give 0.4 dB at 5 mm/h, and the shower's 30 dBZ are 2.7 mm/h.
    assert (float(losses[1]), float(losses[2])) == (pytest.approx(1.5, abs=0.3), pytest.approx(0.35, abs=0.05))


@pytest.mark.parametrize(
    ("old", "new"),
    [('["pairing", "static"]\nstatic_db', '["static"]\nstatic_db'), ('["pairing", "model"]', '["model"]'), ("", "")],
)
def test_the_total_is_added_once_whichever_source_wins(old, new):
    steps, error_db = run(event(), WET_S, PAIRED.replace(old, new))
    _, offset_db, loss_db = numbers(steps)
    assert (loss_db - offset_db, error_db) == pytest.approx((3.9, 0), abs=0.3)
    if not old:
        assert "no dry value yet" in steps["wet_radome"]["evidence"]["radome_from"]


def test_the_fixed_ratio_is_scored_after_the_bias_is_taken_out():
    """Wang et al. 2020, section 2.2 e. Here it is the true ratio, so it must do as well as the fit."""
    steps, _ = run(event(radar=replace(X_BAND, alpha_db_per_deg=0.247)), DRY_S)
    scores_db = [steps["z_offset"]["evidence"][f"{name}_mean_difference_db"] for name in ("fixed", "fitted")]
    assert scores_db == pytest.approx([0, 0], abs=0.2)


@pytest.mark.parametrize(("seed", "peak_dbz", "drop_size", "cells"), [(6, 50, 0, 6), (9, 40, 1, 30), (11, 50, 2, 8)])
def test_the_error_of_alpha_covers_the_backscatter_phase(seed, peak_dbz, drop_size, cells):
    happening = event(seed=seed, radar=replace(X_BAND, alpha_db_per_deg=0.22))
    storm = replace(happening.storm, peak_dbz=peak_dbz, drop_size=drop_size, cells=cells)
    attenuation = run(replace(happening, storm=storm), DRY_S)[0]["attenuation"]
    off, stderr = 0.22 - attenuation["values"]["alpha_db_per_deg"], attenuation["evidence"]["stderr"]
    assert 0.003 < off < 2 * stderr < 0.04


def test_blocked_beams_and_lost_weak_echoes_do_not_bias_the_fit():
    ours, theirs = event(radar=replace(X_BAND, noise_dbm=-95)).volumes(DRY_S)
    ours.moments[0]["DBZH"][20:35] -= 6
    theirs.moments[0]["DBZH"][200:215] -= 6
    write_reference(theirs)
    alpha, offset_db, _ = numbers(outcome(ours, PAIRED)[0])
    assert (alpha, offset_db) == (pytest.approx(0.29, abs=0.015), pytest.approx(-2.4, abs=0.4))


def test_the_references_own_offset_is_taken_out():
    ours, theirs = event().volumes(DRY_S)
    write_reference(theirs)
    expected_db = numbers(outcome(ours, PAIRED)[0])[1]
    write_reference(shifted(theirs, "DBZH", 1.0))
    assert numbers(outcome(ours, PAIRED)[0])[1] == pytest.approx(expected_db - 1, abs=0.1)
    assert numbers(outcome(ours, PAIRED + "reference_offset_db = 1")[0])[1] == pytest.approx(expected_db, abs=0.1)


def test_an_x_band_radar_inside_nexrads_real_rain(data):
    (path,) = data.glob("rain/KLBB*")
    with open_volume([path]) as reference:
        ours = x_band_inside(reference.volume, X_BAND, east_km=-80, north_km=25)
    steps, error_db = outcome(ours, PAIRED.replace("ref/%Y%m%d_%H%M*.nc", str(path)))
    alpha, offset_db, loss_db = numbers(steps)
    assert (steps["attenuation"]["source"], alpha) == ("pairing", pytest.approx(0.29, abs=0.015))
    assert max(abs(loss_db - offset_db - 2.4), abs(error_db)) < min(0.7, 2 * steps["z_offset"]["evidence"]["stderr"])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"reference": neighbour(X_BAND, 400)}, "no overlap: the reference is 400 km away"),
        ({"storm": Storm(cells=0, cover=-2, start_s=DAY_1_S)}, "no rain"),
        ({"reference": replace(neighbour(X_BAND, 30), north_km=25)}, "check the reference's position"),
    ],
)
def test_a_pair_that_shows_nothing_gives_a_reason_and_no_correction(changes, reason):
    steps, _ = run(event(**changes), DRY_S)
    assert [each["source"] for each in steps.values()] == ["static", "model", "static"]
    assert all(reason in each["passed_over"][0]["reason"] for each in steps.values())


def test_too_little_phase_gives_the_offset_alone():
    steps, _ = run(event(storm=Storm(cells=0, sheet_dbz=20, start_s=DAY_1_S)), DRY_S)
    assert "too little phase" in steps["attenuation"]["passed_over"][0]["reason"]
    assert numbers(steps) == (0.26, pytest.approx(-2.4, abs=0.3), 0)


def test_a_missing_late_or_broken_reference_holds_up_nothing():
    ours, theirs = event().volumes(DRY_S)

    def reason():
        return outcome(ours, PAIRED)[0]["z_offset"]["passed_over"][0]["reason"]

    assert "no reference volume matches" in reason()
    write_reference(event().volumes(300)[1])
    assert "the nearest is 320 s away" in reason()
    path = write_reference(theirs)
    os.truncate(path, path.stat().st_size // 2)
    assert "can't be read" in reason()


@pytest.mark.parametrize(
    "name", ["s_{local:%Y%m%d%H%M%S}.nc", "s_{utc:%Y%m%d_%H%M}.nc", "volume_{number}.nc", "{scrambled:x}.nc"]
)
def test_few_of_many_references_are_opened(monkeypatch, name):
    times_s, opened = {}, []
    for number in range(3000):
        utc = np.datetime64(int(DAY_1_S) + 360 * number, "s").item()
        path = Path(
            name.format(
                number=number, utc=utc, local=utc + np.timedelta64(8, "h").item(), scrambled=number * 7919 % 3001
            )
        ).absolute()
        path.touch()
        times_s[str(path)] = DAY_1_S + 360 * number
        os.utime(path, (times_s[str(path)],) * 2)

    def part_at(path, _):
        opened.append(path)
        return Part(
            Path(path),
            Site("", 48, 11, 0),
            Instrument(),
            True,
            times_s[path],
            times_s[path] + 60,
            (0.5,),
            frozenset("Z"),
        )

    monkeypatch.setattr(reference, "_part_at", part_at)
    (found,) = reference.find_reference(Path.cwd(), "*.nc", DAY_1_S + 360 * 1234 + 50, 120)
    assert times_s[str(found)] == DAY_1_S + 360 * 1234
    assert len(opened) < 45


def test_the_radome_model_as_printed():
    assert water_loss_factor(3.19, 20) == pytest.approx(31.7, abs=0.2)
    assert [film_loss_db(rate, diameter_m=4.5, wavelength_cm=3.19, celsius=20) for rate in (20, 5)] == pytest.approx(
        [2.1, 1.3], abs=0.05
    )


@pytest.mark.parametrize(
    ("near_dbz", "gauge", "loss_db"), [(43.8, "", 0.75), (np.nan, "", 0), (np.nan, 'gauge = "g.csv"', 0.47)]
)
def test_the_radome_step_from_z_or_a_gauge(cli, near_dbz, gauge, loss_db):
    Path("g.csv").write_text("time;rain mm/h\n01.05.2024 23:00;5,0\n")
    dbz = shower()["DBZH"]
    # With the same Z on every ray, it would be a leak from the transmitter.
    dbz[:, :8] = near_dbz + np.arange(len(dbz))[:, None] % 3 - 1
    text = f"[radar]\nwavelength_cm = 3.19\nradome_diameter_m = 4.5\n[wet_radome]\nscale = 0.35\n{gauge}"
    apply(cli, text, write_cfradial(fields={"DBZH": dbz}, frequency=None))
    assert step("wet_radome")["values"]["loss_db"] == pytest.approx(loss_db, abs=0.01)
    np.testing.assert_allclose(read("DBZH"), dbz + loss_db, atol=0.02)
