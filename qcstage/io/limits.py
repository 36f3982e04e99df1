"""Limits on what a file may declare, and clear errors in place of a library's."""

from collections.abc import Iterator
from contextlib import contextmanager

from qcstage.errors import QcstageError, UnreadableError, cause_of

# Judgement: these lie far above any radar's volume, so a file that declares more is damaged.
MAX_RAYS = 1_000_000
MAX_GATES_PER_RAY = 100_000
MAX_GATES_PER_SWEEP = 50_000_000
MAX_GATES_PER_FIELD = 500_000_000
MAX_SWEEPS = 10_000
MAX_UNPACKED_BYTES = 32 << 30
MAX_DECOMPRESSED_BYTES = 2 << 30

# Judgement: ranges this close are of one gate. Formats round them by far less, and gates are far longer.
SAME_RANGE_M = 1


class MalformedError(Exception):
    """What is wrong inside a file. ``reading`` adds the file's name and the cure."""


def check_limit(declared: int, limit: int, what: str) -> None:
    if not 0 <= declared <= limit:
        raise MalformedError(f"it declares {declared:,} {what}, and the limit is {limit:,}")


def check_shape(n_rays: int, n_gates: int, limit: int = MAX_GATES_PER_SWEEP) -> None:
    if min(n_rays, n_gates) < 1:
        raise MalformedError("it has no rays or no gates")
    check_limit(n_rays, MAX_RAYS, "rays")
    check_limit(n_gates, MAX_GATES_PER_RAY, "gates a ray")
    check_limit(n_rays * n_gates, limit, "gates a " + ("sweep" if limit == MAX_GATES_PER_SWEEP else "field"))


@contextmanager
def reading(label: object) -> Iterator[None]:
    """A damaged file makes libraries fail in every way there is, so every error is caught."""
    try:
        yield
    except (QcstageError, MemoryError):
        raise
    except Exception as error:
        cause = f"it lacks {cause_of(error)}" if isinstance(error, KeyError) else cause_of(error)
        raise UnreadableError(f"{label}: can't be read: {cause}; check that it is a whole radar volume") from error
