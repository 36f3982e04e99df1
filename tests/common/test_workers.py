import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qcstage.common.threads import in_threads
from qcstage.common.workers import local_workers, side_file
from qcstage.errors import FileError, UnreadableError
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import write_cfradial
from validation.runs import QCSTAGE


def die_on(item):
    if item == "always" or (item == "once" and not Path("died").exists()):
        Path("died" if item == "once" else "other").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return item


def test_a_worker_that_dies_is_replaced_and_its_file_tried_again():
    warnings = []
    with local_workers(2, warnings.append) as workers:
        results = dict(workers.map(die_on, ["a", "once", "always", "b"]))
    assert isinstance(results.pop("always"), FileError)
    assert (results, len(warnings)) == ({"a": "a", "once": "once", "b": "b"}, 2)


def read_beside(item):
    try:
        with side_file(Path("neighbour")):
            if Path("neighbour").read_text() == "damaged":
                os.kill(os.getpid(), signal.SIGPROF)
            return "with the neighbour"
    except UnreadableError:
        return "alone"


def test_a_neighbours_file_that_ends_the_worker_does_not_cost_the_volume_and_is_read_again_once_it_changes():
    with local_workers(1) as workers:
        Path("neighbour").write_text("damaged")
        assert dict(workers.map(read_beside, "ab")) == {"a": "alone", "b": "alone"}
        Path("neighbour").write_text("whole")
        assert dict(workers.map(read_beside, "c")) == {"c": "with the neighbour"}


@pytest.mark.parametrize("call", ["apply --profile p.toml in/a.nc out.nc", "batch --profile p.toml --out out in"])
def test_commands_work_under_a_daemon_that_ignores_sigchld(call):
    Path("in").mkdir()
    write_profile(ALL_STEPS)
    write_cfradial("in/a.nc")
    subprocess.run(
        [*QCSTAGE, *call.split()], check=True, preexec_fn=lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    )
    assert list(Path().rglob("*.provenance.json"))


AFTER_MAIN = """
import threading
from qcstage.common.threads import in_threads

def serve():
    threading.main_thread().join()
    print(in_threads(abs, [-1, -2, -3]))

threading.Thread(target=serve).start()
"""


def test_threads_work_after_the_main_thread_has_returned(monkeypatch):
    monkeypatch.setenv("QCSTAGE_THREADS", "2")
    assert subprocess.run([sys.executable, "-c", AFTER_MAIN], capture_output=True, text=True).stdout == "[1, 2, 3]\n"


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("QCSTAGE_THREADS", "3")
    with pytest.raises(IndexError):
        in_threads([1, 2].__getitem__, range(9))
