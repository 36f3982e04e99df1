"""The days that a report is about, and its verdict on them."""

import math
import time

from qcstage.common.days import DAY_S, EARLIEST_BELIEVABLE_S, date_of
from qcstage.estimation.history import History
from qcstage.io.text.dates import format_time
from qcstage.report.diagnosis import Health, health_of
from qcstage.report.findings import Check, Status
from qcstage.report.series import USUAL_DAYS

# Judgement: a radar that sent a volume this many days ago is still in service. An older store is taken for an archive.
_LIVE_DAYS = 7


def _last_volume_s(history: History, last: int | None) -> float | None:
    return history.last_volume_s(math.inf if last is None else history.calendar.start_s(last + 1))


def _first_volume_s(history: History) -> float | None:
    edges_s = (
        history.ledger.edge_s(name, EARLIEST_BELIEVABLE_S, math.inf, latest=False) for name in history.row_sources
    )
    return min(filter(None, edges_s), default=None)


def days_with_volumes(history: History, first: int | None, last: int | None) -> range:
    """The asked days, without those before the store's first volume and after the last one of these days."""
    first_s, last_s = _first_volume_s(history), _last_volume_s(history, last)
    if first_s is None or last_s is None:
        return range(0)
    stop = history.calendar.day_of(last_s) + 1
    return range(max(history.calendar.day_of(first_s), stop - USUAL_DAYS if first is None else first), stop)


def health_of_period(history: History, first: int | None, last: int | None) -> Health:
    """Dates that a user gives are judged at their last volume, since an archive must end somewhere.

    Silence remains an alarm without dates, and if they include the present of a radar that is in service.
    """
    first_s, latest_s, now_s = _first_volume_s(history), _last_volume_s(history, None), time.time()
    if (first is None and last is None) or first_s is None or latest_s is None:
        return health_of(history, last)
    if now_s - latest_s < _LIVE_DAYS * DAY_S and (last is None or last >= history.calendar.day_of(now_s)):
        return health_of(history, last)
    if not (days := days_with_volumes(history, first, last)):
        span = " to ".join(str(date_of(history.calendar.day_of(time_s))) for time_s in (first_s, latest_s))
        message = f"the store has no volume of these dates; its volumes are from {span}"
        return Health(history.profile.site.name, None, [Check("radar", "", "silence", Status.UNKNOWN, message)], [], [])
    message = f"the last volume of these dates is of {format_time(_last_volume_s(history, last) or 0)}"
    ended = Check("radar", "", "silence", Status.OK, f"{message}, and the time after it is not judged")
    return health_of(history, days[-1], arrivals=[ended] * (history.profile.check.max_silence_hours is not None))
