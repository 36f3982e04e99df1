"""Attenuation and KDP on storms of measured drops, beside Py-ART's methods. `benchmarks.accuracy` prints this."""

from itertools import product

import numpy as np

from benchmarks.fit_rain_relations import MINUTES
from qcstage.simulate.drops import Drops
from validation.attenuation import LEVEL, ROWS, a_storm
from validation.runs import corrected

SIZES = {"small": -1.0, "usual": 0.0, "large": 1.0}


def storms(band, part="score", first_seed=100, hail_cells=0, temperatures=(None, None)):
    """Two for each size and drop shape. Without a temperature, the rain's follows its height."""
    kinds = product(SIZES.values(), ("thurai", "brandes"), temperatures)
    for seed, (size, shapes, celsius) in enumerate(kinds, first_seed):
        yield a_storm(band, seed, Drops(shapes, celsius, MINUTES, part), size, hail_cells)


def main():
    print("\nrms error of Z and ZDR (dB) and KDP (deg/km), pooled over 12 storms of measured drops a band")
    for band, hail_cells in (("S", 0), ("C", 0), ("X", 0), ("C", 10), ("X", 10)):
        made = list(storms(band, hail_cells=hail_cells))
        for title in ("no correction", "adaptive", "linear") if hail_cells else ROWS:
            pooled = np.sqrt(np.mean(np.square([ROWS[title](storm) for storm in made]), axis=0))
            print(
                f"{band}{' with hail' * bool(hail_cells)}  {title:<28}",
                *(f"{each:7.3f}" for each in pooled),
                flush=True,
            )
        stated_errors(band, made)


def stated_errors(band, made):
    largest, gates = [], []
    for storm in made:
        fields, record = corrected(storm.volume, LEVEL.replace("kdp", "quality"))
        behind = np.isfinite(fields["dbz"]) & (storm.true("pia_db") > 1) & (storm.true("dbz") > 15)
        for name, stated in (("pia", "dbz_stderr"), ("pida", "zdr_stderr")):
            worst = np.argmax(np.where(np.isfinite(fields["dbz"]), fields[name], 0))
            error_db = np.abs(fields[name] - storm.true(f"{name}_db"))
            largest.append(error_db.flat[worst] < 2 * record["steps"][0]["findings"][f"max_{name}_stderr_db"])
            gates.append(np.mean((error_db < 2 * fields[stated])[behind]))
    z_share, zdr_share = np.reshape(gates, (-1, 2)).mean(axis=0)
    print(f"{band}  within two stated errors: {sum(largest)} of the {len(largest)} largest losses; ", end="")
    print(f"{z_share:.0%} of the gates behind 1 dB for Z, and {zdr_share:.0%} for ZDR", flush=True)
