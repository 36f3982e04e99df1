"""The route, the formats, parts, cores, the order of rays and sweeps, the system phase, known offsets and `init`
change nothing.
"""

import itertools

import numpy as np
import pytest

from tests.user_path.variations import FACTORS, Variation, fitted_to, load, pairwise_variations, result_of
from validation.real_volumes import VOLUMES, WAVELENGTHS_CM

VARIATIONS = pairwise_variations()
# A hailstorm with several sweeps and an RHI get every variation. The other volumes share them out.
THOROUGH = ("rain/monte_lema_volume/*U.00[138].nc", "rain/nuist_rhi.nc")
CASES = [(pattern, VARIATIONS[half::2]) for pattern in THOROUGH for half in (0, 1)]
CASES += [
    (pattern, [variation])
    for pattern, variation in zip(VOLUMES[1:], itertools.cycle(VARIATIONS))
    if "temperature" not in pattern
]
# Adding a system phase rounds each phase anew in float32, which can tip a threshold at a few gates.
# Their neighbouring rays share the change.
LIMITS = {"qc_phidp": (0.07, 1.5), "qc_kdp": (0.05, 1.5), "qc_flags": (0, 255)}
LIMITS_DB, TIPPED_SHARE = (0.02, 0.5), 0.03


def test_the_variations_hold_every_pair_that_can_occur():
    for (one, values), (other, others) in itertools.combinations(FACTORS.items(), 2):
        for pair in itertools.product(values, others):
            wanted = dict(zip((one, other), pair, strict=True))
            assert any(wanted.items() <= vars(each).items() for each in VARIATIONS) == Variation(**wanted).is_possible


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("pattern", "variations"), CASES, ids=lambda each: each if isinstance(each, str) else str(each[0])
)
def test_a_variation_changes_no_result(cli, monkeypatch, data, pattern, variations):
    original = load(sorted(data.glob(pattern)), WAVELENGTHS_CM.get(pattern, 5.3))
    expected, its_record = result_of(cli, monkeypatch, original, Variation())
    for variation in {fitted_to(original, each) for each in variations} - {Variation()}:
        fields, record = result_of(cli, monkeypatch, original, variation)
        assert fields.keys() == expected.keys(), variation
        for name, values in fields.items():
            usual, most = LIMITS.get(name, LIMITS_DB)
            # ODIM has "no echo" where the others have no loss yet.
            off = np.abs(np.nan_to_num(values) - np.nan_to_num(expected[name]))
            is_exact = not variation.system_phase_deg
            assert off.max() <= (usual + 0.03 * (name == "qc_kdp") if is_exact else most), (variation, name)
            assert (off > usual).mean() <= TIPPED_SHARE, (variation, name)
        for name in fields.keys() & {"DBZH", "ZDR"}:
            np.testing.assert_array_equal(np.isnan(fields[name]), np.isnan(expected[name]))
        assert record["freezing_level_m"] == its_record["freezing_level_m"]
        for step, its_step in zip(record["steps"], its_record["steps"], strict=True):
            assert (step["status"], step.get("source")) == (its_step["status"], its_step.get("source"))
            for name in its_step.get("values", {}).keys() - {"system_phase_deg", "system_phase_rays"}:
                wanted = its_step["values"][name] + getattr(variation, f"{step['name']}_db", 0)
                assert step["values"][name] == pytest.approx(wanted, abs=0.001), (variation, name)
            assert step.get("findings", {}) == pytest.approx(its_step.get("findings", {}), abs=0.05), variation
