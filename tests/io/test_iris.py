"""IRIS raw files, against Py-ART's and xradar's readers."""

import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qcstage import FileError
from qcstage.io.readers.formats import open_volume
from qcstage.io.readers.iris_moments import Scales, values_by_code

pytestmark = pytest.mark.filterwarnings("ignore")


def scans_in(path):
    with open_volume([Path(path)]) as opened:
        return opened


@pytest.mark.parametrize(
    "pattern",
    ["rain/*.RAW", "formats/*.RAW", "echoes/files/*/*.RAW", "network/PBE/*1600*", "network/CDV/*1602*", "PPI", "RHI"],
)
def test_every_gate_and_ray_is_as_pyart_reads_it(data, pattern):
    import pyart

    paths = [getattr(pyart.testing, f"SIGMET_{pattern}_FILE")] if pattern.isupper() else list(data.glob(pattern))
    assert paths
    for path in paths:
        content = bytearray(Path(path).read_bytes())
        if "one_sweep" in str(path):
            # Py-ART takes it for cut short, and then leaves its velocities unscaled.
            struct.pack_into("<h", content, 6144 + 1430, 1)
        Path("theirs").write_bytes(content)
        opened, radar = scans_in(path), pyart.io.read_sigmet("theirs")
        scans, site = opened.scans.scans, opened.volume.site
        assert [site.latitude_deg, site.longitude_deg] == [radar.latitude["data"][0], radar.longitude["data"][0]]
        assert [scan.fixed_deg % 360 for scan in scans] == pytest.approx(radar.fixed_angle["data"])
        for name in ("azimuth", "elevation"):
            off_deg = np.concatenate([getattr(scan, f"{name}_deg") for scan in scans]) - getattr(radar, name)["data"]
            np.testing.assert_allclose((off_deg + 180) % 360, 180, atol=1e-4)
        start_s = np.datetime64(radar.time["units"].split()[-1].rstrip("Z"), "s").astype(float)
        times_s = np.concatenate([scan.time_s for scan in scans])
        np.testing.assert_allclose(times_s - start_s, radar.time["data"], atol=1e-5)
        for name in ("nyquist_velocity", "prt", "prt_ratio", "unambiguous_range"):
            assert scans[0].parameters[name] == pytest.approx(radar.instrument_parameters[name]["data"][0], rel=1e-3)
        for name, field in radar.fields.items():
            ours = np.concatenate([sweep.read_or_missing(name) for sweep in opened.volume.sweeps])
            np.testing.assert_allclose(ours, field["data"].filled(np.nan), rtol=1e-6)
            assert all(opened.volume.fields[name].text(key) == field[key] for key in ("units", "standard_name"))


@pytest.mark.parametrize(("number", "bits"), [(7, 8), (13, 16), (25, 8), (57, 8)])
def test_types_that_pyart_leaves_as_codes_are_as_xradar_decodes_them(number, bits):
    from xradar.io.backends.iris import SIGMET_DATA_TYPES

    kind, codes = SIGMET_DATA_TYPES[number], np.arange(1, 2**bits - 1, dtype="u4")
    expected = kind["func"](codes if number == 13 else codes.astype(float), **kind["fkw"])
    np.testing.assert_allclose(values_by_code(number, bits, Scales(5, 10, 10))[codes], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("size", [600, 6144 * 2, 6144 * 9 + 5, -6144, -1])
def test_a_file_that_is_cut_anywhere_is_refused(data, size):
    Path("cut").write_bytes(next(data.glob("network/CDV/*160023*")).read_bytes()[:size])
    with pytest.raises(FileError, match="cut short"):
        scans_in("cut")


def test_no_sweep_is_lost_by_a_header_that_counts_too_few(data):
    content = bytearray(next(data.glob("network/CDV/*160023*")).read_bytes())
    struct.pack_into("<h", content, 6144 + 1430, -1)
    Path("miscounted").write_bytes(content + bytes(6144))
    assert len(scans_in("miscounted").volume.sweeps) == 7


def test_a_header_that_declares_too_many_gates_is_refused(data):
    content = bytearray((data / "formats/ambon_one_sweep.RAW").read_bytes())
    struct.pack_into("<i", content, 496, 2**30)
    Path("large").write_bytes(content)
    with pytest.raises(FileError, match="the limit is"):
        scans_in("large")


def test_pyart_is_not_imported(data):
    """It alone would take more memory than a whole run may."""
    code = "import sys, pathlib, qcstage.io.readers.formats as f\nwith f.open_volume([pathlib.Path(sys.argv[1])]): "
    done = subprocess.run([sys.executable, "-c", code + "sys.exit('pyart' in sys.modules)", data / "rain/corozal.RAW"])
    assert done.returncode == 0
