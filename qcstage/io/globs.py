"""Finding the files of a time, by a glob that may hold strftime codes.

Each volume of a batch searches the same folders. So a listing is kept, with its indexes, until a folder changes.
"""

import fnmatch
import glob
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

_SECONDS = {"%S": "[0-5][0-9]", "%T": "%H:%M:[0-5][0-9]", "%f": "[0-9]*", "%s": "[0-9]*"}
_WILDCARD = re.compile(r"\*|\?|\[!?\]?[^\]]*\]")

# Standard: the coarsest file systems keep times in steps of 2 s, so a change within that time may not show.
_TIME_STEP_S = 2.0

# Design: some mounts never change a folder's time, so a listing also expires, after this long for each of its files.
_KEPT_S_A_FILE = 0.001


@dataclass(frozen=True, eq=False)
class Files:
    """A search gives the same object while nothing has changed, so what follows from it can be cached."""

    paths: tuple[str, ...]


def _changed_s(folder: str) -> float | None:
    try:
        # On NFS, only opening the folder makes the client ask the server.
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return None
    try:
        return os.fstat(descriptor).st_mtime
    finally:
        os.close(descriptor)


class _Listing:
    """The files in the folders that match a glob."""

    def __init__(self, folders: Path) -> None:
        started_s, homes = time.time(), glob.glob(f"{folders}/", recursive=True)
        # A new folder that matches shows in the time of the folder above it.
        above = [str(level.parent) for level in (folders, *folders.parents) if glob.has_magic(str(level))]
        watched = [*homes, *(home for level in above for home in glob.glob(f"{level}/", recursive=True))]
        self._changed_s = {home: _changed_s(home) for home in watched}
        self._files: list[tuple[str, str]] = []
        for home in homes:
            with suppress(OSError):
                names = os.listdir(home)
                self._files += [(home, name) for name in names if name[0] != "." and not name.endswith(".json")]
        is_quiet = all((at_s or 0) < started_s - _TIME_STEP_S for at_s in self._changed_s.values())
        self._expires_s = time.monotonic() + is_quiet * len(self._files) * _KEPT_S_A_FILE
        self._by_text: dict[str, dict[str, list[tuple[str, str]]]] = {}

    def is_current(self) -> bool:
        return time.monotonic() < self._expires_s and all(
            _changed_s(home) == at_s for home, at_s in self._changed_s.items()
        )

    def matching(self, names: frozenset[str]) -> Iterator[str]:
        matches = re.compile("|".join(map(fnmatch.translate, names))).match
        texts = {max(_WILDCARD.split(name), key=lambda text: sum(map(str.isdigit, text))) for name in names}
        return (home + name for text in texts for home, name in self._holding(text) if matches(name))

    def _holding(self, text: str) -> list[tuple[str, str]]:
        """At least the files whose names hold the text. One index serves all texts that differ only in their digits."""
        shape, n_digits = re.subn("[0-9]", "[0-9]", re.escape(text))
        if not n_digits:
            return self._files
        if shape not in self._by_text:
            index, texts_in = defaultdict(list), re.compile(f"(?=({shape}))").findall
            for file in self._files:
                for found in texts_in(file[1]):
                    index[found].append(file)
            self._by_text[shape] = index
        return self._by_text[shape].get(text, [])


class _Memory:
    """What the latest search by one pattern found."""

    def __init__(self) -> None:
        self.listings: dict[Path, _Listing] = {}
        self.answers: dict[object, Files] = {}
        self.example: Path | None = None


@lru_cache(maxsize=8)
def _memory_of(_folder: Path, _pattern: str) -> _Memory:
    return _Memory()


def files_around(folder: Path, pattern: str, time_s: float, reach_s: float) -> Files:
    """Each folder is listed once at most, however many minutes the pattern stands for."""
    memory = _memory_of(folder.absolute(), pattern)
    pattern = re.sub("%.", lambda code: _SECONDS.get(code[0], code[0]), pattern.replace("\\", "/"))
    minutes_s = range(int(time_s - reach_s), int(time_s + reach_s) + 60, 60)
    names_in: dict[Path, set[str]] = {}
    for dated in {datetime.fromtimestamp(minute_s, UTC).strftime(pattern) for minute_s in minutes_s}:
        whole = Path(glob.escape(str(folder))) / Path(dated).expanduser()
        parent, name = (whole, "*") if whole.name == "**" else (whole.parent, whole.name)
        names_in.setdefault(parent, set()).add(name)
    memory.listings = listings = {
        parent: kept if (kept := memory.listings.get(parent)) and kept.is_current() else _Listing(parent)
        for parent in names_in
    }
    question = frozenset((listings[parent], frozenset(names)) for parent, names in names_in.items())
    files = memory.answers.get(question) or Files(
        tuple(sorted({path for listing, names in question for path in listing.matching(names)}))
    )
    memory.answers = {question: files}
    return files


def matches_any(folder: Path, pattern: str) -> bool:
    """At any time."""
    memory = _memory_of(folder.absolute(), pattern)
    if not (memory.example and memory.example.is_file()):
        any_time = re.sub(r"(%.)+\*?|\*(%.)+", "*", pattern.replace("\\", "/"))
        whole = Path(glob.escape(str(folder))) / Path(any_time).expanduser()
        memory.example = next(filter(Path.is_file, map(Path, glob.iglob(str(whole), recursive=True))), None)
    return memory.example is not None
