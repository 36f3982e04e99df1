"""The network and pairing without a phase: python -m benchmarks.network [PART...]

The parts are real, pairing, month and cost.
"""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import combinations, permutations
from pathlib import Path

import netCDF4
import numpy as np

import qcstage
from benchmarks.measuring import QCSTAGE, side_by_side
from qcstage.io.readers.formats import open_volume
from qcstage.io.text.dates import format_time
from qcstage.io.writers.cfradial import write_measured
from qcstage.science.network import solve_network
from qcstage.simulate import Obstacle, Radar, Storm, simulate_volume
from qcstage.simulate.pairs import moved
from validation.network import CATALONIA_DB, profiles_of, triangles, write_profiles
from validation.paths import DATA
from validation.scores import rms
from validation.times import DAY_1_S, DAY_S

FAULTY, FAULT_DAY = 5, 18


def run(*arguments):
    return subprocess.run([QCSTAGE, *map(str, arguments)], capture_output=True, text=True)


def draft_catalonia(more=lambda name: ""):
    for name in CATALONIA_DB:
        lines = run("init", DATA / "network" / name).stdout.splitlines()
        text = "\n".join(f'name = "{name}"' if each.startswith("name =") else each for each in lines)
        Path(f"{name}.toml").write_text(text.replace('path = "', f'path = "{time.time_ns()}') + "\n" + more(name))


def real():
    draft_catalonia(lambda name: "[network]")
    found = json.loads(run("network", *profiles_of(CATALONIA_DB), "--json", DATA / "network").stdout)
    mean_db = np.mean([each["value"] for each in found["sites"]])
    for each in found["sites"]:
        print(
            f"{each['site']}: {each['value'] - mean_db:+.2f} ± {each['stderr']:.2f}, "
            f"expected {CATALONIA_DB[each['site']]:+}"
        )
    print("triangles:", ", ".join(f"{db:+.1f} ± {error:.1f}" for db, error in triangles(found["pairs"])))

    for raised in ("PBE", "LMI"):
        draft_catalonia(lambda name: '[network]\nanchor = "static"' * (name == "CDV"))
        folders = [raised_by_3_db(name) if name == raised else DATA / "network" / name for name in CATALONIA_DB]
        sites = json.loads(run("network", *profiles_of(CATALONIA_DB), "--json", *folders).stdout)["sites"]
        moves_db = [
            now["value"] - (before["value"] - found["sites"][0]["value"])
            for now, before in zip(sites, found["sites"], strict=True)
        ]
        print(f"with {raised} 3 dB higher and CDV as the anchor, the offsets move by {np.round(moves_db, 2)}")


def raised_by_3_db(name):
    Path(name).mkdir()
    parts = sorted(DATA.glob(f"network/{name}/*"))
    for number in range(0, len(parts), 3):
        with open_volume(parts[number : number + 3]) as opened:
            write_measured(opened, path := Path(name, f"{number}.nc"))
        with netCDF4.Dataset(path, "a") as file:
            file["reflectivity"].add_offset = getattr(file["reflectivity"], "add_offset", 0) + 3.0
    return Path(name)


def pairing():
    print("each ordered pair: expected; the day's estimate; what each volume gets")
    for one, other in permutations(CATALONIA_DB, 2):
        text = run("init", DATA / "network" / one).stdout.replace(
            'sources = ["static"]', 'sources = ["pairing", "static"]'
        )
        Path("p.toml").write_text(
            text.replace('path = "', f'path = "{other}') + f'[pairing]\nreference = "{DATA}/network/{other}/*"'
        )
        run("batch", "--profile", "p.toml", "--out", one + other, DATA / "network" / one)
        steps = [json.loads(each.read_text())["steps"][0] for each in sorted(Path(one + other).glob("*.json"))]
        found = [
            (each["value"], each["stderr"]) if each["usable"] else None
            for each in qcstage.estimate("p.toml")
            if (each["source"], each["quantity"]) == ("pairing", "z_offset_db")
        ]
        found += [
            (each["values"]["offset_db"], each["evidence"]["stderr"]) if each["source"] == "pairing" else None
            for each in steps
        ]
        true_db = CATALONIA_DB[one] - CATALONIA_DB[other]
        cells = [
            f"{each[0]:+.1f}±{each[1]:.1f}" + "!" * (abs(each[0] - true_db) > 2 * each[1] + 1) if each else "declines"
            for each in found
        ]
        print(f"{one} less {other} {true_db:+.1f}  ", "  ".join(cells), flush=True)


def simulated_radars(columns, rows):
    """About 70 km apart. Each has an offset, and a hill that blocks its two lowest sweeps."""
    random = np.random.default_rng(3)
    for number in range(columns * rows):
        place_km = 70 * (np.array(divmod(number, rows)) - [(columns - 1) / 2, (rows - 1) / 2]) + random.normal(0, 8, 2)
        start_deg = random.uniform(0, 360)
        hill = Obstacle(
            (start_deg, start_deg + random.uniform(10, 50)),
            random.uniform(3, 10),
            5,
            below_deg=random.choice([1.0, 2.0]),
        )
        radar = Radar(
            latitude_deg=5, n_gates=90, gate_m=1000, clutter_km=0, receiver_db=random.normal(0, 1), obstacles=(hill,)
        )
        yield moved(radar, *place_km.tolist())


def write_volumes(radars, day, hours, *, extent_km=150, angles_deg=(0.5, 1.5, 2.5, 4.0)):
    """Rain on a radome takes 2 dB. Every second radar has no phase, and none starts with the others."""
    storm, folder = (
        Storm(day, cells=extent_km // 3, extent_km=extent_km, cover=0.45, start_s=DAY_1_S + day * DAY_S),
        Path(f"in/{day}"),
    )
    folder.mkdir(parents=True, exist_ok=True)
    for hour in hours:
        for number, radar in enumerate(radars):
            time_s = storm.start_s + 3600 * hour + 37 * number % 120
            overhead_dbz = storm.at(np.array([radar.east_km]), np.array([radar.north_km]), np.zeros(1), time_s)[0][0]
            made = simulate_volume(
                replace(radar, radome_loss_db=2 * np.clip((overhead_dbz - 12) / 15, 0, 1)),
                storm,
                time_s,
                angles_deg,
                seed=number,
            )
            kept = ("DBZH",) if number % 2 else ("DBZH", "PHIDP", "RHOHV")
            replace(made, moments=[{name: each[name] for name in kept} for each in made.moments]).write(
                folder / f"r{number}_{hour}.nc"
            )
    return folder


def month():
    radars, errors = list(simulated_radars(4, 3)), []
    visits = (
        f"{format_time(DAY_1_S + day * DAY_S)},{radars[0].receiver_db + off_db}\n"
        for day, off_db in ((0, 0.15), (12, -0.2), (24, 0.1))
    )
    Path("visit.csv").write_text("time,z_offset_db\n" + "".join(visits))
    anchor = '[network]\nanchor = "external:visit"\n[[external]]\nname = "visit"\n'
    anchor += 'quantity = "z_offset_db"\nfile = "visit.csv"\nuncertainty_db = 0.2'
    profiles = write_profiles(radars, anchor)
    for day in range(0, 30, 2):
        if day == FAULT_DAY:
            radars[FAULTY] = replace(radars[FAULTY], receiver_db=radars[FAULTY].receiver_db - 2)
        sites = json.loads(run("network", *profiles, "--json", write_volumes(radars, day, (2, 6, 10))).stdout)["sites"]
        errors += [
            (each["value"] - radar.receiver_db, each["stderr"])
            for each, radar in zip(sites, radars, strict=True)
            if each["usable"]
        ]
        health = json.loads(run("check", *profiles, "--json", "--date", sites[0]["date"]).stdout)["sites"]
        alarms = [each["site"] for each in health if each["status"] in ("warning", "critical")]
        print(f"day {day:2}: {sum(each['usable'] for each in sites)} usable, alarms {alarms}", flush=True)
    off_db, stderr_db = np.transpose(errors)
    print(
        f"{rms(off_db):.2f} dB rms, stated {rms(stderr_db):.2f}; "
        f"{np.mean(np.abs(off_db) < 2 * stderr_db):.0%} within two errors"
    )
    print(f"the fault is of r{FAULTY}, from day {FAULT_DAY}")


def cost():
    draft_catalonia()
    started_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run("network", *profiles_of(CATALONIA_DB), DATA / "network")
    print(
        f"{(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - started_s) / 30:.2f} s of CPU "
        "for each of 30 pairs of real volumes, all included"
    )
    radars = list(simulated_radars(2, 2))
    profiles, folders = (
        write_profiles(radars),
        [write_volumes(radars, 0, np.arange(count) / 4, extent_km=90).rename(f"n{count}") for count in (8, 48, 96)],
    )
    commands = {f"{len(list(each.iterdir()))} volumes": [QCSTAGE, "network", *profiles, each] for each in folders}
    side_by_side("Memory", commands, 1, lambda: [each.unlink() for each in Path().glob("r*.sqlite")])
    random = np.random.default_rng(0)
    places, true_db = random.uniform(0, 1500, (200, 2)), random.normal(0, 2, 200)
    pairs = np.array(
        [pair for pair in combinations(range(200), 2) if np.hypot(*np.subtract(*places[list(pair)])) < 250]
    )
    started_s = time.perf_counter()
    found = solve_network(
        200, pairs, np.subtract(*true_db[pairs.T]) + random.normal(0, 0.5, len(pairs)), np.full(len(pairs), 0.5)
    )
    print(
        f"200 radars, {len(pairs)} pairs: {time.perf_counter() - started_s:.2f} s, "
        f"{np.std(found.offset_db - true_db):.2f} dB rms"
    )


if __name__ == "__main__":
    for part in (real, pairing, month, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                part()
