"""Sixty simulated days of three ZDR sources, and the offset that each source and their blend give."""

from pathlib import Path

import numpy as np

from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.sources.evidence import Evidence
from validation.evidence import birdbath_evidence, sun_evidence
from validation.profiles import profile_of
from validation.times import DAY_1, DAY_S

BLEND = '[birdbath]\n[sun]\n[light_rain]\n[blend]\n[temperature]\nfile = "t.csv"\n'
SOURCES = ("blend", "birdbath", "sun", "light_rain")


def sixty_days(seed):
    """An offset that follows the temperature and steps once, a transmit offset, and wild estimates."""
    random = np.random.default_rng(seed)
    celsius = 15 + 6 * np.sin(np.arange(60) / 4 + seed) + random.normal(0, 1.5, 60)
    truth_db = 0.3 - 0.02 * (celsius - 15) + 0.4 * (np.arange(60) >= random.integers(20, 40))
    Path("t.csv").write_text(
        "".join(
            f"{np.datetime64(DAY_1 + day, 'D')}T{hour:02}:00,{each}\n"
            for day, each in enumerate(celsius)
            for hour in range(0, 24, 2)
        )
    )
    wild_db = np.zeros((3, 60))
    wild_db[random.integers(0, 3, 5), random.integers(3, 60, 5)] = random.choice([-1, 1], 5) * random.uniform(
        0.7, 1.5, 5
    )
    evidence = []
    for day, offset_db in enumerate(truth_db):
        if random.random() < 0.9:
            evidence += sun_evidence(DAY_1 + day, random, offset_db - 0.15 + wild_db[0, day] + random.normal(0, 0.02))
        if day == 0 or random.random() < 1 / 3:
            evidence += birdbath_evidence(DAY_1 + day, offset_db + wild_db[1, day], random)
            seen = {"zdr_db": 0.33 + offset_db + wild_db[2, day] + random.normal(0, 0.07), "loss_db": 0, "n": 5000}
            evidence.append(Evidence((DAY_1 + day + 0.5) * DAY_S, "", seen, "light_rain"))
    return truth_db, evidence


def held(evidence, source, text=BLEND):
    """The source's latest usable value on each day."""
    history, values = history_of(profile_of(text), Ledger(None, evidence)), [np.nan]
    for day in range(DAY_1, DAY_1 + 60):
        found = history.at_end_of(day).estimate(source, "zdr_offset_db", day)
        values.append(found.value if found and found.usable else values[-1])
    return np.array(values[1:])
