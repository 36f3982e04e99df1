"""How the files of a folder form volumes, from a sample of them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from glob import escape
from pathlib import Path

from qcstage.common.workers import side_file
from qcstage.errors import FileError, QcstageError
from qcstage.io.parts.groups import group_parts, look_like_parts
from qcstage.io.parts.part import Group, Part, read_part
from qcstage.pipeline.paths import expand
from qcstage.profile.site import InputTable

# Judgement: this is enough for a few volumes of any radar. Files of whole volumes show that far sooner.
_MOST_FILES, _MOST_SWEEPS = 300, 300


@dataclass(frozen=True)
class Folder:
    example: Group
    pattern: str
    warnings: list[str]


def look_into(paths: Sequence[Path]) -> Folder:
    """Of several radars, it takes that of the first file."""
    parts, unread = _sample(paths, "*")
    ours = [part for part in parts if part.is_of_radar(parts[0])]
    others = [*unread, *(part.path for part in parts if not part.is_of_radar(parts[0]))]
    pattern = _pattern([part.path.name for part in ours], [path.name for path in others])
    groups = group_parts(ours)
    # Two different files in turn may be whole volumes of two scans, unless one holds a single sweep.
    are_parts = look_like_parts(ours) or (len(groups) > 1 and any(len(part.angles_deg) == 1 for part in ours))
    warnings = [
        f"{others[0]} and {len(others) - 1} more files are not volumes of this radar, and no pattern leaves them "
        "out; move them, or set input.pattern"
        for _ in others[: pattern is None]
    ]
    return Folder(_fullest(groups) if are_parts else Group((ours[0].path,)), pattern or "*", warnings)


def example_in(paths: Sequence[Path], table: InputTable) -> Group:
    """A volume as `batch` would form it."""
    parts, _ = _sample(paths, table.pattern)
    return _fullest(group_parts(parts)) if table.join_parts else Group((parts[0].path,))


def _fullest(groups: Sequence[Group]) -> Group:
    return max(groups, key=lambda group: len(group.paths))


def _sample(paths: Sequence[Path], pattern: str) -> tuple[list[Part], list[Path]]:
    """The parts, and the files that are none. Oldest first, since names may sort by moment rather than by time."""
    files = sorted(expand(paths, pattern=pattern), key=lambda path: path.stat().st_mtime if path.exists() else 0)
    parts, faults = list[Part](), dict[Path, QcstageError]()
    for path in files[:_MOST_FILES]:
        try:
            with side_file(path):
                parts.append(read_part(path))
        except QcstageError as error:
            faults[path] = error
        if sum(len(part.angles_deg) for part in parts) > _MOST_SWEEPS:
            break
    if not parts:
        cause = f"; for example, {next(iter(faults.values()))}" if faults else "; check the path and input.pattern"
        raise FileError(f"{paths[0]}: holds no radar volume{cause}")
    return sorted(parts, key=lambda part: part.path), list(faults)


def _pattern(names: Sequence[str], others: Sequence[str]) -> str | None:
    """A glob that finds the names and none of the others. It holds no digits that could be part of a time."""
    start, end = os.path.commonprefix(names), os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    start = start[: next((at for at in range(len(start)) if start[at : at + 2].isdigit()), len(start))]
    end = end[end.rfind(".") :] if "." in end else ""
    globs = ("*", f"*{escape(end)}", f"{escape(start)}*", f"{escape(start)}*{escape(end)}")
    fitting = (glob for glob in globs if all(fnmatchcase(name, glob) for name in names))
    return next((glob for glob in fitting if not any(fnmatchcase(name, glob) for name in others)), None)
