"""Folding finished days: each source's rows of a day become one, and the day's summaries are made.

Whichever command comes next does it. A day gives the same estimates before and after, so it does not matter which.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, cast

from qcstage.common.days import EARLIEST_BELIEVABLE_S, date_of
from qcstage.common.waits import LOG, Wait
from qcstage.estimation.applied import applied_on
from qcstage.estimation.history import History, history_of
from qcstage.estimation.ledger import Ledger
from qcstage.estimation.remarks import PUBLISHED
from qcstage.estimation.selection import series_levels
from qcstage.estimation.store import Fold, Numbered, Store, StoreLockedError, StoreUnavailableError
from qcstage.estimation.tally import tally_of
from qcstage.profile import Profile
from qcstage.sources.base import Merges, Source
from qcstage.sources.evidence import APPLIED, VOLUMES, Evidence, counted_once, without_replaced
from qcstage.volume.assumptions import SERIES_LEVEL

# Design: a command that someone waits for starts on no further day after this long, and leaves it to the next.
_HURRIED_S = 10.0


def fold_finished_days(profile: Profile, ledger: Ledger, *, busy_day: int | None = None, hurry: bool = False) -> None:
    """All days before the store's latest, but for one that is being filled. The evidence in hand must be committed."""
    if not (ledger.store and ledger.store.writable):
        return
    try:
        # A locked store is left to the next command.
        with suppress(StoreLockedError), ledger.naming_damage():
            _fold_all(history_of(profile, ledger), ledger.store, busy_day, hurry)
    except StoreUnavailableError as error:
        LOG.warning("finished days are not folded: %s", error)


def _fold_all(history: History, store: Store, busy_day: int | None, hurry: bool) -> None:
    wait = Wait(f"{store.path}: finished days are being folded, which takes a while and is done only once")
    calendar, names = history.calendar, history.row_sources
    day, n_folds = calendar.day_of(history.last_volume_s(math.inf) or 0), 0
    while time_s := store.latest_loose_s(names, EARLIEST_BELIEVABLE_S, calendar.start_s(day)):
        if hurry and wait.elapsed_s > _HURRIED_S:
            return
        if (day := calendar.day_of(time_s)) != busy_day:
            wait.tell_if_long()
            # A new history for each day, so that the memory does not grow with their number.
            folds = list(_folds_of(history.afresh(), store, day))
            store.put_folds(folds, wait=not hurry)
            n_folds += len(folds)
    if n_folds:
        with suppress(StoreUnavailableError), history.ledger.naming_damage():
            history.settle_latest_days()
    if not hurry:
        store.shrink()


def _folds_of(history: History, store: Store, day: int) -> Iterator[Fold]:
    """A damaged row holds up only its own source's day."""
    span_s, ledger = history.span_of(day, day), history.ledger
    for name in history.row_sources:
        # A summary only saves time later. If it can't be made, the command that needs it will say so.
        with suppress(StoreUnavailableError), ledger.naming_damage():
            _summarise(history, name, day)
        source = history.sources.get(name)
        merge = partial(_merged, history, source) if isinstance(source, Merges) else None
        try:
            with ledger.naming_damage():
                yield from filter(None, [store.folded(name, span_s, merge)])
        except StoreLockedError:
            raise
        except StoreUnavailableError as error:
            LOG.warning("the rows of %s of %s are not folded: %s", name, date_of(day), error)
    # Before the folds, so that a run which is stopped in between leaves nothing undone for good.
    ledger.keep_summaries()


def _summarise(history: History, name: str, day: int) -> None:
    at_end = history.at_end_of(day)
    if name == APPLIED:
        applied_on(history, day)
    elif name == PUBLISHED:
        tally_of(history, [day])
    elif name in history.sources and any(at_end.days_with_evidence(history.sources[name], day, day)):
        at_end.cache_summaries(name, day)


def _merged(history: History, source: Source[Any], numbered: Numbered) -> Numbered:
    """A sum takes the highest id of its rows."""
    number_of = {(row.settings, row.identity): number for number, row in numbered.items()}
    return {
        max(number_of[row.settings, row.identity] for row in rows): _sum_of(cast(Merges, source), rows)
        for portion in _portions(_treated_alike(history, source, numbered.values()))
        for rows in cast(Merges, source).alike(portion)
    }


def _treated_alike(history: History, source: Source[Any], rows: Iterable[Evidence]) -> list[list[Evidence]]:
    """Groups that no reset or rejection cuts. Rows that count are in one, under whatever settings."""
    groups = defaultdict(list)
    for row in rows:
        fault = history.selection.fault(source, row)
        groups[history.around(row.time_s).span_s, fault, row.settings if fault else None].append(row)
    return list(groups.values())


def _portions(groups: list[list[Evidence]]) -> Iterator[list[Evidence]]:
    """The rows that may be added up.

    Under another profile, rows of several groups may count together, and a sum can't be taken apart. So two sums share
    either no volume, or all volumes of the smaller one.
    """
    holders = defaultdict(set)
    for place, rows in enumerate(groups):
        for row in rows:
            for time_s in row.times_s:
                holders[time_s].add((place, row.key))
    for place, rows in enumerate(groups):
        counted, portions = counted_once(rows), defaultdict(list)
        for row in counted:
            others = frozenset(holder for time_s in row.times_s for holder in holders[time_s] if holder[0] != place)
            portions[row.settings, SERIES_LEVEL in row.data, others].append(row)
        yield from portions.values()
        # A sum within a larger one stays, since it may count again under another profile.
        yield from ([row] for row in without_replaced(rows) if len(row.times_s) > 1 and row not in counted)


def _sum_of(source: Merges, rows: list[Evidence]) -> Evidence:
    if len(rows) == 1:
        return rows[0]
    times_s = sorted(time_s for row in rows for time_s in row.times_s)
    data = source.merged(rows) | {VOLUMES: times_s}
    if SERIES_LEVEL in rows[0].data:
        data[SERIES_LEVEL] = [level_m for _, level_m in sorted(level for row in rows for level in series_levels(row))]
    # Two sums may start with the same volume.
    key = f"day {hashlib.sha256(repr(times_s).encode()).hexdigest()[:8]}"
    return Evidence(times_s[0], key, data, rows[0].source, rows[0].settings)
