"""Self-consistency on days of eight simulated storms. `benchmarks.accuracy` prints this."""

from itertools import product

from benchmarks.attenuation import SIZES
from benchmarks.fit_rain_relations import MINUTES
from qcstage.simulate.drops import Drops
from validation.self_consistency import a_day


def main():
    print("\nSelf-consistency, eight storms of measured drops: the error of the Z offset, and its stated error (dB)")
    for band, shapes, celsius in product("SCX", ("thurai", "brandes"), (10, 20)):
        days = [a_day(band, size, Drops(shapes, celsius, MINUTES)) for size in SIZES.values()]
        print(
            band,
            f"{shapes:<8}{celsius} °C",
            *(f"{name} {each.value + 2:+.2f} ± {each.stderr:.2f}" for name, each in zip(SIZES, days, strict=True)),
        )
