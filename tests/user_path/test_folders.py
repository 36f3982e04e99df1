"""A service's folder, from the profile that `init` drafts for it."""

import shutil
import time
from pathlib import Path

import pytest

from tests.helpers import apply, watching
from validation.profiles import write_profile
from validation.radar_files import write_cfradial
from validation.runs import provenance, wait_for

ODIM = '[output]\nformat = "odim"\nodim_source = "NOD:escat"\n'


def records():
    return [provenance(each) for each in sorted(Path("out").glob("*")) if each.suffix in (".nc", ".h5")]


# `python -m benchmarks.real_pace` runs all four radars through both commands, to both formats.
@pytest.mark.parametrize(("command", "radar", "output"), [("batch", "LMI", ODIM), ("watch", "PDA", "")])
def test_each_volume_of_the_network_is_written_once_and_whole(cli, data, command, radar, output):
    files = sorted((data / "network" / radar).iterdir())[:9]
    text = cli("init", data / "network" / radar).out + output
    if command == "batch":
        Path("p.toml").write_text(text)
        assert "3 written" in cli("batch", "--profile", "p.toml", "--jobs", "1", "--out", "out", *files).out
    else:
        with watching(text) as watch:
            for path in files:
                shutil.copy(path, "in")
                time.sleep(0.2)
            assert len({watch.next()["output"] for _ in range(3)}) == 3
            wait_for(lambda: len(records()) == 3)
    assert [[Path(each["path"]).name for each in record["inputs"]] for record in records()] == [
        [each.name for each in files[at : at + 3]] for at in (0, 3, 6)
    ]
    assert "part" not in str([each["warnings"] for each in records()])


def test_chunks_give_what_their_joined_file_does_and_a_lost_one_is_told(cli, data):
    chunks = sorted((data / "rain/klot_chunks").iterdir())[:14]
    Path("in").mkdir()
    for path in chunks:
        shutil.copy(path, "in")
    Path("joined").write_bytes(b"".join(each.read_bytes() for each in chunks))
    Path("in/notes.txt").write_text("not a volume")
    Path("p.toml").write_text(cli("init", "in").out.replace("# wavelength_cm = 5.3", "wavelength_cm = 10.7"))
    Path("in/notes.txt").unlink()
    cli("batch", "--profile", "p.toml", "--jobs", "1", "--out", "out", "in")
    cli("apply", "--profile", "p.toml", "joined", "joined.nc")
    cli("compare", "--tolerance", "0", "joined.nc", next(Path("out").glob("*.nc")))
    Path("in", chunks[4].name).unlink()
    assert "rays are missing before ray 481 of cut 1" in cli("validate", "--profile", "p.toml", "in").err


def test_init_leaves_out_what_is_not_a_volume(cli):
    Path("in").mkdir()
    write_cfradial("in/a.nc")
    Path("in/readme.txt").write_text("hello")
    assert 'pattern = "*.nc"' in (text := cli("init", "in").out)
    assert "join_parts = false" in text


def test_validate_fails_where_apply_would(cli):
    no_place = write_cfradial(latitude=0.0, longitude=0.0)
    assert "set site.latitude" in cli("validate", write_profile(ODIM), no_place, status=2).err
    apply(cli, "[z_offset]\nstatic_db = 1.0")
    refusals = [
        cli(*each, status=None)
        for each in (["validate", "p.toml", "out.nc"], ["apply", "--profile", "p.toml", "out.nc", "b.nc"])
    ]
    assert refusals[0].status == refusals[1].status != 0
