"""Real volumes as whole arrays, with a label at each gate of a model-labelled region."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qcstage.io.readers.formats import open_volume
from qcstage.science.echoes.cells import Geometry, SweepEcho
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.gates import Gates
from qcstage.science.geometry import beam_height_m
from qcstage.volume.analysis import analyse
from qcstage.volume.facts import settle_facts
from qcstage.volume.plan import Prior
from validation.labelled_regions import VOLUMES, Region
from validation.paths import DATA
from validation.profiles import profile_of

ROLES = ("dbz", "zdr", "rhohv", "phidp", "velocity", "sqi", "snr", "dbz_unfiltered")
UNLABELLED, MIXED = 0, len(EchoClass)
"""Beside the classes. Mixed echo is anything but precipitation."""
KINDS = {
    "precipitation": EchoClass.PRECIPITATION,
    "ground": EchoClass.CLUTTER,
    "sea": EchoClass.CLUTTER,
    "biological": EchoClass.BIOLOGICAL,
    "interference": EchoClass.INTERFERENCE,
    "noise": EchoClass.NOISE,
    "mixed_non_weather": MIXED,
}


def _rain(azimuth_deg, range_km):
    return Region("", True, azimuth_deg, range_km)


def _insects(azimuth_deg, range_km):
    return Region("", False, azimuth_deg, range_km, (0, 2500))


# Further regions, model-labelled from pictures of Z. They only serve the fit.
MORE = {
    "storms/kcrp*": [_rain((-60, 140), (5, 140))],
    "storms/kfws*": [_rain((140, 215), (100, 150)), _insects((-110, 110), (15, 70))],
    "storms/ksrx*": [_rain((180, 270), (110, 150)), _insects((0, 150), (5, 55))],
    "formats/khtx*": [_rain((-135, 45), (20, 260))],
    "rain/boxpol.mvol": [_rain((0, 60), (10, 100)), _rain((170, 215), (10, 95))],
    "chenies/sweep_0*": [_rain((170, 250), (20, 150)), Region("noise", False, (270, 320), (110, 250))],
    "satellite/brisbane.h5": [_rain((20, 160), (20, 150))],
    "pair/jabbeke.h5": [_rain((0, 110), (60, 230))],
    "pair/wideumont.h5": [_rain((-30, 100), (40, 200))],
    **{f"network/{name}/{name}250921160[0-2]*": [_rain((0, 360), (30, 230))] for name in ("CDV", "LMI", "PBE")},
    "formats/china/cinrad_sc*": [_rain((60, 100), (60, 250)), _insects((200, 340), (5, 35))],
    "formats/china/cinrad_cc*": [_rain((195, 240), (60, 130))],
}


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep. Its moments and its labels have a row for each ray."""

    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    range_km: np.ndarray
    ray_step_deg: float
    is_circle: bool
    is_rhi: bool
    period_deg: float
    moments: dict
    labels: np.ndarray

    @property
    def spacing_km(self):
        return float(self.range_km[1] - self.range_km[0])

    @property
    def height_km(self):
        return beam_height_m(1000 * self.range_km, self.elevation_deg[:, None]) / 1000

    def echo(self):
        gates = Gates.where(np.isfinite(self.moments["dbz"]))
        moments = {role: gates.take(values).astype("f4") for role, values in self.moments.items()}
        moments = {role: values for role, values in moments.items() if role == "dbz" or np.isfinite(values).any()}
        angles = self.azimuth_deg, self.elevation_deg, self.ray_step_deg, self.is_circle, self.is_rhi
        return SweepEcho(gates, moments, Geometry(self.range_km, self.spacing_km, *angles), self.period_deg)


def table(name):
    with (DATA / "echoes" / name).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def files_of(case):
    return [path.resolve() for pattern in case["files"].split() for path in sorted((DATA / "echoes").glob(pattern))]


def radar_of(volume):
    """Some radars have several volumes, and all of them are left out together."""
    site = volume.site
    return f"{site.latitude_deg:.1f} {site.longitude_deg:.1f}" if site.is_known else volume.label


def weights_without(radar):
    """The file of the fit that did not see it."""
    return Path(__file__).parents[2] / "build" / "echo_fit" / f"{radar}.json"


def _read(paths, text, label):
    """The radar, and its sweeps with the labels that a function gives for a sweep and its Z."""
    profile, scans = profile_of(text), []
    with open_volume(paths) as opened:
        analysis = analyse(settle_facts(opened.volume, profile), profile, Prior())
        for sweep in opened.volume.sweeps:
            moments = {role: analysis.fields.read(sweep, role) for role in ROLES}
            moments = {role: own for role, own in moments.items() if own is not None and np.isfinite(own).any()}
            if analysis.fields.names.get("dbz_unfiltered") == analysis.fields.names["dbz"]:
                moments.pop("dbz_unfiltered", None)
            if "phidp" in moments:
                moments["phidp"] = moments["phidp"] * np.float32(analysis.stretches.coding.degrees_per_unit)
            if "dbz" in moments and sweep.median_elevation_deg < 80:
                geometry = sweep.azimuth_deg, sweep.elevation_deg, sweep.range_m / 1000, sweep.ray_step_deg
                kind = sweep.is_full_circle, sweep.is_rhi, analysis.stretches.coding.period_deg
                scans.append(Scan(*geometry, *kind, moments, label(sweep, moments["dbz"])))
        return radar_of(opened.volume), scans


def _by_rows(rows):
    def label(sweep, dbz):
        labels, km = np.zeros(dbz.shape, np.int8), sweep.range_m / 1000
        height_m = beam_height_m(sweep.range_m, sweep.elevation_deg[:, None])
        for row in rows:
            at_deg, start, end, near, far = (float(row[key]) for key in (list(row)[1], *list(row)[3:7]))
            rays = (sweep.azimuth_deg - start) % 360 <= ((end - start) % 360 or 360)
            inside = np.outer(rays, (km >= near) & (km <= far))
            if abs(sweep.elevation_deg.mean() - at_deg) < 0.12:
                labels[inside] = KINDS[row["kind"]]
            elif row["kind"] == "precipitation" and sweep.elevation_deg.mean() > max(at_deg, 3.2):
                # What lies well above precipitation is precipitation too.
                labels[inside & (height_m > 2500)] = EchoClass.PRECIPITATION
        return labels

    return label


def _by_regions(regions):
    def label(sweep, dbz):
        labels = np.zeros(dbz.shape, np.int8)
        sweep = replace(sweep, altitude_m=np.nan_to_num(sweep.altitude_m))
        aloft = beam_height_m(sweep.range_m, sweep.elevation_deg[:, None]) > 3500
        for region in regions:
            sure = (dbz > 12) | aloft & (dbz > 0) if region.is_weather else True
            other = KINDS.get(region.title, EchoClass.BIOLOGICAL)
            labels[region.holds(sweep) & sure] = EchoClass.PRECIPITATION if region.is_weather else other
        return labels

    return label


def labelled_volumes():
    """The name, the radar and the sweeps of each."""
    rows = table("regions.tsv")
    for case in table("cases.tsv"):
        own = [row for row in rows if row["case"] == case["case"]]
        yield case["case"], *_read(files_of(case), case["profile"].replace("\\n", "\n"), _by_rows(own))
    for pattern, regions in ({pattern: own[1:] for pattern, own in VOLUMES.items()} | MORE).items():
        yield pattern, *_read(sorted(DATA.glob(pattern)), "", _by_regions(regions))


def cut(scan, rays, gates):
    """Some of a sweep's rays and gates, by two slices."""
    return replace(
        scan,
        azimuth_deg=scan.azimuth_deg[rays],
        elevation_deg=scan.elevation_deg[rays],
        range_km=scan.range_km[gates],
        ray_step_deg=scan.ray_step_deg * (rays.step or 1),
        moments={role: values[rays, gates] for role, values in scan.moments.items()},
        labels=scan.labels[rays, gates],
    )
