import bz2
import gzip
import os
import subprocess
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest
import xradar

import qcstage
from tests.helpers import LINEAR_STEPS, OFFSET, apply, write_odim
from tests.io.file_contents import opened
from validation.profiles import write_profile
from validation.radar_files import RISE_DEG, shower, write_cfradial
from validation.runs import QCSTAGE, provenance, read
from validation.times import NIGHT_S


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("make", [write_cfradial, write_odim])
def test_format_is_known_by_content(cli, make, pack):
    Path("volume.txt").write_bytes(pack(make().read_bytes()))
    apply(cli, LINEAR_STEPS, "volume.txt")
    np.testing.assert_allclose(read("DBZH"), shower()["DBZH"] + 2 + 0.08 * RISE_DEG, atol=0.25)


def test_odim_undetect_and_nodata_are_both_missing(cli):
    dbz = shower()["DBZH"]
    dbz[1], dbz[2] = np.nan, -np.inf
    apply(cli, OFFSET, write_odim(sweeps=[({"DBZH": dbz}, {})]))
    for name in ("DBZH", "DBZH_raw"):
        np.testing.assert_array_equal(np.isfinite(read(name)), np.isfinite(dbz))


def test_odim_a1gate_sets_times_and_never_turns_azimuths():
    sweep = opened(write_odim(sweeps=[(shower(), {"a1gate": 9})])).sweeps[0]
    np.testing.assert_allclose(sweep.azimuth_deg, np.arange(5, 360, 10))
    np.testing.assert_allclose(sweep.time_s[[9, 35, 0, 8]] - NIGHT_S, [0.5, 26.5, 27.5, 35.5])


@pytest.mark.parametrize(
    ("version", "how", "rstart", "wavelength_cm"),
    [
        ("2_0", {"wavelength": 0.053, "pulsewidth": 0.8}, 0.5, 5.3),
        ("2_2", {"pulsewidth": 0.8}, 0.5, None),
        ("2_4", {"frequency": 5.6565e9, "pulsewidth": 8e-7}, 500.0, 5.3),
    ],
)
def test_odim_units_by_version(cli, version, how, rstart, wavelength_cm):
    how |= {"radconstH": 71.5, "radconstV": 71.75, "beamwH": 0.9, "gasattn": 0.016}
    apply(cli, OFFSET, write_odim(sweeps=[(shower(), {"rstart": rstart})], version=version, how=how))
    assert read("range")[0] == 625
    assert read("pulse_width")[0] == pytest.approx(8e-7)
    for known in (opened("in.h5").instrument, opened("out.nc").instrument):
        assert known.wavelength_cm == pytest.approx(wavelength_cm, abs=0.001)
        assert (known.radar_constant_h_db, known.radar_constant_v_db) == (71.5, 71.75)
        assert (known.beamwidth_h_deg, known.gas_attenuation_db_per_km) == (0.9, 0.008)


def test_odim_moments_are_matched_by_quantity(cli):
    ones = np.ones((36, 160))
    first, second = (
        {"DBZH": 10 * ones, "TH": 11 * ones, "UPHIDP": 12 * ones},
        {"SNRH": 23 * ones, "TH": 21 * ones, "DBZH": 20 * ones},
    )
    apply(cli, OFFSET, write_odim(sweeps=[(first, {}), (second, {})]))
    found = [read(name)[[0, 36], 0] for name in ("DBZH", "TH", "UPHIDP", "SNRH")]
    np.testing.assert_allclose(found, [[11, 21], [11, 21], [12, np.nan], [np.nan, 23]], atol=0.01)


@pytest.mark.parametrize(
    "other", [{"rscale": 250.0}, {"rscale": 500.0}, {"rscale": 375.0}, {"rscale": 250.0, "rstart": 1.125}]
)
def test_sweeps_that_differ_keep_every_gate_at_its_range(cli, other):
    ramp = np.tile(np.arange(160) / 4, (36, 1))
    apply(cli, OFFSET, write_odim(sweeps=[({"DBZH": ramp}, {}), ({"DBZH": ramp[:, :100]}, other)]))
    radar = pyart.io.read("out.nc")
    for number, (count, spacing_m, start_km) in enumerate(
        [(160, 250, 0), (100, other["rscale"], other.get("rstart", 0))]
    ):
        gate = np.floor((radar.range["data"] - 1000 * start_km) / spacing_m)
        expected = np.where((gate >= 0) & (gate < count), gate / 4 + 1, np.nan)
        np.testing.assert_allclose(radar.get_field(number, "DBZH")[0].filled(np.nan), expected, atol=0.01)
        np.testing.assert_allclose(opened("out.nc").sweeps[number].range_m, opened("in.h5").sweeps[number].range_m)


def test_sweeps_that_no_axis_holds_are_named(cli):
    volume = write_odim(sweeps=[(shower(), {}), (shower(), {"rscale": 257.3})])
    assert "sweep 1 has 257.3 m gates" in apply(cli, OFFSET, volume, status=3).err
    assert len(opened(volume).sweeps) == 2


def test_cfradial2_as_xradar_writes_it(cli):
    xradar.io.to_cfradial2(
        xradar.io.open_odim_datatree(write_odim(sweeps=[(shower(), {}), (shower(), {"rscale": 500.0})])), "two.nc"
    )
    apply(cli, LINEAR_STEPS + "[radar]\nwavelength_cm = 5.3", "two.nc")
    np.testing.assert_allclose(read("DBZH")[:36, :160], shower()["DBZH"] + 2 + 0.08 * RISE_DEG, atol=0.25)
    assert opened("out.nc").start_s == pytest.approx(NIGHT_S, abs=1)


@pytest.mark.parametrize("mode", [np.array([b"\xff\xfeppi   "], "S32")[:, None].view("S1"), np.array(["rhi"], object)])
def test_sweeps_go_by_their_angles_whatever_the_mode_says(cli, mode):
    dimensions = ("sweep", "string_length")[: mode.ndim]
    apply(cli, LINEAR_STEPS + "[output]\nkeep_raw = false", write_cfradial(sweep_mode=(dimensions, mode, {})))
    assert not opened("in.nc").sweeps[0].is_rhi
    assert read("qc_pia")[:, -1] == pytest.approx(4.8, abs=0.2)


def test_sweeps_of_one_ray_are_one_sweep():
    assert [each.shape for each in opened(write_cfradial(elevations=(90,) * 36)).sweeps] == [(36, 160)]


def test_arms_time_units_on_a_host_in_another_zone():
    write_cfradial(time=(("time",), np.arange(36.0), {"units": "seconds since 2024-05-01 23:00:00 0:00"}))
    command = [*QCSTAGE, "apply", "--profile", write_profile(OFFSET), "in.nc", "out.nc"]
    subprocess.run(command, check=True, env=os.environ | {"TZ": "Asia/Tokyo"})
    assert provenance()["volume_time"] == "2024-05-01T23:00:00Z"
    assert xradar.io.open_cfradial1_datatree("out.nc")["sweep_0"].time.min() == np.datetime64("2024-05-01T23:00")


def test_fields_are_chosen_by_alias_and_a_tie_names_the_cure(cli):
    dbz = (shower()["DBZH"], {"standard_name": "equivalent_reflectivity_factor"})
    apply(cli, OFFSET, write_cfradial(fields={"total_power": dbz, "DBZHC": dbz, "PSIDP": shower()["PHIDP"]}))
    assert provenance()["fields"] == {"dbz_unfiltered": "total_power", "dbz": "DBZHC", "phidp": "PSIDP"}
    tie = write_cfradial(fields={"one": dbz, "other": dbz})
    assert "[fields]" in apply(cli, OFFSET, tie, status=2).err
    apply(cli, OFFSET + '\n[fields]\ndbz = "other"', tie)
    assert (read("other") - read("one") == 1).all()


@pytest.mark.parametrize(
    "make",
    [lambda name, moments: write_cfradial(name, moments), lambda name, moments: write_odim(name, [(moments, {})])],
)
def test_a_file_a_moment_makes_one_volume(cli, make):
    apply(cli, LINEAR_STEPS, *(make(name, {name: values}) for name, values in shower().items()))
    np.testing.assert_allclose(read("DBZH"), shower()["DBZH"] + 2 + 0.08 * RISE_DEG, atol=0.25)
    assert len(provenance()["inputs"]) == 4


def test_a_file_a_sweep_makes_one_volume_in_the_order_of_time(cli):
    late = write_odim("late.h5", [(shower(), {"elangle": 2.0})], time="230100")
    apply(cli, LINEAR_STEPS, late, write_cfradial())
    assert read("fixed_angle").tolist() == [0.5, 2]
    assert read("qc_pia")[:, -1] == pytest.approx(4.8, abs=0.2)


@pytest.mark.parametrize(
    ("options", "where", "fault"),
    [
        ({"lat": 48.1}, {}, "11.1 km apart"),
        ({"time": "230500"}, {}, "300 s apart"),
        ({"time": "233000"}, {"elangle": 3.0}, "30 minutes apart"),
        ({}, {"rscale": 500.0}, "gates differ"),
    ],
)
def test_parts_of_different_volumes_are_refused(cli, options, where, fault):
    first = write_odim("z.h5", [({"DBZH": shower()["DBZH"]}, {})])
    second = write_odim("zdr.h5", [({"ZDR": shower()["ZDR"]}, where)], **options)
    assert fault in apply(cli, OFFSET, first, second, status=3).err


def test_a_small_file_that_declares_a_terabyte_is_refused(cli):
    with h5py.File(write_odim(), "r+") as file:
        del file["dataset1/data1/data"]
        file["dataset1/data1"].create_dataset("data", (10**6, 10**6), "u1", chunks=(100, 100))
    with netCDF4.Dataset(write_cfradial(), "a") as dataset:
        dataset.createDimension("huge", 10**6)
        dataset.createVariable("extra", "u1", ("huge", "huge"), chunksizes=(100, 100))
    for name in ("in.h5", "in.nc"):
        assert "the limit is" in apply(cli, OFFSET, name, status=3).err


def test_a_library_that_crashes_gives_a_message():
    crash = "import os, qcstage.cli, qcstage.pipeline.files as f\n"
    crash += "f.write_cfradial = lambda *a: (a[3].touch(), os.abort())\nqcstage.cli.main()"
    command = [QCSTAGE[0], "-c", crash, "apply", "--profile", write_profile(OFFSET), write_cfradial(), "out.nc"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr[:13]) == (3, "error: in.nc:")
    assert not [name for name in os.listdir() if "out" in name]


def write_cfradial2():
    xradar.io.to_cfradial2(xradar.io.open_odim_datatree(write_odim()), "two.nc")
    return Path("two.nc")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [
        write_odim,
        write_cfradial2,
        lambda: write_cfradial(storage={"zlib": True}),
        lambda: write_cfradial(form="NETCDF3_CLASSIC"),
    ],
)
def test_changed_bytes_give_a_result_or_a_clear_error(make, seed):
    volume, random = make(), np.random.default_rng(seed)
    content = np.frombuffer(volume.read_bytes(), "u1").copy()
    content[random.integers(8, min(content.size, 30_000), 12)] = random.integers(0, 256, 12)
    volume.write_bytes(content.tobytes())
    done = subprocess.run(
        [*QCSTAGE, "apply", "--profile", write_profile(LINEAR_STEPS), volume, "out.nc"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == (0 if Path("out.nc").exists() else 3)
    assert "Traceback" not in done.stderr
    assert "unexpected" not in done.stderr


def test_old_netcdf4_without_dimension_numbers_gets_fields_of_the_right_shape(cli):
    with h5py.File(write_cfradial(), "r+") as file:
        for each in file.values():
            for name in {"_Netcdf4Dimid", "_Netcdf4Coordinates"} & each.attrs.keys():
                del each.attrs[name]
        for name in ("range", "time"):
            file.move(name, "last")
            file.move("last", name)
    apply(cli, LINEAR_STEPS, "in.nc")
    np.testing.assert_allclose(read("DBZH"), shower()["DBZH"] + 2 + 0.08 * RISE_DEG, atol=0.25)


def test_a_valid_max_that_pyart_wrote_hides_no_phase(cli):
    limits = {"valid_min": -180.0, "valid_max": 180.0, "_FillValue": -9999.0}
    fields = shower(system_deg=150)
    apply(cli, LINEAR_STEPS, write_cfradial(fields=fields | {"PHIDP": (fields["PHIDP"].astype("f4"), limits)}))
    radar = pyart.io.read("in.nc")
    qcstage.apply(radar, "p.toml")
    for pia_db in (read("qc_pia"), radar.fields["qc_pia"]["data"].filled()):
        assert pia_db[:, -1] == pytest.approx(4.8, abs=0.2)


def test_missing_values_of_every_kind_enter_no_estimate(cli):
    ones = np.ones((36, 160))
    zdr_db = 0.4 * ones
    zdr_db[::4], zdr_db[1, 50:], zdr_db[2, 50:] = -190, np.nan, -np.inf
    volume = write_odim(sweeps=[({"ZDR": zdr_db, "DBZH": 25 * ones}, {"elangle": 90.0})])
    apply(cli, '[zdr_offset]\nsources = ["birdbath"]\n[birdbath]\nmethod = "nuist"', volume)
    (record,) = provenance()["steps"]
    assert (record["values"]["offset_db"], record["evidence"]["filters_left_out"]) == (0.4, ["rhohv"])


def test_a_packed_file_that_unpacks_past_the_limit_is_refused(cli, monkeypatch):
    monkeypatch.setattr("qcstage.io.readers.formats.MAX_DECOMPRESSED_BYTES", 10_000)
    Path("in.gz").write_bytes(gzip.compress(write_odim().read_bytes()))
    assert "bytes when unpacked" in apply(cli, OFFSET, "in.gz", status=3).err


def test_a_library_that_hangs_gives_a_message():
    hang = "import qcstage.cli, qcstage.common.workers as p, qcstage.io.readers.formats as o\np._LIBRARY_CPU_S = 0.1\n"
    hang += "o._open_container = lambda *a: sum(range(10**15))\nqcstage.cli.main()"
    command = [QCSTAGE[0], "-c", hang, "apply", "--profile", write_profile(OFFSET), write_cfradial(), "out.nc"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, "it hangs the library" in done.stderr) == (3, True)


def test_odim_readings_that_are_all_zero_give_way_to_the_nominal_angles():
    zeros = dict.fromkeys(("startazA", "stopazA", "elangles", "startazT"), np.zeros(36))
    sweep = opened(write_odim(sweeps=[(shower(), {"how": zeros})])).sweeps[0]
    assert (sweep.azimuth_deg[1], sweep.elevation_deg[1], sweep.time_s[1] - NIGHT_S) == (15, 0.5, 1.5)


@pytest.mark.parametrize("name", ["UF_FILE", "MDV_PPI_FILE", "CHL_RHI_FILE", "NEXRAD_CDM_FILE", "SIGMET_RHI_FILE"])
def test_what_else_pyart_reads(cli, name):
    apply(cli, OFFSET, getattr(pyart.testing, name))
    dbz = provenance()["fields"]["dbz"]
    assert np.nanmedian(read(dbz) - read(f"{dbz}_raw")) == pytest.approx(1, abs=0.01)
