"""One part of a report, under its own heading."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcstage.report.series import Panel


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    picture: str = ""
    table: tuple[tuple[str, ...], ...] = ()
    panels: Sequence[Panel] = ()
    wraps: bool = False
    """Whether the table's last column holds sentences. Its cells may then have several lines."""


def volumes(count: int) -> str:
    return f"{count:,} volume" + "s" * (count != 1)


def of_volumes(count: int, total: int) -> str:
    return f"{count:,} of {volumes(total)}"
