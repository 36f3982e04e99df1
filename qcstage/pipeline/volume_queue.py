"""The volumes that `watch` has seen, and when each is due.

All of it follows from the files in the folder, so a restart loses nothing.
"""

import time
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from qcstage.io.parts.groups import group_parts, longest_step_s, look_like_parts
from qcstage.io.parts.part import Group, Part
from qcstage.profile.site import InputTable

# Judgement: a few of the latest parts and volumes show the radar's pace, and a few hours show what a volume holds.
_RECENT = 8
# Parts within this time of a volume tell what it should hold, so deleted ones are kept for this long.
_REMEMBERED_S = 3 * 3600.0
# Judgement: parts arrive unevenly, so the wait is longer than the longest pause that was seen.
_MARGIN = 1.5
# Before a cycle is known, the next part may be a long scan, or a tilt that seems to start another volume.
_FIRST_WAIT_S, _FIRST_MARGIN, _TELLING_PARTS = 300.0, 2.5, 5


def _slot(part: Part) -> float:
    return round(part.start_s) // _REMEMBERED_S


class Volumes:
    def __init__(self, table: InputTable, clock: Callable[[], float] = time.monotonic) -> None:
        self._table, self._clock = table, clock
        self._parts: dict[Path, Part] = {}
        self._slots: dict[float, dict[Path, Part]] = defaultdict(dict)
        """The same parts by their time, so that a new one need not look at all the old ones."""
        self._arrived_s: dict[Path, float] = {}
        self._pending: set[Path] = set()
        """The parts that no output holds yet."""
        self._groups: list[Group] | None = []
        self._recent: deque[Part] | None = deque(maxlen=_RECENT)
        self._arrival_steps_s: deque[float] = deque(maxlen=_RECENT)
        """The longest time between two arrivals, in each of the latest volumes that were whole."""

    def add(self, part: Part) -> bool:
        """Return True, once, when files that are not joined look like parts."""
        self._forget(part.path)
        self._slots[_slot(part)][part.path] = part
        self._parts[part.path], self._arrived_s[part.path], self._groups = part, self._clock(), None
        self._pending.add(part.path)
        if self._table.join_parts or self._recent is None:
            return False
        self._recent.append(part)
        self._recent = None if look_like_parts(self._recent) else self._recent
        return self._recent is None

    def due(self, unsettled: Collection[str]) -> list[Group]:
        """In the order of the volumes' times. While files are ``unsettled``, they may belong to a volume that waits."""
        if not self._table.join_parts:
            parts = sorted(self._parts.values(), key=lambda each: each.start_s)
            self._parts, self._slots, self._arrived_s, self._pending = {}, defaultdict(dict), {}, set()
            return [Group((each.path,)) for each in parts]
        if self._groups is None:
            self._groups = self._regroup()
        groups = self._groups
        due = {at for at, each in enumerate(groups) if each.is_complete or self._has_waited(each, bool(unsettled))}
        # A volume never overtakes an earlier one that a later volume has shown to be whole.
        due |= {at for at in range(max(due, default=0)) if self._is_whole(groups[at])}
        self._groups = [each for at, each in enumerate(groups) if at not in due]
        return [each for at in sorted(due) if (each := self._handed_out(groups[at])).paths]

    def _near_pending(self) -> Iterator[Part]:
        pending = [self._parts[path] for path in self._pending]
        starts_s = sorted(part.start_s for part in pending)
        for slot in sorted({_slot(part) + step for part in pending for step in (-1, 0, 1)} & self._slots.keys()):
            for part in self._slots[slot].values():
                at = bisect_left(starts_s, part.start_s - _REMEMBERED_S)
                if at < len(starts_s) and starts_s[at] <= part.start_s + _REMEMBERED_S:
                    yield part

    def _regroup(self) -> list[Group]:
        near: dict[int, list[Part]] = {}
        for part in self._near_pending():
            same = near.setdefault(round(part.start_s), [])
            # Of two copies the first stays, so that the second doesn't write the volume again.
            copy = next(filter(part.is_copy_of, same), None)
            if copy is None or not copy.path.exists():
                same[:] = [*(each for each in same if each is not copy), part]
        groups = group_parts(part for same in near.values() for part in same)
        self._pending &= {path for each in groups for path in each.paths}
        return [each for each in groups if self._pending.intersection(each.paths)]

    def _is_whole(self, group: Group) -> bool:
        return not group.n_missing and group.pause_s is not None and not self._parts[group.paths[0]].chunk

    def _handed_out(self, group: Group) -> Group:
        if not group.n_missing:
            steps_s = (two - one for one, two in pairwise(sorted(self._arrived_s[path] for path in group.paths)))
            self._arrival_steps_s.append(min(max(steps_s, default=0), _FIRST_WAIT_S))
        self._pending.difference_update(group.paths)
        present = tuple(filter(Path.exists, group.paths))
        n_missing = group.n_missing + len(group.paths) - len(present)
        return replace(group, paths=present, n_missing=n_missing, is_unchecked=group.pause_s is None)

    def _has_waited(self, group: Group, more_may_come: bool) -> bool:
        waited_s = self._clock() - max(self._arrived_s[path] for path in self._pending.intersection(group.paths))
        return waited_s >= self._wait_s(group) * (2 if more_may_come else 1)

    def _wait_s(self, group: Group) -> float:
        least_s = self._table.max_wait_s
        if "max_wait_s" in self._table.model_fields_set:
            return least_s
        if group.pause_s is not None:
            return max(least_s, _MARGIN * max([group.pause_s, *self._arrival_steps_s]))
        parts = [self._parts[path] for path in group.paths]
        is_by_moment = len(parts) > 1 and parts[0].start_s == parts[-1].start_s
        tells_its_pace = (is_by_moment or len(parts) >= _TELLING_PARTS) and self._groups == [group]
        return max(least_s, _FIRST_MARGIN * longest_step_s(parts)) if tells_its_pace else _FIRST_WAIT_S

    def forget_deleted(self) -> None:
        oldest_s = max((each.start_s for each in self._parts.values()), default=0) - _REMEMBERED_S
        waiting = self._pending.union(*(each.paths for each in self._groups or ()))
        for path in [path for path, each in self._parts.items() if each.start_s <= oldest_s and path not in waiting]:
            if not path.exists():
                self._forget(path)

    def _forget(self, path: Path) -> None:
        if part := self._parts.pop(path, None):
            del self._arrived_s[path], self._slots[_slot(part)][path]
            if not self._slots[_slot(part)]:
                del self._slots[_slot(part)]
