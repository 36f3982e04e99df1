"""What `censor` removes and keeps, and the fields of `output.quality`, read from the output file."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest

import qcstage
from qcstage.io.readers.formats import open_volume
from qcstage.simulate import Link, Radar, Storm, simulate_volume
from tests.helpers import apply, step, write_odim
from tests.user_path.record import assert_output_holds_its_record
from validation import labelled_regions
from validation.profiles import write_profile
from validation.radar_files import RANGE_M, shower, write_cfradial
from validation.runs import provenance, read
from validation.times import NIGHT_S

CENSOR, QUALITY = "[environment]\nfreezing_level_m = 4000\n[censor]\n", "[output]\nquality = true\n"
BLOCKED, CENSORED = 64, 128


@cache
def simulated():
    """Showers, ground clutter and a radio link."""
    radar = Radar(n_gates=300, links=(Link(350.5, -95),), clutter_km=15)
    made = simulate_volume(radar, Storm(4, cells=8, cover=0.3, start_s=NIGHT_S, overhead_dbz=-30), NIGHT_S, (0.5,))
    return replace(
        made,
        moments=[
            {name: each for name, each in made.moments[0].items() if name != "TH"} | {"DBZH": made.moments[0]["TH"]}
        ],
    )


def censored():
    return read("qc_flags").astype(int) & CENSORED > 0


@pytest.mark.parametrize("polarimetric", [True, False])
def test_clutter_and_a_radio_link_go_and_the_rain_stays(cli, polarimetric):
    made = simulated()
    given = (
        made if polarimetric else replace(made, moments=[{name: made.moments[0][name] for name in ("DBZH", "VRADH")}])
    )
    warned = apply(cli, CENSOR, given.write(Path("in.nc"))).err
    rain, dry = made.true("dbz") > 15, (made.true("dbz") < -15) & np.isfinite(made.measured("DBZH"))
    assert censored()[rain].mean() < 0.01
    assert censored()[dry & (made.measured("DBZH") > 20)].mean() > (0.96 if polarimetric else 0.9)
    assert censored()[350][dry[350]].mean() > 0.97
    assert ("insects, birds and sea clutter may remain" in warned) != polarimetric
    assert step("censor")["findings"]["censored_gates"] == censored().sum()
    np.testing.assert_array_equal(np.isnan(read("DBZH")), np.isnan(read("DBZH_raw")) | censored())
    cli("undo", "out.nc", "back.nc")
    cli("compare", "--tolerance", "0", "in.nc", "back.nc")


def test_only_the_kinds_that_the_profile_names_go(cli):
    text = (
        CENSOR
        + 'remove = ["interference", "blocked"]\n[blockage]\nsectors = [{ azimuth_deg = [10, 20], loss_db = 15 }]'
    )
    apply(cli, text, simulated().write(Path("in.nc")))
    flags, echo = read("qc_flags").astype(int), np.isfinite(read("DBZH_raw"))
    by_ray = (censored() & (flags & BLOCKED == 0)).sum(axis=1)
    assert by_ray[349:352].sum() > 0.9 * by_ray.sum()
    assert censored()[10:20][echo[10:20]].all()
    assert censored()[350].sum() > 100
    with netCDF4.Dataset("out.nc") as file:
        assert (file["qc_flags"].dtype, file["qc_flags"].flag_masks[-1]) == (np.int16, 128)


def test_a_radar_object_and_a_replay_give_what_the_file_does_and_the_plot_shows_both(cli):
    apply(cli, CENSOR + "[attenuation]\n" + QUALITY, simulated().write(Path("in.nc")))
    assert_output_holds_its_record()
    radar = pyart.io.read("in.nc")
    qcstage.apply(radar, "p.toml")
    for name in ("DBZH", "ZDR", "qc_flags", "qc_quality", "qc_zdr_stderr"):
        np.testing.assert_allclose(
            np.ma.filled(radar.fields[name]["data"].astype(float), np.nan), read(name), atol=0.005
        )
    cli("apply", "--replay", "out.nc", "in.nc", "again.nc")
    cli("compare", "--tolerance", "0", "out.nc", "again.nc")
    assert "gates with an echo were removed" in cli("explain", "out.nc", "--plot", "out.svg").out
    picture = Path("out.svg").read_text(encoding="utf-8")
    assert all(words in picture for words in ("Z that censor removed", "second trip", "quality index"))


def test_odim_has_nodata_at_censored_gates_and_a_quality_field(cli):
    fields = {name: np.nan_to_num(simulated().measured(name), nan=-np.inf) for name in ("DBZH", "ZDR", "RHOHV")}
    apply(cli, CENSOR + QUALITY + 'format = "odim"', write_odim(sweeps=[(fields, {})]))
    with h5py.File("out.nc") as file:
        groups = {
            np.bytes_(each["what"].attrs["quantity"]): each for each in file["dataset1"].values() if "data" in each
        }
        gone, dbz, what = (
            groups[b"qc_flags"]["data"][...] & CENSORED > 0,
            groups[b"DBZH"],
            groups[b"QIND"]["what"].attrs,
        )
        np.testing.assert_array_equal(dbz["data"][...] == dbz["what"].attrs["nodata"], gone)
        quality = groups[b"QIND"]["data"][...] * what["gain"] + what["offset"]
        assert groups[b"QIND"].name.startswith("/dataset1/quality")
    assert (gone.any(), quality[gone].max(), quality[np.isinf(fields["DBZH"])].min() > 0) == (True, 0, True)
    cli("undo", "out.nc", "back.h5")
    cli("compare", "--tolerance", "0", "in.h5", "back.h5")


def test_gates_are_never_lost_for_good(cli):
    assert "censor would lose" in cli("validate", write_profile(CENSOR + "[output]\nkeep_raw = false"), status=2).err


def test_a_doppler_cut_takes_the_verdict_of_its_twin(cli):
    fields = {name: np.tile(simulated().measured(name), (2, 1)) for name in ("DBZH", "ZDR", "RHOHV")}
    fields["ZDR"][360:] = fields["RHOHV"][360:] = np.nan
    apply(cli, CENSOR, write_cfradial(fields=fields, elevations=(0.5, 0.5)))
    assert np.mean(censored()[:360] != censored()[360:]) < 1e-3 < censored().mean()


@pytest.mark.parametrize(
    "pattern", ["rain/KLBB*", "rain/monte_lema_hail.nc", "rain/albert_head.h5", "formats/zurich_*"]
)
def test_real_clear_air_goes_and_hail_melting_snow_and_snow_stay(data, pattern):
    wavelength_cm, *regions = labelled_regions.VOLUMES[pattern]
    with open_volume(sorted(data.glob(pattern))) as opened:
        shares = list(
            labelled_regions.shares(
                opened.volume, regions, labelled_regions.removed_by_us(opened.volume, wavelength_cm)
            )
        )
    for region, (share, *light) in zip(regions, shares, strict=True):
        assert share < 0.01 and light[0] < 0.1 if region.is_weather else share > 0.96, region.title


def test_the_errors_of_all_steps_add_up_and_a_shadow_is_no_clear_sky(cli):
    fields = shower()
    for each in fields.values():
        each[:, 130:] = np.nan
        each[20:] = np.nan
    # At X band, this core fits its phase of 60° once its offset and its loss are made good.
    fields["DBZH"] = np.where(fields["DBZH"] > 40, 46 - 0.26 * (fields["PHIDP"] - 20), fields["DBZH"])
    Path("visit.csv").write_text("time,z_offset_db\n2024-05-01T01:00:00Z,1.0\n")
    text = (
        "[radar]\nwavelength_cm = 3.2\n[environment]\nfreezing_level_m = 4000\n"
        '[z_offset]\nsources = ["external:visit"]\n'
        '[[external]]\nname = "visit"\nquantity = "z_offset_db"\nfile = "visit.csv"\nuncertainty_db = 0.6\n'
        '[attenuation]\nmethod = "linear"\n[blockage]\nsources = ["terrain"]\n'
        "sectors = [{ azimuth_deg = [5, 15], loss_db = 4 }, { azimuth_deg = [295, 305], from_km = 10, loss_db = 30 }]\n"
    )
    apply(cli, text + QUALITY, write_cfradial(fields=fields, frequency=None))
    stderr_db, quality = read("qc_dbz_stderr"), read("qc_quality")
    # A fixed α is known to a fifth, and a sector's loss too.
    assert stderr_db[:2, [0, 129]].ravel() == pytest.approx(
        [0.6, np.hypot(0.6, 3.12), 1.0, np.hypot(1.0, 3.12)], abs=0.1
    )
    np.testing.assert_array_equal(np.isfinite(stderr_db), np.isfinite(read("DBZH")))
    assert np.isfinite(quality).all()
    assert (quality[:20, 130:].max() < 0.3, quality[25].min() > 0.9, quality[0, 0] > 0.9) == (True, True, True)
    np.testing.assert_array_equal(quality[30], quality[25] * (RANGE_M < 10_000))
    assert not provenance()["warnings"]
