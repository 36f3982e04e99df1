"""Nothing that is missing, assumed or absurd passes for zero."""

import shutil
from functools import cache
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tomli
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qcstage
from qcstage.science.climate import usual_freezing_level_m
from tests.helpers import apply, step, write_odim
from validation import pairing
from validation.profiles import LIQUID, STORE, write_profile
from validation.radar_files import write_cfradial
from validation.runs import provenance, read
from validation.spoiling import RealVolume, Spoiling

QUALITY = "[output]\nquality = true\n"
EXACT = "[z_offset]\nstatic_db = 0.0\n[zdr_offset]\nstatic_db = 0.0\n"
KM = 0.125 + 0.25 * np.arange(240)
CORE = (KM > 12) & (KM < 22)


def rain(dbz=22.0, zdr_db=0.3, kdp=0.0, alpha=0.0, beta=0.0):
    """From 5 km on, so that the radome is dry."""
    random, rise_deg = np.random.default_rng(1), 0.5 * np.cumsum(kdp + 0 * KM)
    means = {"DBZH": dbz - alpha * rise_deg, "ZDR": zdr_db - beta * rise_deg, "PHIDP": 40 + rise_deg, "RHOHV": 0.99}
    return {
        name: np.where(KM > 5, mean + random.normal(0, noise, (90, KM.size)), np.nan)
        for (name, mean), noise in zip(means.items(), (1, 0.2, 2, 0.003), strict=True)
    }


def x_band_core():
    """Rain of 46 dBZ and 1.6 dB has a KDP near 2.5° a km at X band. It takes 14 dB."""
    return rain(np.where(CORE, 46, 25), np.where(CORE, 1.6, 0.4), np.where(CORE, 2.5, 0.02), 0.28, 0.04)


def median(name):
    return float(np.nanmedian(read(name)))


def warnings():
    return " ".join(provenance()["warnings"])


@pytest.mark.parametrize("offset_db", [-3, 4, 8, -11])
def test_a_zdr_that_is_far_off_is_told_counted_and_drafted(cli, offset_db):
    path = write_cfradial(fields=rain(zdr_db=0.3 + offset_db))
    apply(cli, LIQUID + EXACT + QUALITY, path)
    assert f"ZDR is still {abs(offset_db):.1f} dB too {'high' if offset_db > 0 else 'low'}" in warnings()
    assert median("qc_zdr_stderr") == pytest.approx(abs(offset_db), abs=0.2)
    assert "ZDR is still" in cli("validate", "p.toml", path).err
    drafted = cli("init", path)
    assert (f"static_db = {offset_db:.1f}  # CHECK" in drafted.out, "ZDR offset" in drafted.err) == (True, True)
    assert tomli.loads(drafted.out)["zdr_offset"].get("max_abs_db", 5) > abs(offset_db)
    apply(cli, drafted.out, path)
    assert (median("ZDR"), "ZDR is still" in warnings()) == (pytest.approx(0.3, abs=0.1), False)


def test_insects_are_no_zdr_offset_and_no_broken_rhohv(cli):
    random, fields = np.random.default_rng(2), rain(dbz=20)
    by_view_db = 4 + 3 * np.cos(np.radians(8 * np.arange(90)))[:, None]
    fields["ZDR"] += by_view_db + random.normal(0, 1, (90, 240))
    fields["RHOHV"] -= np.abs(random.normal(0, 0.15, (90, 240)))
    fields["PHIDP"] += random.normal(0, 10, (90, 240))
    drafted = cli("init", write_cfradial(fields=fields))
    assert (drafted.err, "false" in drafted.out, drafted.out.count("static_db = 0.0")) == ("", False, 2)


@pytest.mark.parametrize("offset_db", [-9, 9])
def test_a_z_that_the_phase_contradicts_is_told_and_counted(cli, offset_db):
    fields = x_band_core()
    for added_db, is_told in ((0, False), (offset_db, True)):
        path = write_cfradial(fields=fields | {"DBZH": fields["DBZH"] + added_db}, frequency=[9.4e9])
        apply(cli, LIQUID + EXACT + "[attenuation]\n" + QUALITY, path)
        assert ("Z is still" in warnings()) == is_told
        assert np.nanmedian(read("qc_dbz_stderr")[:, 30]) == pytest.approx(abs(added_db), abs=2 if is_told else 0.5)


@pytest.mark.parametrize(
    ("text", "is_exact"),
    [
        ("[zdr_offset]\nstatic_db = 0.0\n", True),
        ('[zdr_offset]\nsources = ["birdbath", "static"]\nstatic_db = 0.1\n', True),
        ('[zdr_offset]\nsources = ["birdbath", "static"]\nstatic_db = 0.0\n', False),
        ('[zdr_offset]\nsources = ["birdbath"]\n', False),
        ("[zdr_offset]\nstatic_db = 0.0\nzero_is_unknown = true\n", False),
        ("[zdr_offset]\nstatic_db = 0.1\nzero_is_unknown = true\n", True),
        ("", False),
    ],
)
def test_an_offset_that_nobody_measured_has_an_error(cli, text, is_exact):
    apply(cli, LIQUID + text + "[attenuation]\n" + QUALITY, write_cfradial(fields=rain()))
    assert (median("qc_zdr_stderr") < 0.1, median("qc_zdr_stderr") > 0.3) == (is_exact, not is_exact)
    assert median("qc_dbz_stderr") > 1


@pytest.mark.parametrize("lack", ["some rays", "the far gates", "the field", "the step", "the level"])
def test_a_loss_that_is_left_in_a_ray_is_within_its_error(cli, lack):
    fields, text = x_band_core(), EXACT + QUALITY + "[attenuation]\n" * (lack != "the step")
    if lack == "the field":
        del fields["PHIDP"]
    else:
        fields["PHIDP"][: {"some rays": 20, "the far gates": 20}.get(lack, 0), 44 * (lack == "the far gates") :] = (
            np.nan
        )
    # In a Finnish January, this rain is taken for snow.
    winter = {"latitude": 62.0, "time": (("time",), np.arange(90.0), {"units": "seconds since 2024-01-20"})}
    path = write_cfradial(fields=fields, frequency=[9.4e9], **winter)
    apply(cli, text + LIQUID * (lack != "the level"), path)
    behind = np.s_[:20, -20:]
    low_db, stated_db = 25 - read("DBZH")[behind].mean(), read("qc_dbz_stderr")[behind].mean()
    assert 10 < low_db < 3 * stated_db < 6 * low_db
    assert 0.4 - read("ZDR")[behind].mean() < 3 * read("qc_zdr_stderr")[behind].mean()
    assert read("qc_quality")[behind].mean() < 0.3
    assert (read("qc_quality")[40:, -20:].mean() > 0.7) == (lack in ("some rays", "the far gates"))


def test_a_zdr_that_rises_behind_the_rain_has_that_error_there(cli):
    fields = rain(np.where(CORE, 46, 25), np.where(CORE, 1.6, 0.4), np.where(CORE, 2.5, 0.02), 0.28, -0.04)
    apply(cli, LIQUID + EXACT + "[attenuation]\n" + QUALITY, write_cfradial(fields=fields, frequency=[9.4e9]))
    off_db, stated_db = read("ZDR") - 0.4, read("qc_zdr_stderr")
    assert stated_db[:, -20:].mean() == pytest.approx(off_db[:, -20:].mean(), rel=0.3)
    assert stated_db[:, 25:40].mean() < 0.2 < 2 < off_db[:, -20:].mean()


def test_a_skipped_radome_or_blockage_adds_an_error_and_so_does_the_radomes_model(cli):
    fields = {name: np.tile(values[:, 120:], 2) for name, values in rain(dbz=30).items()}
    errors_db = []
    for text in ("", "[wet_radome]\n", "[blockage]\n", "[wet_radome]\n[radar]\nradome_diameter_m = 5\n"):
        apply(cli, LIQUID + EXACT + "[attenuation]\n" + QUALITY + text, write_cfradial(fields=fields))
        errors_db.append(read("qc_dbz_stderr")[:, 5].mean())
    assert errors_db[0] < 0.15 < min(errors_db[1:])


@pytest.mark.parametrize("factor", [0.68, 0.88, 100])
def test_a_broken_rhohv_removes_no_rain_and_is_switched_off_by_init(cli, factor):
    fields = rain(dbz=28, kdp=0.1, alpha=0.08)
    path = write_cfradial(fields=fields | {"RHOHV": factor * fields["RHOHV"]})
    apply(cli, LIQUID + "[attenuation]\n[censor]\n[light_rain]\n", path)
    np.testing.assert_array_equal(np.isfinite(read("DBZH")), np.isfinite(fields["DBZH"]))
    assert (step("attenuation")["status"], "rhohv" in provenance()["fields"]) == ("applied", False)
    assert "source light_rain: the volume has echo, but its ρhv (RHOHV)" in cli("validate", "p.toml", path).out
    drafted = cli("init", path).out
    assert "rhohv = false  # CHECK: switched off, because its ρhv" in drafted
    assert "ρhv (RHOHV)" not in apply(cli, drafted, path).err


@pytest.mark.parametrize(("role", "name"), [("rhohv", "RHOHV"), ("zdr", "ZDR"), ("phidp", "PHIDP")])
def test_a_moment_that_is_switched_off_is_as_good_as_absent_and_stays_in_the_file(cli, role, name):
    fields, text = x_band_core(), LIQUID + EXACT + "[attenuation]\n[censor]\n" + QUALITY
    apply(cli, text, write_cfradial(fields={key: fields[key] for key in fields.keys() - {name}}))
    digest = provenance()["results_digest"]
    apply(cli, text + f"[fields]\n{role} = false", write_cfradial(fields=fields))
    assert provenance()["results_digest"] == digest
    np.testing.assert_array_equal(read(name), read(name, "in.nc"))
    assert f"is switched off by fields.{role} = false" in cli("validate", "p.toml", "in.nc").out
    cli("apply", "--replay", "out.nc.provenance.json", "in.nc", "again.nc")


@pytest.mark.parametrize("line", ["dbz = false", "rhohv = true"])
def test_z_cannot_be_switched_off_and_nothing_can_be_switched_on(cli, line):
    assert f"fields.{line.split()[0]}" in apply(cli, f"[fields]\n{line}", status=2).err


def test_censor_keeps_winters_snow_without_a_freezing_level(cli):
    snow = {name: rain(dbz=-2)[name] for name in ("DBZH", "ZDR", "RHOHV")}
    time = (("time",), np.arange(90.0), {"units": "seconds since 2024-01-20"})
    apply(cli, "[censor]", write_cfradial(fields=snow, latitude=62.0, time=time))
    assert not warnings()
    assert np.isfinite(read("DBZH")).sum() > 0.95 * np.isfinite(snow["DBZH"]).sum()


@pytest.mark.parametrize(
    ("latitude_deg", "day", "level_m"),
    # Albert Head, NUIST, Chenies, Corozal, Monte Lema, Harvey and Sydney.
    [
        (48, 343, 1500),
        (32, 82, 2450),
        (52, 276, 2750),
        (9, 329, 4450),
        (46, 179, 4100),
        (28, 238, 5200),
        (-34, 354, 3900),
    ],
)
def test_the_assumed_level_is_within_its_error_of_real_ones(latitude_deg, day, level_m):
    assumed_m, stderr_m = usual_freezing_level_m(latitude_deg, day)
    assert abs(assumed_m - level_m) < 1.5 * stderr_m < 1800


def test_a_level_in_km_and_a_wrong_system_phase_are_told(cli):
    apply(
        cli,
        "[environment]\nfreezing_level_m = 3.5\n[phase]\nsystem_deg = 10\n[attenuation]",
        write_cfradial(fields=rain()),
    )
    assert ("looks like a height in km" in warnings(), "start at 40°" in warnings()) == (True, True)


@pytest.mark.parametrize(("name", "level_m"), [("terrey_clutter_ring", None), ("terrey_melting", 3900)])
def test_a_ring_of_clutter_is_no_melting_layer(cli, data, name, level_m):
    apply(cli, "[radar]\nwavelength_cm = 10\n[attenuation]", data / f"rain/{name}.h5")
    is_seen = provenance()["freezing_level"]["source"] == "volume"
    assert (provenance()["freezing_level_m"] if is_seen else None) == pytest.approx(level_m, abs=200)


@pytest.mark.parametrize(("phase_noise_deg", "source"), [(4, "volume"), (90, "assumed")])
def test_a_thick_ring_is_told_from_a_layer_by_its_phase(cli, phase_noise_deg, source):
    fields, ring = rain(), np.abs(KM - 15) < 1.2
    fields["DBZH"] += 8 * ring
    fields["RHOHV"] -= 0.09 * ring
    fields["PHIDP"] += ring * np.random.default_rng(0).normal(0, phase_noise_deg, (90, 240))
    apply(cli, "[attenuation]", write_cfradial(fields=fields, elevations=(10,)))
    assert provenance()["freezing_level"]["source"] == source


@pytest.mark.parametrize("group", ["how", "dataset1/how", "dataset1/data2/how"])
def test_a_volume_that_the_radar_marks_as_faulty_is_told_and_is_no_evidence(cli, group):
    text = STORE + LIQUID + "[light_rain]\n[moments]\n" + EXACT + QUALITY
    path = write_odim(sweeps=[(rain(dbz=21), {})], how={"wavelength": 5.3, "malfunc": "False"})
    with h5py.File(path, "a") as file:
        file.require_group(group).attrs.update({"malfunc": np.bytes_("True"), "radar_msg": "receiver\nfault"})
    assert "marks this volume as faulty (how/malfunc: receiver fault)" in apply(cli, text, path).err
    assert median("qc_dbz_stderr") > 3
    # The converted volume is still the faulty one.
    assert "faulty" in cli("observe", "--profile", "p.toml", "out.nc").err
    assert not any(row["n"] for row in qcstage.estimate("p.toml"))
    assert "faulty" in cli("check", "--profile", "p.toml", status=1).out
    cli("observe", "--profile", "p.toml", write_odim(sweeps=[(rain(dbz=21), {})], time="231000"))
    assert any(row["usable"] for row in qcstage.estimate("p.toml") if row["source"] == "light_rain")


def test_a_faulty_part_makes_its_volume_faulty(cli):
    fields = rain()
    sound = write_odim("a.h5", [({"DBZH": fields["DBZH"]}, {})])
    faulty = write_odim("b.h5", [({"ZDR": fields["ZDR"]}, {})], how={"malfunc": 1})
    assert "faulty" in apply(cli, EXACT, sound, faulty).err
    with netCDF4.Dataset("out.nc") as file:
        assert file.odim_malfunc == "True"
    cli("apply", "--redo", "--profile", write_profile(EXACT + '[output]\nformat = "odim"'), "out.nc", "out.h5")
    with h5py.File("out.h5") as file:
        assert file["how"].attrs["malfunc"] == b"True"


def test_a_dead_v_channel_breaks_all_three_moments_and_check_says_so(cli):
    random, fields = np.random.default_rng(3), x_band_core()
    for name, span in {"RHOHV": (0, 0.4), "PHIDP": (0, 360), "ZDR": (-6, 6)}.items():
        fields[name] = 0 * fields[name] + random.uniform(*span, fields[name].shape)
    apply(cli, STORE + LIQUID + "[attenuation]\n[moments]\n", write_cfradial(fields=fields))
    assert (step("attenuation")["status"], list(provenance()["fields"])) == ("skipped", ["dbz"])
    assert "ZDR (ZDR) is noise" in cli("check", "--profile", "p.toml", status=None).out
    cli("report", "--profile", "p.toml", "report.html")


@pytest.mark.parametrize(("name", "factor"), [("cross_correlation_ratio", 0.6), ("differential_phase", 0)])
def test_a_moment_that_is_broken_in_one_sweep_is_left_out_there(cli, data, name, factor):
    shutil.copyfile(data / "pair/armor.nc", "in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        low = slice(file["sweep_end_ray_index"][0] + 1)
        file[name][low] = factor * file[name][low]
    apply(cli, "[radar]\nwavelength_cm = 5.3\n[attenuation]\n[censor]\n" + EXACT + QUALITY, "in.nc")
    assert ("at an elevation of 0.5°" in warnings(), f"({name})" in warnings()) == (True, True)
    storm = read("reflectivity_raw")[low] > 35
    assert np.isfinite(read("reflectivity")[low][storm]).mean() > 0.95
    assert np.percentile(read("qc_dbz_stderr")[low][storm], 95) > (0.3 if factor else 2)


def test_a_broken_rhohv_in_one_of_two_sweeps_leaves_the_other_as_it_was(cli, data):
    text, kept = "[radar]\nwavelength_cm = 10.7\n[environment]\nfreezing_level_m = 4700\n[censor]\n", []
    for factor in (1, 0.6):
        shutil.copyfile(data / "storms/kfws_20190609.nc", "in.nc")
        with netCDF4.Dataset("in.nc", "a") as file:
            name = next(name for name in ("RHOHV", "cross_correlation_ratio") if name in file.variables)
            file[name][:720] = factor * file[name][:720]
        apply(cli, text, "in.nc")
        kept.append(read("qc_flags")[720:] < 128)
    assert ("(sweep 1)" in warnings(), np.mean(kept[0] == kept[1]) > 0.99) == (True, True)


def test_a_broken_rhohv_is_found_in_light_snow(cli):
    fields = rain(dbz=8)
    apply(
        cli,
        "[environment]\nfreezing_level_m = 0\n[censor]",
        write_cfradial(fields=fields | {"RHOHV": 0.7 * fields["RHOHV"]}),
    )
    assert "is only 0.69" in warnings()
    assert np.isfinite(read("DBZH")[:, KM > 5]).mean() > 0.99


def test_constants_beside_a_measured_z_are_broken(cli):
    fields = x_band_core()
    fields |= {name: 0 * fields[name] + value for name, value in {"RHOHV": 1, "PHIDP": 0, "ZDR": 0}.items()}
    apply(cli, LIQUID + "[attenuation]", write_cfradial(fields=fields))
    assert (warnings().count("one value everywhere") >= 3, list(provenance()["fields"])) == (True, ["dbz"])


def test_a_quiet_phase_near_zero_is_not_noise_in_radians(cli):
    fields = rain(dbz=25)
    apply(cli, LIQUID + "[attenuation]", write_cfradial(fields=fields | {"PHIDP": (fields["PHIDP"] - 40) / 4}))
    assert (step("attenuation")["status"], warnings()) == ("applied", "")


def test_a_broken_z_wets_no_radome_and_removes_nothing(cli):
    fields = {name: np.tile(values[:, 120:], 2) for name, values in rain(dbz=10).items()}
    text = LIQUID + "[wet_radome]\n[censor]\n[radar]\nradome_diameter_m = 5\n"
    apply(cli, text, write_cfradial(fields=fields | {"DBZH": 7 * fields["DBZH"]}))
    assert {own["status"] for own in provenance()["steps"]} == {"skipped"}


@pytest.mark.parametrize(
    ("gain", "rhohv", "source"), [(1, 0.99, "pairing"), (1, 0.7, "pairing"), (1.7, 0.99, "static")]
)
def test_pairing_judges_the_moments_of_its_reference(gain, rhohv, source):
    ours, theirs = pairing.event().volumes(0)
    pairing.write_reference(theirs)
    with netCDF4.Dataset(next(Path("ref").iterdir()), "a") as file:
        dbz = file["DBZH"][:]
        file["DBZH"][:] = gain * (dbz - 17) + 17
        for name, level in {"RHOHV": (rhohv, 0.004), "PHIDP": (40, 2)}.items():
            values = 0 * dbz + np.random.default_rng(0).normal(*level, dbz.shape)
            file.createVariable(name, "f4", file["DBZH"].dimensions, fill_value=-999.0)[:] = values
    record = pairing.outcome(ours, STORE + pairing.PAIRED)[0]["z_offset"]
    assert (record["source"], "left_out_of_reference" in record.get("evidence", {})) == (source, rhohv < 0.9)


def test_the_drafts_placeholders_are_not_exact(cli):
    path = write_cfradial(fields={name: rain(zdr_db=1.2)[name] for name in ("DBZH", "ZDR", "RHOHV")})
    apply(cli, cli("init", path).out + QUALITY, path)
    assert (median("qc_dbz_stderr") > 1.5, median("qc_zdr_stderr") > 0.8) == (True, True)


@pytest.mark.parametrize(
    ("pattern", "offset_db"),
    [
        ("rain/surgavere.RAW", -2.1),
        ("echoes/files/virring/*", 4.0),
        *((f"echoes/files/{name}/*", 0.0) for name in ("bornholm_2013", "hemse", "king_city_2012", "weissfluh")),
        ("sun/king_city.h5", 0.0),
    ],
)
def test_init_finds_the_real_radars_whose_zdr_is_off_and_calls_no_sound_one_sick(cli, data, pattern, offset_db):
    drafted = cli("init", *sorted(data.glob(pattern)))
    tables = tomli.loads(drafted.out)
    assert tables["zdr_offset"]["static_db"] == pytest.approx(offset_db, abs=0.3 * bool(offset_db))
    assert (False in tables["fields"].values(), bool(drafted.err), "moments" in tables) == (
        False,
        bool(offset_db),
        True,
    )


real_volume = cache(RealVolume)
MOMENTS = st.sampled_from(["dbz", "zdr", "phidp", "rhohv"])
SPOILINGS = st.one_of(
    st.builds(Spoiling, st.one_of(MOMENTS, st.sampled_from(["wavelength", "level"]))),
    st.builds(Spoiling, MOMENTS, st.just("noise")),
    st.builds(Spoiling, MOMENTS, st.just("constant"), st.floats(0, 1)),
    st.builds(Spoiling, MOMENTS, st.just("scaled"), st.sampled_from([0.01, 0.1, 10, 100])),
    st.builds(Spoiling, st.just("rhohv"), st.just("scaled"), st.floats(0.3, 1.2)),
    st.builds(Spoiling, st.just("phidp"), st.just("scaled"), st.floats(0.5, 2)),
    st.builds(Spoiling, st.just("zdr"), st.just("offset"), st.floats(-8, 8)),
)


@pytest.mark.parametrize("name", ["okinawa", "boxpol", "surgavere", "monte_lema"])
@settings(max_examples=20)
@given(spoiling=SPOILINGS)
@example(spoiling=Spoiling("dbz", "constant", 0.625))
def test_a_real_volume_with_one_thing_spoilt_keeps_to_its_errors_or_names_the_cause(data, name, spoiling):
    share, told = real_volume(name).outcome(spoiling)
    assert share >= 0.95 or told
