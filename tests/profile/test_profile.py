import codecs
import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pydantic
import pytest
import tomli
from packaging.version import Version

import qcstage
from qcstage.io.text.columns import TEMPERATURE
from qcstage.io.text.series import read_series
from qcstage.profile.loader import examples
from qcstage.site_setup.reference import generated_files
from qcstage.volume.freezing import FREEZING_LEVEL
from tests.helpers import apply, step
from validation.paths import ROOT
from validation.profiles import ALL_STEPS, SITE, write_profile
from validation.radar_files import shower, write_cfradial
from validation.runs import provenance
from validation.times import seconds


@pytest.mark.skipif(Version(pydantic.VERSION) < Version("2.12"), reason="an older pydantic words its schemas otherwise")
def test_schemas_and_key_tables_are_current():
    assert [path.name for path, text in generated_files(ROOT).items() if path.read_text(encoding="utf-8") != text] == []


def test_a_provenance_and_its_profile_meet_their_schemas(cli):
    apply(cli, ALL_STEPS)
    for name, record in (("provenance", provenance()), ("profile", provenance()["profile"])):
        schema = json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text(encoding="utf-8"))
        assert list(jsonschema.Draft202012Validator(schema).iter_errors(record)) == []


@pytest.mark.parametrize("name", ["nuist", "fmi", "dwd", "monte_lema", "beijing_x"])
def test_bundled_examples_are_found_by_name(cli, name):
    assert "bundled example" in cli("validate", f"{name}.toml").err
    assert cli("init", "--example", name).out == examples()[name].read_text(encoding="utf-8")


def test_a_file_here_wins_over_the_example():
    assert qcstage.load_profile(write_profile(path="nuist.toml")).site.name == "test"


def test_all_faults_are_reported_at_once_with_suggestions(cli):
    text = """
        [attenuation]
        alpha_db_per_dge = 0.1
        method = "zpih"
        freezing_level_m = 3000
        [radar]
        beamwidth_deg = { h_az = 1, h_el = 1, v_az = 1 }
        wavelength_cm = nan
        [zdr_offset]
        sources = ["sun", "birdbat"]
        [[towers]]
        name = "a"
        azimuth_deg = "north"
        range_km = 1
        [environment]
        freezing_level_m = [1, 2]
    """
    assert set(cli("validate", write_profile(text), status=2).err.replace("error: p.toml: ", "").splitlines()) >= {
        "attenuation.alpha_db_per_dge: unknown key; did you mean alpha_db_per_deg?",
        "attenuation.method: should be 'adaptive', 'linear', 'zphi' or 'self_consistent', not 'zpih'; did you "
        "mean zphi?",
        "attenuation.freezing_level_m: unknown key; it belongs under [environment]",
        "radar.beamwidth_deg.v_el: is required; add it",
        "radar.wavelength_cm: should be a finite number, not nan",
        "towers[1].azimuth_deg: should be a valid number, not 'north'",
        "environment.freezing_level_m: List should have at least 12 items, not 2",
    }


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "site.name: is required"),
        (b"schema_version = 2\n" + SITE.encode(), "upgrade qcstage"),
        (SITE.encode() + b"latitude = 48,5", "decimals with a point"),
        ("[site]\nname = “x”".encode(), "straight quotes"),
        (SITE.encode() + b'[store]\npath = "C:\\Users\\q"', "write paths with /"),
        ('[site]\nname = "Москва"'.encode("cp1251"), "save it as UTF-8"),
        (b"a = " + b"[" * 5000 + b"]" * 5000, "nested"),
        (b"#" * 2_000_000, "limit"),
    ],
    ids=range(8),
)
def test_a_profile_that_cant_be_read_names_the_cause(cli, content, cause):
    Path("p.toml").write_bytes(content)
    assert cause in cli("validate", "p.toml", status=2).err


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("南京 é", "utf-8-sig"),
        ("南京 é", "utf-16"),
        ("南京", "utf-16-be"),
        ("南京", "gbk"),
        ("Hohenpeißenberg", "cp1252"),
    ],
)
def test_a_profile_in_any_encoding(name, encoding):
    Path(name).mkdir()
    Path(name, "p.toml").write_bytes(
        f'[site]\r\nname = "{name}"\r\n[store]\r\npath = "{name}.sqlite"\r\n'.encode(encoding)
    )
    profile = qcstage.load_profile(Path(name, "p.toml"))
    assert profile.locate(profile.store.path) == Path(name, f"{name}.sqlite").absolute()


@pytest.mark.parametrize(
    "content",
    [
        b"time,temperature_c\n2024-05-02T06:00:00Z,12.5\n2024-05-13T18:00:00Z,-3\n",
        codecs.BOM_UTF8 + b"2024-05-13 18:00,-3\r\n\r\n2024-05-02 06:00,12.5",
        "Außenfühler 2024\n\nZeit;Temperatur °C\n02.05.2024 06:00;12,5\n;\n13.05.2024 18:00;-3\nSumme;9,5\n".encode(
            "cp1252"
        ),
        "时间\t温度\n2024年5月2日 6:00\t12.5\n2024年5月13日 18:00\t−3\n".encode("utf-16"),
        b'TIME,Humidity,TEMP\n5/2/2024 6:00 AM,80,"12,5"\n5/13/2024 6:00 PM,70,-3\n5/14/2024 1:00 PM,70,NaN\n',
        b"sep=;\nid;date;time;temp\nA;02/05/2024;06:00;12,5\nA;13/05/2024;18:00;-3\nA;14/05/2024;18:00;\n",
        "２０２４-０５-０２ ０６:００，１２.５\n2024-05-13 18:00,-3".encode(),
        b"# logger 7\n202405020600 12.5\n202405131800 -3\n",
        b"2024/05/02 14:00+08:00,12.5\r13-May-2024 18:00 UTC,-3\r",
    ],
    ids=range(9),
)
def test_a_series_as_people_save_it(content):
    Path("t.csv").write_bytes(content)
    series = read_series(Path("t.csv").absolute(), TEMPERATURE)
    assert series.time_s.tolist() == [seconds("2024-05-02T06:00"), seconds("2024-05-13T18:00")]
    assert series.values.tolist() == [12.5, -3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("01/05/2024,3000\n02/05/2024,3100", "day/month or month/day"),
        ("2024-05-01;3.000\n2024-05-02;3.100", "thousands or a decimal"),
        ("time,level\n2024-05-01,3000,5", "decimal comma"),
        ("2024-05-01,3000,4000", "2 columns could hold the value"),
        ("2024-05-01,3000\n2024-05-41,3000", "line 2"),
        ("2024-05-01,3000\n2024-05-02,high\n2024-05-03,low", "line 2"),
        ("2024-05-01,about 3000\n2024-05-02,3000\n2024-05-03,low", "line 1"),
        ("2024-05-01,90000", "outside"),
        ("time,level\n", "no row"),
    ],
)
def test_an_ambiguous_series_names_the_cause(content, cause):
    Path("z.csv").write_text(content)
    with pytest.raises(qcstage.FileError, match=f"z.csv: .*{cause}"):
        read_series(Path("z.csv").absolute(), FREEZING_LEVEL)


@pytest.mark.parametrize(("in_file_db", "ours_db"), [(70.5, 70.5), (-70.5, 70.5), (-23.0, 37.0)])
def test_init_converts_the_radar_constant_and_asks_for_a_check(cli, in_file_db, ours_db):
    text = cli("init", write_cfradial(r_calib_radar_constant_h=(("r_calib",), [in_file_db], {}))).out
    assert tomli.loads(text)["radar"]["radar_constant_db"] == ours_db
    assert re.search("radar_constant_db.*CHECK", text)


def test_init_marks_what_the_file_does_not_tell(cli):
    text = cli("init", write_cfradial(frequency=None)).out
    assert re.search("# wavelength_cm.*FILL IN", text)
    assert tomli.loads(text)["radar"] == {}


def test_z_that_the_processor_corrected_is_warned_of(cli):
    fields = shower() | {"DBZH": (shower()["DBZH"], {"comment": "Corrected for attenuation by the processor"})}
    drafted = cli("init", write_cfradial(fields=fields))
    assert "attenuation" not in tomli.loads(drafted.out)
    assert "twice" in drafted.err
    assert "twice" in cli("validate", write_profile(ALL_STEPS), "in.nc").err


def test_validate_says_what_could_run_and_writes_nothing(cli):
    text = ALL_STEPS + '[store]\npath = "s.sqlite"\n[birdbath]'
    lines = cli("validate", write_profile(text), write_cfradial(fields={"DBZ": np.ones((36, 160))})).out.splitlines()
    assert "field dbz: DBZ" in lines
    assert "step z_offset: would run, from static: offset_db -2.0" in lines
    assert "step attenuation: would be skipped: no differential phase among DBZ" in lines
    assert "source birdbath: no differential reflectivity among DBZ" in lines
    assert not Path("s.sqlite").exists()


def test_apply_steps_choose_among_the_tables_in_the_fixed_order(cli):
    apply(cli, ALL_STEPS + '[apply]\nsteps = ["wet_radome", "zdr_offset"]')
    assert [each["name"] for each in provenance()["steps"]] == ["zdr_offset", "wet_radome"]
    assert "radome_diameter_m" in step("wet_radome")["reason"]


@pytest.mark.parametrize("cells", [('"3,120.5"', '"2,800"'), ('"3.120,5"', "2.800"), ("3'120.5", "2 800")])
def test_one_number_settles_the_thousands_mark_for_the_series(cells):
    Path("z.csv").write_text("2024-05-01,{}\n2024-05-02,{}".format(*cells))
    assert read_series(Path("z.csv").absolute(), FREEZING_LEVEL).values.tolist() == [3120.5, 2800]


def test_every_key_has_a_plain_description_and_a_row_in_the_manual():
    schema = json.loads((ROOT / "schemas/profile.schema.json").read_text(encoding="utf-8"))
    keys = [each for table in schema["$defs"].values() for each in table["properties"].items()]
    texts = [key.get("description", "") for _, key in keys]
    assert [text for text in texts if not text.endswith(".") or text.startswith(("This", "These"))] == []
    manual = "".join((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in ("profile", "thresholds"))
    assert [name for name, _ in keys if not re.search(rf"\b{name}\b", manual)] == []
