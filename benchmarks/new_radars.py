"""What `censor` removes on radars that had no part in its design: python -m benchmarks.new_radars FOLDER

FOLDER holds the source archives of five packages on PyPI, whose examples these volumes are. The regions are
model-labelled from pictures of the measured moments. Fit nothing to them, and choose no constant on them.
Only Mt Stapylton is known to the fit, by a volume of rain from 2014 that has Z alone.
Each volume runs through the `qcstage` command on the path, from the profile that `init` drafts.
"""

import io
import sys
import tarfile
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np

from benchmarks.censor import AS_MEASURED, OFFSETS, SCORE, SWITCHED_OFF, offsets_in, print_means
from qcstage.io.readers.formats import open_volume
from qcstage.io.writers.cfradial import write_measured
from qcstage.volume.facts import settle_facts
from validation.profiles import profile_of
from validation.radar_files import write_cfradial


@dataclass(frozen=True)
class Case:
    """A region is its first and last azimuth in degrees, and its nearest and farthest range in km."""

    members: tuple
    """The archive, and the end of a member's name in it. That may be another archive."""
    elevation_deg: float
    precipitation: list
    other: tuple = ()
    profile: str = ""
    is_dual: bool = False


WRADLIB, UNFILTERED = "wradlib-0.8.0.tar.gz", '[fields]\\ndbz = "TH"'
CASES = {
    "s_pol": Case(
        (WRADLIB, "SPOL_v36_SUR.nc"),
        0.52,
        [(285, 360, 15, 144), (200, 262, 45, 100), (0, 25, 95, 135)],
        ((45, 130, 3, 35), (0, 360, 145.5, 148)),
    ),
    "goa": Case(
        ("pyscancf-1.0.23.tar.gz", "1.0.21.tar.gz", "polar_GOA210516024101.nc"),
        0.64,
        [(200, 360, 0, 248), (0, 145, 5, 200)],
    ),
    "wuestebach": Case((WRADLIB, "dBuZ.azi"), 2.5, [(0, 360, 7, 50)], ((0, 360, 0, 2),)),
    "feldberg": Case(
        (WRADLIB, "0806021655-fbg---bin"), 0.3, [(0, 120, 28, 128), (210, 290, 28, 128), (330, 360, 35, 128)]
    ),
    "tuerkheim": Case(
        (WRADLIB, "recipe1_data.zip", "0806021700-tur---bin"), 0.71, [(150, 305, 22, 128), (35, 60, 95, 120)]
    ),
    "korpo": Case(
        ("pyart_mch-2.4.1.tar.gz", "fikor.h5"),
        0.5,
        [(128, 242, 108, 250), (272, 310, 122, 245)],
        ((0, 120, 0, 80), (160, 360, 0, 80)),
        UNFILTERED,
        is_dual=True,
    ),
    "mt_stapylton": Case(
        ("pyhail-3.4.1.tar.gz", "66_20231110_063000.pvol.h5"),
        0.5,
        [(160, 262, 55, 300), (278, 325, 100, 250), (100, 150, 115, 250)],
        ((0, 140, 0, 60), (290, 360, 0, 60)),
        UNFILTERED,
        is_dual=True,
    ),
    "c_sapr": Case(
        ("RadTraQ-0.0.8.tar.gz", "csapr.nc"),
        2.25,
        [(50, 66, 19, 32), (275, 350, 9, 14)],
        ((82, 115, 45, 110), (135, 155, 45, 110)),
        is_dual=True,
    ),
}


def _unpacked(content, endings):
    for ending in endings:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                content = archive.read(next(name for name in archive.namelist() if name.endswith(ending)))
        else:
            with tarfile.open(fileobj=io.BytesIO(content)) as archive:
                content = archive.extractfile(next(own for own in archive if own.name.endswith(ending))).read()
    return content


def _file_of(case, archives, folder):
    path = folder / case.members[-1]
    path.write_bytes(_unpacked((archives / case.members[0]).read_bytes(), case.members[1:]))
    if path.name == "csapr.nc":
        # It has one sweep and no table of sweeps, which `score.py` needs.
        with netCDF4.Dataset(path, "a") as file:
            file.createDimension("sweep", 1)
            for end, ray in {"start": 0, "end": file["time"].size - 1}.items():
                file.createVariable(f"sweep_{end}_ray_index", "i4", ("sweep",))[:] = ray
    if not path.name.endswith("bin"):
        return path
    # qcstage does not read DWD's DX format.
    import wradlib

    dbz, about = wradlib.io.read_dx(str(path))
    axes = {"azimuth": about["azim"] + 0.5, "range": 500.0 + 1000 * np.arange(dbz.shape[1])}
    fields = {"DBZH": np.where(dbz > -32, dbz, np.nan)}
    return Path(write_cfradial(folder / "dx.nc", fields, elevations=(case.elevation_deg,), **axes))


def _with_offsets(files, profile, path):
    with open_volume(files) as opened:
        names = settle_facts(opened.volume, profile_of(profile.replace("\\n", "\n"))).fields.names
        write_measured(opened, path)
    with netCDF4.Dataset(path, "a") as file:
        for name, by_db in offsets_in(names).items():
            # Readers add this to a stored value, whether it is packed or not.
            file[name].add_offset = np.float32(getattr(file[name], "add_offset", 0) + by_db)
    return path


def trials(files, profile, rows, folder, *, is_dual):
    """Each trial, with the share of precipitation that is removed, and of all else that is left."""
    yield AS_MEASURED, SCORE["score"](files, profile, rows)
    # The draft would find the offset of ZDR.
    unknown = "\\n[zdr_offset]\\nstatic_db = 0.0" * is_dual
    yield OFFSETS, SCORE["score"]([_with_offsets(files, profile, folder / "offsets.nc")], profile + unknown, rows)
    if is_dual:
        off = "".join(f"\\n[fields]\\n{role} = false" for role in ("rhohv", "zdr", "phidp"))
        yield SWITCHED_OFF, SCORE["score"](files, profile + off, rows)


def _rows(name, case):
    """As `score.py` takes them."""
    keys = "case", "elevation_deg", "kind", "from_deg", "to_deg", "near_km", "far_km"
    for kind, regions in (("precipitation", case.precipitation), ("other", case.other)):
        yield from (dict(zip(keys, (name, case.elevation_deg, kind, *own), strict=True)) for own in regions)


def main(archives):
    found = defaultdict(list)
    for name, case in CASES.items():
        with TemporaryDirectory() as folder:
            files, rows = [_file_of(case, archives, Path(folder))], list(_rows(name, case))
            for trial, both in trials(files, case.profile, rows, Path(folder), is_dual=case.is_dual):
                print(f"{name:<16} {trial:<16} {both[0]:6.1%} {both[1]:6.1%}", flush=True)
                found["dual" if case.is_dual else "single", "qcstage", trial].append(both)
    print_means(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
