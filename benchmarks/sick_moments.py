"""Every way of spoiling one thing in each real volume: python -m benchmarks.sick_moments [VOLUME...]"""

import sys
from collections import Counter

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


def main(names):
    for exact in (False, True):
        counts = Counter()
        for name in names or VOLUMES:
            volume, silent = RealVolume(name, exact), []
            for spoiling in SPOILINGS:
                if spoiling.what in SPANS and spoiling.what not in volume.names:
                    continue
                share, warnings = volume.outcome(spoiling)
                counts["within" if share >= 0.95 else "warned" if warnings else "silent"] += 1
                if share < 0.95 and not warnings:
                    silent.append(f"{spoiling.what} {spoiling.how} {spoiling.amount:g} ({share:.0%})")
            print(f"{name}: {'; '.join(silent) or 'none is silent'}", flush=True)
        print(f"With a Z offset that is {'given as exact' if exact else 'unmeasured'}: {dict(counts)}")


if __name__ == "__main__":
    main(sys.argv[1:])
