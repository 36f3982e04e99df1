"""Blockage from terrain files and from the profile's sectors, read from the output file."""

import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio

from tests.helpers import apply, step, write_odim
from tests.user_path.record import assert_output_holds_its_record
from validation.blockage import LEVEL
from validation.profiles import STORE, write_profile
from validation.radar_files import RANGE_M, write_cfradial
from validation.runs import provenance, read
from validation.scores import rms

TERRAIN = '[blockage]\nterrain = "dem/*"\n'
RIDGE_M, ALTITUDE_M, BLOCKED = 15_000, 100.0, 64
GEOD = pyproj.Geod(ellps="WGS84")


def crest_m(azimuth_deg):
    """A ridge in the east, which is highest at 100°."""
    return 330 * np.exp(-(((azimuth_deg % 360 - 100) / 25) ** 2))


def ground_m(site, latitude_deg, longitude_deg):
    azimuth_deg, _, apart_m = GEOD.inv(*np.broadcast_arrays(site[1], site[0], longitude_deg, latitude_deg))
    return crest_m(azimuth_deg) * np.clip(2 - np.abs(apart_m - RIDGE_M) / 300, 0, 1)


def write_tile(site, void=False):
    south, west = np.floor(site).astype(int)
    heights_m, near = np.zeros((1201, 1201)), np.s_[380:820, 600:900]
    latitude_deg, longitude_deg = np.meshgrid(
        south + np.linspace(1, 0, 1201), west + np.linspace(0, 1, 1201), indexing="ij"
    )
    heights_m[near] = ground_m(site, latitude_deg[near], longitude_deg[near])
    heights_m[500:590, 400:590] = -32768 * void
    Path("dem").mkdir(exist_ok=True)
    path = Path(f"dem/{'NS'[int(south < 0)]}{abs(south):02}{'EW'[int(west < 0)]}{abs(west):03}.hgt")
    path.write_bytes(heights_m.round().astype(">i2").tobytes())
    return path


def integral_db(azimuth_deg, elevation_deg, swept_deg=1.0):
    """The two-way pattern of a 1° beam above the crest, summed over a fine grid."""
    aside_deg, up_deg = np.arange(-2, 2.01, 0.05), np.arange(-1.5, 1.501, 0.005)
    turned_deg = np.linspace(-0.5, 0.5, 11)[:, None] * swept_deg
    across, up = (0.5 ** (8 * (aside_deg - turned_deg) ** 2)).sum(axis=0), 0.5 ** (8 * up_deg**2)
    earth_m, arc = 4 / 3 * 6_371_000, (RIDGE_M - 300) / (4 / 3 * 6_371_000)
    top_m = earth_m + crest_m(azimuth_deg[:, None] + aside_deg)
    horizon_deg = np.degrees(np.arctan2(top_m * np.cos(arc) - earth_m - ALTITUDE_M, top_m * np.sin(arc)))
    seen = (elevation_deg[:, None, None] + up_deg > horizon_deg[..., None]) @ up @ across
    return -10 * np.log10(seen / up.sum() / across.sum() + 1e-9)


def volume_at(site, n_rays=360, **variables):
    fields = {"DBZH": np.full((n_rays, RANGE_M.size), 20.0), "ZDR": np.zeros((n_rays, RANGE_M.size))}
    fields["DBZH"][:, 150:] = fields["ZDR"][:, 150:] = np.nan
    return write_cfradial(fields=fields, latitude=site[0], longitude=site[1], **variables)


def assert_is_the_integral(swept_deg=1.0):
    true_db, loss_db = integral_db(read("azimuth"), read("elevation"), swept_deg), read("qc_blockage")
    judged = (true_db > 0.3) & (true_db < 6)
    assert judged.sum() > 5
    assert rms((loss_db[:, -1] - true_db)[judged]) < 0.2
    assert loss_db[read("elevation") > 0.4][:, RANGE_M < 14_000].max() < 0.4
    np.testing.assert_array_equal(read("qc_flags").astype(int) & BLOCKED > 0, loss_db > 10)
    assert_output_holds_its_record()


@pytest.mark.parametrize("site", [(48.5, 11.5), (-33.5, 179.5), (40.5, -104.5), (-0.5, -0.5)])
def test_the_loss_behind_a_ridge_in_each_quarter_of_the_globe(cli, site):
    write_tile(site)
    assert "terrain is missing" in apply(cli, TERRAIN, volume_at(site)).err
    assert_is_the_integral()


def test_a_projected_geotiff_and_an_rhi(cli):
    site, utm = (48.5, 11.5), pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
    east_m, north_m = utm.transform(site[1], site[0], direction="INVERSE")
    steps_m = np.arange(-19_950, 20_000, 100)
    heights_m = ground_m(site, *utm.transform(*np.meshgrid(east_m + steps_m, north_m - steps_m))[::-1])
    Path("dem").mkdir()
    place = rasterio.Affine(100, 0, east_m - 20_000, 0, -100, north_m + 20_000)
    with rasterio.open("dem/a.tif", "w", "GTiff", 400, 400, 1, "EPSG:32632", place, "float32", compress="lzw") as file:
        file.write(heights_m, 1)
    apply(cli, TERRAIN, volume_at(site, 40, azimuth=np.full(40, 95.0), elevation=0.1 * np.arange(40)))
    assert_is_the_integral(swept_deg=0)


def test_the_store_keeps_the_map_and_a_replay_needs_neither(cli):
    site = (48.5, 11.5)
    with zipfile.ZipFile(f"{(tile := write_tile(site, void=True))}.zip", "w") as archive:
        archive.write(tile, tile.name)
    tile.unlink()
    text = STORE + TERRAIN + "[environment]\nfreezing_level_m = 4000"
    assert "voids" in (told := apply(cli, text, volume_at(site)).err)
    shutil.copy("out.nc", "first.nc")
    shutil.rmtree("dem")
    assert apply(cli, text, "in.nc").err == told
    assert "the map in the store serves" in cli("validate", "p.toml").out
    cli("report", "--profile", "p.toml", "report.html")
    assert "Blockage at 0.5°" in Path("report.html").read_text(encoding="utf-8")
    Path("site.sqlite").unlink()
    cli("apply", "--replay", "out.nc", "in.nc", "again.nc")
    for other in ("out.nc", "again.nc"):
        cli("compare", "first.nc", other)
    assert "comes from the terrain" in cli("explain", "again.nc").out
    assert Path("out.nc.provenance.json").stat().st_size < 8000


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("N48E011.hgt", b"short", "can't be read as an SRTM tile"),
        ("N48E011.hgt.zip", b"no archive", "can't be read as an SRTM tile"),
        ("hills.tif", b"no picture", "can't be read as a GeoTIFF"),
        ("hills.hgt", b"", "does not say where it lies"),
        ("N10E010.hgt", bytes(2 * 1201**2), "lies elsewhere"),
        ("N48E011.hgt", b"\x02\x00" * 1201**2, "412 m under this terrain"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_terrain_fails_validate_and_apply_goes_on(cli, name, content, words):
    Path("dem").mkdir()
    Path("dem", name).write_bytes(content)
    volume = volume_at((48.5, 11.5), 36)
    error = cli("validate", write_profile(TERRAIN + "[z_offset]\nstatic_db = 1"), volume, status=2).err
    assert words in error
    assert name in error
    assert words in cli("apply", "--profile", "p.toml", volume, "out.nc").err
    assert np.nanmax(read("DBZH")) == 19


def test_geotiff_without_its_library_names_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    Path("dem").mkdir()
    Path("dem/other.tif").touch()
    assert "install qcstage[terrain]" in cli("validate", write_profile(TERRAIN), status=2).err


SECTORS = """[blockage]
sectors = [
  { azimuth_deg = [345, 15], below_deg = 0.5, from_km = 5, loss_db = 3.33 },
  { azimuth_deg = [85, 95], loss_db = 20 },
]
"""


def test_sectors_cross_north_and_a_large_loss_is_flagged_at_every_gate(cli):
    apply(cli, SECTORS, volume_at((48, 11), 72, elevations=(0.5, 1.5)))
    true_db = np.zeros((72, RANGE_M.size))
    true_db[[35, 0, 1], 20:], true_db[[9, 45]] = 3.33, 20
    np.testing.assert_allclose(read("qc_blockage"), true_db, atol=0.01)
    np.testing.assert_allclose(read("DBZH")[:, :150], 20 + (true_db * (true_db < 10))[:, :150], atol=0.01)
    np.testing.assert_array_equal(read("qc_flags").astype(int) & BLOCKED > 0, true_db > 10)
    with netCDF4.Dataset("out.nc") as file:
        assert (file["qc_flags"].dtype, file["qc_flags"].flag_meanings.split()[-1]) == (np.int8, "blocked")
    assert step("blockage")["findings"] == {
        "max_correction_db": 3.33,
        "max_zdr_bias_db": 0,
        "gates_corrected": 390,
        "gates_blocked": 300,
    }
    apply(cli, "[z_offset]\nstatic_db = 1")
    with netCDF4.Dataset("out.nc") as file:
        assert "blocked" not in file["qc_flags"].flag_meanings


def test_odim_holds_the_loss_as_a_quality_field(cli):
    apply(cli, SECTORS + '[output]\nformat = "odim"', write_odim())
    with h5py.File("out.nc") as file:
        (group,) = (
            each
            for each in file["dataset1"].values()
            if "how" in each and each["how"].attrs.get("task") == b"qcstage.blockage"
        )
        loss_db = group["data"][...] * group["what"].attrs["gain"] + group["what"].attrs["offset"]
    assert loss_db[[0, 8, 20], -1] == pytest.approx([3.33, 20, 0], abs=0.01)


def test_without_any_map_the_step_says_why(cli):
    apply(cli, STORE + LEVEL)
    assert provenance()["warnings"] == [
        "blockage skipped: learned: no rain has been observed up to 2024-04-30; terrain: blockage.terrain is not set"
    ]


def test_bonn_and_monte_lema_have_the_blocked_shares_that_wradlib_finds(cli, data):
    """`benchmarks.blockage terrain` gives these means at 60 km, and compares each ray."""
    for volume, tiles, share in (("monte_lema_volume/*U.003.nc", "*.zip", 0.31), ("boxpol.mvol", "*.tif", 0.0)):
        apply(
            cli,
            f'[radar]\nbeamwidth_deg = 1.0\n[blockage]\nsources = ["terrain"]\nterrain = "{data}/terrain/{tiles}"',
            *data.glob(f"rain/{volume}"),
        )
        loss_db = read("qc_blockage")[:, np.searchsorted(read("range"), 60_000)]
        assert np.mean(1 - 10 ** (-loss_db / 10)) == pytest.approx(share, abs=0.02)
