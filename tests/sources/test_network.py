"""A network calibrated against itself, and pairing for radars without a phase."""

import json
import shutil
import sqlite3
import tracemalloc
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import qcstage
from qcstage.estimation.estimates import record
from qcstage.estimation.store import Store
from qcstage.io.text.dates import format_time
from qcstage.pipeline.network import comparison
from qcstage.pipeline.network.radars import Radars
from qcstage.pipeline.network.run import solve_days
from qcstage.science.network import solve_network
from qcstage.science.pairing.difference import pooled
from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.simulate.pairs import moved
from qcstage.sources.evidence import Evidence
from tests.helpers import apply, step
from validation.network import CATALONIA_DB, profiles_of, triangles, write_profiles
from validation.runs import corrected, read
from validation.times import DAY_1, DAY_1_S, DAY_S

NO_SETTINGS = json.dumps({"about": {}, "values": {}})
VISIT = '[network]\nanchor = "external:visit"\n[[external]]\nname = "visit"\n'
VISIT += 'quantity = "z_offset_db"\nfile = "visit.csv"\nuncertainty_db = 0.2'


def test_the_four_catalan_radars_from_their_drafted_profiles(cli, data):
    for name in CATALONIA_DB:
        drafted = cli("init", *sorted(data.glob(f"network/{name}/*"))[:3]).out.replace(
            '["static"]', '["network", "static"]'
        )
        Path(f"{name}.toml").write_text(
            drafted.replace("[apply]", '[input]\njoin_parts = true\n[apply]\nperiod = "same_day"')
        )
    Path("junk.RAW").write_bytes(b"no volume")
    strangers = "junk.RAW", data / "sun/hemse.h5"
    done = cli("network", *profiles_of(CATALONIA_DB), "--json", "--jobs", 1, data / "network", *strangers, status=1)
    assert ("junk.RAW" in done.err, "belongs to no profile" in done.err) == (True, True)
    found = json.loads(done.out)
    offsets_db = np.array([each["value"] for each in found["sites"]])
    assert offsets_db - offsets_db.mean() == pytest.approx(list(CATALONIA_DB.values()), abs=0.8)
    assert (np.median(offsets_db), max(each["stderr"] for each in found["sites"]) < 1.2) == (
        pytest.approx(0, abs=1e-3),
        True,
    )
    assert [abs(db) < min(2, 2.5 * error) for db, error in triangles(found["pairs"])] == [True] * 4

    cli("apply", "--profile", "LMI.toml", *sorted(data.glob("network/LMI/*"))[-3:], "out.nc")
    assert np.nanmean(read("reflectivity") - read("reflectivity_raw")) == pytest.approx(-offsets_db[1], abs=0.01)
    assert "relative" in step("z_offset")["evidence"]["note"]
    health = json.loads(cli("check", *profiles_of(CATALONIA_DB), "--date", "2025-09-21", "--json", status=2).out)[
        "sites"
    ]
    limits = [
        each["status"]
        for site in health
        for each in site["checks"]
        if (each["source"], each["test"]) == ("network", "limit")
    ]
    assert limits == ["ok", "critical", "ok", "ok"]
    cli("report", *profiles_of(CATALONIA_DB), "all.html")
    assert "ZDR" not in cli("check", "--profile", "LMI.toml", "--date", "2025-09-21", status=2).out
    assert Path("all.html").read_text(encoding="utf-8").count("marker-end") == 6


@pytest.mark.parametrize(("one", "other"), [("LMI", "PDA"), ("CDV", "LMI")])
def test_pairing_alone_reads_a_neighbour_in_parts_and_is_honest(cli, data, one, other):
    text = f'[z_offset]\nsources = ["pairing"]\n[pairing]\nreference = "{data}/network/{other}/*"'
    apply(cli, text, *sorted(data.glob(f"network/{one}/*"))[3:6])
    found = step("z_offset")
    assert (
        abs(found["values"]["offset_db"] - CATALONIA_DB[one] + CATALONIA_DB[other])
        < 2 * found["evidence"]["stderr"]
        < 2.2
    )


def small_radars(offsets_db):
    base = Radar(latitude_deg=5, n_gates=70, gate_m=1000, clutter_km=0)
    places_km = ((0, 0), (50, 0), (25, 45))
    return [moved(replace(base, receiver_db=each), *place) for each, place in zip(offsets_db, places_km, strict=False)]


def only_z(radar, storm, later_s=0):
    made = simulate_volume(radar, storm, DAY_1_S + later_s, (1.5, 2.5, 4.0), seed=round(radar.east_km))
    for each in made.moments:
        each["DBZH"][:, :5] = np.nan
    return replace(made, moments=[{"DBZH": each["DBZH"]} for each in made.moments])


def test_the_loss_in_rain_is_not_taken_for_an_offset():
    ours, theirs = (
        only_z(each, Storm(3, cells=7, cover=1, peak_dbz=56, extent_km=50, start_s=DAY_1_S))
        for each in small_radars((0, 0))
    )
    theirs.write(Path("theirs.nc"))
    (found,) = corrected(ours.volume, '[z_offset]\nsources = ["pairing"]\n[pairing]\nreference = "theirs.nc"')[1][
        "steps"
    ]
    assert found["values"] == pytest.approx({"offset_db": 0}, abs=0.4)


def test_an_anchor_carries_its_level_and_a_second_run_reads_only_new_volumes(cli, monkeypatch):
    radars, storm = small_radars((1, -2, 3)), Storm(1, cells=4, cover=1, start_s=DAY_1_S)
    Path("visit.csv").write_text(f"time,z_offset_db\n{format_time(DAY_1_S)},1.0\n")
    profiles, read_one = write_profiles(radars, VISIT), comparison.open_volume

    def noted(paths):
        with Path("opened").open("a") as file:
            print(paths[0].name, file=file)
        return read_one(paths)

    monkeypatch.setattr(comparison, "open_volume", noted)
    Path("in").mkdir()
    for later_s in (0, 600):
        for number, radar in enumerate(radars):
            only_z(radar, storm, later_s).write(Path(f"in/{later_s}_{number}.nc"))
        found = json.loads(cli("network", *profiles, "--json", "--jobs", 2, "in").out)
    assert sorted(Path("opened").read_text().split()) == sorted(each.name for each in Path("in").iterdir())
    assert [each["value"] for each in found["sites"]] == pytest.approx([1, -2, 3], abs=0.3)
    (listed,) = (each for each in qcstage.estimate("r2.toml") if each["source"] == "network")
    assert (listed["value"], listed["note"]) == (
        found["sites"][2]["value"],
        "anchored by external:visit at r0 on 2024-05-01",
    )


def test_profiles_that_cannot_be_told_apart_are_refused(cli):
    profiles = write_profiles(small_radars((0, 0)))
    shutil.copy("r0.toml", "r1.toml")
    assert "have one site.name" in cli("network", *profiles, ".", status=2).err


def stored_days(offsets_db, pairs_of_day, anchor=""):
    """For each day, its true offsets and its pairs. The cells are made up, with noise."""
    random, count = np.random.default_rng(0), len(offsets_db[0])
    write_profiles([moved(Radar(), 50 * number, 0) for number in range(count)], anchor)
    radars = Radars(print)
    for number in range(count):
        radars.add(partial(qcstage.load_profile, f"r{number}.toml"))
    profiles = radars.profiles
    rows = [[] for _ in profiles]
    for day, (true_db, pairs) in enumerate(zip(offsets_db, pairs_of_day, strict=True)):
        for hour in range(4):
            cells = [{} for _ in profiles]
            for one, other, n in pairs:
                found_db = true_db[one] - true_db[other] + random.normal(0, 0.3, 4)
                for own, name, sign in ((one, other, 1), (other, one, -1)):
                    cells[own][f"r{name}"] = [[at, 1, 0, n, sign * each] for at, each in enumerate(found_db.tolist())]
            for own, each in zip(rows, cells, strict=True):
                own.append(Evidence(DAY_1_S + day * DAY_S + 3600 * hour, "", {"cells": each}, "network", NO_SETTINGS))
    for profile, own in zip(profiles, rows, strict=True):
        record(profile, own)
    return solve_days(radars, range(DAY_1, DAY_1 + len(offsets_db)))["sites"][-count:]


def all_pairs(numbers, n=300):
    return [(*each, n) for each in combinations(numbers, 2)]


@pytest.mark.parametrize("anchor", ["", VISIT])
def test_check_names_the_radar_that_moved_even_if_it_is_the_median_or_the_anchor(cli, anchor):
    Path("visit.csv").write_text(f"time,z_offset_db\n{format_time(DAY_1_S)},0.5\n")
    sites = stored_days([[0.5, -3, 4]] * 3 + [[3, -3, 4]], [all_pairs(range(3))] * 4, anchor)
    assert [each["value"] for each in sites] == pytest.approx([3, -3, 4] if anchor else [0, -6, 1], abs=0.3)
    health = json.loads(cli("check", *profiles_of(("r0", "r1", "r2")), "--json", status=None).out)["sites"]
    assert [any(each["test"] == "jump" and each["status"] != "ok" for each in site["checks"]) for site in health] == [
        True,
        False,
        False,
    ]


def test_groups_are_solved_apart_and_a_day_of_few_pairs_leans_on_the_day_before():
    true_db = [1, -1, 5, 8, 0]
    sites = stored_days([true_db] * 2, [[(0, 1, 300), (2, 3, 300)], [(0, 1, 10), (2, 3, 300)]])
    assert [each["value"] for each in sites] == pytest.approx([1, -1, -1.5, 1.5, None], abs=0.2)
    assert "r0, r1 were solved apart" in sites[0]["note"]
    assert "too little precipitation" in sites[4]["reason"]


def test_one_bad_pair_moves_no_radar_and_a_misfit_enters_the_errors():
    pairs, true_db = np.array(list(combinations(range(5), 2))), np.array([0, 1, -2, 3, -0.5])
    difference_db, stderr_db = np.subtract(*true_db[pairs.T]), np.full(10, 0.5)
    assert solve_network(5, pairs, difference_db + 8 * (np.arange(10) == 3), stderr_db).offset_db == pytest.approx(
        true_db, abs=0.1
    )
    closed, loose = (
        solve_network(5, pairs, difference_db + np.random.default_rng(0).normal(0, each, 10), stderr_db)
        for each in (0, 2)
    )
    # In a full network of n radars, the variance about the mean is σ² (n − 1) / n².
    assert closed.stderr_db() == pytest.approx(0.5 * 2 / 5)
    assert loose.stderr_db().mean() > 1.4 * closed.stderr_db().mean()


def three_radars(cli, days=(0,), anchor=""):
    """Returns the function that runs `network`, and gives its messages and each radar's record."""
    radars = small_radars((1, -2, 3))
    Path("in").mkdir(exist_ok=True)
    for day, (number, radar) in product(days, enumerate(radars)):
        storm = Storm(1, cells=4, cover=1, start_s=DAY_1_S + day * DAY_S)
        only_z(radar, storm, day * DAY_S).write(Path(f"in/{day}_{number}.nc"))
    profiles = write_profiles(radars, anchor)

    def run(*paths, status=0):
        done = cli("network", *profiles, "--json", "--jobs", 1, *paths, status=status)
        return done.err, {each["site"]: each for each in json.loads(done.out)["sites"]}

    return run


def damage_rows(path, data="replace(data, 'cells', 'cxlls')"):
    with closing(sqlite3.connect(path)) as store, store:
        store.execute(f"UPDATE evidence SET data = {data}")
        store.execute("DELETE FROM summaries")


FAULTS = {
    "junk": (lambda: Path("r0.sqlite").write_bytes(b"x" * 4096), 1),
    "a damaged row": (lambda: damage_rows("r0.sqlite"), 1),
    "a row of another shape": (lambda: damage_rows("r0.sqlite", "json_replace(data, '$.cells', 5)"), 1),
    "another site's store": (lambda: shutil.copy("r1.sqlite", "r0.sqlite"), 2),
    "a broken profile": (lambda: Path("r0.toml").write_text("[site"), 2),
}


@pytest.mark.parametrize("anchor", ["", VISIT], ids=["relative", "anchored"])
@pytest.mark.parametrize("fault", FAULTS)
def test_one_radars_trouble_stops_no_other_and_does_not_move_their_level(cli, fault, anchor):
    Path("visit.csv").write_text(f"time,z_offset_db\n{format_time(DAY_1_S)},5.0\n")
    run, (spoil, status) = three_radars(cli, (0, 1), anchor), FAULTS[fault]
    run(*Path("in").glob("0_*"))
    spoil()
    told, sites = run(*Path("in").glob("1_*"), status=status)
    assert (told.count("that radar is left out"), "r0." in told) == (1, True)
    assert not sites.pop("r0", {}).get("usable")
    assert [each["value"] for each in sites.values()] == pytest.approx([2, 7] if anchor else [-3, 2], abs=0.3)
    assert (sites["r1"]["relative"], "level is that of 2024-05-01" in sites["r1"]["note"]) == (not anchor, True)
    told = cli("report", *profiles_of(("r0", "r1", "r2")), "all.html").err
    assert ("r0." in told, len(list(Path().glob("all-*.html")))) == (True, 2)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_radar_that_loses_all_its_neighbours_keeps_the_offsets_that_it_had(cli, fault):
    run, (spoil, status) = three_radars(cli, (0, 1)), FAULTS[fault]
    before = run(*Path("in").glob("0_*"))[1]["r1"]
    spoil()
    Path("r2.sqlite").write_text("damaged")
    told, sites = run("in", status=status)
    assert told.count("belongs to no profile") == (fault == "a broken profile")
    assert sites["r1"]["reason"].startswith("a radar was left out")
    assert qcstage.estimate("r1.toml")[0]["value"] == before["value"] is not None


def test_a_page_that_cannot_be_written_stops_no_other(cli):
    three_radars(cli)("in")
    Path("all-r1.html").mkdir()
    assert "all-r1.html" in cli("report", *profiles_of(("r0", "r1", "r2")), "all.html").err
    assert Path("all.html").read_text(encoding="utf-8").count("<a href") == 2


def latest_offset(name):
    return [each for each in qcstage.estimate(f"{name}.toml") if each["source"] == "network"][-1]


def test_a_new_sector_sets_the_comparisons_aside_and_the_next_run_makes_them_again(cli):
    run = three_radars(cli)
    before = run("in")[1]
    Path("r1.toml").write_text(
        Path("r1.toml").read_text() + "[blockage]\nsectors = [{ azimuth_deg = [250, 300], loss_db = 4 }]"
    )
    assert "(blockage.sectors); run qcstage network" in latest_offset("r1")["reason"]
    again = run("in")[1]
    for path in Path().glob("*.sqlite"):
        path.unlink()
    assert before != again == run("in")[1]


def offsets_of_all():
    return [qcstage.estimate(f"r{number}.toml") for number in range(3)]


DETOURS = {
    "a sector": "[blockage]\nsectors = [{ azimuth_deg = [250, 300], loss_db = 4 }]",
    "a reset": "[[resets]]\ntime = 2024-05-01T00:00:01Z",
    "a rejection": "[[rejections]]\nstart = 2024-05-01T00:00:00Z\nend = 2024-05-02T00:00:00Z",
}


@pytest.mark.parametrize("again", ["0_*", "1_*"])
@pytest.mark.parametrize("detour", DETOURS)
def test_a_change_that_is_taken_back_leaves_no_trace_in_any_radars_offsets(cli, detour, again):
    def offsets():
        return [row for rows in offsets_of_all() for row in rows if row["source"] == "network" or again == "0_*"]

    run, text = three_radars(cli, (0, 1)), Path("r1.toml").read_text()
    run("in")
    before = offsets()
    Path("r1.toml").write_text(text + DETOURS[detour])
    run(*Path("in").glob("0_*"))
    assert offsets() != before
    Path("r1.toml").write_text(text)
    run(*Path("in").glob(again))
    assert offsets() == before


def test_days_give_the_same_offsets_in_any_order_and_after_another_start_of_the_day(cli):
    run = three_radars(cli, (0, 1, 2))
    for day in (1, 2, 0):
        run(*Path("in").glob(f"{day}_*"))
    late = offsets_of_all()
    for path in Path().glob("r?.toml"):
        path.write_text(path.read_text() + "[apply]\nday_starts_utc = 06:00:00")
    assert not any(row["usable"] for row in offsets_of_all()[0] if row["source"] == "network")
    for path in Path().glob("*.sqlite"):
        path.unlink()
    three_radars(cli, (0, 1, 2))("in")
    assert offsets_of_all() == late


def test_a_run_of_fewer_radars_leaves_the_earlier_days_alone(cli):
    three_radars(cli, (0, 1))(*Path("in").glob("0_*"))
    before = qcstage.estimate("r0.toml")
    Path("r1.toml").write_text(Path("r1.toml").read_text().replace("4000", "3900"))
    cli("network", *profiles_of(("r0", "r1")), "--jobs", 1, "in/1_0.nc", "in/1_1.nc")
    assert qcstage.estimate("r0.toml", end="2024-05-01") == before


def test_an_anchors_file_that_has_lost_its_old_rows_leaves_the_earlier_days_anchored(cli):
    run = three_radars(cli, (0, 1), VISIT)
    for day in (0, 1):
        Path("visit.csv").write_text(f"time,z_offset_db\n{format_time(DAY_1_S + day * DAY_S)},5.0\n")
        run(*Path("in").glob(f"{day}_*"))
    values_db = [row["value"] for row in qcstage.estimate("r1.toml") if row["source"] == "network"]
    assert values_db == pytest.approx([2, 2], abs=0.3)


def test_an_anchors_file_that_is_gone_is_told_and_moves_no_radar(cli):
    Path("visit.csv").write_text(f"time,z_offset_db\n{format_time(DAY_1_S)},5.0\n")
    run = three_radars(cli, (0, 1), VISIT)
    before = run(*Path("in").glob("0_*"))[1]
    Path("visit.csv").unlink()
    told, sites = run(*Path("in").glob("1_*"), status=1)
    assert ("visit.csv" in told, "that anchor is left out" in told) == (True, True)
    assert [site["value"] for site in sites.values()] == pytest.approx([5, 2, 7], abs=0.3)
    assert all(site["stderr"] > before[name]["stderr"] for name, site in sites.items())


def test_missing_files_are_told_and_a_freezing_level_that_comes_later_sets_the_comparisons_aside(cli):
    run = three_radars(cli)
    Path("r1.toml").write_text(
        Path("r1.toml").read_text().replace("4000", '"zero.csv"') + '[blockage]\nterrain = "dem/*"'
    )
    told = run("in")[0]
    assert (told.count("zero.csv"), told.count("without the terrain"), latest_offset("r1")["usable"]) == (1, 1, True)
    Path("zero.csv").write_text(f"{format_time(DAY_1_S)},1500\n")
    assert not latest_offset("r1")["usable"]


def test_neighbours_lose_an_offset_that_rests_on_comparisons_which_are_set_aside(cli):
    run = three_radars(cli, (0, 1))
    run(*Path("in").glob("0_*"))
    Path("r1.toml").write_text(Path("r1.toml").read_text().replace("4000", "3000"))
    run(*Path("in").glob("1_*"))
    offsets = [qcstage.estimate(f"r{number}.toml", end="2024-05-01")[0] for number in range(3)]
    assert [each["value"] for each in offsets] == pytest.approx([-1, None, 1], abs=0.3)


def test_a_new_anchor_sets_the_solution_aside_but_needs_no_new_comparison(cli, monkeypatch):
    run = three_radars(cli)
    run("in")
    text = Path("r0.toml").read_text() + 'static_db = 5.0\n[network]\nanchor = "static"'
    Path("r0.toml").write_text(text.replace('["network"]', '["network", "static"]'))
    assert not [each for each in qcstage.estimate("r0.toml") if each["source"] == "network" and each["usable"]]
    monkeypatch.setattr(comparison, "open_volume", None)
    assert [each["value"] for each in run("in")[1].values()] == pytest.approx([5, 2, 7], abs=0.3)


def test_a_second_run_over_folded_days_compares_and_writes_nothing(cli, monkeypatch):
    run = three_radars(cli, (0, 1, 2))
    first = run("in")[1]
    monkeypatch.setattr(comparison, "open_volume", None)
    monkeypatch.setattr(Store, "put_folds", None)
    assert run("in")[1] == first
    with closing(sqlite3.connect("r0.sqlite")) as store:
        assert store.execute("SELECT count(*) FROM folds").fetchone() == (2,)


def test_a_days_difference_takes_memory_in_proportion_to_its_cells():
    random, peaks = np.random.default_rng(0), []
    for count in (72, 288):
        cells = [[[at % 8, at // 8, 0, 100, random.normal()] for at in range(40)] for _ in range(count)]
        tracemalloc.start()
        difference = pooled(enumerate(cells))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(5 * peaks[0], 10e6)
    assert difference.value_db == pytest.approx(0, abs=0.03)
