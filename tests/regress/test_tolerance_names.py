"""A tolerance may name a field by its role."""

import json
import shutil
from pathlib import Path

import netCDF4
import pytest

from qcstage.errors import ProfileError
from qcstage.testing import assert_volumes_close
from tests.helpers import apply
from validation.profiles import ALL_STEPS
from validation.radar_files import shower, write_cfradial

ZDR, ADDED = "differential_reflectivity", "corrected_differential_reflectivity"
ADD = '[output]\nfields = "add"\n'


def write_input(zdr_name=ZDR, **more):
    names = {"DBZH": "reflectivity", "ZDR": zdr_name, "PHIDP": "differential_phase", "RHOHV": "RHOHV"}
    return write_cfradial(fields={names[name]: values for name, values in shower().items()} | more)


def raise_by_half(field, source="out.nc"):
    shutil.copy(source, "other.nc")
    with netCDF4.Dataset("other.nc", "a") as dataset:
        dataset[field][3, 5] += 0.5


def differing(cli, *tolerances, first="out.nc"):
    options = [f"--tolerance={tolerance}" for tolerance in tolerances]
    report = json.loads(cli("compare", "--json", *options, first, "other.nc", status=None).out)
    return [difference["name"] for difference in report["differences"]]


@pytest.mark.parametrize(
    ("profile", "name", "field", "not_field"),
    [
        ("", "ZDR", ZDR, f"{ZDR}_raw"),
        ("", "zdr", ZDR, "reflectivity"),
        ("", "DBZH", "reflectivity", ZDR),
        ("", "dbz", "reflectivity", "reflectivity_raw"),
        ("", "PHIDP", "differential_phase", "qc_phidp"),
        ("", "ZDR_raw", f"{ZDR}_raw", ZDR),
        (ADD, "ZDR", ADDED, ZDR),
        (ADD, "ZDR_raw", ZDR, ADDED),
    ],
)
def test_a_usual_name_stands_for_one_field(cli, profile, name, field, not_field):
    apply(cli, ALL_STEPS + profile, write_input())
    raise_by_half(field)
    assert differing(cli, f"{name}=0.6") == []
    assert differing(cli, "1", f"{name}=0.4") == [field]
    raise_by_half(not_field)
    assert differing(cli, f"{name}=0.6") == [not_field]


def test_an_exact_name_wins_in_any_order(cli):
    apply(cli, ALL_STEPS, write_input())
    raise_by_half(ZDR)
    assert differing(cli, "ZDR=1", f"{ZDR}=0.1") == differing(cli, f"{ZDR}=0.1", "ZDR=1") == [ZDR]


def test_the_field_that_the_profile_chose_plays_the_role(cli):
    apply(cli, ALL_STEPS + '[fields]\nzdr = "mine"\n', write_input("mine", ZDR=shower()["ZDR"]))
    raise_by_half("mine")
    assert differing(cli, "zdr=0.6") == []
    assert differing(cli, "ZDR=0.6") == ["mine"]


@pytest.mark.parametrize("field", [ZDR, "odd"])
def test_without_provenance_the_name_or_the_standard_name_decides(cli, field):
    write_input(field)
    with netCDF4.Dataset("in.nc", "a") as dataset:
        dataset[field].standard_name = "log_differential_reflectivity_hv"
    raise_by_half(field, "in.nc")
    assert differing(cli, first="in.nc") == [field]
    assert differing(cli, "ZDR=0.6", first="in.nc") == []


@pytest.mark.parametrize("name", ["ZDRR", "VRADH", "velocity", "PHIDP_raw", "_raw"])
def test_a_name_that_stands_for_no_field_is_refused(cli, name):
    apply(cli, ALL_STEPS, write_input())
    assert f"names {name}," in cli("compare", "--tolerance", f"{name}=1", "out.nc", "out.nc", status=2).err


def test_suites_and_assert_volumes_close_know_the_usual_names(cli):
    apply(cli, ALL_STEPS, write_input())
    raise_by_half(ZDR)
    case = '[[cases]]\nname = "a"\nprofile = "p.toml"\ninputs = "in.nc"\nreference = "other.nc"\n'
    for tolerance_db, status in ((0.6, 0), (0.4, 1)):
        Path("suite.toml").write_text(case + f"tolerances = {{ ZDR = {tolerance_db} }}\n")
        assert ("passed", "failed")[status] in cli("regress", "suite.toml", status=status).out
    assert_volumes_close("out.nc", "other.nc", {"ZDR": 0.6})
    with pytest.raises(AssertionError, match=f"{ZDR}: 1 gates differ"):
        assert_volumes_close("out.nc", "other.nc", {"ZDR": 0.4})
    with pytest.raises(ProfileError, match="names VRADH"):
        assert_volumes_close("out.nc", "other.nc", {"VRADH": 1})
