"""What a radar file holds, in a form that a test can compare."""

from pathlib import Path

import h5py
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
