"""Which of a volume's fields plays which role."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qcstage.errors import ProfileError
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.volume.model import ALL_RAYS, FieldInfo, Sweep, Undecoded, Volume
from qcstage.volume.moments import MOMENTS, Role, named_as, role_of
from qcstage.volume.packing import Packing, StoredGates

# Without these the corrections lose little, so a tie among them stops nothing.
_OPTIONAL: tuple[Role, ...] = ("dbz_v", "dbz_unfiltered", "snr", "sqi", "velocity", "width")
_DECIBELS: tuple[Role, ...] = ("dbz", "dbz_v", "dbz_unfiltered", "zdr")

# Judgement: no radar measures a Z or a ZDR outside these limits, so such a value is a code for "no data".
_PLAUSIBLE_DB = (-100, 150)


@dataclass(frozen=True)
class Fields:
    names: Mapping[Role, str]
    volume: Volume
    absent: dict[Role, str]
    """Fields that the profile names and the volume lacks."""
    empty: list[str]
    """Fields that would be chosen for a role, but hold nothing while another field for that role does."""
    unused: Mapping[Role, str]
    """Why a role has no field although the volume may hold one: it is switched off, or it is broken."""

    def without(self, reasons: Mapping[Role, str]) -> "Fields":
        names = {role: name for role, name in self.names.items() if role not in reasons}
        return replace(self, names=names, unused={**self.unused, **reasons})

    def read(self, sweep: Sweep, role: Role, rays: slice = ALL_RAYS) -> FloatArray | None:
        values = sweep.read(self.names[role], rays) if role in self.names else None
        return None if values is None else plausible(role, values)

    def undecoded(self, sweep: Sweep, role: Role) -> Undecoded | None:
        if role not in self.names:
            return None
        if sweep.undecoded:
            return sweep.undecoded(self.names[role])
        values = sweep.read(self.names[role], ALL_RAYS)
        return None if values is None else StoredGates(values, Packing(values.dtype))

    def read_or_missing(self, sweep: Sweep, role: Role, rays: slice = ALL_RAYS) -> FloatArray:
        values = self.read(sweep, role, rays)
        return sweep.missing(rays) if values is None else values

    def unfiltered(self) -> Role:
        return "dbz_unfiltered" if "dbz_unfiltered" in self.names else "dbz"

    def lack(self, *roles: Role) -> str | None:
        """The reason that a step or source can't run, if any of these is absent."""
        for role in roles:
            if role in self.unused:
                return self.unused[role]
            if role not in self.names:
                wanted = f"field {self.absent[role]} (fields.{role})" if role in self.absent else MOMENTS[role].title
                return f"no {wanted} among {', '.join(self.volume.fields) or 'no fields'}"
        return None


def plausible(role: Role, values: FloatArray) -> FloatArray:
    """Values that no radar measures, such as rays of -320 dBZ, are missing."""
    low, high = _PLAUSIBLE_DB
    if (
        values.size
        and role in _DECIBELS
        and (np.fmin.reduce(values, axis=None) < low or np.fmax.reduce(values, axis=None) > high)
    ):
        return np.where((values < low) | (values > high), np.float32(np.nan), values)
    return values


def choose_fields(volume: Volume, profile: Profile) -> Fields:
    absent = {role: name for role in MOMENTS if (name := getattr(profile.fields, role)) and name not in volume.fields}
    empty = [name for role in MOMENTS if role not in _OPTIONAL for name in _giving_way(volume, role)]
    off = {role: f"the {MOMENTS[role].title} is switched off by fields.{role} = false" for role in _off(profile)}
    return Fields(field_names(volume.fields, profile, volume.label, empty), volume, absent, empty, off)


def _off(profile: Profile) -> list[Role]:
    return [role for role in MOMENTS if getattr(profile.fields, role) is False]


def _giving_way(volume: Volume, role: Role) -> list[str]:
    named = named_as(role, volume.fields)
    rivals = named + _by_standard_name(role, volume.fields, [name for name in volume.fields if role_of(name) is None])
    for place, name in enumerate(rivals if len(rivals) > 1 else ()):
        if any(_varies(sweep.read(name, ALL_RAYS)) for sweep in volume.sweeps):
            return rivals[:place]
    return []


def _varies(values: FloatArray | None) -> bool:
    """A field that holds one value everywhere holds a code for "no data"."""
    return values is not None and bool(np.fmin.reduce(values, axis=None) < np.fmax.reduce(values, axis=None))


def field_names(
    infos: Mapping[str, FieldInfo], profile: Profile, label: str, empty: Collection[str] = ()
) -> dict[Role, str]:
    """Fields that are ``empty`` are taken only if the profile names them."""
    given: dict[Role, str] = {role: name for role in MOMENTS if (name := getattr(profile.fields, role))}
    names = {role: name for role, name in given.items() if name in infos}
    corrected = [names[role] for role in ("dbz", "dbz_v", "zdr") if role in names]
    if len(set(corrected)) < len(corrected):
        raise ProfileError(f"{profile.origin.label}: [fields] gives one field two roles; name each once")
    for match in (_by_name, _by_standard_name):
        for role in [role for role in MOMENTS if role not in (*given, *names, *_off(profile))]:
            matches = match(role, infos, [name for name in infos if name not in (*names.values(), *empty)])
            if len(matches) == 1:
                names[role] = matches[0]
            elif matches and role not in _OPTIONAL:
                raise ProfileError(
                    f"{label}: {' and '.join(matches)} could each be the {MOMENTS[role].title}; "
                    f'choose one under [fields] in {profile.origin.label}, as in {role} = "{matches[0]}"'
                )
    if "dbz" not in names and "dbz" not in given and "dbz_unfiltered" in names:
        names["dbz"] = names["dbz_unfiltered"]
    return names


def _by_name(role: Role, _infos: Mapping[str, FieldInfo], free: list[str]) -> list[str]:
    for alias in MOMENTS[role].names.split():
        if matches := [alias] if alias in free else [name for name in free if name.lower() == alias.lower()]:
            return matches
    return []


def _by_standard_name(role: Role, infos: Mapping[str, FieldInfo], free: list[str]) -> list[str]:
    return [name for name in free if infos[name].text("standard_name") in MOMENTS[role].standard_names.split()]
