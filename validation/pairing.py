"""A simulated X-band radar and its reference in one storm, and what pairing finds for them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qcstage.io.text.dates import format_time
from qcstage.simulate import Radar, Storm
from qcstage.simulate.drops import Drops
from qcstage.simulate.pairs import Event, neighbour
from validation.profiles import STORE
from validation.runs import corrected
from validation.times import DAY_1_S

X_BAND = Radar(
    wavelength_cm=3.2,
    alpha_db_per_deg=0.29,
    beta_db_per_deg=0.04,
    gate_m=150,
    n_gates=400,
    receiver_db=-2.4,
    system_phase_deg=40,
)
PAIRED = """
[radar]
radome_diameter_m = 4.5
[environment]
freezing_level_m = 4000
[z_offset]
sources = ["pairing", "static"]
static_db = -1.0
[wet_radome]
sources = ["pairing", "model"]
scale = 0.35
[attenuation]
sources = ["pairing", "static"]
[pairing]
reference = "ref/%Y%m%d_%H%M*.nc"
"""


def event(apart_km=30, seed=0, **changes):
    storm = Storm(seed, cells=25, extent_km=50, start_s=DAY_1_S, drops=Drops(celsius=10))
    return replace(
        Event(X_BAND, neighbour(X_BAND, apart_km, 70 * seed), storm, duration_s=3600, alpha_swing_db_per_deg=0),
        **changes,
    )


def write_reference(simulated):
    Path("ref").mkdir(exist_ok=True)
    return simulated.write(
        Path("ref", format_time(simulated.volume.start_s).translate({45: None, 58: None, 84: "_"}) + ".nc")
    )


def run(happening, elapsed_s, text=STORE + PAIRED):
    ours, theirs = happening.volumes(elapsed_s)
    write_reference(theirs)
    return outcome(ours, text)


def outcome(ours, text):
    fields, record = corrected(ours.volume, text)
    error_db = np.nanmean((fields["dbz"] - ours.true("dbz"))[(ours.true("dbz") > 15) & (ours.measured("RHOHV") > 0.9)])
    return {each["name"]: each for each in record["steps"]}, error_db


def numbers(steps):
    return (
        steps["attenuation"]["values"]["alpha_db_per_deg"],
        steps["z_offset"]["values"]["offset_db"],
        steps["wet_radome"]["values"]["loss_db"],
    )
