"""A sample of short stretches of the rays, by which the health of each moment is judged.

Precipitation is even in Z, has a smooth phase and has a high ρhv. Any two of these can vouch for it, so that the third
moment, and ZDR, can be judged without being trusted.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcstage.profile.site import PhaseTable
from qcstage.science.arrays import BoolArray, FloatArray, IntArray, wrap
from qcstage.science.echo_limits import NEAREST_RANGE_M
from qcstage.volume.echo import Echo
from qcstage.volume.model import Sweep
from qcstage.volume.moments import QUALITY_ROLES, Role
from qcstage.volume.phase import Coding, guess_coding

# Judgement: a weaker echo is often clear air, and its moments are noisy on any radar.
STRETCH_DBZ = 15.0

# Judgement: so many stretches are enough for a share and a median, and seven gates for a texture.
_STRETCHES_A_SWEEP, _STRETCHES_A_VOLUME, _HALF_GATES = 3000, 15_000, 3

# The limits of precipitation: on the mean steps of Z and of the phase from gate to gate, and on ρhv.
# Data: on the real volumes of benchmarks/sick_moments.py, the median steps in rain reach 3.1 dB and 3.6°.
_EVEN_STEP_DB, _SMOOTH_STEP_DEG, _PRECIPITATION_RHOHV = 4.0, 6.0, 0.95

# Judgement: echo of this ρhv is sampled whatever its Z, since Z may be what is broken.
_SAMPLED_RHOHV = 0.98

# Judgement: a phase that spans little and would be this rough in radians is in degrees.
_ROUGH_STEP_DEG = 12.0

_ROLES: tuple[Role, ...] = ("dbz", "zdr", *QUALITY_ROLES)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Each array has a row for each stretch. The stretches are in the order of their sweeps."""

    entries: Sequence[IntArray]
    """For each sweep, the entries of its echo in the middle of its stretches."""
    length_km: FloatArray
    """Of the echo that a stretch stands for, summed over the rays."""
    range_m: FloatArray
    elevation_deg: FloatArray
    is_whole: BoolArray
    """Whether no gate of it is empty."""
    has_phase: BoolArray
    """Whether its sweep has one."""
    values: dict[Role, FloatArray]
    """A column for each gate, and NaN where a sweep lacks the moment. The known offsets are taken out."""
    coding: Coding

    def of_sweep(self, number: int) -> "Stretches":
        first = sum(at.size for at in self.entries[:number])
        own = slice(first, first + self.entries[number].size)
        columns = (self.length_km, self.range_m, self.elevation_deg, self.is_whole, self.has_phase)
        length_km, range_m, elevation_deg, is_whole, has_phase = (column[own] for column in columns)
        values = {role: values[own] for role, values in self.values.items()}
        entries = [self.entries[number]]
        return Stretches(entries, length_km, range_m, elevation_deg, is_whole, has_phase, values, self.coding)

    def without(self, roles: Set[Role]) -> "Stretches":
        values = {role: np.full_like(own, np.nan) if role in roles else own for role, own in self.values.items()}
        return replace(self, values=values, has_phase=self.has_phase & ("phidp" not in roles))

    def middle(self, role: Role) -> FloatArray:
        return self.values[role][:, _HALF_GATES]

    def mean(self, role: Role) -> FloatArray:
        return np.asarray(self.values[role].mean(axis=1))

    def step(self, role: Role) -> FloatArray:
        """The mean size of the steps from gate to gate."""
        if role not in self._steps:
            steps = np.diff(self.values[role], axis=1)
            self._steps[role] = np.abs(wrap(steps, self.coding.period_deg) if role == "phidp" else steps).mean(axis=1)
        return self._steps[role]

    @cached_property
    def _steps(self) -> dict[Role, FloatArray]:
        return {}

    def at_100_km_dbz(self) -> FloatArray:
        """The Z that would give the same signal from that range."""
        return np.asarray(self.mean("dbz") - 20 * np.log10(np.maximum(self.range_m, 1) / 100_000))

    def km(self, chosen: BoolArray) -> float:
        return float(self.length_km @ chosen)

    def gather(self, of_sweep: Callable[[int], FloatArray | float]) -> FloatArray:
        """In the middle of each stretch, what a function gives for the echo of the sweep with a number."""
        parts = [(np.asarray(of_sweep(number)), at) for number, at in enumerate(self.entries)]
        return np.concatenate([values[at] if values.ndim else np.full(at.size, values) for values, at in parts])

    @cached_property
    def is_even(self) -> BoolArray:
        strong = self.is_whole & (self.range_m > NEAREST_RANGE_M) & (self.middle("dbz") > STRETCH_DBZ)
        return np.asarray(strong & (self.step("dbz") < _EVEN_STEP_DB))

    @cached_property
    def is_smooth(self) -> BoolArray:
        return np.asarray(self.step("phidp") < _SMOOTH_STEP_DEG)

    @cached_property
    def is_pure(self) -> BoolArray:
        return np.asarray(self.mean("rhohv") > _PRECIPITATION_RHOHV)


def sample_stretches(
    sweeps: Sequence[Sweep],
    echoes: Sequence[Echo],
    table: PhaseTable,
    *,
    says_radians: bool,
    least_dbz: float = STRETCH_DBZ,
) -> Stretches:
    most = min(_STRETCHES_A_SWEEP, 1 + _STRETCHES_A_VOLUME // len(sweeps))
    entries, columns, parts = [], [], {role: list[FloatArray]() for role in _ROLES}
    for sweep, echo in zip(sweeps, echoes, strict=True):
        strong = ((echo.get("dbz") > least_dbz) | (echo.get("rhohv") > _SAMPLED_RHOHV)) & (echo.flags == 0)
        entries.append(at := echo.spread_sample(strong, most, sweep.north_ray))
        window = (at[:, None] + np.arange(-_HALF_GATES, _HALF_GATES + 1)).clip(0, max(echo.index.size - 1, 0))
        ray, gate = np.divmod(echo.index[at], sweep.shape[1])
        is_whole = (np.ptp(echo.index[window], axis=1) == 2 * _HALF_GATES) & (np.diff(window) > 0).all(axis=1)
        is_whole &= (gate >= _HALF_GATES) & (gate < sweep.shape[1] - _HALF_GATES)
        length_km = np.full(at.size, np.count_nonzero(strong) * sweep.spacing_km / max(at.size, 1))
        columns.append(
            (
                length_km,
                sweep.range_m[gate],
                sweep.elevation_deg[ray],
                is_whole,
                np.full(at.size, "phidp" in echo.values),
            )
        )
        for role in _ROLES:
            parts[role].append(echo.values[role][window] if role in echo.values else np.full(window.shape, np.nan))
    values = {role: np.concatenate(parts[role], dtype=np.float32) for role in _ROLES}
    ends = (
        np.fmin.reduce(values["phidp"], None, initial=np.inf),
        np.fmax.reduce(values["phidp"], None, initial=-np.inf),
    )
    as_radians_deg = np.abs(wrap(np.degrees(np.diff(values["phidp"]))))
    is_smooth = np.sum(as_radians_deg < _ROUGH_STEP_DEG) > np.sum(as_radians_deg >= _ROUGH_STEP_DEG)
    coding = guess_coding((float(ends[0]), float(ends[1])), table, may_be_radians=says_radians or bool(is_smooth))
    values["phidp"] *= coding.degrees_per_unit
    length_km, range_m, elevation_deg, is_whole, has_phase = map(np.concatenate, zip(*columns, strict=True))
    return Stretches(entries, length_km, range_m, elevation_deg, is_whole, has_phase, values, coding)
