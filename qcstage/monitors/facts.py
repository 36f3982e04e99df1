"""What a file says of its radar goes into the evidence. The profile is laid over it when estimates are made."""

from dataclasses import asdict
from typing import Any

from qcstage.evidence import rounded
from qcstage.profile import Profile
from qcstage.scene import Scene
from qcstage.scene.radar import RadarFacts, radar_facts
from qcstage.volume import Instrument


def radar_record(scene: Scene) -> dict[str, Any]:
    return {name: rounded(value) for name, value in asdict(scene.volume.instrument).items() if value is not None}


def facts_of(profile: Profile, recorded: dict[str, Any]) -> RadarFacts:
    return radar_facts(profile, Instrument(**recorded))
