"""Keys that are set to no effect, because the profile's other keys choose a method that does not use them."""

from collections.abc import Iterator

from qcstage.profile.model import Profile
from qcstage.profile.table import Table


def idle_key_warnings(profile: Profile) -> list[str]:
    """A key that holds its default is no sign of a wish, and a replayed profile holds every key."""
    return [each for name, table in profile if isinstance(table, Table) for each in _of_table(name, table, profile)]


def _of_table(name: str, table: Table, profile: Profile) -> Iterator[str]:
    for keys, reason in table.idle_keys(profile):
        for key in keys:
            if getattr(table, key) != type(table).model_fields[key].default:
                yield f"{name}.{key} has no effect, because {reason}; remove it, or change that"
    for key, inner in table:
        if isinstance(inner, Table):
            yield from _of_table(f"{name}.{key}", inner, profile)
