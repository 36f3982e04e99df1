import ast
import json
import os
import subprocess
import sys

import pytest

from qcstage.registry import SOURCES
from tests.helpers import step
from validation.paths import ROOT
from validation.profiles import ALL_STEPS, STORE, write_profile
from validation.radar_files import write_cfradial

WITH_SOURCE = """
from qcstage.registry import SOURCES, SourceEntry
SOURCES["mean_zdr"] = SourceEntry("tests.made_up_source:MeanZdr", "mean_zdr", ("zdr_offset",))
from qcstage.cli import main
main()
"""
IMPORTED = """
import sys
from qcstage.cli import run
run(["apply", "--profile", "p.toml", "in.nc", "out.nc"])
print(*sys.modules)
"""


def python(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})


def test_one_line_in_the_registry_makes_a_source_known_everywhere():
    text = STORE + '[apply]\nperiod = "same_day"\n[blend]\n[zdr_offset]\nsources = ["mean_zdr"]\n[mean_zdr]\n'
    write_profile(text + "true_bd = -1")
    assert "did you mean true_db?" in python(WITH_SOURCE, "validate", "p.toml").stderr
    write_profile(text + "true_db = -1")
    python(WITH_SOURCE, "apply", "--profile", "p.toml", write_cfradial(), "out.nc")
    assert step("zdr_offset")["values"] == {"offset_db": 1.5}
    assert "the mean of all ZDR" in python(WITH_SOURCE, "explain", "out.nc").stdout
    listed = json.loads(python(WITH_SOURCE, "estimate", "--profile", "p.toml", "--json").stdout)
    assert {each["source"]: each["value"] for each in listed} == pytest.approx(
        {"mean_zdr": 1.5, "blend": 1.5}, abs=0.01
    )
    checks = json.loads(python(WITH_SOURCE, "check", "--profile", "p.toml", "--json").stdout)["checks"]
    assert [(each["source"], each["status"]) for each in checks if each["test"] == "limit"] == [("mean_zdr", "warning")]


def test_a_run_imports_only_the_sources_that_its_profile_names():
    write_profile(ALL_STEPS + "[birdbath]")
    write_cfradial()
    modules = set(python(IMPORTED).stdout.split())
    assert [name for name, entry in SOURCES.items() if entry.location.partition(":")[0] in modules] == ["birdbath"]
    assert not {"scipy", "pyart", "matplotlib"} & modules


def test_every_public_function_in_science_has_a_docstring():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "qcstage/science").rglob("*.py")]
    found = [
        each for tree in trees for top in tree.body for each in (top.body if isinstance(top, ast.ClassDef) else [top])
    ]
    public = [each for each in found if isinstance(each, ast.FunctionDef) and not each.name.startswith("_")]
    assert len(public) > 80
    assert [each.name for each in public if not ast.get_docstring(each)] == []
