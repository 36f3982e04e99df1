"""No wait on a cluster is silent. The scheduler and its workers are real, and only our time limits are shortened."""

import signal
import socket
import subprocess
import sys
import time

import pytest
from distributed import Client
from distributed.core import Status

from qcstage.errors import FileError, ProfileError
from qcstage.pipeline import cluster as module
from qcstage.pipeline.cluster import cluster_workers
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import write_cfradial
from validation.runs import wait_for

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.address, self.processes, self.said, self.cures = f"tcp://127.0.0.1:{self.port}", [], [], {}

    def _start(self, *words):
        self.processes.append(
            subprocess.Popen([sys.executable, "-m", "dask", *words, *LOCAL], stderr=subprocess.DEVNULL)
        )
        return self.processes[-1]

    def scheduler(self):
        return self._start("scheduler", "--port", str(self.port))

    def worker(self):
        return self._start("worker", self.address, "--no-nanny", "--nthreads", "1", "--memory-limit", "0")

    def say(self, level, message):
        """Each cure is applied once its trouble has been told, so a trouble that is not told never ends."""
        self.said.append(f"{level}: {message}")
        for words in [words for words in self.cures if words in message]:
            self.cures.pop(words)()

    def set_status(self, status):
        with Client(self.address, set_as_default=False) as client:
            client.run(lambda dask_worker: setattr(dask_worker, "status", status))


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(module, "_LOOK_S", 0.3)
    made = Cluster()
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"it still waits, and has said {made.said}"))
    signal.alarm(60)
    yield made
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)
    for process in made.processes:
        process.kill()
        process.wait()


def test_each_wait_for_the_workers_is_told_and_the_work_goes_on(cluster, monkeypatch):
    def is_told_and_done(words, harm, cure):
        cluster.said, cluster.cures = [], {words: cure}
        results = workers.map(time.sleep, [0.05] * 6)
        done = [next(results)]
        harm()
        assert [*done, *results] == [(0.05, None)] * 6
        assert any(line.startswith("warning") and words in line for line in cluster.said)
        assert "the work goes on" in cluster.said[-1]

    cluster.cures = {"for the scheduler": cluster.scheduler, "for a worker": cluster.worker}
    with cluster_workers(cluster.address, cluster.say) as workers:
        assert not cluster.cures
        is_told_and_done("has no worker", cluster.processes[-1].kill, cluster.worker)
        scheduler, _, worker = cluster.processes
        is_told_and_done(
            "paused", lambda: cluster.set_status(Status.paused), lambda: cluster.set_status(Status.running)
        )
        monkeypatch.setattr(module, "_SILENT_WORKER_S", 1)
        for words, process in (("no worker reports", worker), ("does not answer", scheduler)):
            is_told_and_done(
                words, *(lambda n=n, p=process: p.send_signal(n) for n in (signal.SIGSTOP, signal.SIGCONT))
            )
        for name, limit_s in (("_SILENT_WORKER_S", 20), ("_SLOW_S", 0.5), ("_REPEAT_S", 0.1), ("_LOOK_S", 0.4)):
            monkeypatch.setattr(module, name, limit_s)
        assert list(workers.map(time.sleep, [2])) == [(2, None)]
        assert sum("2 is not done" in line for line in cluster.said) > 1


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP], ids=lambda number: number.name)
def test_a_scheduler_that_goes_away_is_an_error(cluster, monkeypatch, number):
    scheduler, _ = cluster.scheduler(), cluster.worker()
    with cluster_workers(cluster.address, cluster.say) as workers:
        monkeypatch.setattr(module, "_SLOW_S", 1)
        results = workers.map(time.sleep, [0.05] * 20)
        next(results)
        scheduler.send_signal(number)
        with pytest.raises(FileError, match="the connection to the scheduler is lost"):
            list(results)
        with pytest.raises(FileError, match="the connection to the scheduler is lost"):
            list(workers.map(time.sleep, [0]))


def test_batch_tells_what_it_waits_for_and_gives_up(cli, cluster, monkeypatch):
    def listens():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", cluster.port))

    monkeypatch.setattr(module, "_WORKER_WAIT_S", 0.5)
    cluster.scheduler()
    wait_for(listens)
    flags = "--profile", write_profile(ALL_STEPS), "--out", "out", "--scheduler", cluster.address
    *_, note, error = cli("batch", *flags, write_cfradial(), status=2).err.splitlines()
    assert ("waiting up to 0.5 s for a worker" in note, "the cluster has no worker" in error) == (True, True)


def test_a_port_that_never_answers_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr(module, "_CONNECT_S", 1)
    with (
        socket.create_server(("127.0.0.1", cluster.port)),
        pytest.raises(ProfileError, match="no scheduler"),
        cluster_workers(cluster.address, cluster.say),
    ):
        pass
    assert cluster.said == [f"note: {cluster.address}: waiting up to 1 s for the scheduler"]
