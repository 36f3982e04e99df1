"""The volumes that `watch` has seen, and when each is due.

All of it follows from the files in the folder, so a restart loses nothing.
"""

import time
from collections import deque
from collections.abc import Collection
from pathlib import Path

from qcstage.pipeline.grouping import Group, Part, group_parts, look_like_parts
from qcstage.profile.site import InputTable

_RECENT = 8
# Deleted parts are kept for this long, because they tell what a whole volume holds.
_REMEMBERED_S = 3600.0


class Volumes:
    def __init__(self, table: InputTable) -> None:
        self._table = table
        self._parts: dict[Path, Part] = {}
        self._arrived_s: dict[Path, float] = {}
        """Of the parts that no output holds yet."""
        self._groups: list[Group] | None = []
        self._recent: deque[Part] | None = deque(maxlen=_RECENT)

    def add(self, part: Part) -> bool:
        """Return True, once, when files that are not joined look like parts."""
        self._parts[part.path], self._arrived_s[part.path], self._groups = part, time.monotonic(), None
        if self._table.join_parts or self._recent is None:
            return False
        self._recent.append(part)
        self._recent = None if look_like_parts(self._recent) else self._recent
        return self._recent is None

    def due(self, unsettled: Collection[str]) -> list[Group]:
        """In the order of the volumes' times. While files are ``unsettled``, they may belong to a volume that waits."""
        if not self._table.join_parts:
            parts, self._parts, self._arrived_s = sorted(self._parts.values(), key=lambda each: each.start_s), {}, {}
            return [Group((each.path,)) for each in parts]
        if self._groups is None:
            self._groups = [each for each in group_parts(self._parts.values()) if self._arrived_s.keys() & each.paths]
        due = [each for each in self._groups if each.is_complete or self._has_waited(each, bool(unsettled))]
        if due:
            # A volume never overtakes an earlier one that a later volume has shown to be whole.
            last = self._groups.index(due[-1])
            due = [
                each for place, each in enumerate(self._groups) if each in due or (place < last and not each.n_missing)
            ]
        self._groups = [each for each in self._groups if each not in due]
        for path in (path for each in due for path in each.paths):
            self._arrived_s.pop(path, None)
        present = (
            Group(
                tuple(filter(Path.exists, each.paths)), each.n_missing + sum(not path.exists() for path in each.paths)
            )
            for each in due
        )
        return [each for each in present if each.paths]

    def _has_waited(self, group: Group, more_may_come: bool) -> bool:
        waited_s = time.monotonic() - max(self._arrived_s.get(path, -_REMEMBERED_S) for path in group.paths)
        return waited_s >= self._table.max_wait_s * (2 if more_may_come else 1)

    def forget_deleted(self) -> None:
        oldest_s = max((each.start_s for each in self._parts.values()), default=0) - _REMEMBERED_S
        self._parts = {
            path: each
            for path, each in self._parts.items()
            if each.start_s > oldest_s or path in self._arrived_s or path.exists()
        }
