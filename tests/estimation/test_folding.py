"""Finished days are folded by whichever command comes next, and nothing changes by that."""

import json
import os
import random
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcstage
from qcstage.common import waits
from qcstage.estimation import folding, store
from qcstage.estimation.estimates import list_estimates, open_history, record, record_volume
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger, open_ledger
from qcstage.pipeline import stages
from qcstage.simulate import Obstacle, Radar, Storm, simulate_volume
from qcstage.simulate.hardware import Target
from qcstage.sources import clutter
from qcstage.sources.evidence import Evidence
from qcstage.steps.blockage.maps import SiteMaps
from tests.helpers import apply, step
from validation.blockage import LEVEL
from validation.evidence import birdbath_evidence
from validation.paths import ROOT
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import write_birdbath
from validation.times import DAY_1, DAY_1_S, DAY_S

RADAR = Radar(n_gates=60, gate_m=1000, clutter_km=10, targets=(Target(21, 9),))
SOURCES = (
    STORE
    + LEVEL
    + "[light_rain]\nmin_gates = 1\n[clutter]\nmin_gates = 5\n[self_consistency]\n[zdr_offset]\nstatic_db = 0.0\n"
    + '[[towers]]\nname = "t"\nazimuth_deg = 21\nrange_km = 9\nmin_samples = 1\nrain_dbz = 60\n'
)
BIRDBATH = STORE + '[zdr_offset]\nsources = ["birdbath"]\n[birdbath]\nmin_scans = 1\n'


def simulated(day, hour):
    """A hill takes 3 dB, but 9 dB in the last two of a day's twelve volumes."""
    radar = replace(RADAR, obstacles=(Obstacle((200, 215), 9 if hour > 9 else 3),))
    time_s = DAY_1_S + day * DAY_S + 3600 * hour
    storm = Storm(12 * day + hour, cells=12, cover=1, extent_km=50, overhead_dbz=-30, start_s=time_s)
    return simulate_volume(radar, storm, time_s, (0.5, 1.5))


@cache
def records(text=SOURCES, days=3):
    """Of each volume, in the order of time."""
    hours = [(day, hour) for day in range(days) for hour in range(12)] + [(days, 0)]
    return [stages.observe_only(simulated(*when).volume, profile_of(text)).records for when in hours]


def as_they_come(volumes, text=SOURCES):
    for rows in volumes:
        record_volume(profile_of(text), rows, rows[-1].time_s)


def results(history):
    listed = [
        (estimate.record(), history.at_end_of(estimate.day).by_volume(estimate).tolist())
        for estimate in list_estimates(history)
    ]
    return listed, history.source("learned").map_up_to(history.at_end_of(DAY_1 + 3), DAY_1 + 3, None, is_today=True)


def never_stored(text=SOURCES, volumes=None):
    return results(history_of(profile_of(text), Ledger(None, [row for rows in volumes or records() for row in rows])))


def sql(query):
    with closing(sqlite3.connect("site.sqlite")) as database, database:
        return database.execute(query).fetchall()


def from_the_folds(text=SOURCES):
    """Without the cache, which could hide what a fold has lost."""
    sql("DELETE FROM summaries")
    with open_history(profile_of(text)) as history:
        return results(history)


def loose_days():
    return [day - DAY_1 for (day,) in sql("SELECT DISTINCT time_s / 86400 FROM evidence ORDER BY 1")]


@settings(max_examples=3)
@given(st.integers())
def test_any_order_and_any_repeats_give_what_the_single_volumes_give(seed):
    Path("site.sqlite").unlink(missing_ok=True)
    volumes = records() + random.Random(seed).sample(records(), 6)
    as_they_come(random.Random(seed).sample(volumes, len(volumes)))
    assert from_the_folds() == never_stored()
    assert loose_days() == [3]


def test_volumes_that_trickle_into_a_folded_day_count_in_full():
    *earlier, today = records()
    as_they_come(rows for hour in range(12) for rows in (*earlier[hour::12], today))
    learned = from_the_folds()[1]
    loss_db = SiteMaps.unpacked(learned).learned_at(0.5).loss_db[201:214]
    assert (learned["n"], np.median(loss_db)) == (37, pytest.approx((10 * 3 + 2 * 9) / 12, abs=0.5))


@pytest.mark.parametrize(
    "more",
    [
        "[[resets]]\ntime = 2024-05-02T05:30:00Z",
        "[[rejections]]\nstart = 2024-05-02T02:30:00Z\nend = 2024-05-02T06:30:00Z",
        "[apply]\nday_starts_utc = 05:30:00",
    ],
)
def test_a_reset_a_rejection_or_another_start_of_the_day_cuts_no_sum(more):
    volumes = records(SOURCES + more) if "day_starts" in more else records()
    as_they_come(volumes, SOURCES + more)
    assert from_the_folds(SOURCES + more) == never_stored(SOURCES + more, volumes)
    # Taking it back loses nothing. The sums of blockage can't be moved to other days.
    listed, learned = from_the_folds()
    assert [row for row in listed if row[0]["source"] != "learned"] == [
        row for row in never_stored()[0] if row[0]["source"] != "learned"
    ]
    assert learned["n"] == 0 if "day_starts" in more else learned == never_stored()[1]


def test_a_later_rejection_takes_a_whole_sum_and_observing_again_restores_the_rest():
    text = SOURCES + '[[rejections]]\nsource = "learned"\nstart = 2024-05-02T02:30:00Z\nend = 2024-05-02T04:30:00Z'
    as_they_come(records())
    assert from_the_folds(text)[1]["n"] == 37 - 12
    as_they_come(records()[12:24], text)
    assert from_the_folds(text) == never_stored(text)
    assert from_the_folds() == never_stored()


def test_a_sum_that_is_made_beside_a_rejected_one_loses_no_volume_when_that_comes_back():
    text = SOURCES + "[[rejections]]\nstart = 2024-05-01T00:00:00Z\nend = 2024-05-01T02:30:00Z"
    as_they_come([*records()[:4], *records()[12:]])
    as_they_come([records()[-1], *records()[3:12], records()[-1]], text)
    assert from_the_folds() == never_stored()


def test_a_folded_day_that_is_observed_again_as_a_whole_takes_the_new_signs():
    """The wrong files show the hill of the day's last volume all day."""
    (last,) = (row for row in records()[11] if row.source == "learned")
    wrong = [
        [
            replace(row, data=row.data | {"sweeps": last.data["sweeps"]}) if row.source == "learned" else row
            for row in rows
        ]
        for rows in records()[:12]
    ]
    as_they_come(wrong + records()[12:])
    assert from_the_folds() != never_stored()
    as_they_come([*records()[:12], records()[-1]])
    assert (from_the_folds(), loose_days()) == (never_stored(), [3])


def test_folded_days_are_set_aside_and_come_back_with_their_setting():
    text = SOURCES.replace("4000", "3000")
    as_they_come(records())
    listed, learned = from_the_folds(text)
    assert learned["n"] == 0
    assert {row["source"] for row, _ in listed if "freezing_level_m" in (row["reason"] or "")} == {
        "learned",
        "light_rain",
        "self_consistency",
    }
    as_they_come(records(text), text)
    assert from_the_folds(text) == never_stored(text, records(text))
    assert from_the_folds() == never_stored()


def test_a_sum_remembers_each_freezing_level_that_came_from_a_series():
    text, series = SOURCES.replace("4000", '"zero.csv"'), Path("zero.csv")
    series.write_text("".join(f"2024-05-0{day} {hour:02}:00,4000\n" for day in (1, 2) for hour in range(24)))
    as_they_come(records(text, 1), text)
    assert from_the_folds(text)[1]["n"] == 13
    series.write_text(series.read_text().replace("01 07:00,4000", "01 07:00,2000"))
    with open_history(profile_of(text)) as history:
        assert results(history)[1]["n"] == 1


def some_days(days=(0, 1, 2, 40)):
    generator = np.random.default_rng(0)
    record(profile_of(BIRDBATH), [row for day in days for row in birdbath_evidence(DAY_1 + day, 0.3, generator)])
    with closing(sqlite3.connect("site.sqlite")) as database, database:
        legacy = qcstage.load_profile(write_profile(BIRDBATH)).table("birdbath").measuring_settings()
        database.execute("UPDATE evidence SET settings = ?", [legacy])


@pytest.mark.parametrize(
    "command", ["apply in.nc out.nc", "observe in.nc", "batch --out out in.nc", "check", "estimate", "report out.html"]
)
def test_whichever_command_comes_next_folds_all_finished_days(cli, command):
    some_days()
    write_birdbath("in.nc", "2024-06-10T23:00:00Z", 0.3)
    cli(*command.split(), "--profile", "p.toml")
    assert loose_days() == [40]
    assert [(each["n"], each["usable"]) for each in qcstage.estimate("p.toml")][:3] == [(8, True)] * 3


def test_a_batch_of_many_days_folds_as_it_goes(cli, monkeypatch):
    Path("in").mkdir()
    for day in range(1, 7):
        write_birdbath(f"in/{day}.nc", f"2024-05-0{day}", 0.3)
    seen, put = [], store.Store.put_folds
    monkeypatch.setattr(
        store.Store, "put_folds", lambda *given, wait: (seen.append(loose_days()), put(*given, wait=wait))
    )
    cli("batch", "--profile", write_profile(BIRDBATH), "--out", "out", "--jobs", 1, "in")
    assert seen == [[day, day + 1] for day in range(5)]


def test_apply_leaves_a_long_backlog_to_later_runs_and_a_patient_command_tells_of_it(cli, monkeypatch):
    some_days()
    monkeypatch.setattr(folding, "_HURRIED_S", -1)
    monkeypatch.setattr(waits, "_LONG_S", -1)
    apply(cli, BIRDBATH, write_birdbath("in.nc", "2024-05-04", 0.3))
    assert (step("zdr_offset")["source"], loose_days()) == ("birdbath", [0, 1, 2, 3, 40])
    assert cli("estimate", "--profile", "p.toml").err.count("note: ") == 1
    assert loose_days() == [40]


def test_a_wait_for_a_locked_store_is_told_while_it_lasts(cli, monkeypatch):
    some_days()
    monkeypatch.setattr(store, "_WAIT_S", 0.3)
    monkeypatch.setattr(waits, "_LONG_S", 0.05)
    with closing(sqlite3.connect("site.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert "waiting for another program" in cli("check", "--profile", "p.toml", status=3).err.splitlines()[0]


def test_a_row_that_arrives_while_its_day_is_folded_is_not_lost():
    some_days()
    profile, span_s = profile_of(BIRDBATH), (DAY_1_S, DAY_1_S + DAY_S)
    with open_ledger(profile, writable=True) as ledger:
        fold = ledger.store.folded("birdbath", span_s, None)
        record(profile, [Evidence(DAY_1_S + 7, "", {}, "birdbath")])
        ledger.store.put_folds([fold], wait=True)
        assert len(ledger.evidence("birdbath", *span_s)) == 9


def test_a_fold_that_fails_half_way_changes_nothing_and_is_told(cli):
    some_days()
    sql("CREATE TRIGGER full BEFORE INSERT ON folds BEGIN SELECT RAISE(ABORT, 'the disk is full'); END")
    done = cli("estimate", "--profile", "p.toml", "--json")
    assert "finished days are not folded" in done.err
    assert ([each["n"] for each in json.loads(done.out)], loose_days()) == ([8] * 4, [0, 1, 2, 40])


@pytest.mark.parametrize(("data", "loose"), [("{}", [40]), ("[]", [40]), ("{", [1, 40])])
def test_a_damaged_row_holds_up_no_other_day_and_no_volume(cli, data, loose):
    some_days()
    sql(f"UPDATE evidence SET data = '{data}' WHERE id = 10")
    told = apply(cli, BIRDBATH, write_birdbath("in.nc", "2024-06-10T23:00:00Z", 0.3)).err
    assert (loose_days(), "birdbath of 2024-05-02 are not folded" in told) == (loose, len(loose) > 1)


def test_a_day_of_many_clutter_gates_is_packed_in_portions_without_loss(monkeypatch):
    scans = [row.data for rows in records() for row in rows if row.source == "clutter"]
    monkeypatch.setattr(clutter, "_PACKED_AT_ONCE", 500)
    packed = json.loads(json.dumps(clutter.Clutter.packed_day(scans)))
    assert (len(packed) > 2, clutter.Clutter.unpacked_day(packed)) == (True, scans)


def test_a_damaged_fold_is_named_and_holds_up_no_volume(cli):
    some_days()
    qcstage.estimate("p.toml")
    sql("UPDATE folds SET rows = substr(rows, 1, 40)")
    sql("DELETE FROM summaries")
    assert "site.sqlite: the store can't be used" in cli("estimate", "--profile", "p.toml", status=3).err
    assert "site.sqlite" in apply(cli, BIRDBATH, write_birdbath("in.nc", "2024-05-04", 0.3)).err


def test_the_space_of_a_long_backlog_is_given_back(monkeypatch):
    some_days(range(60))
    monkeypatch.setattr(store, "_SPARE_BYTES", 0)
    sql("UPDATE evidence SET data = json_set(data, '$.filler', printf('%.9000c', 'x'))")
    before = Path("site.sqlite").stat().st_size
    qcstage.estimate("p.toml")
    assert Path("site.sqlite").stat().st_size < before / 5


@pytest.mark.parametrize("release", ["v1", "v1_sources", "v2", "v2_maps"])
def test_stores_of_earlier_releases_give_the_same_estimates_before_and_after(release, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures" / release, ".", dirs_exist_ok=True)
    as_made = Path("site.sqlite").read_bytes()
    with monkeypatch.context() as read_only:
        read_only.setattr(os, "access", lambda *_: False)
        before = qcstage.estimate("site.toml")
    assert Path("site.sqlite").read_bytes() == as_made
    # A later volume finishes the last day too.
    record_volume(qcstage.load_profile("site.toml"), [Evidence(1.76e9, "", {}, "applied")], 1.76e9)
    assert sql("SELECT count(*) FROM evidence") == [(1,)]
    sql("DELETE FROM summaries")
    assert qcstage.estimate("site.toml", end=before[-1]["date"]) == before
