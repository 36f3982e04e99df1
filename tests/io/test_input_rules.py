"""Rules that hold after every reader: codes, units, order, position, and the content of a field."""

import shutil
import struct
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest
import xradar
from packaging.version import Version

import qcstage
from qcstage.common.threads import HDF_LOCK
from qcstage.io.readers.formats import open_volume
from qcstage.io.readers.pyart_object import volume_of
from qcstage.io.writers import cfradial
from tests.helpers import LINEAR_STEPS, OFFSET, apply, step, write_odim
from tests.io.file_contents import opened
from validation.profiles import write_profile
from validation.radar_files import RISE_DEG, shower, write_cfradial
from validation.runs import provenance, read
from validation.times import seconds

KLBB = "rain/KLBB20160601_150025_V06"


def changed_copy(source, *pairs, path="in.bin"):
    content = Path(source).read_bytes()
    for old, new in pairs:
        assert old in content
        content = content.replace(old, new)
    Path(path).write_bytes(content)
    return path


@pytest.mark.parametrize("no_data_deg", [-0.709, -999.0, 327.67])
def test_a_code_for_no_data_does_not_decide_the_phases_period(cli, no_data_deg):
    fields = shower(system_deg=150)
    fields["PHIDP"] %= 180
    fields["PHIDP"][:, -10:] = no_data_deg
    apply(cli, LINEAR_STEPS, write_cfradial(fields=fields))
    assert step("attenuation")["values"]["phase_period_deg"] == 180
    assert read("qc_pia")[:, 140] == pytest.approx(4.8, abs=0.2)


def test_undetect_in_cfradial_is_no_echo_in_a_file_a_radar_and_a_tree(cli):
    codes = np.where(RISE_DEG > 0, 120, 0).astype("u1") * np.ones((36, 1), "u1")
    packing = {"scale_factor": 0.5, "add_offset": -32.0, "_FillValue": np.uint8(255), "_Undetect": 0.0}
    apply(cli, OFFSET, write_cfradial(fields={"DBZH": (codes, packing)}))
    radar, tree = pyart.io.read("in.nc"), xradar.io.open_cfradial1_datatree("in.nc")
    for each in (radar, tree):
        qcstage.apply(each, "p.toml")
    for dbz in (read("DBZH"), radar.fields["DBZH"]["data"].filled(np.nan), tree["sweep_0"]["DBZH"].values):
        np.testing.assert_array_equal(dbz, np.where(codes, 29, np.nan))


@pytest.mark.parametrize("nothing", [np.nan, 0.0])
def test_an_empty_field_gives_way_to_a_full_one(cli, nothing):
    apply(cli, LINEAR_STEPS, write_cfradial(fields=shower() | {"UPHIDP": np.full((36, 160), nothing)}))
    assert provenance()["fields"]["phidp"] == "PHIDP"
    assert read("qc_pia")[:, -1] == pytest.approx(4.8, abs=0.2)


@pytest.mark.parametrize(("name", "value", "words"), [("RHOHV", 0.68, "ρhv"), ("SNRH", -20, "SNR")])
def test_an_unusable_moment_in_strong_echo_is_told(cli, name, value, words):
    done = apply(cli, LINEAR_STEPS, write_cfradial(fields=shower() | {name: np.full((36, 160), value)}))
    assert f"its {words} ({name}) " in done.err
    assert "no rain" not in cli("explain", "out.nc").out


@pytest.mark.parametrize("place", [{"latitude": 0.0, "longitude": 0.0}, {"altitude": -9999.0}, {"altitude": None}])
def test_a_placeholder_is_no_position(cli, place):
    assert "site." in apply(cli, LINEAR_STEPS, write_cfradial(**place)).err
    site = '[site]\nname = "x"\nlatitude = 48.0\nlongitude = 11.0\naltitude_m = 100\n'
    assert "site." not in apply(cli, site + LINEAR_STEPS, "in.nc").err


def test_a_converted_volume_gets_the_profiles_position(cli):
    with h5py.File(write_odim(lat=0.0), "r+") as file:
        file["where"].attrs["lon"] = 0.0
    apply(cli, '[site]\nname = "x"\nlatitude = 48.0\nlongitude = 11.0\n' + OFFSET, "in.h5")
    assert (read("latitude"), read("altitude")) == (48, 100)


def test_xradar_finds_each_sweep_of_a_volume_that_was_scanned_downwards(cli):
    sweeps = [
        ({"DBZH": np.full((36, 20), 10.0 * each)}, {"starttime": f"230{3 - each}00", "a1gate": 9}) for each in (1, 2, 3)
    ]
    apply(cli, OFFSET, write_odim(sweeps=sweeps))
    tree = xradar.io.open_cfradial1_datatree("out.nc")
    found = {
        float(each["sweep_fixed_angle"]): np.unique(each["DBZH"]).tolist()
        for each in tree.match("sweep_*").children.values()
    }
    assert (found, tree.attrs.get("ray_times_increase", "false")) == ({0.5: [11], 1.0: [21], 1.5: [31]}, "false")


@pytest.mark.parametrize(("product", "start", "stop", "rpm"), [("AZIM", 120.0, 30.0, -3.0), ("SCAN", 30.0, 120.0, 3.0)])
def test_odim_sectors(product, start, stop, rpm):
    write_odim(sweeps=[({"DBZH": np.zeros((90, 20))}, {"startaz": start, "stopaz": stop})], how={"rpm": rpm})
    with h5py.File("in.h5", "r+") as file:
        file["what"].attrs["object"], file["dataset1/what"].attrs["product"] = "AZIM", product
    sweep = opened("in.h5").sweeps[0]
    assert sweep.azimuth_deg[[0, -1]] == pytest.approx([start + rpm / 6, stop - rpm / 6])
    assert (np.diff(sweep.time_s) > 0).all()


def test_the_most_local_odim_attribute_wins():
    with h5py.File(write_odim(how={"radconstH": 60.0}), "r+") as file:
        edges_deg = np.arange(-5.0, 360, 10)
        file["dataset1/data1"].create_group("how").attrs.update(
            startazA=edges_deg[:-1] % 360, stopazA=edges_deg[1:], radconstH=71.5
        )
    volume = opened("in.h5")
    assert (volume.sweeps[0].azimuth_deg[:2].tolist(), volume.instrument.radar_constant_h_db) == ([0, 10], 71.5)


def test_the_iris_header_gives_altitude_constants_and_zone(cli, data):
    profile = cli("init", data / "rain/surgavere.RAW").out
    assert ("altitude_m = 157" in profile, "63.2" in profile) == (True, True)
    content, day = bytearray((data / "rain/surgavere.RAW").read_bytes()), struct.pack("<3h", 2021, 8, 19)
    place = 0
    while (place := content.find(day, place + 1)) > 0:
        second, flags = struct.unpack_from("<iH", content, place - 6)
        if 0 <= second < 3600 and flags & 0x800:
            struct.pack_into("<iH", content, place - 6, second + 3 * 3600, flags ^ 0x800)
    struct.pack_into("<h", content, 6144 + 178, -180)
    Path("local.RAW").write_bytes(content)
    assert opened("local.RAW").start_s == pytest.approx(seconds("2021-08-19T00:02:28"), abs=1)


def test_rainbow_equals_xradars_reading_also_with_two_groups_and_a_start_range(data):
    path = data / "formats/zurich_dBZ.vol"
    other = changed_copy(
        path,
        (b"</pargroup>", b'</pargroup><pargroup refid="ecws"><a>0</a></pargroup>'),
        (b"<start_range>0<", b"<start_range>5<"),
    )
    tree = xradar.io.open_rainbow_datatree(str(path), first_dim="time")
    with open_volume([Path(other)]) as ours:
        for number, sweep in enumerate(ours.volume.sweeps):
            theirs = tree[f"sweep_{number}"]
            np.testing.assert_allclose(np.nan_to_num(sweep.read_or_missing("DBZH"), nan=-32), theirs["DBZH"], atol=0.01)
            np.testing.assert_allclose(sweep.azimuth_deg, theirs["azimuth"] % 360, atol=0.01)
            np.testing.assert_allclose(
                sweep.time_s, theirs["time"].astype("datetime64[ns]").astype(int) / 1e9, rtol=0, atol=0.01
            )
        assert ours.volume.sweeps[0].range_m[0] == 5037.5


def test_a_rainbow_ray_across_the_horizon_and_one_radar_constant():
    edges = np.rint(np.array([-0.2, 0.15, 0.55]) % 360 * 65536 / 360).astype(">u2")
    arrays = [bytes(4) + zlib.compress(each.tobytes()) for each in (edges[:-1], edges[1:], np.ones((2, 4), "u1"))]
    angles = "".join(
        f'<rayinfo refid="{name}angle" blobid="{at}" rays="2" depth="16"/>' for at, name in enumerate(("start", "stop"))
    )
    Path("in.ele").write_bytes(
        f"""<volume type="ele"><scan><pargroup><anglestep>0.4</anglestep><rangestep>0.1</rangestep>
        <pw_index>2</pw_index><rspdphradconst>71.5</rspdphradconst></pargroup>
        <slice><posangle>90</posangle>
        <slicedata time="12:00:00" date="2024-05-01">{angles}
        <rawdata blobid="2" rays="2" bins="4" type="dBZ" min="-31.5" max="95.5" depth="8"/></slicedata></slice></scan>
        <sensorinfo><lon>10</lon><lat>50</lat><alt>9</alt></sensorinfo></volume><!-- END XML -->""".encode()
        + b"".join(
            b'<BLOB blobid="%d" size="%d" compression="qt">\n%b' % (at, len(each), each)
            for at, each in enumerate(arrays)
        )
    )
    volume = opened("in.ele")
    assert (volume.sweeps[0].elevation_deg[0], volume.instrument.radar_constant_h_db) == pytest.approx(
        (-0.025, 71.5), abs=0.003
    )


@pytest.mark.parametrize("zone", ["06:00:00 -6", "06:00:00 -6:00", "17:30:00 +0530", "12:00:00 0:00"])
def test_time_zones_and_a_cdm_data_type(cli, zone):
    write_cfradial(time=(("time",), np.arange(36.0), {"units": f"seconds since 2024-03-20 {zone}"}))
    with netCDF4.Dataset("in.nc", "a") as dataset:
        dataset.cdm_data_type = "RADIAL"
    apply(cli, OFFSET, "in.nc")
    assert opened("in.nc").start_s == seconds("2024-03-20T12:00")
    assert xradar.io.open_cfradial1_datatree("out.nc")["sweep_0"]["time"].min() == np.datetime64("2024-03-20T12:00")


def test_new_fields_have_coordinates_and_are_listed(cli):
    with netCDF4.Dataset(write_cfradial(fields={"DBZH": shower()["DBZH"]}), "a") as dataset:
        dataset.field_names = "DBZH"
    apply(cli, OFFSET, "in.nc")
    cli("undo", "out.nc", "back.nc")
    with netCDF4.Dataset("out.nc") as out, netCDF4.Dataset("back.nc") as back:
        assert (sorted(out.field_names.split(", ")), back.field_names) == (["DBZH", "DBZH_raw", "qc_flags"], "DBZH")
        assert out["qc_flags"].coordinates == "elevation azimuth range"


def test_a_large_variable_restarts_the_timer_for_each_block(cli, monkeypatch):
    starts = []
    monkeypatch.setattr(cfradial, "_BLOCK_VALUES", 10)
    monkeypatch.setattr(HDF_LOCK, "cpu_limit_s", 8.0)
    monkeypatch.setattr("signal.setitimer", lambda _which, limit_s: starts.append(limit_s))
    with open_volume([write_cfradial(form="NETCDF3_CLASSIC", spectra=(("n", "k"), np.ones((500, 10)), {}))]) as source:
        cfradial.copy_as_measured(source.files[0], source.homes, source.layout, Path("out.nc"), ())
    assert starts.count(8.0) > 500


def test_level_2_equals_pyarts_reading(data):
    theirs = volume_of(radar := pyart.io.read(str(data / KLBB)))
    with open_volume([data / KLBB]) as source:
        ours = source.volume
        assert (ours.site, set(ours.fields), ours.warnings) == (theirs.site, set(theirs.fields), [])
        assert [each.fixed_deg for each in source.scans.scans] == pytest.approx(radar.fixed_angle["data"])
        for sweep, other in zip(ours.sweeps, theirs.sweeps, strict=True):
            n_gates = sweep.shape[1]
            np.testing.assert_array_equal(sweep.range_m, other.range_m[:n_gates])
            for name in ("azimuth_deg", "elevation_deg", "time_s"):
                np.testing.assert_allclose(getattr(sweep, name), getattr(other, name), rtol=0, atol=0.002)
            for name in ours.fields:
                expected = other.read_or_missing(name)
                assert np.allclose(sweep.read_or_missing(name), expected[:, :n_gates], atol=1e-4, equal_nan=True)
                assert np.isnan(expected[:, n_gates:]).all()


def test_level_2_that_ends_early_is_told(cli, data):
    Path("cut").write_bytes((data / KLBB).read_bytes()[:1_095_453])
    assert "ends early, after 1080 rays" in apply(cli, OFFSET, "cut").err


def test_gamic_without_ray_times(data):
    with h5py.File(shutil.copyfile(data / "rain/boxpol.mvol", "in.mvol"), "r+") as file:
        rays = file["scan0"].pop("ray_header")[()]
        file["scan0/ray_header"] = rays[[name for name in rays.dtype.names if name != "timestamp"]]
    np.testing.assert_allclose(opened("in.mvol").sweeps[0].time_s, rays["timestamp"] / 1e6, rtol=0, atol=3)


def test_a_profile_in_another_code_page_gets_a_true_message(cli):
    Path(write_profile()).write_bytes('[site]\nname = "관악산"\n'.encode("cp949"))
    Path("sjis.toml").write_bytes('[site]\nname = "表"\n'.encode("cp932"))
    assert "it is not UTF-8" in cli("validate", "sjis.toml", status=2).err
    assert "is not UTF-8, and its code page can't be known" in cli("validate", "p.toml").err


@pytest.mark.parametrize("constants_db", [(70.8, 70.8), (70.8, 66.0)])
def test_calibrations_survive_conversion_in_a_form_that_xradar_reads(cli, constants_db):
    sweeps = [
        (shower(), {"starttime": start, "how": {"radconstH": constant_db, "RXbandwidth": 0.8}})
        for start, constant_db in zip(("230000", "230100"), constants_db, strict=True)
    ]
    apply(cli, "[zdr_offset]\nstatic_db = 0.1", write_odim(sweeps=sweeps))
    # Before version 0.12, xradar always reads the calibration.
    options = {"optional_groups": True} if Version(xradar.__version__) >= Version("0.12") else {}
    assert "radar_calibration" in xradar.io.open_cfradial1_datatree("out.nc", **options).children
    with open_volume([Path("in.h5")]) as before, open_volume([Path("out.nc")]) as after:
        for old, new in zip(before.volume.sweeps, after.volume.sweeps, strict=True):
            assert new.instrument.radar_constant_h_db == pytest.approx(old.instrument.radar_constant_h_db)
            assert new.instrument.bandwidth_mhz == pytest.approx(0.8)
