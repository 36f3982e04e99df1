"""Blockage that is learned from rain, and what the rest of qcstage makes of it."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qcstage.estimation.estimates import record
from qcstage.estimation.ledger import open_ledger
from qcstage.io.readers.formats import open_volume
from qcstage.simulate import Obstacle, Radar, Storm, simulate_volume
from tests.helpers import apply, step
from tests.user_path.record import assert_output_holds_its_record
from validation.blockage import (
    DEGREES,
    LEVEL,
    OBSTACLES,
    evidence_of,
    learned,
    only_z,
    true_loss_db,
    volumes_of,
    weakened,
)
from validation.evidence import one_day
from validation.profiles import STORE, profile_of, write_profile
from validation.runs import corrected, read
from validation.scores import rms
from validation.times import DAY_1_S, DAY_S

CLEAR = Radar(n_gates=80, gate_m=1000, receiver_db=2, receiver_zdr_db=0.4)
BLOCKED = replace(CLEAR, obstacles=OBSTACLES, seams=(4, 0.25))
TRUE_DB = true_loss_db(OBSTACLES)
SAME_DAY = '[apply]\nperiod = "same_day"\n'


@cache
def volumes(radar):
    return list(volumes_of(radar, range(3), 4, apart_s=3600))


@cache
def evidence(radar, days_later=0):
    if not days_later:
        return evidence_of(volumes(radar))
    times_s = [each.time_s + days_later * DAY_S for each in evidence(radar)]
    return [
        replace(each, time_s=at_s, data=each.data | {"volumes": [at_s]})
        for each, at_s in zip(evidence(radar), times_s, strict=True)
    ]


@cache
def later_volume():
    return next(volumes_of(BLOCKED, [6], 1))


def test_obstacles_and_the_radomes_ripple_are_taken_out_of_a_later_volume(cli):
    record(profile_of(STORE + LEVEL), evidence(BLOCKED))
    apply(cli, STORE + LEVEL, later_volume().write(Path("in.nc")))
    loss_db = read("qc_blockage")
    assert rms((loss_db[:360, -1] - TRUE_DB)[TRUE_DB > 0]) < 0.7
    assert rms(loss_db[:360, -1][TRUE_DB == 0]) < 0.1
    assert np.flatnonzero(loss_db[153])[0] == pytest.approx(20, abs=5)
    assert loss_db[360:, -1] == pytest.approx(7 * (TRUE_DB == 7), abs=1.2)
    assert rms(read("qc_blockage_zdr")[:360, 0] - 0.25 * np.cos(4 * np.radians(DEGREES))) < 0.05
    assert_output_holds_its_record()
    assert "rests on 12 volumes" in cli("explain", "out.nc").out


def test_a_volume_without_a_position_does_not_make_a_days_map_hold_everywhere():
    rows = evidence(BLOCKED)
    record(profile_of(STORE + LEVEL), [*rows[:-1], replace(rows[-1], data=rows[-1].data | {"place": [None, None]})])
    here = later_volume().volume
    moved = replace(here, site=replace(here.site, latitude_deg=here.site.latitude_deg + 0.1))
    assert [corrected(own, STORE + LEVEL)[1]["steps"][0]["status"] for own in (here, moved)] == ["applied", "skipped"]


def test_a_sweep_that_the_rain_has_not_shown_has_an_error(cli):
    record(profile_of(STORE + LEVEL), evidence(CLEAR))
    text = STORE + LEVEL + "[z_offset]\nstatic_db = 0.0\n[attenuation]\n[output]\nquality = true\n"
    apply(cli, text, next(volumes_of(CLEAR, [6], 1, elevations_deg=(0.5, 1.0))).write(Path("in.nc")))
    seen_db, unseen_db = (np.nanmedian(sweep_db) for sweep_db in np.split(read("qc_dbz_stderr"), 2))
    assert seen_db < 0.5 < 1 < unseen_db


def test_a_radar_without_a_phase_learns_from_the_sweep_above_and_the_rays_beside():
    wide = Obstacle((220, 280), 6)
    found = learned(
        evidence_of(map(only_z, volumes_of(replace(BLOCKED, obstacles=(*OBSTACLES, wide)), range(3), 3, apart_s=3600)))
    )
    true_db = TRUE_DB + 6 * ((DEGREES > 220) & (DEGREES < 280))
    off_db = np.nan_to_num(found.learned_at(0.5).loss_db) - true_db
    assert (rms(off_db[true_db > 0]) < 1, rms(off_db[true_db == 0]) < 0.3) == (True, True)


def test_a_clear_radar_gets_nothing():
    for end in (1, 4, 8, 12):
        for sweep in learned(evidence(CLEAR)[:end]).learned.values():
            assert not (sweep.loss_db > 0).any()
            assert not sweep.zdr_bias_db.any()


def test_a_new_building_is_followed_and_told_and_so_is_a_felled_wood(cli):
    record(profile_of(STORE + LEVEL), evidence(CLEAR) + evidence(BLOCKED, 3) + evidence(CLEAR, 30))
    check = "check", "--profile", write_profile(STORE + LEVEL), "--json", "--date"
    cli(*check, "2024-05-03")
    (found,) = json.loads(cli(*check, "2024-05-06", status=1).out)["checks"]
    assert "from 150° to 156° at an elevation of 0.5°, since 2024-05-04" in found["message"]
    cli("report", "--profile", "p.toml", "--to", "2024-05-06", "report.html")
    assert "Blockage at 1.5°" in Path("report.html").read_text(encoding="utf-8")
    cli(*check, "2024-06-02")
    new, felled = (
        learned(rows).learned_at(0.5).loss_db
        for rows in (evidence(CLEAR) + evidence(BLOCKED, 3), evidence(BLOCKED) + evidence(CLEAR, 3))
    )
    assert np.nan_to_num(new) == pytest.approx(TRUE_DB, abs=1.5)
    assert not (felled > 0).any()


def test_a_finished_day_becomes_one_row_and_batch_equals_apply_in_any_order(cli):
    Path("in").mkdir()
    paths = [each.write(Path(f"in/{9 - number}.nc")) for number, each in enumerate(volumes(BLOCKED)[2:9])]
    text = STORE + LEVEL + "[light_rain]\n"
    cli("batch", "--profile", write_profile(text), "--out", "out", "--jobs", 1, "in")
    estimates = cli("estimate", "--profile", "p.toml").out
    with open_ledger(profile_of(text), writable=False) as ledger:
        assert [len(row.times_s) for row in ledger.evidence("learned", 0, DAY_1_S + 9 * DAY_S)] == [2, 4, 1]
    # Observing a merged volume again must not count it twice.
    cli("observe", "--profile", "p.toml", "--jobs", 1, paths[3])
    apply(cli, text, paths[-1])
    assert step("blockage")["evidence"]["n"] == 6
    cli("compare", "out.nc", "out/3.nc")
    Path("site.sqlite").unlink()
    for place in (1, 0, 5, 2, 4, 3, 6):
        apply(cli, text, paths[place])
    cli("compare", "out.nc", "out/3.nc")
    assert cli("estimate", "--profile", "p.toml").out == estimates
    apply(
        cli,
        text + '[[rejections]]\nsource = "learned"\nstart = 2024-05-02T03:00:00\nend = 2024-05-02T03:30:00',
        paths[-1],
    )
    assert step("blockage")["evidence"]["n"] == 2


def test_sources_leave_blocked_rays_out():
    radar = replace(CLEAR, obstacles=(Obstacle((0, 270), 8, below_deg=5),))
    given = [simulate_volume(radar, Storm(3, cells=40, overhead_dbz=-30, start_s=DAY_1_S), DAY_1_S, (1.5,))]
    text = "[environment]\nfreezing_level_m = 4000\n[zdr_offset]\nstatic_db = 0.4\n"
    text += "[self_consistency]\n[light_rain]\nmin_gates = 1\n"
    known = '[blockage]\nsources = ["terrain"]\nsectors = [{ azimuth_deg = [0, 270], loss_db = 8 }]'
    offsets_db = [one_day(given, each, "self_consistency")["z_offset_db"].value for each in (text, text + known)]
    assert offsets_db == pytest.approx([-6, 2], abs=1.5)
    given = [simulate_volume(radar, Storm(3, cells=0, cover=1, start_s=DAY_1_S), DAY_1_S, (1.5,))]
    counts = [one_day(given, each, "light_rain")["zdr_db"].n for each in (text, text + known)]
    assert counts[1] < 0.6 * counts[0]


@pytest.mark.parametrize("start_deg", [110, 300])
def test_one_volume_of_a_typhoon_shows_5_db(data, start_deg):
    with open_volume(sorted(data.glob("rain/jma_okinawa_*"))) as opened:
        inside = (opened.volume.sweeps[0].azimuth_deg - start_deg) % 360 < 20
        loss_db = corrected(weakened(opened.volume, 5 * inside[:, None]), SAME_DAY + "[blockage]")[0]["blockage"][:, -1]
    assert np.median(loss_db[inside]) == pytest.approx(5, abs=1.2)
    assert np.mean(loss_db[~inside] < 1) > 0.98


def test_both_of_boxpols_sectors_are_found_from_the_drafted_profile(cli, data):
    drafted = cli("init", data / "rain/boxpol.mvol").out.replace("[apply]\n", SAME_DAY)
    apply(cli, drafted + "[blockage]", data / "rain/boxpol.mvol")
    loss_db, azimuth_deg = read("qc_blockage"), read("azimuth")
    assert loss_db[np.abs(azimuth_deg - 141) < 2, -1] == pytest.approx(8, abs=1.5)
    assert loss_db[np.abs(azimuth_deg - 160) < 5, 20].min() > 15
    assert not loss_db[np.abs(azimuth_deg - 151) > 20].any()
    assert_output_holds_its_record()


@pytest.mark.parametrize("name", ["rain/corozal.RAW", "chenies/sweep_0.5deg.nc", "pair/wideumont.h5"])
def test_one_volume_with_a_doubtful_phase_or_none_teaches_nothing(data, name):
    with open_volume([data / name]) as opened:
        assert not corrected(opened.volume, SAME_DAY + LEVEL)[0]["blockage"].any()
