"""The daily estimates of a site, as a list."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qcstage.common.days import FIRST_DAY, LAST_DAY
from qcstage.errors import ProfileError
from qcstage.estimation.folding import fold_finished_days
from qcstage.estimation.history import History, history_of
from qcstage.estimation.ledger import Ledger, open_ledger
from qcstage.estimation.thumbnails import Thumbnail, keep_thumbnails
from qcstage.profile import Profile
from qcstage.sources.evidence import COLUMNS, Estimate, EstimateRecord, Evidence

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def require_store(profile: Profile) -> None:
    if profile.store.path is None:
        raise ProfileError(f'{profile.origin.label}: has no store; add [store] with path = "site.sqlite"')


@contextmanager
def open_history(profile: Profile, *, hurry: bool = False) -> Iterator[History]:
    """For reading. If the store can be written, finished days are folded, and the summaries that are made are kept."""
    require_store(profile)
    path = profile.store_path
    assert path
    with open_ledger(profile, writable=os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)) as ledger:
        fold_finished_days(profile, ledger, hurry=hurry)
        yield history_of(profile, ledger)
        ledger.keep_summaries()


def record(profile: Profile, evidence: Sequence[Evidence], thumbnails: Sequence[Thumbnail] = ()) -> None:
    with open_ledger(profile, evidence, writable=True) as ledger:
        _commit(profile, ledger, thumbnails)


def _commit(profile: Profile, ledger: Ledger, thumbnails: Sequence[Thumbnail]) -> None:
    ledger.commit()
    if ledger.store:
        keep_thumbnails(ledger.store, thumbnails, profile.apply.calendar)


def record_volume(
    profile: Profile, evidence: Sequence[Evidence], time_s: float, thumbnails: Sequence[Thumbnail] = ()
) -> None:
    """As the last act for a volume, since it also folds the other days that are finished."""
    with open_ledger(profile, evidence, writable=True) as ledger:
        _commit(profile, ledger, thumbnails)
        fold_finished_days(profile, ledger, busy_day=profile.apply.calendar.day_of(time_s), hurry=True)


def list_estimates(history: History, first: int | None = None, last: int | None = None) -> list[Estimate]:
    """By day. A day with a reset in it has the estimates that later volumes get."""
    first, last = FIRST_DAY if first is None else first, LAST_DAY if last is None else last
    days = sorted(
        (day, place, name)
        for place, (name, source) in enumerate(history.sources.items())
        for day in history.days(source, first, last)
    )
    return [estimate for day, _, name in days for estimate in history.at_end_of(day).estimates(name, day)]


def to_csv(records: Sequence[EstimateRecord]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows([_cell(dict(each).get(name)) for name in COLUMNS] for each in records)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet must not take a user's text for a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    value = value.replace("\r", " ")
    return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
