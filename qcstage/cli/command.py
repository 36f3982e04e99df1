"""What all commands share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qcstage.cli.messages import say
from qcstage.cli.supervisor import supervise

if TYPE_CHECKING:
    from qcstage.profile import Profile

PATH = click.Path(path_type=Path, readable=False)
JOBS = click.option(
    "--jobs",
    metavar="N",
    type=click.IntRange(1),
    help="Work on this many files at a time. The default is one for each core.",
)


@dataclass
class Session:
    own_process: bool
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


def guard(inputs: Sequence[Path], output: Path | None = None) -> None:
    """Call this before opening a volume."""
    if click.get_current_context().obj.own_process:
        supervise(inputs, output)
