"""Keeps what one pass over a volume found for the next, up to a budget."""

import threading
from collections.abc import Callable, Collection, Hashable
from typing import Any, Protocol, TypeVar

from qcstage.volume.model import Sweep

_BUDGET_BYTES = 48 << 20


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Value = TypeVar("_Value", bound=_Sized)


Kept = dict[tuple[str, Hashable], Any]
"""One sweep's values by their kind, and by whatever else they depend on."""


class SweepCache:
    """Full means full: passes go in order, so dropping the oldest would drop what is needed next."""

    def __init__(self) -> None:
        self._kept: dict[Sweep, Kept] = {}
        self._free_bytes = _BUDGET_BYTES
        self._latest = threading.local()

    def get(self, kind: str, sweep: Sweep, make: Callable[[], _Value], variant: Hashable = None) -> _Value:
        """Each thread's latest of a kind is kept too, since one sweep's work asks for it many times."""
        latest, value = getattr(self._latest, kind, (None, None))
        if latest != (sweep, variant):
            value = self.of(sweep).get((kind, variant))
        if value is None:
            value = make()
            self.keep(sweep, {(kind, variant): value})
        setattr(self._latest, kind, ((sweep, variant), value))
        return value

    def of(self, sweep: Sweep) -> Kept:
        return self._kept.setdefault(sweep, {})

    def keep(self, sweep: Sweep, values: Kept) -> None:
        for key, value in values.items():
            if key not in self.of(sweep) and value.nbytes <= self._free_bytes:
                self._free_bytes -= value.nbytes
                self.of(sweep)[key] = value

    def drop(self, sweep: Sweep, kinds: Collection[str]) -> None:
        """Make room, once values have served their purpose."""
        for key in [key for key in self.of(sweep) if key[0] in kinds]:
            self._free_bytes += self.of(sweep).pop(key).nbytes
