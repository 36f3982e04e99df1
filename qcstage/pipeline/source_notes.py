"""Why a source found nothing in a volume, for the sources that do not say so themselves."""

from collections.abc import Set
from typing import Any

from qcstage.registry import SOURCES
from qcstage.sources.base import Source
from qcstage.volume.analysis import Analysis


def looks_at_volumes(source: Source[Any]) -> bool:
    """Whether single volumes give it evidence. Other sources read a file, other sources or a network's result."""
    return type(source).observe is not Source.observe and SOURCES[source.name].observes


def why_nothing(source: Source[Any], analysis: Analysis, settings_used: Set[str]) -> str:
    if source.name == "sun":
        from qcstage.sources.sun.rays import RAY_SETTINGS

        # It uses these only on rays near the sun, which saves a second search for them.
        if settings_used >= RAY_SETTINGS:
            return "the antenna passed the sun, but no ray showed a clean signal of it"
        return "the sun was not in the beam; low sweeps meet it only near sunrise and sunset"
    waits_for = f"no {source.waits_for}" if source.waits_for else "nothing that it can measure"
    # Of a missing layer, the obstacle says only "none seen".
    return (source.name != "melting_layer" and source.obstacle(analysis)) or f"{waits_for} in this volume"
