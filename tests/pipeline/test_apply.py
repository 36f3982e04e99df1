import copy
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pyart
import pytest

import qcstage
from qcstage.simulate import Radar, Storm, simulate_volume
from tests.helpers import apply, step, write_odim
from validation.profiles import ALL_STEPS, write_profile
from validation.radar_files import RISE_DEG, shower, write_cfradial
from validation.runs import QCSTAGE, provenance, read
from validation.times import NIGHT_S

OFFSET = "[z_offset]\nstatic_db = -30.123"


def test_offsets_are_subtracted_and_losses_added(cli):
    fields = shower()
    fields |= {"DBZV": fields["DBZH"] - fields["ZDR"], "TH": fields["DBZH"] + 1}
    apply(cli, ALL_STEPS + "beta_db_per_deg = 0.036", write_cfradial(fields=fields))
    np.testing.assert_allclose(read("DBZH"), fields["DBZH"] + 2 + 0.08 * RISE_DEG, atol=0.25)
    np.testing.assert_allclose(read("ZDR"), 0.5 - 0.3 + 0.036 * read("qc_phidp"), atol=0.01)
    np.testing.assert_allclose(read("DBZH") - read("DBZV"), read("ZDR"), atol=0.02)
    np.testing.assert_array_equal(read("TH"), fields["TH"])
    np.testing.assert_array_equal(read("DBZH_raw"), fields["DBZH"])


def test_provenance_is_in_the_file_and_beside_it(cli):
    apply(cli, ALL_STEPS)
    record = provenance()
    with netCDF4.Dataset("out.nc") as dataset:
        assert json.loads(dataset.qcstage_provenance) == record
        assert dataset.history.startswith("made for a test\n")
    assert record["inputs"][0]["sha256"] == hashlib.sha256(Path("in.nc").read_bytes()).hexdigest()
    assert record["profile_sha256"] == hashlib.sha256(Path("p.toml").read_bytes()).hexdigest()
    assert record["profile"]["attenuation"]["method"] == "adaptive"
    assert [each["name"] for each in record["steps"]] == ["zdr_offset", "z_offset", "attenuation"]


def test_raw_field_cannot_be_taken_for_the_corrected_one(cli):
    dbz = (shower()["DBZH"], {"standard_name": "equivalent_reflectivity_factor"})
    apply(cli, OFFSET, write_cfradial(fields={"odd_name": dbz}))
    with netCDF4.Dataset("out.nc") as dataset:
        found = dataset.get_variables_by_attributes(standard_name="equivalent_reflectivity_factor")
        assert [each.name for each in found] == ["odd_name"]


def test_add_leaves_the_inputs_fields(cli):
    apply(
        cli,
        ALL_STEPS + '[output]\nfields = "add"',
        write_cfradial(fields=shower() | {"corrected_reflectivity": np.ones((36, 160))}),
    )
    np.testing.assert_array_equal(read("DBZH"), shower()["DBZH"])
    np.testing.assert_allclose(read("corrected_reflectivity"), read("DBZH") + 2 + read("qc_pia"), atol=0.01)
    np.testing.assert_allclose(read("corrected_differential_reflectivity"), 0.2 + read("qc_pida"), atol=0.01)
    assert (read("corrected_reflectivity_raw") == 1).all()


def gappy_dbz():
    dbz = np.random.default_rng(1).integers(-40, 126, (36, 160)) / 2
    dbz[::3, 40:60] = np.nan
    return dbz


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    "pack",
    [
        lambda z: (
            np.nan_to_num(2 * z, nan=-128).astype("i1"),
            {"_FillValue": -128, "scale_factor": 0.5, "valid_max": np.int8(127)},
        ),
        lambda z: (
            np.nan_to_num(2 * z + 64).astype("u1").view("i1"),
            {"_FillValue": 0, "_Unsigned": "true", "scale_factor": 0.5, "add_offset": -32.0},
        ),
        lambda z: (np.nan_to_num(500 * z, nan=-32768).astype("i2"), {"_FillValue": -32768, "scale_factor": 0.002}),
        lambda z: (z.astype("f4"), {"_FillValue": np.nan, "valid_min": -30.0, "valid_max": 70.0}),
        lambda z: (z, {}),
        lambda z: (np.nan_to_num(z, nan=-320), {}),
        lambda z: (np.nan_to_num(z, nan=-99), {"missing_value": -99.0}),
    ],
    ids=["int8", "unsigned", "int16", "nan_fill", "no_fill", "minus_320", "missing_value"],
)
def test_every_gate_is_right_beyond_the_packings_range(cli, pack, form):
    apply(cli, OFFSET, write_cfradial(fields={"DBZH": pack(gappy_dbz())}, form=form))
    np.testing.assert_allclose(read("DBZH"), gappy_dbz() + 30.123, atol=0.01)
    with netCDF4.Dataset("out.nc") as dataset:
        dataset.set_auto_maskandscale(False)
        assert dataset["DBZH_raw"][:].tobytes() == pack(gappy_dbz())[0].tobytes()


@pytest.mark.parametrize(
    "storage",
    [
        {"zlib": True, "chunksizes": (1, 160)},
        {"zlib": True, "chunksizes": (7, 50), "shuffle": False},
        {"zlib": True, "chunksizes": (36, 160)},
        {"zlib": True, "chunksizes": (20, 33), "endian": "big"},
        {"zlib": True, "fletcher32": True},
    ],
)
@pytest.mark.filterwarnings("ignore:endian-ness")
def test_any_chunking_reads_as_netcdf4_reads_it(cli, storage):
    apply(cli, OFFSET, write_cfradial(fields={"DBZH": gappy_dbz()}, storage=storage, elevations=(1, 2, 3)))
    np.testing.assert_allclose(read("DBZH"), read("DBZH", "in.nc") + 30.123, atol=0.01)


def test_ragged_gates_stay_in_place(cli):
    counts = np.random.default_rng(2).integers(120, 161, 36).astype("i4")
    kept = np.arange(160) < counts[:, None]
    ragged = {name: (("n_points",), values[kept], {}) for name, values in shower().items()}
    index = {
        "ray_n_gates": (("time",), counts, {}),
        "ray_start_index": (("time",), (np.cumsum(counts) - counts).astype("i4"), {}),
    }
    apply(
        cli,
        ALL_STEPS + 'method = "linear"',
        write_cfradial(form="NETCDF3_64BIT_OFFSET", elevations=(1, 2), **ragged, **index),
    )
    np.testing.assert_allclose(read("DBZH"), (shower()["DBZH"] + 2 + 0.08 * RISE_DEG)[kept], atol=0.3)
    np.testing.assert_allclose(read("DBZH"), read("DBZH_raw") + 2 + read("qc_pia"), atol=0.01)


def test_corrected_input_is_refused_and_redo_starts_from_raw(cli):
    apply(cli, ALL_STEPS)
    assert "--redo" in apply(cli, OFFSET, "out.nc", status=3).err
    cli("apply", "--redo", "--profile", write_profile(OFFSET), "out.nc", "out.nc")
    np.testing.assert_allclose(read("DBZH"), shower()["DBZH"] + 30.123, atol=0.01)
    assert (read("ZDR") == 0.5).all()
    with netCDF4.Dataset("out.nc") as dataset:
        assert not {"qc_pia", "ZDR_raw", "DBZH_raw_raw"} & dataset.variables.keys()


def test_without_raw_there_is_no_redo(cli):
    apply(cli, OFFSET + "\n[output]\nkeep_raw = false")
    with netCDF4.Dataset("out.nc") as dataset:
        assert "DBZH_raw" not in dataset.variables
    assert "keep_raw" in cli("apply", "--redo", "--profile", "p.toml", "out.nc", "again.nc", status=3).err


def test_a_step_without_its_field_is_skipped_or_under_strict_stops(cli):
    volume = write_cfradial(fields={"DBZH": shower()["DBZH"], "ZDR": shower()["ZDR"]})
    cli("apply", "--strict", "--profile", write_profile(ALL_STEPS), volume, "out.nc", status=4)
    assert sorted(os.listdir()) == ["in.nc", "p.toml"]
    assert "warning: attenuation skipped" in apply(cli, ALL_STEPS, volume).err
    assert step("attenuation")["reason"] == "no differential phase among DBZH, ZDR"


@pytest.mark.parametrize(
    "text", ['[site]\nname = "x"\nlatitude = 48.02\nlongitude = 11.0', "[radar]\nwavelength_cm = 3.2"]
)
def test_another_radars_volume_is_refused(cli, text):
    assert "in.nc" in apply(cli, text, status=2).err


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("spoil", [lambda data: data[:-300], lambda data: b"", lambda data: b"%PDF-1.4" + data])
def test_a_bad_file_gives_one_message_and_leaves_nothing(cli, spoil, form):
    volume = write_cfradial(form=form)
    volume.write_bytes(spoil(volume.read_bytes()))
    message = apply(cli, ALL_STEPS, volume, status=3).err
    assert message.startswith("error: in.nc: ")
    assert message.count("\n") == 1
    assert sorted(os.listdir()) == ["in.nc", "p.toml"]


@pytest.mark.parametrize("output", ["absent/out.nc", "p.toml/out.nc", "."])
def test_an_unwritable_output_gives_one_message(cli, output):
    message = cli("apply", "--profile", write_profile(ALL_STEPS), write_cfradial(), output, status=3).err
    assert message.count("\n") == 1
    assert sorted(os.listdir()) == ["in.nc", "p.toml"]


@pytest.mark.parametrize("mode", ["replace", "add"])
def test_api_equals_the_command(cli, mode):
    simulate_volume(Radar(system_phase_deg=99), Storm(start_s=NIGHT_S), NIGHT_S, (0.5, 5)).write(Path("in.nc"))
    apply(cli, ALL_STEPS + f'method = "self_consistent"\n[output]\nfields = "{mode}"', "in.nc")
    radar, expected = pyart.io.read("in.nc"), pyart.io.read("out.nc")
    assert qcstage.apply(radar, qcstage.load_profile("p.toml"))["steps"] == provenance()["steps"]
    assert radar.fields.keys() == expected.fields.keys()
    for name, field in radar.fields.items():
        ours, theirs = (np.ma.filled(each["data"].astype(float), np.nan) for each in (field, expected.fields[name]))
        np.testing.assert_allclose(ours, theirs, atol=0.016 if name == "qc_phidp" else 0.004)


def test_a_corrected_radar_can_be_written_by_pyart_and_redone(cli):
    radar = pyart.io.read(str(write_cfradial()))
    qcstage.apply(radar, write_profile(ALL_STEPS))
    pyart.io.write_cfradial("written.nc", radar)
    with pytest.raises(qcstage.AlreadyCorrectedError):
        qcstage.apply(radar, "p.toml")
    qcstage.apply(radar, write_profile(OFFSET), redo=True)
    cli("apply", "--redo", "--profile", "p.toml", "written.nc", "out.nc")
    for dbz in (radar.fields["DBZH"]["data"], read("DBZH")):
        np.testing.assert_allclose(dbz, shower()["DBZH"] + 30.123, atol=0.01)


def test_a_radar_is_untouched_if_the_api_fails(monkeypatch):
    radar = pyart.io.read(str(write_cfradial()))
    before = copy.deepcopy((radar.fields, radar.metadata))
    monkeypatch.setattr("qcstage.steps.attenuation.step.Attenuation.correct", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        qcstage.apply(radar, write_profile(ALL_STEPS))
    np.testing.assert_equal((radar.fields, radar.metadata), before)


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *QCSTAGE[1:], *arguments], capture_output=True, text=True, check=True
    )
    return {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}


def test_help_imports_no_numpy():
    assert imported_by("--help") & {"click", "numpy", "pyart"} == {"click"}


@pytest.mark.parametrize("make", [write_cfradial, write_odim])
def test_cfradial_and_odim_import_no_pyart(make):
    imported = imported_by("apply", "--profile", write_profile(ALL_STEPS), make(), "out.nc")
    assert imported & {"numpy", "pyart", "xradar", "scipy"} == {"numpy"}


def test_a_worker_with_threads_and_one_thread_give_one_result(cli, monkeypatch):
    simulated = simulate_volume(Radar(n_gates=600, gate_m=150), Storm(start_s=NIGHT_S), NIGHT_S, (0.5, 1, 2, 3, 4))
    command = ["apply", "--profile", write_profile(ALL_STEPS), simulated.write(Path("in.nc"))]
    subprocess.run([*QCSTAGE, *command, "forked.nc"], check=True, env=os.environ | {"QCSTAGE_THREADS": "3"})
    monkeypatch.setenv("QCSTAGE_THREADS", "1")
    cli(*command, "out.nc")
    cli("compare", "--tolerance", "0", "forked.nc", "out.nc")
