"""Blockage, against simulated obstacles and on real files: python -m benchmarks.blockage [PART...]

The parts are learned, year, real and terrain. `benchmarks.speed extras` measures the time.
"""

import sys
from dataclasses import replace

import numpy as np
import pyproj
from scipy import ndimage

from qcstage.io.readers.formats import open_volume
from qcstage.simulate import Radar
from validation.blockage import DEGREES, OBSTACLES, evidence_of, learned, only_z, true_loss_db, volumes_of, weakened
from validation.moved_storms import Reader
from validation.paths import DATA
from validation.runs import corrected
from validation.scores import rms

WAVELENGTHS_CM = {"S": 10.7, "C": 5.33, "X": 3.2}


def learning():
    print("30 volumes on three days; rms error in dB of blocked rays, clear rays and ZDR; starts in km (0, 20 and 2)")
    true_db, ripple_db = true_loss_db(OBSTACLES), 0.25 * np.cos(4 * np.radians(DEGREES))
    for band, wavelength_cm in WAVELENGTHS_CM.items():
        radar = Radar(wavelength_cm=wavelength_cm, n_gates=200, gate_m=500, obstacles=OBSTACLES, seams=(4, 0.25))
        for seed, apart_s in enumerate((300, 1800)):
            volumes = list(
                volumes_of(replace(radar, receiver_db=2, receiver_zdr_db=0.4), range(3), 10, seed=seed, apart_s=apart_s)
            )
            for name, given in (("phase", volumes), ("Z only", map(only_z, volumes))):
                found = learned(evidence_of(given)).learned_at(0.5)
                off_db = np.nan_to_num(found.loss_db) - true_db
                within = np.mean((np.abs(off_db) < 2 * found.stderr_db)[true_db > 0])
                print(
                    f"{band} {name:<7} every {apart_s:4} s {rms(off_db[true_db > 0]):6.2f}"
                    f"{rms(off_db[true_db == 0]):6.2f}"
                    f"{rms(found.zdr_bias_db - ripple_db):7.3f}   {found.start_km[[43, 153, 0]]}"
                    f"  within two errors {within:.0%}",
                    flush=True,
                )


def year():
    print("a year without obstacles, with rain on every third day: the days with any correction or alarm")
    for band, wavelength_cm in WAVELENGTHS_CM.items():
        radar = Radar(wavelength_cm=wavelength_cm, n_gates=100, gate_m=1000)
        volumes = list(volumes_of(radar, range(0, 365, 3), 1, seed=7 + len(band) + int(wavelength_cm)))
        for name, given in (("phase", volumes), ("Z only", map(only_z, volumes))):
            rows = evidence_of(given)
            maps = [learned(rows[:end]).learned.values() for end in range(1, len(rows) + 1)]
            wrong = [
                [
                    any(np.nan_to_num(getattr(each, name)).any() for each in day)
                    for name in ("loss_db", "zdr_bias_db", "new_on")
                ]
                for day in maps
            ]
            print(
                band,
                name,
                "Z, ZDR, alarm:",
                [np.flatnonzero(each).tolist() for each in np.transpose(wrong)],
                "of",
                len(maps),
                flush=True,
            )


def real():
    print("one volume under same_day: the learned loss in dB")
    text = '[apply]\nperiod = "same_day"\n[blockage]\n[environment]\nfreezing_level_m = '
    with open_volume(sorted(DATA.glob("rain/jma_okinawa_*"))) as opened:
        azimuth_deg = opened.volume.sweeps[0].azimuth_deg
        for start_deg in range(0, 360, 45):
            inside = (azimuth_deg - start_deg) % 360 < 15
            end_db = corrected(weakened(opened.volume, 5 * inside[:, None]), text + "5000")[0]["blockage"][:, -1]
            print(
                f"Okinawa less 5 dB from {start_deg}°: {np.median(end_db[inside]):.1f}; "
                f"others under 1 dB: {np.mean(end_db[~inside] < 1):.1%}"
            )
    with open_volume([DATA / "rain/boxpol.mvol"]) as opened:
        end_db, azimuth_deg = (
            corrected(opened.volume, text + "3500")[0]["blockage"][:, -1],
            opened.volume.sweeps[0].azimuth_deg,
        )
        print(
            "BoXPol:",
            {int(at): round(float(each), 1) for at, each in sorted(zip(azimuth_deg, end_db, strict=True)) if each},
        )


def wradlib_share(volume, sweep, paths, beam_deg):
    """Its own geometry and its disc, on the terrain as GDAL reads it."""
    import rasterio.merge
    import wradlib

    site = volume.site
    grid, transform = rasterio.merge.merge(
        [each if each.suffix == ".tif" else f"/vsizip/{each}/{each.name[:7]}.hgt" for each in paths]
    )
    xyz, _ = wradlib.georef.spherical_to_xyz(
        sweep.range_m,
        sweep.azimuth_deg,
        sweep.median_elevation_deg,
        (site.longitude_deg, site.latitude_deg, site.altitude_m),
        ke=4 / 3,
        squeeze=True,
    )
    east_deg, north_deg = pyproj.Proj(proj="aeqd", lat_0=site.latitude_deg, lon_0=site.longitude_deg)(
        xyz[..., 0], xyz[..., 1], inverse=True
    )
    column, row = ~transform * (east_deg, north_deg)
    ground_m = ndimage.map_coordinates(grid[0].astype(float), [row - 0.5, column - 0.5], order=1)
    with np.errstate(invalid="ignore"):
        share = wradlib.qual.beam_block_frac(
            ground_m, xyz[..., 2], wradlib.util.half_power_radius(sweep.range_m, beam_deg)
        )
    return wradlib.qual.cum_beam_block_frac(np.nan_to_num(share) * (sweep.range_m > 250))


def terrain():
    for title, pattern, tiles, angles_deg in (
        ("Bonn", "rain/boxpol.mvol", "*.tif", (0.5, 1.0, 1.5)),
        ("Monte Lema", "rain/monte_lema_volume/*", "*.zip", (-0.2, 0.4, 1.0, 1.6)),
    ):
        text = f'[radar]\nbeamwidth_deg = 1.0\n[blockage]\nsources = ["terrain"]\nterrain = "{DATA}/terrain/{tiles}"'
        with open_volume(sorted(DATA.glob(pattern))) as opened:
            volume, first = opened.volume, opened.volume.sweeps[0]
            for angle_deg in angles_deg:
                sweep = replace(
                    first,
                    elevation_deg=np.full(first.shape[0], angle_deg),
                    range_m=np.arange(45.0, 60_000, 90),
                    read=Reader({name: np.full((first.shape[0], 667), 10, np.float32) for name in volume.fields}),
                    undecoded=None,
                )
                fields, record = corrected(replace(volume, sweeps=[sweep]), text)
                assert "blockage" in fields, record["warnings"]
                ours = 1 - 10 ** (-fields["blockage"][:, -1] / 10)
                theirs = wradlib_share(volume, sweep, sorted(DATA.glob(f"terrain/{tiles}")), 1.0)[:, -1]
                print(
                    f"{title} {angle_deg}°, share at 60 km: ours {ours.mean():.3f}, wradlib {theirs.mean():.3f}, "
                    f"rms apart {rms(ours - theirs):.3f}"
                )
            if len(volume.sweeps) > 1:
                monte_lema_deficit(volume, text)


def monte_lema_deficit(volume, text):
    sweeps = sorted(volume.sweeps, key=lambda each: each.median_elevation_deg)[:4]
    fields = [corrected(replace(volume, sweeps=[each]), text)[0] for each in sweeps]
    print("median Z less the next sweep's, where that is clear and above 20 dBZ: gates, measured, less clear, terrain")
    for number, sweep in enumerate(sweeps[:3]):
        n_gates = min(each.shape[1] for each in sweeps[number : number + 2])
        low, high = (
            each.read_or_missing("reflectivity")[np.argsort(each.azimuth_deg), :n_gates]
            for each in sweeps[number : number + 2]
        )
        loss_db, above_db = (
            fields[at]["blockage"][np.argsort(sweeps[at].azimuth_deg), :n_gates] for at in (number, number + 1)
        )
        used, share = (high > 20) & np.isfinite(low) & (above_db < 0.5), 1 - 10 ** (-loss_db / 10)
        clear_db = np.median((low - high)[used & (share < 0.05)])
        for least, most in ((0.25, 0.5), (0.5, 0.8)):
            if (here := used & (share >= least) & (share < most)).any():
                found_db, terrain_db = np.median((low - high)[here]), np.median((loss_db - above_db)[here])
                print(
                    f"{sweep.median_elevation_deg:4.1f}° {least}-{most}: {here.sum():5} "
                    f"{found_db:6.1f} {found_db - clear_db:6.1f} {-terrain_db:6.1f}"
                )


if __name__ == "__main__":
    parts = {"learned": learning, "year": year, "real": real, "terrain": terrain}
    for part in sys.argv[1:] or parts:
        parts[part]()
