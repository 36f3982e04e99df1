"""Derives the relations of the adaptive method from measured drop spectra: python -m benchmarks.fit_rain_relations

It uses the "fit" half of the minutes, with both drop shapes and both temperatures. The scores use the other half.
"""

from functools import partial
from pathlib import Path

import numpy as np

from qcstage.simulate.drops import Drops
from validation.paths import DATA

TARGET = Path(__file__).parents[1] / "qcstage/science/attenuation/rain_relations.json"
MINUTES = DATA / "drops/rain_minutes.csv.gz"
WAVELENGTHS_CM = {"S": 10.7, "C": 5.35, "X": 3.19}
ZDR_DB = np.array([0.1, 0.25, 0.4, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0])
DBZ = np.arange(5.0, 61, 5)


def local_line(x, y, weight, at, width):
    """The value at each of some points of a line that is fitted around it. The width grows where data are sparse."""
    found = []
    for here, least in zip(at, np.broadcast_to(width, at.shape), strict=True):
        reach = max(least, np.sort(np.abs(x - here))[120] / 2)
        found.append(np.polyfit(x - here, y, 1, w=np.sqrt(weight * np.exp(-0.5 * ((x - here) / reach) ** 2)))[1])
    return np.array(found)


def relations(wavelength_cm):
    parts = [
        Drops(shapes, celsius, MINUTES, "fit").spectra(wavelength_cm)
        for shapes in ("thurai", "brandes")
        for celsius in (10, 20)
    ]
    rain = {name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0]) if name[0] != "_"}
    rain["celsius"] = np.repeat([10, 20, 10, 20], parts[0].zh_dbz.size)
    rain = {name: values[rain["kdp_deg_km"] > 1e-4] for name, values in rain.items()}
    dbz, zdr_db, kdp = rain["zh_dbz"], rain["zdr_db"], rain["kdp_deg_km"]
    # Weighted by the phase, since that is what the ratios multiply.
    by_zdr = partial(local_line, zdr_db, weight=kdp, at=ZDR_DB, width=0.06 + 0.12 * ZDR_DB)
    by_z = partial(local_line, dbz, weight=np.ones_like(dbz), at=DBZ, width=3.0)
    typical_db = np.maximum.accumulate(by_z(zdr_db))
    # Few minutes exceed 50 dBZ, so ZDR goes on from there with the slope that it had.
    typical_db[-2:] = typical_db[-3] + (typical_db[-3] - typical_db[-4]) * np.array([1, 2])
    # Above 3.5 dB, S and X band have too few minutes for a line.
    held = np.minimum(np.arange(ZDR_DB.size), ZDR_DB.size - (1 if 4 < wavelength_cm < 8 else 3))

    def growth_per_c(loss):
        """The logarithm of a ratio's change from 10 to 20 °C, for each degree."""
        cold, warm = (by_zdr(rain[loss] / kdp, weight=kdp * (rain["celsius"] == each)) for each in (10, 20))
        return np.log(warm / cold)[held] / 10

    table = {
        "zdr_db": ZDR_DB,
        "alpha_db_per_deg": by_zdr(rain["ah_db_km"] / kdp)[held],
        "beta_db_per_deg": np.maximum.accumulate(by_zdr(rain["adp_db_km"] / kdp))[held],
        "alpha_growth_per_c": growth_per_c("ah_db_km"),
        "beta_growth_per_c": growth_per_c("adp_db_km"),
        "backscatter_deg": by_zdr(rain["delta_deg"])[held],
        "kdp_per_z_db": by_zdr(10 * np.log10(kdp) - dbz)[held],
        "dbz": DBZ,
        "typical_zdr_db": typical_db,
        "zdr_spread_db": np.maximum.accumulate(1.25 * by_z(np.abs(zdr_db - np.interp(dbz, DBZ, typical_db)))),
    }
    return {name: [float(f"{each:.4g}") for each in values] for name, values in table.items()}


if __name__ == "__main__":
    bands = [
        f' "{band}": {{\n' + ",\n".join(f'  "{name}": {values}' for name, values in relations(cm).items()) + "\n }"
        for band, cm in WAVELENGTHS_CM.items()
    ]
    TARGET.write_text("{\n" + ",\n".join(bands) + "\n}\n")
