"""One real volume in many forms, and on each route through qcstage. No form or route may change a result."""

import contextlib
import itertools
import json
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import xradar

import qcstage
from qcstage.io.readers.formats import open_volume
from tests.helpers import four_sweeps, write_odim
from validation.profiles import write_profile
from validation.radar_files import write_cfradial
from validation.runs import QCSTAGE, analysed, wait_for

FACTORS = {
    "route": ("apply", "batch", "watch", "replay", "radar", "tree"),
    "input_format": ("cfradial", "odim"),
    "output_format": ("cfradial", "odim"),
    "in_parts": (False, True),
    "cores": (1, 3),
    "turned": (False, True),
    "top_down": (False, True),
    "system_phase_deg": (0, 137),
    "stated": (False, True),
    "z_offset_db": (0, -5),
    "zdr_offset_db": (0, 1.5),
}
NAMES = {"dbz": "DBZH", "zdr": "ZDR", "phidp": "PHIDP", "rhohv": "RHOHV", "snr": "SNRH"}
RESULTS = ("DBZH", "ZDR", "qc_pia", "qc_pida", "qc_phidp", "qc_kdp", "qc_flags")
_MOST_SWEEPS, _MOST_GATES = 3, 700


@dataclass(frozen=True)
class Variation:
    route: str = "apply"
    input_format: str = "cfradial"
    output_format: str = "cfradial"
    in_parts: bool = False
    cores: int = 1
    turned: bool = False
    """Whether each circle starts at another ray."""
    top_down: bool = False
    system_phase_deg: int = 0
    stated: bool = False
    """Whether the profile says what the file says already, as the one from `init` does."""
    z_offset_db: float = 0
    """Added to the measured Z, and to the offset that the profile takes out."""
    zdr_offset_db: float = 0

    def __str__(self):
        return "-".join(name if value is True else str(value) for name, value in vars(self).items() if value)

    @property
    def is_possible(self):
        """An object has no parts, and is not written."""
        return self.route not in ("radar", "tree") or (not self.in_parts and self.output_format == "cfradial")

    @property
    def pairs(self):
        return set(itertools.combinations(vars(self).items(), 2))


def pairwise_variations():
    """A few variations, among which every two values of two factors meet."""
    possible = [each for values in itertools.product(*FACTORS.values()) if (each := Variation(*values)).is_possible]
    pairs = {each: each.pairs for each in possible}
    unmet, chosen = set().union(*pairs.values()), []
    while unmet:
        chosen.append(max(possible, key=lambda each: len(pairs[each] & unmet)))
        unmet -= pairs[chosen[-1]]
    return chosen


@dataclass(frozen=True)
class Original:
    """A few sweeps of a real volume, as arrays. The field RAY numbers the rays, wherever they go."""

    site: object
    wavelength_cm: float
    period_deg: float
    range_m: np.ndarray
    sweeps: list
    """Each has its azimuths, its elevations, its fields, and whether it is a full circle."""


def load(parts, wavelength_cm):
    with open_volume(parts) as opened:
        analysis = analysed(four_sweeps(opened.volume))
        first = opened.volume.sweeps[0]
        alike = [
            each
            for each in opened.volume.sweeps
            if np.allclose(each.range_m[:2], first.range_m[:2]) and each.is_rhi == first.is_rhi
        ]
        # The two lowest, and a high one for the melting layer.
        alike.sort(key=lambda each: each.median_elevation_deg)
        alike = list({round(each.median_elevation_deg * 2): each for each in reversed(alike)}.values())[::-1]
        chosen = alike if len(alike) <= _MOST_SWEEPS else [*alike[:2], alike[len(alike) * 2 // 3]]
        n_gates, n_rays, sweeps = min(_MOST_GATES, *(each.shape[1] for each in chosen)), 0, []
        for sweep in chosen:
            roles = [role for role in NAMES if role in analysis.fields.names]
            fields = {NAMES[role]: analysis.fields.read_or_missing(sweep, role)[:, :n_gates] for role in roles}
            if "PHIDP" in fields:
                # In these steps, float32 can add a system phase without rounding.
                fields["PHIDP"] = np.round(fields["PHIDP"] * 1024) / 1024
            fields["RAY"] = np.repeat(n_rays + np.arange(sweep.shape[0], dtype="f4")[:, None], n_gates, axis=1)
            # In the order of azimuth, which ODIM and xradar would impose on the rays of a circle anyway.
            rays = np.argsort(sweep.azimuth_deg, kind="stable") if sweep.is_full_circle else slice(None)
            fields = {name: values[rays] for name, values in fields.items()}
            sweeps.append((sweep.azimuth_deg[rays], sweep.elevation_deg[rays], fields, sweep.is_full_circle))
            n_rays += sweep.shape[0]
        range_m = first.range_m[0] + round(1000 * first.spacing_km, 1) * np.arange(n_gates)
        period_deg = analysis.phase.coding.period_deg if analysis.phase else 360
        return Original(
            analysis.volume.site, analysis.radar.wavelength_cm or wavelength_cm, period_deg, range_m, sweeps
        )


def _varied(original, variation):
    """Each sweep's angles, ray times and fields."""
    for number, (azimuth_deg, elevation_deg, fields, is_circle) in enumerate(
        original.sweeps[:: -1 if variation.top_down else 1]
    ):
        rays = np.roll(np.arange(azimuth_deg.size), azimuth_deg.size * 3 // 8 * (variation.turned and is_circle))
        fields = {name: values[rays] for name, values in fields.items()}
        if variation.system_phase_deg and "PHIDP" in fields:
            fields["PHIDP"] = (fields["PHIDP"] + variation.system_phase_deg) % original.period_deg
        for name in fields.keys() & {"DBZH", "ZDR"}:
            fields[name] += np.float32(variation.z_offset_db if name == "DBZH" else variation.zdr_offset_db)
        yield azimuth_deg[rays], elevation_deg[rays], 30 * number + np.linspace(0, 20, rays.size), fields


def _write_as_cfradial(path, original, sweeps):
    azimuth_deg, elevation_deg, time_s = (np.concatenate(each) for each in list(zip(*sweeps, strict=True))[:3])
    ends = np.cumsum([each[0].size for each in sweeps], dtype="i4")
    is_rhi = np.ptp(sweeps[0][1]) > 5
    write_cfradial(
        path,
        {name: np.concatenate([each[3][name] for each in sweeps]) for name in sweeps[0][3]},
        time=time_s,
        range=original.range_m,
        azimuth=azimuth_deg,
        elevation=elevation_deg,
        latitude=original.site.latitude_deg,
        longitude=original.site.longitude_deg,
        altitude=original.site.altitude_m,
        frequency=[29_979_245_800 / original.wavelength_cm],
        sweep_number=np.arange(len(sweeps), dtype="i4"),
        fixed_angle=np.array([np.median(each[0 if is_rhi else 1]) for each in sweeps]),
        sweep_start_ray_index=np.append(0, ends[:-1]).astype("i4"),
        sweep_end_ray_index=ends - 1,
        sweep_mode=np.array(["rhi" if is_rhi else "azimuth_surveillance"] * len(sweeps), "S32")[:, None].view("S1"),
    )


def _write_as_odim(path, original, sweeps):
    spacing_m, start_s, described = np.diff(original.range_m)[0], 1714604400, []
    for azimuth_deg, elevation_deg, time_s, fields in sweeps:
        how = {"startazA": azimuth_deg, "stopazA": azimuth_deg, "elangles": elevation_deg}
        how |= dict.fromkeys(("startazT", "stopazT"), start_s + time_s)
        where = {"rscale": spacing_m, "rstart": (original.range_m[0] - spacing_m / 2) / 1000}
        described.append((fields, where | {"elangle": np.median(elevation_deg), "how": how}))
    write_odim(path, described, how={"wavelength": original.wavelength_cm}, lat=original.site.latitude_deg)
    with h5py.File(path, "r+") as file:
        file["where"].attrs.update({"lon": original.site.longitude_deg, "height": original.site.altitude_m})
        for number, (*_, fields) in enumerate(sweeps, 1):
            for place, values in enumerate(fields.values(), 1):
                group = file[f"dataset{number}/data{place}"]
                del group["data"]
                group["data"] = np.nan_to_num(values, nan=-9999)
                group["what"].attrs.update({"gain": 1.0, "offset": 0.0, "nodata": -9999.0, "undetect": -8888.0})


def _write_inputs(original, variation):
    """Parts hold a sweep each, or a moment each if there is only one sweep."""
    sweeps = list(_varied(original, variation))
    by_moment = [[(*sweeps[0][:3], {name: values})] for name, values in sweeps[0][3].items()]
    parts = ([[each] for each in sweeps] if len(sweeps) > 1 else by_moment) if variation.in_parts else [sweeps]
    Path("in").mkdir()
    for number, part in enumerate(parts):
        if variation.input_format == "odim":
            _write_as_odim(Path(f"in/{number}.h5"), original, part)
        else:
            _write_as_cfradial(Path(f"in/{number}.nc"), original, part)
    return sorted(Path("in").iterdir())


def _profile(cli, original, variation, inputs):
    text = '[store]\npath = "site.sqlite"\n[zdr_offset]\nsources = ["light_rain", "static"]\n'
    text += f"static_db = {0.3 + variation.zdr_offset_db}\n[z_offset]\nstatic_db = {-1.5 + variation.z_offset_db}\n"
    text += f'[attenuation]\n[output]\nkdp = true\nformat = "{variation.output_format}"\n'
    text += "[input]\njoin_parts = true\nmax_wait_s = 0\n" * variation.in_parts
    return write_profile(cli("init", *inputs).out.partition("[environment]")[0] + text if variation.stated else text)


def _by_command(cli, variation, inputs):
    if variation.route == "batch":
        cli("batch", "--profile", "p.toml", "--out", "out", "--jobs", variation.cores, "in")
    elif variation.route == "watch":
        command = [*QCSTAGE, "watch", "--profile", "p.toml", "--out", "out", "--settle", "0", "in"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as watch:
            try:
                wait_for(lambda: list(Path("out").glob("*.json")))
            finally:
                watch.terminate()
    else:
        Path("out").mkdir()
        cli("apply", "--profile", "p.toml", *inputs, "out/volume")
        if variation.route == "replay":
            cli("apply", "--replay", Path("out/volume.provenance.json").rename("record.json"), *inputs, "out/volume")
    (record,) = Path("out").glob("*.json")
    read = _read_odim if variation.output_format == "odim" else _read_cfradial
    return read(str(record).removesuffix(".provenance.json")), json.loads(record.read_text())


def _read_cfradial(path):
    with netCDF4.Dataset(path) as file:
        names = [name for name in ("RAY", *RESULTS) if name in file.variables]
        return {name: np.ma.filled(file[name][...].astype("f4"), np.nan) for name in names}


def _read_odim(path):
    fields = {}
    with h5py.File(path) as file:
        for sweep in (file[name] for name in sorted(file) if name.startswith("dataset")):
            groups = [each for each in sweep.values() if "data" in each]
            flags = next(each for each in groups if each["what"].attrs["quantity"] == b"qc_flags")
            # Rows that fill a sector up to a circle are no rays.
            scanned = flags["data"][:, 0] != flags["what"].attrs["nodata"]
            for group in groups:
                what, codes = group["what"].attrs, group["data"][()][scanned]
                name = what["quantity"] if isinstance(what["quantity"], str) else what["quantity"].decode()
                values = np.where(np.isin(codes, [what["nodata"], what["undetect"]]), np.nan, codes)
                fields.setdefault(name.replace("PIA", "qc_pia"), []).append(what["offset"] + what["gain"] * values)
    return {name: np.concatenate(each) for name, each in fields.items()}


def _by_object(variation, path):
    if variation.input_format == "odim":
        tree = xradar.io.open_odim_datatree(path)
    else:
        tree = xradar.io.open_cfradial1_datatree(path)
    if variation.route == "tree":
        record = qcstage.apply(tree, "p.toml")
        sweeps = [each for name, each in tree.children.items() if name.startswith("sweep_")]
        names = [name for name in ("RAY", *RESULTS) if name in sweeps[0].data_vars]
        return {name: np.concatenate([each[name].values for each in sweeps]) for name in names}, record
    radar = pyart.xradar.Xradar(tree) if variation.input_format == "odim" else pyart.io.read(str(path))
    record = qcstage.apply(radar, "p.toml")
    return {name: np.ma.filled(each["data"].astype("f4"), np.nan) for name, each in radar.fields.items()}, record


def result_of(cli, monkeypatch, original, variation):
    """The fields, with their rays in the original's order, and the provenance."""
    (folder := Path(str(variation))).mkdir()
    with contextlib.chdir(folder):
        monkeypatch.setenv("QCSTAGE_THREADS", str(variation.cores))
        inputs = _write_inputs(original, variation)
        _profile(cli, original, variation, inputs)
        if variation.route in ("radar", "tree") and variation.input_format == "odim" and not variation.stated:
            # xradar drops ODIM's wavelength.
            write_profile(Path("p.toml").read_text() + f"[radar]\nwavelength_cm = {original.wavelength_cm}\n")
        if variation.route in ("radar", "tree"):
            fields, record = _by_object(variation, inputs[0])
        else:
            fields, record = _by_command(cli, variation, inputs)
    order = np.argsort(fields["RAY"][:, 0])
    return {name: fields[name][order] for name in RESULTS if name in fields}, record


def fitted_to(original, variation):
    """xradar and Py-ART's wrapper know an ODIM sweep only as a circle, so other sweeps reach them as CF/Radial."""
    is_object = variation.route in ("radar", "tree")
    return replace(variation, input_format="cfradial") if is_object and not original.sweeps[0][3] else variation
