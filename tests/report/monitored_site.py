"""A simulated site with the sun, birdbath scans, a tower and a thermometer."""

from pathlib import Path

import numpy as np

from validation.evidence import birdbath_evidence, sun_evidence, tower_evidence
from validation.paths import ROOT
from validation.times import DAY_1

CIMETTA = (
    "[[towers]]" + (ROOT / "configs/monte_lema.toml").read_text().partition("[[towers]]")[2].partition("width_m")[0]
)
SUN = "[radar]\nradar_constant_db = 70\nbandwidth_mhz = 2\nantenna_gain_db = 45\nbeamwidth_deg = 1\n"
SUN += "[sun.flux]\nf107_sfu = 100\n"
ALL = SUN + "[birdbath]\n" + CIMETTA
TOWER_KEY = "349.5 18.14 -0.2"
HEALTHY_SUN_DB = -31.4


def site_evidence(days, seed, fault_day=None, **fault):
    """ZDR follows the seasons and the weather, and it rains on a third of the days."""
    random, evidence = np.random.default_rng(seed), []
    for day in range(days):
        now = fault if fault_day is not None and day >= fault_day else {}
        zdr_db, z_db = 0.2 + 0.15 * np.sin(day / 58) + random.normal(0, 0.025), random.normal(0, 0.2)
        zdr_db, z_db = zdr_db + now.get("receiver_zdr_db", 0), z_db + now.get("receiver_db", 0)
        evidence += sun_evidence(DAY_1 + day, random, zdr_db, HEALTHY_SUN_DB + z_db, (now.get("pointing_deg", 0), 0))
        evidence += tower_evidence(DAY_1 + day, random, TOWER_KEY, 81.5 + z_db + now.get("transmitter_db", 0))
        if random.random() < 1 / 3 or day in (0, fault_day):
            evidence += birdbath_evidence(DAY_1 + day, zdr_db + 0.1 + now.get("transmitter_zdr_db", 0), random)
    return evidence


def write_temperatures(celsius_by_day):
    rows = (
        f"{np.datetime64(DAY_1 + day, 'D')}T{hour:02}:00,{celsius}\n"
        for day, celsius in enumerate(celsius_by_day)
        for hour in range(24)
    )
    Path("t.csv").write_text("".join(rows))
    return '[temperature]\nfile = "t.csv"\n'
