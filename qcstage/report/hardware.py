"""The tests of `check` that watch one part of the radar: the antenna's beams, the T/R limiter, and a moment."""

import math
from collections.abc import Iterator
from itertools import islice
from statistics import median

from qcstage.common.days import date_of
from qcstage.common.quantities import BEAMWIDTHS, IMAGE_WIDTHS, MOMENT_LEVELS, RECOVERY, SQUINT
from qcstage.estimation.history import History
from qcstage.estimation.jumps import SIGNIFICANT_ERRORS
from qcstage.profile.rules import CheckTable
from qcstage.report.findings import Check, graded
from qcstage.report.moments import jump_checks, rhohv_limit_checks
from qcstage.sources.evidence import NOMINAL_DEG, Estimate

ANTENNA = (*BEAMWIDTHS, *IMAGE_WIDTHS, *SQUINT)
HARDWARE = (*ANTENNA, RECOVERY, *MOMENT_LEVELS)

# A drift is judged against this many usable days, within this span from the first since the last reset.
# Judgement: parts age over years, which a comparison with the last week would never show.
_FIRST_DAYS, _FIRST_SPAN_DAYS = 5, 120

# A width may change by the first share, and differ from the nominal one by the second.
# Judgement: a beam that is a tenth wider has lost 0.8 dB of gain, and a nominal 1° may stand for 0.9°.
_WIDTH_DRIFT_SHARE, _WIDTH_SHARE = 0.1, 0.15

# Sun hits give widths that change by this share from day to day, unless this many days in a row agree.
# Data: S-Pol's scatter by 5 % where their errors say 2 %, and two days in a row were 15 % too wide.
_HITS_WIDTH_SHARE, _LASTING_DAYS = 0.05, 3

# Judgement: a sound limiter's recovery changes by less from storm to storm.
_RECOVERY_GROWTH_KM = 1.0

# Judgement: a dozen series are tested each day, so each needs this many errors to keep false alarms rare.
_ANTENNA_ERRORS = 4.0


def hardware_checks(history: History, latest: Estimate) -> Iterator[Check]:
    """Of a usable estimate of one of ``HARDWARE``."""
    history = history.at_end_of(latest.day)
    yield from limit_checks(history.profile.check, latest)
    if latest.quantity in MOMENT_LEVELS:
        yield from jump_checks(history, latest)
    elif latest.quantity not in SQUINT and (first := _first_days(history, latest)):
        yield _drift(history, latest, first)


def _first_days(history: History, latest: Estimate) -> list[Estimate]:
    def on(day: int) -> Estimate | None:
        estimates = history.estimates(latest.source, day)
        return next((own for own in estimates if own.quantity == latest.quantity and own.usable), None)

    first = history.first_day(history.source(latest.source), latest.day - 1, lambda day: bool(on(day)), latest.quantity)
    days = () if first is None else range(first, min(first + _FIRST_SPAN_DAYS, latest.day))
    return list(islice(filter(None, map(on, days)), _FIRST_DAYS))


def limit_checks(table: CheckTable, latest: Estimate) -> Iterator[Check]:
    yield from rhohv_limit_checks(latest)
    noise = _ANTENNA_ERRORS * (latest.stderr or 0)
    if latest.quantity in SQUINT:
        status = graded(abs(latest.number), table.max_squint_deg, noise)
        message = f"a squint of {latest.number:+.3f}, limit ±{table.max_squint_deg:g}"
        yield Check(latest.source, latest.quantity, "limit", status, message, latest)
    elif nominal_deg := latest.details.get(NOMINAL_DEG):
        status = graded(abs(latest.number - nominal_deg), _WIDTH_SHARE * nominal_deg, noise)
        message = f"{latest.number:.2f} for a nominal {nominal_deg:g}, limit ±{_WIDTH_SHARE * nominal_deg:.2f}"
        yield Check(latest.source, latest.quantity, "limit", status, message, latest)


def _drift(history: History, latest: Estimate, first: list[Estimate]) -> Check:
    level = median(estimate.number for estimate in first)
    error = math.hypot(latest.stderr or 0, median(each.stderr or 0 for each in first) / math.sqrt(len(first)))
    change, since = latest.number - level, f"since {date_of(first[0].day)}"
    if latest.quantity == RECOVERY:
        status = graded(change, _RECOVERY_GROWTH_KM, SIGNIFICANT_ERRORS * error)
        message = f"{latest.number:.1f}, {change:+.1f} {since}, limit +{_RECOVERY_GROWTH_KM:g}"
    else:
        most = _WIDTH_DRIFT_SHARE * level
        if latest.quantity in IMAGE_WIDTHS and abs(change) > most and not _lasts(history, latest, level, most):
            error = math.hypot(error, _HITS_WIDTH_SHARE * level)
        status = graded(abs(change), most, _ANTENNA_ERRORS * error)
        message = f"{latest.number:.2f}, {change:+.2f} {since}, limit ±{most:.2f}"
    return Check(latest.source, latest.quantity, "drift", status, message, latest, change)


def _lasts(history: History, latest: Estimate, level: float, most: float) -> bool:
    recent = history.usable_series(latest.source, latest.quantity, latest.day - _FIRST_SPAN_DAYS, latest.day)
    return all(abs(estimate.number - level) > most for estimate in islice(recent, _LASTING_DAYS))
