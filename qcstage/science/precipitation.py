"""Which parts of a sweep hold precipitation, and which lie near a convective core.

One gate is not enough: hail and melting snow are as mixed as insects, and clear air can be as pure as drizzle. So
the gates are judged in patches of about 3 km by 3°. Patches that surely hold precipitation are found first. The
precipitation then grows from them into the patches that could hold it, which keeps hail, the melting layer, the gates
behind a core and the edges of a storm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, ring_sum, run_lengths, run_starts, window_sum
from qcstage.science.gates import Gates

# A patch is three cells long, and reaches this many rays to either side at most.
# Judgement: a patch of about 3 km by 3° has enough gates for a texture, and is smaller than a shower.
CELL_KM = 1.0
_MOST_PATCH_RAYS = 3

# Weaker echoes than those of clear air show no sure sign.
# Judgement: eddies in clear air reach about this Z, which falls steeply with the wavelength.
CLEAR_AIR_DBZ = {"S": 7.0, "C": 0.0, "X": -5.0}

# The limits of `polarimetric_precipitation`.
# Data: the model-labelled regions of validation/labelled_regions.py, which benchmarks/censor.py scores.
# For comparison, a purity of 0.88 is a depolarization ratio of −12 dB, the limit of Kilambi et al. 2018.
PURE, MIXED, NOISY = 0.9, 0.8, 0.5
SMOOTH_ZDR_DB, INSECT_ZDR_DB, SMOOTH_DBZ_DB = 1.1, 1.5, 4.5
MODERATE_DBZ, HEAVY_DBZ = 14.0, 25.0
# The shares of a patch that have an echo.
FILLED, HALF_FILLED, SPARSE = 0.65, 0.5, 0.35
# The shares of a patch that have a smooth phase, where precipitation is sure and where it is possible.
_SURE_PHASE_SHARE, _POSSIBLE_PHASE_SHARE = 0.6, 0.3
# Precipitation grows by this many cells, and into pure patches that lie this far below the Z of clear air.
GROWTH_CELLS = 6
_BELOW_CLEAR_AIR_DB = 5

# Judgement: one odd gate must not decide a patch, so its purity and its steps are limited.
_LEAST_PURITY, _MOST_ZDR_STEP_DB, _MOST_Z_STEP_DB = 0.4, 4.0, 20.0

# The limits of `precipitation_by_z`.
# Judgement: the mean step of Z from gate to gate is about 2 dB in rain, and several times that in still clutter.
ROUGH_DBZ_DB, STILL_M_PER_S = 6.5, 0.7
# Multiples of that step: the limit for still echo, and that for the patches into which precipitation grows.
_STILL_ROUGHNESS, _EDGE_ROUGHNESS = 0.7, 1.3
_Z_GROWTH_CELLS = 2
# Beyond this length of a gate, the limit grows with this power of the length.
_LONG_GATE_KM, _LONG_GATE_EXPONENT = 0.5, 0.3
# A smoother patch holds a code for "no echo".
_CONSTANT_Z_DB = 0.1

# A spike holds this many times the echo of the rays beside it, and this length more.
# Judgement: another transmitter fills a long stretch of a few rays, which clutter and insects do not.
_SPIKE_RATIO, _SPIKE_KM, _SPIKE_ASIDE_DEG = 2, 15.0, 3.0

# The surroundings of a core, for `near_core`.
# Judgement: a core sorts the drops by size for about 5 km around it.
_CORE_CELL_KM, _CORE_REACH_CELLS = 2.0, 2
_CORE_REACH_DEG, _MOST_CORE_REACH_RAYS = 3.0, 20


@dataclass(frozen=True, eq=False)
class Patches:
    """The echo gates of a sweep in cells of one ray by 1 km. A patch is a cell with those around it."""

    gates: Gates
    spacing_km: float
    ray_step_deg: float
    is_circle: bool

    @property
    def gates_a_cell(self) -> int:
        """The number of gates in a cell."""
        return max(1, round(CELL_KM / self.spacing_km))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Of a grid of cells. It ends just behind the farthest echo."""
        return self.gates.shape[0], int(self.gates.last(self.gates.gate).max()) // self.gates_a_cell + 2

    @cached_property
    def _cells(self) -> tuple[IntArray, IntArray, IntArray]:
        """Each cell's first entry, its number of entries, and its place in the flattened grid."""
        place = self.gates.per_gate(np.arange(self.shape[0]) * self.shape[1]) + self.gates.gate // self.gates_a_cell
        starts = run_starts(place)
        return starts, run_lengths(starts, place.size), place[starts]

    def grid(self, by_cell: FloatArray) -> FloatArray:
        """Return the values of the cells by ray and range, with zero in empty ones."""
        return Gates(self.shape, self._cells[2]).scatter(by_cell.astype(np.float32, copy=False), 0)

    def around(self, grid: FloatArray) -> FloatArray:
        """Return the sum over each cell's patch."""
        n_rays = int(np.clip(round(1 / max(self.ray_step_deg, 0.1)), 1, _MOST_PATCH_RAYS))
        return (ring_sum if self.is_circle else window_sum)(window_sum(grid.T, 1).T, n_rays)

    def total(self, values: FloatArray) -> FloatArray:
        """Return the sum of the gates' values over each patch."""
        return self.around(self.grid(np.add.reduceat(values.astype(np.float32, copy=False), self._cells[0])))

    @cached_property
    def count(self) -> FloatArray:
        """The number of gates with an echo in each patch."""
        return self.around(self.grid(self._cells[1]))

    @cached_property
    def fill(self) -> FloatArray:
        """The share of each patch that has an echo."""
        possible = np.zeros(self.count.shape, np.float32)
        # The first gates are often blanked, and the sweep ends.
        possible[
            :,
            self.gates.gate[self.gates.starts].min() // self.gates_a_cell : -(
                -self.gates.shape[1] // self.gates_a_cell
            ),
        ] = self.gates_a_cell
        return np.asarray(self.count / np.maximum(self.around(possible), 1))

    def mean(self, values: FloatArray, otherwise: float) -> FloatArray:
        """Return the mean over each patch's gates that have a value, or ``otherwise`` if none has."""
        known = np.isfinite(values)
        count = self.count if known.all() else self.total(known)
        total = self.total(values if known.all() else np.where(known, values, np.float32(0)))
        return np.where(count > 0, total / np.maximum(count, 1), np.float32(otherwise))

    def roughness(self, values: FloatArray, most: float) -> FloatArray:
        """Return the mean step between neighbouring gates of a ray. No step counts for more than ``most``."""
        return self.mean(np.minimum(np.abs(np.diff(values, prepend=values[:1])), np.float32(most)) + self._gaps, most)

    @cached_property
    def _gaps(self) -> FloatArray:
        """NaN at the first gate behind a gap, and else zero."""
        return np.where(np.diff(self.gates.index, prepend=-2) == 1, np.float32(0), np.float32(np.nan))

    def at_gates(self, grid: FloatArray) -> FloatArray:
        """Return each cell's value at its gates."""
        return np.repeat(grid.take(self._cells[2]), self._cells[1])

    def grown(self, seeds: BoolArray, allowed: BoolArray | bool, n_cells: int) -> BoolArray:
        """Return the seeds, and the allowed cells that a chain of at most ``n_cells`` joins to one."""
        for _ in range(n_cells):
            seeds = seeds | self.around(seeds) & allowed
        return seeds


def clear_air_dbz(band: str | None) -> float:
    """Return the Z that eddies in clear air can reach. An unknown band counts as C band."""
    return CLEAR_AIR_DBZ.get("S" if band == "L" else band or "C", CLEAR_AIR_DBZ["X"])


def purity_of(rhohv: FloatArray, zdr_db: FloatArray) -> FloatArray:
    """Return ρhv · 2 √ZDR / (1 + ZDR), with ZDR linear. It is near 1 for round scatterers that are all alike.

    The second factor is approximated by 1 / (1 + 0.007 ZDR²), with ZDR in dB.
    The depolarization ratio is (1 − purity) / (1 + purity). A ρhv above 1 is noise, and counts as that far below 1.
    A negative ZDR counts for little, since attenuation makes it too. Without ZDR, ρhv alone counts.
    """
    return np.asarray((1 - np.abs(1 - rhohv)) / (1 + np.float32(0.007) * np.fmax(zdr_db, np.float32(-1)) ** 2))


@dataclass(frozen=True, eq=False)
class Moments:
    """At the gates of some ``Patches``. Z and ZDR are corrected as far as is known, and NaN where they are missing."""

    dbz: FloatArray
    zdr_db: FloatArray
    purity: FloatArray
    has_smooth_phase: BoolArray
    is_sheltered: BoolArray
    """Above the freezing level, where nothing lives, or behind a core, which weakens and mixes every echo."""


def polarimetric_precipitation(patches: Patches, moments: Moments, band: str | None) -> tuple[BoolArray, BoolArray]:
    """Return the cells that hold precipitation, and those together with the cells at its edge.

    Args:
        patches: Of a sweep.
        moments: At its gates.
        band: The letter of the frequency band, which says how strong the echo of clear air can be.
    """
    dbz, purity = (
        patches.mean(moments.dbz, -99),
        patches.mean(np.maximum(moments.purity, np.float32(_LEAST_PURITY)), np.nan),
    )
    phase_share, sheltered = patches.mean(moments.has_smooth_phase, 0), patches.mean(moments.is_sheltered, 0) > 0.5
    filled, has_zdr = patches.fill > FILLED, bool(np.isfinite(moments.zdr_db).any())
    even = patches.roughness(moments.zdr_db, _MOST_ZDR_STEP_DB) < SMOOTH_ZDR_DB if has_zdr else filled
    above_clear_air_db = dbz - clear_air_dbz(band)
    # A weak signal lowers ρhv and roughens ZDR, but leaves its mean. Insects raise that, and clutter roughens Z.
    faint = (patches.fill > HALF_FILLED) & (patches.roughness(moments.dbz, _MOST_Z_STEP_DB) < SMOOTH_DBZ_DB)
    faint &= sheltered | (above_clear_air_db > 0) & (patches.mean(moments.zdr_db, 0) < INSECT_ZDR_DB)

    seeds = filled & (purity > PURE) & (sheltered | even & (above_clear_air_db > 0))
    seeds |= (
        (patches.fill > SPARSE)
        & (phase_share > _SURE_PHASE_SHARE)
        & (purity > MIXED)
        & (dbz > np.where(even, MODERATE_DBZ, HEAVY_DBZ))
    )
    # Far out, some radars keep only Z.
    seeds |= faint & (~(purity <= MIXED) & (sheltered | even))
    allowed = faint & ~(purity < NOISY) | filled & (purity > PURE) & even & (above_clear_air_db > -_BELOW_CLEAR_AIR_DB)
    allowed |= (dbz > MODERATE_DBZ) & ((phase_share > _POSSIBLE_PHASE_SHARE) | ~(purity <= MIXED) | sheltered)
    inside = patches.grown(seeds, allowed, GROWTH_CELLS)
    return inside, patches.around(inside)


def precipitation_by_z(patches: Patches, dbz: FloatArray, velocity_m_per_s: FloatArray) -> BoolArray:
    """Return the cells in precipitation or at its edge, by the texture of Z (after Steiner and Smith 2002).

    The velocity counts too, if there is one. Insects and the sea can be as smooth as rain, and then pass for it.
    """
    roughness_db = patches.roughness(dbz, _MOST_Z_STEP_DB)
    # A storm's own slopes are steeper from one long gate to the next.
    limit_db = ROUGH_DBZ_DB * max(patches.spacing_km / _LONG_GATE_KM, 1) ** _LONG_GATE_EXPONENT
    still = patches.mean(np.abs(velocity_m_per_s), np.inf) < STILL_M_PER_S
    smooth = roughness_db < np.where(still, _STILL_ROUGHNESS, 1) * limit_db
    # One value all over is a code for "no echo".
    inside = patches.grown(
        smooth & (patches.fill > FILLED) & (roughness_db > _CONSTANT_Z_DB),
        (roughness_db < _EDGE_ROUGHNESS * limit_db) & ~still,
        _Z_GROWTH_CELLS,
    )
    is_ground = (roughness_db > _EDGE_ROUGHNESS * limit_db) & (patches.mean(dbz, -99) > HEAVY_DBZ)
    return np.asarray(patches.around(inside) & ~is_ground)


def spike_rays(gates: Gates, is_other: BoolArray, spacing_km: float, ray_step_deg: float) -> BoolArray:
    """Return the rays that hold far more echo which is not weather than the rays 3° to either side.

    That is another transmitter, also where rain on the ray hides that its power is the same at every range.
    """
    length_km = spacing_km * np.diff(np.append(0, np.cumsum(is_other, dtype=np.int32))[gates.bounds])
    aside = max(1, round(_SPIKE_ASIDE_DEG / max(ray_step_deg, 0.1)))
    return np.asarray(
        length_km > _SPIKE_KM + _SPIKE_RATIO * np.maximum(np.roll(length_km, aside), np.roll(length_km, -aside))
    )


def near_core(gates: Gates, core: BoolArray, *, spacing_km: float, ray_step_deg: float, circular: bool) -> BoolArray:
    """Return for each gate whether a core lies within about 5 km along its ray, or on a ray within 3°.

    Args:
        gates: The echo gates of a sweep.
        core: Which of them belong to a core.
        spacing_km: The length of a gate.
        ray_step_deg: The angle between neighbouring rays.
        circular: Whether the last ray lies beside the first.
    """
    cell = gates.gate // max(round(_CORE_CELL_KM / spacing_km), 1)
    grid = np.zeros((gates.shape[0], int(cell.max(initial=0)) + 1), np.int16)
    grid[gates.ray[core], cell[core]] = 1
    reach = min(round(_CORE_REACH_DEG / max(ray_step_deg, 0.01)), _MOST_CORE_REACH_RAYS)
    grid = ring_sum(grid, reach) if circular and reach else window_sum(grid, reach)
    return np.asarray(window_sum(grid.T, _CORE_REACH_CELLS).T[gates.ray, cell] > 0)
