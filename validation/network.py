"""The expected offsets of Catalonia's radars, the profiles of a network, and how well its triangles close."""

from itertools import combinations
from pathlib import Path

import numpy as np

CATALONIA_DB = {"CDV": 1.1, "LMI": -3.6, "PBE": 0.5, "PDA": 2.0}


def profiles_of(names):
    return [each for name in names for each in ("--profile", f"{name}.toml")]


def triangles(pairs):
    """For each: how far it fails to close, and the stated error of that."""
    by_sites = {tuple(each["sites"]): each for each in pairs}
    for a, b, c in combinations(dict.fromkeys(name for each in by_sites for name in each), 3):
        if all(sides := [by_sites.get(each) for each in ((a, b), (b, c), (a, c))]):
            yield (
                np.dot([1, 1, -1], [each["difference_db"] for each in sides]),
                np.linalg.norm([each["stderr"] for each in sides]),
            )


def write_profiles(radars, anchor=""):
    for number, radar in enumerate(radars):
        Path(f"r{number}.toml").write_text(
            f'[site]\nname = "r{number}"\nlatitude = {radar.latitude_deg}\nlongitude = {radar.longitude_deg}\n'
            f'[store]\npath = "r{number}.sqlite"\n[environment]\nfreezing_level_m = 4000\n'
            "[check]\nmax_z_offset_db = 9\n"
            '[z_offset]\nsources = ["network"]\n' + anchor * (number == 0)
        )
    return profiles_of(f"r{number}" for number in range(len(radars)))
