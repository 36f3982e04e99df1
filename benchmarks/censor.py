"""What `censor` removes from real volumes, beside wradlib's and Py-ART's filters: python -m benchmarks.censor

Run `python -m benchmarks.echo_fit` first. Each radar is scored by the fit that did not see it, from the profile that
`init` drafts. The regions are model-labelled.
"""

import json
import runpy
import warnings
from collections import defaultdict
from contextlib import chdir, contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import tomli

from benchmarks.echo_fit.labelled import KINDS, files_of, radar_of, table, weights_without
from qcstage.io.readers.formats import open_volume
from qcstage.science.echoes import classifier
from qcstage.science.echoes.classes import EchoClass
from qcstage.site_setup.draft import draft_profile
from qcstage.volume.facts import settle_facts
from validation import labelled_regions
from validation.clutter_map import rain_lost_to_the_map
from validation.paths import DATA
from validation.profiles import profile_of
from validation.runs import corrected

SCORE = runpy.run_path(str(DATA / "echoes/score.py"))
AS_MEASURED, OFFSETS, SWITCHED_OFF = "as measured", "with offsets", "polarimetry off"


def removed_by_pyart(sweep, fields):
    """With its default limits."""
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(*sweep.shape[::-1], 1)
    names = {
        "dbz": "reflectivity",
        "zdr": "differential_reflectivity",
        "rhohv": "cross_correlation_ratio",
        "phidp": "differential_phase",
    }
    for role, name in names.items():
        if (values := fields.read(sweep, role)) is not None and np.isfinite(values).any():
            radar.add_field(name, {"data": np.ma.masked_invalid(values)})
    keys = {"refl_field": "dbz", "zdr_field": "zdr", "rhv_field": "rhohv", "phi_field": "phidp"}
    given = {key: names[role] for key, role in keys.items()}
    return pyart.filters.moment_and_texture_based_gate_filter(radar, **given).gate_excluded


def removed_by_wradlib(sweep, fields):
    import wradlib

    dbz = np.nan_to_num(fields.read_or_missing(sweep, "dbz"), nan=-32)
    return wradlib.classify.filter_gabella(dbz, tr1=6, n_p=8, tr2=1.3)


PEERS = {"wradlib": removed_by_wradlib, "Py-ART": removed_by_pyart}


@contextmanager
def not_seen(volume):
    held_out = classifier.Classifier.of(json.loads(weights_without(radar_of(volume)).read_text()))
    with patch.object(classifier, "fitted_classifier", lambda: held_out):
        yield


def offsets_in(names):
    """By field: 3 dB in every Z, and 4 dB in ZDR."""
    return {name: np.float32(4 if role == "zdr" else 3) for role, name in names.items() if role[:3] in ("dbz", "zdr")}


def with_offsets(volume, names):
    offsets_db = offsets_in(names)

    def shifted(sweep):
        def read(name, rays):
            values = sweep.read(name, rays)
            return None if values is None else values + offsets_db.get(name, np.float32(0))

        return replace(sweep, read=read, undecoded=None)

    return replace(volume, sweeps=list(map(shifted, volume.sweeps)))


def masks(sweep, rows):
    """Of precipitation, and of all else."""
    ends = {"sweep_start_ray_index": np.array([0]), "sweep_end_ray_index": np.array([sweep.shape[0] - 1])}
    axes = {"azimuth": sweep.azimuth_deg, "elevation": sweep.elevation_deg.copy(), "range": np.asarray(sweep.range_m)}
    return SCORE["masks"](ends | axes, rows)


def flat(parts):
    return np.concatenate([part.ravel() for part in parts])


def shares(volume, fields, rows, removed):
    """``removed`` gives the mask of the sweep with a number."""
    own = [(number, sweep, both) for number, sweep in enumerate(volume.sweeps) if (both := masks(sweep, rows)).any()]
    dbz = flat(np.nan_to_num(fields.read_or_missing(sweep, "dbz"), nan=-99) for _, sweep, _ in own)
    km = flat(np.broadcast_to(sweep.range_m / 1000, sweep.shape) for _, sweep, _ in own)
    kept = ~flat(removed(number) for number, _, _ in own)
    return SCORE["shares"](dbz, kept, km, *(flat(both[row] for _, _, both in own) for row in (0, 1)))


def by_sweep(volume, values):
    parts = np.split(values, np.cumsum([sweep.shape[0] for sweep in volume.sweeps])[:-1])
    return [part[:, : sweep.shape[1]] for part, sweep in zip(parts, volume.sweeps, strict=True)]


def named_rightly(volume, fields, rows, classes):
    """For each labelled kind, the share of what is removed there that has its class, by water and by gates."""
    for kind in sorted({row["kind"] for row in rows} & {"ground", "biological", "interference"}):
        gone = [
            masks(sweep, [row for row in rows if row["kind"] == kind])[1] & (own > EchoClass.PRECIPITATION)
            for sweep, own in zip(volume.sweeps, classes, strict=True)
        ]
        dbz = flat(fields.read_or_missing(sweep, "dbz")[own] for sweep, own in zip(volume.sweeps, gone, strict=True))
        km = flat(
            np.broadcast_to(sweep.range_m / 1000, sweep.shape)[own]
            for sweep, own in zip(volume.sweeps, gone, strict=True)
        )
        is_right = flat(own[mask] for own, mask in zip(classes, gone, strict=True)) == KINDS[kind]
        yield (
            kind,
            SCORE["shares"](dbz, is_right, km, np.zeros(dbz.size, bool), np.ones(dbz.size, bool))[1],
            is_right.mean(),
        )


def trials(case, rows):
    """The method, the trial, and the two shares."""
    with open_volume(files_of(case)) as opened, not_seen(opened.volume):
        text = SCORE["with_keys"]("\n".join(draft_profile(opened.volume)[0]), case["profile"] + "\\n[censor]")
        tables = {name: own for name, own in tomli.loads(text).items() if name != "store"}
        fields = settle_facts(opened.volume, profile_of(tables)).fields
        off = tables | {"fields": tables["fields"] | dict.fromkeys(("rhohv", "zdr", "phidp"), False)}
        given = {AS_MEASURED: (opened.volume, tables), OFFSETS: (with_offsets(opened.volume, fields.names), tables)}
        given |= {SWITCHED_OFF: (opened.volume, off)} if case["polarization"] == "dual" else {}
        for trial, (volume, own) in given.items():
            output = corrected(volume, own)[0]
            removed = by_sweep(volume, output["flags"] & labelled_regions.CENSORED > 0)
            yield "qcstage", trial, shares(volume, fields, rows, removed.__getitem__)
            if trial == AS_MEASURED and case["polarization"] == "dual":
                for kind, by_water, by_gates in named_rightly(
                    volume, fields, rows, by_sweep(volume, output["echo_class"])
                ):
                    print(
                        f"  {case['case']}: {kind} is named rightly in {by_water:.0%} of water, {by_gates:.0%} of gates"
                    )
        for name, peer in PEERS.items():
            sweeps = opened.volume.sweeps
            yield (
                name,
                AS_MEASURED,
                shares(opened.volume, fields, rows, lambda at, peer=peer, sweeps=sweeps: peer(sweeps[at], fields)),
            )


def labelled_volumes():
    print("By water: the share of precipitation that is removed, and of all else that is left")
    regions, found = table("regions.tsv"), defaultdict(list)
    for case in table("cases.tsv"):
        for method, trial, both in trials(case, [row for row in regions if row["case"] == case["case"]]):
            found[case["polarization"], method, trial].append(both)
            if method == "qcstage":
                print(f"{case['case']:<16} {trial:<16} {both[0]:6.1%} {both[1]:6.1%}", flush=True)
    print_means(found)


def print_means(found):
    for (kind, method, trial), both in found.items():
        means, worst = np.nanmean(both, axis=0), np.nanmax(both, axis=0)
        print(
            f"{kind}, {method}, {trial}: {means[0]:.2%} (worst {worst[0]:.1%}), {means[1]:.1%} (worst {worst[1]:.0%})"
        )


def clear_air():
    print("By gates: the share that is removed; in weather, of the gates above 15 dBZ and of those from 5 to 15 dBZ")
    for pattern in ("rain/KLBB*", "rain/klot_chunks/*", "rain/monte_lema_hail.nc"):
        wavelength_cm, *regions = labelled_regions.VOLUMES[pattern]
        with open_volume(sorted(DATA.glob(pattern))) as opened, not_seen(opened.volume):
            volume = opened.volume
            fields = settle_facts(volume, profile_of()).fields
            removed = {"qcstage": labelled_regions.removed_by_us(volume, wavelength_cm)}
            removed |= {name: [peer(sweep, fields) for sweep in volume.sweeps] for name, peer in PEERS.items()}
            for name, own in removed.items():
                for region, found in zip(regions, labelled_regions.shares(volume, regions, own), strict=True):
                    print(f"{region.title:<32} {name:<8} {', '.join(f'{share:.2%}' for share in found)}", flush=True)


def gauges():
    with TemporaryDirectory() as folder, chdir(folder):
        share, n_mapped = rain_lost_to_the_map(DATA)
    print(f"Prötzel: {n_mapped} volumes had a map of clutter, and it took {share:.2%} of the rain at the gauges")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    labelled_volumes()
    clear_air()
    gauges()
