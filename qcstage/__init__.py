"""Calibration stage for dual-polarization weather radars.

The names in ``__all__``, and ``qcstage.testing``, are the public surface. They load when first
used, so that the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qcstage.errors import (
    AlreadyCorrectedError,
    FileError,
    ProfileError,
    QcstageError,
    QcstageWarning,
    StepSkippedError,
)
from qcstage.version import __version__

if TYPE_CHECKING:
    from qcstage.api import apply, estimate, load_profile, observe
    from qcstage.profile import Profile

__all__ = [
    "AlreadyCorrectedError",
    "FileError",
    "Profile",
    "ProfileError",
    "QcstageError",
    "QcstageWarning",
    "StepSkippedError",
    "__version__",
    "apply",
    "estimate",
    "load_profile",
    "observe",
]


def __getattr__(name: str) -> Any:
    if name == "testing":
        return import_module("qcstage.testing")
    if name in __all__:
        return getattr(import_module("qcstage.api"), name)
    raise AttributeError(f"module 'qcstage' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
