"""The daily loop on 50 real days of NCAR's S-Pol radar. `benchmarks.accuracy` prints this."""

from collections import Counter

import numpy as np

from qcstage.estimation.choice import choose
from qcstage.report.diagnosis import health_of
from qcstage.sources.base import VolumeContext
from qcstage.volume.facts import facts_of
from qcstage.volume.plan import Prior
from validation.scores import rms
from validation.spol import PROFILE, history_with, predictions
from validation.times import DAY_S


def alarms():
    """By test, the number of days on which it was not ok; and the number of days."""
    history = history_with(PROFILE)
    days = [health_of(history, day) for day in history.stored_days()]
    fired = Counter(
        each for day in days for each in {f"{c.source} {c.quantity} {c.test}" for c in day.checks if c.status in (1, 2)}
    )
    context = (VolumeContext(day * DAY_S + 60, facts_of(history.profile, {})) for day in history.stored_days())
    fired["a warning on the day's volumes"] = sum("warning" in choose(history, each, Prior())[0] for each in context)
    return fired, sum(day.status in (1, 2) for day in days), len(days)


def main():
    for title, days_late in (("the day's own blend", 0), ("as applied under previous_day", 1)):
        errors, stderrs = predictions(days_late)
        within = np.sum(np.abs(errors) < 2 * stderrs)
        print(f"S-Pol, {title}: {rms(errors):.3f} dB rms; {within} of {errors.size} withheld days within two errors")
    print("alarms: {}; on {} of {} days".format(*alarms()))
