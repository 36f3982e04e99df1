"""A monitoring system gets its verdict from `check`, whatever has gone wrong."""

import json
import os
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from qcstage.cli import run
from qcstage.report import diagnosis


def radar(stem, offset_db=0, name=None):
    Path(f"{stem}.csv").write_text(f"time,z_offset_db\n2024-05-01T00:00:00Z,{offset_db}\n")
    Path(f"{stem}.toml").write_text(
        f'[site]\nname = {json.dumps(name or stem.title())}\n[store]\npath = "{stem}.sqlite"\n'
        f'[[external]]\nname = "visit"\nquantity = "z_offset_db"\nfile = "{stem}.csv"\n'
    )
    return "--profile", f"{stem}.toml"


def broken(stem="broken", name=None):
    Path(f"{stem}.sqlite").write_bytes(b"no database" * 100)
    return radar(stem, name=name)


def statuses(metrics):
    family = next(family for family in text_string_to_metric_families(metrics) if family.name == "qcstage_status")
    return [(sample.labels["site"], sample.value) for sample in family.samples]


def test_the_first_line_names_the_radars_with_the_worst_status(cli):
    lines = cli("check", *radar("good"), *radar("bad", 9), *broken(), *radar("worse", 9.5), status=2).out.splitlines()
    assert lines[0] == "CRITICAL: 2 of 4 radars: Bad, Worse"
    assert any(line.startswith("UNKNOWN: Broken, ") for line in lines)
    assert cli("check", *radar("good")).out.startswith("OK: Good, 2024-05-01\n")


@pytest.mark.parametrize(
    ("words", "site", "cause"),
    [
        ("check --profile broken.toml", "Broken", "the store can't be used"),
        ("check --profile absent.toml", "absent.toml", "absent.toml"),
        ("check", "", "Missing option"),
        ("check --profile broken.toml --dat", "", "No such option"),
        ("check --profile broken.toml --date never", "", "'never'"),
        ("--profile broken.toml check", "", "No such option"),
    ],
)
def test_a_failure_has_its_verdict_in_each_format(cli, words, site, cause):
    broken()
    text, as_json, metrics = (cli(*words.split(), *flag, status=3) for flag in ([], ["--json"], ["--prometheus"]))
    first, record = text.out.splitlines()[0], json.loads(as_json.out)
    assert (first.startswith(f"UNKNOWN: {site}"), cause in first) == (True, True)
    assert (record["status"], record["site"], cause in record["checks"][0]["message"]) == ("unknown", site, True)
    assert statuses(metrics.out) == [(site, 3)]
    assert all(cause in done.err for done in (text, as_json, metrics))


def test_two_formats_at_once_are_unknown(cli):
    assert json.loads(cli("check", *radar("good"), "--json", "--prometheus", status=3).out)["status"] == "unknown"


def test_another_command_gives_no_verdict(cli):
    assert not cli("estimate", "--profile", "check", status=2).out


@pytest.mark.parametrize("flags", [[], ["--debug"]])
def test_an_unexpected_error_hides_no_other_radar(capsys, monkeypatch, flags):
    def health_of(history, day, real=diagnosis.health_of):
        return 1 / 0 if history.profile.site.name == "Odd" else real(history, day)

    monkeypatch.setattr(diagnosis, "health_of", health_of)
    assert run(["check", *radar("odd"), *radar("bad", 9), "--prometheus", *flags]) == 2
    out, err = capsys.readouterr()
    assert statuses(out) == [("Odd", 3), ("Bad", 2)]
    assert ("ZeroDivisionError" in err, "Traceback" in err) == (True, bool(flags))


def test_names_are_neither_performance_data_nor_lines(cli):
    name = 'a|b=1\nOK: "\\'
    odd = radar("odd", 9, name)
    for more in ((), radar("good"), ("--profile", "x|y.toml")):
        out = cli("check", *odd, *more, status=2).out
        assert ("|" in out, r"a/b=1\nOK" in out.splitlines()[0]) == (False, True)
    assert "|" not in cli("check", "--x|y", status=3).out
    assert json.loads(cli("check", *odd, "--json", status=2).out)["site"] == name
    latin = "--profile", os.fsdecode(b"z\xfcrich.toml")
    assert statuses(cli("check", *odd, *latin, "--prometheus", status=2).out) == [(name, 2), (r"z\udcfcrich.toml", 3)]


def test_two_profiles_of_one_site_give_its_worst_status_as_a_metric(cli):
    profiles = *radar("bad", 9, "Same"), *broken(name="Same"), *radar("good", 0, "Same")
    assert statuses(cli("check", *profiles, "--prometheus", status=2).out) == [("Same", 2)]
