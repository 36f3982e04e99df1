"""The daily estimates of a site, as a list."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from statistics import median
from typing import Any

from qcstage.common.days import FIRST_DAY, LAST_DAY
from qcstage.errors import ProfileError
from qcstage.estimation.history import History, history_of
from qcstage.estimation.store import StoreUnavailableError, open_ledger
from qcstage.profile import Profile
from qcstage.registry import STEPS
from qcstage.sources.base import Source
from qcstage.sources.evidence import APPLIED, COLUMNS, Estimate, EstimateRecord, Evidence
from qcstage.steps.base import step_class
from qcstage.volume.plan import StepRecord

_METHODS = "methods"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def require_store(profile: Profile) -> None:
    if profile.store.path is None:
        raise ProfileError(f'{profile.origin.label}: has no store; add [store] with path = "site.sqlite"')


@contextmanager
def open_history(profile: Profile) -> Iterator[History]:
    """For reading. Summaries that had to be made are kept if the store can take them."""
    require_store(profile)
    with open_ledger(profile, writable=bool(profile.store_path and profile.store_path.exists())) as ledger:
        yield history_of(profile, ledger)
        with suppress(StoreUnavailableError):
            ledger.commit(wait=False)


def record(profile: Profile, evidence: Sequence[Evidence]) -> None:
    with open_ledger(profile, evidence, writable=True) as ledger:
        ledger.commit()


def applied(time_s: float, steps: Sequence[StepRecord]) -> Evidence:
    """From the record of an output that is published."""
    done = [step for step in steps if step["status"] == "applied"]
    numbers = {step["name"]: number for step in done if (number := step_class(step["name"]).applied_number(step))}
    methods = {step["name"]: step["method"] for step in done if "method" in step and step["name"] in numbers}
    return Evidence(time_s, "", numbers | ({_METHODS: methods} if methods else {}), APPLIED)


def applied_on(history: History, day: int) -> dict[str, dict[str, Any]]:
    """By step: the day's median value, and its last value, source and method. Older stores lack the method."""

    def of_step(step: str, volumes: Sequence[dict[str, Any]]) -> dict[str, Any]:
        (source, last), method = volumes[-1][step], volumes[-1].get(_METHODS, {}).get(step)
        return {"median": median(data[step][1] for data in volumes), "source": source, "last": last, "method": method}

    def summarise() -> dict[str, dict[str, Any]]:
        rows = sorted(history.ledger.evidence(APPLIED, *span_s), key=lambda row: row.time_s)
        volumes = {step: [row.data for row in rows if step in row.data] for step in STEPS}
        return {step: of_step(step, volumes[step]) for step in STEPS if volumes[step]}

    span_s = history.calendar.start_s(day), history.calendar.start_s(day + 1)
    stamp = repr(history.ledger.census(APPLIED, *span_s))
    return history.ledger.cached(APPLIED, span_s, stamp, summarise)  # type: ignore[no-any-return]


def close_day(history: History, day: int) -> None:
    """Makes a finished day's summaries now, so that no later command has years of them to make."""
    history = history.at_end_of(day)
    applied_on(history, day)
    for name, source in history.sources.items():
        if next(history.days_with_evidence(source, day, day), None) is not None:
            _merge(history, source, day)
            history.cache_summaries(name, day)


def _merge(history: History, source: Source[Any], day: int) -> None:
    if type(source).merged is not Source.merged:
        rows = history.evidence(source, *history.span_of(day, day))
        if len(rows) > 1 and len(fewer := source.merged(rows)) < len(rows):
            history.ledger.exchange(rows, fewer)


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
