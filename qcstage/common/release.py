"""Which qcstage this is: its version, and its commit wherever the install knows it."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from qcstage.version import __version__

_PACKAGE = Path(__file__).parents[1]
_COMMIT = re.compile(r"[0-9a-f]{40,64}(-dirty)?")


@cache
def release() -> dict[str, str]:
    """As the provenance lists it under ``versions``."""
    for find in (_built_from, _checked_out):
        with suppress(OSError, ValueError):
            if _COMMIT.fullmatch(commit := find().strip()):
                return {"qcstage": __version__, "commit": commit}
    return {"qcstage": __version__}


def _built_from() -> str:
    """`hatch_build.py` puts this file into a wheel."""
    return (_PACKAGE / "commit.txt").read_text()


def _checked_out() -> str:
    """Of an editable install. Git itself need not be installed where the stage runs."""
    git = _PACKAGE.parent / ".git"
    if not (_PACKAGE.parent / "hatch_build.py").exists():
        # The package was copied into someone else's repository.
        return ""
    if git.is_file():
        git = git.parent / git.read_text().removeprefix("gitdir:").strip()
    head = (git / "HEAD").read_text().strip()
    if not head.startswith("ref: "):
        return head
    branch = head.removeprefix("ref: ")
    if (git / "commondir").exists():
        git /= (git / "commondir").read_text().strip()
    if (git / branch).exists():
        return (git / branch).read_text()
    packed = (line.partition(" ") for line in (git / "packed-refs").read_text().splitlines())
    return next((commit for commit, _, name in packed if name == branch), "")
