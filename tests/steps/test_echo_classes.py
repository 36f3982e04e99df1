"""The class of each gate, and the keys of `censor` that go by it. The truth is made up here, or model-labelled."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest

import qcstage
from tests.helpers import apply, step, write_odim
from validation.profiles import write_profile
from validation.radar_files import write_cfradial
from validation.runs import provenance, read

CENSOR = "[environment]\nfreezing_level_m = 3500\n[censor]\n"
KM, AZIMUTH_DEG = 0.125 + 0.25 * np.arange(480), np.arange(360)[:, None]
PRECIPITATION, CLUTTER, BIOLOGICAL, INTERFERENCE, SECOND_TRIP = 1, 2, 3, 4, 7
NOT_METEOROLOGICAL, CENSORED = 4, 128

# The mean and the spread of Z, ZDR, ρhv, the phase, SQI and the velocity.
NAMES = ("DBZH", "ZDR", "RHOHV", "PHIDP", "SQI", "VRADH")
ECHOES = {
    PRECIPITATION: ((30, 1.5), (0.6, 0.25), (0.99, 0.004), (40, 3), (0.9, 0.03), (8, 1)),
    CLUTTER: ((38, 9), (0, 4), (0.88, 0.1), (40, 60), (0.9, 0.03), (0, 0.2)),
    BIOLOGICAL: ((10, 3), (4, 2), (0.65, 0.12), (70, 25), (0.6, 0.1), (9, 2)),
    SECOND_TRIP: ((17, 1.5), (0.5, 0.4), (0.97, 0.01), (95, 6), (0.1, 0.04), (0, 9)),
}


def box(azimuth_deg, range_km):
    return (azimuth_deg[0] <= AZIMUTH_DEG) & (azimuth_deg[1] > AZIMUTH_DEG) & (range_km[0] < KM) & (range_km[1] > KM)


TRUTH = np.select(
    [box((0, 60), (5, 90)), box((240, 280), (60, 115)), box((110, 230), (3, 40)), box((80, 92), (10, 70))], list(ECHOES)
)


def scene():
    random = np.random.default_rng(3)
    fields = {
        name: np.select(
            [kind == TRUTH for kind in ECHOES],
            [random.normal(*own[place], TRUTH.shape) for own in ECHOES.values()],
            np.nan,
        )
        for place, name in enumerate(NAMES)
    }
    return fields | {"RHOHV": fields["RHOHV"].clip(0.05, 1), "TH": fields["DBZH"] + 0.5}


def test_each_echo_has_its_class_and_the_flags_the_phase_and_the_quality_agree_with_it(cli):
    fields = scene()
    # Noise in ZDR, where Z is thresholded.
    fields["ZDR"][300:320] = 1.0
    apply(cli, CENSOR + "[attenuation]\n[output]\nquality = true\nkdp = true", write_cfradial(fields=fields))
    classes, flags = read("qc_echo_class"), read("qc_flags").astype(int)
    for kind in (0, *ECHOES):
        assert np.mean(classes[kind == TRUTH] == kind) > (0.9 if kind > PRECIPITATION else 0.999), kind
    for flag in (NOT_METEOROLOGICAL, CENSORED):
        np.testing.assert_array_equal(flags & flag > 0, classes > PRECIPITATION)
    assert np.isnan(read("qc_kdp")[classes != PRECIPITATION]).all()
    assert (read("qc_pia")[TRUTH == CLUTTER].max() < 0.1, read("qc_quality")[classes > PRECIPITATION].max()) == (
        True,
        0,
    )
    with netCDF4.Dataset("out.nc") as file:
        meanings = dict(
            zip(file["qc_echo_class"].flag_values, file["qc_echo_class"].flag_meanings.split(), strict=True)
        )
    assert meanings == dict(
        enumerate(["no_echo", "precipitation", "clutter", "biological", "interference", "sun", "noise", "second_trip"])
    )
    apply(cli, "[attenuation]", "in.nc")
    np.testing.assert_array_equal(read("qc_flags").astype(int) & NOT_METEOROLOGICAL > 0, classes > PRECIPITATION)


def test_an_offset_of_zdr_changes_no_class(cli):
    classes = []
    for offset_db in (0, 4):
        apply(cli, CENSOR, write_cfradial(fields=scene() | {"ZDR": scene()["ZDR"] + offset_db}))
        classes.append(read("qc_echo_class"))
    assert np.mean(classes[0] != classes[1]) < 1e-4


def test_an_ornithologist_keeps_the_birds(cli):
    apply(cli, CENSOR + 'keep = ["biological"]', write_cfradial(fields=scene()))
    kept = np.isfinite(read("DBZH"))
    np.testing.assert_array_equal(kept, np.isin(read("qc_echo_class"), [PRECIPITATION, BIOLOGICAL]))
    assert kept[TRUTH == BIOLOGICAL].mean() > 0.9
    assert "censor.keep" in cli("validate", write_profile(CENSOR + 'remove = ["sun"]\nkeep = ["biological"]')).err


def test_all_moments_get_one_mask_and_keep_their_values(cli):
    fields = scene() | {"KDP": 0 * scene()["ZDR"] + 0.123456}
    fields["VRADH"][300:320] = 3.0
    apply(cli, CENSOR + 'moments = "all"', write_cfradial(fields=fields))
    gone, radar = read("qc_flags") >= CENSORED, pyart.io.read("in.nc")
    qcstage.apply(radar, "p.toml")
    for name in ("RHOHV", "PHIDP", "SQI", "VRADH", "KDP"):
        np.testing.assert_array_equal(read(f"{name}_raw"), read(name, "in.nc"))
        np.testing.assert_array_equal(read(name), np.where(gone, np.nan, read(name, "in.nc")))
        np.testing.assert_array_equal(radar.fields[name]["data"].filled(np.nan), read(name))
    np.testing.assert_array_equal(read("TH"), read("TH", "in.nc"))
    cli("apply", "--redo", "--profile", "p.toml", "out.nc", "again.nc")
    cli("compare", "--tolerance", "0", "out.nc", "again.nc")
    cli("undo", "out.nc", "back.nc")
    cli("compare", "--tolerance", "0", "in.nc", "back.nc")


@pytest.mark.parametrize("source", ["odim", "cfradial"])
def test_all_moments_have_nodata_in_odim(cli, source):
    fields = {
        name: np.nan_to_num(values, nan=-np.inf) for name, values in scene().items() if name not in ("SQI", "PHIDP")
    }
    path = write_odim(sweeps=[(fields, {})]) if source == "odim" else write_cfradial(fields=scene())
    apply(cli, CENSOR + 'moments = "all"\n[output]\nformat = "odim"', path)
    with h5py.File("out.nc") as file:
        groups = {
            np.bytes_(own["what"].attrs["quantity"]).decode(): own for own in file["dataset1"].values() if "data" in own
        }
        gone, raw = groups["qc_echo_class"]["data"][...] > PRECIPITATION, groups["VRADH_raw"]["data"][...]
        np.testing.assert_array_equal(
            groups["VRADH"]["data"][...], np.where(gone, groups["VRADH"]["what"].attrs["nodata"], raw)
        )
        assert (gone.mean() > 0.1, b"biological=3" in groups["qc_echo_class"]["how"].attrs["task_args"]) == (True, True)
    cli("undo", "out.nc", "back.h5")
    cli("compare", "--tolerance", "0" if source == "odim" else "0.02", path, "back.h5")


def test_a_volume_that_loses_much_strong_echo_gives_a_warning(cli):
    apply(cli, CENSOR, write_cfradial(fields=scene()))
    assert "of the echo above 30 dBZ, mostly as clutter" in str(provenance()["warnings"])
    apply(
        cli,
        CENSOR,
        write_cfradial(fields={name: np.where(TRUTH == CLUTTER, np.nan, own) for name, own in scene().items()}),
    )
    assert (provenance()["warnings"], step("censor")["findings"]["clutter_gates"] > 0) == ([], True)


def test_wedges_of_interference_go_without_rhohv(cli):
    random = np.random.default_rng(2)
    above_noise_db = random.uniform(1, 8, (360, 1)) + random.normal(0, 2, (360, KM.size))
    on = (box((20, 28), (0, 200)) | box((55, 67), (0, 200)) | box((130, 134), (0, 200))) & (above_noise_db > 0)
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": np.where(on, above_noise_db - 40 + 20 * np.log10(KM), np.nan)}))
    assert np.mean(read("qc_echo_class")[on] == INTERFERENCE) > 0.9
    assert np.mean(read("qc_flags").astype(int)[on] & 2 > 0) > 0.9


def test_bright_specks_go_and_the_rain_around_them_stays(cli):
    random = np.random.default_rng(2)
    specks = random.random(TRUTH.shape) < 0.002
    dbz = np.where(specks, random.uniform(55, 95, TRUTH.shape), random.normal(20, 2, TRUTH.shape))
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": dbz}))
    assert (np.isfinite(read("DBZH"))[specks].mean() < 0.02, np.isfinite(read("DBZH"))[~specks].mean() > 0.999) == (
        True,
        True,
    )


@pytest.mark.parametrize(("frequency_hz", "dbz"), [(35.3e9, -15), (94e9, -25), (2.8e9, 3)])
def test_cloud_at_a_short_wavelength_and_light_snow_stay(cli, frequency_hz, dbz):
    random, inside = np.random.default_rng(2), box((0, 360), (3, 25))
    moments = {"DBZH": (dbz, 1), "ZDR": (0, 0.15), "RHOHV": (0.992, 0.002), "PHIDP": (40, 1.5)}
    fields = {name: np.where(inside, random.normal(*own, inside.shape), np.nan) for name, own in moments.items()}
    apply(cli, "[censor]", write_cfradial(fields=fields, elevations=(8.0,), frequency=[frequency_hz]))
    assert np.isfinite(read("DBZH")[inside]).mean() > 0.99


def test_a_cloud_radars_noise_goes_by_its_snr_and_its_cloud_stays(cli):
    cloud, random = box((0, 90), (3, 25)), np.random.default_rng(2)
    snr_db = np.where(cloud, random.normal(0, 1, cloud.shape), random.normal(-22, 3, cloud.shape))
    fields = {"DBZH": snr_db - 35 + 20 * np.log10(KM), "SNRH": snr_db}
    apply(cli, "[censor]", write_cfradial(fields=fields, frequency=[35.3e9]))
    kept = np.isfinite(read("DBZH"))
    assert (kept[cloud].mean() > 0.99, kept[~cloud].mean() < 0.03) == (True, True)


def test_without_rhohv_rain_that_jumps_from_ray_to_ray_in_a_steep_sweep_is_no_clutter(cli):
    """With two PRFs, the clutter filter takes from every second ray where the velocity folds to zero."""
    rain, random = box((0, 360), (0, 25)), np.random.default_rng(2)
    dbz = random.normal(32, 3.5, rain.shape) - 8 * (AZIMUTH_DEG % 2) * box((150, 175), (0, 25))
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": np.where(rain, dbz, np.nan)}, elevations=(16.0,)))
    assert np.mean(read("qc_echo_class")[box((150, 175), (0, 25))] == CLUTTER) < 0.05


def test_a_ray_of_real_stratiform_rain_is_no_interference(cli, data):
    apply(cli, "[censor]", data / "rain/boxpol_stratiform.mvol")
    ray, far = np.abs(read("azimuth") - 250.5).argmin(), (read("range") > 55_000) & (read("range") < 95_000)
    assert not (read("qc_flags")[ray].astype(int) & 2).any()
    assert np.isfinite(read("DBZH")[ray, far]).sum() > 0.95 * np.isfinite(read("DBZH_raw")[ray, far]).sum()


@pytest.mark.parametrize("reach_km", [20, 80])
def test_a_sweep_that_reaches_farther_than_its_twin_keeps_its_rain(cli, reach_km):
    fields = {name: np.tile(own[:, :], (2, 1)) for name, own in scene().items() if name in NAMES[:3]}
    for name in fields:
        fields[name][:360, reach_km < KM] = np.nan
    fields["ZDR"][360:] = fields["RHOHV"][360:] = np.nan
    apply(cli, CENSOR, write_cfradial(fields=fields, elevations=(0.5, 0.5)))
    assert np.isfinite(read("DBZH")[360:][TRUTH == PRECIPITATION]).mean() > 0.99


def test_storms_beyond_the_range_of_rhohv_stay(cli, data):
    """NEXRAD has its polarimetric moments only out to 300 km."""
    apply(cli, "[radar]\nwavelength_cm = 10.7\n[censor]", data / "storms/kfws_20190609.nc")
    cli("undo", "out.nc", "in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        for name in (provenance()["fields"][role] for role in ("zdr", "rhohv", "phidp")):
            file[name][:, 320:] = np.ma.masked
    apply(cli, "[radar]\nwavelength_cm = 10.7\n[censor]", "in.nc")
    storm = read(provenance()["fields"]["dbz"], "in.nc")[:, 320:] > 30
    assert np.mean(read("qc_echo_class")[:, 320:][storm] == PRECIPITATION) > 0.99


@pytest.mark.parametrize(("ring_km", "elevation_deg"), [((0, 1), 0.5), ((70, 72), 0.5), ((117.5, 120), 12.0)])
def test_a_test_pulse_goes_and_the_rain_beside_it_stays(cli, ring_km, elevation_deg):
    ring, rain = box((0, 360), ring_km), box((0, 200), (0, 120))
    dbz = np.where(ring, 58, np.where(rain, np.random.default_rng(2).normal(28, 1.5, rain.shape), np.nan))
    # The antenna turns a little more than once.
    azimuth_deg = 1.04 * np.arange(360) % 360
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": dbz}, elevations=(elevation_deg,), azimuth=azimuth_deg))
    assert (read("qc_echo_class")[ring] == INTERFERENCE).all()
    assert np.isfinite(read("DBZH")[rain & ~ring]).mean() > 0.995


def test_a_wide_and_even_wedge_goes(cli):
    on = box((100, 124), (0, 200))
    dbz = np.where(on, -5 + 20 * np.log10(KM) + np.random.default_rng(2).normal(0, 1, on.shape), np.nan)
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": dbz}))
    assert np.isnan(read("DBZH")[on]).mean() > 0.99


def test_snow_on_the_line_of_zero_velocity_stays(cli, data):
    apply(cli, CENSOR, data / "clutter/montancy_202101141100.nc")
    ray, gate = np.indices(read("qc_flags").shape)
    azimuth_deg, range_km = read("azimuth")[ray], read("range")[gate] / 1000
    snow = (read("elevation")[ray] < 0.5) & ((azimuth_deg + 15) % 360 < 40) & (range_km > 12) & (range_km < 38)
    # Model-labelled. A few hills stand in it.
    assert np.mean(read("qc_echo_class")[snow] == CLUTTER) < 0.2


@pytest.mark.parametrize(("range_km", "radius_km"), [(10, 3), (18, 4), (40, 1.5), (80, 2.5)])
def test_without_rhohv_a_core_near_the_radar_and_a_small_shower_stay(cli, range_km, radius_km):
    """A cone of 55 dBZ that falls by 40 dB to its edge, in clear air."""
    random = np.random.default_rng(1)
    apart_km = np.abs(KM * np.exp(1j * np.radians(AZIMUTH_DEG - 120)) - range_km)
    cell_dbz = np.tile(55 - 40 * apart_km / radius_km, (3, 1))
    dbz = np.fmax(cell_dbz + random.normal(0, 1.5, cell_dbz.shape), random.normal(0, 4, cell_dbz.shape) - KM / 3)
    apply(cli, CENSOR, write_cfradial(fields={"DBZH": np.where(dbz > -10, dbz, np.nan)}, elevations=(0.5, 1.5, 2.5)))
    assert np.isfinite(read("DBZH"))[cell_dbz > 25].mean() > 0.98


def test_without_rhohv_a_doppler_cut_takes_the_classes_of_its_twin(cli, data):
    apply(cli, CENSOR + "[fields]\nrhohv = false", next(data.glob("rain/KLBB*")))
    classes, azimuth_deg = read("qc_echo_class"), read("azimuth")
    first, second = (classes[at : at + 720][np.argsort(azimuth_deg[at : at + 720])] for at in (0, 720))
    both = (first > 0) & (second > 0)
    assert np.mean(first[both] == second[both]) > 0.98


def test_a_spoke_among_birds_keeps_its_class(cli):
    fields, random = scene(), np.random.default_rng(0)
    fields["DBZH"][170] = 20 * np.log10(KM) - 5 + random.normal(0, 1, KM.size)
    fields["RHOHV"][170], fields["SQI"][170] = random.uniform(0.1, 0.5, KM.size), 0.1
    apply(cli, CENSOR, write_cfradial("in.nc", fields))
    classes = read("qc_echo_class")[:, (KM > 20) & (KM < 38)]
    assert np.mean(classes[170] == INTERFERENCE) > 0.9
    assert np.mean(classes[174:220] == BIOLOGICAL) > 0.9


def test_explain_draws_the_sweep_that_lost_most(cli):
    rain = {name: np.tile(own[10], (360, 1)) for name, own in scene().items()}
    fields = {name: np.vstack([rain[name], own]) for name, own in scene().items()}
    apply(cli, CENSOR, write_cfradial(fields=fields, elevations=(8.0, 0.5)))
    cli("explain", "out.nc", "--plot", "out.svg")
    assert "sweep 1, elevation 0.5" in Path("out.svg").read_text(encoding="utf-8")
