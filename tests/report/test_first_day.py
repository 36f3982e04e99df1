"""The report of an archive on its first day: a picture, what was done, and why evidence is missing."""

import html
import json
import random
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from qcstage.estimation import estimates
from qcstage.estimation.remarks import of_output, published
from qcstage.estimation.tally import kind_of, tally_of
from qcstage.estimation.thumbnails import Raster, Thumbnail
from qcstage.io.text.dates import format_time
from validation.evidence import birdbath_evidence
from validation.profiles import ALL_STEPS, STORE, profile_of, write_profile
from validation.radar_files import shower, write_cfradial
from validation.runs import read
from validation.times import DAY_1, DAY_1_S, DAY_S

OFFSETS = STORE + "[zdr_offset]\nstatic_db = 0.3\n[z_offset]\nstatic_db = -2\n"
WATCHED = OFFSETS + "[check]\nmax_silence_hours = 2\n"


def volume(path, when="2024-05-01T12:00:00Z", fields=None, **geometry):
    Path(path).parent.mkdir(exist_ok=True)
    times = ("time",), 0.1 * np.arange(36), {"units": f"seconds since {when}"}
    return write_cfradial(path, fields, time=times, **geometry)


def rain_on_rays(rays, gates=slice(None)):
    dbz = np.full_like(shower()["DBZH"], np.nan)
    dbz[rays, gates] = 30
    return {"DBZH": dbz}


def words(cli, *flags):
    cli("report", "--profile", "p.toml", *flags, "r.html")
    page = Path("r.html").read_text(encoding="utf-8").partition("<body>")[2]
    return html.unescape(" ".join(re.sub("<[^>]*>", " ", page).split()))


def pictures():
    with closing(sqlite3.connect("site.sqlite")) as store:
        return dict(store.execute("SELECT start_s, data FROM summaries WHERE name = 'thumbnail'"))


def picture_of(cli, path):
    cli("apply", "--profile", write_profile(OFFSETS), path, "out.nc")
    (packed,) = pictures().values()
    return Raster.unpacked(packed)


def places_km(raster):
    """Of the pixels with an echo."""
    row, column = np.nonzero(np.isfinite(dbz := raster.measured["dbz"]))
    x = np.interp(column + 0.5, (0, dbz.shape[1]), raster.x_limits)
    return x, np.interp(row + 0.5, (0, dbz.shape[0]), raster.y_limits[::-1])


def test_a_ppi_has_its_echo_in_the_right_place_with_the_offset_taken_out(cli):
    # The rays at 20° to 40°, from 10 to 20 km.
    raster = picture_of(cli, volume("in.nc", fields=rain_on_rays(slice(2, 5), slice(40, 80))))
    east_km, north_km = places_km(raster)
    assert np.percentile(np.degrees(np.arctan2(east_km, north_km)), [0, 100]) == pytest.approx([15, 45], abs=3)
    assert np.percentile(np.hypot(east_km, north_km), [0, 100]) == pytest.approx([10, 20], abs=0.3)
    assert (np.nanmax(raster.measured["dbz"]), np.nanmin(raster.change_db["dbz"])) == pytest.approx((30, 2))


def test_an_rhi_has_its_echo_at_the_right_height(cli):
    geometry = {"elevation": np.arange(36.0), "azimuth": np.full(36, 10.0)}
    raster = picture_of(cli, volume("in.nc", fields=rain_on_rays(30, slice(40, 80)), **geometry))
    assert (raster.scan, raster.angle_deg) == ("rhi", 10)
    assert np.mean(places_km(raster), axis=1) == pytest.approx([15 * 0.866, 15 * 0.5], rel=0.06)


def test_the_picture_is_of_a_recent_volume_with_rain_and_outlives_the_outputs(cli):
    for name, when, rays in (("a", "01T10", 9), ("b", "01T11", 30), ("c", "01T12", 3), ("d", "02T12", 0)):
        volume(f"in/{name}.nc", f"2024-05-{when}:00:00Z", rain_on_rays(slice(rays)))
    for _ in range(2):
        cli("batch", "--profile", write_profile(OFFSETS), "--jobs", 1, "--out", "out", "in")
    shutil.rmtree("out")
    shutil.rmtree("in")
    page = words(cli)
    assert "of the volume of 2024-05-01T11:00:00Z" in page
    assert "The offset taken out was -2.0 dB in 4 volumes" in page
    assert "It was skipped for 4 volumes: no differential reflectivity" in page
    assert re.search(r"volume of 2024-05-02T12:00:00Z.*It has no echo", words(cli, "--from", "2024-05-02"))


def test_the_pictures_are_few_and_the_same_in_any_order():
    profile, chance, kept = profile_of(STORE), random.Random(0), []
    times_s = [int(DAY_1_S - 0.4 * number * DAY_S) for number in range(6000)]
    thumbnails = [Thumbnail(time_s, chance.randrange(50), b"") for time_s in times_s]
    for order in (thumbnails, thumbnails[::-1], chance.sample(thumbnails, len(thumbnails))):
        Path("site.sqlite").unlink(missing_ok=True)
        for start in range(0, len(order), 250):
            estimates.record(profile, [], order[start : start + 250])
        kept.append(set(pictures()))
    assert kept[0] == kept[1] == kept[2]
    assert len(kept[0]) <= 48
    assert {time_s // DAY_S for time_s in kept[0]} >= set(range(DAY_1 - 30, DAY_1 + 1))


def test_only_what_was_published_is_shown_and_a_refused_volume_is_still_a_volume(cli):
    path = volume("in.nc", fields=rain_on_rays(slice(9)))
    cli("apply", "--profile", write_profile(OFFSETS), "--strict", path, "out.nc", status=4)
    cli("apply", "--profile", "p.toml", "--no-record", path, "out.nc")
    page = words(cli)
    assert pictures() == {}
    assert "no picture of a volume before and after, because no output was written" in page
    assert "What was corrected" not in page
    assert "has none yet" not in page + (said := cli("check", "--profile", "p.toml", status=3).out)
    assert "2024-05-01" in said


def test_a_damaged_picture_costs_only_itself(cli):
    picture_of(cli, volume("in.nc"))
    with closing(sqlite3.connect("site.sqlite")) as store, store:
        store.execute("UPDATE summaries SET data = x'00' WHERE name = 'thumbnail'")
    assert re.search("in the store can't be read.*What was corrected", words(cli))


def test_apply_keeps_a_picture_without_matplotlib():
    arguments = ["apply", "--profile", write_profile(OFFSETS), volume("in.nc"), "out.nc"]
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qcstage", *arguments], capture_output=True, check=True
    )
    assert (len(pictures()), b"thumbnail" in run.stderr, b"matplotlib" in run.stderr) == (1, True, False)


def test_the_page_tells_the_largest_loss_and_the_removed_share_of_the_output(cli):
    fields = shower()
    fields["RHOHV"][:9], fields["DBZH"][:9] = 0.2, 90
    cli("apply", "--profile", write_profile(STORE + ALL_STEPS + "[censor]"), volume("in.nc", fields=fields), "out.nc")
    page = words(cli)
    assert f"largest loss added to Z was {read('qc_pia').max():.1f} dB" in page
    assert f"It removed {100 * np.isnan(read('DBZH')).mean():.1f} % of the gates with an echo: " in page
    assert "black marks the echo that was removed" in page


def test_warnings_are_grouped_stay_text_and_count_once(cli):
    def row(hour):
        texts = [f"ZDR is still {4 + hour / 10:+} dB off at {hour}:00 in data/{hour}.nc", "<b>ρhv</b> \udcff is broken"]
        return published(DAY_1_S + 3600 * hour, of_output([], texts[: 1 + (hour < 2)], []))

    write_profile(STORE)
    for hours in (range(30), range(10)):
        estimates.record(profile_of(STORE), list(map(row, hours)))
        page = words(cli)
        assert "30 of 30 volumes 2024-05-01 00:00 to 2024-05-02 05:00 ZDR is still +6.9 dB off at 29:00" in page
        assert "2 of 30 volumes 2024-05-01 00:00 to 2024-05-01 01:00 <b>ρhv</b>" in page


def test_other_words_make_another_kind_of_warning_and_a_day_keeps_few_kinds():
    assert kind_of("tower_1 lacks sweeps 3, 4 (of 9)") == kind_of("tower_1 lacks sweeps 7 (of 12)")
    assert kind_of("tower_1 lacks sweeps 3") != kind_of("tower_2 lacks sweeps 3")
    rows = [published(DAY_1_S + n, of_output([], ["x" * n + "y" * 5000], [])) for n in range(100)]
    estimates.record(profile_of(STORE), rows)
    with estimates.open_history(profile_of(STORE)) as history:
        assert sum(len(message.text) for message in tally_of(history, [DAY_1]).messages("warnings")) <= 20 * 600


def test_observed_volumes_tell_why_each_source_has_nothing(cli):
    text = STORE + "[birdbath]\n[sun]\n[light_rain]\n"
    cli("observe", "--profile", write_profile(text), "--jobs", 1, volume("in.nc", "2024-05-01T23:00:00Z"))
    checks = json.loads(cli("check", "--profile", "p.toml", "--json", status=3).out)["checks"]
    said, page = {check["source"]: check["message"] for check in checks}, words(cli)
    for source, reason in {
        "birdbath": "no vertical scan (1 of 1 volume)",
        "sun": "the sun was not in the beam",
        "light_rain": "the freezing level is only assumed",
    }.items():
        assert reason in said[source]
        assert f"{source} 0 of 1 volume {reason}" in page
    write_profile(text + "[dry_snow]\n[environment]\nfreezing_level_m = 3000")
    page = words(cli)
    assert "dry_snow the volumes were observed before the profile had this source" in page
    assert "only assumed" not in page


def test_an_archive_is_silent_only_if_no_dates_are_asked_for(cli):
    cli("apply", "--profile", write_profile(WATCHED + "[birdbath]"), volume("in.nc"), "out.nc")
    estimates.record(profile_of(WATCHED), birdbath_evidence(DAY_1, 0.2, np.random.default_rng(0)))
    for flags in ("--to 2024-05-01", "--from 2024-05-01", "--from 2024-04-01 --to 2024-12-31", "--to 2099-01-01"):
        assert words(cli, *flags.split()).startswith("test ok on 2024-05-01")
    assert re.match("test unknown .*no volume of these dates.* 2024-05-01", words(cli, "--from", "2024-06-01"))
    assert re.match("test critical .*an archive, add --to 2024-05-01", words(cli))
    cli("check", "--profile", "p.toml", status=2)
    cli("check", "--profile", "p.toml", "--date", "2024-05-03", status=2)


def test_a_radar_in_service_that_has_stopped_is_critical_in_a_period_up_to_now(cli):
    when = format_time(time.time() - 2 * DAY_S)
    cli("apply", "--profile", write_profile(WATCHED), volume("in.nc", when), "out.nc")
    assert words(cli, "--from", "2024-05-01").startswith("test critical")
    assert words(cli, "--to", when[:10]).startswith("test ok")


def test_the_page_of_several_archives_raises_no_alarm_and_says_why_one_is_unknown(cli):
    other = write_profile('[site]\nname = "other"\n' + WATCHED.replace("site.", "other.") + "[birdbath]", "other.toml")
    for profile in (write_profile(WATCHED), other):
        cli("apply", "--profile", profile, volume("in.nc"), "out.nc")
    page = words(cli, "--profile", other, "--to", "2024-06-01")
    assert re.search("unknown other .*birdbath: no evidence: no vertical scan.* ok test", page)
