"""Two simulated weeks of a radar beside a hill, whose ZDR drifts with temperature and whose receiver fails."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from qcstage.common.days import DAY_S, date_of, day_number
from qcstage.estimation import estimates
from qcstage.io.text.dates import format_time
from qcstage.io.writers.atomic import make_folder, write_text
from qcstage.pipeline import stages
from qcstage.pipeline.files import apply_file
from qcstage.pipeline.routes import StoreRoute
from qcstage.profile import Profile, load_profile
from qcstage.regress.compare import contents_of
from qcstage.report.diagnosis import health_of
from qcstage.report.page import render_report
from qcstage.report.sweep_picture import draw_correction
from qcstage.simulate import Obstacle, Radar, SimulatedVolume, Storm, simulate_volume
from qcstage.simulate.days import birdbath_scan, sun_volumes
from qcstage.volume.model import ALL_RAYS

# Design: the demo's scene, which shows a drift, a fault and a hill within two weeks.
_DAYS = range(day_number(date(2024, 5, 1)), day_number(date(2024, 5, 15)))
_FAULT_DAY = _DAYS[10]
_HILL = Obstacle((200, 215), loss_db=5, range_km=3)
_RADAR = Radar(noise_dbm=-113, solar_flux_sfu=180, transmitter_zdr_db=0.1, system_phase_deg=137, obstacles=(_HILL,))
_PROFILE = """\
[site]
name = "qcstage demo"

[radar]
wavelength_cm = 5.33
beamwidth_deg = 1.0
radar_constant_db = 70.0
bandwidth_mhz = 2.0
antenna_gain_db = 45.0

[environment]
freezing_level_m = 4000

[store]
path = "demo.sqlite"

[zdr_offset]
sources = ["blend", "static"]
static_db = 0.0

[z_offset]
sources = ["sun", "static"]
static_db = 0.0

[blockage]

[attenuation]

[birdbath]

[sun.flux]
f107_sfu = 140

[temperature]
file = "demo_temperature.csv"
"""


def _celsius(day: int) -> float:
    return 16 + 5 * math.sin((day - _DAYS[0]) / 2.5)


def _radar_on(day: int) -> Radar:
    failed = day >= _FAULT_DAY
    return replace(
        _RADAR, receiver_zdr_db=0.2 - 0.015 * (_celsius(day) - 16) + 0.4 * failed, receiver_db=-0.5 - 2 * failed
    )


def _live_through(profile: Profile, day: int) -> SimulatedVolume:
    """Records the day's sun hits and vertical scans, and returns its noon volume."""
    radar, start_s = _radar_on(day), day * DAY_S
    rainy = (_DAYS[-1] - day) % 3 == 0
    storm = (
        Storm(day, cells=30, peak_dbz=54, start_s=start_s + DAY_S / 2, drift_km_per_h=3, overhead_dbz=26)
        if rainy
        else None
    )
    scans = list(sun_volumes(replace(radar, n_gates=200, gate_m=1000), storm, start_s, (2.0, 4.0, 7.0), interval_s=400))
    scans += [
        birdbath_scan(replace(radar, n_gates=80, gate_m=100), storm, start_s + 3 * 3600 * number) for number in range(8)
    ]
    estimates.record(
        profile, [record for scan in scans for record in stages.observe_only(scan.volume, profile).records]
    )
    return simulate_volume(radar, storm, start_s + DAY_S / 2, (0.5, 2.0) if day == _DAYS[-1] else (0.5,))


def run_demo(folder: Path) -> Iterator[str]:
    """Every file that it writes has a name that starts with ``demo``."""
    make_folder(folder)
    write_text(folder / "demo.toml", _PROFILE)
    rows = (f"{format_time(day * DAY_S + hour * 3600)},{_celsius(day):.2f}\n" for day in _DAYS for hour in range(24))
    write_text(folder / "demo_temperature.csv", "time,temperature_c\n" + "".join(rows))
    (folder / "demo.sqlite").unlink(missing_ok=True)
    profile = load_profile(folder / "demo.toml")
    yield "A simulated C-band radar. Each day gets the offsets that were measured up to the day before."
    yield ""
    yield "            ZDR offset (dB)           Z offset (dB)"
    yield "date         true  applied  source    true  applied  source  check"
    for day in _DAYS:
        noon = _live_through(profile, day)
        steps = stages.run_stages(noon.volume, StoreRoute(profile)).provenance["steps"]
        with estimates.open_history(profile) as history:
            health = health_of(history, day)
        truths_db = noon.radar.zdr_offset_db, noon.radar.z_offset_db
        cells = (
            f"{true_db:+5.2f}  {step['values']['offset_db']:+7.2f}  {step['source']:<6}"
            for true_db, step in zip(truths_db, steps, strict=False)
        )
        yield f"{date_of(day)}  {'   '.join(cells)}  {health.status.word}" + "  <- the receiver fails" * (
            day == _FAULT_DAY
        )
    yield from ("", *health.causes, "")
    yield from _last_volume(folder, profile, noon)
    with estimates.open_history(profile) as history:
        write_text(folder / "demo_report.html", render_report(history, health_of(history), None, None))
    yield from ("", f"In {folder}: demo.toml, demo_in.nc, demo_out.nc, demo_out.png and demo_report.html")


def _hill(output: Path, truth: SimulatedVolume) -> Iterator[str]:
    with contents_of(output) as volume:
        loss_db = volume.sweeps[0].read_or_missing("qc_blockage")[:, -1]
    yield f"A hill takes {_HILL.loss_db:g} dB from {_HILL.azimuth_deg[0]}° to {_HILL.azimuth_deg[1]}°."
    if (blocked_deg := truth.rays[0].azimuth_deg[loss_db > 0]).size:
        edges = f"{blocked_deg[0] - 0.5:.0f}° to {blocked_deg[-1] + 0.5:.0f}°"
        yield from (
            f"From the rain alone, qcstage has learned {np.median(loss_db[loss_db > 0]):.1f} dB from {edges}.",
            "",
        )


def _last_volume(folder: Path, profile: Profile, truth: SimulatedVolume) -> Iterator[str]:
    output = folder / "demo_out.nc"
    provenance = apply_file([truth.write(folder / "demo_in.nc")], output, StoreRoute(profile))
    draw_correction(output, provenance, folder / "demo_out.png", None)
    rain = (truth.true("dbz") > 15) & (truth.measured("RHOHV") > 0.95)
    yield from _hill(output, truth)
    yield "The last storm's rms error in rain, the noise of single gates included:"
    with contents_of(output) as volume:
        for title, name, true_name in (("Z", "DBZH", "dbz"), ("ZDR", "ZDR", "zdr_db")):
            corrected = np.concatenate(
                [values for sweep in volume.sweeps if (values := sweep.read(name, ALL_RAYS)) is not None]
            )
            before_db, after_db = (
                np.sqrt(np.mean((values - truth.true(true_name))[rain] ** 2))
                for values in (truth.measured(name), corrected)
            )
            yield f"  {title:<3}  {before_db:.2f} dB before, {after_db:.2f} dB after"
