"""Small files for tests, made with netCDF4 and h5py and not with our own writer."""

import json
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import tomli

from qcstage.pipeline import stages
from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin
from qcstage.volume.analysis import analyse
from qcstage.volume.facts import settle_facts

ROOT = Path(__file__).parents[1]
QCSTAGE = [sys.executable, "-m", "qcstage"]
NIGHT_S = datetime(2024, 5, 1, 23, tzinfo=UTC).timestamp()
SITE = '[site]\nname = "test"\n'
LIQUID = "[environment]\nfreezing_level_m = 9000\n"
ALL_STEPS = LIQUID + "[zdr_offset]\nstatic_db = 0.3\n[z_offset]\nstatic_db = -2\n[attenuation]\n"
LINEAR_STEPS = ALL_STEPS + 'method = "linear"\n'

RANGE_M = 125.0 + 250 * np.arange(160)
RISE_DEG = np.clip((RANGE_M - 12_000) * 0.004, 0, 60)
"""Of the shower: 60° between 12 and 27 km. At C band's default α that is 4.8 dB."""


def seconds(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def shower(n_rays=36, system_deg=20.0, noise_deg=1.0):
    random, ones = np.random.default_rng(0), np.ones((n_rays, 1))
    return {
        "DBZH": ones * np.where((RISE_DEG > 0) & (RISE_DEG < 60), 46.0, 22.0),
        "ZDR": ones * np.full(RANGE_M.size, 0.5),
        "PHIDP": system_deg + RISE_DEG + random.normal(0, noise_deg, (n_rays, RANGE_M.size)),
        "RHOHV": ones * np.full(RANGE_M.size, 0.99),
    }


def write_profile(text="", path="p.toml"):
    Path(path).write_text(text if "[site]" in text else SITE + text, encoding="utf-8")
    return path


def profile_of(text=""):
    return profile_from(tomli.loads(SITE + text), Origin())


def write_cfradial(path="in.nc", fields=None, *, elevations=(0.5,), form="NETCDF4", storage=None, **variables):
    """A field is an array, or an array of stored values and its attributes. Any variable can be overridden."""
    fields = shower() if fields is None else fields
    fields = {
        name: each if isinstance(each, tuple) else (each.astype("f4"), {"_FillValue": np.nan})
        for name, each in fields.items()
    }
    n_rays, n_gates = next(iter(fields.values()))[0].shape
    count = n_rays // len(elevations)
    starts = count * np.arange(len(elevations), dtype="i4")
    table = {
        "time": (("time",), 0.1 * np.arange(n_rays), {"units": "seconds since 2024-05-01T23:00:00Z"}),
        "range": (("range",), RANGE_M[0] + 250.0 * np.arange(n_gates), {"units": "meters"}),
        "azimuth": (("time",), np.arange(n_rays) % count * 360 / count, {}),
        "elevation": (("time",), np.repeat(elevations, count).astype(float), {}),
        "latitude": ((), 48.0, {}),
        "longitude": ((), 11.0, {}),
        "altitude": ((), 100.0, {}),
        "frequency": (("frequency",), [5.6e9], {}),
        "sweep_number": (("sweep",), np.arange(len(elevations), dtype="i4"), {}),
        "fixed_angle": (("sweep",), np.array(elevations, float), {}),
        "sweep_start_ray_index": (("sweep",), starts, {}),
        "sweep_end_ray_index": (("sweep",), starts + count - 1, {}),
        "sweep_mode": (
            ("sweep", "string_length"),
            np.array(["azimuth_surveillance"] * len(elevations), "S32")[:, None].view("S1"),
            {},
        ),
    }
    table |= {name: (("time", "range"), values, attributes) for name, (values, attributes) in fields.items()}
    for name, given in variables.items():
        table[name] = given if given is None or isinstance(given, tuple) else (table[name][0], given, table[name][2])
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.setncatts({"Conventions": "CF/Radial", "history": "made for a test"})
        for name, (dimensions, values, attributes) in ((name, each) for name, each in table.items() if each):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            options = (storage or {}) if name in fields else {}
            dtype = str if values.dtype == object else values.dtype
            variable = dataset.createVariable(
                name, dtype, dimensions, fill_value=attributes.get("_FillValue"), **options
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
            variable[...] = values
    return Path(path)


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


def read(name, path="out.nc"):
    """As netCDF4 gives it to any user, with NaN for masked."""
    with netCDF4.Dataset(path) as dataset:
        return np.ma.filled(dataset[name][...].astype(float), np.nan)


def provenance(path="out.nc"):
    return json.loads(Path(f"{path}.provenance.json").read_text())


def step(name, path="out.nc"):
    return next(each for each in provenance(path)["steps"] if each["name"] == name)


def apply(cli, text, *inputs, status=0):
    return cli("apply", "--profile", write_profile(text), *(inputs or [write_cfradial()]), "out.nc", status=status)


def stacked(sweeps):
    """Shorter sweeps go on with their last gate."""
    n_gates = max(each.shape[1] for each in sweeps)
    return np.concatenate([np.pad(each, ((0, 0), (0, n_gates - each.shape[1])), "edge") for each in sweeps])


def corrected(volume, text):
    """The fields by quantity, and the provenance, without a file."""
    output = stages.calibrate(volume, profile_of(text), [], stages.Options())
    record, sweeps = output.provenance, [each.fields() for each in output.correction.sweeps]
    assert "unexpected" not in str(record["warnings"])
    fields = {
        name: stacked([each[name].sweep(0 if name == "flags" else np.nan) for each in sweeps]) for name in sweeps[0]
    }
    return fields, record


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def analysed(volume, text=""):
    profile = profile_of(text)
    return analyse(settle_facts(volume, profile), profile)


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
