"""A simulated month of sun hits and birdbath scans, with rain on every second day."""

from dataclasses import replace
from functools import cache

from qcstage.simulate import Link, Radar, Storm
from qcstage.simulate.days import birdbath_scan, sun_volumes
from validation.evidence import evidence_in
from validation.profiles import profile_of
from validation.times import DAY_1_S, DAY_S

# FMI's beams at Anjalankoski.
RADAR = Radar(
    n_gates=250,
    gate_m=800,
    beam_deg=(0.974, 0.909, 0.923, 0.967),
    pointing_deg=(0.12, -0.07),
    squint_deg=(0.02, -0.01),
    solar_flux_sfu=170,
    noise_dbm=-113,
    receiver_db=-1,
    receiver_zdr_db=0.3,
    transmitter_zdr_db=0.1,
    alpha_db_per_deg=0.08,
    beta_db_per_deg=0.036,
    links=(Link(70.3, -97),),
)
SITE = "[environment]\nfreezing_level_m = 4000\n[birdbath]\n[sun]\n"
RATIOS = "[attenuation]\nbeta_db_per_deg = 0.036\n"


def storm_on(day):
    return Storm(day, cells=25, extent_km=80, start_s=DAY_1_S + (day + 0.5) * DAY_S, drift_km_per_h=3, overhead_dbz=28)


@cache
def rain_on_half_the_days(n_days):
    evidence = []
    for day in range(n_days):
        start_s, storm = DAY_1_S + day * DAY_S, storm_on(day) if day % 2 else None
        scans = [
            birdbath_scan(replace(RADAR, gate_m=100, n_gates=80), storm, start_s + 3000 * each) for each in range(10)
        ]
        evidence += evidence_in([*sun_volumes(RADAR, storm, start_s), *scans], profile_of(SITE))
    return evidence
