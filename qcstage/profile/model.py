"""The whole profile, with the tables of the steps and sources in the registry."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar, cast, overload

from pydantic import BaseModel, BeforeValidator, Field, PrivateAttr, TypeAdapter, create_model, model_validator

from qcstage.profile.rules import ApplyTable, CheckTable, RejectionTable, ResetTable
from qcstage.profile.site import (
    EnvironmentTable,
    FieldsTable,
    InputTable,
    OutputTable,
    PhaseTable,
    RadarTable,
    SiteTable,
    StoreTable,
)
from qcstage.profile.table import StepName, Table, key
from qcstage.registry import SOURCES, STEPS, Entry, SourceEntry

_Table = TypeVar("_Table", bound=Table)


def registered_tables(*, lazy: bool) -> dict[str, Any]:
    """Fields for ``create_model``. A lazy one imports its step or source only when a profile has that table."""
    fields: dict[str, Any] = {}
    for entry in (*STEPS.values(), *SOURCES.values()):
        if entry.table not in fields:
            default: Any = Field(default_factory=list) if _is_list(entry) else None
            fields[entry.table] = (_lazy_type(entry) if lazy else _type_of(entry), default)
    return fields


def _is_list(entry: Entry) -> bool:
    return isinstance(entry, SourceEntry) and entry.many


def _type_of(entry: Entry) -> Any:
    table_type = entry.load().table_type
    return table_type if _is_list(entry) else table_type | None


@cache
def _adapter(entry: Entry) -> TypeAdapter[Any]:
    return TypeAdapter(_type_of(entry))


def _lazy_type(entry: Entry) -> Any:
    def check(given: Any) -> Any:
        absent = given == ([] if _is_list(entry) else None)
        return given if absent else _adapter(entry).validate_python(given)

    return Annotated[Any, BeforeValidator(check)]


@dataclass(frozen=True)
class Origin:
    """Where a profile came from."""

    label: str = "the profile"
    folder: Path = field(default_factory=Path.cwd)
    sha256: str | None = None
    notices: tuple[str, ...] = ()
    other_store: Path | None = None
    """Used in place of the profile's own."""
    is_example: bool = False
    """Whether it is a bundled profile, as it is shipped."""


class _OwnTables(Table):
    """The tables that belong to no step and no source."""

    schema_version: Literal[1] = key(1, "Version of the profile's format.")
    site: SiteTable
    radar: RadarTable = Field(default_factory=RadarTable)
    fields: FieldsTable = Field(default_factory=FieldsTable)
    environment: EnvironmentTable = Field(default_factory=EnvironmentTable)
    phase: PhaseTable = Field(default_factory=PhaseTable)
    store: StoreTable = Field(default_factory=StoreTable)
    apply: ApplyTable = Field(default_factory=ApplyTable)
    resets: list[ResetTable] = Field(default_factory=list)
    rejections: list[RejectionTable] = Field(default_factory=list)
    check: CheckTable = Field(default_factory=CheckTable)
    input: InputTable = Field(default_factory=InputTable)
    output: OutputTable = Field(default_factory=OutputTable)

    @model_validator(mode="before")
    @classmethod
    def _fill_implied(cls, tables: Any) -> Any:
        return _with_implied_tables(tables) if isinstance(tables, dict) else tables

    @model_validator(mode="after")
    def _censored_gates_are_kept(self) -> Self:
        if "censor" in (self.apply.steps or ()) and self.output.fields == "replace" and not self.output.keep_raw:
            raise ValueError(
                'output.keep_raw: censor would lose its gates for good; set it to true, or set output.fields = "add"'
            )
        return self

    @model_validator(mode="after")
    def _labels_exist(self) -> Self:
        """A label such as ``external:ice`` must name a table, and one of the right quantity."""
        for where, label, quantity in _labels_in(self):
            name, _, part = label.partition(":")
            table = SOURCES[name].table
            found = [each for each in getattr(self, table) if each.name == part]
            if not found:
                raise ValueError(f"{where}: no [[{table}]] has the name {part!r}; add one, or correct the name")
            if quantity and getattr(found[0], "quantity", quantity) != quantity:
                raise ValueError(f"{where}: {label} gives {found[0].quantity}, not {quantity}; name another source")
        return self


if TYPE_CHECKING:
    _AllTables = _OwnTables
else:
    _AllTables = create_model("_AllTables", __base__=_OwnTables, **registered_tables(lazy=True))


class Profile(_AllTables):
    """A radar site's settings. Get one from `load_profile`."""

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @classmethod
    def model_json_schema(cls, *arguments: Any, **options: Any) -> dict[str, Any]:
        return fully_typed_profile().model_json_schema(*arguments, **options)

    @overload
    def table(self, kind: type[_Table], /) -> _Table | None: ...
    @overload
    def table(self, name: str) -> Table | list[Table] | None: ...
    def table(self, name: type[Table] | str) -> Table | list[Table] | None:
        """The table of a step or a source, by its class or its name. None if the profile has none."""
        if isinstance(name, str):
            return cast(Table | list[Table] | None, getattr(self, name))
        return next((table for table in vars(self).values() if type(table) is name), None)

    @overload
    def table_or_defaults(self, kind: type[_Table], /) -> _Table: ...
    @overload
    def table_or_defaults(self, name: str) -> Table | list[Table]: ...
    def table_or_defaults(self, name: type[Table] | str) -> Table | list[Table]:
        return self.table(name) or _default_table(name)

    def tables(self, kind: type[_Table]) -> list[_Table]:
        """Of a source that has several, such as the towers."""
        return [
            table for value in vars(self).values() if isinstance(value, list) for table in value if type(table) is kind
        ]

    def step_sources(self, step: str) -> list[str]:
        return getattr(self.table(step), "sources", [])

    def rejection(self, label: str, time_s: float) -> str | None:
        """Why a source's evidence of a time is ruled out, if it is."""
        return next(
            (each.reason for each in self.rejections if each.names(label) and each.overlaps(time_s, time_s + 1e-3)),
            None,
        )

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def sha256(self) -> str:
        return self.origin.sha256 or hashlib.sha256(self.model_dump_json().encode()).hexdigest()

    @property
    def steps(self) -> list[StepName]:
        listed = self.apply.steps
        return [name for name in STEPS if getattr(self, name) and (listed is None or name in listed)]

    @property
    def needs_freezing_level(self) -> bool:
        entries = (*(STEPS[name] for name in self.steps), *SOURCES.values())
        return self.output.kdp or any(entry.needs_freezing_level and self.table(entry.table) for entry in entries)

    @property
    def seeks_melting_layer(self) -> bool:
        # A series or a temperature field may have gaps, which the measured layer fills.
        may_have_gaps = isinstance(self.environment.freezing_level_m, str)
        used = any(
            entry.uses_melting_layer and self.table(entry.table) for entry in (*STEPS.values(), *SOURCES.values())
        )
        return self.needs_freezing_level or may_have_gaps or used or self.output.quality

    @property
    def store_path(self) -> Path | None:
        return self.origin.other_store or (self.locate(self.store.path) if self.store.path else None)

    def locate(self, path: str) -> Path:
        """A path that the profile gives, which is relative to the profile."""
        return self.origin.folder / Path(path.replace("\\", "/")).expanduser()


@cache
def fully_typed_profile() -> type[BaseModel]:
    """For schemas, the reference and error messages. Making it imports every source."""
    return create_model("Profile", __base__=_OwnTables, __doc__=Profile.__doc__, **registered_tables(lazy=False))


def _names(tables: dict[str, Any], table: str, name: str) -> list[str]:
    """A list of names from tables that are not checked yet."""
    names = tables[table].get(name) if isinstance(tables.get(table), dict) else None
    return [each for each in names if isinstance(each, str)] if isinstance(names, list) else []


def _with_implied_tables(written: dict[str, Any]) -> dict[str, Any]:
    """Adds what other keys imply, so that the provenance shows it with its defaults."""
    tables = {name: table for name, table in written.items() if table is not None}
    # Without these, the error would be for the table and not for the key that it lacks.
    tables.setdefault("site", {})
    apply = tables.setdefault("apply", {})
    for step in set(_names(tables, "apply", "steps")) & set(STEPS):
        tables.setdefault(step, {})
    for source in {name for step in STEPS for name in _names(tables, step, "sources")} & Profile.model_fields.keys():
        tables.setdefault(source, {})
    anchor = tables["network"].get("anchor") if isinstance(tables.get("network"), dict) else None
    if isinstance(anchor, str) and anchor in SOURCES and not SOURCES[anchor].many:
        tables.setdefault(anchor, {})
    environment = tables.get("environment")
    # A series or a temperature field may have gaps, which the measured layer fills.
    is_fixed = isinstance(environment, dict) and isinstance(environment.get("freezing_level_m"), int | float | list)
    has_kdp = isinstance(tables.get("output"), dict) and tables["output"].get("kdp")
    needs_level = any(
        each.needs_freezing_level and each.table in tables for each in (*STEPS.values(), *SOURCES.values())
    )
    if not is_fixed and (has_kdp or needs_level):
        tables.setdefault("melting_layer", {})
    if isinstance(apply, dict):
        has_store = isinstance(tables.get("store"), dict) and tables["store"].get("path")
        period = "previous_day" if has_store else "same_day"
        tables["apply"] = {"steps": [step for step in STEPS if step in tables], "period": period} | apply
    return tables


@cache
def _default_table(name: type[Table] | str) -> Table:
    if isinstance(name, str):
        return _default_table(
            next(each for each in (*STEPS.values(), *SOURCES.values()) if each.table == name).load().table_type
        )
    return name()


def _labels_in(profile: Any) -> list[tuple[str, str, str | None]]:
    """Where a label stands, the label, and the quantity that is wanted of it."""
    named: list[tuple[str, Any, str | None]] = [("rejections", each.source, None) for each in profile.rejections]
    named += [("temperature.fit_to", getattr(profile.temperature, "fit_to", None), None)]
    named += [("network.anchor", getattr(profile.network, "anchor", None), "z_offset_db")]
    for step, anchor in (("zdr_offset", "zdr_anchor"), ("z_offset", "z_anchor")):
        labels = {
            f"{step}.sources": getattr(getattr(profile, step), "sources", []),
            f"blend.{anchor}": [getattr(profile.blend, anchor, None)],
        }
        named += [(where, label, f"{step}_db") for where, each in labels.items() for label in each]
    return [each for each in named if each[1] and ":" in each[1]]


def idle_key_warnings(profile: Profile) -> list[str]:
    """A key that holds its default is no sign of a wish, and a replayed profile holds every key."""
    return [each for name, table in profile if isinstance(table, Table) for each in _of_table(name, table, profile)]


def _of_table(name: str, table: Table, profile: Profile) -> Iterator[str]:
    for keys, reason in table.idle_keys(profile):
        for idle in keys:
            if getattr(table, idle) != type(table).model_fields[idle].default:
                yield f"{name}.{idle} has no effect, because {reason}; remove it, or change that"
    for inner_name, inner in table:
        if isinstance(inner, Table):
            yield from _of_table(f"{name}.{inner_name}", inner, profile)
