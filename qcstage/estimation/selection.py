"""Which of the stored evidence counts: that whose assumptions still hold, and that no engineer has rejected."""

import hashlib
import json
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

from qcstage.estimation.ledger import Ledger
from qcstage.profile import Profile
from qcstage.registry import SOURCES
from qcstage.sources.base import Source
from qcstage.sources.evidence import OBSERVED, Evidence, is_legacy
from qcstage.volume.assumptions import FREEZING, SERIES_LEVEL, changed, series_stamp, series_still_gives


@dataclass(frozen=True)
class Standing:
    """How one source's evidence of a day stands."""

    reason: str | None = None
    """Why it gives no estimate."""
    set_aside: bool = False
    """Whether observing the volumes again would give other evidence."""


@dataclass(frozen=True)
class _Survey:
    """What is known of one source's rows in a span without reading any."""

    stamp: str | None
    may_lose_rows: bool
    is_empty: bool


class Selection:
    def __init__(self, profile: Profile, ledger: Ledger) -> None:
        self._profile, self._ledger = profile, ledger
        self._known_changes: dict[tuple[str, str, bool], list[str] | None] = {}
        self._surveys: dict[tuple[str, float, float], _Survey] = {}
        self._receipts: dict[tuple[float, float], dict[str, tuple[int, int] | None]] = {}

    def evidence(self, source: Source[Any], start_s: float, end_s: float) -> list[Evidence]:
        """In the order of time. A measurement that was made twice counts once."""
        rows = self._ledger.evidence(source.name, start_s, end_s)
        counted = {row.identity: row for row in rows if not self.fault(source, row)}
        return [counted[identity] for identity in sorted(counted)]

    def stamp(self, source: Source[Any], start_s: float, end_s: float) -> str | None:
        """Changes whenever the evidence that counts may have. None while some of it is not stored yet."""
        return self._survey(source, start_s, end_s).stamp

    def is_empty(self, source: Source[Any], start_s: float, end_s: float) -> bool:
        return self._survey(source, start_s, end_s).is_empty

    def _survey(self, source: Source[Any], start_s: float, end_s: float) -> _Survey:
        if (key := (source.name, start_s, end_s)) not in self._surveys:
            # The census is taken before any row is read: evidence that arrives meanwhile can only make it too old.
            census, profile = self._ledger.census(*key), self._profile
            doubts: list[Any] = [
                (census[settings], changes)
                for settings in sorted(census)
                if (changes := self.changes(source, settings))
            ]
            doubts += [rejection for rejection in profile.rejections if census and rejection.overlaps(start_s, end_s)]
            if isinstance(profile.environment.freezing_level_m, str) and any(FREEZING in text for text in census):
                doubts.append(series_stamp(start_s, end_s, profile))
            stamp = None if None in census.values() else _short(sorted(filter(None, census.values())), doubts)
            self._surveys[key] = _Survey(stamp, bool(doubts), not census)
        return self._surveys[key]

    def standing(self, source: Source[Any], start_s: float, end_s: float) -> Standing:
        """Rows are read only where some may not count, and the store keeps what they showed."""
        if (start_s, end_s) not in self._receipts:
            self._receipts[start_s, end_s] = self._ledger.census(OBSERVED, start_s, end_s)
        receipts, survey = self._receipts[start_s, end_s], self._survey(source, start_s, end_s)
        changes = [self.changes(source, settings, of_receipt=True) for settings in sorted(receipts)]
        if not (any(changes) or survey.may_lose_rows):
            return Standing()

        def judge() -> dict[str, Any]:
            if uncovered := any(changes) and self._uncovered(source, start_s, end_s):
                return asdict(Standing(_measured_otherwise(source, uncovered), set_aside=True))
            rows = self._ledger.evidence(source.name, start_s, end_s) if survey.may_lose_rows else []
            faults = [self.fault(source, row) for row in rows]
            return asdict(Standing(faults[-1] if faults and all(faults) else None))

        is_stored = survey.stamp and None not in receipts.values()
        stamp = _short(survey.stamp, sorted(receipts.items()), changes, source.recipe) if is_stored else None
        return Standing(**self._ledger.cached(f"{source.name} standing", (start_s, end_s), stamp, judge))

    def fault(self, source: Source[Any], evidence: Evidence) -> str | None:
        """Why a row does not count. A merged row counts only if all of its volumes do."""
        if changes := self.changes(source, evidence.settings):
            return _measured_otherwise(source, changes)
        if not all(series_still_gives(level_m, time_s, self._profile) for time_s, level_m in series_levels(evidence)):
            return f"the series now has another freezing level for its evidence; {_cure(source)}"
        if not self._profile.rejections:
            return None
        label = source.label_of(evidence)
        return next(filter(None, (self._profile.rejection(label, time_s) for time_s in evidence.times_s)), None)

    def changes(self, source: Source[Any], settings: str, *, of_receipt: bool = False) -> list[str] | None:
        """The settings that have changed since. None for a receipt of a volume that the source did not look at."""
        key = source.name, settings, of_receipt
        if key not in self._known_changes:
            if of_receipt:
                assumptions = json.loads(settings).get(source.name)
                self._known_changes[key] = assumptions and self.changes(source, json.dumps(assumptions))
            elif is_legacy(settings):
                self._known_changes[key] = (
                    [] if settings == source.legacy_settings else [f"[{SOURCES[source.name].table}]"]
                )
            else:
                self._known_changes[key] = changed(json.loads(settings), self._profile)
        return self._known_changes[key]

    def _uncovered(self, source: Source[Any], start_s: float, end_s: float) -> list[str]:
        """What has changed for volumes that were observed only under other settings, with or without result."""
        by_volume = defaultdict(list)
        for receipt in self._ledger.evidence(OBSERVED, start_s, end_s):
            if (changes := self.changes(source, receipt.settings, of_receipt=True)) is not None:
                by_volume[receipt.time_s].append(changes)
        return next((changes[-1] for changes in by_volume.values() if all(changes)), [])


def series_levels(evidence: Evidence) -> list[tuple[float, float]]:
    """The time and the freezing level of each of a row's volumes, if that came from a series."""
    if (level_m := evidence.data.get(SERIES_LEVEL)) is None:
        return []
    return list(zip(evidence.times_s, level_m if isinstance(level_m, list) else [level_m], strict=True))


def _short(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _cure(source: Source[Any]) -> str:
    return f"run {source.gathered_by} on those volumes again"


def _measured_otherwise(source: Source[Any], changes: list[str]) -> str:
    return f"its evidence was measured with other settings ({', '.join(changes[:3])}); {_cure(source)}"
