"""Which files of a folder may be volumes, and what their outputs are called."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

_NO_VOLUMES = (".provenance.json", ".toml", ".sqlite", ".sqlite-journal", ".part", ".partial", ".tmp", ".filepart", "~")


def may_be_volume(path: Path, pattern: str = "*") -> bool:
    """Leaves out what we write ourselves, and what copying programs have not finished."""
    return not path.name.startswith(".") and not path.name.endswith(_NO_VOLUMES) and fnmatchcase(path.name, pattern)


def files_in(folder: Path, but: Path | None = None, pattern: str = "*") -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and Path(parent, name).resolve() != but
        )
        yield from (path for name in sorted(names) if may_be_volume(path := Path(parent, name), pattern))


def expand(paths: Sequence[Path], but: Path | None = None, pattern: str = "*") -> list[Path]:
    """Files as they are, and folders by their files. Each comes once."""
    found = (file for path in paths for file in (files_in(path, but, pattern) if path.is_dir() else [path]))
    return list({file.absolute(): file for file in found if not file.name.endswith(".provenance.json")}.values())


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
