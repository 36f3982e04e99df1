"""The docs' commands, profiles and Python run as they stand."""

import re
import shlex
from pathlib import Path

import pytest
import tomli

from qcstage import load_profile
from tests.helpers import write_odim
from validation.paths import ROOT
from validation.profiles import ALL_STEPS, SITE, STORE, write_profile
from validation.radar_files import write_birdbath, write_cfradial

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_command(cli, line):
    words, _, target = line.partition(" > ")
    arguments = shlex.split(words, comments=True)[1:]
    if arguments[0] in ("watch", "network") or "--scheduler" in arguments:
        # These never end, or need a cluster or several radars; their own tests run them.
        assert all(word in cli(arguments[0], "--help").out for word in arguments if word.startswith("--"))
        return
    done = cli(*arguments, status=3 if arguments[0] == "check" else 0)
    assert "error" not in done.err
    if target:
        Path(target).write_text(done.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(cli, page):
    text = page.read_text(encoding="utf-8")
    write_profile(STORE + ALL_STEPS + "[birdbath]", "site.toml")
    write_odim("volume.h5")
    write_cfradial()
    Path("archive").mkdir()
    write_birdbath("archive/birdbath.nc", "2024-04-30", 0.3)
    # The recipes need files of their own kind of site, which test_recipes.py gives them.
    for language, block in [] if page.name == "recipes.md" else re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml" and "cases" in tomli.loads(block):
            Path("suite.toml").write_text(block)
        elif language == "toml":
            load_profile(write_profile(SITE + block))
        elif language == "python":
            exec(block, {})
        for line in re.findall(r"^(?:ExecStart=\S*/)?(qcstage .*)", block, re.MULTILINE):
            run_command(cli, line)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    paths = re.findall(r"`((?:qcstage|tests|schemas|sources|science|volume|steps|estimation)/[\w/.*]+)`", text)
    assert [path for path in paths if not any(ROOT.glob(path)) and not any(ROOT.glob(f"qcstage/{path}"))] == []
