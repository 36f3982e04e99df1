"""One module a correction. Each is handed its numbers, and never asks the store."""

from qcstage.steps.attenuation import Attenuation
from qcstage.steps.offsets import ZdrOffset, ZOffset
from qcstage.steps.step import Step
from qcstage.steps.wet_radome import WetRadome

STEPS: dict[str, type[Step]] = {
    "zdr_offset": ZdrOffset,
    "z_offset": ZOffset,
    "wet_radome": WetRadome,
    "attenuation": Attenuation,
}
