"""No command asks more of an old store than of a younger one. Both are older than the year that methods look back."""

import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import qcstage
from qcstage.estimation import blend
from qcstage.estimation.estimates import open_history, record
from qcstage.estimation.history import History
from qcstage.estimation.store import Store
from qcstage.io.text.dates import format_time
from qcstage.pipeline import stages
from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.sources.blockage import learned
from validation.evidence import birdbath_evidence, sun_evidence
from validation.profiles import STORE, profile_of, write_profile
from validation.times import DAY_1, DAY_1_S, DAY_S

# The radar has no clutter, so that source never finds a day for its baseline.
SOURCES = STORE + (
    '[zdr_offset]\nsources = ["blend"]\n[z_offset]\nsources = ["clutter", "static"]\nstatic_db = 0.0\n'
    "[blockage]\n[birdbath]\n[light_rain]\nmin_gates = 1\n[clutter]\n[blend]\n"
    '[environment]\nfreezing_level_m = "zero.csv"\nmax_gap_hours = 30\n'
)
SAME_DAY = SOURCES + '[apply]\nperiod = "same_day"\n'
YOUNGER, OLDER = 560, 700


@contextmanager
def counted():
    """The queries, the rows and the bytes that they return, and SQLite's own steps, which show a scan."""
    work, rows_of = Counter(), Store._rows

    def rows(store, *arguments, **options):
        store._database.set_progress_handler(lambda: work.update(steps=10), 10)
        found = rows_of(store, *arguments, **options)
        size = sum(len(cell) for row in found for cell in row if isinstance(cell, str | bytes))
        work.update(queries=1, rows=len(found), bytes=size)
        return found

    with patch.object(Store, "_rows", rows):
        yield work


@cache
def volume(day, hour):
    time_s = DAY_1_S + day * DAY_S + 3600 * hour
    storm = Storm(1, cells=3, cover=1, extent_km=20, overhead_dbz=-30, start_s=time_s)
    return simulate_volume(Radar(n_gates=30, gate_m=1000, clutter_km=0), storm, time_s, (1.5,))


def write_series():
    Path("zero.csv").write_text("".join(f"{format_time(DAY_1_S + day * DAY_S)},4000\n" for day in range(-OLDER, 3)))


def fill(days, volumes_a_day=1):
    profile, random = profile_of(SOURCES), np.random.default_rng(0)
    observed = stages.observe_only(volume(0, 0).volume, profile).records
    settings, rows = json.dumps(json.loads(observed[-1].settings)["birdbath"]), []
    for day in days:
        rows += (replace(row, settings=settings) for row in birdbath_evidence(DAY_1 + day, 0.3, random))
        for time_s in (int(DAY_1_S + day * DAY_S + 300 * number) for number in range(volumes_a_day)):
            rows += (
                replace(
                    row, time_s=time_s, data=row.data | {"volumes": [time_s]} if "volumes" in row.data else row.data
                )
                for row in observed
            )
    record(profile, rows)
    with open_history(profile):
        pass


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """They end on the same day, so they differ only in what no method should read."""
    folder = tmp_path_factory.mktemp("ages")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.chdir(folder)
        write_series()
        for age, before in ((YOUNGER, 0), (OLDER, YOUNGER)):
            fill(range(1 - age, 1 - before))
            shutil.copy("site.sqlite", f"{age}.sqlite")
    return folder


def work_of(cli, command, text=SOURCES):
    """After the runs that the day before would have had."""
    write_series()
    cli("apply", "--profile", write_profile(text), volume(0, 5).write(Path("in.nc")), "out.nc")
    cli("check", "--profile", "p.toml", status=None)
    volume(1, 0).write(Path("in.nc"))
    with counted() as work:
        assert "error" not in cli(*command.split(), "--profile", "p.toml", status=None).err
    return work


@pytest.mark.parametrize(
    ("command", "text"),
    [("apply in.nc out.nc", SOURCES), ("apply in.nc out.nc", SAME_DAY), ("check", SOURCES), ("report r.html", SOURCES)],
    ids=["apply", "same_day", "check", "report"],
)
def test_a_command_asks_no_more_of_an_older_store(cli, stores, command, text, monkeypatch):
    # The blend seeks an anchor for up to two years, which would make the stores slow to fill.
    monkeypatch.setattr(blend, "_MOST_BLOCKS", 2)
    works = []
    for age in (YOUNGER, OLDER):
        shutil.copy(stores / f"{age}.sqlite", "site.sqlite")
        works.append(work_of(cli, command, text))
    assert works[0]["rows"] > 0
    assert works[1] == pytest.approx(works[0], rel=0.02)


def test_the_report_says_how_to_see_earlier_days(cli, stores):
    shutil.copy(stores / f"{YOUNGER}.sqlite", "site.sqlite")
    work_of(cli, "report year.html --to 2024-05-01")
    cli("report", "--profile", "p.toml", "--from", "2000-01-01", "all.html")
    year, whole = (Path(name).read_text(encoding="utf-8") for name in ("year.html", "all.html"))
    assert "from 2023-05-02 to 2024-05-01, in UTC. The store has earlier days" in year
    assert ("from 2022-10-20" in whole, "earlier days" in whole) == (True, False)


def test_same_day_unpacks_only_the_days_that_the_map_rests_on(cli, stores, monkeypatch):
    shutil.copy(stores / f"{YOUNGER}.sqlite", "site.sqlite")
    work_of(cli, "check", SAME_DAY)
    names, sums_of = [], learned.sums_of
    monkeypatch.setattr(
        learned, "sums_of", lambda name, texts: (names.extend([name] * len(texts)), sums_of(name, texts))[1]
    )
    cli("apply", "--profile", "p.toml", "in.nc", "out.nc")
    # Up to the day before for the prior, and then with the volume's own day.
    assert 60 <= names.count("beside") <= 2 * 60


@pytest.mark.parametrize("change", ["", "[[rejections]]\nstart = 2024-04-01\nend = 2024-04-29", "[phase]\nsign = 1"])
def test_check_reads_no_volume_of_a_finished_day_twice_even_if_it_does_not_count(cli, change):
    write_series()
    works = []
    for volumes_a_day in (2, 20):
        Path("site.sqlite").unlink(missing_ok=True)
        fill(range(-20, 0), volumes_a_day)
        fill([0])
        works.append(work_of(cli, "check", SOURCES + change))
    assert works[1] == pytest.approx(works[0], rel=0.1)


FLUX = "".join(f"2024 {month} {day} 150 0\n" for month in (3, 4, 5) for day in range(1, 31))
DERIVED = STORE + (
    "[radar]\nradar_constant_db = 70\nbandwidth_mhz = 2\nantenna_gain_db = 45\n[birdbath]\n[blend]\n"
    '[sun.flux]\nfile = "flux.txt"\n[temperature]\nfile = "celsius.csv"\nmax_gap_hours = 13\n'
    '[[external]]\nname = "x"\nquantity = "zdr_offset_db"\nfile = "x.csv"\n'
)


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def record_days(days, offset_db=0.3):
    profile, random = qcstage.load_profile("p.toml"), np.random.default_rng(1)
    rows = [
        replace(row, settings=profile.table(row.source).measuring_settings())
        for day in days
        for row in birdbath_evidence(DAY_1 + day, offset_db, random)
        + sun_evidence(DAY_1 + day, random) * (day % 9 == 0)
    ]
    record(profile, rows)


CHANGES = {
    "a late day": lambda: record_days([-38], 0.6),
    "a temperature": lambda: edit("celsius.csv", "03-25T00:00:00Z,", "03-25T00:00:00Z,-"),
    "an external value": lambda: edit("x.csv", "03-25T00:00:00Z,0", "03-25T00:00:00Z,1"),
    "a series that is gone": lambda: Path("x.csv").unlink(),
    "the flux": lambda: edit("flux.txt", "2024 3 26 150", "2024 3 26 160"),
    "the profile": lambda: edit("p.toml", "[blend]", "[blend]\nzdr_drift_db = 0.1"),
    "a reset": lambda: edit("p.toml", "[blend]", "[[resets]]\ntime = 2024-04-01T12:00:00Z\n[blend]"),
}


def listed():
    return qcstage.estimate("p.toml", end="2024-04-25")


def write_derived_site():
    write_profile(DERIVED)
    Path("flux.txt").write_text(FLUX)
    for name, scale in (("celsius", 1), ("x", 0.01)):
        rows = (f"{format_time(DAY_1_S + day * DAY_S)},{scale * (15 + day % 7):g}\n" for day in range(-45, 1))
        Path(f"{name}.csv").write_text("".join(rows))
    record_days(range(-45, 1))


def test_a_series_that_is_rewritten_during_a_run_leaves_no_stale_estimate():
    write_derived_site()
    with open_history(qcstage.load_profile("p.toml")) as history:
        history.estimates("external", DAY_1 - 6)
        CHANGES["an external value"]()
        history.estimates("external", DAY_1 - 37)
    assert [row["value"] for row in listed() if (row["date"], row["source"]) == ("2024-03-25", "external:x")] == [1.2]


@pytest.mark.parametrize("change", CHANGES)
def test_settled_estimates_follow_a_change_of_the_past_and_outlast_a_new_day(change, monkeypatch):
    write_derived_site()
    before = listed()
    CHANGES[change]()
    after = listed()
    assert after != before
    record_days([1])
    edit("celsius.csv", "05-01T00:00:00Z,15\n", "05-01T00:00:00Z,15\n2024-05-02T00:00:00Z,9\n")
    with monkeypatch.context() as nothing_is_made:
        nothing_is_made.setattr(History, "_made", None)
        assert listed() == after
    with closing(sqlite3.connect("site.sqlite")) as database, database:
        database.execute("DELETE FROM summaries")
    assert listed() == after
