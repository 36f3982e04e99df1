"""Results go to standard output, messages to standard error."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

_MOST_WARNINGS = 20
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def say(level: str, message: str) -> None:
    for line in message.split("\n"):
        click.echo(f"{level}: {printable(line)}", err=True)


def warning(message: str) -> None:
    say("warning", message)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warning(message)


def warn_counted(messages: Counter[str]) -> None:
    """Of many volumes, whose warnings are mostly alike."""
    for message, times in messages.most_common(_MOST_WARNINGS):
        warning(f"{message} ({times} of the volumes)")
    if len(messages) > _MOST_WARNINGS:
        warning(f"and {len(messages) - _MOST_WARNINGS} more")


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and nothing in a log."""
    hidden = total < 2 or not sys.stderr.isatty()
    with click.progressbar(length=total, label=label, file=sys.stderr, hidden=hidden, show_pos=True) as bar:
        yield lambda: bar.update(1)


def show(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(printable(line))


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(headings), *([printable("" if cell is None else str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    show("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
