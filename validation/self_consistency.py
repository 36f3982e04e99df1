"""A day of eight simulated storms, and the Z offset that self-consistency finds in it."""

from qcstage.simulate import Radar, Storm
from qcstage.simulate.volumes import simulate_volume
from validation.attenuation import BANDS
from validation.evidence import one_day
from validation.times import DAY_1_S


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
