"""One overpass as a scatter plot and a map."""

from typing import Any

import numpy as np


def draw_overpass(data: dict[str, Any], figure: Any) -> None:
    east_km, north_km, satellite_dbz, radar_dbz, used = np.array(data["samples"])
    used, offset_db = used > 0, data["offset_db"]
    scatter, chart = figure.subplots(1, 2)
    scatter.plot(satellite_dbz[~used], radar_dbz[~used], ".", color="#bbbbbb", label="left out")
    scatter.plot(satellite_dbz[used], radar_dbz[used], ".", color="#0072B2", label="used")
    scatter.axline((30, 30), slope=1, color="black", linewidth=0.8, label="no offset")
    scatter.axline((30, 30 + offset_db), slope=1, color="#D55E00", label=f"{offset_db:+.1f} dB")
    scatter.set(xlabel="satellite, in the radar's band (dBZ)", ylabel="radar (dBZ)")
    scatter.legend(frameon=False)
    chart.plot(east_km[~used], north_km[~used], ".", color="#dddddd", zorder=0)
    limits = {"vmin": offset_db - 4, "vmax": offset_db + 4}
    dots = chart.scatter(
        east_km[used], north_km[used], c=(radar_dbz - satellite_dbz)[used], cmap="viridis", s=20, **limits
    )
    chart.plot(0, 0, "k^")
    chart.set(xlabel="km east of the radar", ylabel="km north of the radar", aspect="equal")
    figure.colorbar(dots, ax=chart, label="radar less satellite (dB)")
