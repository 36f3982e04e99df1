"""Evidence from many files. Workers measure, and only this process writes the store."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from qcstage.estimation.estimates import close_day, record
from qcstage.estimation.history import history_of
from qcstage.estimation.store.ledger import open_ledger
from qcstage.io.readers.opening import open_volume
from qcstage.pipeline import stages
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence
from qcstage.volume.scene import Scene

_RECORD_EVERY_S = 1.0
_NO_VOLUMES = (".provenance.json", ".toml", ".sqlite", ".sqlite-journal", ".part", ".tmp", ".filepart", "~")


def may_be_volume(path: Path) -> bool:
    """Leaves out what we write ourselves, and what copying programs have not finished."""
    return not path.name.startswith(".") and not path.name.endswith(_NO_VOLUMES)


def files_in(folder: Path, but: Path | None = None) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and Path(parent, name).resolve() != but
        )
        yield from (path for name in sorted(names) if may_be_volume(path := Path(parent, name)))


def expand(paths: Sequence[Path], but: Path | None = None) -> list[Path]:
    """Files as they are, and folders by their files. Each comes once."""
    found = (file for path in paths for file in (files_in(path, but) if path.is_dir() else [path]))
    return list({file.absolute(): file for file in found if not file.name.endswith(".provenance.json")}.values())


def observe_file(profile: Profile, path: Path) -> stages.Observation:
    with open_volume([path]) as opened:
        return stages.observe(Scene(opened.volume, profile))


class Recorder:
    """Gathers evidence, since a transaction for each small file would take longer than the file."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._waiting: list[Evidence] = []
        self._days: set[int] = set()
        self._recorded_s = time.monotonic()
        # A store that is another site's, or too new, is refused before any work is done.
        record(profile, [])

    def add(self, evidence: Sequence[Evidence]) -> None:
        self._waiting += evidence
        self._days |= {self._profile.apply.calendar.day_of(each.time_s) for each in evidence}
        if time.monotonic() - self._recorded_s > _RECORD_EVERY_S:
            record(self._profile, self._waiting)
            self._waiting, self._recorded_s = [], time.monotonic()

    def finish(self) -> None:
        with open_ledger(self._profile, self._waiting, writable=True) as ledger:
            ledger.commit()
            history = history_of(self._profile, ledger)
            for day in sorted(self._days)[:-1]:
                close_day(history, day)
            ledger.commit()
