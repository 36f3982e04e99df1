"""Keeps what one pass over a volume found for the next, up to a budget."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

_BUDGET_BYTES = 48 << 20


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Value = TypeVar("_Value", bound=_Sized)


class SweepCache:
    """Full means full: passes go in order, so dropping the oldest would drop what is needed next."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._free_bytes = _BUDGET_BYTES
        self._latest = threading.local()

    def get(self, kind: str, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Each thread's latest of a kind is kept too, since one sweep's work asks for it many times."""
        latest_key, value = getattr(self._latest, kind, (None, None))
        if latest_key != key:
            value = self.kept(kind, key)
        if value is None:
            value = make()
            self.keep(kind, key, value)
        setattr(self._latest, kind, (key, value))
        return value

    def kept(self, kind: str, key: Hashable) -> Any:
        return self._kept.get((kind, key))

    def drop(self, kind: str, key: Hashable) -> None:
        """Make room, once a value has served its purpose."""
        if (value := self._kept.pop((kind, key), None)) is not None:
            self._free_bytes += value.nbytes

    def keep(self, kind: str, key: Hashable, value: _Sized | None) -> None:
        if value is not None and (kind, key) not in self._kept and value.nbytes <= self._free_bytes:
            self._free_bytes -= value.nbytes
            self._kept[kind, key] = value
