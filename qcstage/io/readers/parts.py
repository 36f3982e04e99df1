"""One volume from several files, a moment or a sweep each."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, combinations

import numpy as np

from qcstage.errors import FileError
from qcstage.io.limits import SAME_RANGE_M
from qcstage.io.netcdf import marks
from qcstage.io.readers.scans import Scan, Scans
from qcstage.science.arrays import wrap
from qcstage.science.bands import band_of
from qcstage.science.geometry import distance_m
from qcstage.volume.model import Sweep, Volume

# Judgement: the files of one radar may round its position differently, but by less than this.
SAME_PLACE_M = 200.0

# Judgement: routine volumes take 15 minutes at most, and a whole quick one would fit into a longer pause.
LONGEST_VOLUME_S = 20 * 60.0
LONGEST_PAUSE_S = 240.0

# Judgement: the files of one sweep may differ this much in their start, and a new turn takes longer.
SAME_RAY_S = 10.0

# Judgement: some radars have tilts that are 0.1 degrees apart.
SAME_ANGLE_DEG = 0.075

# Judgement: the files of one sweep may round a ray's angles differently, but by less than this.
_SAME_RAY_DEG = 0.1

# Judgement: the second turn of a split cut starts within this time after the first has ended.
_SPLIT_CUT_S = 30.0


def same_gates(one: Sweep, other: Sweep) -> bool:
    return bool(
        one.shape == other.shape
        and abs(one.start_s - other.start_s) <= SAME_RAY_S
        and np.abs(wrap(one.azimuth_deg - other.azimuth_deg)).max() <= _SAME_RAY_DEG
        and np.abs(one.elevation_deg - other.elevation_deg).max() <= _SAME_RAY_DEG
        and np.abs(one.range_m - other.range_m).max() <= SAME_RANGE_M
    )


def same_sweeps(one: Volume, other: Volume) -> bool:
    return len(one.sweeps) == len(other.sweeps) and all(map(same_gates, one.sweeps, other.sweeps))


def warnings_of(volumes: Sequence[Volume]) -> list[str]:
    """Those of the parts, and one for a pause in which a whole volume could have been scanned."""
    warnings = [warning.removeprefix(f"{volumes[0].label}: ") for volume in volumes for warning in volume.warnings]
    spans_s = sorted((volume.start_s, volume.end_s) for volume in volumes)
    ends_s = accumulate((end_s for _, end_s in spans_s), max)
    pause_s = max(start_s - end_s for (start_s, _), end_s in zip(spans_s[1:], ends_s, strict=False))
    if pause_s > LONGEST_PAUSE_S:
        warnings.append(f"no part covers {pause_s:.0f} s of this volume, so its parts may be of two volumes")
    return warnings


def check_together(volumes: Sequence[Volume]) -> None:
    several_angles = not all(_same_angles(volumes[0], other) for other in volumes)
    # Two whole volumes would hold every part twice.
    one_is_single = any(sum(_same_angles(one, other) for other in volumes) == 1 for one in volumes)
    for one, other in combinations(volumes, 2):
        if fault := _other_radar(one, other) or _other_volume(one, other, several_angles, one_is_single):
            raise FileError(f"{one.label} and {other.label} are not parts of one volume: {fault}; correct them apart")


def _other_radar(one: Volume, other: Volume) -> str | None:
    here, there = one.site, other.site
    apart_m = distance_m(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
    if apart_m > SAME_PLACE_M:
        return f"their sites are {apart_m / 1000:.1f} km apart"
    bands = {band_of(cm) for volume in (one, other) if (cm := volume.instrument.wavelength_cm)}
    return "their bands differ" if len(bands) > 1 else None


def _same_angles(one: Volume, other: Volume) -> bool:
    first_deg, second_deg = one.angles_deg, other.angles_deg
    return len(first_deg) == len(second_deg) and np.allclose(first_deg, second_deg, rtol=0, atol=SAME_ANGLE_DEG)


def _other_volume(one: Volume, other: Volume, several_angles: bool, one_is_single: bool) -> str | None:
    apart_s = abs(one.start_s - other.start_s)
    if same_sweeps(one, other):
        return "they hold the same moments of the same sweeps" if one.fields.keys() == other.fields.keys() else None
    if not _same_angles(one, other):
        return f"their times are {apart_s / 60:.0f} minutes apart" if apart_s > LONGEST_VOLUME_S else None
    if apart_s <= SAME_RAY_S:
        return "their rays or gates differ"
    # A volume may repeat a sweep, and a split cut scans one angle twice in a row.
    follows = apart_s <= np.ptp(min(one, other, key=lambda volume: volume.start_s).sweeps[0].time_s) + _SPLIT_CUT_S
    repeats = (several_angles or follows) if len(one.sweeps) == 1 else one_is_single
    return (
        None
        if repeats and apart_s <= LONGEST_VOLUME_S
        else f"they scan the same angles, and their times are {apart_s:.0f} s apart"
    )


def merge(parts: Sequence[tuple[Volume, Scans]]) -> Scans:
    """Sweeps come out in the order of time."""
    merged: list[tuple[Sweep, Scan]] = []
    for volume, scans in parts:
        n_earlier = len(merged)
        for sweep, scan in zip(volume.sweeps, scans.scans, strict=True):
            place = next((place for place in range(n_earlier) if same_gates(merged[place][0], sweep)), None)
            if place is None:
                merged.append((sweep, scan))
                continue
            merged[place] = sweep, _joined(merged[place][1], scan)
    merged.sort(key=lambda pair: (pair[0].start_s, pair[0].median_elevation_deg))
    fault = marks.fault_marks(next(filter(None, (volume.malfunction for volume, _ in parts)), None))
    return replace(parts[0][1], scans=[scan for _, scan in merged], attributes={**parts[0][1].attributes, **fault})


def _joined(earlier: Scan, later: Scan) -> Scan:
    """Two parts of one sweep. Often only the part with the velocity gives the Nyquist velocity."""
    known = {name: value for name, value in earlier.parameters.items() if value is not None}
    return replace(
        earlier,
        moments=earlier.moments | later.moments | earlier.moments,
        parameters={**later.parameters, **known},
        instrument=earlier.instrument.filled_from(later.instrument),
        odim_how={**later.odim_how, **earlier.odim_how},
    )
