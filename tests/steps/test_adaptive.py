"""The default attenuation method, on T-matrix rain that shares no formula with it, and on real storms."""

import re
from functools import cache
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from qcstage.science.phase.kdp import shape_phase
from qcstage.simulate.drops import Drops
from tests.helpers import apply, step
from validation import attenuation, real_rain
from validation.paths import ROOT
from validation.profiles import LIQUID, profile_of
from validation.radar_files import shower, write_cfradial
from validation.runs import corrected, read
from validation.scores import rms


@cache
def storm(band, drop_size=0.0, shapes="thurai", celsius=None, hail_cells=0):
    """Of the simulator's own gamma spectra, which the relations were not fitted to."""
    return attenuation.a_storm(band, 7, Drops(shapes, celsius), drop_size, hail_cells, ray_deg=2.0)


@pytest.mark.parametrize("band", ["C", "X"])
def test_measured_drops_are_corrected_far_better_than_by_a_fixed_ratio(data, band):
    kinds = ((-1, "thurai", None), (0, "brandes", None), (1, "brandes", None))
    storms = [
        attenuation.a_storm(band, seed, Drops(shapes, celsius, data / "drops/rain_minutes.csv.gz"), size, ray_deg=2.0)
        for seed, (size, shapes, celsius) in enumerate(kinds, 200)
    ]
    z_db, zdr_db, _ = np.sqrt(np.mean(np.square([attenuation.ours(each) for each in storms]), axis=0))
    assert z_db < 0.5 * rms([attenuation.ROWS["linear"](each)[0] for each in storms])
    # One of these storms has large drops throughout, which the method takes for those of a leading edge.
    assert zdr_db <= (0.17 if band == "X" else 0.15)


@pytest.mark.parametrize("band", ["C", "X"])
@pytest.mark.parametrize("row", [name for name in attenuation.ROWS if name.startswith("adaptive")])
def test_it_stays_sound_with_an_offset_and_without_zdr(band, row):
    z_db, zdr_db, _ = attenuation.ROWS[row](storm(band))
    lost_z_db, lost_zdr_db, _ = attenuation.errors_of(storm(band), 0, 0)
    assert z_db < 0.15 * lost_z_db
    assert zdr_db < (0.5 if "without" in row else 0.25) * lost_zdr_db


def test_hail_cores_get_ratios_of_their_own():
    storms = [storm("C", size, hail_cells=15) for size in (0.0, 1.0)]
    adaptive, linear = (
        np.sum([attenuation.ROWS[name](each) for each in storms], axis=0) for name in ("adaptive", "linear")
    )
    assert adaptive[1] < 0.5 * linear[1]
    assert adaptive[0] < linear[0]


def test_kdp_is_far_sharper_than_vulpianis():
    assert attenuation.ours(storm("C"))[2] < 0.6 * attenuation.theirs(storm("C"), "kdp_vulpiani")[2]


@pytest.mark.parametrize("level_m", [9000, 0])
@pytest.mark.parametrize("method", ["adaptive", "linear"])
def test_kdp_is_written_in_rain_and_in_ice(cli, level_m, method):
    apply(cli, f'[environment]\nfreezing_level_m = {level_m}\n[attenuation]\nmethod = "{method}"\n[output]\nkdp = true')
    # The shower's phase rises by 4° a km, out and back.
    assert read("qc_kdp")[:, 72:84].mean() == pytest.approx(2, abs=0.15)
    assert np.abs(read("qc_kdp")[:, 140:]).mean() < 0.1


def test_kdp_needs_no_attenuation_step(cli):
    apply(cli, LIQUID + "[output]\nkdp = true")
    assert read("qc_kdp")[:, 72:84].mean() == pytest.approx(2, abs=0.15)
    assert np.array_equal(read("DBZH"), shower()["DBZH"])
    alone = read("qc_kdp")
    apply(cli, LIQUID + "[attenuation]\n[output]\nkdp = true")
    assert np.array_equal(read("qc_kdp"), alone, equal_nan=True)


def test_kdp_without_a_phase_is_left_out_with_a_warning(cli):
    err = apply(cli, LIQUID + "[output]\nkdp = true", write_cfradial(fields={"DBZH": shower()["DBZH"]})).err
    assert "qc_kdp is not written: no differential phase" in err


@pytest.mark.parametrize("steps", ["", "[attenuation]", '[attenuation]\nmethod = "zphi"'])
def test_the_phase_is_fitted_once_for_kdp(cli, monkeypatch, steps):
    fit = Mock(wraps=shape_phase)
    monkeypatch.setattr("qcstage.steps.attenuation.kdp.shape_phase", fit)
    apply(cli, f"{LIQUID}{steps}\n[output]\nkdp = true")
    assert fit.call_count == 1


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ("", "adaptive"),
        ("beta_db_per_deg = 0.03", "linear"),
        ('sources = ["pairing", "static"]', "linear"),
        ('method = "zphi"', "zphi"),
    ],
)
def test_a_profile_gets_the_method_that_it_implies(keys, method):
    assert profile_of(f"[attenuation]\n{keys}").attenuation.method == method


def test_a_given_ratio_stays_fixed_under_the_adaptive_method():
    fields, _ = corrected(storm("C").volume, attenuation.LEVEL + 'method = "adaptive"\nalpha_db_per_deg = 0.1')
    np.testing.assert_allclose(fields["pia"], 0.1 * fields["phidp"], atol=0.01)


@pytest.mark.parametrize("method", ["adaptive", "self_consistent"])
def test_the_provenance_holds_the_applied_ratios_and_a_replay_repeats_them(cli, method):
    source = storm("C", 1.0).write(Path("in.nc"))
    apply(cli, attenuation.LEVEL + f'method = "{method}"', source)
    values, phase_deg = step("attenuation")["values"], read("qc_phidp")[:, -1].sum()
    assert values["alpha_db_per_deg"] == pytest.approx(read("qc_pia")[:, -1].sum() / phase_deg, rel=0.01)
    assert values["beta_db_per_deg"] == pytest.approx(read("qc_pida")[:, -1].sum() / phase_deg, rel=0.01)
    assert step("attenuation")["findings"]["max_pia_db"] == pytest.approx(read("qc_pia").max(), abs=0.02)
    cli("apply", "--replay", "out.nc.provenance.json", source, "again.nc")
    cli("compare", "--tolerance", "0", "out.nc", "again.nc")
    for summary in ("1 written", "0 written"):
        assert summary in cli("batch", "--profile", "p.toml", "--out", "out", source).out


@pytest.mark.parametrize("name", ["Okinawa", "ARMOR", "Monte Lema, by corrected Z"])
def test_real_rain_has_the_same_zdr_behind_the_cores_as_in_front(data, name):
    assert abs(real_rain.behind_less_front_db(name)[1]) < 0.3


def test_armors_corrected_z_has_no_trend_against_khtx(data):
    slope, stderr = real_rain.trend_against_khtx()
    assert abs(slope) < stderr < 0.03


def test_a_correction_that_makes_zdr_worse_is_told(cli, data):
    assert "made ZDR worse" in apply(cli, "[attenuation]", data / "rain/corozal.RAW").err
    okinawa = sorted(data.glob("rain/jma_okinawa_*"))
    text = "[environment]\nfreezing_level_m = 5000\n[attenuation]\n"
    assert not apply(cli, text, *okinawa).err
    assert "made ZDR worse" in apply(cli, text + "beta_db_per_deg = 0.036", *okinawa).err
    found = step("attenuation")["findings"]
    both_db = [found[f"zdr_behind_less_front_{each}_db"] for each in ("measured", "corrected")]
    assert both_db == pytest.approx([-0.12, 1.35], abs=0.2)


def test_the_simulator_imports_no_formula_of_the_estimators():
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "qcstage/simulate").glob("*.py"))
    assert set(re.findall(r"from qcstage\.science(\S*) import (.*)", text)) <= {
        (".arrays", "FloatArray"),
        (".arrays", "FloatArray, IntArray"),
    }
