"""The store's evidence together with that of the volume in hand."""

import json
import zlib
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

    def _held(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        return [each for each in self._in_hand if each.source == source and start_s <= whole_s(each.time_s) < end_s]

    def evidence(self, source: str, settings: str, start_s: float, end_s: float) -> list[Evidence]:
        stored = self._store.evidence(source, settings, start_s, end_s) if self._store else []
        if not (held := self._held(source, start_s, end_s)):
            return stored
        # As the store would give it back, so that results don't depend on where the evidence is.
        held = [Evidence(*each.identity, json.loads(json.dumps(each.data)), source, settings) for each in held]
        return [each for _, each in sorted({each.identity: each for each in stored + held}.items())]

    def edge_s(self, source: str, settings: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        times_s = [float(whole_s(each.time_s)) for each in self._held(source, start_s, end_s)]
        if (
            self._store
            and (stored_s := self._store.edge_s(source, settings, start_s, end_s, latest=latest)) is not None
        ):
            times_s.append(stored_s)
        return (max if latest else min)(times_s, default=None)

    def has_other_settings(self, source: str, settings: str) -> bool:
        return self._store is not None and self._store.has_other_settings(source, settings)

    def summary(
        self,
        name: str,
        source: str,
        settings: str,
        span_s: tuple[float, float],
        recipe: str,
        make: Callable[[list[Evidence]], Any],
    ) -> Any:
        """What ``make`` gives for the evidence of a span, from the cache while that and ``recipe`` are the same."""
        if self._store is None or self._held(source, *span_s):
            return make(self.evidence(source, settings, *span_s))
        # The stamp is read first: evidence that arrives meanwhile can only make it too old.
        stamp = f"{self._store.stamp(source, settings, *span_s)} {recipe}"
        made = self._summaries.get((name, *span_s))
        found = json.loads(made.data) if made and made.stamp == stamp else self._store.summary(name, *span_s, stamp)
        if found is None:
            found = make(self.evidence(source, settings, *span_s))
            self._summaries[name, *span_s] = Summary(name, *span_s, stamp, json.dumps(found))
        return found

    def commit(self, more: Sequence[Evidence] = (), *, wait: bool = True) -> None:
        if self._store and self._store.writable:
            self._store.record([*self._in_hand, *more], list(self._summaries.values()), wait=wait)
            self._in_hand.clear()
            self._summaries.clear()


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
