"""Self-consistency on days of eight simulated storms. `benchmarks.accuracy` prints this."""

from itertools import product

from benchmarks.attenuation import BANDS, SIZES
from benchmarks.fit_rain_relations import MINUTES
from qcstage.simulate import Radar, Storm
from qcstage.simulate.drops import Drops
from qcstage.simulate.volumes import simulate_volume
from tests.sites import DAY_1_S, one_day


def a_day(band, drop_size, drops, ray_deg=2.0):
    """The day's estimate, for a radar whose Z is 2 dB low."""
    wavelength_cm, gate_m, n_gates = BANDS[band]
    radar = Radar(
        wavelength_cm=wavelength_cm,
        gate_m=gate_m,
        n_gates=n_gates,
        ray_deg=ray_deg,
        transmitter_db=-2,
        receiver_zdr_db=0.4,
    )
    storms = (
        Storm(seed, 25, 52, start_s=DAY_1_S + 9000 * seed, drops=drops, drop_size=drop_size, overhead_dbz=-20)
        for seed in range(8)
    )
    volumes = (simulate_volume(radar, storm, storm.start_s, (1.0,)) for storm in storms)
    text = "[environment]\nfreezing_level_m = 4000\n[zdr_offset]\nstatic_db = 0.4\n[self_consistency]"
    return one_day(volumes, text, "self_consistency")["z_offset_db"]


def main():
    print("\nSelf-consistency, eight storms of measured drops: the error of the Z offset, and its stated error (dB)")
    for band, shapes, celsius in product("SCX", ("thurai", "brandes"), (10, 20)):
        days = [a_day(band, size, Drops(shapes, celsius, MINUTES)) for size in SIZES.values()]
        print(
            band,
            f"{shapes:<8}{celsius} °C",
            *(f"{name} {each.value + 2:+.2f} ± {each.stderr:.2f}" for name, each in zip(SIZES, days, strict=True)),
        )
