"""Each recipe of the manual is followed word for word, and the result is read from the corrected files."""

import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.simulate.days import birdbath_scan, sun_volumes
from validation.pairing import X_BAND, event
from validation.paths import ROOT
from validation.runs import read
from validation.times import DAY_1_S, DAY_S

PAGE = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
SECTIONS = {text.partition("\n")[0]: re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL) for text in PAGE.split("\n## ")}
RADAR = Radar(n_gates=200, gate_m=500, noise_dbm=-113, solar_flux_sfu=180, receiver_zdr_db=0.4, transmitter_zdr_db=0.1)


def follow(cli, title):
    draft, *correct = SECTIONS["# Recipes"]
    own = SECTIONS[title]
    for language, block in own if own[0][0] == "sh" else [draft, *own, *correct]:
        if language == "toml":
            for profile in Path().glob("*.toml"):
                tables = re.split(r"(?m)^(?=\[)", profile.read_text(encoding="utf-8"))
                kept = [each for each in tables if each.partition("]")[0] + "]" not in block.splitlines()]
                profile.write_text("".join(kept) + block, encoding="utf-8")
            continue
        for line in block.splitlines():
            words, _, target = line.partition(" > ")
            printed = cli(*shlex.split(words)[1:]).out
            if target:
                Path(target).write_text(printed, encoding="utf-8")
    assert Path("report.html").exists()


def fill(folder, volumes):
    """Returns where the last volume's output will be."""
    Path(folder).mkdir()
    paths = [volume.write(Path(folder, f"{number:03}.nc")) for number, volume in enumerate(volumes)]
    return Path("corrected", paths[-1].name)


def added_db(name, path):
    """At the first gates with an echo, where the rain has taken nothing yet."""
    change_db = read(name, path) - read(f"{name}_raw", path)
    return np.nanmedian(change_db[np.arange(len(change_db)), np.isfinite(change_db).argmax(axis=1)])


def rain_on_day_two():
    return simulate_volume(RADAR, Storm(start_s=DAY_1_S + DAY_S), DAY_1_S + DAY_S, (0.5,))


def test_a_vertical_scan(cli):
    radar, storm = replace(RADAR, n_gates=80, gate_m=100), Storm(start_s=DAY_1_S, drift_km_per_h=0, overhead_dbz=26)
    scans = [birdbath_scan(radar, storm, DAY_1_S + 3600 * hour, seed=hour) for hour in range(6)]
    output = fill("archive", [*scans, rain_on_day_two()])
    follow(cli, "A vertical scan")
    assert added_db("ZDR", output) == pytest.approx(-0.5, abs=0.05)


def test_the_sun_alone(cli):
    hits = sun_volumes(replace(RADAR, gate_m=1000), None, DAY_1_S, (2.0, 4.0, 7.0), interval_s=400)
    output = fill("archive", [*hits, rain_on_day_two()])
    follow(cli, "The sun alone")
    assert added_db("ZDR", output) == pytest.approx(-0.5, abs=0.1)


def test_x_band_beside_s_band(cli):
    ours, theirs = event().volumes(0)
    output = fill("archive", [ours])
    fill("s_band", [theirs])
    follow(cli, "X band beside S band")
    assert added_db("DBZH", output) == pytest.approx(-X_BAND.receiver_db, abs=0.6)


def test_no_polarimetry(cli):
    def volume(day, hour):
        radar = Radar(n_gates=80, gate_m=250, clutter_km=20, transmitter_db=-2.5 * (day >= 2))
        whole = simulate_volume(
            radar, Storm(cells=0, sheet_dbz=5, cover=2), DAY_1_S + day * DAY_S + 3600 * hour, (0.5,)
        )
        return replace(whole, moments=[{name: each[name] for name in ("DBZH", "TH")} for each in whole.moments])

    output = fill("archive", [*(volume(day, hour) for day in (0, 2, 3) for hour in range(4)), volume(4, 0)])
    follow(cli, "No polarimetry")
    assert added_db("DBZH", output) == pytest.approx(2.5, abs=0.3)


def test_mountains(cli, data):
    Path("archive").mkdir()
    shutil.copy(data / "rain/monte_lema_hail.nc", "archive/in.nc")
    shutil.copytree(data / "terrain", "dem", ignore=shutil.ignore_patterns("*.tif"))
    follow(cli, "Mountains")
    loss_db, quality = (read(name, "corrected/in.nc")[:, -1] for name in ("qc_blockage", "qc_quality"))
    # The Alps lie to the north of Monte Lema, and the plain of the Po to the south.
    assert (np.median(loss_db[np.r_[-40:30]]) > 3, loss_db[150:210].max() < 0.3) == (True, True)
    assert quality[loss_db > 15].max() < 0.3


def test_a_network(cli, data):
    for folder, name in {"north": "CDV", "south": "PBE", "west": "LMI"}.items():
        Path(folder).mkdir()
        for path in sorted(data.glob(f"network/{name}/*"))[-6:]:
            shutil.copy(path, folder)
    follow(cli, "A network")
    on_map = re.findall(r">LA MIRANDA</text>\s*<text[^>]*>([^<]+)", Path("report.html").read_text(encoding="utf-8"))
    assert float(*on_map) == pytest.approx(-4.1, abs=1)
