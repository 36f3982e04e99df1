"""Real S-band storms, moved to C and X band with a known loss.

S band is hardly attenuated, so its Z and ZDR stand for the truth. Each gate takes the KDP, the losses and the
backscatter phase of the measured drop spectra that have its ZDR, from the half of the minutes that the method's tables
were not fitted to. Structure and noise stay real. The truth has no hail and no loss in the melting layer, so only
gates in front of any core above 54 dBZ are scored. Nothing here comes from `qcstage.science`.
"""

import csv
import gzip
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from qcstage.io.readers.formats import open_volume
from qcstage.volume.model import FieldInfo, Instrument, Volume
from validation.paths import DATA
from validation.scores import rms

STORMS = {"KLBB": "rain/KLBB*", "KLOT": "rain/klot_chunks/*"}
# The wavelength in cm, the range in km, and the weakest echo at 50 km in dBZ.
BANDS = {"C": (5.35, 150, -3.0), "X": (3.19, 150, 3.0)}
NAMES = {
    "DBZH": "reflectivity",
    "ZDR": "differential_reflectivity",
    "PHIDP": "differential_phase",
    "RHOHV": "cross_correlation_ratio",
}
ZDR_DB = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0, 2.4, 2.8, 3.3])
SYSTEM_DEG, HAIL_DBZ, N_SWEEPS = 40.0, 54.0, 3


@cache
def minutes(band, shapes, celsius):
    with gzip.open(DATA / "drops/rain_minutes.csv.gz", "rt") as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if (row["band"], row["shapes"], int(row["temp_c"])) == (band, shapes, celsius)
            and int(row["minute"]) // 30 % 2
        ]
    rows.sort(key=lambda row: (row["dataset"], int(row["minute"])))
    return {name: np.array([float(row[name]) for row in rows]) for name in list(rows[0])[5:]}


@cache
def by_s_band_zdr(band, shapes, celsius):
    """For each of ZDR_DB: KDP and the two losses for a Z of 0 dBZ, δ, and how Z and ZDR differ from S band's."""
    at_s, moved = minutes("S", shapes, celsius), minutes(band, shapes, celsius)
    columns = [moved[name] / 10 ** (at_s["zh_dbz"] / 10) for name in ("kdp_deg_km", "ah_db_km", "adp_db_km")]
    columns += [moved["delta_deg"], moved["zh_dbz"] - at_s["zh_dbz"], moved["zdr_db"] - at_s["zdr_db"]]
    apart_db = np.abs(at_s["zdr_db"] - ZDR_DB[:, None])
    near = apart_db <= np.maximum(0.08 * ZDR_DB, np.sort(apart_db)[:, 10])[:, None]
    return np.array([[np.mean(column[each]) for each in near] for column in columns])


def least_zdr_db(dbz):
    """A twentieth of the measured minutes of this Z have less."""
    rain, levels = minutes("S", "thurai", 10), np.arange(10, 51, 5)
    return np.interp(dbz, levels, [np.percentile(rain["zdr_db"][abs(rain["zh_dbz"] - at) < 3], 5) for at in levels])


def smoothed(values, used, n_gates):
    weight = ndimage.uniform_filter1d(used.astype(float), n_gates)
    return ndimage.uniform_filter1d(np.where(used, values, 0).astype(float), n_gates) / np.maximum(weight, 1e-6)


@cache
def real_sweeps(storm):
    """The site, and the lowest sweeps that have all moments, each with them."""
    with open_volume(sorted(DATA.glob(STORMS[storm]))) as opened:
        found = {}
        for sweep in opened.volume.sweeps:
            if sweep.read(NAMES["ZDR"], slice(1)) is not None:
                found.setdefault(round(2 * sweep.median_elevation_deg), sweep)
        sweeps = [found[each] for each in sorted(found)[:N_SWEEPS]]
        return opened.volume.site, [
            (each.with_reader(None), {key: each.read_or_missing(name) for key, name in NAMES.items()})
            for each in sweeps
        ]


@dataclass(frozen=True)
class Moved:
    volume: Volume
    level_m: float
    truth: dict
    """`pia`, `pida`, `kdp`, `phidp` and `scored`, with the rays of all sweeps one after another."""


def moved_sweep(sweep, real, band, shapes, level_m, *, own_moments, celsius_limits):
    wavelength_cm, range_km, weakest_dbz = BANDS[band]
    sweep = replace(sweep, range_m=sweep.range_m[sweep.range_m < 1000 * range_km], instrument=Instrument(wavelength_cm))
    dbz, zdr_db, phase_deg, rhohv = (real[name][:, : sweep.shape[1]] for name in NAMES)
    weather = (
        (dbz > 5) & (rhohv > 0.85) & (smoothed(rhohv, np.isfinite(rhohv), 7) > 0.93) & np.isfinite(zdr_db + phase_deg)
    )
    smooth_dbz = np.minimum(smoothed(dbz, weather, 3), HAIL_DBZ + 1)
    smooth_zdr_db = np.maximum(smoothed(zdr_db, weather, 7), least_zdr_db(smooth_dbz))
    height_m = sweep.altitude_m[:, None] + sweep.range_m * np.sin(np.radians(sweep.elevation_deg))[:, None]
    depth_m = level_m - height_m - sweep.range_m**2 / 1.7e7
    warmth, rain = (np.clip(0.0065 * depth_m, *celsius_limits) - 10) / 10, weather & (depth_m > 0)
    cold, warm = (
        [np.interp(smooth_zdr_db, ZDR_DB, each) for each in by_s_band_zdr(band, shapes, at)] for at in (10, 20)
    )
    kdp, ah, adp, delta_deg, more_dbz, more_zdr_db = (
        rain * (a + warmth * (b - a)) for a, b in zip(cold, warm, strict=True)
    )
    steps = [2 * sweep.spacing_km * each * 10 ** (smooth_dbz / 10) for each in (kdp, ah, adp)]
    rise_deg, pia_db, pida_db = (np.cumsum(each, axis=1) - each / 2 for each in steps)
    # The real phase less its smooth course is noise. Outside the weather, that course holds its last value.
    start_deg = np.median(phase_deg[weather & (dbz > 20) & (np.cumsum(weather, axis=1) < 30)])
    phase_deg = (phase_deg - start_deg + 180) % 360 - 180
    steady = weather & (ndimage.uniform_filter1d(weather.astype(float), 17) > 0.5)
    course_deg = np.where(steady, smoothed(phase_deg, weather, 17), 0)
    course_deg = np.take_along_axis(
        course_deg, np.maximum.accumulate(steady * np.arange(sweep.shape[1]), axis=1), axis=1
    )
    moments = {
        "DBZH": dbz + own_moments * more_dbz - pia_db,
        "ZDR": zdr_db + own_moments * more_zdr_db - pida_db,
        "PHIDP": (SYSTEM_DEG + rise_deg + delta_deg + phase_deg - course_deg) % 360,
        "RHOHV": rhohv,
    }
    seen = moments["DBZH"] > weakest_dbz + 20 * np.log10(sweep.range_m / 50_000)
    moments = {name: np.where(seen, each, np.nan).astype(np.float32) for name, each in moments.items()}
    scored = (
        seen & weather & (dbz > 15) & ~np.maximum.accumulate(weather & (smoothed(dbz, weather, 3) > HAIL_DBZ), axis=1)
    )
    truth = {"pia": pia_db, "pida": pida_db, "phidp": rise_deg, "kdp": steps[0] / 2 / sweep.spacing_km}
    is_near_and_low = (sweep.range_m < 60_000) & (depth_m > 1200) & (sweep.median_elevation_deg < 1.6)
    truth |= {"lost": ~seen & weather & (dbz > 25), "empty": ~seen & is_near_and_low}
    return replace(sweep, read=Reader(moments)), truth | {"scored": scored & (depth_m > 0)}


@dataclass(frozen=True)
class Reader:
    moments: dict

    def __call__(self, name, rays):
        return self.moments[name][rays].copy() if name in self.moments else None


def moved(storm, band, shapes, level_m, *, own_moments=True, celsius_limits=(0, 30)):
    """With ``own_moments``, Z and ZDR also change as the drops' own do from S band to the new one."""
    site, real = real_sweeps(storm)
    sweeps, truths = zip(
        *(
            moved_sweep(*each, band, shapes, level_m, own_moments=own_moments, celsius_limits=celsius_limits)
            for each in real
        ),
        strict=True,
    )
    volume = Volume(storm, site, {name: FieldInfo({}) for name in NAMES}, list(sweeps))
    return Moved(volume, level_m, {name: np.concatenate([each[name] for each in truths]) for name in truths[0]})


def rating(storm, fields):
    """For Z and for ZDR behind over 1 dB: the share of errors within two stated ones, and stated over real in rms.

    Then the share of lost rain with a quality below 0.3, and of clear sky with one above 0.7. That is the empty gates
    on a clear path within 60 km, in the low sweeps and below the melting layer.
    """
    truth, found = storm.truth, []
    behind = truth["scored"] & (truth["pia"] > 1)
    for loss, stated in (("pia", "dbz_stderr"), ("pida", "zdr_stderr")):
        off_db, stated_db = (fields[loss] - truth[loss])[behind], fields[stated][behind]
        found += [np.mean(np.abs(off_db) <= 2 * stated_db), rms(stated_db) / rms(off_db)]
    lost, clear = fields["quality"][truth["lost"]], fields["quality"][truth["empty"] & (truth["pia"] < 1)]
    return [*found, np.mean(lost < 0.3) if lost.size else np.nan, np.mean(clear > 0.7)]
