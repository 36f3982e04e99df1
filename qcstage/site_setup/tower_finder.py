"""Gates that could serve as towers: bright, steady, and brighter than their neighbours."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from qcstage.errors import ProfileError
from qcstage.science.arrays import FloatArray, row_medians, to_linear
from qcstage.sources.tower import LOWEST_DEG
from qcstage.volume.facts import Facts

# Judgement: a nearer echo may saturate the receiver, and the beam passes over a farther tower.
_NEAREST_KM, _FARTHEST_KM = 1.0, 60.0

# Judgement: a tower must outshine most rain, be there in nearly every volume, and be steady.
# These limits are looser than those that Gabella gives for Cimetta, since they only pick candidates.
_BRIGHT_DBZ = 45.0
_PRESENT_SHARE = 0.9
_MOST_COV = 0.5
_LEAST_TOWER_RHOHV = 0.97

# Judgement: fewer volumes don't show whether an echo is steady, and more add little but take memory.
_FEWEST_VOLUMES = 6
_KEPT_VOLUMES = 1000

# Design: a cell's number is its ray times this, plus its gate.
_CELLS_A_RAY = 100_000


@dataclass(frozen=True)
class Candidate:
    azimuth_deg: float
    range_km: float
    elevation_deg: float
    median_dbz: float
    cov: float
    rhohv_median: float
    n: int


class TowerFinder:
    def __init__(self) -> None:
        self._scans: dict[tuple[float, float, float, float], list[FloatArray]] = defaultdict(list)

    def add(self, facts: Facts) -> None:
        """Keeps the bright gates of the lowest sweep: cell, Z, ρhv and azimuth."""
        sweep = min(facts.volume.sweeps, key=lambda sweep: (sweep.is_rhi, round(sweep.median_elevation_deg, 1)))
        step_deg = max(round(sweep.ray_step_deg, 1), 0.1)
        scans = self._scans[round(sweep.median_elevation_deg, 1), step_deg, sweep.range_m[0] / 1000, sweep.spacing_km]
        if sweep.is_rhi or sweep.median_elevation_deg > LOWEST_DEG or len(scans) >= _KEPT_VOLUMES:
            return
        dbz, rhohv = (facts.fields.read_or_missing(sweep, role) for role in (facts.fields.unfiltered(), "rhohv"))
        ray, gate = np.nonzero(
            (dbz > _BRIGHT_DBZ) & (sweep.range_m > 1000 * _NEAREST_KM) & (sweep.range_m < 1000 * _FARTHEST_KM)
        )
        # Rays lie on whole steps or between them; a cell's edge must not.
        cell = np.floor(sweep.azimuth_deg[ray] / step_deg + 0.25) % round(360 / step_deg) * _CELLS_A_RAY + gate
        scans.append(np.array([cell, dbz[ray, gate], rhohv[ray, gate], sweep.azimuth_deg[ray]]))

    @property
    def count(self) -> int:
        return max(map(len, self._scans.values()), default=0)

    def candidates(self) -> list[Candidate]:
        """Best first."""
        if self.count < _FEWEST_VOLUMES:
            raise ProfileError(
                f"{self.count} volumes have a sweep below {LOWEST_DEG:g}°; give at least {_FEWEST_VOLUMES}"
            )
        (elevation_deg, _, first_km, spacing_km), scans = max(self._scans.items(), key=lambda item: len(item[1]))
        cells, seen = np.unique(np.concatenate([np.unique(scan[0]) for scan in scans]), return_counts=True)
        cells = cells[seen >= _PRESENT_SHARE * len(scans)]
        table = np.full((3, cells.size, len(scans)), np.nan, np.float32)
        for column, scan in enumerate(scans):
            known = np.isin(scan[0], cells)
            table[:, np.searchsorted(cells, scan[0, known]), column] = scan[1:, known]
        median_dbz, rhohv, azimuth_deg = row_medians(table)
        linear = to_linear(table[0] - median_dbz[:, None])
        cov = np.nanstd(linear, axis=1) / np.nanmean(linear, axis=1)
        level = dict(zip(cells.tolist(), median_dbz.tolist(), strict=True))
        candidates = [
            Candidate(
                float(azimuth_deg[at]),
                first_km + spacing_km * (cell % _CELLS_A_RAY),
                elevation_deg,
                level[cell],
                float(cov[at]),
                float(rhohv[at]),
                len(scans),
            )
            for at, cell in enumerate(cells.tolist())
            if cov[at] <= _MOST_COV
            and not rhohv[at] < _LEAST_TOWER_RHOHV
            and all(level.get(cell + step, 0) <= level[cell] for step in (-1, 1, -_CELLS_A_RAY, _CELLS_A_RAY))
        ]
        # 10 dB above the rain is worth as much as 0.1 less variation.
        return sorted(candidates, key=lambda candidate: candidate.cov - candidate.median_dbz / 100)
