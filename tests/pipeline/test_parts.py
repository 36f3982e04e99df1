"""Volumes in parts, and a `watch` that loses nothing."""

import os
import random
import shutil
from pathlib import Path

import pytest

from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Part
from qcstage.volume.model import Instrument, Site
from tests.helpers import watching, write_odim
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import shower
from validation.runs import provenance, wait_for

JOINED = ALL_STEPS + "[input]\njoin_parts = true\nmax_wait_s = 1\n"


def moments(time, names=("DBZH", "ZDR", "PHIDP", "RHOHV")):
    Path("in").mkdir(exist_ok=True)
    for name in names:
        write_odim(f"in/{name}{time}.h5", [({name: shower()[name]}, {})], time=time)


def outputs():
    return sorted(each.name for each in Path("out").glob("*.nc"))


@pytest.mark.parametrize("lost", [(), (0,), (5,), (7,), (9, 10)])
def test_sweeps_are_grouped_by_what_they_hold(lost):
    angles_deg, site = (0.5, 1.5, 3.0, 6.0, 12.0), Site("", 48, 11, 0)
    kept = [each for each in range(20) if each not in lost]
    parts = [
        Part(
            Path(str(each)),
            site,
            Instrument(5.3),
            True,
            60.0 * each,
            60.0 * each + 30,
            (angles_deg[each % 5],),
            frozenset({"Z"}),
        )
        for each in kept
    ]
    groups = group_parts(parts[::-1])
    expected = [[each for each in kept if each // 5 == volume] for volume in range(4)]
    assert [([int(path.name) for path in each.paths], each.n_missing) for each in groups] == [
        (each, 5 - len(each)) for each in expected
    ]


def test_batch_and_observe_join_parts_warn_of_a_missing_one_and_hint(cli):
    moments("230000")
    moments("230500", ("DBZH", "PHIDP", "RHOHV"))
    Path("in/notes.txt").touch()
    alone = write_profile(ALL_STEPS + '[input]\npattern = "*.h5"', "alone.toml")
    assert "set input.join_parts" in cli("batch", "--profile", alone, "--out", "alone", "in").err
    profile = write_profile(JOINED + 'pattern = "*.h5"\n[store]\npath = "s.sqlite"')
    assert "7 of 7 files" in cli("observe", "--profile", profile, "in").out
    for words in ("2 written", "2 already current"):
        assert words in cli("batch", "--profile", profile, "--out", "out", "in").out
    records = [provenance(f"out/{name}") for name in outputs()]
    assert [(len(each["inputs"]), "only 3 of the 4 parts" in str(each["warnings"])) for each in records] == [
        (4, False),
        (3, True),
    ]


@pytest.mark.parametrize("pattern", ["rain/jma_okinawa_*", "formats/zurich_*", "rain/monte_lema_volume/*"])
def test_real_parts_in_any_order_and_a_kill_give_what_apply_gives(cli, data, pattern):
    parts, text = (
        sorted(data.glob(pattern)),
        JOINED + "[radar]\nwavelength_cm = " + ("3.2" if "zurich" in pattern else "5.5"),
    )
    shuffled = random.Random(0).sample(parts, len(parts))
    for half in (shuffled[:2], shuffled[2:]):
        with watching(text) as watch:
            for path in half:
                shutil.copyfile(path, Path("in", path.name))
            while half == shuffled[2:]:
                if len(provenance(output := watch.next()["output"])["inputs"]) == len(parts):
                    break
    cli("apply", "--profile", "p.toml", *parts, "applied.nc")
    cli("compare", "--tolerance", "0", "applied.nc", output)
    assert len(outputs()) == 1


def test_a_known_volume_does_not_wait_and_a_late_part_joins_its_output():
    moments("230000")
    with watching(JOINED) as watch:
        watch.next()
        moments("230500", ("ZDR", "PHIDP", "RHOHV"))
        early = watch.next()
        moments("230500", ("DBZH",))
        late = watch.next()
        assert ("only 3 of the 4" in str(early["messages"]), late["output"]) == (True, early["output"])
        assert len(provenance(late["output"])["inputs"]) == 4
        write_profile(JOINED.replace("max_wait_s = 1", "max_wait_s = 3000"))
        assert "now in use" in watch.stderr.readline()
        moments("231000")
        wait_for(lambda: len(outputs()) == 3)


def test_watch_gives_each_input_its_own_output_in_the_order_of_time():
    Path("in").mkdir()
    for name, time in (("same.h5", "231000"), ("same.hdf", "230000"), ("a.h5.partial", "230000")):
        write_odim(f"in/{name}", time=time)
    with watching(ALL_STEPS) as watch:
        assert [Path(watch.next()["input"]).name for _ in range(2)] == ["same.hdf", "same.h5"]
        for name, time in (
            ("latest.h5", "232000"),
            ("latest.h5", "232500"),
            (os.fsdecode(b"z\xfcrich.h5"), "233000"),
            ("b.h5", "233500"),
        ):
            write_odim(time=time).rename(f"in/{name}")
            assert watch.next()["status"] == "written"
    assert outputs()[:5] == ["b.nc", "latest.nc", "latest_20240501T232500Z.nc", "same.nc", "same_20240501T231000Z.nc"]


def test_another_radars_file_waits_for_a_valid_edit_of_the_profile():
    site = '[site]\nname = "x"\nlongitude = 11.0\nlatitude = {}\n' + ALL_STEPS
    with watching(site.format(50.0)) as watch:
        write_odim().rename("in/a.h5")
        assert "km from the site" in watch.next()["messages"][0]
        write_profile(site.format("north"))
        assert "stays in use" in watch.stderr.readline()
        write_profile(site.format(48.0))
        assert watch.next()["status"] == "written"
