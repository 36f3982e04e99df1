"""What a fork reads ahead must never change what the reader gives."""

import os
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from qcstage.common import process
from qcstage.common.work_ahead import WorkAhead
from qcstage.io.netcdf import read_ahead
from qcstage.io.readers.opening import open_volume
from qcstage.simulate import Radar, Storm, simulate_volume

# Python warns of any fork in a process that has threads, as pytest's workers do.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def volume(path, start_s=1.7e9, seed=0):
    storm = Storm(start_s=start_s, seed=seed)
    return Path(simulate_volume(Radar(n_gates=200), storm, start_s, (0.5, 2)).write(Path(path)))


def wait_for(ahead):
    os.waitid(os.P_PID, ahead._child, os.WEXITED | os.WNOWAIT)


@contextmanager
def read_to_its_end(path, monkeypatch):
    monkeypatch.setenv("QCSTAGE_THREADS", "2")
    monkeypatch.setattr(process, "is_ours", lambda: True)
    with read_ahead.reading_ahead(path):
        wait_for(*read_ahead._FILES.values())
        yield
    process.reap()


def by_netcdf(path, name):
    with netCDF4.Dataset(path) as dataset:
        return np.ma.filled(dataset[name][: dataset["sweep_start_ray_index"][1]].astype(np.float32), np.nan).ravel()


@pytest.mark.parametrize("name", ["DBZH", "ZDR", "PHIDP", "RHOHV"])
def test_any_gates_of_a_field_are_those_that_netcdf_reads(monkeypatch, name):
    path = volume("in.nc")
    expected, echo = by_netcdf(path, name), np.flatnonzero(np.isfinite(by_netcdf(path, "DBZH")))
    with read_to_its_end(path, monkeypatch), open_volume([path]) as opened:
        gates = opened.volume.sweeps[0].undecoded(name)
        assert isinstance(gates, read_ahead.EchoGates)
        assert 0 < echo.size < expected.size
        assert gates.maybe_valid().ravel()[np.isfinite(expected)].all()
        for index in (echo, echo[::3], np.arange(expected.size)):
            np.testing.assert_allclose(gates.at(index), expected[index], atol=1e-4)


def test_a_new_delivery_under_the_same_name_is_read_afresh(monkeypatch):
    path, later = volume("latest.nc"), volume("later.nc", seed=1)
    expected = by_netcdf(later, "DBZH")
    echo = np.flatnonzero(np.isfinite(by_netcdf(path, "DBZH")))
    with read_to_its_end(path, monkeypatch):
        later.replace(path)
        with open_volume([path]) as opened:
            np.testing.assert_allclose(opened.volume.sweeps[0].undecoded("DBZH").at(echo), expected[echo], atol=1e-4)


@pytest.mark.parametrize("lost_bytes", [1, 1000, 1025])
def test_a_result_that_was_cut_off_is_missing(lost_bytes):
    ahead = WorkAhead(lambda: [("first", b"a" * 1000), ("second", b"b" * 1000)])
    wait_for(ahead)
    os.ftruncate(ahead._file.fileno(), os.fstat(ahead._file.fileno()).st_size - lost_bytes)
    ahead.stop()
    assert (ahead.get("first"), ahead.get("second")) == (b"a" * 1000, None)
    ahead.close()
    process.reap()
