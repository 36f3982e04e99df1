"""A radar with every source on, and its evidence for any day, made from that of real volumes.

No archive of a year is at hand. So each row is a real one with noise on its numbers, and no two rows of a day are
alike, which would flatter the store's packing. It rains all day on three days in ten, and a squall line crosses for
three hours of each. The other days have a few weak showers.
"""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
import pyart

from benchmarks.measuring import QCSTAGE
from qcstage import load_profile
from qcstage.common.days import DAY_S, date_of, whole_s
from qcstage.common.quantities import pack_integers, unpack_integers
from qcstage.estimation.applied import applied
from qcstage.estimation.ledger import open_ledger
from qcstage.io.readers.formats import open_volume
from qcstage.io.readers.terrain import tile_name
from qcstage.io.text.dates import format_time, parse_time_s
from qcstage.pipeline import stages
from qcstage.sources.evidence import OBSERVED, Evidence
from validation.evidence import sun_evidence
from validation.network import CATALONIA_DB, profiles_of
from validation.paths import DATA
from validation.profiles import profile_of
from validation.runs import provenance

FIRST_DAY, VOLUMES, RAINY, SQUALL_LINE = 13_980, 288, (0, 4, 9), range(144, 180)
TOWER = '[[towers]]\nname = "tower"\nazimuth_deg = 349.5\nrange_km = 18.14\nreference_dbz = 81.5\n'
PROFILE = f"""
[site]
name = "armor"
latitude = 34.6462
longitude = -86.7715
altitude_m = 206
[radar]
wavelength_cm = 5.3
radome_diameter_m = 6
radar_constant_db = 70
bandwidth_mhz = 2
antenna_gain_db = 44
[store]
path = "site.sqlite"
[apply]
confirm_jumps = true
[zdr_offset]
sources = ["blend", "birdbath", "sun", "static"]
static_db = 0.0
[z_offset]
sources = ["blend", "network", "static"]
static_db = 0.0
[wet_radome]
[blockage]
terrain = "*.hgt"
[attenuation]
[birdbath]
[sun.flux]
file = "{DATA}/flux/fluxtable.txt"
[clutter]
baseline = [{date_of(FIRST_DAY)}, {date_of(FIRST_DAY)}]
[pairing]
reference = "reference.nc"
[network]
[satellite]
files = "{DATA}/satellite/gpm_ku_2*"
[light_rain]
[dry_snow]
[self_consistency]
[temperature]
file = "temperature.csv"
[blend]
[[external]]
name = "test"
quantity = "zdr_offset_db"
file = "test.csv"
{TOWER}"""


def write_site(n_days):
    """The profiles, and the files that they name. Its series grow with the store."""
    Path("site.toml").write_text(PROFILE)
    Path("same_day.toml").write_text(PROFILE.replace("[apply]", '[apply]\nperiod = "same_day"'))
    hours = np.arange(24 * (n_days + 1))
    celsius = 15 + 10 * np.sin(hours / 24 / 58) + 4 * np.sin(hours / 3.8) + 3 * np.sin(hours / 23)
    for name, heading, values, step in (
        ("temperature", "temperature_c", celsius, 1),
        ("test", "zdr", celsius / 100, 24),
    ):
        rows = (f"{format_time(FIRST_DAY * DAY_S + 3600 * hour)},{values[hour]:.2f}\n" for hour in hours[::step])
        Path(f"{name}.csv").write_text(f"time,{heading}\n" + "".join(rows))
    ground_m = np.full((1201, 1201), 180, ">i2")
    ground_m[400:440, 400:420] = 330
    ground_m.tofile(f"{tile_name(34, -87)}.hgt")


def write_volumes(time_s):
    """ARMOR's squall line, its lowest sweep alone, and its neighbour's volume, all moved to a time."""
    with open_volume([DATA / "pair/armor.nc"]) as opened:
        shift_s = round(time_s - opened.volume.start_s)
    pyart.io.write_cfradial("sweep.nc", pyart.io.read(str(DATA / "pair/armor.nc")).extract_sweeps([0]))
    shutil.copyfile(DATA / "pair/armor.nc", "volume.nc")
    shutil.copyfile(DATA / "formats/khtx_ragged.nc", "reference.nc")
    for name in ("sweep.nc", "volume.nc", "reference.nc"):
        with netCDF4.Dataset(name, "a") as file:
            start_s = parse_time_s(file["time"].units.removeprefix("seconds since "))
            file["time"].units = f"seconds since {format_time(start_s + shift_s)}"


def draft_catalonia():
    for name in CATALONIA_DB:
        drafted = subprocess.run([QCSTAGE, "init", DATA / "network" / name], capture_output=True, text=True).stdout
        lines = (f'name = "{name}"' if line.startswith("name =") else line for line in drafted.splitlines())
        Path(f"{name}.toml").write_text("\n".join(lines).replace('["static"]', '["network", "static"]'))
    return profiles_of(CATALONIA_DB)


def _observed(pattern, text, source):
    with open_volume(sorted(DATA.glob(pattern))) as opened:
        return [row for row in stages.observe_only(opened.volume, profile_of(text)).evidence if row.source == source]


@cache
def real_rows():
    """By source. ARMOR gives most, and other radars give what it lacks."""
    write_site(1)
    write_volumes(FIRST_DAY * DAY_S)
    with open_volume([Path("volume.nc")]) as opened:
        records = stages.observe_only(opened.volume, load_profile("site.toml")).records
    rows = {source: [row for row in records if row.source == source] for source in {row.source for row in records}}
    subprocess.run(
        [QCSTAGE, "apply", "--no-record", "--profile", "site.toml", "sweep.nc", "out.nc"], capture_output=True
    )
    subprocess.run([QCSTAGE, "network", *draft_catalonia(), DATA / "network"], check=True, capture_output=True)
    with open_ledger(load_profile("CDV.toml"), writable=False) as ledger:
        network = ledger.evidence("network", 0, 2e9)
    satellite = f"[radar]\nwavelength_cm = 10\n[satellite]\nfiles = '{DATA}/satellite/gpm_ku_2*'"
    return rows | {
        "applied": [applied(0, provenance()["steps"])],
        "birdbath": _observed("birdbath/dwd_memmingen.h5", "[birdbath]", "birdbath"),
        "sun": _observed("sun/hemse.h5", "[sun]", "sun"),
        "showers": _observed("sun/hemse.h5", "[blockage]", "learned"),
        "tower": _observed("rain/monte_lema_volume/*", TOWER, "tower"),
        "clutter": [
            row for path in DATA.glob("clutter/*") for row in _observed(f"clutter/{path.name}", "[clutter]", "clutter")
        ],
        "satellite": _observed("satellite/brisbane.h5", satellite, "satellite"),
        "network": [row for row in network if not row.key],
        "solution": [row for row in network if row.key],
    }


def _noisy(value, random, share=0.03):
    """With as many decimals as it had."""
    if isinstance(value, dict):
        return {key: own if key == "radar" else _noisy(own, random, share) for key, own in value.items()}
    if isinstance(value, list):
        return [_noisy(own, random, share) for own in value]
    if type(value) is float or (type(value) is int and value > 20):
        decimals = len(str(value).partition(".")[2].rstrip("0"))
        return type(value)(round(value * (1 + share * random.normal()), decimals))
    return value


def _turned(data, random):
    """The signs of blockage of the same rain, in other directions."""
    turn = random.integers(360)

    def of_sign(text):
        return pack_integers(np.roll(unpack_integers(text).reshape(-1, 360), turn, axis=1))

    sweeps = {
        angle: {name: of_sign(own) if isinstance(own, str) else own for name, own in signs.items()}
        for angle, signs in data["sweeps"].items()
    }
    return data | {"sweeps": sweeps, "place": [34.6462, -86.7715]}


def _clutter_scans(rows, random, n_kept):
    """Each gate has the value that it had in one of Montancy's real scans."""
    scans = [unpack_integers(row.data["gates"]).reshape(2, -1) for row in rows]
    cells = np.unique(np.concatenate([np.cumsum(steps) for steps, _ in scans]))
    table = np.zeros((len(scans), cells.size), int)
    for own, (steps, codes) in zip(table, scans, strict=True):
        own[np.searchsorted(cells, np.cumsum(steps))] = codes
    while True:
        codes = table[random.integers(len(scans), size=cells.size), np.arange(cells.size)]
        kept = np.sort(np.argsort(-codes)[: n_kept or np.count_nonzero(codes)])
        yield {"gates": pack_integers([np.diff(cells[kept], prepend=0), codes[kept]]), "whole": not n_kept}


def _rain(rows, number, random):
    yield from (("learned", row.key, _turned(row.data, random)) for row in rows["learned"])
    for source in (
        "melting_layer",
        "birdbath",
        "light_rain",
        "dry_snow",
        *["self_consistency"] * (number in SQUALL_LINE),
    ):
        yield from ((source, row.key, _noisy(row.data, random)) for row in rows[source])
    for row in rows["pairing"]:
        # A sector's sums belong together, so they change by one factor.
        sums = [np.round(np.multiply(own, random.integers(200, 600) / own[0]), 2).tolist() for own in row.data["sums"]]
        yield "pairing", row.key, row.data | {"sums": sums, "bins": _noisy(row.data["bins"], random)}
    cells = max((row.data for row in rows["network"]), key=lambda data: len(json.dumps(data)))
    yield "network", "", _noisy(cells, random, 0.1)


@cache
def _day(is_rainy, is_baseline):
    """For each volume: the source, the key and the data of its rows."""
    rows, random = real_rows(), np.random.default_rng(0)
    clutter, hits = _clutter_scans(rows["clutter"], random, 200 * (not is_baseline)), sun_evidence(0, random)
    volumes = []
    for number in range(VOLUMES):
        own = [("clutter", rows["clutter"][0].key, next(clutter)), (OBSERVED, "", {"z_db": -1.23, "zdr_db": 0.31})]
        own += [(name, row.key, _noisy(row.data, random, 0.01)) for name in ("applied", "tower") for row in rows[name]]
        if 60 <= number < 60 + len(hits):
            own.append(("sun", "0.5", _noisy(rows["sun"][0].data, random, 0.01) | hits[number - 60].data))
        if is_rainy:
            own += _rain(rows, number, random)
        elif number % 12 == 0:
            own.append(("learned", "", _turned(rows["showers"][0].data, random)))
        volumes.append(own)
    return volumes


def volumes_of(day):
    """The records of each volume of a day, counted from the first, as `observe` and `apply` would leave them."""
    rows, is_rainy = real_rows(), day % 10 in RAINY
    receipt = rows[OBSERVED][0].settings
    settings = {name: json.dumps(own) for name, own in json.loads(receipt).items()} | {OBSERVED: receipt, "applied": ""}
    settings["network"] = settings["light_rain"]
    for number, own in enumerate(_day(is_rainy, day == 0)):
        time_s = (FIRST_DAY + day) * DAY_S + 300 * number
        if number == 0 and is_rainy:
            own = [*own, ("network", "solution", rows["solution"][0].data)]
        if number == 100 and day % 10 == 0:
            own = [*own, ("satellite", "", rows["satellite"][0].data | {"overpass_s": time_s})]
        yield [
            Evidence(
                time_s, key, data | {"volumes": [whole_s(time_s)]} if name == "learned" else data, name, settings[name]
            )
            for name, key, data in own
        ]
