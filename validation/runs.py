"""Runs of qcstage, as a process or in memory, and what they write."""

import json
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np

from qcstage.pipeline import stages
from qcstage.volume.analysis import analyse
from qcstage.volume.facts import settle_facts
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
    output = stages.calibrate(volume, profile_of(text), [], stages.Options())
    record, sweeps = output.provenance, [each.fields() for each in output.correction.sweeps]
    assert "unexpected" not in str(record["warnings"])
    fields = {
        name: stacked([each[name].sweep(0 if name == "flags" else np.nan) for each in sweeps]) for name in sweeps[0]
    }
    return fields, record


def analysed(volume, text=""):
    profile = profile_of(text)
    return analyse(settle_facts(volume, profile), profile)


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
