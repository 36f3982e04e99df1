"""One volume's way through the stage, from a file and from a Radar alike."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcstage.choice import choose
from qcstage.correction import prepare
from qcstage.errors import AlreadyCorrectedError, StepSkippedError
from qcstage.io.products import Correction
from qcstage.profile import Profile
from qcstage.provenance import InputRecord, Provenance, require_measured_fields
from qcstage.scene import Scene
from qcstage.volume import Volume


@dataclass(frozen=True)
class Options:
    redo: bool = False
    record: bool = True
    strict: bool = False


def correct(
    volume: Volume, profile: Profile, inputs: Sequence[InputRecord], options: Options
) -> tuple[Correction, Provenance]:
    check_uncorrected(volume, options)
    scene = Scene(volume, profile)
    correction, provenance = prepare(scene, choose(profile, scene.radar), inputs, [])
    check_strict(volume, provenance, options)
    return correction, provenance


def check_uncorrected(volume: Volume, options: Options) -> None:
    require_measured_fields(volume)
    if volume.provenance is not None and not options.redo:
        raise AlreadyCorrectedError(
            f"{volume.label}: is already corrected by qcstage; use --redo to start again from its measured fields"
        )


def check_strict(volume: Volume, provenance: Provenance, options: Options) -> None:
    skipped = [
        f"{step['name']}: {step['reason']}" for step in provenance["steps"] if step["status"] == "skipped"
    ]
    if skipped and options.strict:
        raise StepSkippedError(
            f"{volume.label}: not written, since --strict allows no skipped step: {'; '.join(skipped)}"
        )
