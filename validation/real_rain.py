"""The attenuation correction on real storms, judged without qcstage's own checks."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from qcstage.io.readers.formats import open_volume
from qcstage.volume.echo import Flag
from validation.paths import DATA
from validation.runs import analysed, corrected

STORMS = {
    "Okinawa": ("rain/jma_okinawa_*", 5000),
    "ARMOR": ("pair/armor.nc", 3900),
    "Monte Lema": ("rain/monte_lema_hail.nc", 4100),
    "Monte Lema, by corrected Z": ("rain/monte_lema_hail.nc", 4100),
}
# ARMOR's azimuths read too high, and the storm moves east and north.
AZIMUTH_OFFSET_DEG, MOTION_M_PER_S = 1.1, (20, 16)


def height_m(sweep):
    return (
        sweep.altitude_m[:, None]
        + sweep.range_m * np.sin(np.radians(sweep.elevation_deg))[:, None]
        + sweep.range_m**2 / 1.7e7
    )


def behind_less_front_db(name, text=""):
    """The median ZDR of moderate rain behind the cores less that in front of them, as measured and as corrected."""
    pattern, level_m = STORMS[name]
    with open_volume(sorted(DATA.glob(pattern))) as opened:
        volume = opened.volume
        fields, record = corrected(volume, f"[environment]\nfreezing_level_m = {level_m}\n[attenuation]\n{text}")
        dbz, zdr_db, rhohv, phase_deg = (
            np.concatenate([sweep.read_or_missing(record["fields"][role]) for sweep in volume.sweeps])
            for role in ("dbz", "zdr", "rhohv", "phidp")
        )
    heights_m = np.concatenate([height_m(sweep) for sweep in volume.sweeps])
    if name.startswith("Monte Lema"):
        # Behind hail, ρhv is too low for the usual test.
        dbz = fields["dbz"] if name.endswith("corrected Z") else dbz
        rain = (dbz > 15) & (dbz < 35) & (heights_m < 3500)
        behind, front = rain & (phase_deg > 60), rain & (phase_deg < 10)
    else:
        rain = (fields["dbz"] > 20) & (fields["dbz"] < 32) & (rhohv > 0.96) & (heights_m < level_m - 700)
        behind, front = rain & (fields["phidp"] > 25), rain & (fields["phidp"] < 5)
    return [float(np.nanmedian(each[behind]) - np.nanmedian(each[front])) for each in (zdr_db, fields["zdr"])]


def _place_m(site, origin, sweep, turned_deg=0.0):
    ground_m = sweep.range_m * np.cos(np.radians(sweep.elevation_deg))[:, None]
    east_m = (
        111_195
        * (site.longitude_deg - origin.longitude_deg)
        * np.cos(np.radians((site.latitude_deg + origin.latitude_deg) / 2))
    )
    # The meridians converge.
    turned_deg += (site.longitude_deg - origin.longitude_deg) * np.sin(np.radians(site.latitude_deg))
    azimuth = np.radians(sweep.azimuth_deg - turned_deg)[:, None]
    return east_m + ground_m * np.sin(azimuth), 111_195 * (site.latitude_deg - origin.latitude_deg) + ground_m * np.cos(
        azimuth
    )


def trend_against_khtx(text=""):
    """The slope of KHTX's Z less ARMOR's corrected Z against the phase, and its error from leaving out sectors."""
    with open_volume([DATA / "pair/armor.nc"]) as armor, open_volume([DATA / "formats/khtx_ragged.nc"]) as khtx:
        fields, _ = corrected(armor.volume, f"[environment]\nfreezing_level_m = 3900\n[attenuation]\n{text}")
        name, rows, first = analysed(khtx.volume).fields.names["dbz"], [], 0
        for sweep in armor.volume.sweeps[:4]:
            rays, first = slice(first, first + sweep.shape[0]), first + sweep.shape[0]
            places_m = _place_m(armor.volume.site, khtx.volume.site, sweep, AZIMUTH_OFFSET_DEG)
            for other in khtx.volume.sweeps[:4]:
                later_s = other.time_s.mean() - sweep.time_s.mean()
                east_m, north_m = (each + speed * later_s for each, speed in zip(places_m, MOTION_M_PER_S, strict=True))
                range_m, order = np.hypot(east_m, north_m), np.argsort(other.azimuth_deg)
                field = RegularGridInterpolator(
                    (other.azimuth_deg[order], other.range_m), other.read_or_missing(name)[order], bounds_error=False
                )
                theirs_dbz, ours_dbz = (
                    field((np.degrees(np.arctan2(east_m, north_m)) % 360, range_m)),
                    fields["dbz"][rays],
                )
                their_height_m = (
                    other.altitude_m[0] + range_m * np.sin(np.radians(other.median_elevation_deg)) + range_m**2 / 1.7e7
                )
                used = (
                    (np.abs(their_height_m - height_m(sweep)) < 400) & (their_height_m < 2600) & (sweep.range_m > 5000)
                )
                used &= (np.abs((theirs_dbz + ours_dbz) / 2 - 37.5) < 12.5) & (
                    fields["flags"][rays] & Flag.NOT_METEOROLOGICAL == 0
                )
                sector = np.broadcast_to(sweep.azimuth_deg[:, None] // 10, used.shape)
                rows.append([fields["phidp"][rays][used], (theirs_dbz - ours_dbz)[used], sector[used]])
    phase_deg, difference_db, sector = np.concatenate(rows, axis=1)
    slopes = [np.polyfit(phase_deg[sector != each], difference_db[sector != each], 1)[0] for each in np.unique(sector)]
    return float(np.polyfit(phase_deg, difference_db, 1)[0]), float(np.sqrt((len(slopes) - 1) * np.var(slopes)))
