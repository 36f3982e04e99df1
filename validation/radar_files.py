"""Small radar files, made with netCDF4 and not with our own writer."""

from pathlib import Path

import netCDF4
import numpy as np

RANGE_M = 125.0 + 250 * np.arange(160)
RISE_DEG = np.clip((RANGE_M - 12_000) * 0.004, 0, 60)
"""Of the shower: 60° between 12 and 27 km. At C band's default α that is 4.8 dB."""


def shower(n_rays=36, system_deg=20.0, noise_deg=1.0):
    random, ones = np.random.default_rng(0), np.ones((n_rays, 1))
    return {
        "DBZH": ones * np.where((RISE_DEG > 0) & (RISE_DEG < 60), 46.0, 22.0),
        "ZDR": ones * np.full(RANGE_M.size, 0.5),
        "PHIDP": system_deg + RISE_DEG + random.normal(0, noise_deg, (n_rays, RANGE_M.size)),
        "RHOHV": ones * np.full(RANGE_M.size, 0.99),
    }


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


def write_birdbath(path, when, offset_db):
    ones = np.ones((12, 20))
    time = (("time",), np.arange(12.0), {"units": f"seconds since {when}"})
    return write_cfradial(
        path, {"DBZH": 25 * ones, "ZDR": offset_db * ones, "RHOHV": 0.99 * ones}, elevations=(90,), time=time
    )
