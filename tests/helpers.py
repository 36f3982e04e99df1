"""What the tests of several folders need. The ODIM files are made with h5py and not with our own writer."""

import json
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import shower, write_cfradial
from validation.runs import QCSTAGE, provenance

LINEAR_STEPS = ALL_STEPS + 'method = "linear"\n'
OFFSET = "[z_offset]\nstatic_db = -1"


def write_odim(path="in.h5", sweeps=None, *, version="2_2", how=None, time="230000", lat=48.0):
    """A sweep is its moments and its attributes. NaN is stored as nodata, and -inf as undetect."""
    with h5py.File(path, "w") as file:
        file.attrs["Conventions"] = np.bytes_(f"ODIM_H5/V{version}")
        file.create_group("what").attrs.update(
            {"object": "PVOL", "date": "20240501", "time": time, "source": "NOD:test"}
        )
        file.create_group("where").attrs.update({"lat": lat, "lon": 11.0, "height": 100.0})
        file.create_group("how").attrs.update({"wavelength": 5.3} if how is None else how)
        for number, (moments, given) in enumerate(sweeps or [(shower(), {})], 1):
            group, given = file.create_group(f"dataset{number}"), dict(given)
            group.create_group("how").attrs.update(given.pop("how", {}))
            start = given.pop("starttime", time)
            group.create_group("what").attrs.update(
                {
                    "product": "SCAN",
                    "startdate": "20240501",
                    "starttime": start,
                    "enddate": "20240501",
                    "endtime": f"{int(start) + 36:06}",
                }
            )
            n_rays, n_gates = next(iter(moments.values())).shape
            where = {
                "elangle": 0.5 * number,
                "nrays": n_rays,
                "nbins": n_gates,
                "rscale": 250.0,
                "rstart": 0.0,
                "a1gate": 0,
            }
            group.create_group("where").attrs.update(where | given)
            for place, (quantity, values) in enumerate(moments.items(), 1):
                codes = np.nan_to_num(np.rint((values + 200) / 0.01), nan=65535, neginf=0).astype("u2")
                data = group.create_group(f"data{place}")
                data.create_dataset("data", data=codes, compression="gzip")
                data.create_group("what").attrs.update(
                    {"quantity": quantity, "gain": 0.01, "offset": -200.0, "nodata": 65535.0, "undetect": 0.0}
                )
    return Path(path)


def step(name, path="out.nc"):
    return next(each for each in provenance(path)["steps"] if each["name"] == name)


def apply(cli, text, *inputs, status=0):
    return cli("apply", "--profile", write_profile(text), *(inputs or [write_cfradial()]), "out.nc", status=status)


def four_sweeps(volume):
    """The three lowest, which hold any split cut, and a high one for the melting layer. More would only take time."""
    rising = sorted(volume.sweeps, key=lambda sweep: sweep.median_elevation_deg)
    return replace(volume, sweeps=[*rising[:3], rising[len(rising) * 3 // 4]]) if len(rising) > 4 else volume


def raised(volume, name, by_db):
    def plus(sweep):
        return replace(
            sweep,
            undecoded=None,
            read=lambda field, rays: sweep.read_or_missing(field, rays) + np.float32(by_db * (field == name)),
        )

    return replace(volume, sweeps=[plus(sweep) for sweep in volume.sweeps])


@contextmanager
def watching(text):
    Path("in").mkdir(exist_ok=True)
    command = [*QCSTAGE, "watch", "--profile", write_profile(text), "--out", "out", "--settle", "0.1", "--json", "in"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as watch:
        try:
            assert "watching in" in watch.stderr.readline()
            watch.next = lambda: json.loads(watch.stdout.readline())
            yield watch
        finally:
            watch.kill()


def saved(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def assert_rows_hold(now, then):
    """Today's rows may have more keys than the release's."""
    for row, expected in zip(now, then, strict=True):
        for key, value in expected.items():
            assert row[key] == pytest.approx(value, abs=2e-4), (key, expected)


def listed_then(now, then):
    """Today's estimates without the quantities that the release did not have."""
    known = {row["quantity"] for row in then}
    return [row for row in now if row["quantity"] in known]
