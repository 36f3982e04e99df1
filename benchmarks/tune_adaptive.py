"""How the errors of `adaptive` and of KDP change with each constant: python -m benchmarks.tune_adaptive [NAME...]

Each public constant of the method is halved and doubled in turn, or moved by 4 dBZ. A constant is well set if no such
step lowers the errors of all sets by more than a few percent. The sets are KLBB moved to C and X band, and simulated
storms of the minutes that the tables were fitted to. `errors_per_smoothed` moves only the stated errors, so its rows
repeat the first.
"""

import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.attenuation import storms
from benchmarks.moved_storms import CASES
from qcstage.science.attenuation import adaptive, cells, rain
from qcstage.science.phase import kdp
from validation import attenuation, moved_storms
from validation.runs import corrected
from validation.scores import rms

MODULES = (adaptive, cells, rain, kdp)


def moved_errors(storm):
    text = f"[environment]\nfreezing_level_m = {storm.level_m}\n[output]\nkdp = true\n[attenuation]"
    fields, _ = corrected(storm.volume, text)
    return [rms((fields[name] - storm.truth[name])[storm.truth["scored"]]) for name in ("pia", "pida", "kdp")]


def scaled(value, share):
    """A number, or each number of a tuple. A count stays whole."""
    if isinstance(value, tuple):
        return tuple(scaled(number, share) for number in value)
    return round(share * value) if isinstance(value, int) else share * value


def trials(name, value):
    """Yield a title and a patch for each step of a constant."""
    if name == "PRIORS":
        for key in vars(value["C"]):
            for share in (0.5, 2):
                changed = {
                    band: replace(priors, **{key: scaled(getattr(priors, key), share)})
                    for band, priors in value.items()
                }
                yield f"{key} x {share}", patch.dict(value, changed)
        return
    module = next(module for module in MODULES if name in vars(module))
    for share, step_dbz in ((0.5, -4), (2, 4)):
        other = np.add(value, step_dbz).tolist() if name.endswith("DBZ") else scaled(value, share)
        yield f"{name} {other}", patch.object(module, name, other)


def main():
    sets = {}
    for band in "CX":
        sets[f"KLBB {band}"] = moved_errors, [moved_storms.moved("KLBB", band, *each) for each in CASES[::3]]
        sets[f"simulated {band}"] = attenuation.ours, list(storms(band, "fit", 0))[::2]
    sets["with hail X"] = attenuation.ours, list(storms("X", "fit", 0, 10))[::4]

    def report(title):
        pooled = [np.sqrt(np.mean(np.square([score(each) for each in made]), axis=0)) for score, made in sets.values()]
        print(f"{title:<30}", *("{:.3f} {:.3f} {:.3f} |".format(*each) for each in pooled), flush=True)

    print(f"{'rms errors of Z, ZDR and KDP':<30}", *(f"{name:<18}|" for name in sets))
    report("as they are")
    for module in MODULES:
        for name, value in vars(module).items():
            if name.isupper() and name[0] != "_" and name in (sys.argv[1:] or [name]):
                for title, changed in trials(name, value):
                    with changed:
                        report(title)


if __name__ == "__main__":
    main()
