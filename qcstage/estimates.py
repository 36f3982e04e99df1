"""The daily estimates of a site, as a list."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from qcstage.errors import ProfileError
from qcstage.evidence import Estimate, EstimateRecord, Evidence
from qcstage.monitors import history_of
from qcstage.monitors.monitor import FIRST_DAY, LAST_DAY, History
from qcstage.profile import Profile
from qcstage.store import StoreUnavailableError
from qcstage.store.ledger import open_ledger

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def require_store(profile: Profile) -> None:
    if profile.store.path is None:
        raise ProfileError(f'{profile.origin.label}: has no store; add [store] with path = "site.sqlite"')


@contextmanager
def open_history(profile: Profile) -> Iterator[History]:
    """For reading. Summaries that had to be made are kept if the store can take them."""
    require_store(profile)
    with open_ledger(profile, writable=profile.locate(profile.store.path or "").exists()) as ledger:
        yield history_of(profile, ledger)
        with suppress(StoreUnavailableError):
            ledger.commit(wait=False)


def record(profile: Profile, evidence: Sequence[Evidence]) -> None:
    with open_ledger(profile, evidence, writable=True) as ledger:
        ledger.commit()


def list_estimates(history: History, first: int | None = None, last: int | None = None) -> list[Estimate]:
    """By day. A day with a reset in it has the estimates that later volumes get."""
    first, last = FIRST_DAY if first is None else first, LAST_DAY if last is None else last
    days = sorted(
        (day, place, name)
        for place, (name, monitor) in enumerate(history.monitors.items())
        for day in monitor.days(history, first, last)
    )
    return [estimate for day, _, name in days for estimate in history.at_end_of(day).estimates(name, day)]


def to_csv(records: Sequence[EstimateRecord]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(EstimateRecord.__annotations__)
    writer.writerows([_cell(value) for value in each.values()] for each in records)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet must not take a user's text for a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    value = value.replace("\r", " ")
    return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
