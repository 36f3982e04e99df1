"""Draws the README's picture: python -m benchmarks.readme_picture"""

import numpy as np
from matplotlib.figure import Figure

from qcstage.io.readers.formats import open_volume
from validation.paths import DATA, ROOT
from validation.runs import corrected

if __name__ == "__main__":
    with open_volume([DATA / "rain/monte_lema_hail.nc"]) as opened:
        fields, record = corrected(opened.volume, "[environment]\nfreezing_level_m = 4100\n[attenuation]")
        (sweep,) = opened.volume.sweeps
        measured = {role: sweep.read_or_missing(record["fields"][role]) for role in ("dbz", "zdr")}
    figure = Figure(figsize=(10, 6.4), dpi=100, layout="constrained")
    azimuth, range_km = np.radians(np.arange(361))[:, None], np.append(0, sweep.range_m + 250) / 1000
    order = np.argsort(sweep.azimuth_deg)
    shown = (("dbz", "Z", "dBZ", 10, 65, "viridis"), ("zdr", "ZDR", "dB", -6, 6, "RdBu_r"))
    for row, (role, title, unit, low, high, colours) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True), shown, strict=True
    ):
        for axes, values, how in zip(row, (measured[role], fields[role]), ("measured", "corrected"), strict=True):
            values = np.where(measured["dbz"] > 5, values, np.nan)[order]
            mesh = axes.pcolormesh(
                range_km * np.sin(azimuth), range_km * np.cos(azimuth), values, vmin=low, vmax=high, cmap=colours
            )
            axes.set(title=f"{title} as {how}", xlim=(-80, 0), ylim=(-35, 20), aspect="equal", facecolor="#dddddd")
        figure.colorbar(mesh, ax=row, label=unit)
    figure.supxlabel("km east of the radar")
    figure.supylabel("km north of the radar")
    figure.savefig(ROOT / "docs/before_after.jpg")
    print(record["volume_time"])
