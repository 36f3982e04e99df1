"""A run must fail rather than write a record that its file belies."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import qcstage
from qcstage.steps.attenuation import step as attenuation_step
from qcstage.steps.attenuation.loss import no_loss
from qcstage.steps.base import StepResult
from qcstage.steps.offsets import ZOffset
from qcstage.volume.correction import SweepCorrection
from tests.helpers import LINEAR_STEPS, apply, step
from validation.paths import ROOT
from validation.profiles import ALL_STEPS
from validation.runs import provenance, read

KDP = "[output]\nkdp = true\n"


FAULTS = {
    "an offset that is not added": (ZOffset, "correct", lambda self, before: StepResult(before, self.record)),
    "a loss that is only recorded": (SweepCorrection, "plus", lambda self, dbz_db=0, zdr_db=0: self),
    "a sweep without its loss": (attenuation_step.FixedRatios, "loss", lambda _, sweep: no_loss(sweep.analysed)),
    "an empty KDP": (attenuation_step, "kdp_deg_km", lambda sweep, *_: np.full(sweep.flags.size, np.nan)),
    "lost gates": (SweepCorrection, "plus", lambda self, dbz_db=0, zdr_db=0: replace(self, dbz_db=np.nan)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_step_that_does_not_do_what_it_says_fails_the_run(cli, monkeypatch, fault):
    monkeypatch.setattr(*FAULTS[fault])
    assert "would not hold what its record says" in apply(cli, LINEAR_STEPS + KDP, status=3).err
    assert not [name for name in os.listdir() if "out" in name]


@pytest.mark.parametrize("keys", ["max_pia_db = 2\nmax_pida_db = 0.25", "gas_db_per_km = 0.05"])
def test_the_largest_corrections_are_those_of_the_file(cli, keys):
    apply(cli, ALL_STEPS + keys)
    found = step("attenuation")["findings"]
    assert (found["max_pia_db"], found["max_pida_db"]) == pytest.approx(
        (read("qc_pia").max(), read("qc_pida").max()), abs=0.0051
    )


def test_the_record_names_the_version_and_the_commit(cli):
    apply(cli, ALL_STEPS)
    assert provenance()["versions"]["qcstage"] == qcstage.__version__
    if not (ROOT / ".git").exists():
        pytest.skip("this is no checkout")
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert provenance()["versions"]["commit"].startswith(head.strip())
