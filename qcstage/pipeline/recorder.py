"""Writing the evidence of many volumes to the store. Workers measure, and only this process writes."""

import time
from collections.abc import Sequence

from qcstage.common.days import FIRST_DAY
from qcstage.estimation.estimates import record
from qcstage.estimation.folding import fold_finished_days
from qcstage.estimation.ledger import open_ledger
from qcstage.estimation.thumbnails import Thumbnail
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence

# Design: the evidence that has gathered is written to the store this often.
_RECORD_EVERY_S = 1.0


class Recorder:
    """Gathers evidence, since a transaction for each small file would take longer than the file."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._waiting: list[Evidence] = []
        self._thumbnails: list[Thumbnail] = []
        self._latest_day = FIRST_DAY
        self._recorded_s = time.monotonic()
        # A store that is another site's, or too new, is refused before any work is done.
        record(profile, [])

    def add(self, evidence: Sequence[Evidence], thumbnails: Sequence[Thumbnail] = ()) -> None:
        self._waiting += evidence
        self._thumbnails += thumbnails
        day = max((self._profile.apply.calendar.day_of(row.time_s) for row in evidence), default=FIRST_DAY)
        if day > self._latest_day:
            # Files mostly come in the order of time, so a long run can fold as it goes.
            self._latest_day = day
            self._fold(busy_day=day)
        elif time.monotonic() - self._recorded_s > _RECORD_EVERY_S:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            record(self._profile, self._waiting, self._thumbnails)
        self._waiting, self._thumbnails, self._recorded_s = [], [], time.monotonic()

    def finish(self) -> None:
        self._fold(busy_day=None)

    def _fold(self, busy_day: int | None) -> None:
        self.flush()
        with open_ledger(self._profile, writable=True) as ledger:
            fold_finished_days(self._profile, ledger, busy_day=busy_day)
