import gc
import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from qcstage.cli import run
from validation.paths import DATA

os.environ["PYART_QUIET"] = "1"
# Each core has a worker, which inherits these. More threads would only compete, and the tests of threads set their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("QCSTAGE_THREADS", "1")
# As in the command, a worker's glibc keeps freed arrays for the next sweep, and Python seldom looks for garbage.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**26))
gc.set_threshold(50_000)
settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("needs the real radar files; set QCSTAGE_TEST_DATA")
    return DATA


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and checks its exit status."""

    def call(*arguments, status=0):
        capsys.readouterr()
        found = Result(run([str(each) for each in arguments]), *capsys.readouterr())
        assert status is None or found.status == status, found.err + found.out
        assert "unexpected" not in found.err
        return found

    return call
