"""The quality index, read from the output file."""

import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest
import xarray
import xradar

import qcstage
from tests.helpers import apply, write_odim
from validation.composite import NETWORKS, ODIM, Layers, cast_shadow, lowest_sweep, shadow
from validation.profiles import write_profile
from validation.radar_files import write_cfradial
from validation.runs import read

KM = 0.5 + np.arange(240)
QUALITY = "[output]\nquality = true\n"


def light_rain(elevations=(0.5,), weakest_at_100_km_dbz=0):
    """It fills the first third of each sweep, and fades out towards both sides."""
    ray_dbz = np.interp(np.arange(360), [0, 20, 100, 120], [-30, 22, 22, -30], right=-99)
    dbz = np.tile(ray_dbz[:, None] + np.random.default_rng(0).normal(0, 1, (360, KM.size)), (len(elevations), 1))
    return np.where(dbz > weakest_at_100_km_dbz + 20 * np.log10(KM / 100), dbz, np.nan)


def quality(cli, text="", elevations=(0.5,), level_m=4500, **rain):
    """By sweep, of a ray in the rain and of one in clear sky. S band loses nothing in such rain."""
    fields = {"DBZH": light_rain(elevations, **rain)}
    path = write_cfradial(fields=fields, elevations=elevations, range=1000 * KM, frequency=[2.8e9])
    apply(cli, f"[environment]\nfreezing_level_m = {level_m}\n{text}\n{QUALITY}", path)
    return read("qc_quality").reshape(len(elevations), 360, -1)[:, [60, 240]].swapaxes(0, 1)


def test_it_falls_with_range_and_elevation_and_an_empty_gate_never_beats_an_echo(cli):
    echo, empty = quality(cli, elevations=(0.5, 1.5, 4.0), level_m=15_000)
    assert (echo[0, 20] > echo[0, 120] + 0.1 > echo[0, 230] + 0.3, (np.diff(echo[:, 80]) < -0.05).all()) == (True, True)
    assert (empty <= echo).all()
    assert (empty[0, 200] < 0.2 < echo[0, 200], empty.min() > 0) == (True, True)


def test_clear_sky_in_a_low_sweep_stays_above_0_7_within_60_km_although_the_offset_is_unknown(cli):
    assert quality(cli, elevations=(0.0, 0.5, 1.0, 1.5))[1][:, :60].min() > 0.7


def test_it_falls_with_the_beams_width(cli):
    narrow, wide = (quality(cli, f"[radar]\nbeamwidth_deg = {width_deg}")[0][0, 100] for width_deg in (0.9, 2.0))
    assert wide < narrow - 0.1


def test_it_falls_in_and_above_the_melting_layer_but_not_in_snow_that_reaches_the_ground(cli):
    warm, melting, snow = (quality(cli, elevations=(2.0,), level_m=level_m)[0][0] for level_m in (9000, 2000, 0))
    # The beam is at 0.8, 1.8 and 4.2 km there.
    ratios = (melting / warm)[[20, 45, 100]]
    assert (ratios[0] > 0.98, ratios[1] < 0.75, ratios[2] < 0.75) == (True, True, True)
    np.testing.assert_allclose(snow[:100], warm[:100], atol=0.02)


def test_an_empty_gate_of_a_deaf_radar_is_worth_less(cli):
    keen, deaf = (quality(cli, weakest_at_100_km_dbz=dbz)[1][0] for dbz in (0, 20))
    assert (deaf[10] == keen[10], deaf[100] < keen[100] / 2) == (True, True)


def test_an_empty_gate_behind_an_obstacle_has_the_error_that_an_echo_has_there(cli):
    text = '[blockage]\nsources = ["terrain"]\nmax_loss_db = 20\nsectors = [{ azimuth_deg = [1, 359], loss_db = 10 }]'
    echo, empty = quality(cli, text)
    assert (echo[0, 2] < quality(cli)[0][0, 2] - 0.05, (empty <= echo).all()) == (True, True)


def test_noise_in_the_other_moments_leaves_a_gate_without_z_clear_sky(cli):
    noise = np.random.default_rng(1).normal(0, 2, (360, KM.size))
    apply(cli, "[censor]\n" + QUALITY, write_cfradial(fields={"DBZH": light_rain(), "ZDR": noise}, range=1000 * KM))
    assert read("qc_quality")[150:350, :40].min() > 0.7


def odim_volume(with_noise=False):
    """Ray 200 was not measured, and a filter has emptied ten gates of ray 220. Insects on ray 240 hide no rain."""
    dbz = np.nan_to_num(light_rain(), nan=-np.inf)
    noise_dbz = 20 * np.log10(KM / 100) + 8 + np.random.default_rng(2).normal(0, 1, dbz.shape)
    unfiltered = np.maximum(dbz, noise_dbz) if with_noise else dbz.copy()
    dbz[200], unfiltered[220, 20:30], unfiltered[240, 5:15] = np.nan, 45, 2
    unseen = np.isnan(dbz) | (unfiltered == 45)
    return write_odim(sweeps=[({"DBZH": dbz, "TH": unfiltered}, {"rscale": 1000.0})]), unseen


def odim_output():
    """Where Z is `nodata`, and the codes of the index."""
    with h5py.File("out.nc") as file:
        groups = lowest_sweep(file)[1]
        if b"QIND" in groups:
            assert (groups[b"QIND"]["data"].dtype, groups[b"QIND"]["what"].attrs["offset"]) == (np.uint8, 0)
        codes = {name: group["data"][...] for name, group in groups.items()}
        return codes[b"DBZH"] == groups[b"DBZH"]["what"].attrs["nodata"], codes.get(b"QIND")


@pytest.mark.parametrize("with_noise", [False, True])
def test_a_gate_that_was_not_measured_or_was_emptied_by_a_filter_has_0_and_is_nodata(cli, with_noise):
    path, unseen = odim_volume(with_noise)
    apply(cli, ODIM, path)
    nodata, codes = odim_output()
    np.testing.assert_array_equal(nodata, unseen)
    np.testing.assert_array_equal(codes == 0, unseen)
    cli("undo", "out.nc", "back.h5")
    cli("compare", "--tolerance", "0", path, "back.h5")


def test_nodata_at_every_empty_gate_of_a_mostly_empty_sweep_is_clear_sky(cli):
    apply(cli, ODIM, write_odim(sweeps=[({"DBZH": light_rain()}, {})]))
    nodata, codes = odim_output()
    assert (nodata.any(), codes[240].min() > 0.7 * 250) == (False, True)


def test_a_doppler_turn_without_z_is_no_clear_sky(cli):
    dbz, nothing = light_rain(), np.full((360, KM.size), np.nan)
    fields = {"DBZH": np.vstack([dbz, nothing, nothing]), "VRADH": np.vstack([nothing, dbz / 4, nothing])}
    apply(cli, QUALITY, write_cfradial(fields=fields, elevations=(0.5, 0.5, 1.5)))
    assert (read("qc_quality")[360:720].max(), read("qc_quality")[720:].min() > 0) == (0, True)


def test_both_formats_a_redo_and_a_tree_have_one_index(cli):
    path, unseen = odim_volume()
    apply(cli, ODIM, path)
    expected = odim_output()[1] / 250
    apply(cli, QUALITY, path)
    np.testing.assert_allclose(read("qc_quality"), expected, atol=1e-6)
    cli("apply", "--profile", write_profile(ODIM), "--redo", shutil.copy("out.nc", "first.nc"), "out.nc")
    np.testing.assert_allclose(odim_output()[1] / 250, expected, atol=1e-6)
    tree = xradar.io.open_odim_datatree(path)
    qcstage.apply(tree, write_profile(QUALITY))
    np.testing.assert_array_equal(tree["sweep_0"]["qc_quality"].values == 0, unseen)


def test_a_converted_file_that_was_cut_since_marks_no_wrong_gates_as_not_measured(cli):
    apply(cli, "", odim_volume()[0])
    cli("undo", "out.nc", "whole.nc")
    with xarray.open_dataset("whole.nc", decode_cf=False) as dataset:
        dataset.isel(range=slice(100)).to_netcdf("cut.nc")
    apply(cli, QUALITY, "cut.nc")
    assert set(np.nonzero(read("qc_quality") == 0)[0]) == {220}


def test_the_gates_that_pad_a_short_sweep_have_0(cli):
    dbz = np.nan_to_num(light_rain(), nan=-np.inf)
    apply(cli, QUALITY, write_odim(sweeps=[({"DBZH": dbz}, {}), ({"DBZH": dbz[:, :100]}, {"starttime": "230100"})]))
    assert (read("qc_quality")[360:, :100].min() > 0, read("qc_quality")[360:, 100:].max()) == (True, 0)


@pytest.mark.parametrize("output", [ODIM, ODIM.replace("true", "false")])
def test_an_empty_gate_behind_a_wall_is_nodata(cli, output):
    path, _ = odim_volume()
    apply(cli, shadow(90) + output, path)
    nodata, codes = odim_output()
    assert (nodata[130:149, 1:].all(), nodata[151:199].any(), nodata[91:99, :100].any()) == (True, False, False)
    assert codes is None or codes[91:149, 1:].max() == 0


def test_nexrads_range_folded_and_filtered_gates_have_0(cli, data):
    chunks = sorted((data / "rain/klot_chunks").iterdir())[:13]
    Path("joined").write_bytes(b"".join(map(Path.read_bytes, chunks)))
    codes = pyart.io.nexrad_level2.NEXRADLevel2File("joined").get_data("REF", 1832, raw_data=True)
    apply(cli, QUALITY, "joined")
    index, removed_db = read("qc_quality"), read("clutter_filter_power_removed")
    with netCDF4.Dataset("out.nc") as dataset:
        within = np.arange(1832) < np.repeat(dataset["measured_gate_count"][:], 720)[:, None]
    assert (np.sum(within & (codes == 1)) > 1000, index[codes == 1].max(), np.nanmin(removed_db)) == (True, 0, 0)
    assert (index[(codes == 0) & (removed_db > 45)].max(), index[(codes == 0) & np.isnan(removed_db)].min() > 0) == (
        0,
        True,
    )


@pytest.mark.parametrize("network", ["Belgium", "Catalonia 1"])
def test_a_composite_by_the_index_keeps_the_rain_and_fills_a_shadow(cli, data, network):
    def corrected(parts, tables, output):
        cli("apply", "--profile", write_profile(tables + ODIM), *parts, output)
        return output

    # The first of a Catalan volume's parts is its lowest sweep.
    paths = [corrected(parts[:1], "", f"{number}.h5") for number, parts in enumerate(NETWORKS[network])]
    layers = Layers.of(paths)
    assert (layers.rain_shown_dry() < 0.02, layers.dry_shown_as_rain() < 0.02) == (True, True)
    cli("undo", paths[0], "measured.h5")
    cast_shadow("measured.h5", 0)
    corrected(["measured.h5"], shadow(0), paths[0])
    share, n_cells = Layers.of(paths).filled(0, 0)
    assert (share > 0.9, n_cells > 500) == (True, True)
