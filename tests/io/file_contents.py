"""What a radar file holds, in a form that a test can compare."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np

from qcstage.io.readers.formats import open_volume


def opened(path):
    with open_volume([Path(path)]) as source:
        return source.volume


def contents(path):
    """Every attribute and array, with its type."""
    found = {}

    def note(name, item):
        found.update(
            {
                f"{name}@{key}": (np.asarray(each).tolist(), np.asarray(each).dtype.kind in "iu")
                for key, each in item.attrs.items()
            }
        )
        if isinstance(item, h5py.Dataset):
            found[name] = item[()].tobytes()

    with h5py.File(path) as file:
        file.visititems(note)
    return {key: (each[0].encode(), each[1]) if isinstance(each[0], str) else each for key, each in found.items()}


def stored(path):
    """Of a NetCDF file: its variables with their attributes, and its global attributes."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        variables = {
            name: (each.dimensions, np.asarray(each[...]).tobytes(), each.__dict__)
            for name, each in dataset.variables.items()
        }
        for name, each in dataset.variables.items():
            # One file gives letters a fill of six bytes, which NetCDF-4 can't hold.
            if each.dtype == "S1":
                variables[name][2].pop("_FillValue", None)
        # Some files never wrote its value, and have no fill, so it reads as any bytes at all.
        if "grid_mapping" in variables:
            variables["grid_mapping"] = variables["grid_mapping"][::2]
        return variables, dataset.__dict__
