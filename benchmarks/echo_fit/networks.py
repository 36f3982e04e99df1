"""From examples to the contents of `qcstage/science/echoes/weights.json`."""

from dataclasses import replace

import numpy as np
from sklearn.neural_network import MLPClassifier

from benchmarks.echo_fit.labelled import MIXED
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import MOST_SIGMAS

# Noise on the inputs, in standard deviations, keeps a network from knowing a radar by its quirks.
NOISE, PENALTY, RATE = 0.25, 0.01, 3e-3
PRECIPITATION_UNITS, KIND_UNITS, EPOCHS = (64, 24), (32,), 6


def _layers(inputs, is_known, labels, units, random):
    network = MLPClassifier(units, alpha=PENALTY, batch_size=512, learning_rate_init=RATE, random_state=0)
    for epoch in range(EPOCHS):
        noisy = inputs + np.float32(NOISE) * random.standard_normal(inputs.shape, "f4") * is_known
        network.partial_fit(noisy, labels, classes=np.unique(labels))
        # scikit-learn has no schedule for Adam.
        network._optimizer.learning_rate_init = RATE * (1 - (epoch + 1) / EPOCHS) ** 1.5
    return [
        [own.astype(float).round(4).tolist() for own in layer]
        for layer in zip(network.coefs_, network.intercepts_, strict=True)
    ]


def _fair(examples):
    """Without ρhv, a filled layer of birds looks like even rain or snow, unless a low sweep has another above it."""
    own = examples.features
    if "rhohv" in own:
        return examples
    is_steep = np.sinh(own["height"]) > 0.055 * np.exp(own["range"])
    is_alike = (own["fill_9"] > 0.85) & (own["dbz"] > 5) & (is_steep | ("above_height" not in own))
    kept = ~(is_alike & (examples.labels == EchoClass.BIOLOGICAL))
    return replace(
        examples, features={name: values[kept] for name, values in own.items()}, labels=examples.labels[kept]
    )


def fitted(examples):
    """Without the doubt."""
    examples = list(map(_fair, examples))
    names, random = sorted({name for own in examples for name in own.features}), np.random.default_rng(0)
    inputs = np.concatenate(
        [
            np.column_stack([own.features.get(name, np.full(own.labels.size, np.nan, "f4")) for name in names])
            for own in examples
        ],
        dtype="f4",
    )
    labels, is_known = np.concatenate([own.labels for own in examples]), np.isfinite(inputs)
    means, sigmas = (own(inputs[::5], axis=0, dtype=float).round(4) for own in (np.nanmean, np.nanstd))
    inputs = np.nan_to_num((inputs - means.astype("f4")) / sigmas.astype("f4")).clip(-MOST_SIGMAS, MOST_SIGMAS)
    has_kind = (labels > EchoClass.PRECIPITATION) & (labels != MIXED)
    # Much interference is made up, and that must not make it the likeliest class. Near the radar, it has no shape yet.
    is_far = np.concatenate([own.features["range"] for own in examples]) > np.log(15)
    has_kind &= (labels != EchoClass.INTERFERENCE) | is_far & (random.random(labels.size) < 0.5)
    return {
        "version": 1,
        "scales": {
            name: [mean, sigma] for name, mean, sigma in zip(names, means.tolist(), sigmas.tolist(), strict=True)
        },
        "precipitation": _layers(inputs, is_known, labels == EchoClass.PRECIPITATION, PRECIPITATION_UNITS, random),
        "kinds": _layers(inputs[has_kind], is_known[has_kind], labels[has_kind], KIND_UNITS, random),
        "classes": np.unique(labels[has_kind]).tolist(),
    }
