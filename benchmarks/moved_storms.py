"""The errors on real S-band storms that are moved to C and X band: python -m benchmarks.moved_storms [quality]"""

import sys
from itertools import product

import numpy as np

from validation.moved_storms import BANDS, STORMS, moved, rating
from validation.runs import corrected
from validation.scores import rms

CASES = (("thurai", 4500), ("brandes", 4500), ("thurai", 3000), ("brandes", 3700))
"""Drop shapes, and the freezing level in m."""


def errors_db(storm, text=""):
    """The rms errors of Z and of ZDR, and the mean error of Z."""
    fields, _ = corrected(storm.volume, f"[environment]\nfreezing_level_m = {storm.level_m}\n[attenuation]\n{text}")
    z_db, zdr_db = ((fields[name] - storm.truth[name])[storm.truth["scored"]] for name in ("pia", "pida"))
    return rms(z_db), rms(zdr_db), float(z_db.mean())


def quality():
    print("\nZ: within two errors, stated over real; the same for ZDR; lost rain below 0.3; clear and empty above 0.7")
    for band, name, case in product(BANDS, STORMS, CASES):
        storm = moved(name, band, *case)
        text = f"[environment]\nfreezing_level_m = {storm.level_m}\n[attenuation]\n[output]\nquality = true\n"
        text += "[z_offset]\nstatic_db = 0.0\n[zdr_offset]\nstatic_db = 0.0"
        figures = rating(storm, corrected(storm.volume, text)[0])
        print(
            band,
            name,
            f"{case[0]:<8}{case[1]}",
            *(f"{each:6.2f}" for each in figures),
            storm.truth["lost"].sum(),
            flush=True,
        )


def main():
    print("\nrms error of Z and of ZDR, and mean error of Z, in dB, pooled over drop shapes and freezing levels")
    for own_moments, band, storm in product((True, False), BANDS, STORMS):
        made = [moved(storm, band, *case, own_moments=own_moments) for case in CASES]
        for method in ("adaptive", "linear"):
            errors = np.array([errors_db(each, f'method = "{method}"') for each in made])
            title = f"{band} {storm} {method:<9}" + ("" if own_moments else "with S band's own Z and ZDR")
            print(f"{title:<46}{rms(errors[:, 0]):6.2f}{rms(errors[:, 1]):7.3f}{errors[:, 2].mean():+7.2f}", flush=True)


if __name__ == "__main__":
    quality() if "quality" in sys.argv else main()
