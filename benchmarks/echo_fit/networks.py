"""From examples to the contents of `qcstage/science/echoes/weights.json`."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from sklearn.neural_network import MLPClassifier

from benchmarks.echo_fit.labelled import MIXED, UNLABELLED
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.classifier import MOST_SIGMAS

# Noise on the inputs, in standard deviations, keeps a network from knowing a radar by its quirks.
NOISE, PENALTY, RATE, EPOCHS = 0.25, 0.02, 4e-3, 6
# On a new radar, one network's mistakes depend much on its seed. So the outputs of several small ones are averaged.
MEMBERS, PRECIPITATION_UNITS, KIND_UNITS = 4, (24, 12), (24,)


def _layers(inputs, is_known, labels, units, random):
    members = [
        MLPClassifier(units, alpha=PENALTY, batch_size=1024, learning_rate_init=RATE, random_state=seed)
        for seed in range(MEMBERS)
    ]
    for epoch in range(EPOCHS):
        noisy = inputs + np.float32(NOISE) * random.standard_normal(inputs.shape, "f4") * is_known
        for member in members:
            member.partial_fit(noisy, labels, classes=np.unique(labels))
            # scikit-learn has no schedule for Adam.
            member._optimizer.learning_rate_init = RATE * (1 - (epoch + 1) / EPOCHS) ** 1.5
    return [[own.astype(float).round(4).tolist() for own in layer] for layer in _side_by_side(members)]


def _side_by_side(members):
    """The weights and the biases of each layer of one network, whose outputs are the mean of the members'."""
    first, *middle, last = zip(*(member.coefs_ for member in members), strict=True)
    *hidden, output = zip(*(member.intercepts_ for member in members), strict=True)
    weights = [np.hstack(first), *(block_diag(*own) for own in middle), np.vstack(last) / len(members)]
    return zip(weights, [*map(np.hstack, hidden), np.mean(output, axis=0)], strict=True)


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


def _kinds(examples, random):
    """The labels for the second network, which sees only what the first did not take for precipitation."""
    own, labels = examples.features, examples.labels
    chance = random.random(labels.size)
    has_kind = (labels > EchoClass.PRECIPITATION) & (labels != MIXED)
    # Much interference is made up, and that must not make it the likeliest class. Near the radar, it has no shape yet.
    has_kind &= (labels != EchoClass.INTERFERENCE) | (own["range"] > np.log(15)) & (chance < 0.5)
    # Where the weak rim of precipitation is lost, the noise is to blame.
    is_rim = (labels == EchoClass.PRECIPITATION) & (own["above_floor"] < 6) & (own["dbz"] < 10) & (chance < 0.07)
    return np.where(is_rim, EchoClass.NOISE, labels * has_kind)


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
    kinds = np.concatenate([_kinds(own, random) for own in examples])
    has_kind = kinds != UNLABELLED
    return {
        "version": 1,
        "scales": {
            name: [mean, sigma] for name, mean, sigma in zip(names, means.tolist(), sigmas.tolist(), strict=True)
        },
        "precipitation": _layers(inputs, is_known, labels == EchoClass.PRECIPITATION, PRECIPITATION_UNITS, random),
        "kinds": _layers(inputs[has_kind], is_known[has_kind], kinds[has_kind], KIND_UNITS, random),
        "classes": np.unique(kinds[has_kind]).tolist(),
    }
