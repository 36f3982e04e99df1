"""Holds an output file against its record, with netCDF4 and NumPy alone."""

import numpy as np
import pytest

from validation.runs import provenance, read

SUN, NOT_METEOROLOGICAL, RAY_NOT_CORRECTED, BLOCKED, CENSORED = 1, 4, 32, 64, 128
# Three stored values, each within 0.004 dB.
STORED_DB = 0.012


def assert_output_holds_its_record(path="out.nc"):
    record = provenance(path)
    steps = {each["name"]: each for each in record["steps"] if each["status"] == "applied"}
    names, flags = record["fields"], read("qc_flags", path).astype(int)

    def number(step, name):
        return steps[step]["values"][name] if step in steps else 0.0

    pia_db, pida_db = (read(f"qc_{name}", path) if "attenuation" in steps else 0 for name in ("pia", "pida"))
    dbz_db = pia_db - number("z_offset", "offset_db") + number("wet_radome", "loss_db")
    zdr_db = pida_db - number("zdr_offset", "offset_db")
    if "blockage" in steps:
        dbz_db = dbz_db + read("qc_blockage", path) * (flags & BLOCKED == 0)
        zdr_db = zdr_db - read("qc_blockage_zdr", path)
    changed = {
        "dbz": steps.keys() - {"zdr_offset"},
        "zdr": steps.keys() & {"zdr_offset", "blockage", "attenuation", "censor"},
        "dbz_v": steps,
    }
    for role, expected_db in (("dbz", dbz_db), ("zdr", zdr_db), ("dbz_v", dbz_db - zdr_db)):
        if role in names and changed[role]:
            corrected, measured = read(names[role], path), read(f"{names[role]}_raw", path)
            np.testing.assert_array_equal(
                np.isfinite(corrected), (measured >= -100) & (measured <= 150) & (flags & CENSORED == 0)
            )
            off_db = (corrected - measured - expected_db)[flags & SUN == 0]
            assert not (np.abs(off_db) > STORED_DB).any(), role
    if "attenuation" in steps:
        _assert_attenuation(steps["attenuation"], record, path)
    return steps


def _assert_attenuation(step, record, path):
    pia_db, pida_db, phidp_deg = (read(f"qc_{name}", path) for name in ("pia", "pida", "phidp"))
    assert step["findings"]["max_pia_db"] == pytest.approx(np.nanmax(pia_db), abs=0.0051)
    assert step["findings"]["max_pida_db"] == pytest.approx(np.nanmax(pida_db), abs=0.0051)
    if phidp_deg.ndim == 2:
        # The record leaves out the sweeps that borrow their loss.
        own = np.isfinite(read(record["fields"]["phidp"], path)).any(axis=1)
        ends_deg, ends_db = (np.nansum(np.fmax.reduce(each[own], axis=1)) for each in (phidp_deg, pia_db))
        assert ends_deg < 100 or step["values"]["alpha_db_per_deg"] == pytest.approx(ends_db / ends_deg, abs=2e-4)
    if record["profile"]["output"]["kdp"] and step["values"]["system_phase_deg"] is not None:
        kdp, flags = read("qc_kdp", path), read("qc_flags", path).astype(int)
        echo = np.isfinite(read(record["fields"]["dbz"], path)) & np.isfinite(read(record["fields"]["phidp"], path))
        weather = echo & (flags & (NOT_METEOROLOGICAL | RAY_NOT_CORRECTED) == 0)
        assert weather.any()
        assert np.isnan(kdp[flags & NOT_METEOROLOGICAL > 0]).all()
        # Weak precipitation, and the impure parts of a storm, may have no phase that can be used.
        if "rhohv" in record["fields"]:
            weather &= (read(record["fields"]["dbz"], path) > 20) & (read(record["fields"]["rhohv"], path) > 0.97)
        assert np.isfinite(kdp[weather]).sum() >= 0.85 * weather.sum()
