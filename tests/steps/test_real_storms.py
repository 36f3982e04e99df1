"""The default attenuation method and KDP, on real storms whose loss is known because we moved them from S band."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qcstage.io.readers.formats import open_volume
from tests.helpers import apply, step
from validation import moved_storms, stripes
from validation.radar_files import RISE_DEG, shower, write_cfradial
from validation.runs import corrected, read
from validation.scores import rms

LEVEL_M = 4200


@cache
def moved(band):
    """Under a freezing level that no benchmark uses."""
    return moved_storms.moved("KLBB", band, "brandes" if band == "C" else "thurai", LEVEL_M)


def fields_of(volume, level_m=LEVEL_M, method="adaptive"):
    text = f"[environment]\nfreezing_level_m = {level_m}\n[output]\nkdp = true\nquality = true\n"
    text += f'[z_offset]\nstatic_db = 0.0\n[zdr_offset]\nstatic_db = 0.0\n[attenuation]\nmethod = "{method}"'
    return corrected(volume, text)[0]


@cache
def usual(band):
    return fields_of(moved(band).volume)


def changed(volume, name, by):
    sweeps = [
        replace(
            each, read=moved_storms.Reader(each.read.moments | {name: each.read.moments[name] + np.float32(by(each))})
        )
        for each in volume.sweeps
    ]
    return replace(volume, sweeps=sweeps)


@pytest.mark.usefixtures("data")
class TestMovedStorm:
    @pytest.mark.parametrize(("band", "limits_db"), [("C", (0.18, 0.06)), ("X", (0.6, 0.12))])
    def test_the_losses_are_right(self, band, limits_db):
        truth, linear = moved(band).truth, fields_of(moved(band).volume, method="linear")
        for name, limit_db in zip(("pia", "pida"), limits_db, strict=True):
            ours_db, linear_db = (rms((each[name] - truth[name])[truth["scored"]]) for each in (usual(band), linear))
            assert ours_db <= min(limit_db, linear_db + 0.04)

    @pytest.mark.parametrize("band", ["C", "X"])
    def test_the_stated_errors_are_true_and_lost_rain_has_a_low_quality(self, band):
        *errors, lost, clear = moved_storms.rating(moved(band), usual(band))
        assert all(within >= 0.85 and 0.5 < ratio < 2.5 for within, ratio in np.reshape(errors, (2, 2)))
        assert (band == "C" or lost > 0.9, clear > 0.9) == (True, True)

    @pytest.mark.parametrize(("band", "blocked_db"), [("C", 10), ("X", 5)])
    def test_blockage_changes_neither_kdp_nor_the_losses(self, band, blocked_db):
        volume, truth = moved(band).volume, moved(band).truth
        fields = fields_of(changed(volume, "DBZH", lambda sweep: -blocked_db * (sweep.azimuth_deg[:, None] % 30 < 10)))
        behind = truth["scored"] & (np.concatenate([each.azimuth_deg for each in volume.sweeps])[:, None] % 30 < 10)
        for name, used, within in (
            ("kdp", truth["kdp"] > 0.3, 0.1),
            *((each, truth["phidp"] > 10, 0.15) for each in ("pia", "pida")),
        ):
            assert np.nansum(fields[name][behind & used]) == pytest.approx(truth[name][behind & used].sum(), rel=within)

    @pytest.mark.parametrize("offset_db", [-4, 3])
    def test_an_offset_of_zdr_changes_no_loss(self, offset_db):
        fields = fields_of(changed(moved("C").volume, "ZDR", lambda _: offset_db))
        np.testing.assert_allclose(fields["pia"], usual("C")["pia"], atol=0.05)

    def test_two_metres_of_freezing_level_change_next_to_nothing(self):
        off_db = np.abs(fields_of(moved("X").volume, LEVEL_M + 2)["pia"] - usual("X")["pia"])[
            moved("X").truth["scored"]
        ]
        assert (rms(off_db) < 0.01, off_db.max() < 0.3) == (True, True)


@pytest.mark.parametrize("pattern", ["rain/boxpol.mvol", "rain/monte_lema_volume/*", "chenies/sweep_0.5deg.nc"])
def test_no_stripes_are_drawn_and_kdp_adds_up_to_the_phase(data, pattern):
    with open_volume(sorted(data.glob(pattern))) as opened:
        rows = stripes.figures(opened.volume, *stripes.VOLUMES[pattern])
    assert rows[:, 1:3].max() <= 1.15
    assert rows[:, 3] == pytest.approx(1, abs=0.1)


def test_warm_rain_loses_a_fifth_less_at_c_band(cli):
    losses_db = []
    for celsius in (10, 20):
        apply(cli, f"[environment]\nfreezing_level_m = {350 + celsius / 0.0065}\n[attenuation]")
        losses_db.append(read("qc_pia")[:, -1].mean())
    assert losses_db[1] / losses_db[0] == pytest.approx(0.067 / 0.083, abs=0.07)


def test_a_phase_that_falls_in_ice_does_not_turn_the_sign(cli):
    fields = shower() | {"DBZH": np.full((36, 160), 35.0)}
    fields["PHIDP"] -= 1.5 * RISE_DEG
    apply(
        cli,
        "[environment]\nfreezing_level_m = 1000\n[output]\nkdp = true\nquality = true\n[attenuation]",
        write_cfradial(fields=fields, elevations=(6.0,)),
    )
    assert step("attenuation")["values"]["phase_sign"] == 1
    assert read("qc_kdp")[:, 72:84].mean() == pytest.approx(-1, abs=0.15)


def test_the_stated_error_holds_the_melting_layer(cli):
    stratiform = write_cfradial(fields=shower() | {"DBZH": np.full((36, 160), 36.0), "RHOHV": np.full((36, 160), 0.92)})
    errors_db = []
    for level_m in (4000, 600):
        apply(cli, f"[environment]\nfreezing_level_m = {level_m}\n[attenuation]", stratiform)
        found = step("attenuation")["findings"]
        errors_db.append(found["max_pia_stderr_db"] / found["max_pia_db"])
    assert errors_db[0] < 0.4 < 1 < errors_db[1]


def test_a_bias_that_is_left_behind_the_cores_is_told(cli, data):
    text = (
        "[environment]\nfreezing_level_m = 3900\n[radar]\nwavelength_cm = 5.3\n[attenuation]\nbeta_db_per_deg = 0.002"
    )
    assert "left ZDR biased" in apply(cli, text, data / "pair/armor.nc").err
