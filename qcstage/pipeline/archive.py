"""Which files of a folder may be volumes."""

import os
from collections.abc import Iterator, Sequence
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
