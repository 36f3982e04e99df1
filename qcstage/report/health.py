"""Each monitor against its limits, its own past, and the other monitors."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from statistics import median
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import GAINS, POINTING, Z_CHANGE, Z_OFFSET, ZDR_OFFSET
from qcstage.estimation.history import History
from qcstage.estimation.jumps import SIGNIFICANT_ERRORS
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.profile.rules import CheckTable
from qcstage.report.findings import DAYS_BEFORE, LOOK_BACK_DAYS, NO_EVIDENCE, Check, Status, graded
from qcstage.report.hardware import HARDWARE, hardware_checks, limit_checks
from qcstage.sources.base import JUMP_DB, STEP_AT, STEP_DB, Source
from qcstage.sources.evidence import REFERENCE_SITE, Estimate
from qcstage.sources.tower import OTHER_GATES, TowerTable

# Judgement: without a limit in the profile, only two whole days without a volume count as silence.
_USUAL_SILENCE_H = 48

# Judgement: a radar's clock may be this far ahead of the host's.
_CLOCK_SLACK_S = 900

# These follow Z, but have no zero.
_LEVELS = ("dbz_h_median", Z_CHANGE)
_WATCHED = (ZDR_OFFSET, Z_OFFSET, *POINTING, *_LEVELS, *GAINS)

# Judgement: a value within this many standard errors of zero may be noise, whatever its limit.
_LIMIT_ERRORS = 2

# Judgement: velocities are stored in steps such as 0.065 m/s, which people cut to two digits in a limit.
_VELOCITY_SLACK_M_PER_S = 0.01

# Judgement: heavy rain takes Gabella's tower 0.003 below its limit, and it is no point target this far below.
_CRITICAL_RHOHV_DROP = 0.055


def run_checks(history: History, day: int, *, obstacles: bool = True) -> list[Check]:
    history = history.at_end_of(day)
    checks = [check for maker in history.sources.values() for check in _of_source(history, maker, day)]
    # One table asks for the sun, whose evidence may come as hits or as box scans.
    if any(check.source == "box_scan" for check in checks):
        checks = [check for check in checks if check.source != "sun" or check.status is not Status.UNKNOWN]
    if obstacles and history.runs("learned"):
        from qcstage.report.blockage import new_obstacles

        checks += new_obstacles(history, day)
    return checks + list(_agreement(history, checks))


def silence(history: History, day: int | None) -> list[Check]:
    """Whether volumes still arrive: at the end of a day, or without one, now."""
    limit_h = history.profile.check.max_silence_hours
    now_s = time.time() if day is None else min(history.calendar.start_s(day + 1), time.time())
    last_s = history.last_volume_s(now_s + _CLOCK_SLACK_S * (day is None))
    if limit_h is None and (day is None or last_s is None or now_s - last_s <= 3600 * _USUAL_SILENCE_H):
        return []
    if last_s is None:
        return [
            Check(
                "radar",
                "",
                "silence",
                Status.UNKNOWN,
                "waiting for the first volume; apply, batch, watch and observe record volumes",
            )
        ]
    silent_h = max(now_s - last_s, 0) / 3600
    message = (
        f"the last volume is of {format_time(last_s)}, {silent_h:.1f} hours before, limit "
        f"{limit_h or _USUAL_SILENCE_H:g}"
    )
    return [Check("radar", "", "silence", graded(silent_h, limit_h) if limit_h else Status.WARNING, message)]


def _limits(table: CheckTable, quantity: str) -> tuple[float, float]:
    """Of the value, and of a jump."""
    if quantity == ZDR_OFFSET:
        return table.max_zdr_offset_db, table.zdr_jump_db
    return (
        (table.max_z_offset_db, table.z_jump_db)
        if quantity == Z_OFFSET
        else (table.max_pointing_deg, table.pointing_jump_deg)
    )


def _recent_estimates(history: History, maker: Source[Any], day: int, oldest: int) -> list[Estimate]:
    """Latest first. They reach back beyond ``oldest`` only as far as some series needs days to be compared with."""
    estimates, usable = list[Estimate](), Counter[tuple[str, str]]()
    for past in history.days(maker, oldest - LOOK_BACK_DAYS, day):
        heard = {source for source, quantity in usable if quantity in (*maker.gives, *_LEVELS)}
        if past < oldest and heard >= set(maker.labels()) and min(usable.values(), default=0) > DAYS_BEFORE:
            break
        estimates += (today := history.estimates(maker.name, past))
        usable.update((estimate.source, estimate.quantity) for estimate in today if estimate.usable)
    return estimates


def _of_source(history: History, maker: Source[Any], day: int) -> Iterator[Check]:
    if not maker.gives:
        return
    oldest = day - max(history.profile.apply.max_age_days, maker.usual_gap_days)
    if maker.is_occasional and next(history.days(maker, oldest, day), None) is None:
        return
    estimates = _recent_estimates(history, maker, day, oldest)
    towers = {f"tower:{tower.name}": tower for tower in history.profile.tables(TowerTable)}
    for source in maker.labels():
        own, tower = [estimate for estimate in estimates if estimate.source == source], towers.get(source)
        watched = _watched(history.profile, maker, own)
        shown = [estimate for estimate in own if estimate.quantity in ("dbz_h_median", *watched)]
        latest = next((estimate for estimate in shown if estimate.usable), None)
        shortfall = next((estimate for estimate in shown if not latest or estimate.day > latest.day), None)
        if fault := latest is None and maker.fault():
            yield Check(source, "", "evidence", Status.UNKNOWN, fault)
            continue
        yield _evidence(source, latest, shortfall, day, oldest)
        # A limiter that spoils every scan leaves no offset, and must be told of all the more.
        for quantity in HARDWARE:
            if (part := next(_usable(own, quantity), None)) and part.day >= oldest:
                yield from hardware_checks(history, part)
        if latest is None or latest.day < oldest:
            continue
        if tower:
            today = {estimate.quantity: estimate for estimate in own if estimate.day == latest.day}
            yield from _tower_checks(tower, today)
            # A tower without an offset has a level, which can still jump.
            watched = watched if today[Z_OFFSET].usable else ["dbz_h_median"]
        for quantity in (quantity for quantity in (*watched, *GAINS) if quantity not in HARDWARE):
            yield from _of_series(history.profile.check, _usable(own, quantity), oldest)


def _usable(estimates: list[Estimate], quantity: str) -> Iterator[Estimate]:
    return (estimate for estimate in estimates if estimate.quantity == quantity and estimate.usable)


def _watched(profile: Profile, maker: Source[Any], estimates: list[Estimate]) -> Sequence[str]:
    inputs = (series for quantity in maker.gives for series in maker.inputs(quantity))
    watched = [series.change_quantity for series in inputs if series.change_quantity] or maker.gives
    # The sun lists a ZDR offset also for a radar that has no ZDR.
    has_zdr = profile.table("zdr_offset") or any(each.n for each in estimates if each.quantity == ZDR_OFFSET)
    return watched if has_zdr or len(watched) == 1 else [quantity for quantity in watched if quantity != ZDR_OFFSET]


def _evidence(source: str, latest: Estimate | None, shortfall: Estimate | None, day: int, oldest: int) -> Check:
    why = f"{date_of(shortfall.day)}: {shortfall.reason}" if shortfall else None
    if latest is None:
        return Check(source, "", "evidence", Status.UNKNOWN, why or NO_EVIDENCE)
    age = f"last usable day is {date_of(latest.day)}" + (f"; {why}" if why else "")
    if latest.day < oldest:
        return Check(source, "", "evidence", Status.WARNING, f"stale for {day - latest.day} days: {age}")
    # A tower is seen every day, whatever the weather, so silence from it is no sign of health.
    lost = (
        source.startswith("tower:") and (day - latest.day > 1 or "no echo" in (why or "")) and "rain" not in (why or "")
    )
    return Check(source, "", "evidence", Status.UNKNOWN if lost else Status.OK, age)


def _of_series(table: CheckTable, newest_first: Iterator[Estimate], oldest: int) -> Iterator[Check]:
    latest = next(newest_first, None)
    if latest is None or latest.day < oldest:
        return
    source, quantity = latest.source, latest.quantity
    is_level = quantity in (*_LEVELS, *GAINS)
    most, most_jump = _limits(table, Z_OFFSET if is_level else quantity)
    if not is_level:
        status = graded(abs(latest.number), most, _LIMIT_ERRORS * (latest.stderr or 0))
        yield Check(
            source, quantity, "limit", status, f"{latest.number:+.2f}{_against(latest)}, limit ±{most:g}", latest
        )
    if STEP_AT in latest.details:
        change = latest.details[STEP_DB]
        yield Check(
            source,
            quantity,
            "step",
            graded(abs(change), most_jump),
            f"changed by {change:+.2f} at {latest.details[STEP_AT]}",
            latest,
            change,
        )
    if before := list(islice(newest_first, DAYS_BEFORE)):
        change = latest.details.get(JUMP_DB)
        change = latest.number - median(earlier.number for earlier in before) if change is None else change
        status = graded(abs(change), most_jump)
        if status is not Status.OK:
            before_error = median(earlier.random_error for earlier in before) / math.sqrt(len(before))
            is_significant = abs(change) > SIGNIFICANT_ERRORS * math.hypot(latest.random_error, before_error)
            status = status if is_significant else Status.OK
        days = f"{len(before)} days" if before[1:] else "day"
        message = f"{change:+.2f}{_against(latest)} from the {days} before, limit ±{most_jump:g}"
        yield Check(source, quantity, "jump", status, message, latest, change)


def _against(estimate: Estimate) -> str:
    return f" against {estimate.details[REFERENCE_SITE]}" if REFERENCE_SITE in estimate.details else ""


def _alarms_of(profile: Profile, newest_first: Sequence[Estimate]) -> list[Check]:
    """Of the first of some usable estimates of one source and quantity."""
    latest = newest_first[0]
    checks = list(_of_series(profile.check, iter(newest_first), latest.day)) if latest.quantity in _WATCHED else []
    towers = profile.tables(TowerTable) if latest.source.startswith("tower:") else []
    for tower in (tower for tower in towers if latest.source == f"tower:{tower.name}"):
        checks += (check for check in _tower_limits(tower, {latest.quantity: latest}) if check.estimate)
    return [check for check in checks if check.is_alarm]


def limit_alarm(profile: Profile, estimate: Estimate) -> bool:
    checks = [*_alarms_of(profile, [estimate]), *limit_checks(profile.check, estimate)]
    return any(check.is_alarm and check.test == "limit" for check in checks)


def past_alarms(history: History, series: Sequence[Estimate]) -> dict[int, str]:
    """By day, what `check` said of one source and quantity. The series is in the order of its days."""
    messages, recent, span_s = {}, list[Estimate](), None
    for estimate in (estimate for estimate in series if estimate.usable and history.source(estimate.source).gives):
        # No day is compared with one before a reset.
        since_s = history.at_end_of(estimate.day).span_s
        recent, span_s = [estimate, *recent[:DAYS_BEFORE] * (since_s == span_s)], since_s
        parts = hardware_checks(history, estimate) if estimate.quantity in HARDWARE else ()
        if alarms := _alarms_of(history.profile, recent) + [check for check in parts if check.is_alarm]:
            messages[estimate.day] = "; ".join(f"{own.test} {own.message}" for own in alarms)
    return messages


def _tower_checks(tower: TowerTable, day: dict[str, Estimate]) -> list[Check]:
    """Of a day with enough dry samples, which owes an offset."""
    checks, reason = list(_tower_limits(tower, day)), day[Z_OFFSET].reason
    if reason and tower.reference_dbz is not None and all(check.status is Status.OK for check in checks):
        checks.append(Check(f"tower:{tower.name}", Z_OFFSET, "evidence", Status.WARNING, f"no offset: {reason}"))
    return checks


def _tower_limits(tower: TowerTable, day: dict[str, Estimate]) -> Iterator[Check]:
    label = f"tower:{tower.name}"
    if reasons := [each.details[OTHER_GATES] for each in day.values() if OTHER_GATES in each.details]:
        yield Check(label, "dbz_h_median", "limit", Status.UNKNOWN, reasons[0])
        return
    for quantity, (low, high) in tower.limits().items():
        if (estimate := day.get(quantity)) is None:
            yield Check(label, quantity, "limit", Status.UNKNOWN, "the volumes lack its field")
            continue
        # As in Gabella 2018, one stray sample gives a warning, however far out it lies.
        is_one_sample = quantity.endswith("m_per_s")
        outside = max(low - estimate.number, estimate.number - high) - _VELOCITY_SLACK_M_PER_S * is_one_sample
        critical = (
            _CRITICAL_RHOHV_DROP if quantity == "rhohv_median" else (high - (low if math.isfinite(low) else 0)) / 2
        )
        status = (
            Status.OK if outside <= 0 else Status.WARNING if is_one_sample or outside <= critical else Status.CRITICAL
        )
        limits = f"at most {high:g}" if math.isinf(low) else f"at least {low:g}" if math.isinf(high) else ""
        message = f"{estimate.number:.4g}, " + (limits or f"limits {low:g} to {high:g}")
        yield Check(label, quantity, "limit", status, message, estimate)


def _agreement(history: History, checks: list[Check]) -> Iterator[Check]:
    profile = history.profile
    steps = (
        (ZDR_OFFSET, profile.step_sources("zdr_offset"), profile.check.zdr_disagreement_db),
        (Z_OFFSET, profile.step_sources("z_offset"), profile.check.z_disagreement_db),
    )
    for quantity, sources, most_db in steps:
        latest = [
            history.as_applied(check.estimate, check.source)
            for check in checks
            if check.estimate and check.test == "limit" and check.quantity == quantity
            if {check.source, check.source.partition(":")[0]} & set(sources)
        ]
        for one, other in combinations(latest, 2):
            apart_db, error_db = one.number - other.number, math.hypot(one.stderr or 0, other.stderr or 0)
            status = Status.WARNING if abs(apart_db) > max(most_db, SIGNIFICANT_ERRORS * error_db) else Status.OK
            yield Check(
                f"{one.source} - {other.source}",
                quantity,
                "agreement",
                status,
                f"{apart_db:+.2f} apart, limit ±{most_db:g}",
            )
