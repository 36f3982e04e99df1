"""What other programs find in an output: its types, its names, and all that is known of the instrument."""

import bz2
import shutil
import struct
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest

import qcstage
from qcstage.io.readers.formats import open_volume
from tests.helpers import OFFSET, apply, write_odim
from tests.io.file_contents import contents, stored
from validation.cf_check import cf_errors
from validation.instrument import LIGHT_M_PER_S, in_input, in_output
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import shower, write_cfradial
from validation.real_volumes import MORE_VOLUMES, VOLUMES
from validation.runs import read

pytestmark = pytest.mark.filterwarnings("ignore")
EVERYTHING = ALL_STEPS + "[censor]\n[output]\nquality = true\nkdp = true\n"
ODIM = '[output]\nformat = "odim"\n'


@pytest.mark.parametrize("pattern", [*VOLUMES, *MORE_VOLUMES])
def test_the_draft_works_and_neither_output_loses_anything_of_the_instrument(cli, data, pattern):
    parts = sorted(data.glob(pattern))[:9]
    draft, stated = cli("init", *parts).out, in_input(parts)
    for output in ("", ODIM)[: 1 + ("# latitude" not in draft)]:
        cli("apply", "--profile", write_profile(f"{draft}\n{output}"), "--no-record", *parts, "out.nc")
        found = in_output("out.nc")
        assert stated.lost_in(found) == {}
        # No peer here reads China's formats, which all give the Nyquist velocity.
        assert found["nyquist_velocity"] if "china" in pattern else sum(map(bool, stated.values())) >= 4


RADAR = (
    "latitude = 48.0\nlongitude = 11.0\naltitude_m = 120\n[radar]\nwavelength_cm = 10.5\nbeamwidth_deg = 0.9\n"
    "antenna_gain_db = 44.5\nbandwidth_mhz = 1.5\nradar_constant_db = { h = 70.5, v = 71.5 }\n"
)
GIVEN = {
    "latitude": 48,
    "altitude": 120,
    "frequency": LIGHT_M_PER_S / 0.105,
    "radar_beam_width_h": 0.9,
    "radar_beam_width_v": 0.9,
    "radar_antenna_gain_h": 44.5,
    "radar_receiver_bandwidth": 1.5e6,
    "r_calib_radar_constant_h": 70.5,
    "r_calib_radar_constant_v": 71.5,
}


def silent_cfradial():
    return write_cfradial(frequency=None, latitude=None, longitude=None, altitude=None)


def placeholders_in_cfradial():
    return write_cfradial(frequency=[-9999], latitude=0.0, longitude=0.0, altitude=-9999.0)


def placeholders_in_odim():
    path = write_odim(sweeps=[(shower(), {"how": {"wavelength": 0.0}})], how={"beamwidth": 0.0}, lat=0.0)
    with h5py.File(path, "r+") as file:
        file["where"].attrs.update(lon=0.0, height=0.0)
    return path


@pytest.mark.parametrize("output", ["", ODIM])
@pytest.mark.parametrize("make", [silent_cfradial, placeholders_in_cfradial, placeholders_in_odim])
def test_what_only_the_profile_says_reaches_the_output_and_does_not_stick(cli, make, output):
    path = make()
    apply(cli, RADAR + OFFSET + "\n" + output, path)
    found = in_output("out.nc")
    assert {name: [*found[name]] for name in GIVEN} == {name: [pytest.approx(own)] for name, own in GIVEN.items()}
    other_band = write_profile(RADAR.replace("10.5", "5.3") + output)
    cli("apply", "--profile", other_band, "--redo", "out.nc", "redone")
    assert [*in_output("redone")["frequency"]] == [pytest.approx(LIGHT_M_PER_S / 0.053)]
    if (path.suffix == ".h5") == bool(output):
        cli("undo", "redone", "back")
        held = contents if output else stored
        np.testing.assert_equal(held("back"), held(path))


def test_a_copy_keeps_its_inputs_value_and_a_converted_file_takes_the_profiles(cli):
    for path, wavelength_m in ((write_cfradial(), LIGHT_M_PER_S / 5.6e9), (write_odim(), 0.055)):
        apply(cli, "[radar]\nwavelength_cm = 5.5", path)
        cli("apply", "--profile", "p.toml", "--redo", "out.nc", "redone.nc")
        assert [*read("frequency"), *read("frequency", "redone.nc")] == pytest.approx(
            [LIGHT_M_PER_S / wavelength_m] * 2
        )


def test_odd_variables_of_cfradial_do_not_spoil_odim(cli):
    letters = np.frombuffer(b"x" * 70_000, "S1")
    odd = {"rscale": ((), 0.25, {}), "wavelength": ((), 0.0535, {}), "status_xml": (("letters",), letters, {})}
    path = write_cfradial(elevations=(-0.5,), fixed_angle=[359.5], prt=(("time",), np.ones(36), {"units": "ms"}), **odd)
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.setncatts({"gamic_PRF": [800.0, 1000.0], "odim_angles": "0.5; " * 20_000})
    apply(cli, ODIM + 'odim_version = "2.3"', path)
    with open_volume([Path("out.nc")]) as opened, h5py.File("out.nc") as file:
        assert (file["dataset1/where"].attrs["elangle"], file["dataset1/how"].attrs["highprf"]) == (-0.5, 1000)
        assert (opened.volume.sweeps[0].range_m[0], opened.volume.instrument.wavelength_cm) == (
            125,
            pytest.approx(5.353, abs=1e-3),
        )


def test_a_new_odim_file_has_a_radar_constant_of_its_own_convention(cli):
    apply(
        cli,
        "[radar]\nradar_constant_db = 70.7\n" + ODIM,
        write_cfradial(r_calib_radar_constant_h=(("r_calib",), [-70.7], {})),
    )
    with h5py.File("out.nc") as file:
        assert [file["dataset1/how"].attrs[name] for name in ("radconstH", "r_calib_radar_constant_h")] == [70.7, -70.7]


def test_the_quality_fields_and_the_how_of_odim_parts_survive(cli):
    parts = [
        write_odim("1.h5", how={"system": "GEMA500"}),
        write_odim("2.h5", [(shower(), {"elangle": 2})], time="230100"),
    ]
    with h5py.File(parts[0], "r+") as file:
        file["dataset1/data1/quality1/data"] = np.full((36, 160), 200, "u1")
        file.create_group("dataset1/data1/quality1/how").attrs["task"] = "se.smhi.detector.beamblockage"
    apply(cli, OFFSET + "\n" + ODIM, *parts)
    with h5py.File("out.nc") as file:
        group = file["dataset1/data1/quality1"]
        assert (group["how"].attrs["task"], group["data"].dtype, group["data"][0, 0]) == (
            b"se.smhi.detector.beamblockage",
            np.uint8,
            200,
        )
    apply(cli, OFFSET, *parts)
    with netCDF4.Dataset("out.nc") as dataset:
        assert dataset[dataset["DBZH"].ancillary_variables.split()[0]].qualified_variables == "DBZH"
        assert "beamblockage" in dataset["DBZH"].ancillary_variables
    cli("apply", "--profile", write_profile(ODIM), "--redo", "out.nc", "again.h5")
    with h5py.File("again.h5") as file:
        assert file["how"].attrs["system"] == b"GEMA500"


def test_a_radar_object_gets_the_profiles_band():
    radar = pyart.io.read(write_cfradial(frequency=None))
    for wavelength_cm in (10.5, 3.2):
        qcstage.apply(radar, write_profile(f"[radar]\nwavelength_cm = {wavelength_cm}"), redo=True)
        assert radar.instrument_parameters["frequency"]["data"] == pytest.approx([100 * LIGHT_M_PER_S / wavelength_cm])


def test_a_nyquist_velocity_for_each_ray_survives_parts_and_both_formats(cli):
    nyquist = np.where(np.arange(36) < 10, 8.0, 12.0)
    moments, by_ray = (
        shower(),
        {"nyquist_velocity": (("time",), nyquist, {}), "n_samples": (("time",), 4 * nyquist, {})},
    )
    parts = [write_odim(sweeps=[({"ZDR": moments["ZDR"]}, {})]), "velocity.nc"]
    apply(cli, "", parts[0])
    axes = {name: read(name) for name in ("time", "azimuth")}
    write_cfradial(parts[1], {"DBZH": moments["DBZH"]}, **axes, **by_ray)
    apply(cli, ODIM, *parts)
    cli("apply", "--profile", write_profile(""), "--redo", "out.nc", "again.nc")
    np.testing.assert_array_equal([read(name, "again.nc") for name in by_ray], [nyquist, 4 * nyquist])


@pytest.mark.parametrize(
    ("pattern", "velocity", "band"),
    [
        ("rain/monte_lema_volume/*U.00[23].nc", "velocity", "C"),
        ("rain/boxpol.mvol", "VRADH", "X"),
        ("rain/klot_chunks/*", "velocity", "S"),
    ],
)
def test_pyart_dealiases_grids_and_finds_the_rain_from_kdp(cli, data, pattern, velocity, band):
    apply(cli, "[output]\nkdp = true", *sorted(data.glob(pattern))[:13])
    radar = pyart.io.read("out.nc")
    rate = pyart.retrieve.est_rain_rate_kdp(radar, kdp_field="qc_kdp")["data"]
    alpha, beta = pyart.retrieve.qpe._coeff_rkdp_table()[band]
    kdp = radar.fields["qc_kdp"]["data"].filled(0)
    assert np.sum(kdp > 0.3) > 100
    np.testing.assert_allclose(rate[kdp > 0.3], alpha * kdp[kdp > 0.3] ** beta, rtol=1e-4)
    grid = pyart.map.grid_from_radars(radar, (1, 20, 20), ((2e3, 2e3), (-2e5, 2e5), (-2e5, 2e5)), fields=["qc_kdp"])
    assert grid.fields["qc_kdp"]["data"].count() > 5
    if band == "X":
        # Py-ART takes a minute over the noise of this whole sweep.
        radar = pyart.util.subset_radar(radar, [velocity], rng_max=12_000)
    measured = radar.fields[velocity]["data"]
    unfolded = pyart.correct.dealias_region_based(radar, vel_field=velocity)["data"]
    folds = (unfolded - measured) / (2 * radar.instrument_parameters["nyquist_velocity"]["data"][:, None])
    assert (np.ma.count(unfolded), np.abs(folds - folds.round()).max() < 1e-3) == (measured.count(), True)
    assert 1 < radar.instrument_parameters["nyquist_velocity"]["data"].max() / np.abs(measured).max() + 0.02 < 2


@pytest.mark.parametrize("pattern", ["rain/terrey_melting.h5", "formats/china/nuist*", "formats/ambon*"])
def test_a_converted_volume_is_cfradial_1_5_with_the_values_that_were_measured(cli, data, pattern):
    (path,) = data.glob(pattern)
    apply(cli, EVERYTHING, path)
    assert cf_errors("out.nc") == set()
    with netCDF4.Dataset("out.nc") as dataset, open_volume([path]) as opened:
        fields = {name: own for name, own in dataset.variables.items() if own.dimensions == ("time", "range")}
        assert {own.dtype.str[1:] for own in fields.values()} <= {"i1", "i2", "i4", "f4"}
        assert (dataset.version, all(own.units and own.long_name for own in fields.values())) == ("1.5", True)
        assert [dataset[name].axis for name in ("range", "azimuth")] == [
            "radial_range_coordinate",
            "radial_azimuth_coordinate",
        ]
        for name in opened.volume.fields:
            written = read(f"{name}_raw" if f"{name}_raw" in fields else name).astype("f4")
            np.testing.assert_array_equal(written, opened.volume.sweeps[0].read(name, slice(None)))


@pytest.mark.parametrize(
    ("text", "dbz"),
    [
        (EVERYTHING, "DBZH"),
        (EVERYTHING + 'fields = "add"', "corrected_reflectivity"),
        ("[output]\nquality = true", "DBZH"),
    ],
)
def test_quality_fields_are_tied_to_their_moments_and_add_no_error_of_cf(cli, text, dbz):
    own = {"DBZH": {"units": "dBZ", "ancillary_variables": "RHOHV"}, "ZDR": {"units": "dB"}}
    moments = {name: (values.astype("f4"), own.get(name, {})) for name, values in shower().items()}
    apply(cli, text, path := write_cfradial(fields=moments))
    with netCDF4.Dataset("out.nc") as dataset:
        named = dataset[dbz].ancillary_variables.split()
        assert {*named} - {"qc_echo_class", "RHOHV"} == {"qc_dbz_stderr", "qc_quality", "qc_flags"}
        assert ("RHOHV" in named, dataset["qc_quality"].is_quality_field) == (dbz == "DBZH", "true")
        assert all(dbz in dataset[name].qualified_variables.split() for name in named if name != "RHOHV")
    assert cf_errors("out.nc") <= cf_errors(path)
    cli("undo", "out.nc", "back.nc")
    np.testing.assert_equal(stored("back.nc"), stored(path))


@pytest.mark.parametrize("as_cfradial", [False, True])
@pytest.mark.parametrize("has_groups", [False, True])
def test_a_sweep_has_a_quantity_that_it_never_measured_only_if_the_profile_wants_it(cli, as_cfradial, has_groups):
    path = write_odim(sweeps=[(shower(), {}), ({"DBZH": shower()["DBZH"]}, {"starttime": "230100"})])
    if as_cfradial:
        apply(cli, "", path)
        cli("undo", "out.nc", path := "in.nc")
    apply(cli, ALL_STEPS + ODIM + f"odim_empty_groups = {str(has_groups).lower()}", path)
    with h5py.File("out.nc") as file:
        groups = [own for name, own in file["dataset2"].items() if name.startswith("data")]
        by_quantity = {bytes(np.bytes_(own["what"].attrs["quantity"])): own for own in groups}
        assert [name in by_quantity for name in (b"RHOHV", b"ZDR", b"DBZH")] == [has_groups, has_groups, True]
        for group in (by_quantity[name] for name in (b"RHOHV", b"ZDR") if has_groups):
            assert (group["data"][...] == group["what"].attrs["nodata"]).all()
        assert len(groups) == max(int(own.name.rpartition("data")[2]) for own in groups)


def test_nexrad_gives_its_frequency_and_gain_and_its_model_data_are_passed_over(cli, data):
    chunks = [path.read_bytes() for path in sorted((data / "rain/klot_chunks").iterdir())[:3]]
    # Message 29, whose body is full of what looks like the header of a radial.
    body = struct.pack(">12xHBB", 60_000, 8, 31) * 25_000
    record = bz2.compress(bytes(12) + struct.pack(">HBBHHII", 65535, 8, 29, 0, 18838, 0, 16 + len(body)) + body)
    Path("in").write_bytes(b"".join([*chunks[:2], struct.pack(">i", len(record)), record, chunks[2]]))
    apply(cli, "", "in")
    assert (read("azimuth").size, 2.7e9 <= read("frequency")[0] <= 3e9) == (240, True)
    assert 44 < read("radar_antenna_gain_h") < 46.5
    with open_volume([data / "rain/KLBB20160601_150025_V06"]) as opened:
        assert opened.volume.instrument.wavelength_cm == pytest.approx(100 * LIGHT_M_PER_S / 2850e6)


@pytest.mark.parametrize(("facility", "first_m"), [(b"XXXXXXXX", 2125), (b"RADX    ", 2000)])
def test_the_first_gate_of_uf_lies_where_its_writer_meant_it(cli, facility, first_m):
    radar = pyart.io.read(write_cfradial(fields={"reflectivity": shower()["DBZH"]}))
    radar.range.update(meters_to_center_of_first_gate=2125.0, meters_between_gates=250.0)
    pyart.io.write_uf("in.uf", radar)
    content = bytearray(Path("in.uf").read_bytes())
    size = struct.unpack_from(">i", content)[0] + 8
    for start in range(0, len(content), size):
        content[start + 84 : start + 92] = facility
    Path("in.uf").write_bytes(content)
    apply(cli, "", "in.uf")
    assert read("range")[0] == first_m


@pytest.mark.parametrize("name", ["Östby".encode("latin-1"), "Östby".encode(), "\ufffdstby".encode()])
def test_a_draft_works_however_the_place_is_spelt(cli, name):
    with h5py.File(write_odim(), "r+") as file:
        file["what"].attrs["source"] = np.bytes_(b"PLC:" + name)
    Path("p.toml").write_text(draft := cli("init", "in.h5").out)
    cli("apply", "--profile", "p.toml", "in.h5", "out.nc")
    assert "stby" in draft


def test_an_iris_file_with_one_sweep_of_its_task_is_a_part(cli, data):
    shutil.copy(data / "formats/ambon_one_sweep.RAW", "in")
    apply(cli, "", "in")
    assert read("fixed_angle") == pytest.approx(pyart.io.read_sigmet("in").fixed_angle["data"][:1])
