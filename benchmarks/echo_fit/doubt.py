"""How much doubt an echo is kept with: the value that comes nearest to both goals, on radars that a fit did not see."""

from dataclasses import replace

import numpy as np

from benchmarks.echo_fit.examples import POLARIMETRIC, seen_by_classifier
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import benefit_of_doubt

DOUBTS = np.arange(0, 3.1, 0.125)
# The mean shares of precipitation that may be removed, and of all else that may be left.
GOALS = {"with_rhohv": (0.01, 0.06), "without_rhohv": (0.02, 0.25)}


def _shares(classifier, scans):
    """For each doubt, the two shares by water. NaN where a volume has too little of one."""
    wrong, total, n_gates = np.zeros((2, DOUBTS.size)), np.zeros(2), np.zeros(2)
    for number, scan in enumerate(scans):
        if scan.elevation_deg.mean() > 3.2 or not scan.labels.any() or not (found := seen_by_classifier(scans, number)):
            continue
        echo, own, features = found
        dbz, log_odds = np.nan_to_num(scan.moments["dbz"], nan=-99), classifier.log_odds(own, features)
        is_kept = log_odds >= -DOUBTS[:, None] * benefit_of_doubt(own.dbz)
        water = np.where(dbz >= 5, 10 ** (np.minimum(dbz, 55) / 16), 0) * scan.range_km
        masks = scan.labels == EchoClass.PRECIPITATION, scan.labels > EchoClass.PRECIPITATION
        for row, (mask, is_wrong) in enumerate(zip(masks, (~is_kept, is_kept), strict=True)):
            wrong[row] += is_wrong @ own.cells.total(echo.gates.take(water * mask))
            total[row] += water[mask].sum()
            n_gates[row] += np.count_nonzero(water[mask])
    return wrong / np.where(n_gates >= 200, total, np.nan)[:, None]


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
        found[kind, offset_db, dropped] = _shares(
            classifier, [replace(scan, moments=moments) for scan, moments in zip(scans, own, strict=True)]
        )
    return found


def chosen(volumes):
    """From the ``trials`` of some volumes."""
    misses = {kind: np.zeros(DOUBTS.size) for kind in GOALS}
    for trial in {trial for own in volumes for trial in own}:
        means = np.nanmean([own[trial] for own in volumes if trial in own], axis=0)
        misses[trial[0]] = np.maximum(misses[trial[0]], (means / np.array(GOALS[trial[0]])[:, None]).max(axis=0))
    return {kind: float(DOUBTS[own.argmin()]) for kind, own in misses.items()}
