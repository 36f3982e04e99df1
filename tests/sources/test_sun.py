import http.server
import threading
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from qcstage.common.days import date_of
from qcstage.errors import NoEvidenceError
from qcstage.io.text.flux import parse_flux
from qcstage.science.sun import power as sun_power
from qcstage.science.sun.position import refraction_deg, true_position_deg
from qcstage.simulate import Radar
from qcstage.simulate.days import box_scan, sun_volumes
from qcstage.sources.sun import flux_download as flux
from qcstage.volume.echo import Flag
from validation.evidence import estimates_from, evidence_in, one_day, sun_evidence
from validation.profiles import profile_of, write_profile
from validation.runs import corrected
from validation.scores import rms
from validation.sun import RADAR, RATIOS, SITE, rain_on_half_the_days, storm_on
from validation.times import DAY_1, DAY_1_S, DAY_S

CONSTANTS = "[radar]\nradar_constant_db = 70\nbandwidth_mhz = 2\nantenna_gain_db = 45\n"
DRAO = """fluxdate    fluxtime    fluxjulian    fluxcarrington  fluxobsflux  fluxadjflux  fluxursi
----------  ----------  ------------  --------------  -----------  -----------  ----------
20240501    170000      02460432.197  002283.830      000133.0     000135.1     000121.6
20240501    200000      02460432.322  002283.835      000720.0     000731.0     000658.0
20240502    200000      2460433.322   2283.871        0142.0       0144.3       0129.9
20240502    200000      2460433.322   2283.871        0190.0       0193.1       0173.8
"""


@pytest.mark.parametrize(("latitude", "longitude"), [(60.9, 27.1), (32.2, 118.7), (-33.9, 151.2), (-53.2, -70.9)])
def test_position_is_within_two_hundredths_of_a_degree_of_spa(latitude, longitude):
    time_s = np.random.default_rng(0).uniform(631_152_000, 2_556_144_000, 3000).round()
    spa = pvlib.solarposition.spa_python(pd.to_datetime(time_s, unit="s", utc=True), latitude, longitude, delta_t=None)
    azimuth_deg, elevation_deg = true_position_deg(time_s, latitude, longitude)
    across_deg = ((azimuth_deg - spa.azimuth + 180) % 360 - 180) * np.cos(np.radians(elevation_deg))
    assert np.hypot(across_deg, elevation_deg - spa.elevation).max() < 0.02


def test_published_check_values():
    assert refraction_deg(np.array([0, 1, 5])) == pytest.approx([0.585, 0.442, 0.185], abs=0.001)
    assert sun_power.gas_loss_db(np.array([1, 5, 90]), 0.008) == pytest.approx([2.06, 0.73, 0.067], abs=0.005)
    losses_db = [sun_power.beam_loss_db(beam, beam, ray) for beam, ray in ((0.9, 0), (1, 1), (0.9, 1), (1, 0.5))]
    assert losses_db == pytest.approx([0.59, 1.30, 1.58, 0.70], abs=0.015)
    assert [sun_power.flux_law(cm) for cm in (3, 5.33, 11)] == [(0.69, 255), (0.71, 126), (1, 64)]
    assert sun_power.effective_area_m2(45.42, 5.33) == pytest.approx(7.876, abs=0.005)
    flux_sfu = sun_power.flux_at_radar_sfu(100, 0.71, 126)
    assert sun_power.expected_power_dbm(flux_sfu, gain_db=45.42, wavelength_cm=5.33, bandwidth_mhz=2) == pytest.approx(
        -99.23, abs=0.005
    )


def test_twelve_days_with_rain_on_half_the_days():
    days = estimates_from(rain_on_half_the_days(12), profile_of(SITE + RATIOS))
    # On one day the hits lie behind so much rain that a fixed β can't be trusted.
    for key, truth, most, count in (
        (("sun", "zdr_offset_db"), 0.3, 0.03, 11),
        (("sun", "azimuth_offset_deg"), 0.12, 0.03, 12),
        (("sun", "elevation_offset_deg"), -0.07, 0.03, 12),
        (("sun", "azimuth_h_less_v_deg"), -0.02, 0.01, 12),
        (("sun", "transmit_offset_db"), 0.1, 0.06, 5),
        (("birdbath", "zdr_offset_db"), 0.4, 0.02, 6),
    ):
        errors, stderrs = np.array([(each.value - truth, each.stderr) for each in days[key] if each.usable]).T
        assert (errors.size, rms(errors) <= most) == (count, True), key
        assert np.mean(np.abs(errors) < 2 * stderrs) >= 0.9, key
    zdr = days["sun", "zdr_offset_db"]
    assert max(abs(each.value - 0.3) for each in zdr) <= 0.06
    assert {each.details["flat_top"] for each in zdr} == {True}
    uncorrected = estimates_from(rain_on_half_the_days(12), profile_of(SITE + "[attenuation]\nbeta_db_per_deg = 0"))[
        "sun", "zdr_offset_db"
    ]
    assert rms([each.value - 0.3 for each in uncorrected[1::2]]) > 5 * 0.03


def test_two_standard_errors_cover_19_days_of_20():
    random = np.random.default_rng(0)
    evidence = [hit for day in range(200) for hit in sun_evidence(DAY_1 + day, random, 0.3, hits=25)]
    days = estimates_from(evidence, profile_of("[sun]"))["sun", "zdr_offset_db"]
    assert 0.91 <= np.mean([abs(each.value - 0.3) < 2 * each.stderr for each in days]) <= 0.99


def test_outliers_cannot_capture_the_fit():
    hits = sun_evidence(DAY_1, np.random.default_rng(1), 0.3, pointing_deg=(0.1, 0), hits=40)
    for hit in hits[:15]:
        hit.data.update(power_db=-25.0, zdr_db=3.0)
    day = estimates_from(hits, profile_of("[sun]"))
    assert [day["sun", name][0].value for name in ("zdr_offset_db", "azimuth_offset_deg")] == pytest.approx(
        [0.3, 0.1], abs=0.06
    )


def test_few_hits_fix_the_widths_and_hits_in_a_line_give_nothing():
    hits = sun_evidence(DAY_1, np.random.default_rng(2), 0.3, hits=8)
    (found,) = estimates_from(hits, profile_of("[sun]"))["sun", "zdr_offset_db"]
    assert (found.value, found.usable, found.details["widths_fitted"]) == (pytest.approx(0.3, abs=0.1), True, False)
    for hit in hits:
        hit.data["up_deg"] = 0.2
    assert "along a line" in estimates_from(hits, profile_of("[sun]"))["sun", "zdr_offset_db"][0].reason


def test_chus_weighted_mean():
    hits = sun_evidence(DAY_1, np.random.default_rng(3), hits=3)
    for hit, (zdr_db, spread_db, rise_deg) in zip(hits, [(0.2, 0.5, 0), (0.5, 1.0, 0), (-0.7, 1.0, 50)], strict=True):
        hit.data.update(zdr_db=zdr_db, zdr_spread_db=spread_db, rise_deg=rise_deg)
    (found,) = estimates_from(hits, profile_of(RATIOS + '[sun]\nmethod = "weighted_mean"'))["sun", "zdr_offset_db"]
    assert (found.value, found.stderr) == pytest.approx(((4 * 0.2 + 0.5 + (-0.7 + 0.036 * 50 / 2)) / 6, 6**-0.5))


def test_chus_detector_finds_the_same_sun():
    volumes = list(sun_volumes(replace(RADAR, links=()), None, DAY_1_S))
    found = one_day(volumes, '[sun]\ndetector = "chu"', "sun")
    assert found["hits"].value > 40
    assert found["zdr_offset_db"].value == pytest.approx(0.3, abs=0.08)


def test_uncensored_noise_is_no_sun():
    volumes = list(sun_volumes(replace(RADAR, solar_flux_sfu=0, links=()), None, DAY_1_S, (3.0,)))
    for volume in volumes:
        range_km = volume.volume.sweeps[0].range_m / 1000
        volume.moments[0]["TH"][:] = -40 + 20 * np.log10(range_km) + 0.016 * range_km
    assert volumes
    assert not evidence_in(volumes, profile_of("[sun]"))


def test_the_sun_has_a_beta_of_its_own():
    storm = replace(storm_on(1), cells=60, extent_km=40, peak_dbz=55, cover=0.3)
    volumes = list(sun_volumes(replace(RADAR, links=()), storm, DAY_1_S + DAY_S, (3.0, 4.0)))
    own = SITE + 'method = "weighted_mean"\nbeta_db_per_deg = 0.036\n[attenuation]\n'
    shared = SITE + 'method = "weighted_mean"\n' + RATIOS
    # Evidence that was found under one profile counts under the other.
    evidence = evidence_in(volumes, profile_of(shared))
    found_db = [
        estimates_from(evidence, profile_of(text))["sun", "zdr_offset_db"][0].value
        for text in (own, shared, own.replace("0.036", "0.015"))
    ]
    assert found_db[0] == found_db[1] > found_db[2]
    wettest = max(
        volumes, key=lambda each: len(evidence_in([each], profile_of(own))) * each.true("delta_phidp_deg").max()
    )
    fields, _ = corrected(wettest.volume, own)
    sun = fields["flags"] & Flag.SUN > 0
    one_way_db = np.broadcast_to(0.036 * fields["phidp"][:, -1:] / 2, sun.shape)
    np.testing.assert_allclose((fields["zdr"] - wettest.measured("ZDR"))[sun], one_way_db[sun], atol=0.01)
    assert one_way_db[sun].max() > 0.1


def test_the_suns_gates_get_the_one_way_correction():
    radar, errors_db, losses_db = replace(RADAR, links=()), [], []
    storm = replace(storm_on(1), cells=60, extent_km=40, peak_dbz=55, cover=0.3)
    for wet, dry in zip(
        *(sun_volumes(radar, each, DAY_1_S + DAY_S, (3.0, 4.0)) for each in (storm, None)), strict=True
    ):
        fields, _ = corrected(wet.volume, SITE + RATIOS)
        sun = (fields["flags"] & Flag.SUN > 0) & (wet.true("dbz") < -20) & (wet.true("delta_phidp_deg")[:, -1:] > 30)
        errors_db += (fields["dbz"] - dry.measured("DBZH"))[sun].tolist()
        losses_db += (dry.measured("DBZH") - wet.measured("DBZH"))[sun].tolist()
    assert np.nanmean(losses_db) > 1.5
    assert abs(np.nanmean(errors_db)) < 0.1


@pytest.mark.parametrize("ray_deg", [1.0, 0.5])
@pytest.mark.parametrize(("wavelength_cm", "scale", "base_sfu"), [(11, 1.0, 64), (5.33, 0.71, 126), (3, 0.69, 255)])
def test_a_receiver_error_is_recovered_at_the_real_flux(data, wavelength_cm, scale, base_sfu, ray_deg):
    text = f"{CONSTANTS}beamwidth_deg = 1\n[sun.flux]\nfile = '{data}/flux/fluxtable.txt'"
    for day, f107_sfu in ((date(2011, 1, 11), 82.6), (date(2024, 2, 15), 178.3)):
        radar = Radar(
            wavelength_cm=wavelength_cm,
            ray_deg=ray_deg,
            receiver_db=-1.3,
            transmitter_db=2,
            noise_dbm=-116,
            n_gates=200,
            gate_m=1000,
        )
        radar = replace(radar, solar_flux_sfu=scale * (f107_sfu - 64) + base_sfu)
        found = one_day(sun_volumes(radar, None, (day - date(1970, 1, 1)).days * DAY_S), text, "sun")
        assert [found[name].value for name in ("z_offset_db", "gain_h_db", "gain_v_db")] == pytest.approx(
            [-1.3, 43.7, 43.7], abs=0.2
        )


def test_a_box_scan_gives_the_antenna():
    scan = box_scan(RADAR, DAY_1_S + 8 * 3600)
    found = {
        name: each.value for name, each in one_day([scan], CONSTANTS + "[sun.flux]\nf107_sfu = 126", "box_scan").items()
    }
    widths = [found[f"{axis}_beamwidth_{channel}_deg"] for channel in "hv" for axis in ("azimuth", "elevation")]
    assert widths == pytest.approx(RADAR.beam_deg, abs=0.02)
    assert (found["azimuth_offset_deg"], found["elevation_offset_deg"]) == pytest.approx(RADAR.pointing_deg, abs=0.01)
    assert (found["gain_h_db"], found["gain_v_db"]) == pytest.approx((44, 43.7), abs=0.2)
    assert found["differential_power_db"] == pytest.approx(0.3, abs=0.05)
    assert not one_day(sun_volumes(RADAR, None, DAY_1_S), "[sun]", "box_scan")


def test_flares_and_repeats_are_set_aside():
    table = parse_flux(DRAO.encode(), "f")
    assert [table.on(date(2024, 5, 1)), table.on(date(2024, 5, 2)), table.on(date(2024, 5, 2), adjusted=True)] == [
        133,
        142,
        144.3,
    ]
    with pytest.raises(NoEvidenceError):
        table.on(date(2024, 5, 3))


def test_without_flux_or_constant_the_z_offset_says_so():
    Path("flux.txt").write_text(DRAO)
    hits = sun_evidence(DAY_1 + 2, np.random.default_rng(0))
    for text, reason in ((CONSTANTS, f"no solar flux for {date_of(DAY_1 + 2)}"), ("", "only relative power")):
        day = estimates_from(hits, profile_of(text + '[sun.flux]\nfile = "flux.txt"'))
        assert reason in day["sun", "z_offset_db"][0].reason
        assert day["sun", "peak_h_db"][0].usable


@pytest.fixture
def answers(monkeypatch):
    """A server on loopback that gives these answers in turn, and a profile that names it."""
    queue = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, missing = queue.pop(0)
            if status is None:
                threading.Event().wait(0.5)
                return
            self.send_response(status)
            self.send_header("Content-Length", str(len(body) + missing))
            self.end_headers()
            self.wfile.write(body.encode())

    monkeypatch.setattr(flux, "_PAUSES_S", (0, 0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        write_profile(
            f'[sun.flux]\nfile = "flux.txt"\nurl = "http://127.0.0.1:{server.server_port}/f"\ntimeout_s = 0.3'
        )
        Path("flux.txt").write_text("old")
        yield queue
        server.shutdown()


def test_flux_retries_after_an_error_and_a_time_out(cli, answers):
    answers += [(503, "", 0), (None, "", 0), (200, DRAO, 0)]
    assert "2 days" in cli("flux", "--profile", "p.toml").out
    assert Path("flux.txt").read_text() == DRAO


@pytest.mark.parametrize("given", [[(200, "<html>moved</html>", 0)], [(404, DRAO, 0)], [(200, DRAO, 99)] * 3])
def test_flux_keeps_the_old_file_unless_the_new_one_is_whole(cli, answers, given):
    answers += given
    assert "is as it was" in cli("flux", "--profile", "p.toml", status=3).err
    assert (Path("flux.txt").read_text(), answers) == ("old", [])
