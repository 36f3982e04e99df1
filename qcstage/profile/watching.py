"""Noting which keys of a profile are read, so that evidence can say what it rests on."""

from functools import reduce
from typing import Any, TypeVar, cast

from pydantic_core import to_jsonable_python

from qcstage.profile.model import Profile
from qcstage.profile.table import Table

_Watched = TypeVar("_Watched")


class _Watcher:
    """Stands in for a profile or one of its tables, and adds the dotted name of each key that is read to a set."""

    def __init__(self, table: Table, prefix: str, reads: set[str]) -> None:
        self.__dict__.update(_table=table, _prefix=prefix, _reads=reads)

    def __getattr__(self, name: str) -> Any:
        table = self._table
        if name not in type(table).model_fields:
            # Methods and properties must read through us too.
            found = getattr(type(table), name)
            return found.__get__(self)
        value = getattr(table, name)
        if isinstance(value, Table):
            return _Watcher(value, f"{self._prefix}{name}.", self._reads)
        # Evidence from a list of tables carries its table's place in its key, so other tables can come and go.
        if not (isinstance(value, list) and value and isinstance(value[0], Table)):
            self._reads.add(self._prefix + name)
        return value

    @property
    def origin(self) -> Any:
        return self._table.origin

    def table_or_defaults(self, name: str) -> Any:
        return _Watcher(self._table.table_or_defaults(name), f"{name}.", self._reads)


def watched(profile: Profile, reads: set[str]) -> Profile:
    return cast(Profile, _Watcher(unwatched(profile), "", reads))


def unwatched(table: _Watched) -> _Watched:
    """For a key that changes only how much is stored, and never what is measured."""
    return cast(_Watched, table._table) if isinstance(table, _Watcher) else table


def value_of(profile: Profile, dotted_key: str) -> Any:
    """As JSON holds it. A table that is absent has its defaults, so adding an empty table changes nothing."""
    first, *rest = dotted_key.split(".")
    value = profile.table_or_defaults(first) if rest else profile.table(first)
    return to_jsonable_python(reduce(getattr, rest, value))
