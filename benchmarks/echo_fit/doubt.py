"""How much doubt an echo is kept with: that which leaves the most room to all goals, on radars that a fit left out."""

from dataclasses import replace

import numpy as np

from benchmarks.echo_fit.examples import POLARIMETRIC, seen_by_classifier
from benchmarks.echo_fit.labelled import table
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import doubt_of

DOUBTS = np.arange(0, 3.1, 0.125)
# The goals: the mean share of precipitation that may be removed, and of all else that may be left.
GOALS = {"with_rhohv": (0.01, 0.06), "without_rhohv": (0.02, 0.25)}
# No radar may lose more of its precipitation.
WORST = 0.08


def _shares(classifier, scans, elevations_deg):
    """For each doubt, the share of precipitation that is removed, and of all else that is left, both by their water.

    A share is NaN where a volume has too little of that echo.
    """
    wrong, totals, n_gates = np.zeros((2, DOUBTS.size)), np.zeros((2, 1)), np.zeros((2, 1))
    for number, scan in enumerate(scans):
        is_scored = np.abs(elevations_deg - scan.elevation_deg.mean()).min() < 0.12
        if is_scored and (found := seen_by_classifier(scans, number)):
            echo, own, features = found
            dbz = scan.moments["dbz"]
            water = np.where(dbz >= 5, 10 ** (np.minimum(dbz, 55) / 16), 0) * scan.range_km
            # Cells without ρhv are rare in a sweep that has it, so they get the same doubt here.
            limits = -DOUBTS[:, None] * doubt_of(own, features, with_rhohv=1, without_rhohv=1)
            is_kept = classifier.log_odds(own, features) >= limits
            groups = scan.labels == EchoClass.PRECIPITATION, scan.labels > EchoClass.PRECIPITATION
            for row, (group, is_wrong) in enumerate(zip(groups, (~is_kept, is_kept), strict=True)):
                wrong[row] += is_wrong @ own.cells.total(echo.gates.take(water * group))
                totals[row] += water[group].sum()
                n_gates[row] += np.count_nonzero(water[group])
    return wrong / np.where(n_gates >= 200, totals, np.nan)


def trials(classifier, scans, name):
    """By the kind of radar and the offset of Z. A radar with ρhv is also tried without its polarimetric moments."""
    has_rhohv, found = any("rhohv" in scan.moments for scan in scans), {}
    # The sweeps above have labels too, which only serve the fit.
    elevations_deg = np.array([float(row["elevation_deg"]) for row in table("regions.tsv") if row["case"] == name])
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
        changed = [replace(scan, moments=moments) for scan, moments in zip(scans, own, strict=True)]
        found[kind, offset_db, dropped] = _shares(classifier, changed, elevations_deg)
    return found


def chosen(volumes):
    """From the ``trials`` of some volumes."""
    used = {kind: np.zeros(DOUBTS.size) for kind in GOALS}
    for trial in {trial for own in volumes for trial in own}:
        shares, kind = np.array([own[trial] for own in volumes if trial in own]), trial[0]
        of_means = (np.nanmean(shares, axis=0).T / GOALS[kind]).max(axis=1)
        used[kind] = np.max([used[kind], of_means, np.nanmax(shares[:, 0], axis=0) / WORST], axis=0)
    return {kind: float(DOUBTS[share.argmin()]) for kind, share in used.items()}
