"""A command whose standard output or standard error leads nowhere."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import apply
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import shower, write_cfradial
from validation.runs import QCSTAGE, read, wait_for

# Without a store or a static value, this step is skipped with a warning.
WARNS = '[store]\npath = "site.sqlite"\n[z_offset]\nstatic_db = -2\n[birdbath]\n[zdr_offset]\nsources = ["birdbath"]\n'
SUITE = '[[cases]]\nname = "a"\nprofile = "p.toml"\ninputs = "in.nc"\nreference = "out.nc"\n'
# Each with its usual exit status.
PRINTING = {
    "--help": 0,
    "--version": 0,
    "explain out.nc": 0,
    "validate --profile p.toml in.nc": 0,
    "init in.nc": 0,
    "compare in.nc out.nc": 1,
    "estimate --profile p.toml --json": 0,
    "check --profile p.toml": 3,
    "observe --profile p.toml in.nc": 0,
    "regress suite.toml": 0,
    "batch --profile p.toml --out corrected in.nc": 0,
}
needs_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


@pytest.fixture
def closed_pipe():
    read_end, write_end = os.pipe()
    os.close(read_end)
    yield write_end
    os.close(write_end)


@pytest.fixture
def site(cli):
    apply(cli, '[store]\npath = "site.sqlite"\n' + ALL_STEPS)
    Path("suite.toml").write_text(SUITE)


def run(line, stdout):
    return subprocess.run([*QCSTAGE, *line.split()], stdout=stdout, stderr=subprocess.PIPE, text=True)


@pytest.mark.usefixtures("site")
@pytest.mark.parametrize("line", PRINTING)
def test_a_reader_that_has_gone_changes_neither_the_status_nor_the_messages(closed_pipe, line):
    done = run(line, closed_pipe)
    assert done.returncode == PRINTING[line]
    assert [message for message in done.stderr.splitlines() if not message.startswith(("warning: ", "note: "))] == []


@pytest.mark.usefixtures("site")
def test_files_are_still_written_after_the_reader_has_gone(closed_pipe):
    assert run("regress suite.toml --junit junit.xml", closed_pipe).returncode == 0
    assert 'tests="1" failures="0"' in Path("junit.xml").read_text()


@needs_full_disk
@pytest.mark.usefixtures("site")
@pytest.mark.parametrize("line", ["--help", "explain out.nc", "compare in.nc out.nc", "check --profile p.toml"])
def test_results_that_a_full_disk_loses_give_one_error(line):
    with Path("/dev/full").open("w") as full:
        done = run(line, full)
    assert done.returncode == 3
    assert done.stderr.splitlines() == [
        "error: standard output can't be written: No space left on device; send it to another place"
    ]


@pytest.mark.parametrize("redirection", ["", ">&- 2>&-", pytest.param("2>/dev/full", marks=needs_full_disk)])
@pytest.mark.parametrize(
    ("line", "output"),
    [("apply --profile p.toml in.nc out.nc", "out.nc"), ("batch --profile p.toml --out out in.nc", "out/in.nc")],
)
def test_a_warning_that_can_not_be_shown_does_not_cost_the_output(closed_pipe, redirection, line, output):
    write_profile(WARNS)
    write_cfradial()
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *QCSTAGE, *line.split()]
    assert subprocess.run(command, stdout=closed_pipe, stderr=closed_pipe).returncode == 0
    np.testing.assert_allclose(read("DBZH", output), shower()["DBZH"] + 2)
    assert "zdr_offset skipped" in Path(f"{output}.provenance.json").read_text()


def test_an_error_that_can_not_be_shown_keeps_its_status(closed_pipe):
    for line, status in (("explain", 2), ("explain absent.nc", 3)):
        assert subprocess.run([*QCSTAGE, *line.split()], stderr=closed_pipe).returncode == status


def test_watch_goes_on_correcting_without_its_log(closed_pipe):
    Path("in").mkdir()
    write_cfradial("in/first.nc")
    command = [*QCSTAGE, "watch", "--profile", write_profile(ALL_STEPS), "--out", "out", "--settle", "0", "in"]
    with subprocess.Popen(command, stdout=closed_pipe, stderr=closed_pipe) as watch:
        try:
            wait_for(Path("out/first.nc.provenance.json").exists)
            write_cfradial("second.nc", elevations=(1.5,)).rename("in/second.nc")
            wait_for(Path("out/second.nc.provenance.json").exists)
        finally:
            watch.terminate()
    assert watch.returncode == 0
