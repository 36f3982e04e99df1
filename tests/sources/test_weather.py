"""Sources that calibrate from the weather itself, and the blend."""

from dataclasses import replace

import numpy as np
import pytest

from qcstage.estimation import estimates
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import Ledger
from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.sources.evidence import Evidence
from tests.helpers import apply, step
from validation.blend import SOURCES, held, sixty_days
from validation.evidence import birdbath_evidence, estimates_from, one_day, sun_evidence
from validation.profiles import STORE, profile_of
from validation.radar_files import write_birdbath
from validation.runs import corrected
from validation.scores import rms
from validation.times import DAY_1, DAY_1_S, DAY_S

LEVEL = "[environment]\nfreezing_level_m = 4000\n"
RADAR = Radar(receiver_zdr_db=0.6)
STORM = Storm(2, cells=30, start_s=DAY_1_S, overhead_dbz=-30)


def volume(radar=RADAR, storm=STORM):
    return simulate_volume(radar, storm, DAY_1_S, (0.5, 2, 6))


@pytest.mark.parametrize("source", ["light_rain", "dry_snow"])
def test_the_zdr_offset_comes_back_within_its_stated_uncertainty(source):
    found = one_day([volume()], f"{LEVEL}[{source}]", source)["zdr_offset_db"]
    assert (found.value, found.usable) == (pytest.approx(0.6, abs=0.05), True)
    assert found.stderr >= 0.1


def test_dry_snow_needs_a_freezing_level():
    record = corrected(volume(storm=replace(STORM, bright_band=0)).volume, '[zdr_offset]\nsources = ["dry_snow"]')[1]
    assert "only assumed" in record["steps"][0]["reason"]


def test_self_consistency_calibrates_its_own_zdr_first():
    text = LEVEL + '[self_consistency]\n[zdr_offset]\nsources = ["light_rain"]'
    radars = (replace(RADAR, receiver_zdr_db=0), replace(RADAR, transmitter_db=-3))
    well, faulty = (one_day([volume(radar)], text, "self_consistency")["z_offset_db"] for radar in radars)
    assert abs(well.value) < well.stderr < 1.3
    assert faulty.value - well.value == pytest.approx(-3, abs=0.5)
    assert (faulty.details["zdr_source"], faulty.details["zdr_offset_db"]) == (
        "light_rain",
        pytest.approx(0.6, abs=0.15),
    )


def test_self_consistency_wants_a_dry_radome_and_a_calibrated_zdr():
    text = LEVEL + "[self_consistency]"
    assert (
        "wet radome"
        in one_day([volume(storm=replace(STORM, overhead_dbz=35))], text, "self_consistency")["z_offset_db"].reason
    )
    assert (
        "not calibrated"
        in one_day([volume()], text + '\n[zdr_offset]\nsources = ["sun"]', "self_consistency")["z_offset_db"].reason
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_blend_beats_every_source_held_over_its_gaps(seed):
    truth_db, evidence = sixty_days(seed)
    blend_db, *others_db = (rms(held(evidence, source) - truth_db) for source in SOURCES)
    assert blend_db <= 0.05
    assert blend_db < min(others_db)


def test_the_blend_never_looks_ahead():
    _, evidence = sixty_days(0)
    early = [each for each in evidence if each.time_s < (DAY_1 + 25) * DAY_S]
    np.testing.assert_array_equal(held(evidence, "blend")[:25], held(early, "blend")[:25])


def days_of(offsets_db, text="[birdbath]\n[sun]\n[blend]\n"):
    """From pairs of birdbath and sun values."""
    random, evidence = np.random.default_rng(0), []
    for day, (birdbath_db, sun_db) in enumerate(offsets_db, DAY_1):
        evidence += birdbath_evidence(day, birdbath_db, random) if birdbath_db is not None else []
        evidence += sun_evidence(day, random, sun_db) if sun_db is not None else []
    history = history_of(profile_of(text), Ledger(None, evidence))
    return [
        history.at_end_of(day).estimate("blend", "zdr_offset_db", day) for day in range(DAY_1, DAY_1 + len(offsets_db))
    ]


def test_the_blend_learns_the_transmit_path_and_carries_on_through_gaps():
    days = days_of([(0.5, 0.2)] * 8 + [(None, 0.2)] * 3 + [(None, None)] * 15)
    assert days[10].details["biases_db"] == {"birdbath": 0, "sun": pytest.approx(-0.3, abs=0.03)}
    assert days[10].details["weights"]["sun"] > days[7].details["weights"]["sun"]
    assert days[20].value == pytest.approx(days[10].value, abs=1e-4)
    assert days[10].value == pytest.approx(0.5, abs=0.04)
    assert days[20].stderr > days[12].stderr > days[10].stderr
    assert "no evidence for 15 days" in days[-1].reason


@pytest.mark.parametrize(("last", "offset_db", "rejected"), [((0.5, 0.7), 0.5, ["sun"]), ((1.5, 1.2), 1.5, [])])
def test_the_suns_lone_jump_is_an_outlier_and_a_shared_one_a_step(last, offset_db, rejected):
    found = days_of([(0.5, 0.2)] * 8 + [last])[-1]
    assert (found.value, found.details["rejected"]) == (pytest.approx(offset_db, abs=0.06), rejected)


def test_a_lone_sources_large_step_is_followed_once_it_repeats_or_after_a_reset():
    offsets_db = [(0.5, None)] * 8 + [(2.0, None)] * 2
    assert [each.value for each in days_of(offsets_db)[-2:]] == pytest.approx([0.5, 2.0], abs=0.06)
    assert days_of(offsets_db, "[birdbath]\n[blend]\n[[resets]]\ntime = 2024-05-09")[-2].value == pytest.approx(
        2.0, abs=0.06
    )


def test_the_provenance_gives_the_blends_weights():
    text = STORE + LEVEL + '[apply]\nperiod = "same_day"\n[light_rain]\n[dry_snow]\n[zdr_offset]\nsources = ["blend"]'
    (record,) = corrected(volume().volume, text)[1]["steps"]
    assert record["values"]["offset_db"] == pytest.approx(0.6, abs=0.05)
    assert record["evidence"]["weights"].keys() == {"light_rain", "dry_snow"}
    assert sum(record["evidence"]["weights"].values()) == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(("days_later", "source"), [(1, "blend"), (14, "blend"), (15, "static"), (20, "static")])
def test_the_blend_is_no_older_than_any_other_source_may_be(cli, days_later, source):
    text = STORE + '[birdbath]\n[zdr_offset]\nsources = ["blend", "static"]\nstatic_db = 0'
    estimates.record(profile_of(text), birdbath_evidence(DAY_1, 0.5, np.random.default_rng(0)))
    apply(cli, text, write_birdbath("in.nc", f"2024-05-{1 + days_later:02}", 0))
    assert step("zdr_offset")["source"] == source


def test_the_sun_cannot_contradict_a_step_in_the_transmit_path():
    days = days_of(
        [(0.5 if day % 3 == 0 else None, 0.2) for day in range(21)]
        + [(1.1 if day % 3 == 0 else None, 0.2) for day in range(69)]
    )
    # On its first day the step may still be an outlier, so the error must cover both.
    assert all(abs(each.value - 1.1) < 2 * each.stderr + 0.03 for each in days[21:24])
    assert [each.value for each in days[24:]] == pytest.approx([1.1] * 66, abs=0.05)
    assert (days[24].details["cause"], days[-3].details["rejected"]) == ("a step in the transmit path", [])


def test_the_blend_keeps_what_it_learned_through_a_dry_season():
    days = days_of([(0.5, 0.2)] * 10 + [(None, 0.2)] * 200)
    assert [each.value for each in days[9:]] == pytest.approx([0.5] * 201, abs=0.06)


def test_the_blend_never_claims_less_than_its_anchors_systematic_error():
    seen = {"zdr_db": 0.55, "loss_db": 0, "n": 5000}
    evidence = [Evidence((DAY_1 + day + 0.5) * DAY_S, "", seen, "light_rain") for day in range(30)]
    assert (
        min(
            each.stderr
            for each in estimates_from(evidence, profile_of("[light_rain]\n[blend]"))["blend", "zdr_offset_db"]
        )
        >= 0.1
    )
