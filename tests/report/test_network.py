"""Several radars at once, and what a new user meets first."""

import json
import re
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from qcstage import load_profile
from qcstage.estimation import estimates
from tests.helpers import apply, write_odim
from validation.evidence import birdbath_evidence
from validation.profiles import write_profile
from validation.times import DAY_1_S, DAY_S


def radar(name, offsets_db):
    stem = re.sub(r"\W", "", name)
    text = f'[site]\nname = "{name}"\n[store]\npath = "{stem}.sqlite"\n[zdr_offset]\nsources = ["birdbath"]'
    path, random = write_profile(text, f"{stem}.toml"), np.random.default_rng(0)
    days = enumerate(offsets_db, int(DAY_1_S // DAY_S))
    estimates.record(
        load_profile(path), [each for day, value_db in days for each in birdbath_evidence(day, value_db, random)]
    )
    return "--profile", path


def test_check_covers_all_sites_and_a_broken_one_hides_none(cli):
    well, ill = radar("well", [0.2] * 10), radar("ill", [0.2] * 8 + [2.5] * 2)
    alone = [json.loads(cli("check", *each, "--json", status=None).out) for each in (well, ill)]
    assert json.loads(cli("check", *well, *ill, "--json", status=2).out) == {"status": "critical", "sites": alone}
    metrics = cli("check", *well, "--profile", "none.toml", "--prometheus", status=3).out
    status = next(each for each in text_string_to_metric_families(metrics) if each.name == "qcstage_status")
    assert {each.labels["site"]: each.value for each in status.samples} == {"well": 0, "none.toml": 3}


def test_the_page_lists_the_worst_first_and_leads_to_each_report(cli):
    cli("report", *radar("a well one", [0.2] * 10), *radar("<ill>", [0.2] * 8 + [2.5] * 2), "all.html")
    links = re.findall(r'<a href="([^"]+)">([^<]+)</a>', Path("all.html").read_text(encoding="utf-8"))
    assert [name for _, name in links] == ["&lt;ill&gt;", "a well one"]
    page = Path(links[0][0]).read_text(encoding="utf-8")
    assert re.search(r"made at 20.*Last volume: 2024-05-10T.*days ago", page)
    assert "began 2024-05-09. Check the radar" in page


def test_a_new_user_is_told_what_check_waits_for(cli):
    Path("site.toml").write_text(cli("init", write_odim()).out, encoding="utf-8")
    assert cli("validate", "--profile", "site.toml", "in.h5").out == cli("validate", "site.toml", "in.h5").out
    assert "waiting for evidence" in cli("check", "--profile", "site.toml", status=3).out
    cli("apply", "--profile", "site.toml", "in.h5", "out.nc")
    assert "+0.00 dB" not in cli("explain", "out.nc").out


def test_lack_of_memory_is_a_plain_message(cli, monkeypatch):
    monkeypatch.setattr("qcstage.io.readers.coordinates.filled", lambda *_: np.empty(1 << 55))
    assert "not enough memory" in apply(cli, "", status=3).err
