"""Where Py-ART and xradar read an ODIM file differently from qcstage."""

import warnings

import h5py
import numpy as np
import pyart
import xradar

from qcstage.io.readers.odim import read_odim


def ours(path):
    """For each sweep: its azimuths, elevations, ranges, times, and its moments by ODIM's quantity."""
    with h5py.File(path) as file:
        for scan in read_odim(file, as_measured=False).scans:
            moments = {
                np.asarray(file[each.group]["what"].attrs["quantity"], "S").item().decode(): each.packing.decode(
                    each.load()
                )
                for each in reversed(scan.moments.values())
                if "quality" not in each.group
            }
            yield scan.azimuth_deg, scan.elevation_deg, scan.range_m, scan.time_s, moments


def by_pyart(path):
    radar = pyart.aux_io.read_odim_h5(str(path), file_field_names=True)
    start_s = np.datetime64(radar.time["units"].split()[-1].rstrip("Z"), "s").astype(float)
    for rays in radar.iter_slice():
        moments = {name: np.ma.filled(each["data"][rays], np.nan) for name, each in radar.fields.items()}
        angles_deg = radar.azimuth["data"][rays], radar.elevation["data"][rays]
        yield *angles_deg, radar.range["data"], start_s + radar.time["data"][rays], moments


def by_xradar(path):
    tree = xradar.io.open_odim_datatree(path, mask_and_scale=False)
    for sweep in (tree[name].to_dataset() for name in tree.children if name.startswith("sweep")):
        moments = {}
        for name, each in ((name, each) for name, each in sweep.data_vars.items() if each.ndim == 2):
            # xradar leaves it to its user to mask `undetect`.
            empty = np.isin(each.values, [each.attrs.get(key, np.nan) for key in ("_FillValue", "_Undetect")])
            values = each.values * each.attrs.get("scale_factor", 1) + each.attrs.get("add_offset", 0)
            moments[name] = np.where(empty, np.nan, values)
        time_s = sweep.time.values.astype("M8[ms]").astype(float) / 1000
        yield sweep.azimuth.values, sweep.elevation.values, sweep.range.values, time_s, moments


def differences(expected, found, *, sorts):
    """Of one sweep. A reader that ``sorts`` has the rays in the order of their angles."""
    (azimuth, elevation, range_m, time_s, moments), (*their_angles, their_range_m, their_time_s, theirs) = (
        expected,
        found,
    )
    if azimuth.size != their_time_s.size:
        return ["the number of rays"]
    is_rhi = np.ptp(elevation) > 10
    order = np.argsort(elevation if is_rhi else azimuth % 360, kind="stable") if sorts else np.arange(azimuth.size)
    faults = {
        "azimuths": np.abs((azimuth[order] - their_angles[0] + 180) % 360 - 180).max() > 0.75,
        "elevations": np.abs(elevation[order] - their_angles[1]).max() > 0.3,
        "times": np.abs(time_s[order] - their_time_s).max() > 2,
        "ranges": np.abs(range_m - their_range_m[: range_m.size]).max() > 1,
    }
    for name in {*moments, *(each for each in theirs if "qc_" not in each and "quality" not in each)}:
        want = moments[name][order] if name in moments else np.nan
        faults[name] = name not in theirs or not np.allclose(theirs[name][:, : range_m.size], want, 1e-5, 1e-3, True)
    return [name for name, is_wrong in faults.items() if is_wrong]


def disagreements(path):
    """Empty if both peers read the file as we do, but for what `docs/output.md` says that Py-ART can't."""
    expected, faults = list(ours(path)), []
    with h5py.File(path) as file:
        # Py-ART takes rstart for km in any version, gives all rays of an RHI one azimuth, and does not use a1gate.
        beyond_pyart = {"ranges"} if "2_4" in str(file.attrs["Conventions"]) else set()
        beyond_pyart |= {"azimuths"} if file["what"].attrs["object"] == b"ELEV" else set()
        beyond_pyart |= set() if "startazT" in getattr(file.get("dataset1/how"), "attrs", ()) else {"times"}
    has_one_range_axis = len({(each[2][0], np.diff(each[2][:2]).sum()) for each in expected}) == 1
    for peer, read in {"xradar": by_xradar, "Py-ART": by_pyart}.items():
        if peer == "Py-ART" and not has_one_range_axis:
            continue
        with warnings.catch_warnings(action="ignore"):
            found = list(read(path))
        for number, pair in enumerate(zip(expected, found, strict=True), 1):
            if wrong := set(differences(*pair, sorts=peer == "xradar")) - (beyond_pyart if peer == "Py-ART" else set()):
                faults.append(f"{peer}, dataset{number}: {', '.join(sorted(wrong))}")
    return faults
