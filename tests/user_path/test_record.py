"""From `init` or a bundled example to the output file, on every real volume."""

from pathlib import Path

import numpy as np
import pyart
import pytest
import xradar
from packaging.version import Version

from tests.helpers import apply
from tests.user_path.real_volumes import EXAMPLES, drafted
from tests.user_path.record import assert_output_holds_its_record
from validation.real_volumes import VOLUMES
from validation.runs import provenance, read
from validation.times import seconds

# The system phase that a few lines of NumPy give, and how far off it may be.
SYSTEM_PHASES_DEG = {
    "rain/jma_okinawa_*": (2, 2),
    "rain/monte_lema_hail.nc": (0, 2),
    "rain/nuist_rhi.nc": (-9, 2.5),
    "rain/albert_head.h5": (223, 2),
    "rain/boxpol.mvol": (-78, 2),
    "rain/mxpol_rhi.nc": (0, 2),
    "rain/surgavere.RAW": (135, 5),
    "rain/KLBB*": (60, 2),
}
# The rise of the phase that the files show, times the lowest α of their band.
LEAST_LOSSES_DB = {
    "rain/nuist_rhi.nc": 10 * 0.04,
    "rain/monte_lema_hail.nc": 60 * 0.04,
    "rain/jma_okinawa_*": 90 * 0.04,
    "rain/corozal.RAW": 150 * 0.04,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("pattern", VOLUMES)
def test_init_then_apply_gives_a_true_record_in_a_file_that_pyart_and_xradar_open(cli, data, pattern):
    parts = sorted(data.glob(pattern))
    apply(cli, drafted(cli, pattern, parts), *parts)
    steps = assert_output_holds_its_record()
    if pattern in SYSTEM_PHASES_DEG:
        off_deg = steps["attenuation"]["values"]["system_phase_deg"] - SYSTEM_PHASES_DEG[pattern][0]
        assert abs((off_deg + 180) % 360 - 180) <= SYSTEM_PHASES_DEG[pattern][1]
    if pattern in LEAST_LOSSES_DB:
        assert np.nanmax(read("qc_pia")) > LEAST_LOSSES_DB[pattern]
    radar, start_s = pyart.io.read("out.nc"), seconds(provenance()["volume_time"][:-1])
    assert "qc_flags" in radar.fields
    assert seconds(min(pyart.util.datetimes_from_radar(radar)).isoformat()) == pytest.approx(start_s, abs=1.01)
    # xradar takes 10 s over the 360 sweeps of one file, and before version 0.12 can't read the other as it came.
    if "xsapr" in pattern or ("temperature" in pattern and Version(xradar.__version__) < Version("0.12")):
        return
    sweeps = [each for each in xradar.io.open_cfradial1_datatree("out.nc").children.values() if "time" in each.coords]
    assert min(each.time.min() for each in sweeps).item() / 1e9 == pytest.approx(start_s, abs=1.01)


@pytest.mark.parametrize(("example", "pattern"), EXAMPLES)
def test_a_bundled_example_gives_a_true_record(cli, data, example, pattern):
    Path("p.toml").write_text(cli("init", "--example", example).out + "\n[output]\nkdp = true\n")
    cli("apply", "--profile", "p.toml", *sorted(data.glob(pattern)), "out.nc")
    assert "attenuation" in assert_output_holds_its_record()
    assert not [each for each in provenance()["warnings"] if "has no effect" in each]
    if pattern in LEAST_LOSSES_DB:
        assert np.nanmax(read("qc_pia")) > LEAST_LOSSES_DB[pattern]
