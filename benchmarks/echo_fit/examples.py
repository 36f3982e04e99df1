"""The examples for the fit: each labelled volume many times, as other radars would have measured it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from benchmarks.echo_fit import made_up
from benchmarks.echo_fit.labelled import MIXED, UNLABELLED, cut
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.features import Reflectivity, features_of
from qcstage.science.echoes.odd_gates import odd_gates
from qcstage.science.geometry import nearest_ray
from qcstage.science.quality import Sensitivity

POLARIMETRIC = ("rhohv", "zdr", "phidp")
# The chance that a copy lacks each of these.
_DROPPED = {
    POLARIMETRIC: 0.4,
    ("rhohv",): 0.06,
    ("zdr",): 0.08,
    ("phidp",): 0.08,
    ("velocity",): 0.4,
    ("sqi",): 0.4,
    ("snr",): 0.5,
    ("dbz_unfiltered",): 0.5,
}


@dataclass(frozen=True)
class Examples:
    features: dict
    labels: np.ndarray
    radars: tuple
    """All that have a part in them."""


def floor_dbz(scans, scan):
    return Sensitivity.best(own.echo().sensitivity() for own in scans[:2]).weakest_dbz(1000 * scan.range_km)


def _coarser(random, scan, gates, rays):
    """Longer gates and wider rays. Z is averaged, or not, as processors differ."""
    if gates > 1 and random.random() < 0.6:
        power = np.nan_to_num(10 ** (scan.moments["dbz"] / 10))
        power = sum(np.roll(power, -shift, axis=1) for shift in range(gates)) / gates
        # The edge of an echo fills only a part of a long gate.
        power *= np.where(np.isfinite(scan.moments["dbz"]), 1, random.choice([0, 0.01, 1]))
        dbz = np.where(power > 0, 10 * np.log10(power + 1e-12), np.nan)
        scan = replace(scan, moments=scan.moments | {"dbz": dbz.astype("f4")})
    return cut(scan, slice(None, None, rays), slice(None, None, gates))


def as_another_radar(random, scans):
    """With other gates, another sensitivity, more noise and an offset."""
    first, seed = scans[0], random.integers(2**32)
    gates = int(random.choice([own for own in (1, 1, 1, 1, 2, 2, 4, 8) if own * first.spacing_km < 2.1]))
    rays = 2 if random.random() < 0.4 else 1
    stretch, offset_db = (random.uniform(0.7, 1.6) if random.random() < 0.4 else 1), random.uniform(-4.5, 4.5)
    deafer_db, least_dbz = (
        random.choice([0, random.uniform(0, 10)], p=[0.7, 0.3]),
        random.choice([-99, 0, 5, 9], p=[0.82, 0.06, 0.06, 0.06]),
    )
    rough, purity = random.random() * (random.random() < 0.3), 1 - 0.04 * random.random() * (random.random() < 0.3)
    weakest = Sensitivity.best(own.echo().sensitivity() for own in scans[:2])
    reach_km = random.uniform(40, 150) if random.random() < 0.12 else np.inf
    for scan in scans:
        own = _coarser(np.random.default_rng(seed), scan, gates, rays if scan.ray_step_deg < 0.75 else 1)
        moments = dict(own.moments)
        for role, size in {"dbz": 1.8, "zdr": 0.5, "phidp": 5, "rhohv": 0.015}.items() if rough else ():
            if role in moments:
                moments[role] = moments[role] + rough * size * made_up.noise(random, own.labels.shape)
        for role in moments.keys() - {"dbz"}:
            moments[role] = np.where(own.range_km < reach_km, moments[role], np.nan)
        if "rhohv" in moments:
            moments["rhohv"] = purity * moments["rhohv"]
        lowest_dbz = weakest.weakest_dbz(1000 * own.range_km) + deafer_db if deafer_db else -99
        is_code = own.moments["dbz"] == np.nanmin(own.moments["dbz"], initial=99)
        moments["dbz"] = np.where(
            (moments["dbz"] > np.maximum(lowest_dbz, least_dbz)) & ~is_code, moments["dbz"] + offset_db, np.nan
        )
        yield replace(own, moments=moments, range_km=own.range_km * stretch)


def smaller(random, scans):
    """Every second gate and ray at the old spacing, so that each storm is half its size."""
    for scan in scans:
        rays = 2 * np.arange(scan.azimuth_deg.size) % scan.azimuth_deg.size if scan.is_circle else slice(None)
        half = cut(scan, slice(None), slice(None, None, 2))
        range_km = scan.range_km[: half.range_km.size]
        moments = {role: values[rays] for role, values in half.moments.items()}
        yield replace(half, range_km=range_km, moments=moments, labels=half.labels[rays] * (half.labels[rays] == 1))


def weaker(random, scans):
    """Weak or shallow precipitation, perhaps behind obstacles. Near the noise, its moments are spoilt or missing."""
    is_shallow, top_km, steep = random.random() < 0.5, random.uniform(1, 3.5), random.uniform(1.5, 3)
    strong_dbz = np.nanpercentile(
        np.concatenate([scan.moments["dbz"][scan.labels == 1] for scan in scans] + [[10]]), 80
    )
    loss_db = max(strong_dbz - random.uniform(5, 28), 0)
    floor_db, margin_db = random.uniform(-12, 8), random.uniform(-5, 4)
    lowers_rhohv, least_snr_db = random.random() < 0.7, random.choice([-99, random.uniform(0, 8)])
    blocked = made_up.obstacles(random) * (random.random() < 0.35)
    for scan in scans:
        dbz = (
            scan.moments["dbz"]
            - loss_db
            - blocked[scan.azimuth_deg.astype(int) % 360, None] * (scan.elevation_deg[:, None] < 2)
        )
        if is_shallow and not scan.is_rhi:
            dbz = dbz + made_up.layer_db(scan, top_km, steep)
        snr_db = dbz - floor_db - made_up.range_db(scan) + margin_db
        shares = 10 ** (-np.fmax(snr_db, -5) / 10)
        sizes = {"dbz": 1.2, "zdr": 0.8, "rhohv": 0.08, "phidp": 8, "velocity": 0.7, "width": 0.7, "sqi": 0.05}
        moments = {role: own for role, own in scan.moments.items() if role != "dbz_unfiltered"} | {"dbz": dbz}
        for role in sorted(sizes.keys() & moments.keys()):
            moments[role] = moments[role] + sizes[role] * np.sqrt(shares) * made_up.noise(random, dbz.shape)
            if role == "sqi" or (role == "rhohv" and lowers_rhohv):
                moments[role] = moments[role] / (1 + shares)
            if role != "dbz":
                moments[role] = np.where(snr_db > least_snr_db, moments[role], np.nan)
        moments |= {"snr": snr_db} if "snr" in moments else {}
        moments["dbz"] = np.where(moments["dbz"] > floor_db + made_up.range_db(scan), moments["dbz"], np.nan)
        yield replace(scan, moments=moments, labels=scan.labels * (scan.labels == EchoClass.PRECIPITATION))


def nearer(random, scans):
    """Without the gates in front of the precipitation, so that it falls on the radar."""
    near_km = min(
        scan.range_km[(scan.labels == EchoClass.PRECIPITATION).any(axis=0)].min(initial=999) for scan in scans
    )
    near_km += random.uniform(0, 25)
    for scan in scans:
        own = cut(scan, slice(None), slice(min(int(near_km / scan.spacing_km), scan.range_km.size - 10), None))
        labels = own.labels * (own.labels == EchoClass.PRECIPITATION) * (own.range_km < near_km + 40)
        yield replace(own, range_km=scan.range_km[: own.range_km.size], labels=labels)


def touched_by_clutter(random, scans):
    """Clutter that is no stronger than the rain spoils the other moments of some gates, and hardly changes Z."""
    share, added_db, reach_km = random.uniform(0.05, 0.55), random.uniform(0, 4), 10 ** random.uniform(0.7, 1.7)
    for scan in scans:
        shape = scan.labels.shape
        grain = made_up.noise(random, shape, random.uniform(0, 1.5))
        touched = (grain > np.quantile(grain, 1 - share)) & (scan.labels == EchoClass.PRECIPITATION)
        touched &= (scan.range_km < reach_km) | (made_up.noise(random, shape, 5 / scan.spacing_km, 5) > 1.3)
        theirs = made_up.moments_of(
            random, scan, EchoClass.CLUTTER, scan.moments["dbz"] + added_db * random.random(shape), 0
        )
        spoilt = scan.moments.keys() & {"dbz", "velocity", *POLARIMETRIC}
        yield replace(
            scan, moments=scan.moments | {role: np.where(touched, theirs[role], scan.moments[role]) for role in spoilt}
        )


def in_light_wind(random, scans):
    """Precipitation seems to stand still where the wind crosses the beam, and a clutter filter may weaken it there."""
    wind, toward_deg, veer = 10 ** random.uniform(-0.3, 1.1), random.uniform(0, 360), random.normal(0, 20)
    spread, notch_db = random.uniform(0.05, 0.7), random.choice([0, random.uniform(0, 10)])
    for scan in scans:
        shape, is_rain = scan.labels.shape, scan.labels == EchoClass.PRECIPITATION
        if "velocity" not in scan.moments and (scan.labels > EchoClass.PRECIPITATION).any():
            yield scan
            continue
        velocity = wind * np.cos(np.radians(scan.azimuth_deg[:, None] - toward_deg - veer * scan.height_km))
        made = {"dbz": scan.moments["dbz"] - notch_db * np.exp(-(velocity**2))}
        made["velocity"] = velocity + spread * made_up.noise(random, shape)
        moments = {role: np.where(is_rain, own, scan.moments.get(role, made["velocity"])) for role, own in made.items()}
        yield replace(scan, moments=scan.moments | moments)


def smoother(random, scans):
    """Some processors average Z, and the phase, over several gates and rays."""
    sizes = random.uniform(0, 0.8), random.uniform(0.4, 1.5)
    for scan in scans:
        known = np.isfinite(scan.moments["dbz"])
        total, count = (
            ndimage.gaussian_filter(own, sizes) for own in (np.nan_to_num(scan.moments["dbz"]), 1.0 * known)
        )
        yield replace(scan, moments=scan.moments | {"dbz": np.where(known, total / np.maximum(count, 1e-6), np.nan)})


def with_made_up_echo(random, scans):
    """Labels that were there before are kept only where they are of precipitation."""
    scans = [replace(scan, labels=scan.labels * (scan.labels == EchoClass.PRECIPITATION)) for scan in scans]
    floors_dbz = [floor_dbz(scans, scan) for scan in scans]
    for maker in random.choice(list(_MAKERS), random.integers(1, 3), replace=False, p=list(_MAKERS.values())):
        seed = random.integers(2**32)
        if maker in (made_up.birds, made_up.shallow_snow, made_up.sea, made_up.rain_patch, made_up.showers):
            made = list(maker(random, scans))
        else:
            # The same transmitter or the same ground, weaker in each higher sweep.
            fall_db, lowest_deg = random.uniform(0, 25 if maker is made_up.ground else 8), scans[0].elevation_deg.mean()
            made = [maker(np.random.default_rng(seed), *own) for own in zip(scans, floors_dbz, strict=True)]
            made = [
                (kind, dbz - fall_db * (scan.elevation_deg.mean() - lowest_deg))
                for (kind, dbz), scan in zip(made, scans, strict=True)
            ]
        for number, (kind, dbz) in enumerate(made):
            scan, floor = scans[number], floors_dbz[number]
            moments = made_up.moments_of(np.random.default_rng(seed), scan, kind, dbz, floor)
            # Only its lack of coherence tells a second trip from rain.
            is_hidden = kind == EchoClass.SECOND_TRIP and not scan.moments.keys() & {"sqi", "velocity"}
            if not is_hidden and not (maker in (made_up.sea, made_up.birds) and len(scans) == 1):
                scans[number] = made_up.laid_over(
                    scan, moments, EchoClass.CLUTTER if kind == made_up.SEA else kind, floor
                )
    return scans


_MAKERS = {
    made_up.wedges: 0.13,
    made_up.spirals: 0.06,
    made_up.dashes: 0.07,
    made_up.rings: 0.03,
    made_up.specks: 0.07,
    made_up.ground: 0.14,
    made_up.second_trip: 0.07,
    made_up.birds: 0.10,
    made_up.shallow_snow: 0.11,
    made_up.sea: 0.10,
    made_up.rain_patch: 0.04,
    made_up.showers: 0.08,
}


def with_real_clutter(random, scans, donor):
    """The labelled echo of another radar that is not precipitation, turned to another direction."""
    turn_deg, gain_db, lowest_deg = random.uniform(0, 360), random.uniform(-3, 8), scans[0].elevation_deg.mean()
    where = donor[0]
    for scan in scans:
        wanted_deg = scan.elevation_deg.mean() - lowest_deg + donor[0].elevation_deg.mean()
        theirs = min(donor, key=lambda own: abs(own.elevation_deg.mean() - wanted_deg))
        if abs(theirs.elevation_deg.mean() - wanted_deg) > 0.5:
            yield scan
            continue

        def moved(source, values, scan=scan):
            # Gate for gate, which keeps the texture.
            padded = np.pad(values, ((0, 0), (0, 1)), constant_values=0 if values.dtype == np.int8 else np.nan)
            gates = (np.arange(scan.range_km.size) * where.spacing_km / source.spacing_km).astype(int)
            return padded[nearest_ray(source.azimuth_deg, scan.azimuth_deg + turn_deg)[0]][
                :, gates.clip(max=values.shape[1])
            ]

        labels = moved(where, where.labels)
        moments = {role: moved(theirs, values) for role, values in theirs.moments.items()}
        moments["dbz"] = np.where(labels > EchoClass.PRECIPITATION, moments["dbz"] + gain_db, np.nan)
        shared = replace(
            scan,
            moments={role: own for role, own in scan.moments.items() if role in moments and role != "dbz_unfiltered"},
        )
        yield made_up.laid_over(shared, moments, moved(theirs, theirs.labels), floor_dbz(scans, scan))


def some_sweeps_and_moments(random, scans):
    """A labelled sweep, mostly a low one, with some of the others."""
    labelled = [number for number, scan in enumerate(scans) if (scan.labels * np.isfinite(scan.moments["dbz"])).any()]
    chances = np.array(
        [1 / (1 + place) ** 1.2 * (1 + 2 * (scans[number].labels > 1).any()) for place, number in enumerate(labelled)]
    )
    number = random.choice(labelled, p=chances / chances.sum())
    share = random.choice([0, 0.5, 1], p=[0.25, 0.25, 0.5])
    kept = [
        own
        for own in range(max(number - 2, 0), min(number + 5, len(scans)))
        if own == number or random.random() < share
    ]
    dropped = {role for roles, chance in _DROPPED.items() if random.random() < chance for role in roles}
    return kept.index(number), [
        replace(
            scans[own],
            moments={
                role: values
                for role, values in scans[own].moments.items()
                if role == "dbz" or (own == number and role not in dropped)
            },
        )
        for own in kept
    ]


def seen_by_classifier(scans, number, doubt_db=0):
    """One sweep's gates that are not odd, their Z in cells, and the features. The sensitivity may be misjudged."""
    echoes = [scan.echo() for scan in scans]
    echoes = [echo.subset(odd_gates(echo) == EchoClass.NO_ECHO) for echo in echoes]
    if not echoes[number].gates.size:
        return None
    weakest = Sensitivity.best(echo.sensitivity() for echo in echoes)
    weakest = Sensitivity(weakest.at_1_km_dbz - doubt_db, weakest.threshold_dbz - doubt_db)
    seen = [Reflectivity(echo, weakest) for echo in echoes]
    return echoes[number], seen[number], features_of(seen[number], echoes[number], seen)


def drawn(random, scans, number, n_cells):
    """So many cells of precipitation and as many of all else: by their water, by their area, and by standing out."""
    if not (found := seen_by_classifier(scans, number, random.uniform(0, 15) * (random.random() < 0.25))):
        return None
    echo, own, features = found
    cells = own.cells
    values = features.by_cell | {name: cells.at_cells(column) for name, column in features.by_tile.items()}
    labels = echo.gates.take(scans[number].labels)
    water = 10 ** (np.minimum(echo.moments["dbz"], 55) / 16)
    by_label = np.array([cells.total(water * (labels == label)) for label in range(MIXED + 1)])
    label = np.where(by_label.max(axis=0) > 0.7 * by_label.sum(axis=0), by_label.argmax(axis=0), UNLABELLED)
    water = by_label.sum(axis=0) * cells.range_km[cells.cells.gate] * (own.dbz > 0) + 1e-6
    # Small showers and the fronts of cores hold little of the water, but they are the most like clutter.
    standing_out = (own.dbz - 10).clip(0) * ((1 - values["fill_9"]).clip(0) + values["contrast_9"].clip(0) / 10) + 1e-6
    chosen = []
    for group in (label == EchoClass.PRECIPITATION, label > EchoClass.PRECIPITATION):
        if (at := np.flatnonzero(group)).size:
            chances = 1 / at.size + sum(part[at].astype(float) / part[at].sum() for part in (water, standing_out))
            chosen.append(random.choice(at, min(n_cells, 2 * at.size), p=chances / chances.sum()))
    if not chosen:
        return None
    at = np.concatenate(chosen)
    return {name: column[at] for name, column in values.items()}, label[at]


def with_pure_rain_labelled(scan):
    """The regions leave out most small showers and the fronts of cores. A patch of high ρhv shows them."""
    if "rhohv" not in scan.moments:
        return scan
    is_pure = (np.abs(scan.moments["rhohv"] - 0.99) < 0.025) & (scan.moments["dbz"] > 15)
    patch = 3, max(3, round(1.5 / scan.spacing_km))
    is_rain = ndimage.uniform_filter(is_pure.astype("f4"), patch) > 0.85
    is_rain = ndimage.maximum_filter(is_rain, patch) & (scan.moments["rhohv"] > 0.93)
    return replace(scan, labels=np.where(is_rain & (scan.labels == UNLABELLED), np.int8(1), scan.labels))


def examples_of(seed, radar, scans, donors, n_copies):
    random, scans = np.random.default_rng(seed), list(map(with_pure_rain_labelled, scans))
    for copy in range(n_copies):
        number, own = some_sweeps_and_moments(random, scans)
        own, radars, way = list(as_another_radar(random, own)), (radar,), (0, 1, 2, 3, 2)[copy % 5]
        has_rain = (own[number].labels == EchoClass.PRECIPITATION).any()
        for change, chance in (
            (smoother, 0.15),
            (smaller, 0.2 * has_rain),
            (nearer, 0.12 * has_rain),
            (weaker, (0.85 if way == 1 else 0.15) * has_rain),
            (touched_by_clutter, 0.25 * has_rain),
        ):
            own = list(change(random, own)) if random.random() < chance else own
        if way == 2 and not own[0].is_rhi:
            own = with_made_up_echo(random, own)
        if way == 3 and not own[0].is_rhi and copy % 10 == 3:
            other, donor = donors[random.integers(len(donors))]
            own, radars = list(with_real_clutter(random, own, donor)), (radar, other)
        own = list(in_light_wind(random, own)) if random.random() < 0.2 else own
        if found := drawn(random, own, number, 120):
            yield Examples(*found, radars)


def even_rain_examples(seed, n_copies):
    random = np.random.default_rng(seed)
    for copy in range(n_copies):
        scans = made_up.even_rain(random)
        if np.isfinite(scans[0].moments["dbz"]).any():
            number, own = some_sweeps_and_moments(random, scans)
            own = list(touched_by_clutter(random, own)) if copy % 3 == 1 else own
            own = with_made_up_echo(random, own) if copy % 3 == 0 and own[0].is_circle else own
            if found := drawn(random, own, number, 40):
                yield Examples(*found, ())
