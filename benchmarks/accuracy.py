"""The tables of docs/accuracy.md: python -m benchmarks.accuracy [PART...]"""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import (
    attenuation,
    melting_layer,
    moved_storms,
    real_rain,
    real_sources,
    self_consistency,
    spol,
    stripes,
)
from validation import blend, pairing, satellite, sun
from validation.evidence import estimates_from
from validation.profiles import STORE, profile_of
from validation.scores import rms


def print_sun():
    print("\n30 days, rain on half: rms error, share within two standard errors")
    truths = {"zdr_offset_db": 0.3, "azimuth_offset_deg": 0.12, "elevation_offset_deg": -0.07}
    for title, text in (
        ("fit", sun.RATIOS),
        ("no one-way correction", "[attenuation]\nbeta_db_per_deg = 0"),
        ("weighted_mean", 'method = "weighted_mean"\n' + sun.RATIOS),
    ):
        days = estimates_from(sun.rain_on_half_the_days(30), profile_of(sun.SITE + text))
        for key, truth in {("sun", name): each for name, each in truths.items()}.items() | {
            (("birdbath", "zdr_offset_db"), 0.4)
        }:
            errors, stderrs = np.array([(each.value - truth, each.stderr) for each in days[key] if each.usable]).T
            print(
                title,
                key,
                f"{rms(errors):.3f}, every other day {rms(errors[1::2]):.3f},",
                f"{np.mean(np.abs(errors) < 2 * stderrs):.2f}, worst {np.abs(errors).max():.3f}",
            )


def print_pairing():
    print(
        "\nFour hours, α drifting, radome dry, wet, dry: held-out mean difference, deviation, correlation; rms errors"
    )
    happening = pairing.event(40, duration_s=4 * 3600, alpha_swing_db_per_deg=0.03)
    rows = {name: [] for name in ("uncorrected", "fixed", "dynamic", "hourly", "event")}
    for elapsed_s in range(0, 4 * 3600, 600):
        ours, theirs = happening.volumes(elapsed_s)
        pairing.write_reference(theirs)
        for mode in ("dynamic", "hourly", "event"):
            steps, error_db = pairing.outcome(ours, STORE + pairing.PAIRED + f'mode = "{mode}"')
            errors = np.subtract(pairing.numbers(steps), (ours.radar.alpha_db_per_deg, -2.4, ours.radar.radome_loss_db))
            for name, kind in (
                (mode, "fitted"),
                *[(each, each) for each in ("uncorrected", "fixed") if mode == "dynamic"],
            ):
                scores = [
                    steps["attenuation"]["evidence"][f"{kind}_{each}"]
                    for each in ("mean_difference_db", "standard_deviation_db", "correlation")
                ]
                rows[name].append([*scores, *errors, error_db])
    for name, each in rows.items():
        print(
            name,
            np.round(np.mean(each, axis=0)[:3], 2),
            "α, bias, radome, Z:",
            np.round(np.sqrt(np.mean(np.square(each), axis=0))[3:], 3),
        )


def print_blend():
    print("\nrms error (dB) over 60 days, seeds 100 to 119: mean and worst; then as applied under previous_day")
    errors = {source: [] for source in blend.SOURCES}
    for seed in range(100, 120):
        truth_db, evidence = blend.sixty_days(seed)
        for source, rows in errors.items():
            values_db = blend.held(evidence, source)
            rows.append((rms(values_db - truth_db), rms(values_db[:-1] - truth_db[1:])))
    for source, rows in errors.items():
        print(
            source,
            np.round([np.mean(rows, axis=0), np.max(rows, axis=0)], 3).T.tolist(),
            "seeds over 0.05:",
            sum(row[0] > 0.05 for row in rows),
        )


def print_satellite():
    print("\nrms error (dB) of the Z offset as applied over half a year, seeds 100 to 109: mean and worst")
    years = [satellite.half_a_year(seed) for seed in range(100, 110)]
    for source in ("blend", "clutter"):
        errors_db = [rms(satellite.applied_errors_db(*each, source)) for each in years]
        print(source, f"{np.mean(errors_db):.2f} {np.max(errors_db):.2f}")


PARTS = {
    "satellite": print_satellite,
    "attenuation": attenuation.main,
    "moved_storms": moved_storms.main,
    "stripes": stripes.main,
    "real_rain": real_rain.main,
    "melting_layer": melting_layer.main,
    "sun": print_sun,
    "pairing": print_pairing,
    "blend": print_blend,
    "spol": spol.main,
    "self_consistency": self_consistency.main,
    "real_sources": real_sources.main,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(Path(scratch)):
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
