"""The store's evidence together with that of the volume in hand."""

import json
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qcstage.common.days import whole_s
from qcstage.estimation.store.database import Store, StoreUnavailableError, Summary
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence


class Ledger:
    """Reads see the evidence in hand as if it were stored. Nothing is written until ``commit``."""

    def __init__(self, store: Store | None, in_hand: Sequence[Evidence] = ()) -> None:
        self._store, self._in_hand = store, list(in_hand)
        self._summaries: dict[tuple[str, float, float], Summary] = {}
        self._by_source: dict[str, list[Evidence]] = defaultdict(list)
        for each in sorted(in_hand, key=_second_of):
            self._by_source[each.source].append(each)

    def _held(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        held = self._by_source[source]
        return held[bisect_left(held, start_s, key=_second_of) : bisect_left(held, end_s, key=_second_of)]

    def evidence(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        """Under all settings. Of two rows of one measurement, the newer comes later."""
        stored = self._store.evidence(source, start_s, end_s) if self._store else []
        # As the store would give it back, so that results don't depend on where the evidence is.
        held = self._held(source, start_s, end_s)
        return stored + [
            Evidence(*each.identity, json.loads(json.dumps(each.data)), source, each.settings) for each in held
        ]

    def census(self, source: str, start_s: float, end_s: float) -> dict[str, tuple[int, int] | None]:
        """The settings that occur in a span, with a stamp of their rows. Evidence in hand has none."""
        stored = self._store.census(source, start_s, end_s) if self._store else {}
        return {**stored, **dict.fromkeys(each.settings for each in self._held(source, start_s, end_s))}

    def edge_s(self, source: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        held = self._held(source, start_s, end_s)
        times_s = [float(_second_of(each)) for each in held[:1] + held[-1:]]
        if self._store and (stored_s := self._store.edge_s(source, start_s, end_s, latest=latest)) is not None:
            times_s.append(stored_s)
        return (max if latest else min)(times_s, default=None)

    def cached(self, name: str, span_s: tuple[float, float], stamp: str | None, make: Callable[[], Any]) -> Any:
        """What ``make`` gives, from the store while the stamp is the same. Without a stamp it is made anew."""
        if self._store is None or stamp is None:
            return make()
        if (found := self.kept(name, span_s, stamp)) is None:
            self.keep(name, span_s, stamp, found := make())
        return found

    def kept(self, name: str, span_s: tuple[float, float], stamp: str) -> Any:
        """None unless it was kept under this stamp."""
        if (made := self._summaries.get((name, *span_s))) and made.stamp == stamp:
            return json.loads(made.data)
        return self._store.summary(name, *span_s, stamp) if self._store else None

    def keep(self, name: str, span_s: tuple[float, float], stamp: str, data: Any) -> None:
        self._summaries[name, *span_s] = Summary(name, *span_s, stamp, json.dumps(data))

    def exchange(self, old: Sequence[Evidence], new: Sequence[Evidence]) -> None:
        """At once, and in one transaction."""
        if self._store and self._store.writable:
            self._store.record(new, dropped=old)

    def commit(self, more: Sequence[Evidence] = (), *, wait: bool = True) -> None:
        if self._store and self._store.writable:
            self._store.record([*self._in_hand, *more], list(self._summaries.values()), wait=wait)
            self._in_hand.clear()
            self._by_source.clear()
            self._summaries.clear()


def _second_of(evidence: Evidence) -> int:
    return whole_s(evidence.time_s)


@contextmanager
def open_ledger(profile: Profile, in_hand: Sequence[Evidence] = (), *, writable: bool) -> Iterator[Ledger]:
    path = profile.store_path
    store = Store(path, profile.site, writable=writable) if path else None
    try:
        yield Ledger(store, in_hand)
    except (LookupError, TypeError, ValueError, zlib.error) as error:
        if store is None:
            raise
        # SQLite has no checksums, so damage inside a row shows only when the row is used.
        raise StoreUnavailableError(
            f"{store.path}: the store can't be used: unexpected {type(error).__name__} in its evidence; "
            "restore it from a backup, or if it is whole, report what --debug prints"
        ) from error
    finally:
        if store:
            store.close()
