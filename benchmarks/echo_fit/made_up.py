"""Made-up echoes of each class, and how one echo is laid over another. Their truth is known at every gate."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.echo_fit.labelled import UNLABELLED, Scan
from qcstage.science.echoes.classes import EchoClass

# For each class, the limits between which a sweep's mean and spread of each moment are drawn.
SEA = -1
_RANDOM = ((0, 0), (200, 300))
MOMENTS = {
    SEA: {
        "rhohv": ((0.4, 0.9), (0.05, 0.2)),
        "zdr": ((-4, 2), (0.8, 3)),
        "phidp": ((0, 180), (10, 60)),
        "velocity": ((-4, 4), (0.1, 1)),
        "sqi": ((0.7, 0.98), (0.01, 0.08)),
    },
    EchoClass.PRECIPITATION: {
        "rhohv": ((0.955, 0.998), (0, 0.012)),
        "zdr": ((0, 2), (0, 0.5)),
        "phidp": ((0, 180), (0, 5)),
        "velocity": ((-15, 15), (0, 2)),
        "sqi": ((0.6, 0.98), (0, 0.05)),
    },
    EchoClass.CLUTTER: {
        "rhohv": ((0.6, 0.93), (0.06, 0.2)),
        "zdr": ((-1, 1), (2, 5)),
        "phidp": ((0, 180), (25, 90)),
        "velocity": ((0, 0), (0.05, 0.5)),
        "sqi": ((0.8, 0.98), (0.01, 0.08)),
    },
    EchoClass.BIOLOGICAL: {
        "rhohv": ((0.45, 0.85), (0.08, 0.2)),
        "zdr": ((1, 6), (0.8, 3)),
        "phidp": ((0, 180), (5, 40)),
        "velocity": ((-15, 15), (0.5, 3)),
        "sqi": ((0.4, 0.85), (0.05, 0.2)),
    },
    EchoClass.INTERFERENCE: {
        "rhohv": ((0.1, 0.9), (0.05, 0.2)),
        "zdr": ((-5, 5), (0.3, 3)),
        "phidp": ((0, 180), (8, 120)),
        "velocity": ((0, 0), (5, 12)),
        "sqi": ((0.08, 0.3), (0.04, 0.1)),
    },
    EchoClass.NOISE: {
        "rhohv": ((0.1, 0.4), (0.1, 0.2)),
        "zdr": ((0, 0), (1, 4)),
        "phidp": _RANDOM,
        "velocity": ((0, 0), (5, 12)),
        "sqi": ((0.08, 0.25), (0.04, 0.1)),
    },
    EchoClass.SECOND_TRIP: {
        "rhohv": ((0.85, 0.99), (0.005, 0.04)),
        "zdr": ((0, 1.5), (0.2, 0.8)),
        "phidp": ((0, 180), (2, 10)),
        "velocity": ((0, 0), (5, 12)),
        "sqi": ((0.05, 0.2), (0.03, 0.07)),
    },
}


def noise(random, shape, gates=0.0, rays=0.0):
    """Of unit variance, and alike over so many gates and rays."""
    values = random.standard_normal(shape, "f4")
    if max(gates, rays) > 4:
        coarse = [max(2, int(size / max(alike, 1) / 1.5) + 2) for size, alike in zip(shape, (rays, gates), strict=True)]
        values = ndimage.zoom(values[: coarse[0], : coarse[1]], np.divide(shape, np.minimum(coarse, shape)), order=1)
    elif gates or rays:
        values = ndimage.gaussian_filter(values, (rays, gates))
    return values / max(values.std(), 1e-6)


def range_db(scan):
    km = np.maximum(scan.range_km, 0.1)
    return 20 * np.log10(km / 100) + 0.016 * (km - 100)


def moments_of(random, scan, kind, dbz, floor_dbz):
    moments = {
        role: random.uniform(*means) + random.uniform(*spreads) * noise(random, dbz.shape)
        for role, (means, spreads) in MOMENTS[kind].items()
    }
    if kind in (EchoClass.PRECIPITATION, EchoClass.BIOLOGICAL):
        moments["velocity"] += random.uniform(0, 15) * np.cos(np.radians(scan.azimuth_deg))[:, None]
    if kind not in (EchoClass.PRECIPITATION, EchoClass.SECOND_TRIP):
        # A processor drops the moments of a poor signal, each by a threshold of its own.
        for roles in (("velocity",), ("rhohv", "zdr", "phidp")):
            is_dropped = random.random(dbz.shape) < random.choice([0, random.uniform(0.5, 1.2)], p=[0.7, 0.3])
            moments |= {role: np.where(is_dropped, np.nan, moments[role]) for role in roles}
    moments |= {"rhohv": moments["rhohv"].clip(0.02, 1), "dbz": dbz, "snr": dbz - floor_dbz + 2, "dbz_unfiltered": dbz}
    if kind in (EchoClass.CLUTTER, EchoClass.PRECIPITATION) and random.random() < (
        0.7 if kind == EchoClass.CLUTTER else 0.1
    ):
        # What a clutter filter has left. Its velocity is no longer zero.
        moments["dbz_unfiltered"] = dbz + np.abs(random.uniform(0, 25) + 6 * noise(random, dbz.shape))
        moments["velocity"] += random.uniform(0, 3) * noise(random, dbz.shape) * (kind == EchoClass.CLUTTER)
    return moments


def laid_over(scan, moments, labels, floor_dbz):
    """The powers add. A gate has the label of the echo that clearly outweighs the other."""
    ours, theirs = (np.nan_to_num(10 ** (own["dbz"] / 10)) for own in (scan.moments, moments))
    theirs = np.where(moments["dbz"] > floor_dbz, theirs, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        share, dbz = theirs / (ours + theirs), np.where(ours + theirs > 0, 10 * np.log10(ours + theirs), np.nan)
    mixed = {}
    for role, own in scan.moments.items():
        other = moments.get(role, np.full(own.shape, np.nan))
        between = own + share * (other - own)
        mixed[role] = np.where(share > 0.5, other, own) if role == "phidp" else between
        mixed[role] = np.where(np.isnan(between), np.where(share > 0.5, other, own), mixed[role]).astype("f4")
    labels = np.where(share > 0.75, labels, np.where(share > 0.3, UNLABELLED, scan.labels)).astype(np.int8)
    return replace(scan, moments=mixed | {"dbz": dbz.astype("f4")}, labels=labels)


def _sector(random, scan, widths_deg):
    return ((scan.azimuth_deg - random.uniform(0, 360)) % 360 < random.uniform(*widths_deg))[:, None]


def wedges(random, scan, floor_dbz):
    """Radio links, from single rays to half the circle. Their power wanders, and drops out."""
    shape, km = scan.labels.shape, 1 / scan.spacing_km
    rays, widest_deg = np.zeros((shape[0], 1), bool), random.choice([1.5, 3, 10, 30, 90])
    for _ in range(random.integers(1, 14)):
        rays |= _sector(random, scan, (0.5, widest_deg))
    level_db = random.uniform(0, 55) * random.random() + random.choice(
        [0, random.uniform(0.5, 8)], p=[0.25, 0.75]
    ) * noise(random, (shape[0], 1), 0, random.uniform(0, 1.5))
    level_db = level_db + 3.5 * random.random() ** 2 * noise(random, shape, random.uniform(1, 12) * km)
    level_db += random.uniform(0.3, 3.5) * noise(random, shape, random.uniform(0, 1))
    on = rays & (noise(random, shape, random.uniform(0, 8) * km) > random.uniform(-5, 0.5))
    return EchoClass.INTERFERENCE, np.where(on, floor_dbz[-1] + range_db(scan) - range_db(scan)[-1] + level_db, np.nan)


def spirals(random, scan, floor_dbz):
    """The pulses of another radar come a little later on each ray."""
    shape, period_km = scan.labels.shape, random.uniform(60, 400)
    start_km = (
        np.arange(shape[0])[:, None] * random.choice([-1, 1]) * 10 ** random.uniform(0.3, 1.8) * scan.ray_step_deg
    )
    on = (scan.range_km - start_km) % period_km < 10 ** random.uniform(-0.2, 1.3)
    level_db = random.uniform(5, 40) + random.uniform(1, 7) * noise(random, shape)
    return EchoClass.INTERFERENCE, np.where(
        on & (random.random(shape) < random.uniform(0.4, 1.2)), floor_dbz + level_db, np.nan
    )


def dashes(random, scan, floor_dbz):
    """Only the strongest pulses of another radar pass the threshold. They lie on a few arms, one or two rays wide."""
    shape, arms = scan.labels.shape, np.zeros(scan.labels.shape, bool)
    for _ in range(random.integers(2, 9)):
        middle_deg = random.uniform(0, 360) + random.uniform(-0.3, 0.3) * scan.range_km
        arms |= (scan.azimuth_deg[:, None] - middle_deg) % 360 < random.uniform(1, 3) * scan.ray_step_deg
    pulse = (scan.range_km / random.uniform(1, 4)).astype(int)
    is_on = random.random((shape[0], pulse[-1] + 1)) < random.uniform(0.15, 0.7)
    level_db = random.uniform(3, 30) + random.uniform(2, 8) * noise(random, is_on.shape)
    dbz = floor_dbz + level_db[:, pulse] + random.uniform(2, 6) * noise(random, shape)
    return EchoClass.INTERFERENCE, np.where(arms & is_on[:, pulse], dbz, np.nan)


def rings(random, scan, floor_dbz):
    on = np.abs(scan.range_km - random.uniform(5, scan.range_km[-1] + 5)) < random.uniform(0.3, 1.5)
    level_db = random.uniform(3, 35) + random.uniform(0.5, 3) * noise(random, scan.labels.shape)
    return EchoClass.INTERFERENCE, np.where(on, floor_dbz + level_db, np.nan)


def specks(random, scan, floor_dbz):
    """Noise that passes the threshold in a few gates, or that is left all over where its mean was taken off."""
    shape = scan.labels.shape
    if random.random() < 0.4:
        left_db = random.uniform(5, 12) + 10 * np.log10(np.abs(noise(random, shape)) + 1e-3)
        return EchoClass.NOISE, np.where(random.random(shape) < random.choice([0.5, 1]), floor_dbz + left_db, np.nan)
    on = random.random(shape) < 10 ** random.uniform(-2.5, 0)
    return EchoClass.NOISE, np.where(on, floor_dbz + random.uniform(1, 3) * np.abs(noise(random, shape)), np.nan)


def ground(random, scan, floor_dbz):
    """The ground near the radar, towns, wind farms and the ground in a duct. It may show in some gates only."""
    shape, km = scan.labels.shape, 1 / scan.spacing_km
    size = random.uniform(0.5, 12)
    patches = noise(random, shape, size * km, size / 2 / scan.ray_step_deg) - random.uniform(1, 2.8)
    dbz = random.uniform(0, 50) + random.uniform(6, 12) * noise(
        random, shape, random.uniform(0, 0.7), random.uniform(0, 0.7)
    )
    is_near = scan.range_km < random.choice([0, random.uniform(5, 30)])
    is_seen = random.random(shape) < random.choice([1, random.uniform(0.15, 0.8)])
    return EchoClass.CLUTTER, np.where(((patches > 0) | is_near) & is_seen, dbz, np.nan)


def second_trip(random, scan, floor_dbz):
    shape, near_km = scan.labels.shape, random.uniform(0, 60)
    on = (
        _sector(random, scan, (3, 25)) & (scan.range_km > near_km) & (scan.range_km < near_km + random.uniform(20, 120))
    )
    dbz = random.uniform(5, 25) + random.uniform(0, 5) * noise(random, shape, 15 / scan.spacing_km, 2)
    return EchoClass.SECOND_TRIP, np.where(on, dbz + random.uniform(1, 2.5) * noise(random, shape), np.nan)


def _beam_share(scan, profile):
    """Of a profile by height in km, as a beam of 1° sees it."""
    offsets = np.linspace(-1, 1, 15)
    weights = np.exp(-0.5 * (offsets / 0.3) ** 2)
    height_km = scan.height_km.mean(axis=0) + np.outer(np.radians(offsets), scan.range_km)
    return weights @ (profile(height_km) * (height_km > 0)) / weights.sum()


def layer_db(scan, top_km, steep):
    return 10 * np.log10(_beam_share(scan, lambda km: np.exp(-((np.abs(km) / top_km) ** steep))) + 1e-9)


def obstacles(random):
    """The loss in dB at each degree of azimuth."""
    return (
        random.uniform(5, 15) * (noise(random, (360, 1), 0, random.uniform(0.5, 4))[:, 0] - random.uniform(0.3, 1.5))
    ).clip(0)


def _structure(random, sizes_km):
    """A function that gives one field of unit variance, at the gates of any sweep. The wind shifts it."""
    along_km = random.uniform(*sizes_km)
    field = ndimage.gaussian_filter(
        random.standard_normal((256, 256)), (along_km, along_km / random.uniform(1, 3)), mode="wrap"
    )
    turn_deg = random.uniform(0, 360)

    drift_km = random.uniform(0, 6)

    def at(scan):
        angle = np.radians(scan.azimuth_deg + turn_deg)
        places = [np.outer(part(angle), scan.range_km) + random.normal(0, drift_km) for part in (np.sin, np.cos)]
        return ndimage.map_coordinates(field / field.std(), places, order=1, mode="grid-wrap")

    return at


def _layer(random, scans, kind, structure_db, rough_db):
    top_km, peak_dbz, steep = random.uniform(0.6, 2.6), random.uniform(5, 32), random.uniform(1, 3)
    turn_deg, lobes_db = random.uniform(0, 180), random.uniform(0, 3)
    blocked_db, fine, wide = (
        obstacles(random) * (random.random() < 0.4),
        _structure(random, (1.5, 7)),
        _structure(random, (18, 30)),
    )
    for scan in scans:
        dbz = peak_dbz + layer_db(scan, top_km, steep) + structure_db * fine(scan) + (0.8 + structure_db) * wide(scan)
        dbz -= blocked_db[scan.azimuth_deg.astype(int) % 360, None] * (scan.elevation_deg[:, None] < 1)
        dbz += lobes_db * np.cos(2 * np.radians(scan.azimuth_deg - turn_deg))[:, None]
        yield kind, dbz + rough_db * min(1, (0.25 / scan.spacing_km) ** 0.3) * noise(random, dbz.shape, 0.4, 0.4)


def birds(random, scans):
    """A layer of even depth, with no structure but its grain."""
    return _layer(random, scans, EchoClass.BIOLOGICAL, random.uniform(0, 0.3), random.uniform(1.5, 4))


def shallow_snow(random, scans):
    """The same layer with streaks."""
    return _layer(random, scans, EchoClass.PRECIPITATION, random.uniform(0.8, 2.6), random.uniform(0.4, 2.2))


def _patch(random, scans, kind, structure_db, fall_db):
    middle_deg, width_deg = random.uniform(0, 360), random.uniform(15, 70)
    peak_dbz, reach_km, near_km = random.uniform(10, 38), random.uniform(15, 70), random.uniform(0, 50)
    rough_db, fine = random.uniform(0.8, 2.5), _structure(random, (2, 7))
    for scan in scans:
        off = ((scan.azimuth_deg[:, None] - middle_deg + 180) % 360 - 180) / width_deg
        dbz = peak_dbz - 12 * off**2 - 15 * ((scan.range_km - near_km) / reach_km) ** 2 + structure_db * fine(scan)
        dbz -= fall_db * max(scan.elevation_deg.mean() - scans[0].elevation_deg.mean(), 0) ** 1.3
        yield kind, dbz + rough_db * noise(random, dbz.shape, 0.4, 0.4)


def sea(random, scans):
    """A smooth patch that only the lowest part of the beam sees."""
    return _patch(random, scans, SEA, random.uniform(0, 0.7), random.uniform(13, 30))


def rain_patch(random, scans):
    """The same patch with depth."""
    return _patch(random, scans, EchoClass.PRECIPITATION, random.uniform(0.5, 3), random.uniform(-1, 6))


def showers(random, scans):
    """Cells from the size of a few gates on, many of them near the radar. They have steep sides, lean and drift."""
    n_cells, far_km = random.integers(8, 40), scans[0].range_km[-1]
    range_km = np.where(random.random(n_cells) < 0.5, random.uniform(3, 25, n_cells), far_km * random.random(n_cells))
    middles_km = range_km * np.exp(2j * np.pi * random.random(n_cells))
    # The beam widens a cell that is smaller than itself.
    radii_km = np.hypot(10 ** random.uniform(-0.1, 0.75, n_cells), 0.015 * range_km)
    peaks_dbz = np.minimum(random.uniform(15, 45, n_cells) + 5 * radii_km, random.uniform(50, 65, n_cells))
    tops_km, steep = 2 + (peaks_dbz - 15) * random.uniform(0.08, 0.25), random.uniform(2, 4)
    lean, wind = (random.normal(0, 0.3) + 1j * random.normal(0, 0.3) for _ in range(2))
    shapes, rough_db = [_structure(random, (1, 3)) for _ in range(2)], random.uniform(0.7, 2.2)
    for number, scan in enumerate(scans):
        place_km = np.outer(np.exp(1j * np.radians(scan.azimuth_deg)), scan.range_km) + lean * scan.height_km
        place_km = (place_km + number * wind + 0.4 * (shapes[0](scan) + 1j * shapes[1](scan))).astype("c8")
        dbz = np.full(place_km.shape, -99, "f4")
        for middle_km, radius_km, peak_dbz, top_km in zip(middles_km, radii_km, peaks_dbz, tops_km, strict=True):
            near = np.abs(scan.range_km - abs(middle_km)) < 3 * radius_km + 3
            own = peak_dbz - 20 * (np.abs(place_km[:, near] - middle_km) / radius_km) ** steep
            dbz[:, near] = np.maximum(dbz[:, near], own - 20 * (scan.height_km[:, near] / top_km) ** 4)
        yield EchoClass.PRECIPITATION, dbz + rough_db * noise(random, dbz.shape, 0.4, 0.4)


def even_rain(random):
    """Sweeps of rain with little structure or none. Real rain is seldom so plain, but nothing else is."""
    step_deg, spacing_km = random.choice([0.5, 1, 1, 1, 2, 4, 10]), random.choice([0.075, 0.125, 0.25, 0.25, 0.5, 1])
    n_rays = int(360 / step_deg) if random.random() < 0.7 else int(random.integers(1, 36))
    azimuth_deg, range_km = step_deg * np.arange(n_rays), spacing_km * (0.5 + np.arange(random.integers(60, 600)))
    shape, level_dbz = (n_rays, range_km.size), random.uniform(0, 50)
    dbz = level_dbz + random.choice([0, 0, 3, 7]) * noise(
        random, shape, random.uniform(3, 20) / spacing_km, random.choice([8, 500])
    )
    near_km, far_km = np.array([random.uniform(-0.4, 0.5), random.uniform(0.5, 1.5)]) * range_km[-1] + (-3, 3)
    inside = (
        (range_km > near_km)
        & (range_km < far_km)
        & (azimuth_deg < random.choice([random.uniform(8, 180), 360]))[:, None]
    )
    dbz, rough_db, scans = (
        np.where(inside, dbz.clip(max=58), np.nan),
        random.choice([0, random.uniform(0.3, 3)], p=[0.2, 0.8]),
        [],
    )
    for elevation_deg in np.cumsum(random.uniform(0.3, random.choice([1, 1, 8, 30]), random.integers(1, 4))):
        scan = Scan(
            azimuth_deg,
            np.full(n_rays, elevation_deg),
            range_km,
            step_deg,
            n_rays * step_deg == 360,
            False,
            360.0,
            {},
            np.ones(shape, np.int8),
        )
        moments = moments_of(
            random, scan, EchoClass.PRECIPITATION, dbz + rough_db * noise(random, shape), range_db(scan)
        )
        if not rough_db:
            moments = {
                role: own if role in ("dbz", "snr", "dbz_unfiltered") else np.full(shape, np.median(own))
                for role, own in moments.items()
            }
        scans.append(replace(scan, moments=moments))
    return scans
