"""Writing the evidence of many volumes to the store. Workers measure, and only this process writes."""

import time
from collections.abc import Sequence

from qcstage.estimation.estimates import close_day, record
from qcstage.estimation.history import history_of
from qcstage.estimation.store import open_ledger
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence

# Design: the evidence that has gathered is written to the store this often.
_RECORD_EVERY_S = 1.0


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
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            record(self._profile, self._waiting)
        self._waiting, self._recorded_s = [], time.monotonic()

    def finish(self) -> None:
        with open_ledger(self._profile, self._waiting, writable=True) as ledger:
            ledger.commit()
            history = history_of(self._profile, ledger)
            for day in sorted(self._days)[:-1]:
                close_day(history, day)
            ledger.commit()
