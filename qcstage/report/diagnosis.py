"""What a pattern of alarms points to. The sun sees the receive path alone; all other sources see both paths."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import GAINS, POINTING, RECOVERY, Z_CHANGE, Z_OFFSET, ZDR_OFFSET, rounded
from qcstage.estimation.history import History
from qcstage.io.text.dates import format_time, parse_time_s
from qcstage.io.text.plain import toml_string
from qcstage.registry import SOURCES
from qcstage.report.findings import LOOK_BACK_DAYS, WORST_FIRST, Check, Status, worst
from qcstage.report.hardware import ANTENNA
from qcstage.report.health import limit_alarm, run_checks, silence
from qcstage.report.missing_evidence import with_reasons
from qcstage.report.moments import CAUSES, fault_checks
from qcstage.sources.base import STEP_AT, blend_inputs
from qcstage.sources.evidence import REFERENCE_SITE, Estimate

# Judgement: a value that has moved by over this share of a jump lies nearer to the new level than to the old one.
_SAME_JUMP_SHARE = 0.5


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

    def is_alike(estimate: Estimate) -> bool:
        if check.test == "jump" and check.change:
            return (latest.number - estimate.number) / check.change < _SAME_JUMP_SHARE
        return check.test == "limit" and limit_alarm(history.profile, estimate)

    yield latest
    earlier = history.at_end_of(latest.day).usable_series(
        check.source, check.quantity, latest.day - LOOK_BACK_DAYS, latest.day - 1
    )
    yield from takewhile(is_alike, earlier)


_TOWER_LEVELS = ("dbz_h_median", "dbz_v_median")
_WITNESSES = {"sun": "the sun", "box_scan": "the box scans"}


@dataclass(frozen=True)
class Health:
    site: str
    day: int | None
    """None for an empty store."""
    checks: list[Check]
    causes: list[str]
    rejections: list[str]
    """Tables to paste into the profile, if the evidence behind an alarm is wrong."""

    @property
    def status(self) -> Status:
        return worst(self.checks)

    def record(self) -> dict[str, Any]:
        return {
            "schema_version": 1,
            "site": self.site,
            "date": None if self.day is None else date_of(self.day).isoformat(),
            "status": self.status.word,
            "causes": self.causes,
            "rejections": self.rejections,
            "checks": [
                {
                    "source": check.source,
                    "quantity": check.quantity,
                    "test": check.test,
                    "status": check.status.word,
                    "date": check.estimate and date_of(check.estimate.day).isoformat(),
                    "value": check.estimate and rounded(check.estimate.value),
                    "message": check.message,
                }
                for check in self.checks
            ],
        }


def health_of(history: History, day: int | None = None, *, arrivals: Sequence[Check] | None = None) -> Health:
    """Without a day, the latest that has evidence, or else a volume. ``arrivals`` replaces the test for silence."""
    checks = silence(history, day) if arrivals is None else list(arrivals)
    checks += fault_checks(history, day)
    if day is None and (stored := history.stored_days()):
        day = stored[-1]
    elif day is None and (last_s := history.last_volume_s(math.inf)):
        day = history.calendar.day_of(last_s)
    checks += with_reasons(history, run_checks(history, day or 0), day or 0)
    receive_only = {
        source.label
        for quantity in (ZDR_OFFSET, Z_OFFSET)
        for source in blend_inputs(history.sources, quantity)
        if not source.sees_transmitter
    }
    causes = [*_causes(checks, receive_only), *_lasting_causes(history, day or 0, checks)]
    if day is None and all(check.status is Status.UNKNOWN for check in checks):
        causes.append(
            "waiting for evidence: the store has none yet. Run apply, batch, watch or observe with this profile; "
            "a source gives its first estimate after a day with the scans that it needs"
        )
    return Health(history.profile.site.name, day, checks, causes, rejections_for(history, checks))


def unknown_health(name: str, error: Exception) -> Health:
    """Of a radar that can't be judged. ``name`` is its site's, or the path of a profile that can't be loaded."""
    return Health(name, None, [Check("profile", "", "evidence", Status.UNKNOWN, str(error))], [], [])


def worst_of(sites: Sequence[Health]) -> Status:
    return min((health.status for health in sites), key=WORST_FIRST.index)


def _lasting_causes(history: History, day: int, checks: list[Check]) -> Iterator[str]:
    """The blend remembers a step for longer than the alarms do."""
    for name, quantity in (("ZDR", ZDR_OFFSET), ("Z", Z_OFFSET)):
        blend = history.at_end_of(day).estimate("blend", quantity, day)
        if (
            blend
            and "cause" in blend.details
            and not any(check.is_alarm and check.quantity == quantity and check.test == "jump" for check in checks)
        ):
            yield f"{name}: the blend has followed {blend.details['cause']}"


def _causes(checks: list[Check], receive_only: set[str]) -> Iterator[str]:
    if any(check.is_alarm and check.test == "silence" for check in checks):
        yield "silence: no volume has arrived, which points to the radar, its link, or the job that runs qcstage"
    if any(check.test == "fault" for check in checks):
        yield "fault: a moment is broken or the radar reports a fault, which points to the receiver or the processor"
    for name, quantities, far_side in (
        ("ZDR", (ZDR_OFFSET,), "the transmit path"),
        ("Z", (Z_OFFSET, Z_CHANGE, *GAINS, *_TOWER_LEVELS), "the transmitter or the radome"),
    ):
        about = [check for check in checks if check.quantity in quantities and check.estimate]
        if cause := _path_cause(about, far_side, receive_only):
            yield f"{name}: {cause}"
    if any(check.is_alarm and check.test == "obstacle" for check in checks):
        yield "blockage: Z has fallen in one direction alone, which points to a new obstacle"
    if any(check.is_alarm and check.quantity in POINTING for check in checks):
        yield "pointing: the sun is off its place, which points to the antenna's encoders or levelling, or the clock"
    if any(check.is_alarm and check.quantity in ANTENNA for check in checks):
        yield "antenna: the beams' widths or their squint are off, which points to the feed, the dish or the radome"
    if any(check.is_alarm and check.quantity == RECOVERY for check in checks):
        yield "limiter: ZDR takes longer to settle after the pulse, which points to an ageing T/R limiter"
    yield from dict.fromkeys(CAUSES[check.quantity] for check in checks if check.is_alarm and check.quantity in CAUSES)
    if any(
        check.is_alarm and check.source.startswith("tower:") and check.quantity not in (Z_OFFSET, *_TOWER_LEVELS)
        for check in checks
    ):
        yield "stability: a tower's echo has become unsteady, which points to rain on it or to the radar's phase noise"


def _moved_too(check: Check, others: list[Check]) -> bool:
    """A source that moved by over half as much did move, even if short of its own alarm."""
    return check.is_alarm or any(
        other.change and check.change and check.change / other.change > _SAME_JUMP_SHARE for other in others
    )


def _witness(check: Check) -> str:
    reference = check.estimate and check.estimate.details.get(REFERENCE_SITE)
    return f"pairing with {reference}" if reference else _WITNESSES.get(check.source, check.source)


def _path_cause(checks: list[Check], far_side: str, receive_only: set[str]) -> str | None:
    sun, others = (
        [check for check in checks if check.source in receive_only],
        [check for check in checks if check.source not in receive_only],
    )
    sun_alarms, other_alarms = ([check for check in group if check.is_alarm] for group in (sun, others))
    if not (sun_alarms or other_alarms):
        return None
    if not any(
        check.test in ("jump", "step") or check.source.startswith("tower:") for check in sun_alarms + other_alarms
    ):
        named = " and ".join(dict.fromkeys(map(_witness, sun_alarms + other_alarms)))
        return f"the offset from {named} is beyond its limit, but was not seen to change"
    first_day = min(check.estimate.day for check in sun_alarms + other_alarms if check.estimate)
    # A source that has not been heard from since says nothing of this fault.
    sun, others = (
        [check for check in group if check.estimate and check.estimate.day >= first_day] for group in (sun, others)
    )
    moved = " and ".join(dict.fromkeys(_witness(check) for check in others if _moved_too(check, sun_alarms)))
    witness = " and ".join(dict.fromkeys(map(_witness, sun)))
    if not any(_moved_too(check, other_alarms) for check in sun):
        if any(check.test == "jump" for check in sun):
            return f"{moved} moved but {witness} did not, which points to {far_side}"
        return f"{moved} moved; without the sun, the two paths of the radar can't be told apart"
    if moved:
        return f"{witness} and {moved} both moved, which points to the receiver"
    if others:
        return (
            f"{witness} alone moved, which points to its own evidence"
            + ": the flux, a radio link, or the profile" * (witness == "the sun")
        )
    return f"{witness} moved, which points to the receiver; no other source can confirm it yet"
