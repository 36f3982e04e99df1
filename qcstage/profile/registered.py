"""The profile's tables for the steps and sources in the registry."""

from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter

from qcstage.registry import SOURCES, STEPS, Entry, SourceEntry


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
