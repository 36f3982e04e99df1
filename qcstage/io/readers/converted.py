"""A volume of any format but CF/Radial 1, which must be converted to be written."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qcstage.io.limits import MAX_GATES_PER_FIELD, MalformedError, check_limit, check_shape, reading
from qcstage.io.readers import coordinates
from qcstage.io.readers.scans import Scan, Scans, odim_source_in
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.volume.model import FieldInfo, Sweep, Volume
from qcstage.volume.undecoded import StoredGates


class Converted:
    def __init__(
        self,
        scans: Scans,
        label: str,
        provenance: str | None = None,
        odim_path: Path | None = None,
        *,
        in_time_order: bool = True,
    ) -> None:
        """``odim_path`` is given if the whole volume is that one ODIM file."""
        if not any(scan.moments for scan in scans.scans):
            raise MalformedError("it holds no sweep with a moment")
        check_limit(sum(scan.shape[0] * scan.shape[1] for scan in scans.scans), MAX_GATES_PER_FIELD, "gates a field")
        agreed = [_with_agreed_times(scan) for scan in scans.scans]
        # One warning stands for all sweeps.
        doubts = [doubt for _, doubt in agreed if doubt][:1]
        scans = replace(scans, scans=[scan for scan, _ in agreed], warnings=[*scans.warnings, *doubts])
        # xradar sorts a file's rays by time, and would swap the sweeps of a volume that is scanned from the top down.
        if in_time_order:
            scans = replace(scans, scans=sorted(scans.scans, key=lambda scan: scan.time_s.min()))
        self.scans, self._label, self.odim_path = scans, label, odim_path
        fields: dict[str, FieldInfo] = {}
        for scan in scans.scans:
            for name, stored in scan.moments.items():
                fields.setdefault(name, FieldInfo(stored.attributes))
        sweeps = [self._sweep(scan) for scan in scans.scans]
        self.volume = Volume(
            label,
            scans.site,
            fields,
            sweeps,
            provenance,
            warnings=[f"{label}: {each}" for each in scans.warnings],
            odim_source=odim_source_in(scans.attributes),
            is_one_odim_file=odim_path is not None,
            saved_by_xradar=scans.odim_how.get("_modification_program") == "xradar",
        )

    def _sweep(self, scan: Scan) -> Sweep:
        check_shape(*scan.shape)
        if not scan.azimuth_deg.shape == scan.elevation_deg.shape == scan.time_s.shape:
            raise MalformedError("a sweep's times and angles differ in number")
        altitude_m = scan.per_ray.get("altitude")
        return Sweep(
            coordinates.filled(scan.azimuth_deg, "azimuth") % 360,
            coordinates.elevations_deg(scan.elevation_deg),
            scan.time_s,
            np.broadcast_to(self.scans.site.altitude_m if altitude_m is None else altitude_m, scan.shape[0]),
            coordinates.checked_range_m(scan.range_m),
            partial(self._read, scan),
            partial(self._undecoded, scan),
            scan.instrument,
        )

    def load(self, scan: Scan, name: str) -> IntArray:
        with reading(self._label):
            stored = scan.moments[name].load()
            if stored.shape != scan.shape:
                raise MalformedError(f"{name} has {stored.shape} gates in a sweep of {scan.shape}")
            return stored

    def _read(self, scan: Scan, name: str, rays: slice) -> FloatArray | None:
        return scan.moments[name].packing.decode(self.load(scan, name)[rays]) if name in scan.moments else None

    def _undecoded(self, scan: Scan, name: str) -> StoredGates | None:
        return StoredGates(self.load(scan, name), scan.moments[name].packing) if name in scan.moments else None


def _with_agreed_times(scan: Scan) -> tuple[Scan, str | None]:
    # Without one valid time, the rays contradict the sweep's own as zeros would.
    lost = scan.nominal_time_s is not None and not ((scan.time_s >= 0) & (scan.time_s < coordinates.LATEST_S)).any()
    time_s = np.zeros(scan.time_s.size) if lost else scan.time_s
    time_s, doubt = coordinates.agreed_times_s(coordinates.checked_times_s(time_s), scan.nominal_time_s)
    return replace(scan, time_s=time_s), doubt and f"in a sweep, {doubt}"
