"""What an output is called."""

import re
from pathlib import Path

_PACKED = re.compile(r"(?<=.)\.(gz|bz2)$", re.IGNORECASE)
_OTHER_FORMAT = re.compile(r"(?<=.)\.(h5|hdf5?|hd5|mvol|vol|azi|ele|raw|uf|mdv|ar2v|nc)$", re.IGNORECASE)


def output_name(source: Path, is_cfradial: bool) -> str:
    """The input's name, with ``.nc`` where the format changes. Other endings may be part of a time, and stay."""
    name = _PACKED.sub("", source.name)
    return name if is_cfradial else _OTHER_FORMAT.sub("", name) + ".nc"
