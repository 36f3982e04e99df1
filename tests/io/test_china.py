"""China's formats: real files against figures from pycwr 0.4.0, and built files against their own codes."""

import bz2
import gzip
import struct
import subprocess
import sys
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qcstage import FileError
from qcstage.io.limits import MalformedError
from qcstage.io.parts.part import read_part
from qcstage.io.readers.formats import open_volume
from qcstage.simulate.pairs import x_band_inside
from tests.helpers import OFFSET, apply, step
from tests.io.china_files import CODINGS, RAY_S, START_S, cd_file, sa_file, standard_file
from tests.io.file_contents import opened
from validation.pairing import PAIRED, X_BAND, numbers, outcome
from validation.profiles import write_profile
from validation.runs import provenance, read
from validation.times import seconds

SB, SC, CC, NUIST = "cinrad_sb.bz2", "cinrad_sc.bz2", "cinrad_cc.gz", "nuist_standard.bz2"
MOMENTS = ("reflectivity", "velocity", "spectrum_width")
PLACED = '[site]\nname = "x"\nlatitude = 39.8\nlongitude = 116.5\naltitude_m = 92\n'


@cache
def unpacked(data, name):
    return (gzip if name == CC else bz2).decompress((data / "formats/china" / name).read_bytes())


def written(content, name="in.bin"):
    Path(name).write_bytes(content)
    return Path(name)


def changed(content, place, layout, *values):
    struct.pack_into(layout, content := bytearray(content), place, *values)
    return content


def source_of(content):
    with open_volume([written(content)]) as source:
        return source


def assert_holds(sweep, name, codes, values, *, first_value=2, repeats=1):
    expected = np.repeat(np.where(codes >= first_value, values, np.nan), repeats, axis=1)
    found = sweep.read_or_missing(name)
    np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=1e-4)
    assert np.isnan(found[:, expected.shape[1] :]).all()


# For Z, V and W as pycwr's base-data readers give them: the count of values, and the CRC of all gates in tenths.
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        (SB, [(90_623, 0x35FB21A5), (393_005, 0x139D6940), (393_005, 0x5E8E4572)]),
        (SC, [(274_267, 0xA1CE9239), (274_157, 0x6B83FF78), (274_242, 0xE4981314)]),
        (CC, [(718_777, 0x4EFFE6FB), (719_009, 0x26BB7F1F), (719_009, 0xDF06E8FC)]),
    ],
)
def test_every_gate_of_a_real_file_is_as_pycwr_reads_it(data, name, figures):
    sweeps = source_of(unpacked(data, name)).volume.sweeps
    for moment, expected in zip(MOMENTS, figures, strict=True):
        rays = [values for sweep in sweeps if (values := sweep.read(moment, slice(None))) is not None]
        if name == SB:
            # Above the split cuts, each of Z's 460 gates fills four of the axis, and the others end after 920.
            rays = [each[:, :: each.shape[1] // 460] if moment == "reflectivity" else each[:, :920] for each in rays]
        gates = np.concatenate([each.ravel() for each in rays])
        tenths = np.rint(10 * np.nan_to_num(gates, nan=-999)).astype("<i2")
        assert (np.isfinite(gates).sum(), zlib.crc32(tenths.tobytes())) == expected


@pytest.mark.parametrize(
    ("name", "n_angles", "start", "duration_s", "largest"),
    [
        (SB, 9, "2018-07-24T05:56:51", 360, (46.5, 174, 165)),
        (SC, 9, "2019-07-03T10:06:33", 360, (75.5, 34, 69)),
        (CC, 14, "2016-07-08T09:43:07", 338, (60.5, 243, 29)),
    ],
)
def test_a_real_file_has_its_times_in_utc_and_its_echo_in_place(data, name, n_angles, start, duration_s, largest):
    volume = source_of(unpacked(data, name)).volume
    time_s, first = np.concatenate([sweep.time_s for sweep in volume.sweeps]), volume.sweeps[0]
    assert (len(set(volume.angles_deg)), time_s[0]) == (n_angles, seconds(start))
    assert (np.ptp(time_s), np.diff(time_s).min() > 0) == (pytest.approx(duration_s, abs=0.2), True)
    assert ["one time" in warning for warning in volume.warnings] == [True] * (name != CC)
    # pycwr ends SB's Z at the last Doppler gate, and its largest value lies farther out.
    dbz = first.read_or_missing("reflectivity")[:, first.range_m < 230_000]
    ray, gate = np.unravel_index(np.nanargmax(dbz), dbz.shape)
    assert dbz[ray, gate] == largest[0]
    assert (first.azimuth_deg[ray], first.range_m[gate] / 1000) == pytest.approx(largest[1:], abs=0.5)


def test_cc_states_its_radar_and_has_gates_of_twice_the_stated_length(data):
    content = unpacked(data, CC)
    source = source_of(content)
    site, known, scan = source.volume.site, source.volume.instrument, source.scans.scans[0]
    assert (site.name, source.scans.attributes["site_name"]) == ("Z9997", "阿克苏")
    assert (site.latitude_deg, site.longitude_deg, site.altitude_m) == pytest.approx((41.16333, 80.235, 1126))
    assert (known.wavelength_cm, known.beamwidth_h_deg, known.antenna_gain_db) == (5.5248, 1, 44)
    assert (scan.parameters["nyquist_velocity"], *scan.range_m[[0, -1]]) == (24.86, 150, 149_850)
    one_ppi_in_metres = changed(changed(content[: 1024 + 512 * 3000], 199, "B", 10), 222, "<H", 300)
    np.testing.assert_array_equal(source_of(one_ppi_in_metres).volume.sweeps[0].range_m, scan.range_m)


def test_nuists_own_file_is_corrected_as_its_cfradial_copy_is(cli, data):
    cli("apply", "--profile", "nuist.toml", data / "formats/china" / NUIST, "out.nc")
    cli("apply", "--profile", "nuist.toml", data / "rain/nuist_rhi.nc", "copy.nc")
    assert provenance()["fields"] == provenance("copy.nc")["fields"]
    assert provenance()["volume_time"] == provenance("copy.nc")["volume_time"]
    assert step("attenuation")["values"] == pytest.approx(step("attenuation", "copy.nc")["values"], rel=1e-3)
    for name in ("reflectivity_raw", "differential_phase", "velocity", "time", "azimuth", "elevation", "range"):
        np.testing.assert_allclose(read(name), read(name, "copy.nc"), atol=1e-4)
    for name in ("reflectivity", "differential_reflectivity"):
        np.testing.assert_allclose(read(name), read(name, "copy.nc"), atol=0.01)


def test_an_x_band_radar_pairs_with_a_real_sc_file(data):
    path = data / "formats/china" / SC
    ours = x_band_inside(source_of(unpacked(data, SC)).volume.at(41, 123, 100), X_BAND, east_km=20, north_km=40)
    site = "reference_site = { latitude = 41, longitude = 123, altitude_m = 100 }"
    steps, error_db = outcome(ours, PAIRED.replace("ref/%Y%m%d_%H%M*.nc", str(path)) + site)
    assert {each["source"] for each in steps.values()} == {"pairing"}
    assert numbers(steps)[:2] == (pytest.approx(0.29, abs=0.02), pytest.approx(-2.4, abs=0.4))
    assert abs(error_db) < 0.3


@pytest.mark.parametrize(
    ("size", "gates_m", "first_m", "middles_m", "ahead_h"),
    [
        (2432, (1000, 250), (500, 125), (500, 125), 0),
        (2432, (1000, 250), (0, 0), (500, 125), 0),
        (2432, (1000, 250), (0, -375), (0, -375), 0),
        (4132, (500, 125), (0, 0), (250, 62.5), 0),
        (3132, (1000, 250), (500, 125), (500, 125), 8),
    ],
)
def test_sa_cb_and_sc_keep_split_cuts_and_put_z_on_the_doppler_gates(size, gates_m, first_m, middles_m, ahead_h):
    content, truth = sa_file(size, gates_m, first_m)
    source = source_of(content)
    sweeps = source.volume.sweeps
    assert [list(scan.moments) for scan in source.scans.scans] == [[MOMENTS[0]], [*MOMENTS[1:]], [*MOMENTS]]
    assert [sweep.range_m[0] for sweep in sweeps] == [*middles_m, middles_m[1]]
    assert (source.volume.instrument.wavelength_cm, source.volume.warnings) == (5.45 if size == 4132 else None, [])
    assert (source.scans.scans[1].parameters["nyquist_velocity"], sweeps[2].azimuth_deg[9]) == (26.5, 90)
    np.testing.assert_array_equal(sweeps[1].time_s, START_S - 3600 * ahead_h + RAY_S * np.arange(36, 72))
    for sweep, (z, velocity, width), repeats in zip(sweeps, truth, (1, 1, 4), strict=True):
        assert_holds(sweep, "reflectivity", z, (z - 2) / 2 - 32, repeats=repeats)
        assert_holds(sweep, "velocity", velocity, (velocity - 2) / 2 - 63.5)
        assert_holds(sweep, "spectrum_width", width, (width - 2) / 2 - 63.5)


def test_sa_velocities_in_whole_metres_a_second():
    content, truth = sa_file(velocity_step=4)
    sweep, (_, velocity, width) = source_of(content).volume.sweeps[1], truth[1]
    assert_holds(sweep, "velocity", velocity, velocity - 2 - 127)
    assert_holds(sweep, "spectrum_width", width, (width - 2) / 2 - 63.5)


def test_a_cb_file_as_long_as_a_whole_number_of_sa_records_is_cb():
    content, _ = sa_file(4132, n_rays=608, cuts=((0.5, 30, 80),))
    assert (len(content) % 2432, source_of(content).volume.sweeps[0].shape) == (0, (608, 120))


@pytest.mark.parametrize(("gates_m", "start_m"), [((250, 250), 0), ((1000, 250), 500)])
def test_a_volume_in_the_standard_format(gates_m, start_m):
    content, truth = standard_file(gates_m, start_m)
    source = source_of(content)
    volume, known = source.volume, source.volume.instrument
    assert (volume.site.name, volume.site.altitude_m, source.scans.attributes["site_name"]) == ("Z9010", 92, "北京")
    assert (known.wavelength_cm, known.beamwidth_v_deg) == pytest.approx((10.707, 0.95), abs=0.001)
    assert (known.gas_attenuation_db_per_km, known.pulse_width_us, volume.warnings) == (0.0055, 1.57, [])
    assert [scan.fixed_deg for scan in source.scans.scans] == pytest.approx([0.5, 0.5, 2.4])
    assert [sweep.range_m[0] - start_m for sweep in volume.sweeps] == [gates_m[0] / 2 + 125, 250, 250]
    np.testing.assert_array_equal(volume.sweeps[2].time_s, START_S + RAY_S * np.arange(72, 108))
    names = {2: "reflectivity", 3: "velocity", 7: "differential_reflectivity", 10: "differential_phase"}
    for cut, (sweep, moments) in enumerate(zip(volume.sweeps, truth, strict=True)):
        for kind in names.keys() & moments.keys():
            (scale, zero_code, _), codes = CODINGS[kind], moments[kind]
            repeats = gates_m[0] // 250 if cut == 2 and kind != 3 else 1
            assert_holds(sweep, names[kind], codes, (codes - zero_code) / scale, first_value=5, repeats=repeats)


@pytest.mark.parametrize(("kind", "position"), [(b"CINRAD/CD", (10671, 2659)), (b"CINRAD/SC", (384156000, 95724000))])
def test_cd_and_the_older_sc(kind, position):
    content, truth = cd_file(kind, position)
    volume = source_of(content).volume
    assert (volume.site.latitude_deg, volume.site.longitude_deg, volume.site.altitude_m) == (26.59, 106.71, 1255)
    assert (volume.instrument.wavelength_cm, volume.angles_deg, volume.warnings) == (5.35, (0.5, 1.5), [])
    assert [sweep.start_s - START_S for sweep in volume.sweeps] == [0, 45]
    for sweep, codes, nyquist_m_per_s in zip(volume.sweeps, truth, (8, 16), strict=True):
        assert (*sweep.azimuth_deg[[0, -1]], *sweep.range_m[:2]) == pytest.approx((5, 355, 250, 750), abs=0.01)
        z, velocity, total, width = np.moveaxis(codes, 2, 0)
        assert_holds(sweep, "reflectivity", z, (z - 64) / 2, first_value=1)
        assert_holds(sweep, "total_power", total, (total - 64) / 2, first_value=1)
        assert_holds(sweep, "velocity", velocity, nyquist_m_per_s * (velocity - 128) / 128, first_value=1)
        assert_holds(sweep, "spectrum_width", width, nyquist_m_per_s * width / 256, first_value=1)


def test_an_sa_file_takes_the_profiles_position_on_every_route(cli):
    Path("in").mkdir()
    path = written(bz2.compress(sa_file()[0]), "in/volume")
    assert read_part(path).start_s == START_S
    draft = cli("init", "in").out
    assert ("# latitude = " in draft, "# wavelength_cm = " in draft) == (True, True)
    assert "set site.latitude" in cli("validate", written(draft.encode(), "draft.toml"), path).err
    assert "site." not in apply(cli, PLACED + OFFSET, path).err
    assert (read("latitude"), np.nanmedian(read("reflectivity") - read("reflectivity_raw"))) == (39.8, 1)
    cli("apply", "--profile", "p.toml", "--redo", "out.nc", "again.nc")
    cli("compare", "out.nc", "again.nc")
    cli("observe", "--profile", write_profile(PLACED + '[store]\npath = "s.sqlite"\n[sun]\n' + OFFSET), "in")
    profile = write_profile(PLACED + OFFSET + '\n[output]\nformat = "odim"')
    cli("batch", "--profile", profile, "--jobs", 1, "--out", "out", "in")
    cli("undo", next(Path("out").glob("*.h5")), "back.h5")
    cli("compare", path, "back.h5")
    assert opened("back.h5").site.longitude_deg == 116.5


def test_pyart_is_not_imported():
    paths = [written(make()[0], make.__name__) for make in (sa_file, standard_file, cd_file)]
    code = "import sys, pathlib, qcstage.io.parts.part as p\n[p.read_part(pathlib.Path(a)) for a in sys.argv[1:]]\n"
    assert subprocess.run([sys.executable, "-c", code + "sys.exit('pyart' in sys.modules)", *paths]).returncode == 0


@pytest.mark.parametrize(
    ("make", "damage", "words"),
    [
        (sa_file, lambda content: content[: 2432 * 72], "ends early, after 72 rays"),
        (standard_file, lambda content: content[: 1184 + 36 * (1088 + 288)], "ends early, after 72 rays"),
        (sa_file, lambda content: changed(content, 2432 * 5 + 14, "<H", 2), "1 of its records are not marked as rays"),
        (cd_file, lambda content: changed(content, 230, "<H", 2500), "250 km does not fit its 500 gates of 250 m"),
    ],
)
def test_a_fault_that_leaves_the_rays_usable_is_told(make, damage, words):
    (warning,) = source_of(damage(make()[0])).volume.warnings
    assert words in warning


@pytest.mark.parametrize(
    ("make", "change", "words"),
    [
        (sa_file, (54, "<H", 60_000), "outside the ray's record"),
        (sa_file, (50, "<H", 999), "disagree about its gates"),
        (standard_file, (336, "<i", 2**30), "the limit is"),
        (standard_file, (416 + 44, "<i", 0), "gates of 0 m"),
        (standard_file, (1184 + 16, "<i", 9), "none of its 3 cuts"),
        (standard_file, (1184 + 64 + 16, "<i", -96), "negative length"),
        (standard_file, (1184 + 64 + 16, "<i", 2**31 - 1), "cut short"),
        (cd_file, (201, "B", 1), "it is an RHI"),
        (cd_file, (201, "B", 101), "counts 36 rays, but it holds 72"),
        (cd_file, (204, "B", 13), "no valid ray time"),
        (cd_file, (232, "<H", 999), "holds only 998"),
    ],
)
def test_a_damaged_header_is_refused_with_its_cause(cli, make, change, words):
    error = apply(cli, OFFSET, written(changed(make()[0], *change)), status=3).err
    assert (error.startswith("error: in.bin: "), words in error, "check that" in error) == (True, True, True)


@pytest.mark.parametrize(("name", "header_bytes"), [(SB, 128), (SC, 128), (CC, 1024), (NUIST, 768)])
def test_a_real_file_that_is_cut_or_has_changed_bytes_gives_a_volume_or_a_clear_error(data, name, header_bytes):
    content, random = unpacked(data, name), np.random.default_rng(0)
    causes = set()
    for size in (300, 2432 * 50, 3132 * 50, *random.integers(1024, len(content), 2), -1):
        with pytest.raises(FileError, match="cut short"):
            source_of(content[:size])
    for _ in range(12):
        header = np.frombuffer(content, "u1", header_bytes).copy()
        header[random.integers(0, header_bytes, header_bytes // 40)] = random.integers(0, 256, header_bytes // 40)
        try:
            source_of(header.tobytes() + content[header_bytes:]).volume.sweeps[0].read_or_missing("reflectivity")
        except FileError as error:
            causes.add(type(error.__cause__))
    # The readers must find the fault themselves, and not pass on a library's words.
    assert causes - {type(None)} == {MalformedError}


def test_a_file_without_ray_times_gives_no_sun_hits_nor_does_its_output(cli, data):
    text = PLACED + '[z_offset]\nsources = ["sun", "static"]\nstatic_db = 0.0\n'
    Path("p.toml").write_text(text)
    cli("apply", "--profile", "p.toml", data / "formats/china" / SC, "out.nc")
    cli("apply", "--profile", "p.toml", "--redo", "out.nc", "again.nc")
    for name in ("out.nc", "again.nc"):
        assert step("z_offset", name)["passed_over"][0]["reason"].startswith("the file has no time for each ray")
