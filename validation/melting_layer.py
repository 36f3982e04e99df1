"""Simulated volumes with and without a melting layer, and the error of the height that is found."""

from dataclasses import replace

import numpy as np

from qcstage.simulate import Radar, Storm
from qcstage.simulate.volumes import simulate_volume
from validation.runs import analysed
from validation.times import NIGHT_S

SCANS_DEG = ((0.5, 3.0, 5.0), (1.5, 4.0, 6.5, 10.0), (9.0,), (90.0,), (3.5, 7.0, 12.0, 20.0))


def a_volume(seed, kind):
    """Any band, beam, gate length, scan strategy and calibration. Returns what is found, and the storm."""
    random = np.random.default_rng(seed)
    elevations_deg = SCANS_DEG[seed % len(SCANS_DEG)]
    gate_m = 75 if elevations_deg == (90,) else random.choice([150, 250, 500])
    radar = Radar(
        wavelength_cm=random.choice([3.2, 5.33, 10.7]),
        gate_m=gate_m,
        n_gates=140 if gate_m == 75 else int(75_000 / gate_m),
        ray_deg=3.0,
        beam_deg=(random.uniform(0.9, 1.3),) * 4,
        beam_points=(1, 7),
        noise_dbm=random.uniform(-112, -98),
        clutter_km=random.uniform(2, 30),
        transmitter_db=random.uniform(-4, 4),
        receiver_zdr_db=random.uniform(-2, 2),
    )
    storm = Storm(seed, sheet_dbz=random.uniform(15, 32), cover=random.uniform(0.5, 1), start_s=NIGHT_S)
    storm = replace(storm, freezing_level_m=random.uniform(1000, 4500), melting_depth_m=random.uniform(350, 700))
    storm = {
        "layer": storm,
        "convection": replace(
            storm, bright_band=0, cells=40, peak_dbz=56, hail_cells=10, cover=random.uniform(-0.5, 1)
        ),
        "snow": replace(storm, freezing_level_m=random.uniform(-1500, 0), cells=0),
        "clear air": None,
    }[kind]
    simulated = simulate_volume(radar, storm, NIGHT_S, elevations_deg, seed=seed)
    # Half of the radars give no SNR and leave the noise in ρhv.
    if seed % 2:
        for moments in simulated.moments:
            moments["RHOHV"] /= 1 + 10 ** (-moments.pop("SNRH") / 10)
    return analysed(simulated.volume, f"[melting_layer]\n[radar]\nbeamwidth_deg = {radar.beam_deg[0]}").melting, storm


def errors_m(seeds):
    """Of the top. NaN where no layer was found."""
    found = (a_volume(seed, "layer") for seed in seeds)
    return np.array([each.layer.top_m - storm.freezing_level_m if each.layer else np.nan for each, storm in found])
