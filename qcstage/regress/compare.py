"""How two volumes differ as their readers see them, sweep by sweep."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.common.quantities import ALPHA, rounded
from qcstage.errors import ProfileError
from qcstage.io.limits import reading
from qcstage.io.objects import open_object
from qcstage.io.readers.formats import open_volume
from qcstage.io.writers.products import ADDED_NAMES
from qcstage.science.arrays import FloatArray, wrap
from qcstage.volume.model import Sweep, Volume
from qcstage.volume.moments import MOMENTS, Role, named_as, role_of
from qcstage.volume.plan import START, handed_values

ALL_FIELDS = "default"

# Judgement: float32 and the formats' own rounding change less than this.
_USUAL_TOLERANCES = {
    "azimuth_deg": 1e-3,
    "elevation_deg": 1e-3,
    "range_m": 0.1,
    "time_s": 1e-3,
    "altitude_m": 0.1,
    "position_deg": 1e-5,
    "values": 1e-3,
}

# Judgement: each is a little more than one stored step of its field.
_FIELD_TOLERANCES = {ALL_FIELDS: 0.01, "qc_phidp": 0.04}

# Judgement: the system phase is recorded in hundredths of a degree, and may be rounded either way.
_SYSTEM_PHASE_STEP_DEG = 0.011

# It counts rays, and says nothing of the result.
_NOT_COMPARED = ("system_phase_rays",)


@contextmanager
def contents_of(given: Any) -> Iterator[Volume]:
    """Of a path, or of a Radar."""
    if isinstance(given, str | os.PathLike):
        with open_volume([Path(given)], as_measured=False) as opened:
            yield opened.volume
    else:
        yield open_object(given, as_measured=False).volume


def applied_steps(volume: Volume) -> dict[str, dict[str, Any]]:
    """By step, what decides the result. Times, paths, versions and wording are left out."""
    with reading(volume.label):
        steps = json.loads(volume.provenance)["steps"] if volume.provenance else []
        return {
            step["name"]: {key: step.get(key) for key in ("status", "source", "method")} | step.get("values", {})
            for step in steps
        }


def fields_meant_by(name: str, volume: Volume) -> list[str]:
    """Return the fields that a role's own name, or one of its usual names, stands for.

    In a corrected volume that is the corrected field. With `_raw` after the name, it is the measured one.
    """
    stem = name.removesuffix("_raw")
    role = next((role for role in MOMENTS if role == stem.lower()), role_of(stem))
    if role is None:
        return []
    with reading(volume.label):
        record = json.loads(volume.provenance) if volume.provenance else {}
        # The run may have been told which field to take, so its record counts before the names.
        chosen = record.get("fields", {}).get(role)
        adds_fields = record.get("profile", {}).get("output", {}).get("fields") == "add"
    fields = [chosen] if chosen else _candidates(role, volume)
    if adds_fields and role in ADDED_NAMES and (corrected := ADDED_NAMES[role][0]) in volume.fields:
        return [corrected] if stem == name else fields
    fields = fields if stem == name else [f"{field_name}_raw" for field_name in fields]
    return [field_name for field_name in fields if field_name in volume.fields]


def _candidates(role: Role, volume: Volume) -> list[str]:
    """The field with the best name for a role, or else those with its standard name."""
    standard_names = MOMENTS[role].standard_names.split()
    fields = named_as(role, volume.fields)[:1] or [
        name
        for name, info in volume.fields.items()
        if info.text("standard_name") in standard_names and not role_of(name)
    ]
    return _candidates("dbz_unfiltered", volume) if role == "dbz" and not fields else fields


@dataclass(frozen=True)
class Tolerances:
    """By field, by coordinate, and ``values`` for the numbers that were applied."""

    given: Mapping[str, float] = field(default_factory=dict)

    def of(self, name: str) -> float:
        if name in _USUAL_TOLERANCES:
            return self.given.get(name, _USUAL_TOLERANCES[name])
        # Flags are bits, so no tolerance of all fields applies to them.
        fallback = (
            0.0
            if name == "qc_flags"
            else self.given.get(ALL_FIELDS, _FIELD_TOLERANCES.get(name, _FIELD_TOLERANCES[ALL_FIELDS]))
        )
        return self.given.get(name, fallback)

    def for_fields_of(self, one: Volume, other: Volume) -> "Tolerances":
        """Return these tolerances with each usual name, such as ZDR, replaced by the field that it stands for."""
        exact = {ALL_FIELDS, *_USUAL_TOLERANCES, *one.fields, *other.fields}
        meant = {
            name: fields_meant_by(name, one) + fields_meant_by(name, other) for name in self.given if name not in exact
        }
        if unknown := sorted(name for name, fields in meant.items() if not fields):
            raise ProfileError(
                f"a tolerance names {', '.join(unknown)}, but {one.label} has only {', '.join(one.fields)}"
            )
        by_role = {field_name: self.given[name] for name, fields in meant.items() for field_name in fields}
        return Tolerances(by_role | {name: limit for name, limit in self.given.items() if name in exact})


@dataclass(frozen=True)
class Place:
    sweep: int
    azimuth_deg: float | None
    elevation_deg: float | None
    range_m: float | None


@dataclass(frozen=True)
class Difference:
    name: str
    kind: str
    """One of value, mask, missing, geometry and applied."""
    message: str
    count: int | None = None
    largest: float | None = None
    """The second volume less the first, as is the mean."""
    mean: float | None = None
    worst: Place | None = None

    def __str__(self) -> str:
        sizes = "" if self.largest is None else f", largest {self.largest:+g}, mean {self.mean:+g}"
        worst = (
            self.worst and f", worst in sweep {self.worst.sweep} at {self.worst.azimuth_deg}°, {self.worst.range_m} m"
        )
        return f"{self.name}: {self.message}{sizes}{worst or ''}"


class _Tally:
    def __init__(self, name: str, kind: str, what: str) -> None:
        self._name, self._kind, self._what = name, kind, what
        self._count, self._total, self._largest = 0, 0.0, 0.0
        self._worst: Place | None = None

    def add(self, number: int, sweep: Sweep, change: FloatArray, tolerance: float) -> None:
        """``change`` is shaped as rays by gates, either of which may be one."""
        differs = np.abs(change) > tolerance
        if not differs.any():
            return
        self._count, self._total = (
            self._count + int(differs.sum()),
            self._total + float(change[differs].sum(dtype=np.float64)),
        )
        ray, gate = np.unravel_index(np.where(differs, np.abs(change), 0).argmax(), change.shape)
        if abs(change[ray, gate]) > abs(self._largest):
            self._largest = float(change[ray, gate])
            self._worst = Place(
                number,
                *(
                    rounded(value, 2)
                    for value in (sweep.azimuth_deg[ray], sweep.elevation_deg[ray], sweep.range_m[gate])
                ),
            )

    def result(self) -> Iterator[Difference]:
        if self._count:
            sizes = (
                (None, None)
                if self._kind == "mask"
                else (rounded(self._largest, 9), rounded(self._total / self._count, 9))
            )
            yield Difference(self._name, self._kind, f"{self._count} {self._what}", self._count, *sizes, self._worst)


def compare(first: Any, second: Any, tolerances: Tolerances) -> list[Difference]:
    """Each is a path or a Radar."""
    with contents_of(first) as one, contents_of(second) as other:
        tolerances = tolerances.for_fields_of(one, other)
        differences = [
            Difference(name, "missing", f"only in {has.label}")
            for has, lacks in ((one, other), (other, one))
            for name in has.fields
            if name not in lacks.fields
        ]
        shapes = [[sweep.shape for sweep in volume.sweeps] for volume in (one, other)]
        if shapes[0] != shapes[1]:
            differences.append(Difference("sweeps", "geometry", f"rays and gates are {shapes[0]} and {shapes[1]}"))
        else:
            differences += [*_geometry(one, other, tolerances), *_fields(one, other, tolerances)]
        return differences + list(_applied(one, other, tolerances.of("values")))


def _geometry(one: Volume, other: Volume, tolerances: Tolerances) -> Iterator[Difference]:
    places_deg = [np.array([volume.site.latitude_deg, volume.site.longitude_deg]) for volume in (one, other)]
    if np.abs(wrap(places_deg[1] - places_deg[0])).max() > tolerances.of("position_deg"):
        yield Difference("position_deg", "geometry", f"{places_deg[0].tolist()} and {places_deg[1].tolist()}")
    for name in ("azimuth_deg", "elevation_deg", "time_s", "altitude_m", "range_m"):
        tally = _Tally(name, "geometry", "gates differ" if name == "range_m" else "rays differ")
        for number, (sweep, other_sweep) in enumerate(zip(one.sweeps, other.sweeps, strict=True)):
            change = getattr(other_sweep, name) - getattr(sweep, name)
            change = wrap(change) if name == "azimuth_deg" else change
            tally.add(number, sweep, change[None] if name == "range_m" else change[:, None], tolerances.of(name))
        yield from tally.result()


def _fields(one: Volume, other: Volume, tolerances: Tolerances) -> Iterator[Difference]:
    for name in (name for name in one.fields if name in other.fields):
        values, masks = (_Tally(name, "value", "gates differ"), _Tally(name, "mask", "gates are missing in only one"))
        for number, pair in enumerate(zip(one.sweeps, other.sweeps, strict=True)):
            before, after = (sweep.read_or_missing(name) for sweep in pair)
            values.add(number, pair[0], after - before, tolerances.of(name))
            masks.add(number, pair[0], (np.isnan(before) != np.isnan(after)).view(np.int8), 0)
        yield from (*values.result(), *masks.result())


def _applied(one: Volume, other: Volume, tolerance: float) -> Iterator[Difference]:
    before, after = applied_steps(one), applied_steps(other)
    for step in before | after:
        if step not in before or step not in after:
            yield Difference(step, "applied", f"a step only of {one.label if step in before else other.label}")
            continue
        if (START + ALPHA in before[step]) != (START + ALPHA in after[step]):
            # Early releases recorded only the ratios that a fit started from.
            before[step], after[step] = handed_values(before[step]), handed_values(after[step])
        for key in (key for key in before[step] if key in after[step] and key not in _NOT_COMPARED):
            old, new = before[step][key], after[step][key]
            numbers = isinstance(old, int | float) and isinstance(new, int | float)
            if (
                abs(new - old) > tolerance + _SYSTEM_PHASE_STEP_DEG * (key == "system_phase_deg")
                if numbers
                else old != new
            ):
                yield Difference(f"{step}.{key}", "applied", f"{old} and {new}")
