"""Folding finished days: each source's rows of a day become one, and the day's summaries are made.

Whichever command comes next does it. A day gives the same estimates before and after, so it does not matter which.
"""

import hashlib
import math
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import Any, cast

from qcstage.common.days import EARLIEST_BELIEVABLE_S
from qcstage.common.waits import LOG, Wait
from qcstage.estimation.applied import applied_on
from qcstage.estimation.history import History, history_of
from qcstage.estimation.ledger import Ledger
from qcstage.estimation.selection import series_levels
from qcstage.estimation.store import Numbered, Store, StoreLockedError, StoreUnavailableError
from qcstage.profile import Profile
from qcstage.sources.base import Merges, Source
from qcstage.sources.evidence import APPLIED, OBSERVED, VOLUMES, Evidence, counted_once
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
    calendar, names = history.calendar, [APPLIED, OBSERVED, *history.sources]
    day, has_folded = calendar.day_of(history.last_volume_s(math.inf) or 0), False
    while time_s := store.latest_loose_s(names, EARLIEST_BELIEVABLE_S, calendar.start_s(day)):
        if hurry and wait.elapsed_s > _HURRIED_S:
            return
        if (day := calendar.day_of(time_s)) != busy_day:
            wait.tell_if_long()
            # A new history for each day, so that the memory does not grow with their number.
            _fold_day(History(history.profile, history.sources, Ledger(store)), store, day, wait=not hurry)
            has_folded = True
    if has_folded:
        history.settle_latest_days()
        store.shrink()


def _fold_day(history: History, store: Store, day: int, *, wait: bool) -> None:
    span_s = history.calendar.start_s(day), history.calendar.start_s(day + 1)
    # The summaries come first, so that a run which is stopped in between leaves nothing undone for good.
    applied_on(history, day)
    at_end = history.at_end_of(day)
    for name, source in history.sources.items():
        if next(at_end.days_with_evidence(source, day, day), None) is not None:
            at_end.cache_summaries(name, day)
    history.ledger.keep_summaries()
    merges = {name: partial(_merged, history, own) for name, own in history.sources.items() if isinstance(own, Merges)}
    folds = (store.folded(name, span_s, merges.get(name)) for name in (APPLIED, OBSERVED, *history.sources))
    store.put_folds([fold for fold in folds if fold], wait=wait)


def _merged(history: History, source: Source[Any], numbered: Numbered) -> Numbered:
    """Rows are merged only with those that the profile treats alike, so that no reset or rejection cuts a sum."""
    numbers, groups = {id(row): number for number, row in numbered.items()}, defaultdict(list)
    for row in numbered.values():
        fault = history.selection.fault(source, row)
        # Of the rows that count, a volume counts once under whatever settings.
        groups[history.around(row.time_s).span_s, fault, fault and row.settings].append(row)
    merged: Numbered = {}
    for rows in groups.values():
        counted, by_settings = counted_once(rows), defaultdict(list)
        for row in counted:
            by_settings[row.settings, SERIES_LEVEL in row.data].append(row)
        for alike in (alike for own in by_settings.values() for alike in cast(Merges, source).alike(own)):
            merged[max(numbers[id(row)] for row in alike)] = _sum_of(cast(Merges, source), alike)
        # A sum that overlaps a larger one stays, since it may count again under another profile.
        left_out = {id(row) for row in rows if len(row.times_s) > 1} - set(map(id, counted))
        merged |= {numbers[row]: numbered[numbers[row]] for row in left_out}
    return merged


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
