"""How much doubt an echo is kept with: the most that leaves little enough else, on radars that a fit did not see."""

from dataclasses import replace

import numpy as np

from benchmarks.echo_fit.examples import POLARIMETRIC, seen_by_classifier
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import doubt_of

DOUBTS = np.arange(0, 3.1, 0.125)
# The goals: the mean share of precipitation that may be removed, and of all else that may be left.
GOALS = {"with_rhohv": (0.01, 0.06), "without_rhohv": (0.02, 0.25)}
# Only this share of the second goal is used, since other radars will be harder.
MARGIN = 0.75


def _left(classifier, scans):
    """For each doubt, the share of the water of all else that is left. NaN where a volume has too little of it."""
    left, total, n_gates = np.zeros(DOUBTS.size), 0, 0
    for number, scan in enumerate(scans):
        if (scan.labels > EchoClass.PRECIPITATION).any() and (found := seen_by_classifier(scans, number)):
            echo, own, features = found
            dbz = np.where(scan.labels > EchoClass.PRECIPITATION, scan.moments["dbz"], np.nan)
            water = np.where(dbz >= 5, 10 ** (np.minimum(dbz, 55) / 16), 0) * scan.range_km
            # Cells without ρhv are rare in a sweep that has it, so they get the same doubt here.
            limits = -DOUBTS[:, None] * doubt_of(own, features, with_rhohv=1, without_rhohv=1)
            left += (classifier.log_odds(own, features) >= limits) @ own.cells.total(echo.gates.take(water))
            total, n_gates = total + water.sum(), n_gates + np.count_nonzero(water)
    return left / (total if n_gates >= 200 else np.nan)


def trials(classifier, scans):
    """By the kind of radar and the offset of Z. A radar with ρhv is also tried without its polarimetric moments."""
    has_rhohv, found = any("rhohv" in scan.moments for scan in scans), {}
    for offset_db, dropped in ((0, ()), (3, ()), *[(0, POLARIMETRIC)] * has_rhohv):
        own = [
            {
                role: values + offset_db * role.startswith("dbz")
                for role, values in scan.moments.items()
                if role not in dropped
            }
            for scan in scans
        ]
        kind = "with_rhohv" if has_rhohv and not dropped else "without_rhohv"
        found[kind, offset_db, dropped] = _left(
            classifier, [replace(scan, moments=moments) for scan, moments in zip(scans, own, strict=True)]
        )
    return found


def chosen(volumes):
    """From the ``trials`` of some volumes."""
    # The examples hold about as much precipitation as all else, so higher odds would cost more than they save.
    is_fine = {kind: np.exp(DOUBTS) <= left / removed for kind, (removed, left) in GOALS.items()}
    for trial in {trial for own in volumes for trial in own}:
        mean_left = np.nanmean([own[trial] for own in volumes if trial in own], axis=0)
        is_fine[trial[0]] &= mean_left <= MARGIN * GOALS[trial[0]][1]
    return {kind: float(DOUBTS[own].max(initial=0)) for kind, own in is_fine.items()}
