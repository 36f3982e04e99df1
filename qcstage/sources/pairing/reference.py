"""The reference's volume for one of ours."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qcstage.common.workers import side_file
from qcstage.errors import NoEvidenceError, QcstageError
from qcstage.io.readers.opening import open_volume
from qcstage.profile import Profile
from qcstage.sources.pairing.finding import find_reference
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import has_phase
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.facts import Facts, settle_facts
from qcstage.volume.model import Volume


@contextmanager
def open_reference(profile: Profile, table: PairingTable, ours: Analysis) -> Iterator[tuple[Facts, str]]:
    """With the name of its first file. Every fault of the reference is a ``NoEvidenceError``."""
    if table.reference is None:
        raise NoEvidenceError("pairing.reference is not set")
    if has_phase(ours):
        ours.rain_top_m()
    if not ours.volume.site.is_known:
        raise NoEvidenceError("the radar's position is unknown; set site.latitude and site.longitude")
    paths = find_reference(profile.origin.folder, table.reference, ours.volume.start_s, table.max_time_difference_s)
    if Path(ours.volume.label).resolve() in map(Path.resolve, paths):
        raise NoEvidenceError("pairing.reference matches this volume itself")
    tables = {"site": {"name": "reference"}, "fields": {"dbz": table.reference_field}}
    level = {} if ours.freezing.source == "assumed" else {"freezing_level_m": ours.freezing.level_m}
    theirs = Profile.model_validate(tables | {"environment": level})
    try:
        with side_file(paths[0]), open_volume(paths) as opened:
            reference = settle_facts(_placed(opened.volume, table), theirs)
            if lack := reference.fields.lack("dbz"):
                raise NoEvidenceError(f"{paths[0].name}: {lack}")
            yield _analysed(reference, theirs, ours), paths[0].name
    except QcstageError as error:
        raise NoEvidenceError(str(error)) from error


def _analysed(reference: Facts, theirs: Profile, ours: Analysis) -> Facts:
    # At S band, rain and a wet radome take next to nothing, so the analysis isn't worth its time.
    if reference.radar.band in ("S", None) and has_phase(ours):
        return reference
    analysis = analyse(reference, theirs)
    if is_wet(analysis) and has_phase(ours):
        raise NoEvidenceError("the reference's radome is wet")
    return analysis


def is_wet(reference: Facts) -> bool:
    return isinstance(reference, Analysis) and reference.is_wet and reference.radar.band != "S"


def _placed(volume: Volume, table: PairingTable) -> Volume:
    if given := table.reference_site:
        return volume.at(given.latitude, given.longitude, given.altitude_m)
    if not volume.site.is_known:
        raise NoEvidenceError(f"{volume.label} does not say where its radar stands; set pairing.reference_site")
    return volume
