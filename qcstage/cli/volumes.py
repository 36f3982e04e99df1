"""Commands that work on one volume."""

from pathlib import Path

import click

from qcstage.cli.command import PATH, command, guard, load, profile_option
from qcstage.cli.messages import warn


@command
@profile_option()
@click.argument("inputs", metavar="IN [IN...]", nargs=-1, required=True, type=PATH)
@click.argument("output", metavar="OUT", type=PATH)
@click.option("--redo", is_flag=True, help="Correct a corrected volume again, from its measured fields.")
@click.option("--strict", is_flag=True, help="Write nothing, and exit with 4, if a step can't run.")
def apply(profile_path: str, inputs: tuple[Path, ...], output: Path, redo: bool, strict: bool) -> None:
    """Correct a volume, and write it as CF/Radial.

    Several INs are parts of one volume: a moment or a sweep each.
    """
    guard(inputs, output)
    profile = load(profile_path)
    from qcstage.pipeline import Options
    from qcstage.run.files import apply_file

    warn(apply_file(inputs, output, profile, Options(redo=redo, strict=strict))["warnings"])
