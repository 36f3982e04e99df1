"""Geometry, position, times and pulse come from the file itself, and what is broken in it is told."""

import bz2
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pyart
import pytest
import xradar

import qcstage
from qcstage.io.readers.formats import open_volume
from tests.helpers import LINEAR_STEPS, apply, write_odim
from validation.profiles import profile_of
from validation.radar_files import shower, write_cfradial
from validation.runs import provenance, read
from validation.times import seconds

STATIC = "[z_offset]\nstatic_db = 1.0\n"


def volume_of(path):
    with open_volume([Path(path)]) as opened:
        return opened.volume


def test_iris_gates_are_the_headers(data):
    for path in data.glob("network/PDA/*160[0-2]*"):
        assert {float(each) for sweep in volume_of(path).sweeps for each in np.diff(sweep.range_m)} == {1000}


@pytest.mark.parametrize(("name", "width_us"), [("rain/surgavere.RAW", 2.0), ("formats/zurich_dBZ.vol", 0.5)])
def test_the_pulse_width_is_kept(cli, data, name, width_us):
    assert volume_of(data / name).sweeps[0].instrument.pulse_width_us == pytest.approx(width_us)
    if "zurich" in name:
        apply(cli, STATIC, data / name)
        assert read("nyquist_velocity").min() > 1


def test_threads_do_not_mix_up_cut_and_whole_iris_files(data):
    whole = next(data.glob("network/CDV/*160023*"))
    Path("cut").write_bytes(whole.read_bytes()[: 6144 * 20])

    def is_read(path):
        try:
            return bool(volume_of(path).sweeps)
        except qcstage.FileError:
            return False

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(is_read, [whole, "cut"] * 3)) == [True, False] * 3


def uf_ray(number, moments, gate_m, n_gates):
    """By the format's description of 1980. Positions count words, from 1."""
    start, index, body = 49 + 2 * len(moments), b"", b""
    for name, value in moments.items():
        values = (
            np.where(np.arange(n_gates) == 20_000 // gate_m, 50, value) if name == "DZ" else np.full(n_gates, value)
        )
        index += struct.pack(">2sh", name.encode(), start + len(body) // 2)
        header = (start + len(body) // 2 + 19, 100, 0, 0, gate_m, n_gates, 150, 64, 64, 16, 0, 340, 32)
        body += struct.pack(">13h12x", *header) + np.rint(100 * values).astype(">i2").tobytes()
    sweep, size = number // 36, start - 1 + len(body) // 2
    record = struct.pack(">2s9h8s8s", b"UF", size, 46, 46, 46, number + 1, 1, number + 1, 1, sweep + 1, b"x", b"x")
    record += struct.pack(">13h2s", 45, 0, 0, 10, 0, 0, 100, 23, 6, 1, 12, *divmod(number, 60), b"UT")
    tilt = 64 * (1 + sweep)
    record += struct.pack(">8h8sh", number % 36 * 640, tilt, 1, tilt, 640, 23, 6, 1, b"test", -32768)
    record += struct.pack(">3h", len(moments), 1, len(moments)) + index + body
    return struct.pack(">i", len(record)) + record + struct.pack(">i", len(record))


def test_each_ray_of_uf_has_its_own_moments_and_gates(cli):
    sweeps = [({"DZ": 30, "ZD": 1.5}, 500, 60), ({"DZ": 30, "SW": 4, "ZD": 1.5, "QQ": 9}, 250, 140)]
    Path("in.uf").write_bytes(b"".join(uf_ray(number, *sweeps[number // 36]) for number in range(72)))
    apply(cli, STATIC, "in.uf")
    for ray in (0, -1):
        assert read("range")[np.nanargmax(read("reflectivity")[ray])] == pytest.approx(20_000, abs=300)
        assert np.nanmax(read("differential_reflectivity")[ray]) == pytest.approx(1.5)
    assert read("QQ")[-1, 0] == pytest.approx(9)


@pytest.fixture
def records(data):
    """The header, and the packed records of KLBB's metadata and of its first three cuts."""
    content = (data / "rain/KLBB20160601_150025_V06").read_bytes()
    found, at = [content[:24]], 24
    while len(found) < 20:
        size = 4 + abs(int.from_bytes(content[at : at + 4], signed=True))
        found.append(content[at : (at := at + size)])
    return found


def test_a_nexrad_whose_name_starts_with_t_keeps_its_altitude(records):
    plain = bz2.decompress(records[2][4:])
    start = plain.index(b"RVOL") + 8
    moved = bz2.compress(plain.replace(plain[start : start + 12], struct.pack(">ffhH", 18.1156, -66.0781, 867, 34)))
    Path("a").write_bytes(records[0][:20] + b"TJUA" + records[1] + struct.pack(">i", len(moved)) + moved)
    sites = [volume_of("a").site for _ in range(2)]
    assert [(each.altitude_m, round(each.latitude_deg, 3)) for each in sites] == [(901, 18.116)] * 2


@pytest.mark.parametrize(("damage", "words"), [("swapped", "out of order"), ("lost", "rays are missing")])
def test_nexrad_records_that_are_swapped_or_lost(records, damage, words):
    records[7:9] = records[8:6:-1] if damage == "swapped" else records[8:9]
    Path("a").write_bytes(b"".join(records))
    volume = volume_of("a")
    assert (len(volume.sweeps), words in str(volume.warnings)) == (3, True)


def test_ray_times_that_contradict_their_sweep_give_way(cli):
    wrong_s = seconds("2004-01-01T00:00") + np.arange(36.0)
    done = apply(cli, STATIC, write_odim(sweeps=[(shower(), {"how": {"startazT": wrong_s, "stopazT": wrong_s + 1}})]))
    assert (provenance()["volume_time"][:16], "its own time was used" in done.err) == ("2024-05-01T23:00", True)


def test_a_radar_whose_range_is_in_km():
    in_m, in_km = (pyart.io.read(write_cfradial()) for _ in range(2))
    in_km.range |= {"data": in_km.range["data"] / 1000, "units": "km"}
    for radar in (in_m, in_km):
        qcstage.apply(radar, profile_of(LINEAR_STEPS))
    assert in_m.fields["qc_pia"]["data"].max() > 4
    np.testing.assert_allclose(in_km.fields["DBZH"]["data"], in_m.fields["DBZH"]["data"], atol=0.01)


@pytest.mark.parametrize("oddity", ["transposed", "undecoded times"])
def test_an_odd_tree_is_corrected_like_any_other(oddity):
    write_odim(sweeps=[(shower() | {"TH": shower()["DBZH"]}, {})])
    usual = xradar.io.open_odim_datatree("in.h5")
    odd = xradar.io.open_odim_datatree("in.h5", decode_times=oddity == "transposed")
    if oddity == "transposed":
        odd["sweep_0"]["DBZH"] = odd["sweep_0"]["DBZH"].T
    for tree in (usual, odd):
        qcstage.apply(tree, profile_of(LINEAR_STEPS + "[radar]\nwavelength_cm = 5.3"))
    for name in ("DBZH", "TH"):
        np.testing.assert_array_equal(odd["sweep_0"][name].transpose("azimuth", "range"), usual["sweep_0"][name])


def test_a_corrected_tree_that_xradar_saved_is_not_corrected_again(cli):
    tree = xradar.io.open_odim_datatree(write_odim())
    qcstage.apply(tree, profile_of(STATIC))
    xradar.io.to_odim(tree, "saved.h5", source="NOD:test")
    assert "corrected" in apply(cli, STATIC, "saved.h5", status=None).err
    assert not Path("out.nc").exists()


def test_widespread_rain_with_a_broken_rhohv_is_told(cli):
    fields = shower(360) | {"RHOHV": np.full((360, 160), 0.71), "DBZH": np.full((360, 160), 28.0)}
    assert "ρhv (RHOHV)" in apply(cli, LINEAR_STEPS, write_cfradial(fields=fields)).err


@pytest.mark.parametrize(
    ("head", "words"),
    [
        (b"RSTM\x02\x00", "CINRAD.*PyCINRAD"),
        (b"SSWB\x00\x00\x00\xc4", "DORADE.*RadxConvert"),
        (b"IUPX01 ABCD 011200\r\r\nBUFR", "BUFR"),
        (b"EDPF", "METRANET"),
        (b"\x9c\x00\x0a\x00", "Furuno.*xradar"),
        (b"./navigation.txt".ljust(257, b"\0") + b"ustar", "DataMet.*xradar"),
        (("radialAzim",), "IMD.*PyScanCf"),
        (("Azimuth", "GateWidth"), "EDGE"),
    ],
)
def test_a_format_that_we_know_is_named_with_its_converter(head, words):
    if isinstance(head, bytes):
        Path("a").write_bytes(head + bytes(1000))
    else:
        with netCDF4.Dataset("a", "w") as file:
            for name in head:
                file.createVariable(name, "f4")
    with pytest.raises(qcstage.FileError, match=words):
        volume_of("a")
