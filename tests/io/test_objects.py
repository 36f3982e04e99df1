"""One storm gets one correction, in every format and every object."""

import numpy as np
import pyart
import pytest
import xradar
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import qcstage
from qcstage.io.objects import open_object
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.files import apply_file
from qcstage.pipeline.routes import StoreRoute
from qcstage.simulate import Radar, Storm, simulate_volume
from tests.helpers import LINEAR_STEPS, write_odim
from validation.profiles import ALL_STEPS, profile_of
from validation.radar_files import shower, write_cfradial
from validation.runs import read
from validation.times import NIGHT_S

SHOWER_DB = 2 + 4.8


def two_sweeps():
    return write_cfradial(fields=shower(72), elevations=(0.5, 1.5))


def test_a_lazy_radar_is_corrected_like_any_other():
    eager = pyart.io.read(two_sweeps())
    qcstage.apply(eager, profile_of(ALL_STEPS))
    for _ in range(10):
        lazy = pyart.io.read("in.nc", delay_field_loading=True)
        qcstage.apply(lazy, profile_of(ALL_STEPS))
        np.testing.assert_array_equal(lazy.fields["DBZH"]["data"], eager.fields["DBZH"]["data"])


def test_the_wrapper_shows_the_correction_wherever_its_user_looks():
    radar = xradar.io.open_cfradial1_datatree(two_sweeps()).pyart.to_radar()
    measured = radar.fields["DBZH"]["data"]
    measured[:, 0] = np.ma.masked if np.ma.isMaskedArray(measured) else np.nan
    for redo in (False, True):
        qcstage.apply(radar, profile_of(LINEAR_STEPS), redo=redo)
        views = (
            radar.get_field(1, "DBZH"),
            radar.fields["DBZH"]["data"],
            # The wrapper of an older Py-ART can't extract sweeps.
            (radar.extract_sweeps([0]) if hasattr(radar, "extract_sweeps") else radar).fields["DBZH"]["data"],
            radar.xradar["sweep_1"]["DBZH"].values,
            radar.combined_sweeps["DBZH"].values,
        )
        for dbz in (np.ma.filled(each, np.nan) for each in views):
            assert dbz[:, -1] == pytest.approx(22 + SHOWER_DB, abs=0.2)
            assert np.isnan(dbz[:, 0]).all()
    assert radar.get_field(0, "qc_pia").max() == pytest.approx(4.8, abs=0.2)
    assert "qcstage_provenance" in radar.metadata


def test_a_tree_is_corrected_once_and_can_be_written():
    tree = xradar.io.open_odim_datatree(write_odim(sweeps=[(shower(), {}), (shower(), {"starttime": "230100"})]))
    profile = profile_of(LINEAR_STEPS + "[radar]\nwavelength_cm = 5.3")
    qcstage.apply(tree, profile)
    with pytest.raises(qcstage.AlreadyCorrectedError):
        qcstage.apply(tree, profile)
    qcstage.apply(tree, profile, redo=True)
    xradar.io.to_cfradial1(tree, "out.nc")
    assert (read("DBZH") - read("DBZH_raw"))[:, -1] == pytest.approx(SHOWER_DB, abs=0.2)


def test_another_object_gets_a_plain_message():
    with pytest.raises(qcstage.FileError, match="a str is no radar volume"):
        qcstage.apply("in.nc", profile_of())


def by_angle(volume):
    sweeps = sorted(volume.sweeps, key=lambda each: each.median_elevation_deg)
    return np.concatenate([each.read_or_missing("DBZH")[np.argsort(each.azimuth_deg)] for each in sweeps])


@settings(max_examples=3, deadline=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    radians=st.booleans(),
    downwards=st.booleans(),
    fill=st.sampled_from([-9999.0, 1e20]),
    turn=st.integers(0, 71),
)
def test_one_storm_gets_one_correction_in_every_form(tmp_path_factory, seed, radians, downwards, fill, turn):
    folder, text = tmp_path_factory.mktemp("forms"), ALL_STEPS + "[radar]\nwavelength_cm = 5.33\n"
    truth = simulate_volume(
        Radar(ray_deg=5, n_gates=240, gate_m=250), Storm(seed, cells=40, peak_dbz=52), NIGHT_S, (0.5, 1.0)
    )
    fields = {name: truth.measured(name).round(2) for name in ("DBZH", "ZDR", "PHIDP", "RHOHV")}
    order = [1, 0] if downwards else [0, 1]
    sweeps = [
        (
            {name: np.nan_to_num(each[72 * at : 72 * at + 72], nan=-np.inf) for name, each in fields.items()},
            {"starttime": f"230{order[at]}00", "a1gate": turn},
        )
        for at in (0, 1)
    ]
    rays = np.concatenate([72 * at + np.roll(np.arange(72), -turn) for at in order])
    units = {"PHIDP": (np.pi / 180, "radians")} if radians else {}
    stored = {
        name: (
            np.nan_to_num(each[rays] * units.get(name, [1])[0], nan=fill),
            {"_FillValue": fill, "units": units.get(name, "  ")[1]},
        )
        for name, each in fields.items()
    }
    odim = write_odim(folder / "in.h5", sweeps)
    cf = write_cfradial(
        folder / "in.nc", stored, elevations=(0.5 + 0.5 * np.array(order)), azimuth=2.5 + 5 * (rays % 72)
    )
    xradar.io.to_cfradial2(xradar.io.open_odim_datatree(odim), folder / "two.nc")
    found = []
    for path, form in (
        (odim, "cfradial"),
        (odim, "odim"),
        (cf, "cfradial"),
        (cf, "odim"),
        (folder / "two.nc", "cfradial"),
    ):
        apply_file([path], folder / "out", StoreRoute(profile_of(text + f'[output]\nformat = "{form}"')))
        with open_volume([folder / "out"], as_measured=False) as out:
            found.append(by_angle(out.volume))
    for each in (
        pyart.io.read(cf),
        xradar.io.open_odim_datatree(odim),
        xradar.io.open_cfradial1_datatree(cf).pyart.to_radar(),
    ):
        qcstage.apply(each, profile_of(text))
        found.append(by_angle(open_object(each, as_measured=False).volume))
    assert np.nanmax(found[0] - fields["DBZH"]) > 3
    for each in found[1:]:
        # The first ray of a circle has some say in how its neighbours are smoothed.
        np.testing.assert_allclose(each, found[0], atol=0.2)
        assert np.nanmean(np.abs(each - found[0])) < 0.01
