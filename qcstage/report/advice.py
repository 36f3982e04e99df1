"""For a report: how fresh its data are, when each fault began, and what to do about it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from qcstage.common.days import date_of
from qcstage.common.quantities import CENSORED, INTERFERENCE, POINTING, RAIN_RHOHV, RECOVERY, SENSITIVITY, SYSTEM_PHASE
from qcstage.estimation.history import History
from qcstage.io.text.dates import format_time
from qcstage.report.diagnosis import Health
from qcstage.report.findings import Check
from qcstage.report.hardware import ANTENNA
from qcstage.report.health import run_checks
from qcstage.report.moments import fault_checks
from qcstage.sources.base import STEP_AT

# Design: the start of a fault is searched this far back. An older one is shown as "on or before".
_FAULT_SEARCH_DAYS = 30

_BY_TEST = {
    "fault": "Look at the radar's own log and at a volume. Meanwhile qcstage leaves out what is broken.",
    "silence": "See that the radar runs, and that its volumes reach apply, batch, watch or observe.",
    "evidence": "See that the scans which this source needs still reach qcstage.",
    "obstacle": "Look in that direction for a new building, mast or crane, and at the radome.",
    "agreement": "Correct the source that is biased, or use the blend, which learns the difference.",
}
_BY_CAUSE = {
    "was not seen to change": "Check the radar's calibration. If the offset is known, raise its limit under [check].",
    "points to the receiver": "Check the receiver's gains. After the repair, add a reset to the profile.",
    "points to the transmit path": "Check the power divider and the rotary joints, and update sun.transmit_offset_db.",
    "points to the transmitter": "Measure the transmitted power, and look at the radome.",
    "points to its own evidence": "Check this source's inputs. If they were wrong, add a rejection to the profile.",
}
_BY_QUANTITY = {
    **dict.fromkeys(POINTING, "Check the radar's clock first, and then the antenna's encoders and levelling."),
    **dict.fromkeys(
        ANTENNA, "Check the feed's place, its struts and the radome, and that radar.beamwidth_deg is right."
    ),
    RECOVERY: "Have the T/R limiters tested. ZDR near the radar is biased until they are replaced. Then add a reset.",
    RAIN_RHOHV: "Check the V channel, the feed and the processor.",
    SYSTEM_PHASE: "Ask what was changed in the receiver, and check the ZDR offset. If it was planned, add a reset.",
    SENSITIVITY: "Measure the noise and the transmitted power, and look at the processor's thresholds.",
    INTERFERENCE: "Find the direction of the disturbed rays, and report it to the authority for radio frequencies.",
    CENSORED: "Look at a volume with qcstage explain --plot, and check the clutter filter and the thresholds.",
}
_OTHERWISE = "Check the radar's calibration. If the change was planned, add a reset to the profile."


@dataclass(frozen=True)
class Fault:
    check: Check
    began: str
    advice: str


def last_volume(history: History) -> str:
    """Its time and its age, in words."""
    time_s = history.last_volume_s(time.time())
    if time_s is None:
        return "none yet"
    age_h = (time.time() - time_s) / 3600
    age = f"{60 * age_h:.0f} minutes" if age_h < 2 else f"{age_h:.0f} hours" if age_h < 48 else f"{age_h / 24:.0f} days"
    return f"{format_time(time_s)}, {age} ago"


def faults_of(history: History, health: Health) -> Iterator[Fault]:
    alarms = [check for check in health.checks if check.is_alarm]
    began = dict.fromkeys(((check.source, check.quantity) for check in alarms), health.day or 0)
    lasting, oldest = {key for key in began if key[0] != "learned"}, (health.day or 0) - _FAULT_SEARCH_DAYS
    for day in range((health.day or 0) - 1, oldest - 1, -1):
        if lasting:
            checks = [*run_checks(history, day, obstacles=False), *fault_checks(history, day)]
            lasting &= {(check.source, check.quantity) for check in checks if check.is_alarm}
            began |= dict.fromkeys(lasting, day)
    for check in alarms:
        day = began[check.source, check.quantity]
        when = f"{'on or before ' * (day == oldest)}{date_of(day)}"
        if check.test == "silence":
            when = last_volume(history)
        elif check.test == "obstacle" and check.estimate:
            when = str(date_of(check.estimate.day))
        elif check.test == "step" and check.estimate:
            when = check.estimate.details[STEP_AT]
        yield Fault(check, when, _advice(check, health))


def _advice(check: Check, health: Health) -> str:
    if check.test in _BY_TEST:
        return _BY_TEST[check.test]
    if check.quantity in _BY_QUANTITY:
        return _BY_QUANTITY[check.quantity]
    causes = [
        cause for cause in health.causes if cause.startswith("ZDR:" if check.quantity.startswith("zdr") else "Z:")
    ]
    return next((advice for words, advice in _BY_CAUSE.items() if any(words in cause for cause in causes)), _OTHERWISE)
