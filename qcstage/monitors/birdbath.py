"""The ZDR offset of both paths of the radar, from vertical scans."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from qcstage.evidence import Estimate, Evidence, rounded, too_few
from qcstage.io.moments import Role
from qcstage.monitors.monitor import ZDR_OFFSET, Monitor
from qcstage.profile.monitors import BirdbathTable
from qcstage.scene import Scene
from qcstage.science import birdbath
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.statistics import centre_and_error
from qcstage.volume import Sweep

_FILTERS: dict[str, dict[str, float]] = {
    "dwd": {"min_range_m": 700, "min_rhohv": 0.9, "min_sqi": 0.5},
    "fmi": {"min_range_m": 2000, "min_rhohv": 0.9, "min_snr_db": 5},
    "nuist": {"min_range_m": 1000, "max_range_m": 4000, "min_dbz": 18, "max_dbz": 50, "min_rhohv": 0.97},
}
_JUDGED = {
    "min_range_m": "range",
    "max_range_m": "range",
    "min_rhohv": "rhohv",
    "min_sqi": "sqi",
    "min_snr_db": "snr",
    "min_dbz": "dbz",
    "max_dbz": "dbz",
}
_ROLES: tuple[Role, ...] = ("zdr", "rhohv", "sqi", "snr", "dbz")
_DWD_MIN_SCANS = 6


class Birdbath(Monitor[BirdbathTable]):
    name = "birdbath"
    needs = ("zdr",)
    gives = (ZDR_OFFSET,)

    def obstacle(self, scene: Scene) -> str | None:
        return super().obstacle(scene) or (None if self._vertical(scene) else "no vertical scan in this volume")

    def _vertical(self, scene: Scene) -> dict[Sweep, BoolArray]:
        """An RHI that crosses the zenith does not turn, so its rays don't count."""
        tilt_deg = 90 - self.table.min_elevation_deg
        rays = {sweep: np.abs(sweep.elevation_deg - 90) <= tilt_deg for sweep in scene.volume.sweeps}
        return {sweep: up for sweep, up in rays.items() if up.any() and not sweep.is_rhi}

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        """All three methods are recorded, so that changing the method loses nothing."""
        pools: dict[bytes, dict[Sweep, BoolArray]] = defaultdict(dict)
        for sweep, rays in self._vertical(scene).items():
            pools[sweep.range_m.tobytes()][sweep] = rays
        for pool in pools.values():
            moments = {"range": next(iter(pool)).range_m}
            for role in _ROLES:
                parts = [scene.fields.read_or_missing(sweep, role)[rays] for sweep, rays in pool.items()]
                if np.isfinite(values := np.concatenate(parts)).any() or role == "zdr":
                    moments[role] = values
            azimuth_deg = np.concatenate([sweep.azimuth_deg[rays] for sweep, rays in pool.items()])
            start_s = min(sweep.time_s[rays].min() for sweep, rays in pool.items())
            scans = {method: self._scan(method, moments, azimuth_deg) for method in _FILTERS}
            yield Evidence(float(start_s), f"{moments['range'].size}", scans)

    def _scan(self, method: str, moments: dict[str, FloatArray], azimuth_deg: FloatArray) -> dict[str, Any] | None:
        table, zdr_db = self.table, moments["zdr"]
        filters = _FILTERS[method] | {name: limit for name in _JUDGED if (limit := getattr(table, name)) is not None}
        good = np.isfinite(zdr_db)
        for name, limit in filters.items():
            if (values := moments.get(_JUDGED[name])) is not None:
                good &= values > limit if name.startswith("min") else values <= limit
        if method == "dwd":
            scan = birdbath.median_of_rays(zdr_db, good, azimuth_deg, min_ray_gates=table.min_ray_gates)
        elif method == "fmi":
            scan = birdbath.mean_of_levels(
                zdr_db, good, azimuth_deg, max_sigmas=table.max_sigmas, min_level_share=table.min_level_share
            )
        else:
            scan = birdbath.mean_of_gates(zdr_db, good, azimuth_deg)
        if scan is None:
            return None
        left_out = sorted({_JUDGED[name] for name in filters} - moments.keys())
        return {name: rounded(value) for name, value in asdict(scan).items()} | {"left_out": left_out}

    def _fault(self, scan: dict[str, Any]) -> str | None:
        if scan["largest_gap_deg"] > self.table.max_gap_deg and scan["n_gates"] >= self.table.min_gates:
            return f"a gap of {scan['largest_gap_deg']:.0f}° in azimuth"
        return too_few(int(scan["n_gates"]), self.table.min_gates, "gates")

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        method = self.table.method
        scans = [scan for each in evidence if (scan := each.data[method])]
        good = [scan for scan in scans if not self._fault(scan)]
        reason = too_few(
            len(good), self.table.min_scans or (_DWD_MIN_SCANS if method == "dwd" else 1), "scans with rain"
        )
        if not scans:
            return [Estimate(ZDR_OFFSET, None, reason=reason)]
        if not good:
            reason = f"{reason} (the last had {self._fault(scans[-1])})"
        offset_db, own_db = np.array([(scan["offset_db"], scan["stderr_db"]) for scan in good or scans]).T
        value, stderr = centre_and_error(offset_db, own_db, median=method == "dwd")
        details = {"method": method, "filters_left_out": sorted({name for scan in scans for name in scan["left_out"]})}
        return [Estimate(ZDR_OFFSET, value, stderr, len(good), reason, details)]
