"""Finding the files of a time, by a glob that may hold strftime codes."""

import fnmatch
import glob
import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

_SECONDS = {"%S": "[0-5][0-9]", "%T": "%H:%M:[0-5][0-9]", "%f": "[0-9]*", "%s": "[0-9]*"}


def files_around(folder: Path, pattern: str, time_s: float, reach_s: float) -> list[str]:
    """Each folder is listed once, however many minutes the pattern stands for."""
    pattern = re.sub("%.", lambda code: _SECONDS.get(code[0], code[0]), pattern.replace("\\", "/"))
    minutes_s = range(int(time_s - reach_s), int(time_s + reach_s) + 60, 60)
    names_in: dict[str, set[str]] = {}
    for dated in {datetime.fromtimestamp(minute_s, UTC).strftime(pattern) for minute_s in minutes_s}:
        whole = Path(glob.escape(str(folder))) / Path(dated).expanduser()
        parent, name = (whole, "*") if whole.name == "**" else (whole.parent, whole.name)
        names_in.setdefault(str(parent), set()).add(name)
    paths = set()
    for parent_pattern, names in names_in.items():
        matches = re.compile("|".join(map(fnmatch.translate, names))).match
        for home in glob.glob(f"{parent_pattern}/", recursive=True):
            with suppress(OSError):
                paths |= {
                    home + name
                    for name in filter(matches, os.listdir(home))
                    if name[0] != "." and not name.endswith(".json")
                }
    return sorted(paths)


def matches_any(folder: Path, pattern: str) -> bool:
    """At any time."""
    any_time = re.sub(r"(%.)+\*?|\*(%.)+", "*", pattern.replace("\\", "/"))
    whole = Path(glob.escape(str(folder))) / Path(any_time).expanduser()
    return any(Path(path).is_file() for path in glob.iglob(str(whole), recursive=True))
