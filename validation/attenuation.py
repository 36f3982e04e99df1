"""Simulated storms with a known loss, and the errors that our methods and Py-ART's leave in them."""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyart

from qcstage.simulate import Radar, Storm
from qcstage.simulate.volumes import simulate_volume
from validation.runs import corrected
from validation.scores import rms
from validation.times import NIGHT_S

BANDS = {"S": (10.7, 250, 400), "C": (5.35, 250, 400), "X": (3.19, 150, 500)}
LEVEL = "[environment]\nfreezing_level_m = 4000\n[output]\nkdp = true\n[attenuation]\n"


def a_storm(band, seed, drops, drop_size=0.0, hail_cells=0, ray_deg=1.0):
    """One sweep through a real beam. The cells are made stronger or weaker until the phase reaches 100 to 300°."""
    wavelength_cm, gate_m, n_gates = BANDS[band]
    radar = Radar(
        wavelength_cm=wavelength_cm, gate_m=gate_m, n_gates=n_gates, system_phase_deg=37 * seed % 360, ray_deg=ray_deg
    )
    storm = Storm(
        seed, 30, 53, start_s=NIGHT_S, drops=drops, drop_size=drop_size, hail_cells=hail_cells, overhead_dbz=10
    )
    wanted_deg = np.random.default_rng(seed).uniform(120, 280) if band != "S" else 120
    for _ in range(3):
        most_deg = simulate_volume(replace(radar, ray_deg=3), storm, NIGHT_S, (1.0,)).true("delta_phidp_deg").max()
        storm = replace(storm, peak_dbz=storm.peak_dbz + 10 * np.log10(wanted_deg / most_deg))
    return simulate_volume(replace(radar, beam_points=(3, 3)), storm, NIGHT_S, (1.0,), seed=seed)


def errors_of(storm, pia_db, pida_db, kdp=np.nan):
    """Over all gates with an echo. KDP is scored where there is rain."""
    echo = np.isfinite(storm.measured("DBZH"))
    rain = echo & (storm.true("dbz") > 20) & (storm.measured("SNRH") > 10) & (storm.measured("RHOHV") > 0.9)
    kdp_error = np.nan if np.isscalar(kdp) else rms((np.nan_to_num(kdp) - storm.true("kdp_deg_km"))[rain])
    return rms((pia_db - storm.true("pia_db"))[echo]), rms((pida_db - storm.true("pida_db"))[echo]), kdp_error


def ours(storm, text="", change=lambda storm: storm):
    fields, _ = corrected(change(storm).volume, LEVEL + text)
    return errors_of(storm, fields["pia"], fields["pida"], fields["kdp"])


def shifted(simulated, name, by_db):
    return replace(simulated, moments=[each | {name: each[name] + by_db} for each in simulated.moments])


def without_zdr(storm):
    return replace(
        storm, moments=[{name: each for name, each in sweep.items() if name != "ZDR"} for sweep in storm.moments]
    )


def theirs(storm, method):
    """Py-ART with its own coefficients for the band. Its attenuation methods get the true phase."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        radar = pyart.io.read(str(storm.write(Path(folder, "storm.nc"))))
        if method == "kdp_vulpiani":
            phase = (radar.fields["PHIDP"]["data"] - storm.radar.system_phase_deg + 30) % 360 - 30
            radar.fields["PHIDP"]["data"] = np.ma.masked_where(radar.fields["RHOHV"]["data"] < 0.9, phase)
            band = next(name for name, each in BANDS.items() if each[0] == storm.radar.wavelength_cm)
            found = [
                pyart.retrieve.kdp_vulpiani(radar, psidp_field="PHIDP", band=band, windsize=size)[0]
                for size in (6, 10, 20)
            ]
            return np.nan, np.nan, min(errors_of(storm, 0, 0, each["data"].filled(0))[2] for each in found)
        radar.fields["PHIDP"]["data"] = np.ma.asarray(storm.true("delta_phidp_deg"))
        names = {"refl_field": "DBZH", "zdr_field": "ZDR", "phidp_field": "PHIDP"}
        found = getattr(pyart.correct, f"calculate_attenuation_{method}")(
            radar, fzl=4000, temp_ref="fixed_fzl", **names
        )
        return errors_of(storm, *(np.ma.filled(found[place]["data"], 0) for place in (1, 4)))


ROWS = {
    "no correction": lambda storm: errors_of(storm, 0, 0),
    "adaptive": ours,
    "adaptive, Z 3 dB high": partial(ours, change=lambda storm: shifted(storm, "DBZH", 3)),
    "adaptive, Z 3 dB low": partial(ours, change=lambda storm: shifted(storm, "DBZH", -3)),
    "adaptive, ZDR 0.5 dB high": partial(ours, change=lambda storm: shifted(storm, "ZDR", 0.5)),
    "adaptive, without ZDR": partial(ours, change=without_zdr),
    **{name: partial(ours, text=f'method = "{name}"') for name in ("linear", "zphi", "self_consistent")},
    **{f"Py-ART {name}": partial(theirs, method=name) for name in ("zphi", "philinear", "kdp_vulpiani")},
}
