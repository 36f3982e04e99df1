"""A volume as its readers see it, corrected fields and all, for comparison."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qcstage.io.limits import reading
from qcstage.io.objects import open_object
from qcstage.io.readers.opening import open_volume
from qcstage.volume.model import Volume


@contextmanager
def contents_of(given: Any) -> Iterator[Volume]:
    """Of a path, or of a Radar."""
    if isinstance(given, str | os.PathLike):
        with open_volume([Path(given)], as_measured=False) as opened:
            yield opened.volume
    else:
        yield open_object(given, as_measured=False).volume


def applied_steps(volume: Volume) -> dict[str, dict[str, Any]]:
    """By step, what decides the result. Times, paths, versions and wording are left out."""
    with reading(volume.label):
        steps = json.loads(volume.provenance)["steps"] if volume.provenance else []
        return {
            step["name"]: {key: step.get(key) for key in ("status", "source", "method")} | step.get("values", {})
            for step in steps
        }
