"""What an output is called."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

_PACKED = re.compile(r"(?<=.)\.(gz|bz2)$", re.IGNORECASE)
_HDF5 = re.compile(r"\.(h5|hdf5?|hd5)$", re.IGNORECASE)
_OTHER_FORMAT = re.compile(r"(?<=.)\.(h5|hdf5?|hd5|mvol|vol|azi|ele|raw|uf|mdv|ar2v|nc)$", re.IGNORECASE)


def output_name(source: Path, is_cfradial: bool, output_format: str) -> str:
    """The input's name, with the output's ending where the format changes. Other endings may be part of a time."""
    name = _PACKED.sub("", source.name)
    if output_format == "odim":
        return name if _HDF5.search(name) else _OTHER_FORMAT.sub("", name) + ".h5"
    return name if is_cfradial else _OTHER_FORMAT.sub("", name) + ".nc"


@dataclass(frozen=True)
class Destination:
    """Where the outputs of the files below one folder go."""

    source_root: Path
    folder: Path
    output_format: str

    def output_of(self, source: Path, is_cfradial: bool) -> Path:
        below = os.path.relpath(source.parent, self.source_root)
        return self.folder / below / output_name(source, is_cfradial, self.output_format)
