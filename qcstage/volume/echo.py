"""A sweep's gates that hold an echo, what is known of each before its phase is seen, and the bits of `qc_flags`."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import IntFlag
from functools import reduce
from typing import Any

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import Gates
from qcstage.science.sun.hits import emitter_levels_db, range_term_db
from qcstage.science.sun.position import offsets_from_sun_deg
from qcstage.volume.fields import Fields, plausible
from qcstage.volume.model import Sweep
from qcstage.volume.moments import CORRECTED_ROLES, QUALITY_ROLES, Role

# On the ray of an emitter, a gate that stands this far above the emitter's level holds a true echo.
# Judgement: the emitter's own power varies by less from gate to gate.
_ABOVE_EMITTER_DB = 5.0

# An emitter this near to the sun is the sun, and any other is interference.
# Judgement: this covers the sun's disc, a usual beam and an error of pointing.
_SUN_REACH_DEG = 2.0

# Design: a power of two, whose step is ten times the rounding error of float32 at 60 dBZ.
_STEPS_PER_DB = 2**14

# Standard: the golden ratio. The fractions of its multiples spread evenly and never repeat.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Flag(IntFlag):
    SUN = 1
    INTERFERENCE = 2
    NOT_METEOROLOGICAL = 4
    ABOVE_FREEZING_LEVEL = 8
    CORRECTION_CAPPED = 16
    RAY_NOT_CORRECTED = 32
    BLOCKED = 64
    CENSORED = 128

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest signed type that holds it."""
        return np.min_scalar_type(-self.value - 1)

    def set_in(self, flags: IntArray) -> BoolArray:
        return np.asarray(flags & self.dtype.type(self) != 0)


USUAL_FLAGS = tuple(flag for flag in Flag if flag < Flag.BLOCKED)
"""Every output lists these. It lists the others only if their step ran."""


@dataclass(frozen=True, eq=False)
class Echo:
    shape: tuple[int, int]
    index: IntArray
    values: dict[Role, FloatArray]
    """Only of fields that have a value in this sweep."""
    flags: IntArray
    classes: IntArray
    """The ``EchoClass`` of each gate. Before `classified`, all are zero and the flags mark only emitters."""
    mapped: IntArray = field(default_factory=lambda: np.zeros(0, np.intp))
    """The entries that passed for precipitation, and are clutter by the site's map."""

    def gates(self, chosen: BoolArray | None = None) -> Gates:
        """Made anew for each use, since its tables are several times the size of the index."""
        return Gates(self.shape, (self.index if chosen is None else self.index.compress(chosen)).astype(np.intp))

    def get(self, role: Role) -> FloatArray:
        return self.values[role] if role in self.values else np.full(self.index.size, np.nan, np.float32)

    def sample(self, step: int, first_ray: int) -> IntArray:
        """Every ``step``-th entry, from one ray on and round the circle."""
        first = np.searchsorted(self.index, first_ray * self.shape[1])
        return np.asarray((first + np.arange(0, self.index.size, step)) % max(self.index.size, 1))

    def spread_sample(self, chosen: BoolArray, most: int, first_ray: int) -> IntArray:
        """At most so many of the chosen entries. A regular stride would take the same gates of every full ray."""
        entries = np.flatnonzero(chosen)
        if entries.size <= most:
            return entries
        first, count = np.searchsorted(entries, np.searchsorted(self.index, first_ray * self.shape[1])), np.arange(most)
        places = ((count + np.modf(count * _GOLDEN_RATIO)[0]) * (entries.size / most)).astype(int)
        return np.asarray(entries[(first + places) % entries.size])

    def at_least(self, role: Role, least: float) -> BoolArray:
        """A test passes where its field is missing."""
        return ~(self.values[role] < least) if role in self.values else np.ones(self.index.size, bool)

    def without(self, roles: Collection[Role]) -> "Echo":
        return replace(self, values={role: values for role, values in self.values.items() if role not in roles})

    def plus(self, dbz_db: FloatArray | float, zdr_db: FloatArray | float) -> "Echo":
        added_db: dict[Role, FloatArray | float] = {"dbz": dbz_db, "zdr": zdr_db}
        return replace(
            self, values={role: shifted(values, added_db.get(role, 0.0)) for role, values in self.values.items()}
        )


def shifted(values_db: FloatArray, added_db: FloatArray | float) -> FloatArray:
    """Their sum, without the rounding error of float32.

    Radars store Z in steps, so many gates lie exactly on a threshold. Adding an offset and taking it out again must
    leave them there.
    """
    if not isinstance(added_db, np.ndarray) and not added_db:
        return values_db
    steps = (values_db + added_db) * _STEPS_PER_DB
    return np.asarray(np.multiply(np.rint(steps, out=steps), 1 / _STEPS_PER_DB, out=steps))


def read_echo(sweep: Sweep, fields: Fields, gas_db_per_km: float) -> Echo:
    index, taken = _corrected_moments(sweep, fields)
    for role in QUALITY_ROLES if index.size else ():
        if moment := fields.undecoded(sweep, role):
            taken[role] = moment.at(index)
    present = {role: values for role, values in taken.items() if not np.isnan(values).all()}
    echo = Echo(sweep.shape, index.astype(np.int32), present, *np.zeros((2, index.size), np.int8))
    if "dbz" in present:
        gates = echo.gates()
        # Sweeps that were padded to a common axis end before it does.
        range_km = sweep.range_m[: (gates.last(index) % sweep.shape[1]).max() + 1] / 1000
        level_db = emitter_levels_db(
            gates, present["dbz"], range_km, gas_db_per_km=gas_db_per_km, ray_step_deg=sweep.ray_step_deg
        )
        _flag_emitters(echo, sweep, fields, level_db, range_term_db(range_km, gas_db_per_km))
    return echo


def _corrected_moments(sweep: Sweep, fields: Fields) -> tuple[IntArray, dict[Role, FloatArray]]:
    """The gates where any of them has a value, and their values there."""
    moments = {role: moment for role in CORRECTED_ROLES if (moment := fields.undecoded(sweep, role))}
    if not moments:
        return np.zeros(0, np.intp), {}
    index = np.flatnonzero(reduce(np.logical_or, (moment.maybe_valid() for moment in moments.values())))
    taken = {role: plausible(role, moment.at(index)) for role, moment in moments.items()}
    valid = ~reduce(np.logical_and, map(np.isnan, taken.values()))
    return (index, taken) if valid.all() else (index[valid], {role: values[valid] for role, values in taken.items()})


def _flag_emitters(echo: Echo, sweep: Sweep, fields: Fields, level_db: FloatArray, term_db: FloatArray) -> None:
    rays = np.flatnonzero(np.isfinite(level_db))
    if not rays.size:
        return
    site, gates, dbz = fields.volume.site, echo.gates(), echo.get("dbz")
    azimuth_offset_deg, elevation_offset_deg = offsets_from_sun_deg(
        sweep.azimuth_deg[rays], sweep.elevation_deg[rays], sweep.time_s[rays], site.latitude_deg, site.longitude_deg
    )
    for ray, off_deg in zip(rays, np.hypot(azimuth_offset_deg, elevation_offset_deg), strict=True):
        along = slice(gates.bounds[ray], gates.bounds[ray + 1])
        own = ~(dbz[along] - term_db[echo.index[along] - ray * echo.shape[1]] > level_db[ray] + _ABOVE_EMITTER_DB)
        echo.flags[along][own] = Flag.SUN if off_deg < _SUN_REACH_DEG else Flag.INTERFERENCE
