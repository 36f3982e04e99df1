"""What a Py-ART user writes today: peer_pyart.py IN OUT [IN OUT ...]."""

import sys

import pyart


def correct(source, target):
    radar = pyart.aux_io.read_odim_h5(source) if source.endswith(".h5") else pyart.io.read(source)
    if "reflectivity_horizontal" in radar.fields:
        radar.fields["reflectivity"] = radar.fields.pop("reflectivity_horizontal")
    usual = {
        "REF": "reflectivity",
        "DBZ": "reflectivity",
        "ZDR": "differential_reflectivity",
        "PHIDP": "differential_phase",
        "RHOHV": "cross_correlation_ratio",
    }
    radar.fields = {usual.get(name, name): field for name, field in radar.fields.items()}
    gates = pyart.filters.GateFilter(radar)
    gates.exclude_below("cross_correlation_ratio", 0.85)
    gates.exclude_masked("reflectivity")
    radar.fields["differential_reflectivity"]["data"] -= 0.2
    _, pia, corrected_z, _, pida, corrected_zdr = pyart.correct.calculate_attenuation_zphi(
        radar,
        fzl=4200.0,
        gatefilter=gates,
        a_coef=0.02,
        beta=0.64884,
        c=0.15917,
        d=1.0804,
        phidp_field="differential_phase",
        temp_ref="fixed_fzl",
    )
    radar.add_field("corrected_reflectivity", corrected_z)
    radar.add_field("corrected_differential_reflectivity", corrected_zdr)
    radar.add_field("path_integrated_attenuation", pia)
    radar.add_field("path_integrated_differential_attenuation", pida)
    pyart.io.write_cfradial(target, radar)


if __name__ == "__main__":
    for pair in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        correct(*pair)
