"""The stage that chooses: from the store and the volume's own evidence to the numbers that each step gets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

from qcstage.estimation.choice import choose, with_notes
from qcstage.estimation.estimates import applied, close_day
from qcstage.estimation.history import history_of
from qcstage.estimation.store import Ledger, StoreUnavailableError, open_ledger
from qcstage.pipeline.observing import Observation
from qcstage.profile import Profile
from qcstage.sources.base import VolumeContext, sources_of
from qcstage.steps.record import StepRecord
from qcstage.volume.facts import Facts
from qcstage.volume.freezing import FreezingLevel

if TYPE_CHECKING:
    from qcstage.sources.melting_layer import MeltingLayer


@dataclass(frozen=True)
class Plan:
    """All that was decided for a volume before it is corrected."""

    steps: Sequence[StepRecord]
    warnings: Sequence[str] = ()
    freezing: FreezingLevel | None = None
    used_freezing_level: bool = False


def plan_of(observation: Observation, chosen: Sequence[StepRecord], warnings: Sequence[str] = ()) -> Plan:
    steps = [with_notes(each, observation.notes) for each in chosen]
    return Plan(steps, [*observation.warnings, *warnings], observation.freezing, observation.used_freezing_level)


def choose_plan(observation: Observation, profile: Profile, *, record: bool) -> Plan:
    """Also records the evidence. A store that fails holds up no volume."""
    chosen = None
    try:
        with open_ledger(profile, observation.records, writable=record) as ledger:
            history = history_of(profile, ledger)
            chosen = choose(history, observation.context)
            if record:
                close_day(history, history.calendar.day_of(observation.context.time_s) - 1)
            ledger.commit([applied(observation.context.time_s, chosen)])
        return plan_of(observation, chosen)
    except StoreUnavailableError as error:
        if chosen is None:
            observation = replace(observation, notes=dict.fromkeys(sources_of(profile), "the store can't be used"))
            chosen = choose_without_store(observation, profile)
        return plan_of(observation, chosen, [str(error)])


def choose_without_store(
    observation: Observation, profile: Profile, settled: Sequence[StepRecord] = ()
) -> list[StepRecord]:
    """The steps that are not ``settled`` yet get their numbers from the volume's own evidence."""
    records = {each["name"]: each for each in settled}
    history = history_of(profile, Ledger(None, observation.evidence))
    rest = choose(history, observation.context, [name for name in profile.steps if name not in records])
    records |= {each["name"]: each for each in rest}
    return [records[name] for name in profile.steps]


def stored_level(facts: Facts, profile: Profile) -> FreezingLevel | None:
    """What the analysis falls back on, if the profile gives no freezing level and the volume shows none."""
    return level_in_store(profile, facts.volume.start_s) if facts.freezing.source == "assumed" else None


def level_in_store(profile: Profile, time_s: float) -> FreezingLevel | None:
    """The latest melting layer up to a time, if it is recent enough and the profile needs it."""
    if not (profile.store_path and profile.needs_freezing_level):
        return None
    # A store that fails is reported when the estimates are chosen.
    with suppress(StoreUnavailableError), open_ledger(profile, writable=False) as ledger:
        history = history_of(profile, ledger)
        if source := cast("MeltingLayer | None", history.sources.get("melting_layer")):
            return source.latest(history, time_s)
    return None


def maps_in_store(profile: Profile, context: VolumeContext) -> dict[str, Any]:
    """The maps of blockage that are known before a volume's own day."""
    if not profile.table("blockage"):
        return {}
    from qcstage.estimation.blockage import choose_maps

    # A store that fails is reported when the estimates are chosen.
    with suppress(StoreUnavailableError), open_ledger(profile, writable=False) as ledger:
        history = history_of(profile, ledger).around(context.time_s)
        return choose_maps(history, context, history.calendar.day_of(context.time_s) - 1).get("map", {})
    return {}


def stored_maps(facts: Facts, profile: Profile) -> dict[str, Any]:
    return maps_in_store(profile, VolumeContext(facts.volume.start_s, facts.radar, site=facts.volume.site))
