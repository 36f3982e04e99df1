"""What `censor` removes from real volumes, beside Py-ART's gate filter: python -m benchmarks.censor

The regions are model-labelled, from pictures of Z, ZDR and ρhv.
"""

import numpy as np

from qcstage.io.readers.formats import open_volume
from qcstage.volume.facts import settle_facts
from validation.labelled_regions import VOLUMES, removed_by_us, shares
from validation.paths import DATA
from validation.profiles import profile_of


def removed_by_pyart(sweep, fields):
    """With its default limits."""
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(*sweep.shape[::-1], 1)
    names = {
        "dbz": "reflectivity",
        "zdr": "differential_reflectivity",
        "rhohv": "cross_correlation_ratio",
        "phidp": "differential_phase",
    }
    for role, name in names.items():
        if (values := fields.read(sweep, role)) is not None and np.isfinite(values).any():
            radar.add_field(name, {"data": np.ma.masked_invalid(values)})
    keys = {"refl_field": "dbz", "zdr_field": "zdr", "rhv_field": "rhohv", "phi_field": "phidp"}
    given = {key: names[role] for key, role in keys.items()}
    return pyart.filters.moment_and_texture_based_gate_filter(radar, **given).gate_excluded


def main():
    print("the share that is removed; in weather, of the gates above 15 dBZ and of those from 5 to 15 dBZ")
    for pattern, (wavelength_cm, *regions) in VOLUMES.items():
        with open_volume(sorted(DATA.glob(pattern))) as opened:
            volume = opened.volume
            fields = settle_facts(volume, profile_of()).fields
            both = removed_by_us(volume, wavelength_cm), [removed_by_pyart(each, fields) for each in volume.sweeps]
            for region, *found in zip(regions, *(shares(volume, regions, each) for each in both), strict=True):
                ours, theirs = (", ".join(f"{share:.2%}" for share in each) for each in found)
                print(f"{region.title:<32} qcstage {ours:<16} Py-ART {theirs}", flush=True)


if __name__ == "__main__":
    main()
