"""IRIS/Sigmet raw files. Py-ART decodes the moments, and the rest comes from the file's own headers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.io.limits import MalformedError
from qcstage.io.readers.instrument import BANDWIDTH_LIMITS_MHZ
from qcstage.io.readers.scans import Scans
from qcstage.io.readers.through_pyart import pyart, quietly, scans_of_radar
from qcstage.science.arrays import FloatArray, within
from qcstage.volume.model import Instrument

_NAMES = {"SNR8": "signal_to_noise_ratio", "SNR16": "signal_to_noise_ratio"}

# Standard: IRIS sets this bit in the milliseconds of a time that is in UTC.
_TIME_IS_UTC = 0x800

# Judgement: a header that gives a shorter or a longer gate is wrong.
_SHORTEST_STEP_M, _LONGEST_STEP_M = 1, 10_000

# Standard: IRIS codes the one-way gas attenuation on a linear scale only within these limits.
_LINEAR_GAS_DB_PER_KM = (0, 0.05)


def read_iris(path: Path, label: str) -> Scans:
    with path.open("rb") as file:
        header = pyart.io.sigmet.SigmetFile(file).ingest_header
    ingest, task = header["ingest_configuration"], header["task_configuration"]
    with quietly():
        radar = pyart.io.read_sigmet(str(path), file_field_names=True)
    if radar.nsweeps < task["task_scan_info"]["number_sweeps"]:
        raise MalformedError("it is cut short")
    _name_fields(radar)
    radar.range["data"], warnings = _range_m(task["task_range_info"], radar.ngates)
    whole, instrument = scans_of_radar(radar, label), _instrument(task)
    # Py-ART takes local time for UTC, and the ground's altitude for the antenna's.
    is_utc = ingest["volume_scan_start_time"]["milliseconds"] & _TIME_IS_UTC
    west_s = 0 if is_utc else 60 * ingest["gmt_offset_minutes_standard"]
    altitude_m = ingest["altitude_radar"] / 100 or float(ingest["height_site"] + ingest["height_radar"])
    scans = [
        replace(scan, time_s=scan.time_s + west_s, instrument=instrument.filled_from(scan.instrument))
        for scan in whole.scans
    ]
    site = replace(whole.site, altitude_m=altitude_m)
    return replace(whole, site=site, scans=scans, warnings=[*whole.warnings, *warnings])


def _name_fields(radar: Any) -> None:
    """Py-ART would drop the moments that it has no name for."""
    known = pyart.config.get_field_mapping("sigmet") | _NAMES
    for native in list(radar.fields):
        field, name = radar.fields.pop(native), known.get(native) or native
        name = native if name in radar.fields else name
        radar.fields[name] = field | pyart.config.get_metadata(name)


def _range_m(about: dict[str, int], n_gates: int) -> tuple[FloatArray, list[str]]:
    """The last range is what an operator typed, and need not be a whole number of gates."""
    first_m, step_m = about["first_bin_range"] / 100, about["step_output_bins"] / 100
    span_m, warnings = about["last_bin_range"] / 100 - first_m, []
    if not _SHORTEST_STEP_M <= step_m <= _LONGEST_STEP_M:
        warnings.append(f"its header gives gates of {step_m:g} m, so their length was taken from its last range")
        step_m = span_m / n_gates
    elif abs(span_m - step_m * about["number_output_bins"]) > 2 * step_m:
        warnings.append(f"its last range does not fit its gates of {step_m:g} m; the gates' length was believed")
    # A first range of zero is the edge of the first gate.
    return (first_m or step_m / 2) + step_m * np.arange(n_gates), warnings


def _instrument(task: dict[str, Any]) -> Instrument:
    calibration = task["task_calib_info"]
    return Instrument(
        radar_constant_h_db=calibration["horizontal_radar_constant"] / 100 or None,
        radar_constant_v_db=calibration["vertical_radar_constant"] / 100 or None,
        bandwidth_mhz=within(calibration["reciever_bandwidth"] / 1000, *BANDWIDTH_LIMITS_MHZ),
        # In units of 0.00001 dB per km, both ways. Larger codes have another scale, and are not used in practice.
        gas_attenuation_db_per_km=within(task["task_dsp_info"]["gas_attenuation"] / 2e5, *_LINEAR_GAS_DB_PER_KM),
    )
