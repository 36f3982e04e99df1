"""Stored evidence counts only while the settings that shaped it hold."""

import json
import shutil
import sqlite3
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcstage
from qcstage.pipeline import stages
from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin
from qcstage.simulate import Radar, Storm
from qcstage.simulate.days import birdbath_scan, sun_volumes
from qcstage.simulate.hardware import Target
from qcstage.simulate.volumes import simulate_volume
from qcstage.sources.evidence import OBSERVED
from qcstage.volume.assumptions import changed
from tests.helpers import apply, step
from validation.evidence import estimates_from
from validation.paths import ROOT
from validation.profiles import STORE, write_profile
from validation.radar_files import write_birdbath
from validation.times import DAY_1_S

RADAR = Radar(
    ray_deg=2,
    n_gates=200,
    gate_m=400,
    solar_flux_sfu=170,
    noise_dbm=-113,
    receiver_zdr_db=0.3,
    targets=(Target(21, 9),),
)
BASE = {
    "site": {"name": "test"},
    "environment": {"freezing_level_m": 4000},
    "zdr_offset": {"sources": ["light_rain", "static"], "static_db": 0.0},
    "birdbath": {"min_scans": 1},
    "sun": {},
    "dry_snow": {"min_gates": 50},
    "light_rain": {"min_gates": 50},
    "self_consistency": {},
    "blend": {},
    "moments": {},
    "towers": [{"name": "t", "azimuth_deg": 21, "range_km": 9, "min_samples": 1, "reference_dbz": 80, "rain_dbz": 60}],
    "clutter": {"baseline": ["2024-05-01", "2024-05-01"], "min_scans": 1, "min_gates": 5},
}
# Values for keys that have no default to scale.
GIVEN = {
    "site.altitude_m": 900,
    "environment.freezing_level_m": None,
    "radar.wavelength_cm": 5.6,
    "radar.beamwidth_deg": 2.0,
    "radar.gas_attenuation_db_per_km": 0.02,
    "fields.dbz": "TH",
    "fields.rhohv": "absent",
    "fields.snr": "absent",
    "fields.dbz_unfiltered": "absent",
    "fields.phidp": "VRADH",
    "phase.system_deg": -4,
    "phase.sign": -1,
    "attenuation.alpha_db_per_deg": 0.12,
    "attenuation.beta_db_per_deg": 0.05,
    "birdbath.min_dbz": 26,
    "light_rain.max_rise_deg": 20,
    "censor.remove": ["sun"],
    "sun.detector": "chu",
    "blockage.sectors": [{"azimuth_deg": [10, 190], "from_km": 12, "loss_db": 4}],
}


def scalable_keys():
    """Every number of every table, so that a new key is tried without anyone listing it."""
    whole = profile_from(BASE | {"attenuation": {}, "melting_layer": {}}, Origin()).model_dump(mode="json")
    tables = {name: table for name, table in whole.items() if isinstance(table, dict)}
    return {
        f"{name}.{key}": 0.6 * value
        for name, table in tables.items()
        for key, value in table.items()
        if type(value) is float
    }


CHANGES = scalable_keys() | GIVEN | {"birdbath.min_elevation_deg": 80, "clutter.percentile": 85}


def profile_with(changes):
    tables = json.loads(json.dumps(BASE))
    for name, value in changes.items():
        table, key = name.split(".")
        tables.setdefault(table, {})[key] = value
    return profile_from(tables, Origin())


@cache
def volumes():
    storm = Storm(2, cells=30, start_s=DAY_1_S, overhead_dbz=-30, drift_km_per_h=0)
    rain = [simulate_volume(RADAR, storm, DAY_1_S + 3600 * hour, (0.5, 6)) for hour in (1, 12)]
    vertical = birdbath_scan(replace(RADAR, gate_m=100, n_gates=60), replace(storm, overhead_dbz=26), DAY_1_S + 7200)
    sun = sun_volumes(replace(RADAR, ray_deg=1, gate_m=1000), storm, DAY_1_S, (3.0, 6.0))
    return [each.volume for each in (*rain, vertical, *sun)]


def records_of(found, profile):
    return [each for volume in found for each in stages.observe_only(volume, profile).records]


@cache
def stored():
    return records_of(volumes(), profile_with({}))


def listed(records, profile):
    return {key: days[0] for key, days in estimates_from(records, profile).items()}


def assert_equal_or_set_aside(changes):
    profile = profile_with(changes)
    fresh = listed(records_of(volumes(), profile), profile)
    for key, estimate in listed(stored(), profile).items():
        assert not estimate.usable or estimate.record() == fresh[key].record(), (key, changes)


@settings(max_examples=12)
@given(st.sets(st.sampled_from(sorted(CHANGES)), min_size=1, max_size=4))
def test_after_any_change_an_estimate_is_that_of_a_fresh_store_or_not_usable(names):
    assert_equal_or_set_aside({name: CHANGES[name] for name in names})


def by_source(records):
    found = {}
    for each in records:
        found.setdefault(each.source, []).append((each.time_s, each.key, each.data))
    return found


# The table switches the learned map on.
LEARNING = {"blockage.max_loss_db": 10}


@cache
def stored_of_few():
    return records_of(volumes()[1:7], profile_with(LEARNING))


@pytest.mark.parametrize("table", sorted({name.partition(".")[0] for name in CHANGES}))
def test_a_source_declares_every_setting_that_changes_its_evidence(table):
    few, before = volumes()[1:7], stored_of_few()
    receipts = [json.loads(each.settings) for each in before if each.source == OBSERVED]
    for name in (name for name in CHANGES if name.startswith(f"{table}.")):
        profile = profile_with(LEARNING | {name: CHANGES[name]})
        old, new = by_source(before), by_source(records_of(few, profile))
        for source in old.keys() - {OBSERVED}:
            if old[source] != new.get(source):
                assert any(changed(each[source], profile) for each in receipts if source in each), (source, name)


@pytest.mark.parametrize(
    ("changes", "lost"),
    [
        ({}, set()),
        (
            {
                "fields.dbz": "DBZH",
                "site.altitude_m": RADAR.altitude_m,
                "radar.wavelength_cm": 5.33,
                "attenuation.max_pia_db": 9,
                "radar.antenna_gain_db": 44,
            },
            set(),
        ),
        ({"blockage.max_loss_db": 12, "z_offset.static_db": 0.5}, set()),
        ({"z_offset.static_db": 3}, {"moments", "light_rain", "dry_snow", "self_consistency", "blend"}),
        ({"birdbath.min_rhohv": 0.95}, {"birdbath", "blend"}),
        ({"attenuation.beta_db_per_deg": 0.05}, {"light_rain", "dry_snow", "self_consistency", "blend"}),
        (
            {"environment.freezing_level_m": 2000},
            {"moments", "light_rain", "dry_snow", "self_consistency", "sun", "blend"},
        ),
    ],
)
def test_only_what_a_change_touches_is_set_aside(changes, lost):
    found = listed(stored(), profile_with(changes))
    assert {source for (source, _), each in found.items() if "other settings" in (each.reason or "")} == lost
    assert {"birdbath", "sun", "light_rain", "tower:t", "clutter"} - lost <= {
        source for (source, _), each in found.items() if each.usable
    }


@pytest.mark.parametrize(
    "changes",
    [{"blockage.sectors": []}, {"blockage.terrain": "dem/*"}, {"blockage.sources": ["terrain"]}, None],
    ids=["sectors", "terrain", "sources", "no table"],
)
def test_what_was_measured_behind_known_obstacles_rests_on_how_they_were_known(changes):
    known = {"blockage.sectors": CHANGES["blockage.sectors"]}
    found = listed(records_of(volumes(), profile_with(known)), profile_with(known | changes if changes else {}))
    lost = {source for (source, _), each in found.items() if "(blockage." in (each.reason or "")}
    assert lost >= {"sun", "light_rain", "dry_snow", "self_consistency"}
    assert not lost & {"birdbath", "tower:t", "clutter", "learned"}


@pytest.mark.parametrize(
    ("key", "value"), [("z_offset.static_db", -6), ("apply.day_starts_utc", "05:30:00"), ("phase.sign", -1)]
)
def test_the_signs_of_blockage_are_set_aside_too(key, value):
    found = listed(records_of(volumes()[1:2], profile_with(LEARNING)), profile_with(LEARNING | {key: value}))
    assert key in found["learned", "rainy_volumes"].reason


def test_a_wavelength_that_jitters_gives_no_new_settings():
    volume = volumes()[0]
    jittering = [
        replace(
            volume,
            sweeps=[replace(each, instrument=replace(each.instrument, wavelength_cm=cm)) for each in volume.sweeps],
        )
        for cm in (5.33, 5.3302)
    ]
    assert jittering[0].instrument != jittering[1].instrument
    receipts = {row.settings for row in records_of(jittering, profile_with({})) if row.source == OBSERVED}
    assert len(receipts) == 1


def test_a_dry_days_sun_hits_do_not_rest_on_the_freezing_level_or_the_phase():
    dry = [each.volume for each in sun_volumes(replace(RADAR, ray_deg=1), None, DAY_1_S, (3.0, 6.0))]
    changed = profile_with({"environment.freezing_level_m": 1000, "phase.system_deg": 30})
    assert listed(records_of(dry, profile_with({})), changed)["sun", "zdr_offset_db"].usable


def test_a_new_row_in_a_series_leaves_the_past_alone_and_a_changed_one_does_not():
    Path("zero.csv").write_text("2024-05-01 00:00,4000\n2024-05-02 00:00,4000\n")
    profile = profile_with({"environment.freezing_level_m": "zero.csv"})
    records = records_of(volumes()[:2], profile)
    Path("zero.csv").write_text("2024-05-01 00:00,4000\n2024-05-02 00:00,4000\n2024-06-01 00:00,1000\n")
    assert listed(records, profile)["light_rain", "zdr_offset_db"].usable
    Path("zero.csv").write_text("2024-05-01 00:00,2000\n2024-05-02 00:00,2000\n")
    assert "another freezing level" in listed(records, profile)["light_rain", "zdr_offset_db"].reason


def test_observing_again_or_changing_back_restores_the_estimate(cli):
    source = write_birdbath("in.nc", "2024-05-01", 0.4)
    first, second = (
        write_profile(STORE + f"[birdbath]\nmin_scans = 1\nmin_rhohv = {each}", f"{each}.toml") for each in (0.9, 0.95)
    )
    cli("observe", "--profile", first, source)
    assert "(birdbath.min_rhohv); run observe" in qcstage.estimate(second)[0]["reason"]
    cli("observe", "--profile", second, source)
    assert [(each["value"], each["n"]) for path in (first, second) for each in qcstage.estimate(path)[:1]] == [
        (0.4, 1)
    ] * 2


def test_albert_head_observed_without_a_level_adds_nothing_under_another(cli, data):
    text = (
        STORE
        + '[radar]\nwavelength_cm = 3.2\n[apply]\nperiod = "same_day"\n[z_offset]\nsources = ["self_consistency"]\n'
    )
    cli("observe", "--profile", write_profile(text), data / "rain/albert_head.h5")
    apply(cli, text + "[environment]\nfreezing_level_m = 1800", data / "rain/albert_head.h5")
    assert step("z_offset")["status"] == "skipped"


def test_a_store_of_format_1_gives_all_its_estimates_before_and_after_its_migration(cli):
    """Release 022b8b8 made these files from simulated volumes, with every source. They are never made again."""
    shutil.copytree(ROOT / "tests/fixtures/v1_sources", ".", dirs_exist_ok=True)
    expected = json.loads(Path("estimates.json").read_text())
    for _ in range(2):
        found = {(each["date"], each["source"], each["quantity"]): each for each in qcstage.estimate("site.toml")}
        for each in expected:
            now = found[each["date"], each["source"], each["quantity"]]
            assert now["usable"] == each["usable"] or each["source"] == "self_consistency", each
            # That release scored the fixed ratio with the bias in it.
            if each["quantity"] != "fixed_mean_difference_db":
                assert now["value"] == pytest.approx(each["value"], abs=max(2 * (each["stderr"] or 0), 0.02)), each
        assert sqlite3.connect("site.sqlite").execute("PRAGMA user_version").fetchone() == (3,)
