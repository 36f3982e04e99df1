"""Results go to standard output, messages to standard error."""

import re
from collections.abc import Iterable, Sequence

import click

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def say(level: str, message: str) -> None:
    for line in message.split("\n"):
        click.echo(f"{level}: {printable(line)}", err=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say("warning", message)


def show(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(printable(line))


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [
        list(headings),
        *([printable("" if cell is None else str(cell)) for cell in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    show("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
