"""What all tables of a profile share."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import Annotated, Any, TypeVar

from pydantic import VERSION, AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import core_schema

from qcstage.common.days import DAY_S
from qcstage.registry import STEPS

_Name = TypeVar("_Name")
Idle = tuple[Sequence[str], str]
"""Some keys of a table, and a clause that says why they do nothing."""


# Design: building only the tables in use shortens start-up, but an older pydantic can't then write them as JSON.
_MAY_DEFER = tuple(map(int, VERSION.split(".")[:2])) >= (2, 14)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=_MAY_DEFER)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        """Keys that do nothing under the rest of the profile. A user who sets one gets a warning."""
        return iter(())

    @classmethod
    def measuring_keys(cls, name: str) -> frozenset[str]:
        """The keys that were declared with ``measuring``, with the table's name in front."""
        return frozenset(f"{name}.{each}" for each, field in cls.model_fields.items() if field.json_schema_extra)

    def measuring_settings(self) -> str:
        """The keys that shape evidence as it is measured, where they differ from their defaults."""
        fields = {name: field for name, field in type(self).model_fields.items() if field.json_schema_extra}
        changed = {name: getattr(self, name) for name, field in fields.items() if getattr(self, name) != field.default}
        return json.dumps(changed, sort_keys=True) if changed else ""


def key(default: Any, description: str, low: float | None = None, high: float | None = None) -> Any:
    """A key with its line in the reference and its limits. A default of ``...`` makes it required."""
    return Field(default, description=description, ge=low, le=high)


def measuring(default: Any, description: str, low: float | None = None, high: float | None = None) -> Any:
    """A key that acts when a volume is observed. Evidence that was measured under another value doesn't count."""
    return Field(default, description=description, ge=low, le=high, json_schema_extra={"x-measuring": True})


def _from_text(value: Any) -> Any:
    """JSON has no dates, and people quote them in TOML too."""
    if isinstance(value, str):
        for kind in (date, datetime):
            with suppress(ValueError):
                return kind.fromisoformat(value)
    return value


def seconds_of(moment: datetime | date) -> float:
    """A time without a zone is UTC, and a date is its start."""
    moment = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def start_and_end_s(first: datetime | date, last: datetime | date) -> tuple[float, float]:
    """Of a period that includes its last day, or its last second."""
    return seconds_of(first), seconds_of(last) + (1 if isinstance(last, datetime) else DAY_S)


def _each_once(names: list[_Name]) -> list[_Name]:
    if len(set(names)) < len(names):
        raise ValueError("names an entry twice; keep one")
    return names


def _rising(limits: list[float]) -> list[float]:
    if limits[0] > limits[1]:
        raise ValueError("write the lower limit first")
    return limits


Sources = Annotated[list[_Name], Field(min_length=1), AfterValidator(_each_once)]
Limits = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_rising)]
NonEmptyStr = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Timestamp = Annotated[datetime | date, BeforeValidator(_from_text)]


class OneOf:
    """Limits a string to some names, as ``Literal`` does. A name that ends in a colon stands for all that start so."""

    def __init__(self, *names: str) -> None:
        self.names = [f"{name}<name>" if name.endswith(":") else name for name in names]
        self._prefixes = tuple(name for name in names if name.endswith(":"))

    def __get_pydantic_core_schema__(self, _type: Any, _handler: Any) -> core_schema.CoreSchema:
        def check(value: Any, among_names: Callable[[Any], Any]) -> Any:
            return value if isinstance(value, str) and value.startswith(self._prefixes) else among_names(value)

        return core_schema.no_info_wrap_validator_function(
            check, core_schema.literal_schema(self.names), serialization=core_schema.simple_ser_schema("str")
        )

    def __get_pydantic_json_schema__(self, _schema: Any, _handler: Any) -> dict[str, Any]:
        names = {"type": "string", "enum": [name for name in self.names if ":" not in name]}
        return (
            {"anyOf": [names, {"type": "string", "pattern": f"^({'|'.join(self._prefixes)})"}]}
            if self._prefixes
            else names
        )


StepName = Annotated[str, OneOf(*STEPS)]


def named_once(tables: list[Any]) -> list[Any]:
    if len({table.name for table in tables}) < len(tables):
        raise ValueError("two of these tables have one name; rename one")
    return tables
