"""Years of operation: python -m benchmarks.year [--folder DIR] [PART...]

The parts are fill, times, reports, network and orders. `times` and `reports` need the stores that `fill` leaves in the
folder, and that takes a quarter of an hour. `year_evidence.py` says what is in them.
"""

import argparse
import contextlib
import shutil
import sqlite3
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import year_evidence
from benchmarks.measuring import QCSTAGE, side_by_side
from benchmarks.year_evidence import FIRST_DAY, write_site, write_volumes
from qcstage import load_profile
from qcstage.common.days import DAY_S
from qcstage.pipeline.recorder import Recorder

AGES_DAYS = (1, 30, 365, 1000)


def run(*arguments):
    return subprocess.run([QCSTAGE, *map(str, arguments)], capture_output=True, text=True)


def fill():
    """As `batch` does it. Each age gets a folder, in the state that the day's last volume leaves."""
    year_evidence.real_rows()
    write_site(AGES_DAYS[-1])
    recorder, started_s = Recorder(load_profile("site.toml")), time.monotonic()
    for day in range(AGES_DAYS[-1]):
        for records in year_evidence.volumes_of(day):
            recorder.add(records)
        if (age := day + 1) in AGES_DAYS:
            recorder.finish()
            Path(str(age)).mkdir(exist_ok=True)
            shutil.copy("site.sqlite", str(age))
            with contextlib.chdir(str(age)):
                write_site(age)
                write_volumes((FIRST_DAY + age) * DAY_S - 500)
                # In operation, earlier volumes of the day have filled the store's cache.
                run("apply", "--profile", "site.toml", "sweep.nc", "out.nc")
                Path("site.sqlite").rename("filled.sqlite")
                print(f"{age} days, after {time.monotonic() - started_s:.0f} s: {sizes('filled.sqlite')}", flush=True)


def sizes(path):
    with contextlib.closing(sqlite3.connect(path)) as store:
        parts = store.execute(
            "SELECT source, sum(length(rows)) FROM folds GROUP BY 1 UNION ALL SELECT 'the last day', sum(length(data)) "
            "FROM evidence UNION ALL SELECT 'summaries', sum(length(data)) FROM summaries ORDER BY 2 DESC"
        ).fetchall()
    named = ", ".join(f"{name} {size / 1e6:.1f}" for name, size in parts if (size or 0) > 1e5)
    return f"{Path(path).stat().st_size / 1e6:.1f} MB ({named})"


def _restore(source="filled.sqlite"):
    for age in AGES_DAYS:
        shutil.copy(f"{age}/{source}", f"{age}/site.sqlite")


def _time(title, arguments, source="filled.sqlite", rounds=3):
    """Each run starts from the same store. The age of 30 days is the yardstick."""
    commands = {f"{age} days": [QCSTAGE, *arguments.format(age=age).split()] for age in (30, 1, 365, 1000)}
    side_by_side(title, commands, rounds, lambda: _restore(source), any_status=arguments.startswith("check"))


def _move_volumes(later_s):
    for age in AGES_DAYS:
        with contextlib.chdir(str(age)):
            write_volumes((FIRST_DAY + age) * DAY_S + later_s)


def times():
    """A single sweep shows the store's share of the time better than a whole volume does."""
    apply = "apply --profile {{age}}/{}.toml {{age}}/{}.nc {{age}}/out.nc".format
    _move_volumes(-200)
    _time("apply, a sweep", apply("site", "sweep"))
    _time("apply under same_day, the last sweep of a rainy day", apply("same_day", "sweep"))
    _time("check, at the end of a rainy day", "check --profile {age}/site.toml")
    _move_volumes(100)
    _time("apply, the first sweep after a rainy day", apply("site", "sweep"))
    _time("apply, the first volume after a rainy day", apply("site", "volume"))
    _restore()
    for age in AGES_DAYS:
        run(*apply("same_day", "sweep").format(age=age).split())
        shutil.copy(f"{age}/site.sqlite", f"{age}/morning.sqlite")
    _move_volumes(400)
    _time("apply under same_day, the second sweep of a day", apply("same_day", "sweep"), "morning.sqlite")
    _time("apply under same_day, the second volume of a day", apply("same_day", "volume"), "morning.sqlite")
    _time("check, at the start of a day", "check --profile {age}/site.toml", "morning.sqlite")


def reports():
    _time("report", "report --profile {age}/site.toml {age}/report.html", rounds=1)


PARTS = {part.__name__: part for part in (fill, times, reports)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="Keep the stores in this folder.")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.folder or Path(scratch)).mkdir(exist_ok=True)
        with contextlib.chdir(folder):
            for name in given.parts:
                PARTS[name]()
