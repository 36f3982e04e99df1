"""Long trials of robustness: python -m benchmarks.endurance [kills] [watch] [damage]"""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.measuring import QCSTAGE
from qcstage.testing import assert_volumes_close
from validation.paths import DATA
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import write_cfradial
from validation.runs import wait_for
from validation.unattended import LOOP, assert_whole, three_days

RANDOM = np.random.default_rng(0)
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def kills():
    """At moments spread over the time in which each command writes."""
    inputs, profile = three_days(), ["--profile", write_profile(LOOP)]
    before = [path.read_bytes() for path in inputs]
    batch = [QCSTAGE, "batch", *profile, "--out", "out", "in"]
    commands = {
        "apply": ([QCSTAGE, "apply", *profile, inputs[0], Path("out", inputs[0].name)], 0.02),
        "batch": (batch, 0.15),
        "watch": ([QCSTAGE, "watch", *profile, "--out", "out", "--settle", "0", "in"], 0.3),
    }
    subprocess.run(batch, check=True, **QUIET)
    shutil.copytree("out", "uninterrupted")
    caught = Counter()
    for number in range(200):
        name, (command, span_s) = list(commands.items())[number % 3]
        for path in list(Path("out").rglob("*.json")):
            path.unlink()
        if number % 2:
            Path("site.sqlite").unlink()
        with subprocess.Popen(command, **QUIET) as process:
            deadline_s = time.monotonic() + 5
            while not any(Path("out").rglob("*.lock")) and process.poll() is None and time.monotonic() < deadline_s:
                time.sleep(0.001)
            time.sleep(RANDOM.uniform(0, span_s))
            process.kill()
        caught[name, "mid-write" if any(Path("out").rglob("*.part")) else "elsewhere"] += 1
        assert_whole("out")
        assert sqlite3.connect("site.sqlite").execute("PRAGMA integrity_check").fetchone() == ("ok",)
        assert [path.read_bytes() for path in inputs] == before
        if name == "watch":
            subprocess.run(batch, check=True, **QUIET)
            for path in Path("uninterrupted").rglob("*.nc"):
                assert_volumes_close(Path("out", *path.parts[1:]), path, {"default": 0})
        for path in list(Path("out").rglob(".*")):
            path.unlink()
    print("200 kills, nothing harmed:", dict(caught))


def _use(pid):
    """MB and open files, of a process and its worker."""
    pids = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    pages = sum(int(Path(f"/proc/{each}/statm").read_text().split()[1]) for each in pids)
    return round(pages * 4096 / 1e6), sum(len(list(Path(f"/proc/{each}/fd").iterdir())) for each in pids)


def watch():
    Path("arriving").mkdir()
    content = write_cfradial().read_bytes()
    command = [
        QCSTAGE,
        "watch",
        "--profile",
        write_profile('[store]\npath = "w.sqlite"\n[sun]\n' + ALL_STEPS),
        "--out",
        "done",
        "--settle",
        "0.5",
        "--json",
        "arriving",
    ]
    with Path("log").open("w") as log, subprocess.Popen(command, stdout=log) as process:
        for number in range(1, 2001):
            with Path(f"arriving/{number}.nc").open("wb", buffering=0) as file:
                file.write(content[:9000])
                time.sleep(0.7 * (number % 100 == 1))
                file.write(content[9000:] * (number % 50 != 2))
            if number % 400 == 0:
                wait_for(lambda whole=number - number // 50: len(list(Path("done").glob("*.json"))) == whole, 300)
                time.sleep(0.5)
                print(number, "volumes: MB, open files", _use(process.pid), flush=True)
        process.terminate()
    print(
        "exit", process.returncode, Counter(json.loads(line)["status"] for line in Path("log").read_text().splitlines())
    )


def damage():
    names = (
        "rain/mxpol_rhi.nc",
        "formats/dow8_rhi.nc",
        "formats/khtx_ragged.nc",
        "sun/hemse.h5",
        "sun/den_helder.h5",
        "birdbath/dwd_hohenpeissenberg.h5",
    )
    slow = ("rain/surgavere.RAW", "formats/zurich_dBZ.vol", "rain/KLBB20160601_150025_V06")
    command = [QCSTAGE, "apply", "--profile", write_profile(ALL_STEPS + "[sun]\n[birdbath]"), "damaged", "out.nc"]
    for name in (*names, *slow):
        outcomes, longest_s = Counter(), 0
        for trial in range(4 if name in slow else 16):
            content = np.fromfile(DATA / name, np.uint8)
            if trial % 4 == 0:
                content = content[: RANDOM.integers(content.size)]
            else:
                content[RANDOM.integers(4, (0, 8000, 60_000, content.size)[trial % 4], 20)] = RANDOM.integers(
                    0, 256, 20
                )
            content.tofile("damaged")
            start_s = time.monotonic()
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False, timeout=120)
            outcomes[done.returncode] += 1
            longest_s = max(longest_s, time.monotonic() - start_s)
            if done.returncode not in (0, 3) or any(
                not line.startswith(("error: damaged", "warning: ")) for line in done.stderr.splitlines()
            ):
                print("UNCLEAR", name, trial, done.returncode, done.stderr[-400:])
        print(name, "exit statuses", dict(outcomes), f"longest {longest_s:.1f} s", flush=True)


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for part in (kills, watch, damage):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
