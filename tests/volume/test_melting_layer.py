from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qcstage
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline import stages
from qcstage.simulate import Radar, Storm
from qcstage.simulate.volumes import simulate_volume
from qcstage.volume.melting_layer import Melting
from tests.helpers import apply, step
from validation.melting_layer import a_volume, errors_m
from validation.profiles import STORE, profile_of, write_profile
from validation.radar_files import RANGE_M, write_cfradial
from validation.runs import analysed, provenance, read
from validation.scores import rms
from validation.times import DAY_1_S

# The tops are model-labelled from plots of ρhv by height, and are good to about 200 m.
REAL_TOPS_M = {
    "rain/albert_head.h5": 1500,
    "rain/nuist_rhi.nc": 2450,
    "chenies/sweep_9deg.nc": 2750,
    "chenies/vertical.nc": 2750,
    "rain/mxpol_rhi.nc": 3400,
    "rain/KLBB*": 3950,
    "rain/corozal.RAW": 4450,
    "pair/armor.nc": 3900,
}
RAIN = STORE + "[attenuation]\n[light_rain]\n"
SMALL = Radar(ray_deg=4, n_gates=160)


def melting_in(paths):
    with open_volume(sorted(paths)) as opened:
        return analysed(opened.volume, "[melting_layer]").melting


@pytest.mark.parametrize("pattern", REAL_TOPS_M)
def test_real_layers_are_found_within_300_m(data, pattern):
    assert melting_in(data.glob(pattern)).layer.top_m == pytest.approx(REAL_TOPS_M[pattern], abs=300)


@pytest.mark.parametrize(
    ("pattern", "all_snow"),
    [("formats/zurich_*", True), ("birdbath/arm_xsapr.nc", True), ("rain/monte_lema_volume/*", False)],
)
def test_real_snow_and_hail_show_no_layer(data, pattern, all_snow):
    assert melting_in(data.glob(pattern)) == Melting(None, all_snow)


def test_snow_down_to_the_radar_is_neither_corrected_nor_calibrated_on(cli, data):
    apply(cli, '[attenuation]\n[zdr_offset]\nsources = ["light_rain"]', *sorted(data.glob("formats/zurich_*")))
    assert not read("qc_pia").any()
    assert "snow down to the radar" in step("zdr_offset")["reason"]


def test_simulated_layers_are_found_through_a_real_beam():
    errors = errors_m(range(5))
    assert np.isfinite(errors).sum() >= 4
    assert rms(errors) < 150


@pytest.mark.parametrize("kind", ["convection", "snow", "clear air"])
def test_no_layer_is_claimed_where_there_is_none(kind):
    assert [a_volume(seed, kind)[0].layer for seed in (2, 3, 7)] == [None] * 3


def test_a_dry_layer_whose_rhohv_falls_with_the_signal_is_no_melting_layer():
    height_m = 100 + RANGE_M * np.sin(np.radians(9))
    dbz = np.tile(22 - 0.001 * height_m - 16 * np.exp(-(((height_m - 3000) / 300) ** 2)), (36, 1))
    fields = {"DBZH": dbz, "RHOHV": 0.995 / (1 + 10 ** (-(dbz + 8) / 10))}
    assert melting_in([write_cfradial(fields=fields, elevations=(9,))]) == Melting()


def write(name, hour, level_m, elevation_deg):
    Path(name).parent.mkdir(exist_ok=True)
    storm = Storm(1, cover=1, freezing_level_m=level_m, start_s=DAY_1_S)
    return simulate_volume(SMALL, storm, DAY_1_S + 3600 * hour, (elevation_deg,)).write(Path(name))


def level_of(path="out.nc"):
    return step("attenuation", path)["values"]["freezing_level_m"], provenance(path)["freezing_level"]["source"]


def test_a_volume_without_a_layer_gets_the_latest_earlier_one_in_any_order(cli):
    scans = {"e": (0, 2000, 0.5), "d": (1, 2000, 8), "c": (2, 2000, 0.5), "b": (3, 3000, 8), "a": (10, 3000, 0.5)}
    paths = [write(f"in/{name}.nc", *each) for name, each in scans.items()]
    near = partial(pytest.approx, abs=150)
    expected = [
        (2400, "assumed"),
        (near(2000), "volume"),
        (near(2000), "store"),
        (near(3000), "volume"),
        (2400, "assumed"),
    ]
    cli("batch", "--profile", write_profile(RAIN), "--out", "out", "--jobs", "1", "in")
    assert [level_of(f"out/{name}.nc") for name in scans] == expected
    in_batch = qcstage.estimate("p.toml")
    Path("site.sqlite").unlink()
    for path in paths:
        apply(cli, RAIN, path)
        assert level_of() == level_of(f"out/{path.name}")
    assert qcstage.estimate("p.toml") == in_batch
    assert "The volume of 2024-05-01T01:00:00Z, in the store" in cli("explain", "out/c.nc").out
    cli("apply", "--replay", "out/c.nc.provenance.json", "in/c.nc", "again.nc")
    assert level_of("again.nc") == level_of("out/c.nc")
    cli("report", "--profile", "p.toml", "report.html")
    assert "Melting layer" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("given_m", "warned"), [(2300, False), (4000, True)])
def test_the_profiles_level_wins_but_a_clear_contradiction_is_told(cli, given_m, warned):
    done = apply(cli, f"[environment]\nfreezing_level_m = {given_m}\n[attenuation]", write("in.nc", 0, 2000, 8))
    assert level_of() == (given_m, "profile")
    assert ("shows the top of the melting layer" in done.err) == warned


@pytest.mark.parametrize("source", ["light_rain", "dry_snow", "self_consistency", "pairing"])
def test_no_source_measures_under_an_assumed_level(source):
    text = f"[{source}]\n" + 'reference = "in.nc"' * (source == "pairing")
    with open_volume([write("in.nc", 0, 2000, 0.5)]) as opened:
        observation = stages.observe_only(opened.volume, profile_of(text))
    assert (observation.evidence, "only assumed" in observation.notes[source]) == ([], True)
