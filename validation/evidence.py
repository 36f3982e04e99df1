"""Evidence that is observed in volumes or simulated directly, and the daily estimates from it."""

import numpy as np

from qcstage.estimation import estimates
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.pipeline import stages
from qcstage.sources.evidence import Evidence
from validation.profiles import profile_of
from validation.times import DAY_S


def _evidence_in(volume, profile):
    observation = stages.observe_only(getattr(volume, "volume", volume), profile)
    assert not observation.warnings
    return observation.evidence


def evidence_in(volumes, profile):
    return [each for volume in volumes for each in _evidence_in(volume, profile)]


def estimates_from(evidence, profile):
    """By source and quantity, a list with one a day."""
    found = {}
    for each in estimates.list_estimates(history_of(profile, Ledger(None, evidence))):
        found.setdefault((each.source, each.quantity), []).append(each)
    return found


def one_day(volumes, text, source):
    profile = profile_of(text)
    found = estimates_from(evidence_in(volumes, profile), profile)
    return {quantity: days[-1] for (name, quantity), days in found.items() if name == source}


def birdbath_evidence(day, offset_db, random, scans=8):
    def scan(value_db):
        return {"offset_db": value_db, "stderr_db": 0.02, "n_gates": 2000, "largest_gap_deg": 10, "left_out": []}

    values_db = offset_db + random.normal(0, 0.04, scans)
    times_s = day * DAY_S + np.linspace(0, DAY_S, scans, endpoint=False) + 60
    return [
        Evidence(time_s, "", dict.fromkeys(("dwd", "fmi", "nuist"), scan(value)), "birdbath")
        for time_s, value in zip(times_s, values_db.tolist(), strict=True)
    ]


def sun_evidence(day, random, zdr_db=0.0, power_db=-33.0, pointing_deg=(0, 0), hits=30):
    """Hits on a Gaussian image, as the detector would record them."""
    across, up, elevation = (
        random.uniform(-0.8, 0.8, hits),
        random.uniform(-0.7, 0.7, hits),
        random.uniform(8, 10, hits),
    )
    drop_db = 12.04 * (((across - pointing_deg[0]) / 1.25) ** 2 + ((up - pointing_deg[1]) / 1.06) ** 2)
    columns = {
        "across_deg": across,
        "up_deg": up,
        "elevation_deg": elevation,
        "power_db": power_db - drop_db + random.normal(0, 0.25, hits),
        "zdr_db": zdr_db + random.normal(0, 0.08, hits),
    }
    fixed = {"zdr_spread_db": 0.8, "swept_deg": 1.0, "rise_deg": 0.0, "radar": {"wavelength_cm": 5.33}}
    rows = ({name: round(float(values[hit]), 4) for name, values in columns.items()} | fixed for hit in range(hits))
    return [Evidence(day * DAY_S + 18_000 + 1500 * hit, "", row, "sun") for hit, row in enumerate(rows)]


def tower_evidence(day, random, key, dbz=81.5, samples=60):
    fixed = {"rain": -32.0, "zdr": 1.0, "rhohv": 0.9972, "phidp": 10.0, "velocity": 0.0, "width": 0.06}
    rows = ({"h": dbz + h, "v": dbz - 1 + v} | fixed for h, v in random.normal(0, 0.85, (samples, 2)).tolist())
    return [Evidence(day * DAY_S + 300 * sample, key, row, "tower") for sample, row in enumerate(rows)]
