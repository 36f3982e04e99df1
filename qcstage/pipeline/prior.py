"""The stage that loads what the store already knows of a volume's site, before the volume is analysed.

A store that fails is reported when the estimates are chosen. Here, the profile alone then serves.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from qcstage.estimation.choice import prior_of, prior_reads_store
from qcstage.estimation.history import History, history_of
from qcstage.estimation.ledger import Ledger, open_ledger
from qcstage.estimation.store import StoreUnavailableError
from qcstage.profile import Profile
from qcstage.sources.base import VolumeContext
from qcstage.volume.facts import Facts
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.plan import Prior

if TYPE_CHECKING:
    from qcstage.sources.melting_layer import MeltingLayer


def load_prior(facts: Facts, profile: Profile, *, keep: bool) -> Prior:
    """With ``keep``, the store keeps the summaries and maps that had to be made for it."""
    wants_level = facts.freezing.source == "assumed" and profile.needs_freezing_level
    if prior_reads_store(profile) or (wants_level and profile.store_path):
        with suppress(StoreUnavailableError), open_ledger(profile, writable=keep) as ledger:
            history = history_of(profile, ledger)
            prior = prior_of(history, VolumeContext.of(facts))
            level = _latest_level(history, facts.volume.start_s) if wants_level else None
            ledger.keep_summaries()
            return replace(prior, stored_level=level)
    return prior_without_store(facts, profile)


def load_priors(profile: Profile, contexts: Sequence[VolumeContext]) -> list[Prior]:
    """For several volumes of one day. They have no freezing level, which earlier volumes of that day may yet give."""
    with suppress(StoreUnavailableError), open_ledger(profile, writable=True) as ledger:
        history = history_of(profile, ledger)
        priors = [prior_of(history, context) for context in contexts]
        ledger.keep_summaries()
        return priors
    return [_from_profile(profile, context) for context in contexts]


def prior_without_store(facts: Facts, profile: Profile) -> Prior:
    return _from_profile(profile, VolumeContext.of(facts))


def level_in_store(profile: Profile, time_s: float) -> FreezingLevel | None:
    """The latest melting layer up to a time, if it is recent enough and the profile needs it."""
    if profile.store_path and profile.needs_freezing_level:
        with suppress(StoreUnavailableError), open_ledger(profile, writable=False) as ledger:
            return _latest_level(history_of(profile, ledger), time_s)
    return None


def _from_profile(profile: Profile, context: VolumeContext) -> Prior:
    """It settles no step, since the store may serve again when the estimates are chosen."""
    return replace(prior_of(history_of(profile, Ledger(None)), context), steps=())


def _latest_level(history: History, time_s: float) -> FreezingLevel | None:
    source = cast("MeltingLayer | None", history.sources.get("melting_layer"))
    return source.latest(history, time_s) if source else None
