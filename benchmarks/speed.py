"""Time and memory: python -m benchmarks.speed PART...

The parts: [resident] [peers] [others] [options] [extras] [monitors] [scale] [pairing] [batch]"""

import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from benchmarks.measuring import QCSTAGE, side_by_side
from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.simulate.pairs import neighbour
from validation.paths import DATA
from validation.profiles import STORE, write_profile
from validation.radar_files import shower, write_cfradial
from validation.times import DAY_1_S

HERE = Path(__file__).parent.absolute()
JOB = '[environment]\nfreezing_level_m = 4200\n[attenuation]\nmethod = "zphi"\n[zdr_offset]\nstatic_db = 0.2\n'
DEFAULTS = "[zdr_offset]\nstatic_db = 0.2\n[attenuation]\n"
S_BAND = "[radar]\nwavelength_cm = 10.7\n"
LOOP = S_BAND + JOB + 'sources = ["birdbath", "sun", "static"]\n'


def apply(name, text, volume="klbb.nc"):
    return [QCSTAGE, "apply", "--profile", write_profile(text, f"{name}.toml"), volume, f"{name}_out.nc"]


def klbb():
    import pyart

    if not Path("klbb.nc").exists():
        pyart.io.write_cfradial("klbb.nc", pyart.io.read(str(next(DATA.glob("rain/KLBB*")))))


def resident():
    """As a service runs us: each further volume of a batch on one core, beside the script without its imports."""
    from benchmarks import peer_pyart

    klbb()
    cores, further = os.sched_getaffinity(0), 6
    os.sched_setaffinity(0, {min(cores)})
    print("\nEach further volume, on one core")
    for title, volume, wavelength_cm in (("KLBB", "klbb.nc", 10.7), ("ARMOR", DATA / "pair/armor.nc", 5.3)):
        Path(title).mkdir()
        copies = [shutil.copyfile(volume, f"{title}/{number}.nc") for number in range(1 + further)]
        text = f"[radar]\nwavelength_cm = {wavelength_cm}\n{DEFAULTS}"
        profiles = {"batch": text, "batch with a store": STORE + text + "[light_rain]\n"}
        times_s = {name: [] for name in (*profiles, "Py-ART")}
        for _ in range(int(os.environ.get("ROUNDS", "5"))):
            for name, each in profiles.items():
                command = [QCSTAGE, "batch", "--profile", write_profile(each), "--out", "out"]
                one_s, all_s = (_seconds(_run_batch, command, files) for files in (copies[:1], copies))
                times_s[name].append((all_s - one_s) / further)
            times_s["Py-ART"].append(_seconds(peer_pyart.correct, str(volume), "peer_out.nc"))
        peer_s = statistics.median(times_s.pop("Py-ART"))
        for name, each in times_s.items():
            ours_s = statistics.median(each)
            print(f"  {title:<6}{name:<20}{ours_s:5.2f} s, Py-ART {peer_s:5.2f} s: {peer_s / ours_s:.1f} times as fast")
    os.sched_setaffinity(0, cores)


def _run_batch(command, files):
    shutil.rmtree("out", ignore_errors=True)
    Path("site.sqlite").unlink(missing_ok=True)
    subprocess.run([*command, *files], check=True, capture_output=True)


def _seconds(work, *arguments):
    started_s = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started_s


def peers():
    """The job is a ZDR offset and attenuation, with the melting layer found and the default method."""
    klbb()
    volumes = {
        "KLBB as CF/Radial": ("klbb.nc", 10.7),
        "ARMOR, a squall line": (DATA / "pair/armor.nc", 5.3),
        "KLBB as Level II": (next(DATA.glob("rain/KLBB*")), 10.7),
    }
    for title, (volume, wavelength_cm) in volumes.items():
        ours = apply("qcstage", f"[radar]\nwavelength_cm = {wavelength_cm}\n{DEFAULTS}", volume)
        theirs = [sys.executable, HERE / "peer_pyart.py", volume, "peer_out.nc"]
        side_by_side(title, {"qcstage": ours, "peer_pyart": theirs}, int(os.environ.get("ROUNDS", "7")))


def others():
    klbb()
    scripts = {
        name: [sys.executable, HERE / f"{name}.py", "klbb.nc", f"{name}_out.nc"] for name in ("peer_wradlib", "floor")
    }
    side_by_side("KLBB as CF/Radial, with ZPHI", {"qcstage": apply("qcstage", S_BAND + JOB), **scripts}, 3)


def options():
    klbb()
    runs = {
        "a given level": S_BAND + DEFAULTS + "[environment]\nfreezing_level_m = 3950\n",
        "and the satellite": S_BAND
        + DEFAULTS
        + '[environment]\nfreezing_level_m = 3950\n[satellite]\nfiles = "gpm/%Y/*"\n',
    }
    side_by_side("KLBB as CF/Radial", {name: apply(f"p{at}", text) for at, (name, text) in enumerate(runs.items())})
    odim, forms = DATA / "rain/albert_head.h5", ("cfradial", "odim")
    side_by_side(
        "ODIM to either format", {each: apply(each, DEFAULTS + f'[output]\nformat = "{each}"', odim) for each in forms}
    )


def extras():
    """What blockage, quality and censor add to `apply`, from the profile that `init` drafts."""
    klbb()
    lema = sorted(DATA.glob("rain/monte_lema_volume/*"))
    terrain = f'terrain = "{DATA}/terrain/*.zip"'
    volumes = {
        "KLBB": (["klbb.nc"], 10.7, ""),
        "ARMOR": ([DATA / "pair/armor.nc"], 5.3, ""),
        "Monte Lema": (lema, 5.5, terrain),
    }
    for title, (parts, wavelength_cm, more) in volumes.items():
        drafted = subprocess.run([QCSTAGE, "init", *parts], capture_output=True, text=True, check=True).stdout
        drafted = drafted.replace("# wavelength_cm = 5.3", f"wavelength_cm = {wavelength_cm}")
        sectors = "sectors = [{ azimuth_deg = [300, 310], below_deg = 2, loss_db = 4 }]"
        tables = {
            "plain": "",
            "blockage": f"[blockage]\n{more}\n{sectors}",
            "quality": "[output]\nquality = true",
            "censor": "[censor]",
        }
        commands = {
            name: [QCSTAGE, "apply", "--profile", write_profile(f"{drafted}\n{each}", f"{name}.toml"), *parts, "out.nc"]
            for name, each in tables.items()
            if name in os.environ.get("EXTRAS", name) or not each
        }
        side_by_side(title, commands, int(os.environ.get("ROUNDS", "7")))
    first = {
        "first map": [
            QCSTAGE,
            "apply",
            "--no-record",
            "--profile",
            write_profile(f"[blockage]\n{terrain}"),
            *lema,
            "out.nc",
        ]
    }
    side_by_side("Monte Lema, from four SRTM tiles", first, 1)


def monitors():
    klbb()
    # The top sweep is raised to the sun, and the one below it to the zenith.
    with netCDF4.Dataset(shutil.copy("klbb.nc", "busy.nc"), "a") as dataset:
        dataset["elevation"][-720:-360], dataset["elevation"][-360:] = 90, 39.6
    weather = STORE + LOOP + "[light_rain]\n[dry_snow]\n[self_consistency]\n[blend]"
    texts = {"no monitor": S_BAND + JOB, "birdbath and sun": STORE + LOOP, "all weather sources too": weather}
    side_by_side("Monitors", {name: apply(name.replace(" ", "_"), text, "busy.nc") for name, text in texts.items()}, 15)


def scale():
    klbb()
    with netCDF4.Dataset("klbb.nc") as small, netCDF4.Dataset("ten.nc", "w") as large:
        small.set_auto_maskandscale(False)
        for name, dimension in small.dimensions.items():
            large.createDimension(name, len(dimension) * (10 if name in ("time", "sweep") else 1))
        for name, variable in small.variables.items():
            attributes, values = dict(variable.__dict__), variable[...]
            options = (
                {"zlib": True, "chunksizes": variable.chunking()} if variable.dimensions == ("time", "range") else {}
            )
            copy = large.createVariable(
                name, variable.dtype, variable.dimensions, fill_value=attributes.pop("_FillValue", None), **options
            )
            copy.set_auto_maskandscale(False)
            copy.setncatts(attributes)
            for turn in range(10 if variable.dimensions[:1] in (("time",), ("sweep",)) else 1):
                shift = turn * (small["time"].size if name.endswith("ray_index") else 400 * (name == "time"))
                copy[slice(turn * len(values), (turn + 1) * len(values)) if values.ndim else ...] = (
                    values + shift if shift else values
                )
    side_by_side(
        "Ten times the sweeps",
        {"11 sweeps": apply("one", S_BAND + DEFAULTS), "110 sweeps": apply("ten", S_BAND + DEFAULTS, "ten.nc")},
        3,
    )


def pairing():
    ours = Radar(wavelength_cm=3.2, gate_m=75, n_gates=1200, alpha_db_per_deg=0.29, receiver_db=-2.4)
    theirs, storm = replace(neighbour(ours, 40), gate_m=250, n_gates=1200), Storm(cells=25, start_s=DAY_1_S)
    angles_deg = (0.5, 1, 1.5, 2.4, 3.4, 4.3, 6, 8, 10, 12, 14.6, 19.5)
    for name, radar in (("x.nc", ours), ("s.nc", theirs)):
        simulate_volume(radar, storm, DAY_1_S, angles_deg).write(Path(name))
    paired = (
        JOB.replace('"zphi"', '"zphi"\nsources = ["pairing"]')
        + STORE
        + '[pairing]\nreference = "s.nc"\n[z_offset]\nsources = ["pairing"]'
    )
    side_by_side(
        "Two volumes of 5.2 million gates",
        {"without": apply("a", JOB, "x.nc"), "with pairing": [*apply("b", paired, "x.nc"), "--strict"]},
    )


def batch():
    for number in range(1000):
        folder = Path("in", "first" if number < 100 else "rest")
        folder.mkdir(parents=True, exist_ok=True)
        write_cfradial(
            folder / f"{number}.nc",
            shower(120),
            time=(("time",), 300.0 * number + np.arange(120) / 10, {"units": "seconds since 2024-05-01"}),
        )

    def run(folder, jobs):
        return [
            QCSTAGE,
            "batch",
            "--profile",
            write_profile(STORE + LOOP.removeprefix(S_BAND), "batch.toml"),
            "--out",
            "out",
            "--jobs",
            jobs,
            folder,
        ]

    def clear():
        shutil.rmtree("out", ignore_errors=True)
        Path("site.sqlite").unlink(missing_ok=True)

    runs = {"1000, two jobs": run("in", 2), "1000, one job": run("in", 1), "100, two jobs": run("in/first", 2)}
    side_by_side("Batch of small volumes, a thread a job", runs, 1, clear, QCSTAGE_THREADS="1")


if __name__ == "__main__":
    os.environ["PYART_QUIET"] = "1"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for part in (resident, peers, others, options, extras, monitors, scale, pairing, batch):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
