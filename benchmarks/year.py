"""Years of operation: python -m benchmarks.year [--folder DIR] [PART...]

The parts are fill, times, reports, network, orders and clutter_map. `times` and `reports` need the stores that `fill`
leaves in the folder, and that takes a quarter of an hour. `year_evidence.py` says what is in them.
"""

import argparse
import contextlib
import os
import re
import shutil
import sqlite3
import struct
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from benchmarks import year_evidence
from benchmarks.measuring import QCSTAGE, side_by_side
from benchmarks.year_evidence import FIRST_DAY, PROFILE, write_site, write_volumes
from qcstage import load_profile
from qcstage.common.days import DAY_S
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.recorder import Recorder
from qcstage.pipeline.stages import observe_only
from validation import protzel
from validation.network import CATALONIA_DB, profiles_of
from validation.paths import DATA
from validation.profiles import STORE, profile_of, write_profile
from validation.runs import provenance

AGES_DAYS, N_RADARS = (1, 30, 365, 1000), 40
FLEETS = {
    "birdbath, sun, network and blockage": PROFILE[: PROFILE.index("[zdr_offset]")]
    + '[zdr_offset]\nsources = ["birdbath", "sun"]\n[z_offset]\nsources = ["network"]\n[attenuation]\n'
    + f'[blockage]\nterrain = "*.hgt"\n[sun.flux]\nfile = "{DATA}/flux/fluxtable.txt"\n',
    "every source": PROFILE,
}
# From a small parent, since a child's peak starts from its parent's.
_PEAK = "import os, sys; print(os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[2].ru_maxrss)"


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


def _start_from(source):
    for age in AGES_DAYS:
        shutil.copy(f"{age}/{source}", f"{age}/site.sqlite")
    os.sync()


def _time(title, arguments):
    """Each run starts from the same store. The age of 30 days is the yardstick."""
    commands = {f"{age} days": [QCSTAGE, *arguments.format(age=age).split()] for age in (30, 1, 365, 1000)}
    side_by_side(
        title,
        commands,
        int(os.environ.get("ROUNDS", "7")),
        lambda: _start_from("ready.sqlite"),
        any_status=arguments.startswith("check"),
    )


def _run_before(later_s, *commands):
    """As in operation, where the volume before and the commands after it have filled the store's cache."""
    _start_from("filled.sqlite")
    for age in AGES_DAYS:
        with contextlib.chdir(str(age)):
            write_volumes((FIRST_DAY + age) * DAY_S + later_s)
        for command in commands:
            run(*command.format(age=age).split())
        shutil.copy(f"{age}/site.sqlite", f"{age}/ready.sqlite")
        with contextlib.chdir(str(age)):
            write_volumes((FIRST_DAY + age) * DAY_S + later_s + 300)


def _apply(profile, volume="sweep"):
    return f"apply --profile {{age}}/{profile}.toml {{age}}/{volume}.nc {{age}}/out.nc"


def times():
    """A single sweep shows the store's share of the time better than a whole volume does."""
    check = "check --profile {age}/site.toml"
    _run_before(-200, check, _apply("site"))
    _time("check, at the end of a rainy day", check)
    _time("apply, the first sweep after a rainy day", _apply("site"))
    _time("apply, the first volume after a rainy day", _apply("site", "volume"))
    _run_before(100, check, _apply("site"))
    _time("check, at the start of a day", check)
    _time("apply, the second sweep of a day", _apply("site"))
    _run_before(-500, _apply("same_day"))
    _time("apply under same_day, the last sweep of a rainy day", _apply("same_day"))
    _run_before(100, _apply("same_day"))
    _time("apply under same_day, the second sweep of a day", _apply("same_day"))


def reports():
    _run_before(100, _apply("site"))
    _time("a store's first report", "report --profile {age}/site.toml {age}/report.html")
    with contextlib.chdir(str(AGES_DAYS[-1])):
        print(f"\nreport of {N_RADARS} radars with {AGES_DAYS[-1]} days each: the stores' first, and a later one")
        for name, text in FLEETS.items():
            # In operation, each day was settled under the profile that the report uses.
            shutil.copy("ready.sqlite", "site.sqlite")
            Path("fleet.toml").write_text(text)
            run("estimate", "--profile", "fleet.toml")
            for number in range(N_RADARS):
                _copy_site(text, f"r{number}")
            os.sync()
            command = "report", *profiles_of(f"r{number}" for number in range(N_RADARS)), "all.html"
            print(f"  {name:<38}{_largest_mb(*command)[0]};  {_largest_mb(*command)[0]}", flush=True)
        for path in Path().glob("r[0-9]*.sqlite"):
            path.unlink()


def _copy_site(text, name):
    Path(f"{name}.toml").write_text(text.replace('"armor"', f'"{name}"').replace("site.sqlite", f"{name}.sqlite"))
    with contextlib.closing(sqlite3.connect(shutil.copy("site.sqlite", f"{name}.sqlite"))) as store, store:
        store.execute("UPDATE site SET name = ?", [name])


def _largest_mb(*arguments):
    """The peak of the command's largest process, and its time."""
    started_s = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-S", "-c", _PEAK, QCSTAGE, *map(str, arguments)], stdout=subprocess.PIPE
    ) as own:
        *lines, peak_kb = own.stdout.read().decode().splitlines()
    return f"{int(peak_kb) / 1024:.0f} MB, {time.monotonic() - started_s:.1f} s", lines


def _write_moved(path, folder, later_s):
    """An IRIS file holds each of its times as the seconds of the day, two bytes, and the date."""

    def moved(match):
        days, seconds = divmod(struct.unpack("<i", match[1])[0] + later_s, 86_400)
        return struct.pack("<i", seconds) + match[2] + struct.pack("<3h", 2025, 9, 21 + days)

    times = re.compile(b"(..[\\x00\\x01]\\x00)(..)" + re.escape(struct.pack("<3h", 2025, 9, 21)), re.DOTALL)
    (folder / f"{later_s + 86_400}_{path.name}").write_bytes(times.sub(moved, path.read_bytes()))


def network():
    """The four Catalan radars. Their five real volumes, which are 12 minutes apart, fill a day at a step of 5."""
    for folder in map(Path, ("day", "next")):
        folder.mkdir(exist_ok=True)
    for name in CATALONIA_DB:
        paths = sorted((DATA / "network" / name).iterdir())
        for number in range(289):
            for path in paths[3 * (number % 5) :][:3]:
                _write_moved(
                    path, Path("day" if number < 288 else "next"), 300 * number - 720 * (number % 5) - 16 * 3600
                )
    for path in Path().glob("*.sqlite"):
        path.unlink()
    cost, lines = _largest_mb("network", *year_evidence.draft_catalonia(), "day")
    print(f"\nnetwork, 288 volumes of each radar: {cost}", *lines, sep="\n  ")
    for name in CATALONIA_DB:
        # As after a run that was cut short, the next day's commands find no summary.
        for command in (["check"], ["apply", *sorted(Path("next").glob(f"*{name}*")), "out.nc"], ["check"]):
            with contextlib.closing(sqlite3.connect(load_profile(f"{name}.toml").store_path)) as store, store:
                store.execute("DELETE FROM summaries")
            print(f"{name}, {command[0]}: {_largest_mb(*command, '--profile', f'{name}.toml')[0]}")
    print(f"{name} is corrected by {provenance()['steps'][0]['source']}")


def orders():
    """Prötzel's two days, through each way in."""
    files = sorted((DATA / "gauges/protzel").glob("*.h5"))
    results = {name: protzel.outcome(way, files, Path(f"orders/{way.__name__}")) for name, way in protzel.WAYS.items()}
    for name, (estimates, learned) in results.items():
        same = (estimates, learned) == next(iter(results.values()))
        print(f"{name}: {len(estimates)} estimates, a map of {learned['n']} volumes; as the first: {same}")


def clutter_map():
    """Prötzel's real volumes in turn, 288 a day, fill the days before its last one, which is then corrected."""
    paths = sorted((DATA / "gauges/protzel").glob("*.h5"))
    observed, commands, ages = [], {}, (30, 1, 365)
    for path in paths:
        with open_volume([path]) as opened:
            observed.append(observe_only(opened.volume, profile_of(STORE + "[censor]")).records)
            last_day_s = opened.volume.start_s // DAY_S * DAY_S
    for age in ages:
        profile = write_profile(f'[store]\npath = "map_{age}.sqlite"\n[censor]', f"map_{age}.toml")
        recorder = Recorder(load_profile(profile))
        for number, records in zip(range(-288 * age, 0), cycle(observed)):
            recorder.add([_at_time(row, last_day_s + 300 * number) for row in records])
        recorder.finish()
        print(f"{age} days: {sizes(shutil.copy(f'map_{age}.sqlite', f'filled_{age}.sqlite'))}", flush=True)
        commands[f"{age} days"] = [QCSTAGE, "apply", "--profile", profile, paths[-1], "out.nc"]

    def start_again():
        for age in ages:
            shutil.copy(f"filled_{age}.sqlite", f"map_{age}.sqlite")

    side_by_side("apply, the first volume of a day, which makes the map", commands, 5, start_again)
    side_by_side("apply, each further volume", commands, 5)
    print(f"The map rests on {provenance()['steps'][-1]['evidence']['n']} volumes.")


def _at_time(row, time_s):
    return replace(
        row, time_s=time_s, data=row.data | {"volumes": [int(time_s)]} if "volumes" in row.data else row.data
    )


PARTS = {part.__name__: part for part in (fill, times, reports, network, orders, clutter_map)}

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
