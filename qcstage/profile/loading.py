"""Finding a profile and loading it."""

import hashlib
import os
from pathlib import Path
from typing import Any

from qcstage.profile.checking import checked, read_toml
from qcstage.profile.model import Origin, Profile, fully_typed_profile


def examples() -> dict[str, Path]:
    """The bundled profiles. A wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(path: str | os.PathLike[str], here: Path = Path()) -> Profile:
    """A bare name that is no file ``here`` gives the bundled example of that name, whose paths start ``here``."""
    name, file = os.fspath(path), here / path
    example = None if file.is_file() else examples().get(name.removesuffix(".toml"))
    notices = [f"{name} is no file here; using the bundled example {example.name}"] if example else []
    data, tables, doubts = read_toml(example or file)
    sha256 = hashlib.sha256(data).hexdigest()
    return profile_from(
        tables, Origin(name if example else str(file), file.absolute().parent, sha256, (*notices, *doubts))
    )


def profile_from(tables: dict[str, Any], origin: Origin) -> Profile:
    profile = checked(Profile, tables, origin.label, fully_typed_profile)
    profile._origin = origin
    return profile
