"""Expected values are those that the files' publishers give, or that were computed apart from qcstage."""

import re
import shutil
from datetime import date
from pathlib import Path

import h5py
import numpy as np
import pytest
import xradar

from qcstage.io.readers.formats import open_volume
from qcstage.io.text.flux import read_flux
from qcstage.volume.model import ALL_RAYS
from tests.helpers import apply, four_sweeps, raised, step
from tests.io.file_contents import stored
from validation.evidence import estimates_from, evidence_in, one_day
from validation.profiles import ALL_STEPS, profile_of
from validation.runs import read
from validation.spol import sun_hits


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("path", "reader"),
    [
        ("rain/albert_head.h5", xradar.io.open_odim_datatree),
        ("sun/hemse.h5", xradar.io.open_odim_datatree),
        ("rain/boxpol.mvol", xradar.io.open_gamic_datatree),
    ],
)
def test_values_and_geometry_equal_xradars(data, path, reader):
    theirs = reader(str(data / path))["sweep_0"].to_dataset().sortby("azimuth")
    with open_volume([data / path]) as source:
        sweep = source.volume.sweeps[0]
        order = np.argsort(sweep.azimuth_deg)
        dbz = sweep.read("DBZH", ALL_RAYS)[order]
    np.testing.assert_allclose(sweep.range_m, theirs.range, atol=0.5)
    np.testing.assert_allclose(sweep.azimuth_deg[order], theirs.azimuth, atol=0.05)
    np.testing.assert_allclose(dbz[np.isfinite(dbz)], theirs.DBZH.values[np.isfinite(dbz)], atol=0.01)


def test_self_consistent_restores_zdr_behind_monte_lemas_hail(cli, data):
    text = '[environment]\nfreezing_level_m = 4100\n[attenuation]\nmethod = "self_consistent"'
    apply(cli, text, data / "rain/monte_lema_hail.nc")
    range_m, phase_deg, dbz = read("range"), read("uncorrected_differential_phase"), read("reflectivity_raw")
    rain = (dbz > 15) & (dbz < 35) & (1626 + range_m * np.sin(np.radians(1)) + range_m**2 / 1.7e7 < 3500)
    before_db, after_db = read("differential_reflectivity_raw"), read("differential_reflectivity")
    assert np.nanmedian(before_db[rain & (phase_deg > 60)]) == pytest.approx(-4.8, abs=0.1)
    for front_db in (before_db, after_db):
        assert (
            abs(np.nanmedian(after_db[rain & (phase_deg > 60)]) - np.nanmedian(front_db[rain & (phase_deg < 10)])) < 0.7
        )
    behind = rain & (phase_deg > 60)
    steps_db = [np.nanmean(np.abs(np.diff(np.where(behind, each, np.nan), axis=0))) for each in (before_db, after_db)]
    assert steps_db[1] < steps_db[0]


def test_iris_gates_are_centred_and_its_snr_arrives(data):
    with open_volume([data / "rain/surgavere.RAW"]) as source:
        assert source.volume.sweeps[0].range_m[:2].tolist() == [150, 450]
        assert 20 < np.nanmedian(source.volume.sweeps[0].read("signal_to_noise_ratio", ALL_RAYS)[:, 20:40]) < 60


def test_all_113_variables_of_dow8_survive(cli, data):
    apply(cli, ALL_STEPS, data / "formats/dow8_rhi.nc")
    before, after = stored(data / "formats/dow8_rhi.nc")[0], stored("out.nc")[0]
    assert len(before) == 113
    assert after["DBZHC_raw"][1] == before.pop("DBZHC")[1]
    np.testing.assert_equal({name: after[name] for name in before}, before)


@pytest.mark.parametrize("mode", ["replace", "add"])
def test_undo_gives_back_every_cfradial_file_bit_for_bit(cli, data, mode):
    # One file stands for those that a radar wrote alike. The two modes differ only in names, which small files show.
    paths = {re.sub(r"\d{12}|_(psd|rhv|zdr)", "", path.name): path for path in sorted(data.glob("*/*.nc"))}.values()
    paths = [path for path in paths if mode == "replace" or path.stat().st_size < 1e6]
    assert len(paths) >= (12 if mode == "replace" else 3)
    for path in paths:
        apply(cli, ALL_STEPS + f'alpha_db_per_deg = 0.1\nbeta_db_per_deg = 0.02\n[output]\nfields = "{mode}"', path)
        cli("undo", "out.nc", "back.nc")
        cli("compare", "--tolerance", "0", path, "back.nc")
        np.testing.assert_equal(stored("back.nc"), stored(path))


def observed(path, text, source):
    with open_volume([path]) as opened:
        return one_day([opened], text, source)


@pytest.mark.parametrize(
    ("name", "method", "offset_db"),
    [
        ("arm_xsapr.nc", "dwd", 2.69),
        ("arm_xsapr.nc", "fmi", 2.68),
        ("dwd_memmingen.h5", "dwd", -0.06),
        ("dwd_hohenpeissenberg.h5", "dwd", 0.08),
    ],
)
def test_birdbath(data, name, method, offset_db):
    found = observed(data / "birdbath" / name, f'[birdbath]\nmethod = "{method}"\nmin_scans = 1', "birdbath")[
        "zdr_offset_db"
    ]
    assert (found.value, found.usable) == (pytest.approx(offset_db, abs=0.03), True)


def test_nuists_method_finds_too_few_gates_in_snow(data):
    assert (
        "gates, 100 needed"
        in observed(data / "birdbath/arm_xsapr.nc", '[birdbath]\nmethod = "nuist"', "birdbath")["zdr_offset_db"].reason
    )


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("sun/wideumont.h5", [(68.5, 0.9, -40.8), (68.5, 1.8, -39.0)]),
        ("sun/hemse.h5", [(134.62, 0.5)]),
        ("sun/den_helder.h5", [(126.5, 0.3)]),
        # The file's own readings; on the nominal grid these rays are at 118.75° and 119.25°.
        ("sun/king_city.h5", [(118.6, 0.2), (119.0, 0.2)]),
        ("rain/surgavere.RAW", []),
        ("pair/wideumont.h5", []),
        ("clutter/montancy_202101141015.nc", []),
    ],
)
def test_sun_hits(data, path, expected):
    with open_volume([data / path]) as opened:
        hits = evidence_in([opened], profile_of("[environment]\nfreezing_level_m = 1500\n[sun]"))
    assert len(hits) == len(expected)
    for hit, values in zip(hits, expected, strict=True):
        assert (hit.data["azimuth_deg"], hit.data["elevation_deg"], hit.data["power_db"])[
            : len(values)
        ] == pytest.approx(values, abs=0.05)


def test_the_sun_in_a_sweep_with_an_echo_at_its_far_end(data):
    """The reference is the median of all far gates, which that echo raises by 0.3 dB."""
    with open_volume([data / "sun/kubinska.h5"]) as opened:
        hits = evidence_in([opened], profile_of("[environment]\nfreezing_level_m = 1500\n[sun]"))
    assert [abs(each.data["across_deg"]) for each in hits] == pytest.approx([0.3, 0.7], abs=0.05)
    assert [each.data["power_db"] for each in hits] == pytest.approx([-34.8, -37.1], abs=0.4)


def test_the_fit_of_spols_hits(data):
    days = estimates_from(sun_hits(), profile_of("[sun]\nmax_distance_deg = 0.9"))
    names = (
        "zdr_offset_db",
        "azimuth_offset_deg",
        "elevation_offset_deg",
        "azimuth_width_h_deg",
        "elevation_width_h_deg",
    )
    medians = [np.median([day.value for day in days["sun", name] if day.usable]) for name in names]
    assert medians[0] == pytest.approx(-0.28, abs=0.05), medians
    assert medians[1:] == pytest.approx([0.0, 0.03, 1.23, 0.98], abs=0.03)


def test_flux_tables(data):
    drao, swpc = (read_flux(data / "flux" / name) for name in ("fluxtable.txt", "daily-solar-indices.txt"))
    assert [drao.on(date(2011, 1, 11)), drao.on(date(2024, 2, 15)), swpc.on(date(2023, 10, 2))] == [82.6, 178.3, 158]
    # Its reading at 20 UTC is a flare of 707.6 sfu.
    assert drao.on(date(2005, 9, 9)) < 130


def test_2_db_come_back_from_montancys_clutter(data):
    profile, evidence = profile_of("[clutter]\nbaseline = [2021-01-14T10:00:00Z, 2021-01-14T11:05:00Z]"), []
    for number, path in enumerate(sorted(data.glob("clutter/*.nc"))):
        with open_volume([path]) as opened:
            evidence += evidence_in([raised(four_sweeps(opened.volume), "TH", 2 * (number >= 4))], profile)
    (found,) = estimates_from(evidence, profile)["clutter", "z_offset_db"]
    assert (found.value, found.usable) == (pytest.approx(2, abs=0.7), True)


@pytest.mark.parametrize(
    ("one", "other"), [("helchteren", "jabbeke"), ("helchteren", "wideumont"), ("jabbeke", "wideumont")]
)
def test_swapping_belgian_radars_flips_their_offset_and_3_db_come_back(data, one, other):
    def offset_db(ours, reference):
        found = observed(
            ours, f"[environment]\nfreezing_level_m = 4000\n[pairing]\nreference = '{reference}'", "pairing"
        )["z_offset_db"]
        assert found.usable
        return found.value

    one, other = (data / "pair" / f"{name}.h5" for name in (one, other))
    with h5py.File(shutil.copyfile(one, "raised.h5"), "r+") as file:
        for name in (name for name in file if name.startswith("dataset")):
            file[name]["data1/what"].attrs["offset"] += 3
    plain_db = offset_db(one, other)
    assert offset_db(other, one) == pytest.approx(-plain_db, abs=0.3)
    assert offset_db(Path("raised.h5"), other) == pytest.approx(plain_db + 3, abs=0.3)


def test_nexrads_own_rain_calibrates_it(data):
    text = "[radar]\nwavelength_cm = 10.7\n[environment]\nfreezing_level_m = 4200\n"
    text += '[zdr_offset]\nsources = ["light_rain"]\n[self_consistency]'
    with open_volume(list(data.glob("rain/KLBB*"))) as opened:
        volumes = (
            opened.volume,
            raised(opened.volume, "differential_reflectivity", 0.73),
            raised(opened.volume, "reflectivity", -2.6),
        )
        days = [estimates_from(evidence_in([volume], profile_of(text)), profile_of(text)) for volume in volumes]
    zdr_db, z_db = (
        [each[key][0].value for each in days] for key in (("light_rain", "zdr_db"), ("self_consistency", "z_offset_db"))
    )
    assert zdr_db[0] == pytest.approx(0.19, abs=0.05)
    assert zdr_db[1] - zdr_db[0] == pytest.approx(0.73, abs=0.05)
    assert [z_db[1] - z_db[0], z_db[2] - z_db[0]] == pytest.approx([0, -2.6], abs=0.5)


def test_surgaveres_light_rain_shows_its_offset(cli, data):
    apply(
        cli,
        '[environment]\nfreezing_level_m = 3000\n[zdr_offset]\nsources = ["light_rain"]',
        data / "rain/surgavere.RAW",
    )
    assert step("zdr_offset")["values"]["offset_db"] == pytest.approx(-2.1, abs=0.1)


def test_the_bundled_nuist_profile_fits_its_radar(cli, data):
    cli("apply", "--profile", "nuist.toml", "--strict", data / "rain/nuist_rhi.nc", "out.nc")
    # Its light rain has far less than the β that the paper uses for the sun.
    assert (step("attenuation")["method"], step("attenuation")["values"]["beta_db_per_deg"] < 0.024) == (
        "adaptive",
        True,
    )


@pytest.mark.parametrize("pattern", ["rain/boxpol.mvol", "rain/albert_head.h5", "rain/surgavere.RAW"])
def test_real_rain_is_no_sun_wherever_the_sun_stands(data, monkeypatch, pattern):
    with open_volume(sorted(data.glob(pattern))) as opened:
        for sun_deg in range(0, 360, 10):

            def offsets_deg(azimuth_deg, elevation_deg, *_, sun_deg=sun_deg):
                return (azimuth_deg - sun_deg + 180) % 360 - 180, 0 * elevation_deg

            monkeypatch.setattr("qcstage.sources.sun.rays.offsets_from_sun_deg", offsets_deg)
            assert not evidence_in([opened], profile_of("[environment]\nfreezing_level_m = 1500\n[sun]"))
