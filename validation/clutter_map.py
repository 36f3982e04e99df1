"""Clutter that stands still and is too smooth to be told from rain, in dry weather and under rain of a known Z."""

import csv

import numpy as np
import pyproj
from scipy import ndimage

from qcstage.io.readers.formats import open_volume
from qcstage.science.geometry import nearest_ray
from validation.moments import volume_at
from validation.profiles import STORE
from validation.runs import corrected
from validation.times import DAY_1_S

_KM = 0.25 + 0.5 * np.arange(200)


def clutter_dbz(seed=0):
    """Its mean Z, in three patches of about 7 km by 8°."""
    random, dbz = np.random.default_rng(seed), np.full((90, _KM.size), -np.inf)
    for ray, gate in zip(random.choice(88, 3, replace=False), random.integers(30, 180, 3), strict=True):
        dbz[ray : ray + 2, gate : gate + 14] = random.uniform(30, 45) + random.normal(0, 1, (2, 14))
    return dbz


def volume(hours, clutter, rain_dbz=-np.inf):
    """Z alone, and the Z that the rain in it has."""
    random = np.random.default_rng(round(60 * hours))
    cells_db = ndimage.gaussian_filter(random.normal(0, 1, clutter.shape), (2, 12), mode="wrap")
    rain_dbz = rain_dbz + 4 * cells_db / cells_db.std() + random.normal(0, 1.5, clutter.shape)
    power = 10 ** (rain_dbz / 10) + 10 ** ((clutter + random.normal(0, 2, clutter.shape)) / 10)
    dbz = 10 * np.log10(np.where(power > 0.1, power, np.nan))
    return volume_at(DAY_1_S + 3600 * hours, {"DBZH": dbz.astype("f4")}), rain_dbz


def rain_lost_to_the_map(data, every=1):
    """Of Prötzel's two days, in 3 by 3 gates over each gauge, and how many volumes had a map. It makes a store here."""
    with (data / "gauges/berlin.csv").open() as file:
        gauges = np.array(sorted({(float(row["longitude"]), float(row["latitude"])) for row in csv.DictReader(file)})).T
    text, totals, n_mapped = '[censor]\n[apply]\nperiod = "same_day"\n', np.zeros(2), 0
    for path in sorted(data.glob("gauges/protzel/*"))[::every]:
        with open_volume([path]) as opened:
            site, (sweep,) = opened.volume.site, opened.volume.sweeps
            (mapped, record), (plain, _) = corrected(opened.volume, STORE + text), corrected(opened.volume, text)
        origin = np.broadcast_to([[site.longitude_deg], [site.latitude_deg]], gauges.shape)
        azimuth_deg, _, range_m = pyproj.Geod(ellps="WGS84").inv(*origin, *gauges)
        rays = (
            nearest_ray(sweep.azimuth_deg, azimuth_deg)[0][:, None, None] + np.arange(-1, 2)[:, None]
        ) % sweep.shape[0]
        gates = sweep.nearest_gate(range_m)[:, None, None] + np.arange(-1, 2)
        totals += [np.nansum(10 ** (own["dbz"][rays, gates] / 16)) for own in (mapped, plain)]
        n_mapped += "map" in record["steps"][0]
    return 1 - totals[0] / totals[1], n_mapped
