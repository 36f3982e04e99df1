"""The ways in which days of volumes can reach a store, and the estimates and the map that each leaves."""

import contextlib
import random
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import qcstage
from qcstage.estimation.estimates import open_history
from validation.runs import QCSTAGE, wait_for

# It dies when the rows of the first finished day have been deleted, and their fold is not yet written.
_KILLED_IN_A_FOLD = """
import os, signal, sqlite3
from qcstage.cli import main
connect = sqlite3.connect
def watched(*arguments, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")
    database.set_trace_callback(lambda sql: "INTO folds VALUES ('learned'" in sql and os.killpg(0, signal.SIGKILL))
    return database
sqlite3.connect = watched
main()
"""


def _run(*arguments):
    return subprocess.run([*QCSTAGE, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def one_batch(files):
    _run("batch", "--profile", "p.toml", "--out", "out", *files)


def daily_batches(files):
    for _, day in groupby(files, key=lambda path: path.name[:8]):
        one_batch(list(day))


def shuffled_watch(files, program=QCSTAGE):
    """Each file is delivered when the one before it is written, since `watch` sorts those that wait."""
    Path("in").mkdir()
    hours = [list(hour) for _, hour in groupby(files, key=lambda path: path.name[:10])]
    arguments, n_killed = ["watch", "--profile", "p.toml", "--out", "out", "--settle", "0", "in"], 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    watch = subprocess.Popen([*program, *arguments], **quiet)
    try:
        for path in (path for hour in hours for path in random.Random(hour[0].name).sample(hour, len(hour))):
            Path(shutil.copy(path, "in/.part")).rename(f"in/{path.name}")
            wait_for(Path(f"out/{path.stem}.nc.provenance.json").exists)
            if program is not QCSTAGE and not n_killed and path.name[:8] != files[0].name[:8]:
                assert watch.wait(60) == -9
                assert any(Path().glob("*.sqlite-journal"))
                watch, n_killed = subprocess.Popen([*QCSTAGE, *arguments], **quiet), 1
    finally:
        watch.terminate()
        watch.wait()


def killed_watch(files):
    shuffled_watch(files, [sys.executable, "-c", _KILLED_IN_A_FOLD])


WAYS = {
    "one batch": one_batch,
    "a batch for each day": daily_batches,
    "watch, each hour shuffled": shuffled_watch,
    "the same, killed while a day is folded": killed_watch,
}


def outcome(way, files, folder):
    """From the profile that `init` drafts, with the sources that a radar without polarimetry can have."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        tower = '[[towers]]\nname = "t"\nazimuth_deg = 250\nrange_km = 30\nmin_samples = 1\n'
        Path("p.toml").write_text(
            _run("init", files[0]) + "[blockage]\n[clutter]\nmin_dbz = 20\nmin_gates = 1\n" + tower
        )
        way(files)
        with open_history(qcstage.load_profile("p.toml")) as history:
            learned = history.source("learned").map_up_to(history, history.stored_days()[-1], None, is_today=True)
        return qcstage.estimate("p.toml"), learned
