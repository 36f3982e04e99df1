"""Each monitor against its limits, its own past, and the other monitors."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from statistics import median
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import POINTING, Z_CHANGE, Z_OFFSET, ZDR_OFFSET
from qcstage.estimation.history import History
from qcstage.estimation.jumps import SIGNIFICANT_ERRORS
from qcstage.io.text.dates import format_time
from qcstage.profile import Profile
from qcstage.profile.rules import CheckTable
from qcstage.report.findings import Check, Status
from qcstage.sources.base import JUMP_DB, STEP_AT, STEP_DB, Source
from qcstage.sources.evidence import REFERENCE_SITE, Estimate
from qcstage.sources.tower import TowerTable

# Judgement: without a limit in the profile, only two whole days without a volume count as silence.
_USUAL_SILENCE_H = 48

# Judgement: a radar's clock may be this far ahead of the host's.
_CLOCK_SLACK_S = 900

# These follow Z, but have no zero.
_LEVELS = ("dbz_h_median", Z_CHANGE)
_WATCHED = (ZDR_OFFSET, Z_OFFSET, *POINTING, *_LEVELS)

# Judgement: the median of a week of usable days is steady, and weeks may pass before a source has had so many.
_DAYS_BEFORE = 7
LOOK_BACK_DAYS = 45

# Judgement: a value beyond its limit is a warning, and one beyond twice its limit is critical.
_CRITICAL_FACTOR = 2

# Judgement: a value within this many standard errors of zero may be noise, whatever its limit.
_LIMIT_ERRORS = 2

# Judgement: velocities are stored in steps that a limit can't hit exactly.
_VELOCITY_SLACK_M_PER_S = 0.005


def run_checks(history: History, day: int, *, obstacles: bool = True) -> list[Check]:
    history = history.at_end_of(day)
    checks = [check for maker in history.sources.values() for check in _of_source(history, maker, day)]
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
    return [Check("radar", "", "silence", _graded(silent_h, limit_h) if limit_h else Status.WARNING, message)]


def _limits(table: CheckTable, quantity: str) -> tuple[float, float]:
    """Of the value, and of a jump."""
    if quantity == ZDR_OFFSET:
        return table.max_zdr_offset_db, table.zdr_jump_db
    return (
        (table.max_z_offset_db, table.z_jump_db)
        if quantity == Z_OFFSET
        else (table.max_pointing_deg, table.pointing_jump_deg)
    )


def _graded(excess: float, limit: float) -> Status:
    return Status.OK if excess <= limit else Status.WARNING if excess <= _CRITICAL_FACTOR * limit else Status.CRITICAL


def _recent_estimates(history: History, maker: Source[Any], day: int, oldest: int) -> list[Estimate]:
    """Latest first. They reach back beyond ``oldest`` only as far as some series needs days to be compared with."""
    estimates, usable = list[Estimate](), Counter[tuple[str, str]]()
    for past in history.days(maker, oldest - LOOK_BACK_DAYS, day):
        heard = {source for source, quantity in usable if quantity in (*maker.gives, *_LEVELS)}
        if past < oldest and heard >= set(maker.labels()) and min(usable.values(), default=0) > _DAYS_BEFORE:
            break
        estimates += (today := history.estimates(maker.name, past))
        usable.update((estimate.source, estimate.quantity) for estimate in today if estimate.usable)
    return estimates


def _of_source(history: History, maker: Source[Any], day: int) -> Iterator[Check]:
    if not maker.gives:
        return
    oldest = day - max(history.profile.apply.max_age_days, maker.usual_gap_days)
    estimates = _recent_estimates(history, maker, day, oldest)
    towers = (
        {f"tower:{tower.name}": tower for tower in history.profile.tables(TowerTable)} if maker.name == "tower" else {}
    )
    for source in maker.labels():
        changes = [
            blend_input.change_quantity
            for quantity in maker.gives
            for blend_input in maker.inputs(quantity)
            if blend_input.change_quantity
        ]
        watched: Sequence[str] = ("dbz_h_median", *maker.gives) if towers else changes or maker.gives
        own = [estimate for estimate in estimates if estimate.source == source]
        # The sun lists a ZDR offset also for a radar that has no ZDR.
        if (
            len(watched) > 1
            and not history.profile.table("zdr_offset")
            and not any(estimate.n for estimate in own if estimate.quantity == ZDR_OFFSET)
        ):
            watched = [quantity for quantity in watched if quantity != ZDR_OFFSET]
        latest = next((estimate for estimate in own if estimate.usable and estimate.quantity in watched), None)
        shortfall = next(
            (
                estimate
                for estimate in own
                if estimate.quantity in watched and (not latest or estimate.day > latest.day)
            ),
            None,
        )
        if fault := latest is None and maker.fault():
            yield Check(source, "", "evidence", Status.UNKNOWN, fault)
            continue
        yield _evidence(source, latest, shortfall, day, oldest)
        if latest is None or latest.day < oldest:
            continue
        if towers:
            yield from _tower_limits(
                towers[source], {estimate.quantity: estimate for estimate in own if estimate.day == latest.day}
            )
        # A tower without a reference has no offset, but its level can still jump.
        for quantity in watched[:1] if towers and towers[source].reference_dbz is None else changes or maker.gives:
            yield from _of_series(
                history.profile.check,
                (estimate for estimate in own if estimate.quantity == quantity and estimate.usable),
                oldest,
            )


def _evidence(source: str, latest: Estimate | None, shortfall: Estimate | None, day: int, oldest: int) -> Check:
    why = f"{date_of(shortfall.day)}: {shortfall.reason}" if shortfall else None
    if latest is None:
        return Check(source, "", "evidence", Status.UNKNOWN, why or "no evidence")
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
    most, most_jump = _limits(table, Z_OFFSET if quantity in _LEVELS else quantity)
    if quantity not in _LEVELS:
        status = (
            _graded(abs(latest.number), most)
            if abs(latest.number) > _LIMIT_ERRORS * (latest.stderr or 0)
            else Status.OK
        )
        yield Check(
            source, quantity, "limit", status, f"{latest.number:+.2f}{_against(latest)}, limit ±{most:g}", latest
        )
    if STEP_AT in latest.details:
        change = latest.details[STEP_DB]
        yield Check(
            source,
            quantity,
            "step",
            _graded(abs(change), most_jump),
            f"changed by {change:+.2f} at {latest.details[STEP_AT]}",
            latest,
            change,
        )
    if before := list(islice(newest_first, _DAYS_BEFORE)):
        change = latest.details.get(JUMP_DB)
        change = latest.number - median(earlier.number for earlier in before) if change is None else change
        status = _graded(abs(change), most_jump)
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
    return any(check.test == "limit" for check in _alarms_of(profile, [estimate]))


def past_alarms(history: History, series: Sequence[Estimate]) -> dict[int, str]:
    """By day, what `check` said of one source and quantity. The series is in the order of its days."""
    messages, recent, span_s = {}, list[Estimate](), None
    for estimate in (estimate for estimate in series if estimate.usable and history.source(estimate.source).gives):
        # No day is compared with one before a reset.
        since_s = history.at_end_of(estimate.day).span_s
        recent, span_s = [estimate, *recent[:_DAYS_BEFORE] * (since_s == span_s)], since_s
        if alarms := _alarms_of(history.profile, recent):
            messages[estimate.day] = "; ".join(f"{own.test} {own.message}" for own in alarms)
    return messages


def tower_limits(tower: "TowerTable") -> dict[str, tuple[float, float]]:
    given = {
        name: getattr(tower, name)
        for name in ("dbz_h_median", "dbz_v_median", "dbz_h_cov", "dbz_v_cov", "rhohv_median")
    }
    given |= {
        f"{name}_{end}_m_per_s": getattr(tower, f"{name}_m_per_s")
        for name in ("velocity", "width")
        for end in ("least", "most")
    }
    return {
        name: (limit[0], limit[1])
        if isinstance(limit, list)
        else (limit, 1.1)
        if name == "rhohv_median"
        else (0.0, limit)
        for name, limit in given.items()
        if limit is not None
    }


def _tower_limits(tower: "TowerTable", day: dict[str, Estimate]) -> Iterator[Check]:
    for quantity, (low, high) in tower_limits(tower).items():
        if (estimate := day.get(quantity)) is None:
            yield Check(f"tower:{tower.name}", quantity, "limit", Status.UNKNOWN, "the volumes lack its field")
            continue
        slack = _VELOCITY_SLACK_M_PER_S * quantity.endswith("m_per_s")
        outside = max(low - estimate.number, estimate.number - high) - slack
        status = Status.OK if outside <= 0 else Status.CRITICAL if outside > (high - low) / 2 else Status.WARNING
        yield Check(
            estimate.source, quantity, "limit", status, f"{estimate.number:.4g}, limits {low:g} to {high:g}", estimate
        )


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
