"""What all commands share. Results go to standard output, and messages to standard error."""

import logging
import re
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qcstage.common.waits import LOG
from qcstage.errors import QcstageError

# Design: this many different warnings fit on one screen.
_MOST_WARNINGS = 20

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(level: str, message: str) -> None:
    for line in message.split("\n"):
        click.echo(f"{level}: {printable(line)}", err=True)


def warning(message: str) -> None:
    say("warning", message)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("note", record.getMessage())


@contextmanager
def telling_waits() -> Iterator[None]:
    """Prints what the package says of a long wait."""
    # A worker runs the command again, within this block.
    before, LOG.handlers = LOG.handlers, [_Notes()]
    try:
        yield
    finally:
        LOG.handlers = before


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


if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from qcstage.common.workers import Workers
    from qcstage.profile import Profile

PATH = click.Path(path_type=Path, readable=False)
JOBS = click.option(
    "--jobs",
    metavar="N",
    type=click.IntRange(1),
    help="Work on this many files at a time. The default is one for each core.",
)
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")


@dataclass(frozen=True)
class Call:
    """A command for a worker, named in messages by the files that it reads."""

    arguments: tuple[str, ...]
    inputs: tuple[Path, ...]

    def __str__(self) -> str:
        return ", ".join(map(str, self.inputs))


@dataclass
class Session:
    arguments: tuple[str, ...]
    in_worker: Callable[["Call"], int] | None
    """Runs the command again, in a worker. None where this process is that worker, or is a caller's."""
    debug: bool = False


def debug_option() -> click.Option:
    def note(context: click.Context, _option: click.Parameter, given: bool) -> None:
        context.obj.debug |= given

    return click.Option(
        ["--debug"], is_flag=True, expose_value=False, callback=note, help="Show the traceback of an error."
    )


def command(function: Callable[..., int | None]) -> click.Command:
    made = click.command(function)
    made.params.append(debug_option())
    return made


def profile_option(*, required: bool = True) -> Callable[[Any], Any]:
    return click.option(
        "--profile",
        "profile_path",
        metavar="P",
        required=required,
        help="The site profile: a TOML file, or the name of a bundled example.",
    )


PROFILES = click.option(
    "--profile",
    "profile_paths",
    metavar="P",
    required=True,
    multiple=True,
    help="The site profile: a TOML file, or the name of a bundled example. Give it once for each radar.",
)


def load(profile_path: str) -> "Profile":
    from qcstage.profile import load_profile

    profile = load_profile(profile_path)
    for notice in profile.origin.notices:
        say("note", notice)
    return profile


def workers_for(jobs: int | None, scheduler: str | None) -> "AbstractContextManager[Workers]":
    from qcstage.common.workers import local_workers
    from qcstage.pipeline.cluster import cluster_workers

    if jobs and scheduler:
        raise click.UsageError("give --jobs or --scheduler, not both")
    return cluster_workers(scheduler, say) if scheduler else local_workers(jobs, warning)


def guard(inputs: Sequence[Path], output: Path | None = None) -> None:
    """Call this before opening a volume. It hands the whole command to a worker, and returns only there."""
    session: Session = click.get_current_context().obj
    if session.in_worker is None:
        return
    from qcstage.common.workers import local_workers

    # So that the worker is stopped in good order, as on Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    with local_workers(1) as workers:
        ((_, result),) = workers.map(session.in_worker, [Call(session.arguments, tuple(inputs))])
    if not isinstance(result, QcstageError):
        raise click.exceptions.Exit(result)
    if output is not None:
        from qcstage.io.writers.atomic import clear_leftovers

        clear_leftovers(output)
    raise result
