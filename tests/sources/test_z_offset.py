"""Every source of the Z offset is right within its stated error, or says that it can't tell."""

import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tomli

from qcstage.io.readers.formats import open_volume
from qcstage.io.text.flux import read_flux
from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin
from qcstage.report.evidence_pictures import draw_patterns
from qcstage.simulate import Radar, Storm
from qcstage.simulate.days import box_scan, sun_volumes
from qcstage.simulate.drops import Drops
from qcstage.simulate.volumes import simulate_volume
from tests.helpers import apply, step, write_odim
from validation import self_consistency
from validation.evidence import estimates_from, evidence_in, one_day
from validation.pairing import PAIRED, X_BAND, event, numbers, outcome, run, write_reference
from validation.profiles import STORE, profile_of
from validation.radar_files import RANGE_M, shower, write_cfradial
from validation.runs import analysed
from validation.times import DAY_1_S, DAY_S

LEVEL = "[environment]\nfreezing_level_m = 4000\n"
SUN_RADAR = Radar(n_gates=250, gate_m=800, solar_flux_sfu=0.71 * (150 - 64) + 126, noise_dbm=-116, clutter_km=0)
SUN = "[sun.flux]\nf107_sfu = 150\n[radar]\nbeamwidth_deg = 1\nantenna_gain_db = 45\n"
CONSTANTS = "radar_constant_db = 70\nbandwidth_mhz = 2\n"


@pytest.mark.parametrize(("band", "drop_size"), [("C", -1), ("C", 1), ("X", -1), ("X", 1)])
def test_self_consistency_on_eight_storms_of_measured_drops(data, band, drop_size):
    found = self_consistency.a_day(band, drop_size, Drops(minutes=data / "drops/rain_minutes.csv.gz"), ray_deg=4)
    assert (found.value, found.usable, found.details["events"]) == (pytest.approx(-2, abs=0.7), True, 8)


def test_asking_for_kdp_sets_no_evidence_aside():
    volume = simulate_volume(Radar(ray_deg=3), Storm(0, 30, start_s=DAY_1_S, overhead_dbz=-30), DAY_1_S, (1.0,))
    text = LEVEL + "[self_consistency]\n[attenuation]\n[zdr_offset]\nstatic_db = 0\n"
    evidence = evidence_in([volume], profile_of(text))
    (before,), (after,) = (
        estimates_from(evidence, profile_of(text + output))["self_consistency", "z_offset_db"]
        for output in ("", "[output]\nkdp = true")
    )
    assert before.value is not None
    assert after == before


def test_self_consistency_is_not_usable_from_one_volume_or_without_a_zdr_offset():
    volumes = [
        simulate_volume(
            Radar(ray_deg=3), Storm(seed, 30, start_s=DAY_1_S, overhead_dbz=-30), DAY_1_S + 3600 * seed, (1.0,)
        )
        for seed in range(3)
    ]
    text = LEVEL + "[self_consistency]\n"
    assert "no [zdr_offset]" in one_day(volumes, text, "self_consistency")["z_offset_db"].reason
    text += "[zdr_offset]\nstatic_db = 0"
    assert one_day(volumes[:1], text, "self_consistency")["z_offset_db"].reason == "1 rain events, 3 needed"
    clear = one_day(volumes, text, "self_consistency")["z_offset_db"]
    for each in volumes:
        each.moments[0]["DBZH"][:35] -= 2.5
    blocked = one_day(volumes, text, "self_consistency")["z_offset_db"]
    assert (blocked.usable, blocked.value) == (True, pytest.approx(clear.value, abs=0.25))


def test_monte_lemas_hailstorm_takes_nothing_off_z(cli, data):
    text = '[environment]\nfreezing_level_m = 4100\n[zdr_offset]\nsources = ["light_rain", "static"]\nstatic_db = 0\n'
    apply(cli, text + '[z_offset]\nsources = ["self_consistency"]', *sorted(data.glob("rain/monte_lema_volume/*")))
    assert step("z_offset")["status"] == "skipped"


@pytest.mark.parametrize(("rays", "is_wet"), [(36, True), (12, False)])
def test_rain_all_round_means_a_wet_radome_though_z_is_suppressed_near_the_radar(rays, is_wet):
    dbz = np.full((36, 160), -20.0)
    dbz[:rays, RANGE_M > 2000] = 32
    with open_volume([write_cfradial(fields=shower() | {"DBZH": dbz})]) as opened:
        assert analysed(opened.volume).is_wet == is_wet


def test_clutter_does_not_count_the_wet_radomes_loss():
    radar, rain = Radar(n_gates=80, clutter_km=20), Storm(cells=0, sheet_dbz=20, cover=2, overhead_dbz=35)
    days = [(radar, None), (replace(radar, radome_loss_db=2), rain)]
    volumes = [
        simulate_volume(*each, DAY_1_S + day * DAY_S + 3600 * hour, (0.5,))
        for day, each in enumerate(days)
        for hour in range(3)
    ]
    profile = profile_of("[clutter]\nbaseline = [2024-05-01, 2024-05-01]")
    dry, wet = estimates_from(evidence_in(volumes, profile), profile)["clutter", "z_offset_db"]
    assert (dry.value, "3 were set apart for a wet radome" in wet.reason) == (pytest.approx(0, abs=0.1), True)


@pytest.mark.parametrize("azimuth_deg", [-2.0, 0.0, 1.2])
def test_pairing_finds_an_azimuth_error_in_a_moving_storm(azimuth_deg):
    happening = event(radar=replace(X_BAND, pointing_deg=(azimuth_deg, 0)))
    storm = replace(happening.storm, drift_km_per_h=70, overhead_dbz=-30)
    write_reference(simulate_volume(happening.reference, storm, DAY_1_S + 100, (0.5, 1.5), seed=1))
    found = one_day([simulate_volume(happening.radar, storm, DAY_1_S, (0.5, 1.5))], PAIRED, "pairing")
    assert (found["azimuth_offset_deg"].value, found["azimuth_offset_deg"].usable) == (
        pytest.approx(azimuth_deg, abs=0.3),
        True,
    )
    assert found["z_offset_db"].value == pytest.approx(-2.4, abs=0.4)


def test_armor_against_khtx(data):
    with open_volume([data / "pair/armor.nc"]) as opened:
        found = one_day([opened], f"[pairing]\nreference = '{data}/formats/khtx_ragged.nc'", "pairing")
    assert found["z_offset_db"].usable
    assert abs(found["z_offset_db"].value + 2.4) < 2 * found["z_offset_db"].stderr
    assert found["azimuth_offset_deg"].value == pytest.approx(1.1, abs=0.4)


@pytest.mark.parametrize("mode", ["hourly", "dynamic", "event"])
def test_a_volume_whose_reference_is_missing_gets_the_latest_fit(mode):
    text = STORE + PAIRED + f'mode = "{mode}"'
    run(event(), 0, text)
    steps, error_db = outcome(event().volumes(600)[0], text)
    assert ({each["source"] for each in steps.values()}, abs(error_db) < 0.3) == ({"pairing"}, True)


def test_a_reference_without_a_position_takes_the_profiles():
    ours, theirs = event().volumes(0)
    with netCDF4.Dataset(write_reference(theirs), "a") as dataset:
        dataset["latitude"][...] = dataset["longitude"][...] = 0
    assert "set pairing.reference_site" in outcome(ours, PAIRED)[0]["z_offset"]["passed_over"][0]["reason"]
    place = f"latitude = {theirs.radar.latitude_deg}, longitude = {theirs.radar.longitude_deg}, altitude_m = 160"
    assert numbers(outcome(ours, PAIRED + f"reference_site = {{ {place} }}")[0])[1] == pytest.approx(-2.4, abs=0.4)


def test_pairing_never_fits_in_snow():
    snow = event(storm=replace(event().storm, freezing_level_m=-500))
    steps, _ = run(snow, 0, PAIRED.replace("freezing_level_m = 4000", ""))
    assert steps["z_offset"]["source"] == "static"


def sun_z_offset(volumes, text):
    return one_day(volumes, SUN + text, "sun")["z_offset_db"]


def test_the_processors_gas_setting_is_not_taken_for_the_air():
    found = sun_z_offset(
        sun_volumes(replace(SUN_RADAR, gas_db_per_km=0), None, DAY_1_S), CONSTANTS + "gas_attenuation_db_per_km = 0"
    )
    assert abs(found.value) < min(0.2, found.stderr)


def test_a_wet_radome_is_not_taken_for_a_weak_receiver():
    rain = Storm(cells=0, cover=-2, overhead_dbz=30)
    morning = list(sun_volumes(SUN_RADAR, None, DAY_1_S))
    wet = list(sun_volumes(replace(SUN_RADAR, radome_loss_db=1.5), rain, DAY_1_S))
    found = sun_z_offset(morning[: len(morning) // 2] + wet[len(wet) // 2 :], CONSTANTS + LEVEL)
    assert (found.value, found.usable) == (pytest.approx(0, abs=0.2), True)


def with_pulse(simulated, width_us):
    known = replace(simulated.volume.instrument, pulse_width_us=width_us)
    return replace(simulated.volume, sweeps=[replace(sweep, instrument=known) for sweep in simulated.volume.sweeps])


def test_each_pulse_width_has_its_own_constant_and_bandwidth():
    long = replace(SUN_RADAR, constant_db=66, bandwidth_mhz=0.6, noise_dbm=-121)
    volumes = [with_pulse(each, 0.8) for each in sun_volumes(SUN_RADAR, None, DAY_1_S, (5.0, 7.0, 9.0))]
    volumes += [with_pulse(each, 2.0) for each in sun_volumes(long, None, DAY_1_S + 100, (3.0, 4.0))]
    assert "add [[radar.pulses]]" in sun_z_offset(volumes, CONSTANTS).reason
    found = sun_z_offset(
        volumes, CONSTANTS + "[[radar.pulses]]\nwidth_us = 2\nradar_constant_db = 66\nbandwidth_mhz = 0.6"
    )
    assert (found.value, found.n > 50) == (pytest.approx(0, abs=0.2), True)


def test_a_receive_loss_is_added_back():
    volumes = list(sun_volumes(replace(SUN_RADAR, gain_db=45 - 2.7, noise_dbm=-119), None, DAY_1_S))
    assert sun_z_offset(volumes, CONSTANTS + "receive_loss_db = 2.7").value == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(("constant_db", "loss_db"), [(70.8, 2.7), (68.4, 0.3)])
def test_odims_equation_tells_whether_the_constant_holds_the_receive_loss(cli, constant_db, loss_db):
    """Without losses, the constant of this radar is 65.8 dB."""
    how = {
        "wavelength": 5.33,
        "beamwidth": 1.0,
        "antgainH": 45.0,
        "pulsewidth": 0.8,
        "nomTXpower": 250.0,
        "radconstH": constant_db,
    }
    sweeps = [
        (shower(), {}),
        (shower(), {"how": {"pulsewidth": 2.0, "radconstH": constant_db - 4}, "starttime": "230100"}),
    ]
    apply(cli, "", write_odim(sweeps=sweeps, how=how | {"TXlossH": 2.0, "RXlossH": 2.4, "radomelossH": 0.3}))
    for path in ("in.h5", "out.nc"):
        with open_volume([Path(path)]) as opened:
            found = [
                (each.instrument.radar_constant_h_db, each.instrument.receive_loss_db) for each in opened.volume.sweeps
            ]
        np.testing.assert_allclose(found, [(constant_db, loss_db), (constant_db - 4, loss_db)])
    assert len(profile_from(tomli.loads(cli("init", "in.h5").out), Origin()).radar.pulses) == 2


@pytest.mark.parametrize("path", ["birdbath/dwd_memmingen.h5", "sun/hemse.h5"])
def test_memmingen_and_hemse_leave_the_receive_loss_out(data, path):
    with open_volume([data / path]) as opened:
        assert opened.volume.instrument.receive_loss_db < 0.2


def test_a_dropout_in_the_flux_table_is_not_the_days_flux(data):
    assert read_flux(data / "flux/fluxtable.txt").on(date(2023, 10, 14)) == 148.2


@pytest.mark.parametrize("how", ["deleted", "empty"])
def test_the_sun_is_found_in_a_volume_with_only_th(data, how):
    with h5py.File(shutil.copyfile(data / "sun/hemse.h5", "th.h5"), "r+") as file:
        for group in (file[name] for name in file if name.startswith("dataset")):
            for name in [
                name for name in group if name.startswith("data") and group[name]["what"].attrs["quantity"] != b"TH"
            ]:
                if how == "deleted":
                    del group[name]
                else:
                    group[name]["data"][...] = group[name]["what"].attrs["undetect"]
    with open_volume([Path("th.h5")]) as opened:
        (hit,) = evidence_in([opened], profile_of("[sun]"))
    assert (hit.data["azimuth_deg"], hit.data["rise_deg"]) == (pytest.approx(134.62, abs=0.05), 0)


def test_a_box_scan_shows_the_correlation_of_h_and_v():
    scan = box_scan(SUN_RADAR, DAY_1_S + 8 * 3600)
    for moments in scan.moments:
        moments["RHOHV"][:] = 0.05
    (found,) = (each for each in evidence_in([scan], profile_of("[sun]")) if each.source == "box_scan")
    assert np.nanmean(np.array(found.data["rhohv_pattern"], float)) == pytest.approx(0.05)
    assert draw_patterns(found).startswith("data:image/png")
