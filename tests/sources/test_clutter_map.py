"""The map of clutter that `censor` learns from dry sweeps."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qcstage.estimation import estimates
from qcstage.pipeline.stages import observe_only
from validation.clutter_map import clutter_dbz, rain_lost_to_the_map, volume
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import write_cfradial
from validation.runs import corrected, provenance, read

PROFILE, CENSORED = STORE + "[censor]\n", 128


def learn(hours, clutter, rain_dbz=-np.inf):
    profile = profile_of(PROFILE)
    estimates.record(
        profile, [row for at in hours for row in observe_only(volume(at, clutter, rain_dbz)[0], profile).records]
    )


def removed(hours, clutter, text=PROFILE, rain_dbz=24):
    """The shares that go of the gates where the clutter outweighs the rain by 10 dB, and of the rain's own."""
    rainy, rain_dbz = volume(hours, clutter, rain_dbz)
    fields, record = corrected(rainy, text)
    gone = fields["flags"] & CENSORED > 0
    return gone[clutter > rain_dbz + 10].mean(), gone[clutter < rain_dbz - 3].mean(), "map" in record["steps"][-1]


@pytest.mark.parametrize("seed", range(3))
def test_after_a_dry_day_clutter_goes_in_rain_too(seed):
    clutter = clutter_dbz(seed)
    learn(range(0, 24, 2), clutter)
    of_clutter, of_rain, has_map = removed(30, clutter)
    assert (of_clutter > 0.9, of_rain < 0.005, has_map) == (True, True, True)


def test_the_map_follows_the_period_and_is_what_finds_that_clutter():
    clutter = clutter_dbz()
    learn(range(0, 20, 2), clutter)
    assert removed(21, clutter)[0] < 0.7
    assert removed(22, clutter, PROFILE + '[apply]\nperiod = "same_day"')[0] > 0.9


def test_rain_that_outweighs_the_clutter_stays():
    clutter = np.minimum(clutter_dbz(), 30)
    learn(range(0, 24, 2), clutter)
    fields, _ = corrected(volume(30, clutter, 42)[0], PROFILE)
    assert np.mean(fields["flags"][clutter > 0] & CENSORED > 0) < 0.05


@pytest.mark.parametrize(("hours", "rain_dbz"), [(range(0, 24, 2), 25), (np.arange(12) / 12, -np.inf)])
def test_rain_or_one_dry_hour_teaches_nothing(hours, rain_dbz):
    learn(hours, clutter_dbz(), rain_dbz)
    assert not removed(30, clutter_dbz())[2]


def test_the_map_forgets_old_clutter_and_rests_on_a_week_at_most():
    old, new = clutter_dbz(0), clutter_dbz(1)
    learn(range(0, 24 * 8, 4), old)
    learn(range(24 * 8, 24 * 13, 4), new)
    assert removed(24 * 13, new)[0] > 0.9 > 0.7 > removed(24 * 13 + 1, old)[0]
    assert corrected(volume(24 * 13 + 2, new, 24)[0], PROFILE)[1]["steps"][0]["evidence"]["n"] == 7 * 6
    assert not removed(24 * 80, new)[2]


def test_a_radar_that_has_moved_has_no_map():
    learn(range(0, 24, 2), clutter_dbz())
    rainy = volume(30, clutter_dbz(), 24)[0]
    assert "map" not in corrected(replace(rainy, site=replace(rainy.site, latitude_deg=48.01)), PROFILE)[1]["steps"][0]


def test_a_batch_and_a_replay_without_the_store_give_the_same(cli):
    clutter, ranges = clutter_dbz(), 250.0 + 500 * np.arange(200)
    for hours in (*range(0, 24, 3), 30):
        dbz = volume(hours, clutter, 24 if hours > 24 else -np.inf)[0].sweeps[0].read("DBZH", slice(None))
        time = (("time",), 3600 * hours + 0.1 * np.arange(90), {"units": "seconds since 2024-05-01T00:00:00Z"})
        write_cfradial(f"{hours:02}.nc", {"DBZH": dbz}, time=time, range=ranges)
    cli("batch", "--profile", write_profile(PROFILE), "--out", "out", *sorted(Path().glob("*.nc")))
    assert np.mean(read("qc_echo_class", "out/30.nc")[clutter > 38] == 2) > 0.9
    assert "from 8 dry volumes" in cli("explain", "out/30.nc").out
    Path("site.sqlite").unlink()
    cli("apply", "--replay", "out/30.nc", "30.nc", "again.nc")
    cli("compare", "--tolerance", "0", "out/30.nc", "again.nc")
    assert "differs" not in str(provenance("again.nc")["warnings"])


def test_the_map_takes_next_to_no_rain_from_the_gauges(data):
    share, n_mapped = rain_lost_to_the_map(data, every=18)
    assert (share < 0.01, n_mapped > 0) == (True, True)


def test_rain_that_stands_at_a_mountain_is_not_learned():
    standing = np.full((90, 200), -np.inf)
    standing[10:25, 60:140] = 25
    learn(range(0, 24, 2), standing)
    fields, record = corrected(volume(30, standing)[0], PROFILE)
    assert ("map" in record["steps"][0], np.mean(fields["flags"][standing > 0] & CENSORED > 0) < 0.02) == (True, True)


def test_volumes_without_any_echo_do_not_erase_the_map():
    clutter = clutter_dbz()
    learn(range(0, 24, 2), clutter)
    learn(np.arange(24) + 0.5, np.full(clutter.shape, -np.inf))
    assert removed(30, clutter)[0] > 0.9
