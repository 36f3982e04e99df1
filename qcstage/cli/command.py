"""What all commands share."""

import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qcstage.cli.messages import say, warning
from qcstage.errors import QcstageError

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
    failure_status: int | None = None
    """For a command whose statuses are not the usual ones."""


def debug_option() -> click.Option:
    def note(context: click.Context, _option: click.Parameter, given: bool) -> None:
        context.obj.debug |= given

    return click.Option(
        ["--debug"], is_flag=True, expose_value=False, callback=note, help="Show the traceback of an error."
    )


def command(function: Callable[..., int | None], cls: type[click.Command] = click.Command) -> click.Command:
    made = click.command(cls=cls)(function)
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
    return cluster_workers(scheduler) if scheduler else local_workers(jobs, warning)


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
