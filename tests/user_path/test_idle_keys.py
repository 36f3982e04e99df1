"""A key that the profile's own choices leave without effect gets a warning, and the volume still goes out."""

import pytest

from tests.helpers import apply, write_odim
from validation.profiles import LIQUID
from validation.runs import provenance

ATTENUATION = LIQUID + "[attenuation]\n"
IDLE = [
    (ATTENUATION, "attenuation.alpha_limits_db_per_deg = [0.05, 0.1]", 'method = "self_consistent"'),
    (ATTENUATION, "attenuation.beta_limits_db_per_deg = [0.01, 0.02]", 'method = "self_consistent"'),
    (ATTENUATION, "attenuation.min_fit_rise_deg = 10", 'method = "self_consistent"'),
    (ATTENUATION, "attenuation.zphi_exponent = 0.6", 'method = "zphi"'),
    ("[birdbath]\n", "birdbath.max_sigmas = 3", 'method = "fmi"'),
    ("[sun]\n", "sun.chu_min_fill = 0.5", 'detector = "chu"'),
    ("[sun.flux]\n", "sun.flux.adjusted = true", 'file = "flux.txt"'),
    ("[pairing]\n", "pairing.event_gap_hours = 5", 'mode = "event"'),
    ("[wet_radome]\n", "wet_radome.max_gap_hours = 5", 'gauge = "gauge.csv"'),
    ("[temperature]\n", "temperature.valid_c = [0, 30]", "zdr_coefficients_db = [0.1]"),
    ("[environment]\n", "environment.max_gap_hours = 5", 'freezing_level_m = "levels.csv"'),
    ("[input]\n", "input.max_wait_s = 5", "join_parts = true"),
]


@pytest.mark.parametrize(("tables", "setting", "choice"), IDLE, ids=[each[1] for each in IDLE])
def test_a_key_warns_until_its_method_is_chosen(cli, tables, setting, choice):
    key, _, value = setting.partition(" = ")
    text = f"{tables}{key.rpartition('.')[2]} = {value}\n"
    assert f"{key} has no effect" in apply(cli, text).err
    assert any(each.startswith(key) for each in provenance()["warnings"])
    assert f"{key} has no effect" in cli("validate", "p.toml").err
    assert "has no effect" not in apply(cli, text + choice).err


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('[zdr_offset]\nsources = ["birdbath"]\nstatic_db = 0.2', "zdr_offset.static_db"),
        ('[output]\nfields = "add"\nkeep_raw = false', "output.keep_raw"),
        ('[output]\nodim_source = "NOD:other"', "output.odim_source"),
        ('[output]\nformat = "odim"\nodim_source = "NOD:other"', "output.odim_source"),
    ],
)
def test_a_key_that_another_overrules(cli, text, key):
    assert f"{key} has no effect" in apply(cli, text, write_odim()).err
