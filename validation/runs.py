"""Runs of qcstage, as a process or in memory, and what they write."""

import json
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np

from qcstage.io.writers.products import whole_sweep
from qcstage.pipeline import stages
from qcstage.pipeline.routes import StoreRoute
from qcstage.volume.analysis import analyse
from qcstage.volume.facts import settle_facts
from qcstage.volume.plan import Prior
from validation.profiles import profile_of

QCSTAGE = [sys.executable, "-m", "qcstage"]


def read(name, path="out.nc"):
    """As netCDF4 gives it to any user, with NaN for masked."""
    with netCDF4.Dataset(path) as dataset:
        return np.ma.filled(dataset[name][...].astype(float), np.nan)


def provenance(path="out.nc"):
    return json.loads(Path(f"{path}.provenance.json").read_text())


def stacked(sweeps):
    """Shorter sweeps go on with their last gate."""
    n_gates = max(each.shape[1] for each in sweeps)
    return np.concatenate([np.pad(each, ((0, 0), (0, n_gates - each.shape[1])), "edge") for each in sweeps])


def corrected(volume, text):
    """The fields by quantity, and the provenance, without a file."""
    run = stages.run_stages(volume, StoreRoute(profile_of(text)))
    assert "unexpected" not in str(run.provenance["warnings"])
    fields = {
        product.quantity: stacked([whole_sweep(sweep, product) for sweep in run.corrected.sweeps])
        for product in run.corrected.products
    }
    return fields, run.provenance


def analysed(volume, text=""):
    profile = profile_of(text)
    return analyse(settle_facts(volume, profile), profile, Prior())


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
