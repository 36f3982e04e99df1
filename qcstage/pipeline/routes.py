"""What differs between the ways into the stages: where a volume's numbers come from, and who hears of the result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qcstage.errors import AlreadyCorrectedError, StepSkippedError
from qcstage.estimation.applied import applied
from qcstage.estimation.choice import choose, source_reads_store, with_notes
from qcstage.estimation.estimates import record_volume
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger, open_ledger
from qcstage.estimation.remarks import of_output, published
from qcstage.estimation.store import StoreUnavailableError
from qcstage.io.writers.products import CorrectedVolume
from qcstage.pipeline.observation import Observation, observe
from qcstage.pipeline.prior import load_prior
from qcstage.pipeline.provenance import Provenance, replay_warnings, require_measured_fields
from qcstage.pipeline.thumbnail import thumbnails_of
from qcstage.profile import Profile
from qcstage.volume.analysis import Analysis
from qcstage.volume.facts import Facts
from qcstage.volume.model import Volume
from qcstage.volume.plan import Offsets, Plan, Prior, StepRecord, clutter_maps

_NO_STORE = "the store can't be used"


@dataclass(frozen=True)
class Options:
    redo: bool = False
    record: bool = True
    strict: bool = False


class Route(ABC):
    def __init__(self, profile: Profile, options: Options | None = None) -> None:
        self.profile, self.options = profile, options or Options()

    def admit(self, volume: Volume) -> None:
        require_measured_fields(volume)
        if volume.provenance is not None and not self.options.redo:
            raise AlreadyCorrectedError(
                f"{volume.label}: is already corrected by qcstage; use --redo to start from its measured fields"
            )

    def load_prior(self, facts: Facts) -> Prior:
        return load_prior(facts, self.profile, keep=self.options.record)

    def observe(self, analysis: Analysis) -> Observation | None:
        return observe(analysis, self.profile)

    @abstractmethod
    def choose(self, observation: Observation | None, prior: Prior) -> Plan | None:
        """It takes charge of the evidence, and gives the plan. None ends the run, and nothing is written."""

    def approve(self, provenance: Provenance, label: str) -> Provenance:
        """The last word before anything is written."""
        skipped = [f"{step['name']}: {step['reason']}" for step in provenance["steps"] if step["status"] == "skipped"]
        if skipped and self.options.strict:
            raise StepSkippedError(f"{label}: not written, as --strict allows no skipped step: {'; '.join(skipped)}")
        return provenance

    def record_applied(self, time_s: float, provenance: Provenance, corrected: CorrectedVolume) -> list[str]:
        """Called once the output is published. It returns warnings that came too late for the provenance."""
        return []


class StoreRoute(Route):
    """Of `apply`, `watch`, `validate` and the API, which open the store. A store that fails holds up no volume."""

    _store_failed = False

    def choose(self, observation: Observation | None, prior: Prior) -> Plan:
        """Also records the evidence, which counts even if the output is then refused."""
        assert observation
        chosen = None
        try:
            with open_ledger(self.profile, observation.records, writable=self.options.record) as ledger:
                chosen = choose(history_of(self.profile, ledger), observation.context, prior)
                ledger.commit()
            return plan_of(observation, chosen)
        except StoreUnavailableError as error:
            self._store_failed = True
            if chosen is None:
                return plan_without_store(observation, self.profile, [str(error)], prior.steps)
            return plan_of(observation, chosen, [str(error)])

    def record_applied(self, time_s: float, provenance: Provenance, corrected: CorrectedVolume) -> list[str]:
        try:
            if self.profile.store_path and self.options.record and not self._store_failed:
                rows = [applied(time_s, provenance["steps"]), published(time_s, remarks_on(provenance))]
                record_volume(self.profile, rows, time_s, thumbnails_of(corrected, time_s))
        except StoreUnavailableError as error:
            return [str(error)]
        return []


class ObserveRoute(Route):
    """Only as far as the evidence, which the caller may record. A corrected volume is seen as it was measured."""

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile, Options(redo=True, record=False))

    def choose(self, observation: Observation | None, prior: Prior) -> None:
        return None


class PlannedRoute(Route):
    """With numbers that were chosen before, as in a replay. Nothing is observed, and the store is not opened."""

    def __init__(
        self, profile: Profile, plan: Plan, options: Options | None = None, replayed: Provenance | None = None
    ) -> None:
        super().__init__(profile, options)
        self._plan, self._replayed = plan, replayed

    def load_prior(self, facts: Facts) -> Prior:
        return self._plan.prior

    def observe(self, analysis: Analysis) -> None:
        return None

    def choose(self, observation: Observation | None, prior: Prior) -> Plan:
        return self._plan

    def approve(self, provenance: Provenance, label: str) -> Provenance:
        warnings = replay_warnings(self._replayed, provenance) if self._replayed else []
        return super().approve(provenance | {"warnings": [*warnings, *provenance["warnings"]]}, label)


def remarks_on(provenance: Provenance) -> dict[str, Any]:
    """What the store keeps of it for the report."""
    return of_output(provenance["steps"], provenance["warnings"], [file["path"] for file in provenance["inputs"]])


def plan_of(observation: Observation, chosen: Sequence[StepRecord], warnings: Sequence[str] = ()) -> Plan:
    steps, offsets = [with_notes(step, observation.notes) for step in chosen], Offsets.of(chosen)
    # Radars store Z in steps, so many gates lie on a threshold, and any change of it matters. ZDR decides no gate.
    if offsets.z_db != observation.offsets.z_db:
        # The first level serves if the second analysis finds none.
        prior = Prior(offsets, maps=clutter_maps(chosen), stored_level=observation.freezing)
    else:
        prior = Prior(observation.offsets, maps=clutter_maps(chosen), settled_level=observation.freezing)
    return Plan(steps, prior, [*observation.warnings, *warnings], observation.used_freezing_level)


def plan_without_store(
    observation: Observation, profile: Profile, faults: Sequence[str], settled: Sequence[StepRecord] = ()
) -> Plan:
    """For a volume whose store can't be read. What a source lacks without it says nothing of what the store holds."""
    steps = [step.copy() for step in choose_without_store(observation, profile, settled)]
    for step in (step for step in steps if step not in settled):
        step["passed_over"] = [
            passed | {"reason": _NO_STORE} if source_reads_store(passed["source"]) else passed
            for passed in step["passed_over"]
        ]
    return plan_of(observation, steps, faults)


def choose_without_store(
    observation: Observation, profile: Profile, settled: Sequence[StepRecord] = ()
) -> list[StepRecord]:
    """The steps that are not ``settled`` yet get their numbers from the volume's own evidence."""
    history = history_of(profile, Ledger(None, observation.evidence))
    return choose(history, observation.context, Prior(observation.offsets, steps=settled))
