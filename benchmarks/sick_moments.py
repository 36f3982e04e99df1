"""Sick moments: python -m benchmarks.sick_moments [sound | spoilt | held_out | monitor | series]"""

import csv
import sys
from collections import Counter
from contextlib import chdir
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import sick_limits
from qcstage.common.quantities import RAIN_RHOHV, SENSITIVITY, SYSTEM_PHASE
from qcstage.estimation import estimates
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.stages import observe_only
from qcstage.steps.unknowns import Residuals
from qcstage.volume.analysis import analyse
from qcstage.volume.correction import no_corrections
from qcstage.volume.facts import settle_facts
from qcstage.volume.plan import Prior
from qcstage.volume.residuals import precipitation_of, z_residual, zdr_residual
from validation import real_volumes
from validation.moments import PROFILE, alarms_on, observed
from validation.paths import DATA
from validation.profiles import STORE, profile_of
from validation.spoiling import SPANS, VOLUMES, RealVolume, Spoiling

FACTORS = (-1, 0.01, 0.1, 0.5, 0.7, 0.9, 0.95, 1.1, 1.5, 2, 10, 100)
SPOILINGS = [
    *(Spoiling(what) for what in (*SPANS, "wavelength", "level")),
    *(Spoiling(what, "noise") for what in SPANS),
    *(Spoiling(what, "constant", amount) for what in SPANS for amount in (0, 0.45, 1)),
    *(Spoiling(what, "scaled", factor) for what in SPANS for factor in FACTORS),
    *(Spoiling("zdr", "offset", sign * db) for db in (0.5, 1, 1.5, 2, 4, 8) for sign in (-1, 1)),
    *(Spoiling("dbz", "offset", sign * db) for db in (3, 6, 10) for sign in (-1, 1)),
]


def real_files():
    with (DATA / "echoes/cases.tsv").open() as table:
        own = [row["files"] for row in csv.DictReader(table, delimiter="\t") if row["files"].startswith("files/")]
    for pattern in (*real_volumes.VOLUMES, "storms/kcrp*", "storms/kfws*", "storms/ksrx*"):
        yield pattern, sorted(DATA.glob(pattern))
    for pattern in own:
        yield pattern, sorted(DATA.glob(f"echoes/{pattern}"))


def real_analyses():
    for pattern, paths in real_files():
        wavelength_cm = real_volumes.WAVELENGTHS_CM.get(pattern)
        profile = profile_of("[melting_layer]\n" + f"[radar]\nwavelength_cm = {wavelength_cm}" * bool(wavelength_cm))
        with open_volume(paths) as opened:
            yield pattern, analyse(settle_facts(opened.volume, profile), profile, Prior())


def sound():
    """What the checks see in each real volume as it is."""
    print("Volume: residuals of ZDR and Z; in precipitation, ρhv's 90th percentile and the steps of Z, ZDR and phase")
    for pattern, analysis in real_analyses():
        zdr = zdr_residual(analysis, no_corrections(analysis))
        residuals = zdr, z_residual(analysis, no_corrections(analysis), zdr)
        figures = [f"{own.value_db:+.2f} ± {own.stderr_db:.2f}" if own else "none" for own in residuals]
        sample, rain = analysis.stretches, precipitation_of(analysis)
        if zdr:
            figures.append(f"{np.percentile(sample.middle('rhohv')[rain], 90):.3f}")
            figures += [f"{np.nanmedian(sample.step(role)[rain]):.2f}" for role in ("dbz", "zdr", "phidp")]
        print(f"{pattern}: {'; '.join([*figures, *analysis.broken.values()])}", flush=True)


def _outcomes(name, exact):
    volume, counts, silent = RealVolume(name, exact), Counter(), []
    for spoiling in SPOILINGS:
        if spoiling.what in SPANS and spoiling.what not in volume.names:
            continue
        share, warnings = volume.outcome(spoiling)
        counts["within" if share >= 0.95 else "warned" if warnings else "silent"] += 1
        if share < 0.95 and not warnings:
            silent.append(f"{spoiling.what} {spoiling.how} {spoiling.amount:g} ({share:.0%})")
    print(f"{name}: {'; '.join(silent) or 'none is silent'}", flush=True)
    return counts


def spoilt():
    """Every way of spoiling one thing in each real volume."""
    for exact in (False, True):
        counts = sum((_outcomes(name, exact) for name in VOLUMES), Counter())
        print(f"With a Z offset that is {'given as exact' if exact else 'unmeasured'}: {dict(counts)}")


def _radar_of(volume):
    return round(volume.site.latitude_deg, 1), round(volume.site.longitude_deg, 1)


def held_out():
    """Both of the above, for each radar with the limits that all other radars give."""
    seen = [(_radar_of(analysis.volume), sick_limits.shown_by(analysis)) for _, analysis in real_analyses()]

    def without(radar):
        return sick_limits.in_force(sick_limits.chosen([shown for own, shown in seen if own != radar]))

    for (_, name, key), value in sick_limits.chosen([shown for _, shown in seen]).items():
        print(f"From all {len(dict(seen))} radars, {name} {key or ''} would be {value:.3g}")
    for pattern, first in real_analyses():
        with without(_radar_of(first.volume)):
            profile = profile_of("[melting_layer]")
            analysis = analyse(replace(settle_facts(first.volume, profile), radar=first.radar), profile, Prior())
            told = [*sick_limits.faults(analysis), *Residuals.of(analysis, no_corrections(analysis)).warnings([])]
        print(f"{pattern}: {'; '.join(told) or 'sound'}", flush=True)
    for exact in (False, True):
        counts = Counter()
        for name in VOLUMES:
            with without(_radar_of(RealVolume(name).volume)):
                counts += _outcomes(name, exact)
        print(f"Held out, with a Z offset that is {'given as exact' if exact else 'unmeasured'}: {dict(counts)}")


def monitor():
    """Simulated faults and healthy years, and Prötzel's two real days."""
    faults = {RAIN_RHOHV: {"rhohv_fall": 0.02}, SENSITIVITY: {"lost_db": 3}, SYSTEM_PHASE: {"phase_jump_deg": 20}}
    found, healthy = Counter(), []
    for seed in range(41, 61):
        for quantity, fault in faults.items():
            with TemporaryDirectory() as folder, chdir(folder):
                observed(range(20), seed=seed)
                observed([20], seed=seed, rain=True, **fault)
                found[quantity] += (quantity, "jump") in alarms_on(20)[0]
    print(f"Of 20 simulated faults each, found on their day: {dict(found)}")
    for seed in range(41, 51):
        with TemporaryDirectory() as folder, chdir(folder):
            observed(range(365), seed=seed)
            healthy.append(dict(Counter(alarm for day in alarms_on(*range(365)) for alarm in day)))
    print(f"The alarms of ten healthy simulated years: {healthy}")
    with TemporaryDirectory() as folder, chdir(folder):
        profile, alarms = profile_of(STORE + PROFILE), []
        for number, path in enumerate(sorted(DATA.glob("gauges/protzel/*")), 1):
            with open_volume([path]) as opened:
                estimates.record(profile, observe_only(opened.volume, profile).records)
            alarms += alarms_on(None) * (number % 3 == 0)
    print(f"Prötzel, checked {len(alarms)} times as its volumes come: {Counter(one for own in alarms for one in own)}")


def series():
    """The sensitivity on real series that had no part in the choice of its method."""
    profile = profile_of(PROFILE)
    volumes = {"Montancy": [[path] for path in sorted(DATA.glob("clutter/*"))]}
    for folder in sorted(DATA.glob("network/*")):
        paths = sorted(folder.iterdir())
        volumes[folder.name] = [paths[first : first + 3] for first in range(0, len(paths), 3)]
    for name, own in volumes.items():
        weakest_dbz = []
        for paths in own:
            with open_volume(paths) as opened:
                weakest_dbz += [
                    row.data.get(SENSITIVITY)
                    for row in observe_only(opened.volume, profile).records
                    if row.source == "moments"
                ]
        print(f"{name}: {weakest_dbz}")


if __name__ == "__main__":
    for part in (sound, spoilt, held_out, monitor, series):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
