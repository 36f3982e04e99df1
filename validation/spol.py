"""The sun hits and the ice series of 50 real days of NCAR's S-Pol radar, and how well the blend predicts them."""

import numpy as np

from qcstage.common.days import date_of
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.io.text.series import read_series
from qcstage.sources.evidence import Evidence
from validation.paths import DATA
from validation.profiles import profile_of
from validation.times import DAY_S

PROFILE = f"""
[store]
path = "spol.sqlite"
[sun]
max_distance_deg = 0.9
[temperature]
file = '{DATA}/series/spol_temperature.csv'
[[external]]
name = "ice"
quantity = "zdr_offset_db"
file = '{DATA}/series/spol_ice_zdr.csv'
uncertainty_db = 0.05
[blend]
[zdr_offset]
sources = ["blend"]
"""


def sun_hits():
    """NCAR's own hits as evidence, with the noise taken out."""
    hits = np.genfromtxt(DATA / "sun/spol_hits.txt", names=True, dtype=None, encoding="ascii")
    with np.errstate(invalid="ignore"):
        h_dbm, v_dbm = (
            10 * np.log10(10 ** (hits[name] / 10) - 10 ** (noise / 10))
            for name, noise in (("measuredDbmHc", -76.577), ("measuredDbmVc", -76.298))
        )
    across_deg = ((hits["azRay"] - hits["azSun"] + 180) % 360 - 180) * np.cos(np.radians(hits["elRay"]))
    columns = {
        "across_deg": across_deg,
        "up_deg": hits["elRay"] - hits["elSun"],
        "elevation_deg": hits["elRay"],
        "power_db": h_dbm,
        "zdr_db": h_dbm - v_dbm,
    }
    fixed = {"zdr_spread_db": 1, "swept_deg": 1.0, "rise_deg": 0, "radar": {"wavelength_cm": 10.7}}
    return [
        Evidence(
            float(hits["unix_time"][row]),
            str(row),
            {name: float(each[row]) for name, each in columns.items()} | fixed,
            "sun",
        )
        for row in np.flatnonzero(np.isfinite(h_dbm - v_dbm))
    ]


def history_with(text):
    return history_of(profile_of(text), Ledger(None, sun_hits()))


def predictions(days_late=0):
    """Each day of the ice series is withheld once, with every other day. Returns the errors and the stated errors."""
    whole, rows = history_with(PROFILE), []
    ice = list(whole.usable_series("external:ice", "zdr_offset_db", 0, 99_999))[::-1]
    # The value to predict is the plain median of the day.
    series = read_series(DATA / "series/spol_ice_zdr.csv", whole.profile.external[0].column)
    for withheld in (ice[1::2], ice[2::2]):
        lines = (
            f"[[rejections]]\nsource = 'external'\nstart = {date_of(each.day)}\nend = {date_of(each.day)}\n"
            for each in withheld
        )
        history = history_with(PROFILE + "".join(lines))
        for each in withheld:
            blend = history.estimate("blend", "zdr_offset_db", each.day - days_late)
            rows.append(
                (blend.value - np.median(series.between(each.day * DAY_S, (each.day + 1) * DAY_S)), blend.stderr)
            )
    return np.array(rows).T
