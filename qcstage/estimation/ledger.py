"""One run's view of the store: its evidence with what is still in hand, and a cache for what is made of it."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from qcstage.common.days import whole_s
from qcstage.common.waits import Wait
from qcstage.estimation.store import Store, StoreUnavailableError, Summary
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence

# Design: once this many summaries were made, they are stored, so that a run which is stopped has not worked in vain.
_SUMMARIES_A_WRITE = 20


class Ledger:
    """Reads see the evidence in hand as if it were stored. That is not written until ``commit``."""

    def __init__(self, store: Store | None, in_hand: Sequence[Evidence] = ()) -> None:
        self.store, self._in_hand = store, list(in_hand)
        self._summaries: dict[tuple[str, float, float], Summary] = {}
        self._by_source: dict[str, list[Evidence]] = defaultdict(list)
        for row in sorted(in_hand, key=_second_of):
            self._by_source[row.source].append(row)
        self._wait: Wait | None = None
        self._n_made = 0

    def _held(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        held = self._by_source[source]
        return held and held[bisect_left(held, start_s, key=_second_of) : bisect_left(held, end_s, key=_second_of)]

    def evidence(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        """Under all settings. Of two rows of one measurement, the newer comes later."""
        stored = self.store.evidence(source, start_s, end_s) if self.store else []
        # As the store would give it back, so that results don't depend on where the evidence is.
        held = self._held(source, start_s, end_s)
        return stored + [
            Evidence(*row.identity, json.loads(json.dumps(row.data)), source, row.settings) for row in held
        ]

    def census(self, source: str, start_s: float, end_s: float) -> dict[str, tuple[int, int] | None]:
        """The settings that occur in a span, with a stamp of their rows. Evidence in hand has none."""
        stored = self.store.census(source, start_s, end_s) if self.store else {}
        return {**stored, **dict.fromkeys(row.settings for row in self._held(source, start_s, end_s))}

    def edge_s(self, source: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        held = self._held(source, start_s, end_s)
        times_s = [float(_second_of(row)) for row in held[:1] + held[-1:]]
        if self.store and (stored_s := self.store.edge_s(source, start_s, end_s, latest=latest)) is not None:
            times_s.append(stored_s)
        return (max if latest else min)(times_s, default=None)

    def last_id(self) -> int:
        return self.store.last_id() if self.store else 0

    def earliest_since_s(self, number: int) -> float | None:
        """No evidence that is in hand, or was recorded after ``last_id`` gave this number, is of an earlier time."""
        stored_s = self.store.earliest_since_s(number) if self.store else None
        held_s = (_second_of(rows[0]) for rows in self._by_source.values() if rows)
        return min(filter(None, [stored_s, *held_s]), default=None)

    def cached(self, name: str, span_s: tuple[float, float], stamp: str | None, make: Callable[[], Any]) -> Any:
        """What ``make`` gives, from the store while the stamp is the same. Without a stamp it is made anew."""
        if self.store is None or stamp is None:
            return make()
        if (found := self.kept(name, span_s, stamp)) is None:
            self.keep(name, span_s, stamp, found := make())
            self._n_made += 1
            if self._n_made % _SUMMARIES_A_WRITE == 0:
                self._after_many(self.store)
        return found

    def _after_many(self, store: Store) -> None:
        self._wait = self._wait or Wait(
            f"{store.path}: the estimates of earlier days are being worked out again, which takes a while; "
            "that is needed after an upgrade, and after some changes of the profile"
        )
        self._wait.tell_if_long()
        self.keep_summaries()

    def kept(self, name: str, span_s: tuple[float, float], stamp: str) -> Any:
        """None unless it was kept under this stamp."""
        if (made := self._summaries.get((name, *span_s))) and made.stamp == stamp:
            return made.data
        return self.store.summary(name, *span_s, stamp) if self.store else None

    def keep(self, name: str, span_s: tuple[float, float], stamp: str, data: Any) -> None:
        """``data`` is stored as JSON, as it is when that happens."""
        self._summaries[name, *span_s] = Summary((name, *span_s), stamp, data)

    def keep_summaries(self) -> None:
        """Writes them if the store is free. They can be made again, so nobody waits for that."""
        if self.store and self.store.writable:
            with suppress(StoreUnavailableError):
                self.store.record([], list(self._summaries.values()), wait=False)
                self._summaries.clear()

    def commit(self, more: Sequence[Evidence] = ()) -> None:
        if self.store and self.store.writable:
            self.store.record([*self._in_hand, *more], list(self._summaries.values()))
            self._in_hand.clear()
            self._by_source.clear()
            self._summaries.clear()

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        """SQLite has no checksums, so damage inside a row shows only when the row is used."""
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            if self.store is None:
                raise
            raise StoreUnavailableError(
                f"{self.store.path}: the store can't be used: its evidence is damaged ({type(error).__name__}); "
                "restore it from a backup, or if it is whole, report what --debug prints"
            ) from error


def _second_of(evidence: Evidence) -> int:
    return whole_s(evidence.time_s)


@contextmanager
def open_ledger(profile: Profile, in_hand: Sequence[Evidence] = (), *, writable: bool) -> Iterator[Ledger]:
    path = profile.store_path
    ledger = Ledger(Store(path, profile.site, writable=writable) if path else None, in_hand)
    try:
        with ledger.naming_damage():
            yield ledger
    finally:
        if ledger.store:
            ledger.store.close()
