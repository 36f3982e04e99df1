"""What a measurement rests on: the settings that its source declares, and what they came to.

Later, the same names are looked up in the profile as it is then. Fields, facts of the radar, the altitude and the
freezing level count by what they came to, so that writing down what was found anyway changes nothing.
"""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import reduce
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from qcstage.common.quantities import rounded
from qcstage.errors import FileError, NoEvidenceError, ProfileError
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.profile.site import PhaseTable
from qcstage.registry import STATIC
from qcstage.volume.analysis import Analysis
from qcstage.volume.echo_class import CLASS_ROLES
from qcstage.volume.facts import Facts, facts_of, radar_record
from qcstage.volume.fields import field_names
from qcstage.volume.freezing import FREEZING_LEVEL, FreezingLevel
from qcstage.volume.melting_layer import MeltingLayerTable
from qcstage.volume.model import FieldInfo
from qcstage.volume.moments import ECHO_ROLES, Role

FIELD, FACT, FREEZING = "field:", "radar:", "freezing level"
SERIES_LEVEL = "series_level_m"
"""In the data of evidence whose freezing level came from a series. A merged row has one for each of its volumes."""
_ALTITUDE, _STATIC_Z, _MAPS = "site:altitude_m", "static Z offset", "blockage.sources"

# Judgement: a row that arrives after a volume changes the level that is interpolated for it, mostly by less than this.
_SAME_SERIES_LEVEL_M = 300.0

# Judgement: `init` rounds what the file says, and the same fact with fewer digits is no change.
_SAME_SHARE, _SAME_ALTITUDE_M = 1e-3, 0.5
# A measured wavelength jitters from volume to volume, and would give each its own settings. This is well within that.
_FACT_DIGITS = 4

# Judgement: the ZDR of rain changes by 0.035 dB for each dB of Z, so this moves it by a third of its assumed error.
_SAME_STATIC_Z_DB = 1.0


def field_settings(*roles: Role) -> frozenset[str]:
    return frozenset(FIELD + role for role in roles)


def radar_settings(*facts: str) -> frozenset[str]:
    """By their names in ``RadarFacts``."""
    return frozenset(FACT + fact for fact in facts)


# What each part of the analysis rests on.
ECHO_SETTINGS = field_settings(*ECHO_ROLES, *CLASS_ROLES) | radar_settings("gas_db_per_km")
PHASE_SETTINGS = ECHO_SETTINGS | radar_settings("wavelength_cm") | {f"phase.{key}" for key in PhaseTable.model_fields}
WET_SETTINGS = ECHO_SETTINGS | {"environment.overhead_km", "environment.wet_dbz"}
BEAM_SETTINGS = radar_settings("beamwidths_deg") | {_ALTITUDE}
MELTING_SETTINGS = ECHO_SETTINGS | BEAM_SETTINGS | MeltingLayerTable.measuring_keys("melting_layer")


def freezing_settings(level: FreezingLevel) -> frozenset[str]:
    """Of telling rain from snow. A level from the store counts only because the volume shows none."""
    settings = frozenset({FREEZING, _ALTITUDE}) | (MELTING_SETTINGS if level.source != "profile" else set())
    return settings | {"melting_layer.max_age_hours"} if level.source in ("store", "assumed") else settings


def pure_rain_settings(level: FreezingLevel) -> frozenset[str]:
    """Of the weather gates below the melting layer, and their phase."""
    depth = {"environment.melting_depth_m"} if level.bottom_m is None else set()
    return PHASE_SETTINGS | BEAM_SETTINGS | freezing_settings(level) | depth


def blockage_settings(analysis: Analysis, profile: Profile) -> frozenset[str]:
    """Of the gates that are clear of obstacles, and of their correction.

    The learned map is not among them. Like a measured offset, it tells what was known of the radar at the time.
    """
    settings = frozenset({"blockage.sectors", "blockage.terrain"})
    blockages = [analysed.blockage for analysed in analysis.sweeps if analysed.blockage]
    if _of_profile("blockage.terrain", profile):
        settings |= BEAM_SETTINGS | {_MAPS}
    if any(blockage.zdr_bias_db.any() for blockage in blockages):
        settings |= {"blockage.max_loss_db"}
    return settings | {_MAPS} if blockages else settings


def static_offset_settings(analysis: Analysis, profile: Profile) -> frozenset[str]:
    """Of a result that depends on the calibrated Z of its gates, unless a measured offset has calibrated them."""
    return frozenset({_STATIC_Z} if analysis.prior.offsets.z_db == _of_profile(_STATIC_Z, profile) else ())


def assumptions_of(settings: Collection[str], facts: Facts, profile: Profile) -> dict[str, Any]:
    """The settings' values, with enough of the volume to look them up again without the file."""
    volume, about = facts.volume, dict[str, Any]()
    if any(name.startswith(FIELD) for name in settings):
        about["fields"] = {name: info.text("standard_name") for name, info in volume.fields.items()}
        about |= {"empty": facts.fields.empty} if facts.fields.empty else {}
    if any(name.startswith(FACT) for name in settings):
        # Constants may change from volume to volume, and few measurements read them.
        needed = any(name.startswith(FACT + "constant") for name in settings)
        about["instrument"] = {
            name: value and float(f"{value:.{_FACT_DIGITS}g}")
            for name, value in radar_record(volume).items()
            if needed or "constant" not in name
        }
    if FREEZING in settings:
        about["month"] = datetime.fromtimestamp(volume.start_s, UTC).month
    if _ALTITUDE in settings:
        # A mobile radar's altitude changes a little from volume to volume, and each change would be stored.
        about["altitude_m"] = rounded(facts.file_altitude_m, 0)
    return {"about": about, "values": _looked_up(settings, about, profile)}


def joined(parts: Iterable[Mapping[str, Any]], keys: Collection[str], profile: Profile) -> dict[str, Any]:
    """Of a result that rests on several measurements, and on some keys of the profile besides."""
    about, values = dict[str, Any](), dict[str, Any]()
    for part in parts:
        about, values = about | part["about"], values | part["values"]
    # Looked up again, since volumes of one day may differ in their fields.
    return {"about": about, "values": _looked_up({*values, *keys}, about, profile)}


def changed(assumptions: Mapping[str, Any], profile: Profile) -> list[str]:
    """The settings that would now come out differently."""
    now = _looked_up(assumptions["values"], assumptions["about"], profile)
    names = [name for name, value in assumptions["values"].items() if not _same(name, now[name], value)]
    return [
        name.replace(FIELD, "fields.")
        .replace(FACT, "the radar's ")
        .replace(FREEZING, "environment.freezing_level_m")
        .replace(_ALTITUDE, "site.altitude_m")
        .replace(_STATIC_Z, "z_offset.static_db")
        for name in names
    ]


def _same(name: str, now: Any, then: Any) -> bool:
    if name.startswith(FACT) and isinstance(now, dict) and isinstance(then, dict):
        return all(_same(name, now[key], then.get(key)) for key in now)
    if name.startswith(FACT) and isinstance(now, float) and isinstance(then, float):
        return math.isclose(now, then, rel_tol=_SAME_SHARE)
    most = {_ALTITUDE: _SAME_ALTITUDE_M, _STATIC_Z: _SAME_STATIC_Z_DB}.get(name)
    return bool(now == then if most is None else abs(now - then) <= most)


def _looked_up(names: Collection[str], about: Mapping[str, Any], profile: Profile) -> dict[str, Any]:
    fields = dict[str, str]()
    if any(name.startswith(FIELD) for name in names):
        infos = {field: FieldInfo({"standard_name": standard}) for field, standard in about["fields"].items()}
        with suppress(ProfileError):
            by_role = field_names(infos, profile, "", about.get("empty", ()))
            fields = {FIELD + role: field for role, field in by_role.items()}
    return {
        name: fields.get(name) if name.startswith(FIELD) else _look_up(name, about, profile) for name in sorted(names)
    }


def _look_up(name: str, about: Mapping[str, Any], profile: Profile) -> Any:
    if name.startswith(FACT):
        return to_jsonable_python(getattr(facts_of(profile, about["instrument"]), name.removeprefix(FACT)))
    if name == FREEZING:
        setting = profile.environment.freezing_level_m
        if isinstance(setting, str):
            return [setting, profile.environment.max_gap_hours]
        return setting[about["month"] - 1] if isinstance(setting, list) else setting
    if name == _ALTITUDE:
        return (about["altitude_m"] or 0.0) if profile.site.altitude_m is None else profile.site.altitude_m
    return _of_profile(name, profile)


def _of_profile(name: str, profile: Profile) -> Any:
    if name == _STATIC_Z:
        is_applied = "z_offset" in profile.steps and STATIC in profile.step_sources("z_offset")
        return (is_applied and getattr(profile.table("z_offset"), "static_db", None)) or 0.0
    if name == _MAPS and not profile.table("blockage"):
        return []
    # A table that is absent has its defaults, so adding an empty table changes nothing.
    table, *keys = name.split(".")
    value = profile.table_or_defaults(table) if keys else profile.table(table)
    return to_jsonable_python(reduce(lambda parent, key: getattr(parent, key, None), keys, value))


def series_level(level: FreezingLevel, profile: Profile) -> dict[str, float]:
    """For the data of evidence whose freezing level came from the profile's series, or was assumed in its place."""
    is_series = isinstance(profile.environment.freezing_level_m, str) and not level.field
    return {SERIES_LEVEL: level.level_m} if is_series and level.source in ("profile", "assumed") else {}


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


def series_stamp(start_s: float, end_s: float, profile: Profile) -> str:
    """Changes whenever ``series_still_gives`` may, for any time in a span."""
    setting, max_gap_s = profile.environment.freezing_level_m, 3600 * profile.environment.max_gap_hours
    with suppress(FileError):
        if isinstance(setting, str):
            series = read_series(profile.locate(setting), FREEZING_LEVEL)
            near = slice(*np.searchsorted(series.time_s, [start_s - max_gap_s, end_s + max_gap_s + 1]))
            return hashlib.sha256(series.time_s[near].tobytes() + series.values[near].tobytes()).hexdigest()[:16]
    return ""
