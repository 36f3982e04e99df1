import json
import os
import resource
import socket
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from qcstage.estimation.store import StoreUnavailableError
from qcstage.volume.analysis import analyse
from tests.helpers import apply, step, write_odim
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import write_birdbath, write_cfradial
from validation.runs import QCSTAGE, wait_for
from validation.unattended import LOOP, assert_whole, three_days


def offsets(folder, inputs):
    return [step("zdr_offset", Path(folder, *path.parts[1:]))["values"]["offset_db"] for path in inputs]


@pytest.mark.parametrize("jobs", [1, 3])
def test_batch_gives_what_apply_gives_in_time_order(cli, jobs):
    inputs = three_days()
    cli("batch", "--profile", write_profile(LOOP), "--out", "out", "--jobs", jobs, *inputs[:: 2 - jobs])
    assert offsets("out", inputs) == [0.1] * 3 + [0.62] * 3 + [1.12] * 3
    Path("site.sqlite").unlink()
    for path in inputs:
        apply(cli, LOOP, path)
        cli("compare", "--tolerance", "0", "out.nc", Path("out", *path.parts[1:]))


def test_same_day_puts_the_whole_days_estimate_on_every_volume(cli):
    inputs = three_days()
    cli("batch", "--profile", write_profile(LOOP + '[apply]\nperiod = "same_day"'), "--out", "out", "in")
    assert offsets("out", inputs) == [0.62] * 3 + [1.12] * 3 + [1.62] * 3


def test_a_second_run_does_only_what_is_not_current(cli):
    inputs, batch = three_days(), ("batch", "--profile", write_profile(LOOP), "--out", "in/out", "in")
    cli(*batch)
    assert cli(*batch).out == "0 written, 9 already current, 0 failed\n"
    write_birdbath("in/missed.nc", "2024-05-01T11:00:00Z", 0.5)
    Path("in/out/14_1.nc").unlink()
    assert cli(*batch).out == "5 written, 5 already current, 0 failed\n"
    assert offsets("in/out", inputs)[3:6] == [0.61] * 3
    write_profile(LOOP + "# edited")
    assert cli(*batch).out.startswith("10 written")


@pytest.mark.parametrize("level", ["4000", str([4000] * 12), '"level.csv"'])
def test_a_second_run_rewrites_nothing_for_a_freezing_level_that_no_step_needs(cli, level):
    Path("in").mkdir()
    write_cfradial("in/a.nc")
    Path("level.csv").write_text("time,freezing_level_m\n2024-05-01T23:00:00Z,4000\n")
    text = f"[environment]\nfreezing_level_m = {level}\n[z_offset]\nstatic_db = 1"
    cli(*(batch := ("batch", "--profile", write_profile(text), "--out", "out", "in")))
    assert cli(*batch).out.startswith("0 written, 1 already current")
    # The level decides the flag above_freezing_level.
    Path("level.csv").write_text("time,freezing_level_m\n2024-05-01T23:00:00Z,300\n")
    assert cli(*batch).out.startswith("1 written" if "csv" in level else "0 written")


def test_batch_tells_of_a_store_that_fails_after_the_last_volume(cli, monkeypatch):
    monkeypatch.setattr("qcstage.pipeline.recorder.Recorder.finish", Mock(side_effect=StoreUnavailableError("locked")))
    three_days()
    assert "warning: locked" in cli("batch", "--profile", write_profile(LOOP), "--out", "out", "in").err


def test_batch_still_reads_a_store_that_it_cannot_write(cli, monkeypatch):
    inputs = three_days()
    cli("observe", "--profile", write_profile(LOOP), "in")
    monkeypatch.setattr("qcstage.estimation.store.Store.record", Mock(side_effect=StoreUnavailableError("read-only")))
    assert "read-only" in cli("batch", "--profile", "p.toml", "--out", "out", "in").err
    assert offsets("out", inputs) == [0.1] * 3 + [0.62] * 3 + [1.12] * 3


def test_batch_keeps_its_outputs_while_the_store_cannot_be_read(cli):
    inputs = three_days()
    cli(*(batch := ("batch", "--profile", write_profile(LOOP), "--out", "out", "in")))
    Path("site.sqlite").write_text("no database" * 100)
    Path("out", *inputs[-1].parts[1:]).unlink()
    done = cli(*batch)
    assert (done.out, "store can't be used" in done.err) == ("1 written, 8 already current, 0 failed\n", True)
    assert offsets("out", inputs) == [0.1] * 3 + [0.62] * 3 + [1.12] * 2 + [0.1]
    passed_over = step("zdr_offset", Path("out", *inputs[-1].parts[1:]))["passed_over"]
    assert passed_over == [{"source": "birdbath", "reason": "the store can't be used"}]


def test_bad_files_are_reported_and_the_rest_go_on(cli):
    Path("in").mkdir()
    for name in ("a.h5", "a.hdf", "b.2024.1200"):
        write_odim(f"in/{name}")
    write_cfradial("in/c.cfrad")
    Path("in/bad.nc").write_text("no radar")
    done = cli("batch", "--profile", write_profile(ALL_STEPS), "--out", "out", "in", status=1)
    assert done.out == "3 written, 0 already current, 2 failed\n"
    assert sorted(name for name in os.listdir("out") if not name.endswith(".json")) == [
        "a.nc",
        "b.2024.1200.nc",
        "c.cfrad",
    ]
    assert "bad.nc: can't be read" in done.err
    assert "holds the inputs" in cli("batch", "--profile", "p.toml", "--out", "in", "in", status=2).err


def test_batch_goes_on_without_a_damaged_store(cli):
    inputs = three_days()
    Path("site.sqlite").write_bytes(b"damaged" * 1000)
    assert "store can't be used" in cli("batch", "--profile", write_profile(LOOP), "--out", "out", "in").err
    assert offsets("out", inputs) == [0.1] * 9


@pytest.mark.parametrize(
    ("text", "n_analyses"), [(ALL_STEPS, 9), (LOOP, 9), (LOOP + '[apply]\nperiod = "same_day"', 18)]
)
def test_a_volume_is_analysed_once_wherever_its_own_day_cannot_change_its_numbers(cli, monkeypatch, text, n_analyses):
    def counted(facts, *more):
        with Path("analysed").open("a") as log:
            log.write(".")
        return analyse(facts, *more)

    monkeypatch.setattr("qcstage.pipeline.stages.analyse", counted)
    three_days()
    cli("batch", "--profile", write_profile(text), "--out", "out", "--jobs", 2, "in")
    assert len(Path("analysed").read_text()) == n_analyses


def test_an_upgrade_makes_the_outputs_again(cli, monkeypatch):
    three_days()
    cli(*(batch := ("batch", "--profile", write_profile(LOOP), "--out", "out", "in")))
    monkeypatch.setattr("qcstage.pipeline.batch_worker.release", lambda: {"qcstage": "0.3.0", "commit": "another"})
    assert cli(*batch).out.startswith("9 written")


def test_batch_on_a_dask_cluster(cli):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, dask, local = (
        f"tcp://127.0.0.1:{port}",
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    commands = [
        [*dask, "scheduler", "--port", str(port), *local],
        *[[*dask, "worker", address, "--no-nanny", "--nthreads", "2", *local]] * 2,
    ]
    cluster = [subprocess.Popen(each, stderr=subprocess.DEVNULL, cwd=Path.cwd().parent) for each in commands]
    try:
        inputs = three_days()
        Path("in/bad.nc").write_text("no radar")
        done = cli("batch", "--profile", write_profile(LOOP), "--out", "out", "--scheduler", address, "in", status=1)
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert done.out == "9 written, 0 already current, 1 failed\n"
    assert offsets("out", inputs) == [0.1] * 3 + [0.62] * 3 + [1.12] * 3


@pytest.mark.parametrize("flags", [[], ["--poll"]])
def test_watch_catches_up_waits_for_whole_files_and_stops_cleanly(flags):
    Path("in").mkdir()
    content = write_cfradial("in/early.nc").read_bytes()
    command = [
        *QCSTAGE,
        "watch",
        "--profile",
        write_profile(ALL_STEPS),
        "--out",
        "out",
        "--settle",
        "0.3",
        "--json",
        *flags,
        "in",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
        try:
            log = [json.loads(watch.stdout.readline())]
            Path("in/slow.nc").write_bytes(content[:9000])
            log.append(json.loads(watch.stdout.readline()))
            # Polling tells times apart only by whole seconds. A quicker change waits for the next full scan.
            time.sleep(1)
            with Path("in/slow.nc").open("ab") as file:
                file.write(content[9000:])
            log.append(json.loads(watch.stdout.readline()))
        finally:
            watch.terminate()
    assert watch.returncode == 0
    assert [(Path(each["input"]).name, each["status"]) for each in log] == [
        ("early.nc", "written"),
        ("slow.nc", "failed"),
        ("slow.nc", "written"),
    ]
    Path("in/sub").mkdir()
    write_odim("in/sub/missed.h5")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
        first = json.loads(watch.stdout.readline())
        watch.terminate()
    assert first["output"] == str(Path("out/sub/missed.nc").resolve())


@pytest.mark.parametrize("command", ["batch", "watch"])
def test_kills_leave_nothing_half_done_and_a_rerun_finishes(cli, command):
    inputs, random = three_days(), np.random.default_rng(0)
    before = [path.read_bytes() for path in inputs]
    for done in (1, 3, 5):
        flags = ["--settle", "0"] if command == "watch" else []
        with subprocess.Popen(
            [*QCSTAGE, command, "--profile", write_profile(LOOP), "--out", "out", *flags, "in"],
            stdout=subprocess.DEVNULL,
        ) as process:
            wait_for(lambda done=done: len(list(Path("out").rglob("*.json"))) >= done)
            time.sleep(random.uniform(0, 0.02))
            process.kill()
        assert_whole("out")
        assert sqlite3.connect("site.sqlite").execute("PRAGMA integrity_check").fetchone() == ("ok",)
    cli("batch", "--profile", "p.toml", "--out", "out", "in")
    assert offsets("out", inputs) == [0.1] * 3 + [0.62] * 3 + [1.12] * 3
    assert [path.read_bytes() for path in inputs] == before


@pytest.mark.parametrize("room", [0.5, 1.05, 1.3])
def test_a_disk_that_fills_gives_a_message_and_harms_nothing(room):
    before = write_cfradial().read_bytes()
    done = subprocess.run(
        [*QCSTAGE, "apply", "--profile", write_profile(ALL_STEPS), "in.nc", "in.nc"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * len(before)),) * 2),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr.count("\n")) == (3, 1), done.stderr
    assert "in.nc: can't be written" in done.stderr
    assert (sorted(os.listdir()), Path("in.nc").read_bytes()) == (["in.nc", "p.toml"], before)
