"""The sea, gaps, an antenna without a view, and a stored horizon whose files change."""

import json
import math
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import rasterio

from qcstage.science.blockage.surface import lowest_surface_m, water_level_m
from tests.helpers import apply, step
from validation.profiles import STORE, write_profile
from validation.radar_files import RANGE_M, write_cfradial
from validation.runs import provenance, read

AXIS_M = np.arange(-64_875, 65_000, 250.0)
EAST_M, NORTH_M = np.meshgrid(AXIS_M, AXIS_M[::-1])
APART_M = np.hypot(EAST_M, NORTH_M)
EARTH_M = 4 / 3 * 6_371_000
EAST, WEST = 9, 27


@pytest.fixture(autouse=True)
def _fewer_places(monkeypatch):
    """These coarse grounds need a tenth of the usual places."""
    monkeypatch.setattr("qcstage.sources.blockage.horizon._GROUND_M", np.r_[0:13_000:125.0, 13_000:250_000:2000.0])


def write_ground(height_m, name="a.tif"):
    Path("dem").mkdir(exist_ok=True)
    system, place = "+proj=aeqd +lat_0=48 +lon_0=11 +datum=WGS84", rasterio.Affine(250, 0, -65_000, 0, -250, 65_000)
    with rasterio.open(f"dem/{name}", "w", "GTiff", *APART_M.shape, 1, system, place, "float32") as file:
        file.write(np.broadcast_to(height_m, APART_M.shape).astype("f4"), 1)


def profile_at(altitude_m):
    return (
        f'[site]\nname = "test"\nlatitude = 48\nlongitude = 11\naltitude_m = {altitude_m}\n'
        '[environment]\nfreezing_level_m = 4000\n[blockage]\nsources = ["terrain"]\nterrain = "dem/*"\n'
    )


def told(cli, altitude_m, elevation_deg=0.5, more=""):
    fields = {"DBZH": np.full((36, RANGE_M.size), 20.0)}
    volume = write_cfradial(fields=fields, latitude=48, longitude=11, elevations=(elevation_deg,))
    apply(cli, profile_at(altitude_m) + more, volume)
    return " ".join(provenance()["warnings"])


def loss_behind_db(height_m, distance_m, elevation_deg):
    """A 1° Gaussian beam behind an edge at this height above the antenna."""
    edge_deg = math.degrees(height_m / distance_m - distance_m / (2 * EARTH_M))
    return -10 * math.log10(math.erfc((edge_deg - elevation_deg) * math.sqrt(8 * math.log(2))) / 2)


@pytest.mark.parametrize(("sea_m", "words"), [(np.nan, "voids"), (-150, "sea's floor"), (-3000, "sea's floor")])
def test_the_sea_is_a_surface_at_0_m(cli, sea_m, words):
    write_ground(np.where(EAST_M > 500, sea_m, 0))
    assert words in told(cli, 100, -0.2)
    true_db = loss_behind_db(-100, math.sqrt(2 * EARTH_M * 100), -0.2)
    assert read("qc_blockage")[[EAST, WEST], -1] == pytest.approx([true_db] * 2, abs=0.15)


@pytest.mark.parametrize(
    ("site_deg", "antenna_m", "ray_m", "surface_m"),
    [
        ((52, 5), 30, [-5, -5, 2, -5], [-5, -5, 2, -5]),
        ((36, -117), -60, [-80, -85, np.nan, -85], [-80, -85, -85, -85]),
        ((36, -117), 900, [880, -80, np.nan, 500], [880, -80, -80, 500]),
        ((41, 50), 220, [200, -20, -700, np.nan], [200, -20, -29, -29]),
        ((31.5, 35.5), 820, [800, -300, -430, -430], [800, -300, -430, -430]),
    ],
    ids=["polder", "in a basin", "above a basin", "Caspian", "Dead Sea"],
)
def test_land_below_sea_level_stays_dry(site_deg, antenna_m, ray_m, surface_m):
    level_m = water_level_m(*(np.full((3, 4), angle_deg) for angle_deg in site_deg))
    assert lowest_surface_m(np.tile(ray_m, (3, 1)), level_m, antenna_m)[0].tolist() == surface_m


def test_a_void_in_high_land_adds_an_error_and_no_loss_also_in_a_replay(cli):
    write_ground(np.where((abs(EAST_M - 15_000) < 5000) & (abs(NORTH_M) < 5000), np.nan, 1000))
    assert "voids" in told(cli, 1030, more="[z_offset]\nstatic_db = 1.0\n[output]\nquality = true")
    stderr_db = read("qc_dbz_stderr")
    assert read("qc_blockage")[EAST, -1] == read("qc_blockage")[WEST, -1]
    np.testing.assert_array_equal(*stderr_db[[EAST, WEST]][:, RANGE_M < 9000])
    assert stderr_db[EAST, -1] > stderr_db[WEST, -1] + 2
    cli("apply", "--replay", "out.nc", "in.nc", "again.nc")
    np.testing.assert_array_equal(read("qc_dbz_stderr", "again.nc"), stderr_db)


@pytest.mark.parametrize(
    ("height_m", "status"),
    [
        (110, "skipped"),
        (np.where(APART_M < 200, 85, 115), "skipped"),
        (100, "applied"),
        (np.where(APART_M < 3000, 80, 300), "applied"),
    ],
    ids=["under the trees", "in a clearing", "without a mast", "walled in"],
)
def test_an_antenna_without_a_view_gets_a_message_and_no_large_correction(cli, height_m, status):
    write_ground(height_m)
    assert "site.altitude_m" in told(cli, 100)
    assert step("blockage")["status"] == status
    assert np.percentile(read("DBZH"), 95) < 20.5


def test_a_radar_in_a_valley_works(cli):
    write_ground(80 + (0.3 * (abs(EAST_M) - 300)).clip(0, 1500))
    assert told(cli, 100, 3.0) == ""
    assert (read("qc_blockage")[0, -1] < 10, read("qc_blockage")[EAST, -1] > 30) == (True, True)


def test_the_stored_horizon_follows_its_files_and_keeps_its_warnings(cli):
    write_ground(np.where(EAST_M > 12_000, np.nan, 0))
    write_ground(np.where(EAST_M > 11_500, 200 * (EAST_M > 12_000), np.nan), "b.tif")
    assert told(cli, 100, more=STORE) == ""
    assert read("qc_blockage")[EAST, -1] == pytest.approx(loss_behind_db(100, 12_125, 0.5), abs=0.3)
    Path("dem/b.tif").unlink()
    cli("report", "--profile", "p.toml", "report.html")
    assert "voids" in told(cli, 100, more=STORE)
    assert read("qc_blockage")[EAST, -1] < 0.1
    Path("dem/a.tif").unlink()
    assert "voids" in told(cli, 100, more=STORE)
    assert "voids" in cli("validate", write_profile(profile_at(100) + STORE)).err


def test_a_horizon_of_an_earlier_release_is_made_again(cli):
    write_ground(np.where(EAST_M > 12_000, np.nan, 0))
    told(cli, 100, more=STORE)
    with closing(sqlite3.connect("site.sqlite")) as store, store:
        (data,) = store.execute("SELECT data FROM summaries WHERE name = 'terrain'").fetchone()
        released = {key: json.loads(zlib.decompress(data))[key] for key in ("place", "files", "horizon")}
        store.execute(
            "UPDATE summaries SET data = ? WHERE name = 'terrain'", [zlib.compress(json.dumps(released).encode())]
        )
    assert "voids" in told(cli, 100, more=STORE)
