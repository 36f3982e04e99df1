"""Whether Py-ART and xradar read both kinds of output of every real volume: python -m benchmarks.peer_readers"""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyart
import xradar

from benchmarks.measuring import DATA
from qcstage import QcstageError
from qcstage.io.objects import open_object
from qcstage.io.readers.opening import open_volume
from qcstage.pipeline.files import apply_file
from qcstage.pipeline.stages import Options
from tests.helpers import profile_of

READERS = {
    "cfradial": {"Py-ART": pyart.io.read, "xradar": xradar.io.open_cfradial1_datatree},
    "odim": {
        "Py-ART": lambda path: pyart.aux_io.read_odim_h5(path, file_field_names=True),
        "xradar": xradar.io.open_odim_datatree,
    },
}


def digest(volume, name):
    """For each sweep: its median elevation, its mean azimuth and time, and the count and the mean of its values."""
    rows = []
    for sweep in volume.sweeps:
        values = sweep.read_or_missing(name)
        azimuth = np.cos(np.radians(sweep.azimuth_deg))[:, None] * values
        rows.append(
            (
                sweep.time_s.mean(),
                sweep.median_elevation_deg,
                np.isfinite(values).sum(),
                np.nansum(values),
                np.nansum(azimuth),
            )
        )
    rows = np.array(sorted(rows, key=lambda row: (round(row[1], 1), row[2])), float)
    rows[:, 3:] /= rows[:, 2:3].clip(1)
    return rows


def verdict(expected, read, name):
    try:
        volume = open_object(read("out"), as_measured=False).volume
        found = digest(volume, name if name in volume.fields else "DBZH")
    except Exception as error:
        return f"fails ({type(error).__name__}: {str(error)[:50]})"
    if found.shape != expected.shape:
        return f"{len(found)} sweeps of {len(expected)}"
    wrong = (np.abs(found - expected) > [2, 0.1, 0, 0.02, 0.1]).any(axis=0)
    return (
        "wrong " + ", ".join(np.array(["times", "elevations", "count", "values", "azimuths"])[wrong])
        if wrong.any()
        else "ok"
    )


def main():
    warnings.simplefilter("ignore")
    folders = ("rain", "formats", "birdbath", "sun", "pair", "chenies", "clutter")
    paths = [
        each
        for folder in folders
        for each in sorted((DATA / folder).iterdir())[: 1 if folder == "clutter" else None]
        if each.is_file()
    ]
    for path in [*paths, DATA / "satellite/brisbane.h5"]:
        for form, readers in READERS.items():
            try:
                name = apply_file(
                    [path],
                    Path("out"),
                    profile_of(f'[z_offset]\nstatic_db = -1\n[output]\nformat = "{form}"'),
                    Options(),
                )["fields"].get("dbz")
            except QcstageError as error:
                print(path.name, form, "refused:", str(error)[-110:])
                continue
            if name:
                with open_volume([path]) as opened:
                    expected = digest(opened.volume, name)
                expected[:, 3] += expected[:, 2] > 0
                with open_volume([Path("out")], as_measured=False) as opened:
                    expected[:, 4] = digest(opened.volume, name)[:, 4]
                print(
                    path.name, form, {peer: verdict(expected, read, name) for peer, read in readers.items()}, flush=True
                )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
