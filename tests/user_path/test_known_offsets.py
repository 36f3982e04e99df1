"""An offset of Z or ZDR that the profile knows and takes out changes nothing else, under every step."""

import itertools

import numpy as np
import pytest

from qcstage.io.readers.formats import open_volume
from qcstage.volume.facts import settle_facts
from tests.helpers import four_sweeps, raised
from validation.profiles import profile_of
from validation.real_volumes import VOLUMES, WAVELENGTHS_CM
from validation.runs import corrected

METHODS = ("adaptive", "self_consistent", "zphi", "adaptive", "linear")
OFFSETS_DB = ((-5.3, 1.7), (6.1, -2.4), (-11.0, -0.6))
RAIN = [pattern for pattern in VOLUMES if pattern.startswith(("rain/", "pair/", "formats/dow8", "clutter/"))]
RAIN.remove("rain/monte_lema_temperature.nc")
PROFILE = """
[radar]
radome_diameter_m = 6
{wavelength}
[z_offset]
static_db = {z_db}
[zdr_offset]
static_db = {zdr_db}
[wet_radome]
[blockage]
sectors = [{{ azimuth_deg = [100, 140], from_km = 3, loss_db = 4 }}]
[attenuation]
method = "{method}"
[censor]
[output]
kdp = true
quality = true
"""


@pytest.mark.parametrize(
    ("pattern", "method", "offsets_db"), list(zip(RAIN, itertools.cycle(METHODS), itertools.cycle(OFFSETS_DB)))
)
def test_a_known_offset_changes_nothing_else(data, pattern, method, offsets_db):
    wavelength = f"wavelength_cm = {WAVELENGTHS_CM[pattern]}" if pattern in WAVELENGTHS_CM else ""
    z_db, zdr_db = offsets_db
    with open_volume(sorted(data.glob(pattern))) as opened:
        volume = four_sweeps(opened.volume)
        names = settle_facts(volume, profile_of()).fields.names
        expected, its_record = corrected(volume, PROFILE.format(wavelength=wavelength, method=method, z_db=0, zdr_db=0))
        for role, by_db in {"dbz": z_db, "zdr": zdr_db, "dbz_v": z_db - zdr_db}.items():
            volume = raised(volume, names.get(role), by_db)
        text = PROFILE.format(wavelength=wavelength, method=method, z_db=z_db, zdr_db=zdr_db)
        fields, record = corrected(volume, text)
    assert fields.keys() == expected.keys()
    # The signs of blockage are stored in steps of 0.5 dB, and a rounding error may tip one of them over.
    apart_db = np.nan_to_num(np.abs(fields["blockage"] - expected["blockage"])).max(axis=1, keepdims=True)
    assert (np.sum(apart_db > 0.05) <= 1, apart_db.max() < 1) == (True, True)
    for name, values in fields.items():
        differs = ~np.isclose(values, expected[name], rtol=0, atol=0.05, equal_nan=True) & (apart_db <= 0.05)
        assert differs.sum() <= 1e-4 * np.isfinite(expected["dbz"]).sum(), name
    assert record["freezing_level_m"] == pytest.approx(its_record["freezing_level_m"], abs=1)
    assert [step["status"] for step in record["steps"]] == [step["status"] for step in its_record["steps"]]
