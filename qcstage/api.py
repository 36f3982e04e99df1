"""The Python interface."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

from qcstage import pipeline
from qcstage.errors import QcstageWarning
from qcstage.io.radar import correct_in_place, volume_of
from qcstage.profile import Profile, loading
from qcstage.provenance import Provenance

__all__ = ["Profile", "apply", "load_profile"]

ProfileOrPath = Profile | str | os.PathLike[str]


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read and check a site profile. Raises ``ProfileError``, which lists all faults.

    A bare name such as ``nuist.toml`` that is no file here gives the bundled example of that name.
    """
    profile = loading.load_profile(path)
    _warn(profile.origin.notices)
    return profile


def apply(
    radar: Any, profile: ProfileOrPath, *, redo: bool = False, record: bool = True, strict: bool = False
) -> Provenance:
    """Correct a ``pyart.core.Radar`` in place, and return the provenance.

    A skipped step gives a ``QcstageWarning``, or with ``strict`` a ``StepSkippedError``. After any
    error the Radar is as it was. ``redo`` corrects a corrected Radar again, from its ``_raw`` fields.
    Without ``record`` the store is only read.
    """
    volume = volume_of(radar)
    options = pipeline.Options(redo=redo, record=record, strict=strict)
    correction, provenance = pipeline.correct(volume, _loaded(profile), [], options)
    # Before the Radar changes, since a caller may have turned warnings into errors.
    _warn(provenance["warnings"])
    correct_in_place(radar, volume, correction)
    return provenance


def _loaded(profile: ProfileOrPath) -> Profile:
    return profile if isinstance(profile, Profile) else load_profile(profile)


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, QcstageWarning, stacklevel=3)
