"""The finished estimates of past days, which the store keeps so that no run derives months of them again.

An estimate may rest on any source's earlier days, but never on a later day. So it holds until evidence arrives for its
day or an earlier one, until the series change up to then, or until the profile or the release does.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qcstage.common.days import latest_believable_s
from qcstage.common.release import release
from qcstage.errors import FileError
from qcstage.estimation.ledger import Ledger
from qcstage.io.text.plain import version_of
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.sources.base import Source, series_of
from qcstage.sources.evidence import OBSERVED, Estimate

# Design: the store keeps this many days of one source in a row.
_BLOCK_DAYS = 30

# Design: the latest days are not kept. They still get late volumes, rows of a series and the solar flux of later days.
_OPEN_DAYS = 4


Versions = Mapping[Path, object]


def file_versions(profile: Profile, sources: Mapping[str, Source[Any]]) -> Versions:
    """Of the files that estimates rest on."""
    names = [path for _, path, _ in series_of(profile)]
    names += (name for source in sources.values() for name in source.stamped_files())
    return {path: version_of(path) for path in map(profile.locate, names)}


class Settled:
    def __init__(
        self,
        profile: Profile,
        sources: Mapping[str, Source[Any]],
        ledger: Ledger,
        span_s: tuple[float, float],
        versions: Versions,
    ) -> None:
        """``span_s`` lies between two resets. Make it before any evidence is read."""
        self._profile, self._sources, self._ledger, self._span_s = profile, sources, ledger, span_s
        self._calendar, self._id, self._versions = profile.apply.calendar, ledger.last_id(), versions
        self._blocks: dict[tuple[str, str | None, int], dict[str, Any]] = {}
        self._changed_days: dict[int, float] = {}
        self._files: dict[tuple[int, str | None], str] = {}

    @cached_property
    def recipe(self) -> str:
        """Changes with the profile and the release."""
        tables = self._profile.model_dump(mode="json", exclude={"store": True, "site": {"name"}})
        text = f"{release()} {tables}"
        return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]

    def estimates(self, name: str, day: int, wanted: str | None, make: Callable[[], list[Estimate]]) -> list[Estimate]:
        if day > self.last_day:
            return make()
        first = day - day % _BLOCK_DAYS
        label = f"{name} estimates of {wanted or 'all'} since {self._span_s[0]}"
        span_s = self._calendar.start_s(first), self._calendar.start_s(first + _BLOCK_DAYS)
        if (days := self._blocks.get((name, wanted, first))) is None:
            days = self._blocks[name, wanted, first] = self._still_valid(
                self._ledger.kept(label, span_s, self.recipe), wanted
            )
        if str(day) in days:
            return [Estimate(*row) for row in days[str(day)]]
        estimates, last = make(), min(first + _BLOCK_DAYS - 1, self.last_day)
        files = self._files_up_to(last, wanted)
        # After a file has changed during this run, it is unknown which of its versions an estimate rests on.
        if all(version_of(path) == version for path, version in self._versions.items()):
            days[str(day)] = [list(vars(estimate).values()) for estimate in estimates]
            self._ledger.keep(label, span_s, self.recipe, {"id": self._id, "last": last, "files": files, "days": days})
        return estimates

    @cached_property
    def last_day(self) -> int:
        """Of those that are kept."""
        if not (store := self._ledger.store):
            return -1
        edges_s = (store.edge_s(name, 0, latest_believable_s(), latest=True) for name in (OBSERVED, *self._sources))
        latest = self._calendar.day_of(max(filter(None, edges_s), default=0))
        return int(min(latest - _OPEN_DAYS, self._first_changed_day(self._id) - 1))

    def _still_valid(self, block: dict[str, Any] | None, wanted: str | None) -> dict[str, Any]:
        if not block or block["files"] != self._files_up_to(block["last"], wanted):
            return {}
        end = min(self._first_changed_day(block["id"]), self.last_day + 1)
        return {day: rows for day, rows in block["days"].items() if int(day) < end}

    def _first_changed_day(self, since_id: int) -> float:
        if since_id not in self._changed_days:
            time_s = self._ledger.earliest_since_s(since_id)
            self._changed_days[since_id] = math.inf if time_s is None else self._calendar.day_of(time_s)
        return self._changed_days[since_id]

    def _files_up_to(self, day: int, wanted: str | None) -> str:
        """Changes with whatever the profile's files say that an estimate up to a day may have read."""
        if (day, wanted) not in self._files:
            stamps = [source.files_stamp(day, wanted) for source in self._sources.values()]
            digest = hashlib.sha256(repr(stamps).encode(errors="backslashreplace"))
            for _, path, column in series_of(self._profile):
                digest.update(b"|")
                with suppress(FileError):
                    series = read_series(self._profile.locate(path), column)
                    count = np.searchsorted(series.time_s, self._calendar.start_s(day + 1) + self._most_gap_s + 1)
                    digest.update(b"+" + series.time_s[:count].tobytes() + series.values[:count].tobytes())
            self._files[day, wanted] = digest.hexdigest()[:16]
        return self._files[day, wanted]

    @cached_property
    def _most_gap_s(self) -> float:
        """A value of a series is interpolated from rows up to this much later."""
        tables = self._profile.environment, self._profile.table("temperature")
        return 3600 * float(max(getattr(table, "max_gap_hours", 0) for table in tables))
