"""The attenuation correction on real storms, judged without qcstage's own checks. `benchmarks.accuracy` prints this."""

from validation.real_rain import STORMS, behind_less_front_db, trend_against_khtx


def main():
    print("\nZDR behind the rain less that in front (dB): measured, adaptive, linear")
    for name in STORMS:
        found_db = [*behind_less_front_db(name), behind_less_front_db(name, 'method = "linear"')[1]]
        print(f"{name:<28}", *(f"{each:+6.2f}" for each in found_db))
    print("KHTX less ARMOR against the phase (dB per degree)")
    for title, text in (("uncorrected", "max_pia_db = 0"), ("adaptive", ""), ("linear", 'method = "linear"')):
        print(f"{title:<12} {{:+.3f}} ± {{:.3f}}".format(*trend_against_khtx(text)))
