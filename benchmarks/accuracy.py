"""The docs' tables of accuracy, all from simulation: python -m benchmarks.accuracy"""

import contextlib
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from qcstage.simulate import simulate_volume
from tests import test_attenuation, test_pairing, test_sun, test_weather
from tests.helpers import NIGHT_S, corrected, profile_of, rms
from tests.sites import STORE, estimates_from


def attenuation():
    print(
        "\nrms error of PIA (dB) over storms 10 to 14: none, linear, zphi, self_consistent;",
        "then with α and β 30 % off: zphi, self_consistent",
    )
    for band, radar in test_attenuation.RADARS.items():
        rows, alpha = [], radar.alpha_db_per_deg
        for seed in range(10, 15):
            truth = simulate_volume(radar, replace(test_attenuation.STORMS[band], seed=seed), NIGHT_S, seed=seed)
            wrong = f"\nalpha_db_per_deg = {alpha / 1.3}\nbeta_db_per_deg = {radar.beta_db_per_deg / 1.3}"
            texts = [f'method = "{each}"' for each in ("linear", "zphi", "self_consistent")]
            found = [
                corrected(truth.volume, test_attenuation.ATTENUATION + text)[0]["pia"]
                for text in (*texts, texts[1] + wrong, texts[2] + wrong)
            ]
            rows.append([test_attenuation.error_db(truth, pia_db, alpha) for pia_db in (0, *found)])
        print(
            band, np.round(np.mean(rows, axis=0), 2), "each storm, none and linear:", np.round(rows, 2)[:, :2].tolist()
        )


def sun():
    print("\n30 days, rain on half: rms error, share within two standard errors")
    truths = {"zdr_offset_db": 0.3, "azimuth_offset_deg": 0.12, "elevation_offset_deg": -0.07}
    for title, text in (
        ("fit", ""),
        ("no one-way correction", "[attenuation]\nbeta_db_per_deg = 0"),
        ("weighted_mean", 'method = "weighted_mean"'),
    ):
        days = estimates_from(test_sun.a_month(), profile_of(test_sun.SITE + text))
        for key, truth in {("sun", name): each for name, each in truths.items()}.items() | {
            (("birdbath", "zdr_offset_db"), 0.4)
        }:
            errors, stderrs = np.array([(each.value - truth, each.stderr) for each in days[key] if each.usable]).T
            print(
                title,
                key,
                f"{rms(errors):.3f}, every other day {rms(errors[1::2]):.3f},",
                f"{np.mean(np.abs(errors) < 2 * stderrs):.2f}",
            )


def pairing():
    print(
        "\nFour hours, α drifting, radome dry, wet, dry: held-out mean difference, deviation, correlation; rms errors"
    )
    happening = test_pairing.event(40, duration_s=4 * 3600, alpha_swing_db_per_deg=0.03)
    rows = {name: [] for name in ("uncorrected", "fixed", "dynamic", "hourly", "event")}
    for elapsed_s in range(0, 4 * 3600, 600):
        ours, theirs = happening.volumes(elapsed_s)
        test_pairing.write_reference(theirs)
        for mode in ("dynamic", "hourly", "event"):
            steps, error_db = test_pairing.outcome(ours, STORE + test_pairing.PAIRED + f'mode = "{mode}"')
            errors = np.subtract(
                test_pairing.numbers(steps), (ours.radar.alpha_db_per_deg, -2.4, ours.radar.radome_loss_db)
            )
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


def blend():
    print("\nrms error (dB) over 60 days, seeds 100 to 119: mean and worst; then as applied under previous_day")
    errors = {source: [] for source in test_weather.SOURCES}
    for seed in range(100, 120):
        truth_db, evidence = test_weather.sixty_days(seed)
        for source, rows in errors.items():
            values_db = test_weather.held(evidence, source)
            rows.append((rms(values_db - truth_db), rms(values_db[:-1] - truth_db[1:])))
    for source, rows in errors.items():
        print(
            source,
            np.round([np.mean(rows, axis=0), np.max(rows, axis=0)], 3).T.tolist(),
            "seeds over 0.05:",
            sum(row[0] > 0.05 for row in rows),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(Path(scratch)):
        for part in (attenuation, sun, pairing, blend):
            part()
