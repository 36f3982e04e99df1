"""Which of the stored evidence counts: that whose assumptions still hold, and that no engineer has rejected."""

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from qcstage.estimation.store import Ledger
from qcstage.profile import Profile
from qcstage.registry import SOURCES
from qcstage.sources.base import Source
from qcstage.sources.evidence import OBSERVED, Evidence, is_legacy
from qcstage.volume.assumptions import FREEZING, SERIES_LEVEL, changed, series_still_gives

_CURE = "run observe on those volumes again"


@dataclass(frozen=True)
class Standing:
    """How one source's evidence in a span stands."""

    stamp: str | None
    """Changes whenever the evidence that counts does. None while some of it is not stored yet."""
    reason: str | None = None
    """Why it gives no estimate."""
    set_aside: bool = False
    """Whether observing the volumes again would give other evidence."""


class Selection:
    def __init__(self, profile: Profile, ledger: Ledger) -> None:
        self._profile, self._ledger = profile, ledger
        self._changes: dict[tuple[str, str, bool], list[str] | None] = {}
        self._receipts: dict[tuple[float, float], list[str]] = {}

    def evidence(self, source: Source[Any], start_s: float, end_s: float) -> list[Evidence]:
        """In the order of time. A measurement that was made twice counts once."""
        rows = self._ledger.evidence(source.name, start_s, end_s)
        counted = {row.identity: row for row in rows if not self._fault(source, row)}
        return [row for _, row in sorted(counted.items())]

    def standing(self, source: Source[Any], start_s: float, end_s: float) -> Standing:
        # The census is taken first: evidence that arrives meanwhile can only make the stamp too old.
        census = self._ledger.census(source.name, start_s, end_s)
        if changes := self._uncovered(source, start_s, end_s):
            return Standing(None, _measured_otherwise(changes), set_aside=True)
        stamp, faults = repr(sorted(filter(None, census.values()))), []
        may_lose_rows = (
            any(self._changed(source, settings) for settings in census)
            or any(rejection.overlaps(start_s, end_s) for rejection in self._profile.rejections)
            or (
                isinstance(self._profile.environment.freezing_level_m, str)
                and any(FREEZING in settings for settings in census)
            )
        )
        if may_lose_rows:
            faults = [self._fault(source, row) for row in self._ledger.evidence(source.name, start_s, end_s)]
            stamp += hashlib.sha256(bytes(map(bool, faults))).hexdigest()[:16] * any(faults)
        return Standing(None if None in census.values() else stamp, faults[-1] if faults and all(faults) else None)

    def _fault(self, source: Source[Any], evidence: Evidence) -> str | None:
        if changes := self._changed(source, evidence.settings):
            return _measured_otherwise(changes)
        level_m = evidence.data.get(SERIES_LEVEL)
        if level_m is not None and not series_still_gives(level_m, evidence.time_s, self._profile):
            return f"the series now has another freezing level for its evidence; {_CURE}"
        return self._profile.rejection(source.label_of(evidence), evidence.time_s) if self._profile.rejections else None

    def _changed(self, source: Source[Any], settings: str, *, of_receipt: bool = False) -> list[str] | None:
        """The settings that have changed since. None for a receipt of a volume that the source did not look at."""
        key = source.name, settings, of_receipt
        if key not in self._changes:
            if of_receipt:
                assumptions = json.loads(settings).get(source.name)
                self._changes[key] = assumptions and changed(assumptions, self._profile)
            elif is_legacy(settings):
                self._changes[key] = [] if settings == source.legacy_settings else [f"[{SOURCES[source.name].table}]"]
            else:
                self._changes[key] = changed(json.loads(settings), self._profile)
        return self._changes[key]

    def _uncovered(self, source: Source[Any], start_s: float, end_s: float) -> list[str]:
        """What has changed for volumes that were observed only under other settings, with or without result."""
        if (start_s, end_s) not in self._receipts:
            self._receipts[start_s, end_s] = list(self._ledger.census(OBSERVED, start_s, end_s))
        if not any(self._changed(source, settings, of_receipt=True) for settings in self._receipts[start_s, end_s]):
            return []
        by_volume = defaultdict(list)
        for receipt in self._ledger.evidence(OBSERVED, start_s, end_s):
            if (changes := self._changed(source, receipt.settings, of_receipt=True)) is not None:
                by_volume[receipt.time_s].append(changes)
        return next((changes[-1] for changes in by_volume.values() if all(changes)), [])


def _measured_otherwise(changes: list[str]) -> str:
    return f"its evidence was measured with other settings ({', '.join(changes[:3])}); {_CURE}"
