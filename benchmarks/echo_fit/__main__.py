"""Fits the classifier of echoes, and one more for each labelled radar without that radar: python -m benchmarks.echo_fit

It takes about half an hour on two cores. `benchmarks.censor` then scores each radar by the fit that did not see it.
"""

import json
import multiprocessing
import os
import warnings
from functools import partial
from importlib.resources import files

from benchmarks.echo_fit import doubt
from benchmarks.echo_fit.examples import even_rain_examples, examples_of
from benchmarks.echo_fit.labelled import labelled_volumes, table, weights_without
from benchmarks.echo_fit.networks import fitted
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import Classifier

COPIES = 150
CLEAR_AIR = ("rain/KLBB*", "rain/klot_chunks/*")

_jobs = []


def _run(number):
    return _jobs[number]()


def in_processes(jobs):
    """They are forked, so that they share the examples."""
    _jobs[:] = jobs
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        return pool.map(_run, range(len(jobs)), 1)


def all_examples(volumes, cases):
    ordered = [
        (radar, sorted(scans, key=lambda scan: round(scan.elevation_deg.mean(), 1))) for _, radar, scans in volumes
    ]
    donors = [(radar, scans) for radar, scans in ordered if (scans[0].labels > EchoClass.PRECIPITATION).sum() > 3000]
    makers = [
        examples_of(seed, radar, scans, donors, COPIES if name in cases else COPIES // 2)
        for seed, ((name, _, _), (radar, scans)) in enumerate(zip(volumes, ordered, strict=True))
    ]
    makers += [even_rain_examples(seed, COPIES) for seed in range(12)]
    return [own for part in in_processes([partial(list, maker) for maker in makers]) for own in part]


def _write(path, weights, trials):
    path.write_text(json.dumps(weights | {"doubt": doubt.chosen(trials)}, separators=(",", ":")) + "\n")


def fit_all(volumes, cases, examples):
    def without(radar):
        weights = fitted([own for own in examples if radar not in own.radars])
        classifier = Classifier.of(weights | {"doubt": {}})
        return weights, [
            doubt.trials(classifier, scans, name) for name, own, scans in volumes if own == radar and name in cases
        ]

    radars = [None, *dict.fromkeys(radar for name, radar, _ in volumes if name in (*cases, *CLEAR_AIR))]
    folds = dict(zip(radars, in_processes([partial(without, radar) for radar in radars]), strict=True))
    for radar, (weights, _) in folds.items():
        path = weights_without(radar) if radar else files("qcstage.science.echoes") / "weights.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        _write(path, weights, [own for other, (_, trials) in folds.items() if other != radar for own in trials])


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    labelled, names = list(labelled_volumes()), [case["case"] for case in table("cases.tsv")]
    fit_all(labelled, names, all_examples(labelled, names))
