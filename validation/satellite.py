"""Half a year of simulated clutter and satellite overpasses, and the error of the applied Z offset."""

import numpy as np

from qcstage.estimation.choice import choose
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.simulate import Radar
from qcstage.simulate.volumes import simulate_volume
from qcstage.sources.base import VolumeContext
from qcstage.sources.evidence import Evidence
from qcstage.volume.facts import facts_of
from qcstage.volume.plan import Prior
from validation.evidence import evidence_in
from validation.profiles import STORE, profile_of
from validation.times import DAY_1_S, DAY_S


def half_a_year(seed):
    """Two steps in calibration. Clutter comes from simulated sweeps, and each overpass is off by 0.5 dB rms."""
    random, profile = np.random.default_rng(seed), profile_of("[clutter]")
    steps = random.choice([-1, 1], 2) * random.uniform(1.5, 3, 2)
    truth_db = (
        -2.0
        + (np.arange(180) >= random.integers(30, 80)) * steps[0]
        + (np.arange(180) >= random.integers(100, 160)) * steps[1]
    )
    evidence = []
    for day, offset_db in enumerate(truth_db):
        radar = Radar(n_gates=40, clutter_km=10, ray_deg=2, transmitter_db=offset_db + random.normal(0, 0.2))
        evidence += evidence_in(
            (simulate_volume(radar, None, DAY_1_S + day * DAY_S + 3600 * hour, (0.5,)) for hour in range(3)), profile
        )
    for day in (each for each in np.cumsum([0, *random.integers(14, 29, 13)]).tolist() if each < 180):
        seen = {"overpass_s": DAY_1_S + day * DAY_S, "file": "", "version": "", "n": 400, "stderr_db": 0.15}
        evidence.append(
            Evidence(seen["overpass_s"], "", seen | {"offset_db": truth_db[day] + random.normal(0, 0.5)}, "satellite")
        )
    return truth_db, evidence


def applied_errors_db(truth_db, evidence, source):
    history = history_of(
        profile_of(STORE + f'[clutter]\n[satellite]\n[z_offset]\nsources = ["{source}"]'), Ledger(None, evidence)
    )
    contexts = (VolumeContext(DAY_1_S + (day + 0.5) * DAY_S, facts_of(history.profile, {})) for day in range(1, 180))
    return np.array([choose(history, each, Prior())[0]["values"]["offset_db"] for each in contexts]) - truth_db[1:]
