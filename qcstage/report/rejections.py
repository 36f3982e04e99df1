"""The profile's lines that would rule out the evidence behind an alarm."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

from qcstage.estimation.history import History
from qcstage.io.text.dates import format_time, parse_time_s
from qcstage.io.text.toml import toml_string
from qcstage.registry import SOURCES
from qcstage.report.findings import Check
from qcstage.report.health import LOOK_BACK_DAYS, limit_alarm
from qcstage.sources.base import STEP_AT
from qcstage.sources.evidence import Estimate


def rejections_for(history: History, checks: Sequence[Check]) -> list[str]:
    """One table for each source, from the first day of its alarms to the last."""
    spans_s: dict[str, tuple[float, float]] = {}
    for check in checks:
        # What is derived from other sources follows their evidence, and has none of its own.
        if check.is_alarm and check.estimate and check.test in ("limit", "jump", "step") and not _is_derived(check):
            *_, first = _days_behind(history, check, check.estimate)
            start_s = (
                parse_time_s(first.details[STEP_AT])
                if check.test != "limit" and STEP_AT in first.details
                else history.calendar.start_s(first.day)
            )
            end_s = history.calendar.start_s(check.estimate.day + 1)
            known_s = spans_s.get(check.source, (start_s, end_s))
            spans_s[check.source] = min(known_s[0], start_s), max(known_s[1], end_s)
    return [
        f"[[rejections]]\nsource = {toml_string(source)}\n"
        f'start = {format_time(start_s)}\nend = {format_time(end_s)}\nnote = ""'
        for source, (start_s, end_s) in spans_s.items()
    ]


def _is_derived(check: Check) -> bool:
    return SOURCES[check.source.partition(":")[0]].derived


def _days_behind(history: History, check: Check, latest: Estimate) -> Iterator[Estimate]:
    """The latest day, and those before it at the same level. They would raise the alarm in its place."""

    def is_alike(each: Estimate) -> bool:
        if check.test == "jump" and check.change:
            return (latest.number - each.number) / check.change < 0.5
        return check.test == "limit" and limit_alarm(history.profile, each)

    yield latest
    earlier = history.at_end_of(latest.day).usable_series(
        check.source, check.quantity, latest.day - LOOK_BACK_DAYS, latest.day - 1
    )
    yield from takewhile(is_alike, earlier)
