"""The whole profile."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from qcstage.profile.monitors import BirdbathTable, CheckTable, ClutterTable, SunTable, TemperatureTable, TowerTable
from qcstage.profile.radar import (
    EnvironmentTable,
    FieldsTable,
    OutputTable,
    PhaseTable,
    RadarTable,
    SiteTable,
    StoreTable,
)
from qcstage.profile.rain import BlendTable, DrySnowTable, LightRainTable, PairingTable, SelfConsistencyTable
from qcstage.profile.steps import (
    STEP_ORDER,
    ApplyTable,
    AttenuationTable,
    ResetTable,
    StepName,
    WetRadomeTable,
    ZdrOffsetTable,
    ZOffsetTable,
)
from qcstage.profile.table import Table, key


@dataclass(frozen=True)
class Origin:
    """Where a profile came from."""

    label: str = "the profile"
    folder: Path = field(default_factory=Path.cwd)
    sha256: str | None = None
    notices: tuple[str, ...] = ()
    other_store: Path | None = None
    """Used in place of the profile's own."""


def _named_once(towers: list[TowerTable]) -> list[TowerTable]:
    if len({tower.name for tower in towers}) < len(towers):
        raise ValueError("two towers have one name; rename one")
    return towers


class Profile(Table):
    """A radar site's settings. Get one from `load_profile`."""

    schema_version: Literal[1] = key(1, "The version of this format.")
    site: SiteTable
    radar: RadarTable = Field(default_factory=RadarTable)
    fields: FieldsTable = Field(default_factory=FieldsTable)
    environment: EnvironmentTable = Field(default_factory=EnvironmentTable)
    store: StoreTable = Field(default_factory=StoreTable)
    apply: ApplyTable = Field(default_factory=ApplyTable)
    resets: list[ResetTable] = Field(default_factory=list)
    zdr_offset: ZdrOffsetTable | None = None
    z_offset: ZOffsetTable | None = None
    wet_radome: WetRadomeTable | None = None
    phase: PhaseTable = Field(default_factory=PhaseTable)
    attenuation: AttenuationTable | None = None
    birdbath: BirdbathTable | None = None
    sun: SunTable | None = None
    temperature: TemperatureTable | None = None
    towers: Annotated[list[TowerTable], AfterValidator(_named_once)] = Field(default_factory=list)
    clutter: ClutterTable | None = None
    pairing: PairingTable | None = None
    light_rain: LightRainTable | None = None
    dry_snow: DrySnowTable | None = None
    self_consistency: SelfConsistencyTable | None = None
    blend: BlendTable | None = None
    check: CheckTable = Field(default_factory=CheckTable)
    output: OutputTable = Field(default_factory=OutputTable)

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @model_validator(mode="before")
    @classmethod
    def _fill_implied(cls, tables: Any) -> Any:
        return _with_implied_tables(tables) if isinstance(tables, dict) else tables

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def sha256(self) -> str:
        return self.origin.sha256 or hashlib.sha256(self.model_dump_json().encode()).hexdigest()

    @property
    def steps(self) -> list[StepName]:
        listed = self.apply.steps
        return [name for name in STEP_ORDER if getattr(self, name) and (listed is None or name in listed)]

    @cached_property
    def plausible_db(self) -> dict[str, float]:
        """The largest usable estimate, by quantity."""
        zdr, z = self.zdr_offset or ZdrOffsetTable(), self.z_offset or ZOffsetTable()
        return {
            "zdr_offset_db": zdr.max_abs_db,
            "z_offset_db": z.max_abs_db,
            "radome_loss_db": (self.wet_radome or WetRadomeTable()).max_loss_db,
        }

    @property
    def store_path(self) -> Path | None:
        return self.origin.other_store or (self.locate(self.store.path) if self.store.path else None)

    def locate(self, path: str) -> Path:
        """A path that the profile gives, which is relative to the profile."""
        return self.origin.folder / Path(path.replace("\\", "/")).expanduser()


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
    for step in set(_names(tables, "apply", "steps")) & set(STEP_ORDER):
        tables.setdefault(step, {})
    for source in {
        name for step in STEP_ORDER for name in _names(tables, step, "sources")
    } & Profile.model_fields.keys():
        tables.setdefault(source, {})
    if isinstance(apply, dict):
        has_store = isinstance(tables.get("store"), dict) and tables["store"].get("path")
        period = "previous_day" if has_store else "same_day"
        tables["apply"] = {"steps": [step for step in STEP_ORDER if step in tables], "period": period} | apply
    return tables
