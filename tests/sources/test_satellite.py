"""The GPM satellite as the reference for Z."""

import csv
import gzip
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

import qcstage
from qcstage.io.readers.formats import open_volume
from qcstage.simulate import Radar, Storm
from qcstage.simulate.volumes import simulate_volume
from qcstage.sources.satellite import common_volumes
from qcstage.sources.satellite.gpm import Overpass, candidates, read_overpass
from qcstage.volume.model import Site
from tests.helpers import apply, raised, step, write_odim
from validation.evidence import estimates_from, one_day
from validation.profiles import STORE, profile_of, write_profile
from validation.runs import analysed
from validation.satellite import applied_errors_db, half_a_year
from validation.scores import rms
from validation.times import DAY_1_S, seconds

GPM = "satellite/gpm_ku_20141206.h5"
BRISBANE = STORE + '[radar]\nwavelength_cm = 10.0\n[satellite]\nfiles = "gpm/*"\n'
ORBIT = "2A.GPM.DPR.V9-20211125.20141206-S083332-E100603.004383.V07A.HDF5"


def observed(cli, volume, text=BRISBANE):
    done = cli("observe", "--profile", write_profile(text), volume)
    return qcstage.estimate("p.toml"), done.err


def fetch(data, name="a.h5"):
    Path("gpm").mkdir(exist_ok=True)
    return shutil.copyfile(data / GPM, Path("gpm", name))


def test_brisbanes_overpass_arrives_late_counts_once_and_is_shown(cli, data):
    volume = data / "satellite/brisbane.h5"
    nothing, warning = observed(cli, volume)
    assert (nothing, "no file matches satellite.files, which is 'gpm/*'" in warning) == ([], True)
    Path("gpm").mkdir()
    Path("gpm", ORBIT.replace("20141206", "20141101")).touch()
    assert observed(cli, volume) == ([], "")
    fetch(data)
    (found,), _ = observed(cli, volume)
    assert (-3 < found["value"] < -2, 0.5 < found["stderr"] < 1.5, found["usable"]) == (True, True, True)
    fetch(data, "b.h5")
    assert observed(cli, volume) == ([found], "")
    cli("report", "--profile", "p.toml", "report.html")
    assert "Overpass of 2014-12-06T09:50" in Path("report.html").read_text(encoding="utf-8")


def test_3_db_added_to_the_radar_come_back(data):
    fetch(data)
    with open_volume([data / "satellite/brisbane.h5"]) as opened:
        found = [
            one_day([raised(opened.volume, "DBZH", each)], BRISBANE, "satellite")["z_offset_db"].value
            for each in (0, 3)
        ]
    assert found[1] - found[0] == pytest.approx(3, abs=0.3)


def test_version_7_of_the_dpr_product_gives_the_same(cli, data):
    path = fetch(data, ORBIT)
    (before,), _ = observed(cli, data / "satellite/brisbane.h5")
    with h5py.File(path, "r+") as file:
        file.move("NS", "FS")
        file.move("FS/SLV/zFactorCorrected", "FS/SLV/zFactorFinal")
        file.attrs["FileHeader"] = np.bytes_(
            file.attrs["FileHeader"].replace(b"AlgorithmID=2AKu", b"AlgorithmID=2ADPR")
        )
        for name in ("SLV/zFactorFinal", "PRE/localZenithAngle", "PRE/ellipsoidBinOffset", "scanStatus/dataQuality"):
            values = file["FS"].pop(name)[()]
            file["FS"][name] = np.stack([values, values + 1], axis=-1)
    Path("site.sqlite").unlink()
    assert observed(cli, data / "satellite/brisbane.h5") == ([before], "")


def without_geometry(file):
    file.attrs["FileHeader"] = file.attrs["FileHeader"].replace(b"AlgorithmID=2AKu", b"AlgorithmID=2AKuRW").decode()
    del file["NS/navigation"], file["NS/PRE/localZenithAngle"]


def few_variables(file):
    kept = ("Latitude", "Longitude", "SLV/zFactorCorrected", "CSF/typePrecip", "CSF/heightBB")
    for name in (*kept, "ScanTime/Year", "ScanTime/DayOfYear", "ScanTime/SecondOfDay"):
        file.move(f"NS/{name}", f"NS/{name}".replace("/", "_"))
    del file["NS"]


@pytest.mark.parametrize(("cut", "within_db"), [(without_geometry, 0.05), (few_variables, 0.3)])
def test_a_subset_gives_what_the_whole_file_does(cli, data, cut, within_db):
    path = fetch(data)
    (whole,), _ = observed(cli, data / "satellite/brisbane.h5")
    with h5py.File(path, "r+") as file:
        cut(file)
    Path("site.sqlite").unlink()
    (found,), warnings = observed(cli, data / "satellite/brisbane.h5")
    assert (found["value"], warnings) == (pytest.approx(whole["value"], abs=within_db), "")
    with h5py.File(path, "r+") as file:
        del file["NS/CSF/typePrecip" if "NS" in file else "NS_CSF_typePrecip"]
    assert "lacks CSF/typePrecip" in observed(cli, data / "satellite/brisbane.h5")[1]


def test_version_8_in_netcdf_is_read(data):
    site, span_s = Site("", -27.718, 153.240, 0), (seconds("2014-12-06T09:45"), seconds("2014-12-06T09:55"))
    with h5py.File(data / GPM) as source, netCDF4.Dataset("v8.nc", "w") as file:
        file.setncattr_string("FileHeader", "AlgorithmID=2AKu;\nProductVersion=V08A;\n")

        def copy(name, item):
            if isinstance(item, h5py.Dataset):
                axes = [f"n{size}" for size in item.shape]
                for axis in set(axes) - set(file.dimensions):
                    file.createDimension(axis, int(axis[1:]))
                file.createVariable(f"FS/{name}".replace("Corrected", "Final"), item.dtype.name, axes)[...] = item[()]

        source["NS"].visititems(copy)
    old, new = (read_overpass(path, site, span_s, 115_000) for path in (data / GPM, Path("v8.nc")))
    assert (new.version, len(new.dbz) > 100) == ("V08A", True)
    np.testing.assert_array_equal(new.dbz, old.dbz)


@pytest.mark.parametrize("dbz", [24, 30, 36])
def test_the_bands_differ_as_they_do_in_measured_drops(data, dbz):
    minutes = {}
    with gzip.open(data / "drops/rain_minutes.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            key = tuple(row[name] for name in ("dataset", "minute", "temp_c", "shapes"))
            minutes.setdefault(key, {})[row["band"]] = float(row["zh_dbz"])
    for band in "CX":
        measured_db = np.mean([each[band] - each["S"] for each in minutes.values() if abs(each["S"] - dbz) < 1.5])
        ours_db = np.polyval(common_volumes.FROM_KU[band][0] - common_volumes.FROM_KU["S"][0], dbz)
        assert ours_db == pytest.approx(measured_db, abs=0.2)


def test_a_real_file_of_version_7_is_read(data):
    path = data / "satellite/gpm_ku_v07_layout.h5"
    with h5py.File(path) as file:
        site = Site("", float(file["FS/Latitude"][5, 5]), float(file["FS/Longitude"][5, 5]), 0)
    found = read_overpass(path, site, (seconds("2014-03-08T22:05"), seconds("2014-03-08T22:15")), 115_000)
    assert (found.version, found.time_s) == ("V07A", pytest.approx(seconds("2014-03-08T22:09:54"), abs=5))


@pytest.mark.parametrize(
    ("damage", "words"), [("cut", "can't be read"), ("product", "is the product 2AGPROFGMI"), ("radar", "no GPM file")]
)
def test_a_wrong_file_is_told_and_holds_up_nothing(cli, data, damage, words):
    fetch(data)
    path = fetch(data, "b.h5")
    if damage == "product":
        with h5py.File(path, "r+") as file:
            file.attrs["FileHeader"] = "AlgorithmID=2AGPROFGMI;"
    else:
        path.write_bytes(path.read_bytes()[:100_000] if damage == "cut" else write_odim().read_bytes())
    text = BRISBANE + '[apply]\nperiod = "same_day"\n[z_offset]\nsources = ["satellite"]'
    assert words in apply(cli, text, data / "satellite/brisbane.h5").err
    assert step("z_offset")["source"] == "satellite"


def test_names_rule_out_other_orbits_unopened():
    Path("gpm").mkdir()
    for name in (ORBIT, ORBIT.replace("S083332-E100603", "S100604-E113834"), "gpm_20141209.h5", "undated.h5"):
        Path("gpm", name).touch()
    assert [each.name for each in candidates(Path.cwd(), "gpm/*", seconds("2014-12-06T09:50"), 400)] == [
        ORBIT,
        "undated.h5",
    ]


@pytest.mark.parametrize(("wavelength_cm", "ku_less_band_db"), [(10.7, -0.6), (3.2, 0.3)])
def test_simulated_snow_is_matched_through_the_parallax(wavelength_cm, ku_less_band_db):
    """Every ray of this satellite leans by 17°, which moves the snow at 5 km by 1.5 km."""
    storm = Storm(1, cells=40, peak_dbz=48, sheet_dbz=32, freezing_level_m=2500, overhead_dbz=-30, drift_km_per_h=0)
    radar = Radar(0.001, 0.001, 0, wavelength_cm=wavelength_cm, transmitter_db=-2, clutter_km=0)
    analysis = analysed(
        simulate_volume(radar, storm, DAY_1_S, (2.0, 3.0, 4.0, 6.0)).volume, "[environment]\nfreezing_level_m = 2500"
    )
    east_km, north_km = (each.ravel()[:, None] for each in np.meshgrid(*[np.arange(-80.0, 81, 5)] * 2))
    up_km = 0.125 * np.arange(176)[::-1]
    places = np.broadcast_arrays(
        east_km + up_km * np.sin(np.radians(17)), north_km, 1000 * up_km * np.cos(np.radians(17))
    )
    ku_dbz = storm.at(*places, DAY_1_S)[0] + ku_less_band_db
    ku_dbz[places[2] < 2700] = np.nan
    foot_deg, ones = np.array([north_km, east_km])[..., 0] / 111.195 + 0.001, np.ones(east_km.size)

    def scatter_db(nadir_east_deg):
        overpass = Overpass(
            "",
            "",
            DAY_1_S,
            foot_deg,
            foot_deg + np.array([[0], [nadir_east_deg]]),
            17 * ones,
            0 * ones,
            ku_dbz,
            (1900, 2700),
        )
        samples = common_volumes.match(analysis, overpass, profile_of())
        found_db, _, used = common_volumes.offset_db(samples, (24, 36))
        return found_db, np.std((samples.radar_dbz - samples.satellite_dbz)[used])

    (offset_db, right_db), (_, wrong_db) = scatter_db(1.1), scatter_db(-1.1)
    assert offset_db == pytest.approx(-2, abs=0.5)
    assert right_db < 0.8 * wrong_db


def test_clutter_carries_the_satellites_level_without_a_baseline():
    truth_db, evidence = half_a_year(0)
    assert rms(applied_errors_db(truth_db, evidence, "blend")) < 0.5
    # Read alone, clutter sees a step a day late, and is still far better than no correction.
    assert rms(applied_errors_db(truth_db, evidence, "clutter")) < rms(truth_db) / 2
    alone = estimates_from([each for each in evidence if each.source == "clutter"], profile_of("[clutter]\n[blend]"))
    assert not any(each.usable for key in alone if key[1] == "z_offset_db" for each in alone[key])
