"""Finding a profile and loading it."""

import hashlib
import os
from pathlib import Path
from typing import Any

from qcstage.profile.checking import checked, read_toml
from qcstage.profile.model import Origin, Profile


def examples() -> dict[str, Path]:
    """The bundled profiles. A wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(path: str | os.PathLike[str], folder: Path | None = None) -> Profile:
    """A bare name that is no file here gives the bundled example of that name. Paths in it start at ``folder``."""
    label = os.fspath(path)
    file, folder, notices = Path(label), (folder or Path(label).parent).absolute(), []
    example = examples().get(label.removesuffix(".toml"))
    if example and not file.is_file():
        file, notices = example, [f"{label} is no file here; using the bundled example {example.name}"]
    data, tables, doubts = read_toml(file)
    return profile_from(tables, Origin(label, folder, hashlib.sha256(data).hexdigest(), (*notices, *doubts)))


def profile_from(tables: dict[str, Any], origin: Origin) -> Profile:
    profile = checked(Profile, tables, origin.label)
    profile._origin = origin
    return profile
