"""The melting layer on simulated volumes: python -m benchmarks.accuracy melting_layer"""

import numpy as np

from validation.melting_layer import a_volume, errors_m
from validation.scores import rms


def main():
    errors = errors_m(range(1000, 1200))
    print(
        f"layers found: {np.isfinite(errors).sum()} of 200; rms {rms(errors):.0f} m, mean {np.nanmean(errors):+.0f} m"
    )
    for kind, count in (("convection", 200), ("snow", 150), ("clear air", 50)):
        found = [a_volume(seed, kind)[0] for seed in range(2000, 2000 + count)]
        layers, snow = sum(bool(each.layer) for each in found), sum(each.all_snow for each in found)
        print(f"{kind}: of {count} volumes, {layers} claim a layer and {snow} claim snow")
