"""What a measurement rests on: the profile's keys that were read to make it, and what they came to.

A source observes through stand-ins that note each read. Later, the same names are looked up in the profile as it is
then. Fields, facts of the radar and the freezing level count by what they came to, so that writing down what was found
anyway changes nothing.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, cast

from pydantic_core import to_jsonable_python

from qcstage.errors import FileError, NoEvidenceError, ProfileError
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.profile.watching import value_of
from qcstage.volume.fields import empty_fields, field_names
from qcstage.volume.freezing import FREEZING_LEVEL
from qcstage.volume.model import FieldInfo, Volume
from qcstage.volume.moments import MOMENTS, Role
from qcstage.volume.radar_facts import RadarFacts, facts_of, radar_record

FIELD, FACT, FREEZING = "field:", "radar:", "freezing level"
SERIES_LEVEL = "series_level_m"
"""In the data of evidence whose freezing level came from a series."""
# A row that arrives after a volume changes the level that is interpolated for it, mostly by less than this.
_SAME_SERIES_LEVEL_M = 300.0


class WatchedNames(Mapping[Role, str]):
    """The field of each role."""

    def __init__(self, names: Mapping[Role, str], reads: set[str]) -> None:
        self._names, self._reads = names, reads

    def __getitem__(self, role: Role) -> str:
        self._reads.add(FIELD + role)
        return self._names[role]

    def __iter__(self) -> Iterator[Role]:
        self._reads.update(FIELD + role for role in MOMENTS)
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class WatchedFacts:
    def __init__(self, facts: RadarFacts, reads: set[str]) -> None:
        self._facts, self._reads = facts, reads

    def __getattr__(self, name: str) -> Any:
        self._reads.add(FACT + name)
        return getattr(self._facts, name)


def assumptions_of(reads: Collection[str], volume: Volume, profile: Profile) -> dict[str, Any]:
    """What was read, with enough of the volume to look it up again without the file."""
    about: dict[str, Any] = {}
    if any(name.startswith(FIELD) for name in reads):
        about["fields"] = {name: info.text("standard_name") for name, info in volume.fields.items()}
        about |= {"empty": empty} if (empty := empty_fields(volume)) else {}
    if any(name.startswith(FACT) for name in reads):
        # Constants may change from volume to volume, and few measurements read them.
        needed = any(name.startswith(FACT + "constant") for name in reads)
        about["instrument"] = {
            name: each for name, each in radar_record(volume).items() if needed or "constant" not in name
        }
    if FREEZING in reads:
        about["month"] = datetime.fromtimestamp(volume.start_s, UTC).month
    return {"about": about, "values": {name: _look_up(name, about, profile) for name in sorted(reads)}}


def changed(assumptions: Mapping[str, Any], profile: Profile) -> list[str]:
    """The settings that would now come out differently."""
    about = assumptions["about"]
    names = [name for name, value in assumptions["values"].items() if _look_up(name, about, profile) != value]
    return [
        name.replace(FIELD, "fields.").replace(FACT, "the radar's ").replace(FREEZING, "environment.freezing_level_m")
        for name in names
    ]


def _look_up(name: str, about: Mapping[str, Any], profile: Profile) -> Any:
    if name.startswith(FIELD):
        infos = {field: FieldInfo({"standard_name": standard}) for field, standard in about["fields"].items()}
        with suppress(ProfileError):
            return field_names(infos, profile, "", about.get("empty", ())).get(cast(Role, name.removeprefix(FIELD)))
        return None
    if name.startswith(FACT):
        return to_jsonable_python(getattr(facts_of(profile, about["instrument"]), name.removeprefix(FACT)))
    if name == FREEZING:
        setting = profile.environment.freezing_level_m
        if isinstance(setting, str):
            return [setting, profile.environment.max_gap_hours]
        return setting[about["month"] - 1] if isinstance(setting, list) else setting
    return value_of(profile, name)


def series_still_gives(level_m: float, time_s: float, profile: Profile) -> bool:
    """Whether the profile's series still has about this freezing level for a time. A row that is gone says nothing."""
    setting, max_gap_s = profile.environment.freezing_level_m, 3600 * profile.environment.max_gap_hours
    with suppress(NoEvidenceError, FileError):
        if isinstance(setting, str):
            return (
                abs(read_series(profile.locate(setting), FREEZING_LEVEL).at(time_s, max_gap_s=max_gap_s) - level_m)
                <= _SAME_SERIES_LEVEL_M
            )
    return True
