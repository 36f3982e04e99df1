"""The Python interface."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable
from datetime import date
from typing import Any

from qcstage.common.days import day_number
from qcstage.errors import ProfileError, QcstageWarning
from qcstage.estimation import estimates
from qcstage.io.objects import open_object
from qcstage.io.writers.products import CorrectedVolume
from qcstage.pipeline import stages
from qcstage.pipeline.provenance import Provenance
from qcstage.pipeline.routes import Options, StoreRoute
from qcstage.profile import Profile, loader
from qcstage.sources.evidence import EstimateRecord

__all__ = ["Profile", "apply", "estimate", "load_profile", "observe"]

ProfileOrPath = Profile | str | os.PathLike[str]


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read and check a site profile. Raises ``ProfileError``, which lists all faults.

    A bare name such as ``nuist.toml`` that is no file here gives the bundled example of that name.
    """
    profile = loader.load_profile(path)
    _warn(profile.origin.notices)
    return profile


def apply(
    radar: Any, profile: ProfileOrPath, *, redo: bool = False, record: bool = True, strict: bool = False
) -> Provenance:
    """Correct a radar volume in place, and return the provenance.

    It may be a ``pyart.core.Radar``, an xradar ``DataTree``, or Py-ART's ``Xradar`` wrapper of one.

    A skipped step gives a ``QcstageWarning``, or with ``strict`` a ``StepSkippedError``. After any
    error the Radar is as it was. ``redo`` corrects a corrected Radar again, from its ``_raw`` fields.
    Without ``record`` the store is only read.
    """
    opened = open_object(radar)
    route = _WarningRoute(_loaded(profile), Options(redo=redo, record=record, strict=strict))
    return stages.run_stages(opened.volume, route, opened.correct).provenance


class _WarningRoute(StoreRoute):
    def approve(self, provenance: Provenance, label: str) -> Provenance:
        """It warns before the Radar changes, since a caller may have turned warnings into errors."""
        provenance = super().approve(provenance, label)
        _warn(provenance["warnings"], depth=3)
        return provenance

    def record_applied(self, time_s: float, provenance: Provenance, corrected: CorrectedVolume) -> list[str]:
        _warn(messages := super().record_applied(time_s, provenance, corrected), depth=3)
        return messages


def observe(radar: Any, profile: ProfileOrPath) -> dict[str, int]:
    """Record a Radar's evidence in the profile's store, and return how much each source found."""
    profile = _loaded(profile)
    estimates.require_store(profile)
    observation = stages.observe_only(open_object(radar).volume, profile)
    _warn(observation.warnings)
    estimates.record_volume(profile, observation.records, observation.context.time_s)
    return dict(Counter(each.source for each in observation.evidence))


def estimate(
    profile: ProfileOrPath, start: date | str | None = None, end: date | str | None = None
) -> list[EstimateRecord]:
    """The daily estimates from ``start`` to ``end``, both included, as ``qcstage estimate --json`` lists them."""
    with estimates.open_history(_loaded(profile)) as history:
        return [each.record() for each in estimates.list_estimates(history, _day(start), _day(end))]


def _day(when: date | str | None) -> int | None:
    try:
        return None if when is None else day_number(date.fromisoformat(when) if isinstance(when, str) else when)
    except ValueError:
        raise ProfileError(f"{when!r} is not a date; write it as 2024-05-31") from None


def _loaded(profile: ProfileOrPath) -> Profile:
    return profile if isinstance(profile, Profile) else load_profile(profile)


def _warn(messages: Iterable[str], depth: int = 1) -> None:
    """``depth`` counts our calls between the user's and this one, so that the warning names the user's line."""
    for message in messages:
        warnings.warn(message, QcstageWarning, stacklevel=depth + 2)
