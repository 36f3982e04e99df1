"""The tests of `check` that watch the source `moments`."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qcstage.common.days import DAY_S
from qcstage.common.quantities import CENSORED, INTERFERENCE, RAIN_RHOHV, SENSITIVITY, SYSTEM_PHASE
from qcstage.estimation.history import History
from qcstage.estimation.jumps import SIGNIFICANT_ERRORS
from qcstage.estimation.remarks import FAULTS
from qcstage.estimation.tally import VOLUMES, tally_of
from qcstage.io.text.dates import format_time
from qcstage.report.findings import DAYS_BEFORE, LOOK_BACK_DAYS, Check, Status, graded
from qcstage.science.arrays import robust_sigma
from qcstage.sources.base import STEP_AT
from qcstage.sources.evidence import Estimate
from qcstage.sources.moments import CENSORED_AREA, SCAN, STEP, change_of

# For each quantity: the limit of a jump, and how many digits a message gives. That of censored echo is of its area.
# Design: a half to two thirds of a fault that must not be missed. Judgement: the two shares.
_JUMPS = {
    RAIN_RHOHV: (0.012, 3),
    SYSTEM_PHASE: (10.0, 1),
    SENSITIVITY: (1.5, 1),
    INTERFERENCE: (0.02, 3),
    CENSORED: (0.2, 2),
}

# The scatter of the days before may raise a limit by this factor.
# Design: the widened limit stays below the fault that must not be missed.
_MOST_WIDENING = 1.25

# A share is compared with the highest of the days before, and needs this many of them.
# Judgement: insects, birds and radio links come and go with the weather, so only a new high is news.
_FEWEST_DAYS_OF_SHARE = {INTERFERENCE: 1, CENSORED: 5}

# Data: the real radars of benchmarks/sick_moments.py have 0.98 and more. Below this, rain is taken for other echo.
_LEAST_RHOHV = 0.96

# Judgement: one odd volume of many may be the weather's doing.
_FEWEST_FAULTY_VOLUMES = 3

MOMENT_ROWS = {
    RAIN_RHOHV: ("ρhv in rain", "ratio"),
    SYSTEM_PHASE: ("system phase", "degrees"),
    SENSITIVITY: ("weakest Z at 100 km", "dBZ"),
    INTERFERENCE: ("rays with interference", "share"),
    CENSORED: ("echo that censor removes, or would remove", "share"),
}
"""The title and the unit of each plot."""

CAUSES = {
    RAIN_RHOHV: "ρhv: it is low or has changed in rain, which points to the V channel, the feed or the processor",
    SYSTEM_PHASE: "system phase: it has jumped, which points to a changed cable, receiver or setting of the processor",
    SENSITIVITY: "sensitivity: the weakest echo has changed, which points to the noise, the power or a threshold",
    INTERFERENCE: "interference: more rays are disturbed, which points to a new transmitter",
    CENSORED: "censoring: far more echo is not weather, which points to the clutter filter, a threshold or the air",
}


def fault_checks(history: History, day: int | None) -> Iterator[Check]:
    """A broken moment gives no estimate that could jump. Without a day, that of the last volume is judged."""
    if day is None and (last_s := history.last_volume_s(time.time())):
        day = history.calendar.day_of(last_s)
    if "moments" not in history.sources or day is None:
        return
    # A dry volume can't show that the radar is sound again, so an alarm lasts for a day after the last fault.
    now_s = history.last_volume_s(history.calendar.start_s(day + 1)) or 0
    tally = tally_of(history, [day - 1, day])
    faults = [fault for fault in tally.messages(FAULTS) if fault.last_s > now_s - DAY_S]
    if sum(fault.n_volumes for fault in faults) >= min(_FEWEST_FAULTY_VOLUMES, tally.counts[VOLUMES] / 2):
        for fault in faults:
            when = f"{fault.n_volumes} of {tally.counts[VOLUMES]} volumes, the last at {format_time(fault.last_s)}"
            yield Check("moments", "", "fault", Status.WARNING, f"{fault.text} ({when})")


def rhohv_limit_checks(latest: Estimate) -> Iterator[Check]:
    if latest.quantity == RAIN_RHOHV:
        status, message = graded(1 - latest.number, 1 - _LEAST_RHOHV), f"{latest.number:.3f}, at least {_LEAST_RHOHV:g}"
        yield Check(latest.source, latest.quantity, "limit", status, message, latest)


def jump_checks(history: History, latest: Estimate) -> Iterator[Check]:
    source, quantity = latest.source, latest.quantity
    most, digits = _JUMPS[quantity]
    if step := latest.details.get(STEP):
        message = f"changed by {step:+.{digits}f} at {latest.details[STEP_AT]}"
        yield Check(source, quantity, "step", graded(abs(step), most), message, latest, step)
    series = history.usable_series(source, quantity, latest.day - LOOK_BACK_DAYS, latest.day - 1)
    earlier = (day for day in series if day.details.get(SCAN) == latest.details.get(SCAN))
    is_share = quantity in _FEWEST_DAYS_OF_SHARE
    before = earlier if is_share else islice(earlier, DAYS_BEFORE)
    changes = np.array([change_of(latest, _level(latest) - _level(day)) for day in before])
    if changes.size < _FEWEST_DAYS_OF_SHARE.get(quantity, 1):
        return
    if is_share:
        # Less interference and less clutter are no fault.
        change = float(changes.min())
        status, limit, base = graded(change, most), f"+{most:g}", "the highest of " * (changes.size > 1)
    else:
        change, noise = float(np.median(changes)), SIGNIFICANT_ERRORS * max(robust_sigma(changes), latest.stderr or 0)
        status, limit, base = graded(abs(change), most, min(noise, _MOST_WIDENING * most)), f"±{most:g}", ""
    days = f"{changes.size} days" if changes.size > 1 else "day"
    of_what = " of the sweep's gates" * (quantity == CENSORED)
    message = f"{latest.number:.{digits}f}, {change:+.{digits}f}{of_what} from {base}the {days} before, limit {limit}"
    yield Check(source, quantity, "jump", status, message, latest, change)


def _level(estimate: Estimate) -> float:
    """On a dry day, all echo is censored. So that share is judged by the area that it covers."""
    return float(estimate.details.get(CENSORED_AREA, estimate.number))
