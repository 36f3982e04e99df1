"""The one list of stages. Every command and the API run it, each on its own route and to its own target."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcstage.io.writers.products import CorrectedVolume, Target, in_memory
from qcstage.pipeline.correction import correct
from qcstage.pipeline.observation import Observation
from qcstage.pipeline.provenance import InputRecord, Provenance, describe, output_record
from qcstage.pipeline.routes import ObserveRoute, Route
from qcstage.pipeline.verification import naming_the_volume, verify
from qcstage.profile import Profile
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.facts import settle_facts
from qcstage.volume.model import Volume
from qcstage.volume.plan import CLUTTER_MAP


@dataclass(frozen=True, eq=False)
class Run:
    """What the stages have made of one volume, as far as its route went."""

    analysis: Analysis
    observation: Observation | None
    corrected: CorrectedVolume | None = None
    _provenance: Provenance | None = None

    @property
    def provenance(self) -> Provenance:
        assert self._provenance, "this route writes nothing"
        return self._provenance


def run_stages(volume: Volume, route: Route, target: Target = in_memory, inputs: Sequence[InputRecord] = ()) -> Run:
    profile = route.profile
    route.admit(volume)
    facts = settle_facts(volume, profile)
    prior = route.load_prior(facts)
    analysis = analyse(facts, profile, prior)
    observation = route.observe(analysis)
    plan = route.choose(observation, prior)
    if plan is None:
        return Run(analysis, observation)
    if (plan.prior.offsets, plan.prior.maps.get(CLUTTER_MAP)) != (prior.offsets, prior.maps.get(CLUTTER_MAP)):
        analysis = analyse(facts, profile, plan.prior)
    with naming_the_volume(volume.label):
        corrected = correct(analysis, plan, profile)
        provenance = route.approve(describe(corrected, analysis, plan, profile, inputs), volume.label)
        # The target publishes the output only if this block ends without an error.
        with target(corrected, output_record(provenance)) as read_back:
            verify(read_back, corrected, provenance, profile)
    late_warnings = route.record_applied(volume.start_s, provenance, corrected)
    return Run(analysis, observation, corrected, provenance | {"warnings": provenance["warnings"] + late_warnings})


def observe_only(volume: Volume, profile: Profile) -> Observation:
    observation = run_stages(volume, ObserveRoute(profile)).observation
    assert observation
    return observation
