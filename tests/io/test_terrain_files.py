"""Terrain as it is downloaded and as it declares itself. The true ground is a plane that rises to the east."""

import gzip
import shutil
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio

from qcstage.errors import FileError
from qcstage.io.readers.terrain import read_ground

LONGITUDE_DEG = np.linspace(10.05, 10.95, 500)
TRUE_M = 1200 * (LONGITUDE_DEG - 10)
GRID_M = np.tile(np.arange(1200, dtype="f4") + 0.5, (120, 1))
TILE = np.tile(np.arange(1201), (1201, 1)).astype(">i2").tobytes()


def ground_of(*names):
    return read_ground([Path(name) for name in names], np.full(LONGITUDE_DEG.size, 45.55), LONGITUDE_DEG)


def assert_is_true(*names):
    ground = ground_of(*names)
    np.testing.assert_allclose(ground.height_m, TRUE_M, atol=0.05)
    return ground


def write_geotiff(name, values=GRID_M, crs="EPSG:4326", options=None, **declared):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    bands, place = values.reshape(-1, *GRID_M.shape), rasterio.Affine(1 / 1200, 0, 10, 0, -1 / 1200, 45.6)
    with rasterio.open(name, "w", "GTiff", 1200, 120, len(bands), crs, place, values.dtype, **options or {}) as file:
        file.write(bands)
        for key, value in declared.items():
            setattr(file, key, (value,))
    return name


def write_zip(name, members):
    with zipfile.ZipFile(name, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return name


@pytest.mark.parametrize(
    ("values", "declared"),
    [
        (GRID_M * 3937 / 1200, {"crs": "EPSG:4326+6360"}),
        (GRID_M / 0.3048, {"crs": "EPSG:4326+8228", "options": {"GEOTIFF_VERSION": "1.0"}}),
        (-GRID_M, {"crs": "EPSG:4326+5715"}),
        (GRID_M, {"crs": "EPSG:4326+3855", "units": "m a.s.l."}),
        (GRID_M / 0.3048, {"units": "ft"}),
        (GRID_M * 3937 / 1200, {"units": "US survey foot"}),
        (GRID_M * 100, {"units": "Centimeters"}),
        ((GRID_M * 20 - 2000).astype("i2"), {"units": "dm", "scales": 0.5, "offsets": 1000}),
    ],
)
def test_declared_heights_become_metres(values, declared):
    assert assert_is_true(write_geotiff("a.tif", values, **declared)).warnings == []


@pytest.mark.parametrize(
    ("values", "declared", "words"),
    [
        (GRID_M + 45, {"crs": "EPSG:4979"}, "above the ellipsoid"),
        (GRID_M, {"crs": "EPSG:4326+6360", "units": "m"}, "correct one of the two"),
        (GRID_M, {"units": "degree"}, "no known unit of height"),
        (np.ones((3, *GRID_M.shape), "u1"), {}, "picture in colours"),
    ],
)
def test_what_gives_no_heights_is_left_out_with_its_cause(monkeypatch, values, declared, words):
    monkeypatch.setattr("qcstage.io.readers.terrain_grids._GEOID_FILES", ("absent.tif", "absent.gtx"))
    with pytest.raises(FileError, match=f"a.tif.*{words}"):
        ground_of(write_geotiff("a.tif", values, **declared))
    assert words in assert_is_true("a.tif", write_geotiff("b.tif")).warnings[0]


def test_an_installed_geoid_brings_ellipsoidal_heights_to_sea_level(monkeypatch):
    Path("my grids").mkdir()
    header = struct.pack(">4d2i", 40, 5, 5, 5, 3, 3)
    Path("my grids/egm96_15.gtx").write_bytes(header + np.full(9, 45, ">f4").tobytes())
    monkeypatch.setattr(pyproj.datadir, "get_user_data_dir", lambda: str(Path("my grids").absolute()))
    assert_is_true(write_geotiff("a.tif", GRID_M + 45, "EPSG:4979"))


@pytest.mark.parametrize("name", ["AUXFILES/a.tif", "a_HEM.tif", "ASTGTMV003_N45E010_num.tif", "ALPSMLC30_STK.tif"])
def test_a_publishers_mask_is_known_by_its_name(name):
    ground = assert_is_true(write_geotiff(name, GRID_M * 0 + 50), write_geotiff("z.tif"))
    assert (ground.companions, ground.warnings) == ([str(Path(name))], [])
    with pytest.raises(FileError, match="hold no heights"):
        ground_of(name)


@pytest.mark.parametrize("mask", [(GRID_M % 255).astype("u1"), (GRID_M % 3).astype("i2"), GRID_M % 2.3])
@pytest.mark.parametrize("name", ["a.tif", "z.tif"])
def test_a_mask_under_any_name_is_known_by_its_values(mask, name):
    (warning,) = assert_is_true(*sorted([write_geotiff(name, mask), write_geotiff("m.tif")])).warnings
    assert warning.startswith(f"{name} is left out")


def test_of_two_equally_fine_files_that_contradict_each_other_none_wins():
    with pytest.raises(FileError, match=r"a.tif and b.tif differ by about 300 m"):
        ground_of(write_geotiff("a.tif", GRID_M + 300), write_geotiff("b.tif"))


def test_downloads_are_read_as_they_are_packed():
    geotiff = Path(write_geotiff("set/DEM/a_DEM.tif")).read_bytes()
    mask = Path(write_geotiff("set/AUXFILES/a_WBM.tif", GRID_M * 0)).read_bytes()
    Path("n45e010.hgt.gz").write_bytes(gzip.compress(TILE, 1))
    Path("N45E010.hgt.gz").write_bytes(TILE)
    Path("a.tif.gz").write_bytes(gzip.compress(geotiff, 1))
    inner = write_zip("NASADEM_HGT_n45e010.zip", {"n45e010.num": b"1", "n45e010.hgt": TILE, "n45e010.swb": b"1"})
    for name in (
        "n45e010.hgt.gz",
        "N45E010.hgt.gz",
        "a.tif.gz",
        inner,
        write_zip("N44E010.zip", {"L32/N44E010.hgt": bytes(len(TILE)), "L32/N45E010.HGT": TILE}),
        write_zip("N45E010.SRTMGL1.hgt.zip", {"tile.hgt": TILE, "__MACOSX/._tile.hgt": b"1"}),
        write_zip("order.zip", {inner: Path(inner).read_bytes()}),
        write_zip("aster.zip", {"x/a_num.tif": mask, "x/a_dem.tif": geotiff, "README.pdf": b"1"}),
        shutil.make_archive("copernicus", "tar", "set"),
        shutil.make_archive("alos", "gztar", ".", "set"),
    ):
        assert assert_is_true(name, write_zip("notes.zip", {"README": b"1"})).warnings == []


@pytest.mark.parametrize("name", ["N45E010.hgt", "N45E010.hgt.gz", "N45E010.zip", "a.tif"])
def test_a_failed_download_is_named(name):
    Path("N45E010.hgt").write_bytes(TILE)
    Path("N45E010.hgt.gz").write_bytes(gzip.compress(TILE, 1))
    write_zip("N45E010.zip", {"N45E010.hgt": TILE})
    write_geotiff("a.tif")
    whole = Path(name).read_bytes()
    for content, words in ((whole[: len(whole) // 4], "fetch it again"), (b"\n<!DOCTYPE html>401", "a web page")):
        Path(name).write_bytes(content)
        with pytest.raises(FileError, match=f"{name}.*{words}"):
            ground_of(name)
