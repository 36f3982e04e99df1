from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

from qcstage.science.attenuation.zphi import Segments
from qcstage.science.gates import Gates
from qcstage.simulate import Link, Radar, Storm, simulate_volume
from qcstage.simulate.drops import Drops
from qcstage.volume.echo import Flag
from tests.helpers import apply, step
from validation.profiles import LIQUID
from validation.radar_files import RANGE_M, RISE_DEG, shower, write_cfradial
from validation.runs import corrected, provenance, read
from validation.scores import rms
from validation.times import NIGHT_S

RADARS = {
    "C": Radar(wavelength_cm=5.33, alpha_db_per_deg=0.08, beta_db_per_deg=0.036, system_phase_deg=170),
    "X": Radar(
        wavelength_cm=3.2, alpha_db_per_deg=0.26, beta_db_per_deg=0.04, system_phase_deg=-63, gate_m=150, n_gates=500
    ),
}
STORMS = {
    "C": Storm(5, cells=20, peak_dbz=52, start_s=NIGHT_S, drops=Drops(celsius=10)),
    "X": Storm(6, cells=30, peak_dbz=54, start_s=NIGHT_S, drops=Drops(celsius=10)),
}
CODINGS = {
    "signed": lambda phase: phase,
    "0..360": lambda phase: phase % 360,
    "0..180": lambda phase: phase % 180,
    "reversed": lambda phase: -phase,
    "radians": np.radians,
}
FIXED = "[attenuation]\nmethod = 'linear'"
ATTENUATION = "[environment]\nfreezing_level_m = 4000\n[attenuation]\n"


@cache
def storm(band):
    return simulate_volume(RADARS[band], STORMS[band], NIGHT_S)


def error_db(simulated, found_db, ratio):
    return rms((found_db - ratio * simulated.true("delta_phidp_deg"))[np.isfinite(simulated.measured("DBZH"))])


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize(("band", "uncorrected_db", "most_db"), [("C", 1.5, 0.10), ("X", 9, 0.40)])
def test_simulated_pia_is_recovered_in_any_coding(band, uncorrected_db, most_db, coding):
    truth, alpha = storm(band), RADARS[band].alpha_db_per_deg
    coded = replace(truth, moments=[each | {"PHIDP": CODINGS[coding](each["PHIDP"])} for each in truth.moments])
    assert error_db(truth, 0, alpha) > uncorrected_db
    for method, allowed_db in (("linear", most_db), ("zphi", 3 * most_db)):
        fields, _ = corrected(coded.volume, ATTENUATION + f'method = "{method}"')
        assert error_db(truth, fields["pia"], alpha) <= allowed_db


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize(("band", "alpha", "beta"), [("C", 0.08, 0.036), ("X", 0.26, 0.04)])
def test_self_consistent_beats_wrong_defaults(band, alpha, beta, factor):
    radar = replace(RADARS[band], alpha_db_per_deg=factor * alpha, beta_db_per_deg=factor * beta)
    truth = simulate_volume(radar, STORMS["X"], NIGHT_S, (0.5,))
    fixed, fitted = (
        corrected(truth.volume, ATTENUATION + f'method = "{each}"\nbeta_db_per_deg = {beta}')[0]
        for each in ("zphi", "self_consistent")
    )
    for name, ratio in (("pia", factor * alpha), ("pida", factor * beta)):
        assert error_db(truth, fitted[name], ratio) < 0.6 * error_db(truth, fixed[name], ratio)


def test_zphi_equals_the_integral_of_testuds_formula_at_every_gate():
    range_km = np.arange(2000) * 0.02
    dbz = 25 + 25 * np.exp(-(((range_km - 15) / 5) ** 2))
    power, c = 10 ** (0.078 * dbz), 10 ** (0.1 * 0.78 * 0.26 * 80) - 1
    integral = 0.46 * 0.78 * (np.trapezoid(power, range_km) - cumulative_trapezoid(power, range_km, initial=0))
    expected_db = 2 * cumulative_trapezoid(power * c / (integral[0] + c * integral), range_km, initial=0)
    begins = np.arange(2000) == 0
    segments = Segments(Gates.where(np.ones((1, 2000), bool)), dbz, np.linspace(0, 80, 2000), begins, 0.78)
    np.testing.assert_allclose(0.26 * segments.rebuilt_phidp_deg(0.26), expected_db, atol=0.08)


def pia_of(cli, fields, text=LIQUID + FIXED, **options):
    apply(cli, text, write_cfradial(fields=fields, **options))
    return read("qc_pia")


@pytest.mark.parametrize("system_deg", [179.5, 150, -180, 0])
def test_phase_at_the_fold_gives_the_same_pia(cli, system_deg):
    fields = shower(system_deg=system_deg)
    fields["PHIDP"] = (fields["PHIDP"] + 180) % 360 - 180
    assert np.abs(pia_of(cli, fields) - 0.08 * RISE_DEG).max() < 0.25


def test_flat_phase_with_a_wild_gate_and_a_nan_gives_no_pia(cli):
    fields = shower() | {"PHIDP": np.full((36, 160), 100.0)}
    fields["PHIDP"][3, 50], fields["PHIDP"][4, 60], fields["PHIDP"][5, -1] = 175, np.nan, 118
    assert pia_of(cli, fields).max() < 0.01


def test_a_small_rise_in_degrees_is_not_taken_for_radians(cli):
    fields = shower() | {"PHIDP": np.tile(RISE_DEG / 12, (36, 1)), "DBZH": np.full((36, 160), 30.0)}
    assert pia_of(cli, fields).max() == pytest.approx(0.4, abs=0.03)


def test_a_receivers_recovery_near_the_radar_is_no_attenuation(cli):
    fields = shower()
    fields["PHIDP"] -= 90 * np.exp(-RANGE_M / 1500)
    assert np.abs(pia_of(cli, fields) - 0.08 * RISE_DEG).max() < 0.25


def test_phase_that_is_noise_skips_the_step(cli):
    fields = shower() | {"PHIDP": np.random.default_rng(0).uniform(-180, 180, (36, 160))}
    assert "phase (PHIDP) is noise" in apply(cli, "[attenuation]", write_cfradial(fields=fields)).err
    assert step("attenuation")["status"] == "skipped"


def test_a_radio_link_is_flagged_and_makes_no_spoke():
    truth = simulate_volume(Radar(links=(Link(100.5, -85),)), None, NIGHT_S, (0.5,))
    fields, _ = corrected(truth.volume, ATTENUATION)
    assert fields["pia"].max() == 0
    assert (fields["flags"][100] & Flag.INTERFERENCE > 0).mean() > 0.9
    assert not (fields["flags"][110:] & Flag.INTERFERENCE).any()


@pytest.mark.parametrize("elevations", [(0.5, 1.5, 2.5), (2.5, 1.5, 0.5)])
def test_system_phase_is_found_when_only_the_last_sweep_has_rain(cli, elevations):
    fields = shower(108, system_deg=-123)
    fields["DBZH"][:72] = fields["ZDR"][:72] = np.nan
    pia_of(cli, fields, elevations=elevations)
    assert step("attenuation")["values"]["system_phase_deg"] == pytest.approx(-123, abs=0.5)


def test_a_doppler_cut_borrows_from_its_twin_and_a_lone_one_is_flagged(cli):
    fields = shower(108)
    del fields["ZDR"]
    fields["PHIDP"][36:] = fields["RHOHV"][36:] = np.nan
    pia_db = pia_of(cli, fields, elevations=(0.5, 0.5, 3))
    np.testing.assert_array_equal(pia_db[36:72], pia_db[:36])
    assert pia_db[:72, -1] == pytest.approx(4.8, abs=0.2)
    assert not pia_db[72:].any()
    np.testing.assert_array_equal(read("qc_flags")[:, 0].astype(int) & Flag.RAY_NOT_CORRECTED > 0, np.arange(108) >= 72)


def test_an_rhi_stops_at_the_freezing_level_by_each_rays_elevation(cli):
    elevation_deg = np.linspace(0.5, 20, 36)
    text = "[environment]\nfreezing_level_m = 3100\n" + FIXED
    altitude = (("time",), np.full(36, 100.0), {})
    pia_db = pia_of(cli, shower(), text, elevation=elevation_deg, azimuth=np.full(36, 80.0), altitude=altitude)
    frozen = RANGE_M * np.sin(np.radians(elevation_deg))[:, None] + RANGE_M**2 / 1.7e7 > 3000
    np.testing.assert_allclose(pia_db[:, -1], 0.08 * np.where(frozen, 0, RISE_DEG).max(axis=1), atol=0.2)
    assert ((read("qc_flags").astype(int) & Flag.ABOVE_FREEZING_LEVEL > 0) == frozen).mean() > 0.998


@pytest.mark.parametrize(
    ("setting", "level_m"),
    [("2500", 2500), (str([0] * 4 + [2500] + [0] * 7), 2500), ('"zero.csv"', 2500), ('"TEMP"', 2500), ("-200", -200)],
)
def test_freezing_level_in_each_form(cli, tmp_path, setting, level_m):
    (tmp_path / "zero.csv").write_text("time,level\n2024-05-01 17:00,2000\n2024-05-02 05:00,3000\n")
    height_m = 100 + RANGE_M * np.sin(np.radians(7)) + RANGE_M**2 / 1.7e7
    fields = shower() | {"TEMP": np.tile(273.15 - 0.0065 * (height_m - 2500), (36, 1))}
    pia_db = pia_of(cli, fields, f"[environment]\nfreezing_level_m = {setting}\n{FIXED}", elevations=(7,))
    assert pia_db[:, -1] == pytest.approx(0.08 * RISE_DEG[height_m < level_m].max(initial=0), abs=0.2)
    assert provenance()["freezing_level_m"] == pytest.approx(level_m, abs=20)
    assert not provenance()["warnings"]


def test_without_a_freezing_level_the_default_is_stated(cli):
    assert "assuming a freezing level of 2400 m ± 900 m" in apply(cli, "[attenuation]").err


def test_the_band_is_never_guessed(cli):
    assert "radar.wavelength_cm" in apply(cli, "[attenuation]", write_cfradial(frequency=None)).err
    assert step("attenuation")["status"] == "skipped"


def test_caps_and_gas(cli):
    pia_db = pia_of(cli, shower(), LIQUID + FIXED + "\nmax_pia_db = 3\ngas_db_per_km = 0.01")
    assert pia_db[:, -1] == pytest.approx(3 + 2 * 0.01 * 39.875, abs=0.01)
    capped = read("qc_flags").astype(int) & Flag.CORRECTION_CAPPED > 0
    assert capped[:, RISE_DEG > 42].all()
    assert not capped[:, RISE_DEG < 33].any()


def test_a_given_system_phase_wins(cli):
    pia_db = pia_of(cli, shower(), LIQUID + FIXED + "\n[phase]\nsystem_deg = 30\nperiod_deg = 360\nsign = 1")
    assert pia_db[:, -1] == pytest.approx(0.08 * 50, abs=0.2)


@given(
    seed=st.integers(0, 10_000),
    n_rays=st.integers(1, 30),
    n_gates=st.integers(1, 160),
    gate_m=st.sampled_from([30, 250, 1000]),
    method=st.sampled_from(["adaptive", "linear", "zphi", "self_consistent"]),
    packed=st.sampled_from(["i1", "i2", "f4"]),
    turn_deg=st.integers(-360, 360),
)
def test_invariants_over_random_geometry_packing_and_masks(
    cli, seed, n_rays, n_gates, gate_m, method, packed, turn_deg
):
    random = np.random.default_rng(seed)
    fields = {name: each[:, :n_gates] for name, each in shower(n_rays, noise_deg=3).items()}
    for each in fields.values():
        each[random.random(each.shape) < random.uniform(0, 0.15)] = np.nan
    dbz, phase_deg = fields["DBZH"], np.rint(fields["PHIDP"] * 8) / 8
    fields["DBZH"] = (np.nan_to_num(2 * dbz, nan=-128).astype(packed), {"_FillValue": -128, "scale_factor": 0.5})
    text = LIQUID + f'[z_offset]\nstatic_db = 0\n[attenuation]\nmethod = "{method}"'
    geometry = {"range": gate_m * (np.arange(n_gates) + 0.5), "elevations": (random.uniform(0, 20),)}
    added_db = []
    for turned_deg in (phase_deg, (phase_deg + turn_deg) % 360):
        apply(cli, text, write_cfradial(fields=fields | {"PHIDP": turned_deg}, **geometry))
        np.testing.assert_array_equal(np.isnan(read("DBZH")), np.isnan(dbz))
        added_db.append(read("DBZH") - dbz)
        if step("attenuation")["status"] == "applied":
            assert (np.diff(read("qc_pia"), prepend=0) >= 0).all()
    np.testing.assert_allclose(*added_db, atol=0.02)


def test_insects_behind_a_shower_are_no_attenuation(cli):
    fields = shower() | {"DBZH": np.tile(np.select([RANGE_M < 18_000, RANGE_M < 25_000], [20.0, 30.0], 3.0), (36, 1))}
    fields["PHIDP"] += np.clip((RANGE_M - 26_000) / 200, 0, 25) - RISE_DEG
    assert pia_of(cli, fields).max() < 0.15
